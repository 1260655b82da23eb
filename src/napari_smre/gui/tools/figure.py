"""Choosing what a figure for a paper, or a video, holds, with a preview."""

from dataclasses import replace
from functools import partial
from typing import Any

from magicgui.widgets import CheckBox
from qtpy.QtCore import Qt
from qtpy.QtGui import QPixmap
from qtpy.QtWidgets import (
    QDialog,
    QLabel,
    QListWidget,
    QListWidgetItem,
    QSpinBox,
    QVBoxLayout,
    QWidget,
)

from napari_smre.gui.context import Context
from napari_smre.gui.controls import Note, button, in_a_row, tooltip
from napari_smre.gui.export import PICTURES, Export
from napari_smre.gui.tools.outline import Outliner
from napari_smre.gui.view.montage import Montage, cautions
from napari_smre.gui.view.paper import Sheet, rendered, save_sheet
from napari_smre.gui.view.profiles import Profiles
from napari_smre.gui.view.scenes import Scene, open_scenes, selected
from napari_smre.gui.view.video import save_video

_PREVIEW_DPI = 85
# The dialog fits a screen of 768 rows.
_PREVIEW_HEIGHT = 480
_STRIP_FRAMES = 5


class FigureDialog(QDialog):
    """The ticked images as they are on screen, and whichever of the extras exist."""

    def __init__(
        self,
        context: Context,
        export: Export,
        outliner: Outliner,
        profiles: Profiles | None,
        *,
        as_movie: bool = False,
    ) -> None:
        self._scenes = scenes = open_scenes(context.viewer, context.layers)
        if as_movie and scenes[0].frame_count == 1:
            raise ValueError(f"{scenes[0].name} is no movie. Select the result of a time series.")
        super().__init__(context.dock)
        self.setWindowTitle("Movie" if as_movie else "Figure")
        self._context, self._export, self._layer = context, export, context.layers.chosen_layer()
        record = context.layers.chosen()
        channels = [channel for scene in scenes for channel in scene.channels]
        self._full = full = Sheet(
            outlines={x: found for x in channels if (found := outliner.on(x.cut))},
            profiles=profiles,
            profiled=next(
                (x for x in channels if x.cut.source.layer is context.form.image.layer), None
            ),
            charted=record if record.result.history.size else None,
        )
        self.images = _checklist(scenes, selected(scenes))
        self.raw = CheckBox(
            text="Raw", value=True, tooltip="Show the raw image too, if it is open."
        )
        self.matched = CheckBox(
            text="Matched contrast", value=True, tooltip="One scale for raw and restored."
        )
        self.outlines = _option("Evidence", bool(full.outlines), "Press Evidence first.")
        self.profile = _option("Profile", bool(profiles), "Press Profile and draw a line first.")
        self.chart = _option("Convergence", bool(full.charted), "This result has no history.")
        self.chart.value = False
        self._is_movie = as_movie
        self.frames = _count(_STRIP_FRAMES, 2, 24, " frames", "Of the strip, from first to last.")
        self.rate = _count(10, 1, 60, " a second", "How fast the video plays.")
        self.preview, self.note = QLabel(), Note()
        self.preview.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.preview.setMinimumSize(7 * _PREVIEW_DPI, 3 * _PREVIEW_DPI)
        save = button("Save strip…" if as_movie else "Save…", "As PNG at 600 dpi, SVG or PDF.")
        save.clicked.connect(context.guarded(self._save))
        row = QWidget()
        if as_movie:
            video = button("Save video…", "All frames as MP4, with scale bar and time.")
            video.clicked.connect(context.guarded(self._save_video))
            in_a_row(row, self.raw, self.matched, self.frames, save, self.rate, video)
        else:
            in_a_row(row, self.raw, self.matched, self.outlines, self.profile, self.chart, save)
        layout = QVBoxLayout(self)
        layout.addWidget(self.preview, stretch=1)
        for part in (self.note, self.images, row):
            layout.addWidget(part)
        self.images.setVisible(len(scenes) > 1)
        order: Any = self.images.model()
        for changed in (self.images.itemChanged, order.rowsMoved, self.frames.valueChanged):
            changed.connect(context.guarded(self._draw))
        for option in (
            self.raw,
            self.matched,
            self.outlines,
            self.profile,
            self.chart,
        ):
            option.changed.connect(context.guarded(self._draw))
        self._draw()

    def _montage(self) -> Montage:
        items: list[Any] = [self.images.item(row) for row in range(self.images.count())]
        ticked = (item for item in items if item.checkState() == Qt.CheckState.Checked)
        scenes = tuple(self._scenes[item.data(Qt.ItemDataRole.UserRole)] for item in ticked)
        if not scenes:
            raise ValueError("Tick at least one image.")
        with_raw = self.raw.value and all(scene.has_raw for scene in scenes)
        frames = self.frames.value() if self._is_movie else 1
        return Montage(scenes, with_raw, self.matched.value, frames)

    def _sheet(self) -> Sheet:
        full, montage = self._full, self._montage()
        if montage.frames > 1:
            return Sheet(montage)
        shown = [channel for scene in montage.scenes for channel in scene.channels]
        return replace(
            full,
            montage=montage,
            outlines={x: y for x, y in full.outlines.items() if self.outlines.value and x in shown},
            profiles=full.profiles if self.profile.value and full.profiled in shown else None,
            charted=full.charted if self.chart.value else None,
        )

    def _draw(self) -> None:
        self._latest = sheet = self._sheet()
        self.note.say(cautions(self._montage().scenes), warning=True)
        draw = partial(rendered, sheet, "png", _PREVIEW_DPI)
        self._context.tasks.submit(draw, partial(self._show, sheet))

    def _show(self, sheet: Sheet, png: bytes) -> None:
        if sheet is self._latest:
            picture = QPixmap()
            picture.loadFromData(png)
            if picture.height() > _PREVIEW_HEIGHT:
                smoothly = Qt.TransformationMode.SmoothTransformation
                picture = picture.scaledToHeight(_PREVIEW_HEIGHT, smoothly)
            self.preview.setPixmap(picture)
            self.adjustSize()

    def _save(self) -> None:
        self._export.save(self._layer, "figure", PICTURES, partial(save_sheet, sheet=self._sheet()))
        self.accept()

    def _save_video(self) -> None:
        write = partial(save_video, montage=self._montage(), rate=self.rate.value())
        self._export.save(self._layer, "video", {"MP4": (".mp4",)}, write)
        self.accept()


def _checklist(scenes: list[Scene], ticked: list[Scene]) -> QListWidget:
    images = QListWidget()
    images.setToolTip(
        tooltip("The images to show together, on one intensity scale. Drag to order.")
    )
    images.setDragDropMode(QListWidget.DragDropMode.InternalMove)
    for number, scene in enumerate(scenes):
        item = QListWidgetItem(scene.name, images)
        item.setData(Qt.ItemDataRole.UserRole, number)
        item.setCheckState(Qt.CheckState.Checked if scene in ticked else Qt.CheckState.Unchecked)
    images.setFixedHeight(min(len(scenes), 4) * 18 + 8)
    return images


def _count(value: int, least: int, most: int, unit: str, help: str) -> QSpinBox:
    box = QSpinBox()
    box.setRange(least, most)
    box.setValue(value)
    box.setSuffix(unit)
    box.setToolTip(help)
    return box


def _option(text: str, is_available: bool, remedy: str) -> CheckBox:
    hint = "" if is_available else remedy
    return CheckBox(text=text, value=is_available, enabled=is_available, tooltip=hint)
