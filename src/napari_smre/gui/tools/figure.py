"""Choosing what a figure for a paper, or a video, holds, with a preview."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtCore import QPoint, Qt, Signal
from qtpy.QtGui import QMouseEvent, QPixmap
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
from napari_smre.gui.tools.profile import ProfilePlot
from napari_smre.gui.view.montage import Montage, cautions
from napari_smre.gui.view.paper import Sheet, rendered, save_sheet
from napari_smre.gui.view.profiles import Profiles
from napari_smre.gui.view.scenes import Scene, open_scenes, selected
from napari_smre.gui.view.video import save_video

_PREVIEW_DPI = 85
# The dialog fits a screen of 768 rows.
_PREVIEW_HEIGHT = 480
_STRIP_FRAMES = 5
_HOW = "Drag a picture to move its field."


class _Preview(QLabel):
    """``dragged`` gives where a drag began and ended, down and across, in widths of the picture."""

    dragged = Signal(object, object)

    def __init__(self) -> None:
        super().__init__()
        self._pressed = QPoint()
        self.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.setMinimumSize(7 * _PREVIEW_DPI, 3 * _PREVIEW_DPI)
        self.setCursor(Qt.CursorShape.OpenHandCursor)

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        self._pressed = event.pos() if event else QPoint()

    def mouseReleaseEvent(self, event: QMouseEvent | None) -> None:
        if event and (picture := self.pixmap()) and not picture.isNull():
            corner = self.contentsRect().center() - picture.rect().center()
            ends = [(x.y(), x.x()) for x in (self._pressed - corner, event.pos() - corner)]
            self.dragged.emit(*np.divide(ends, picture.width()))


class FigureDialog(QDialog):
    """The ticked images as they are on screen, and whichever of the extras exist."""

    def __init__(
        self,
        context: Context,
        export: Export,
        outliner: Outliner,
        profile: ProfilePlot,
        *,
        as_movie: bool = False,
    ) -> None:
        self._scenes = scenes = open_scenes(context.viewer, context.layers)
        if as_movie and scenes[0].frame_count == 1:
            raise ValueError(f"{scenes[0].name} is no movie. Select the result of a time series.")
        super().__init__(context.dock)
        self.setWindowTitle("Movie" if as_movie else "Figure")
        self._context, self._export, self._layer = context, export, context.layers.chosen_layer()
        self._outliner, self._lines = outliner, profile.all_lines()
        self._profiled = context.form.image.layer
        record = context.layers.chosen()
        self._charted = record if record.result.history.size else None
        has_outlines = any(outliner.on(x.cut) for scene in scenes for x in scene.channels)
        self.images = _checklist(scenes, selected(scenes))
        self.raw = CheckBox(
            text="Raw", value=True, tooltip="Show the raw image too, if it is open."
        )
        self.matched = CheckBox(
            text="Matched contrast", value=True, tooltip="One scale for raw and restored."
        )
        self.outlines = _option("Evidence", has_outlines, "Press Evidence first.")
        self.profile = _option("Profiles", bool(self._lines), "Press Profile and draw a line.")
        self.chart = _option("Convergence", bool(self._charted), "This result has no history.")
        self.chart.value = False
        self._is_movie = as_movie
        self._asked: object = None
        self._shown: Sheet | None = None
        self.frames = _count(_STRIP_FRAMES, 2, 24, " frames", "Of the strip, from first to last.")
        self.rate = _count(10, 1, 60, " a second", "How fast the video plays.")
        self.preview, self.note = _Preview(), Note()
        self.preview.dragged.connect(lambda *ends: context.guarded(partial(self._move, *ends))())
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

    def _ticked(self) -> dict[int, Scene]:
        """In the list's order and under its names."""
        items: list[Any] = [self.images.item(row) for row in range(self.images.count())]
        ticked = (item for item in items if item.checkState() == Qt.CheckState.Checked)
        names = {item.data(Qt.ItemDataRole.UserRole): item.text() for item in ticked}
        if not names:
            raise ValueError("Tick at least one image.")
        return {n: replace(self._scenes[n], name=name) for n, name in names.items()}

    def _montage(self) -> Montage:
        scenes = tuple(self._ticked().values())
        with_raw = self.raw.value and all(scene.has_raw for scene in scenes)
        frames = self.frames.value() if self._is_movie else 1
        return Montage(scenes, with_raw, self.matched.value, frames)

    def _sheet(self) -> Callable[[], Sheet]:
        """What gives the sheet off the GUI thread, where its lines are measured."""
        montage = self._montage()
        if montage.frames > 1:
            return partial(Sheet, montage)
        shown = [channel for scene in montage.scenes for channel in scene.channels]
        outlined = shown if self.outlines.value else ()
        outlines = {x: found for x in outlined if (found := self._outliner.on(x.cut))}
        profiled = next((x for x in shown if x.cut.source.layer is self._profiled), None)
        lines = self._lines if self.profile.value else None
        charted = self._charted if self.chart.value else None

        def sheet() -> Sheet:
            found = lines(profiled.record) if lines and profiled else []
            profiles = {n: x for n, x in enumerate(found, 1) if isinstance(x, Profiles)}
            return Sheet(montage, outlines, profiles, profiled, charted)

        return sheet

    def _draw(self) -> None:
        self._asked = self._shown = None
        self.preview.setEnabled(False)
        self._asked = make = self._sheet()
        self.note.say("Drawing…")

        def draw() -> tuple[Sheet, bytes]:
            return (sheet := make()), rendered(sheet, "png", _PREVIEW_DPI)

        self._context.tasks.submit(draw, partial(self._show, make))

    def _show(self, asked: object, drawn: tuple[Sheet, bytes]) -> None:
        if asked is not self._asked:
            return
        (sheet, png), picture = drawn, QPixmap()
        picture.loadFromData(png)
        if picture.height() > _PREVIEW_HEIGHT:
            smoothly = Qt.TransformationMode.SmoothTransformation
            picture = picture.scaledToHeight(_PREVIEW_HEIGHT, smoothly)
        self._shown = sheet
        self.preview.setPixmap(picture)
        self.preview.setEnabled(True)
        caution = cautions(self._ticked().values())
        self.note.say(caution or _HOW, warning=bool(caution))
        self.adjustSize()

    def _move(self, start: np.ndarray, end: np.ndarray) -> None:
        if self._shown is None:
            return
        places, width, _ = self._shown.page
        for place in places:
            cut, size = place.panel.cut, np.array([place.height, place.width])
            if (np.abs(start * width - (place.top, place.left) - size / 2) <= size / 2).all():
                centre = cut.centre - (end - start) * width / size * cut.shape
                # Results of one image keep one field.
                for number, scene in enumerate(self._scenes):
                    if cut.source.layer in [x.cut.source.layer for x in scene.channels]:
                        self._scenes[number] = scene.around(centre, scene.cut.shape)
                self._draw()

    def _save(self) -> None:
        make = self._sheet()

        def write(path: Path, *, overwrite: bool) -> None:
            save_sheet(path, make(), overwrite=overwrite)

        if self._export.save(self._layer, "figure", PICTURES, write):
            self.accept()

    def _save_video(self) -> None:
        write = partial(save_video, montage=self._montage(), rate=self.rate.value())
        if self._export.save(self._layer, "video", {"MP4": (".mp4",)}, write):
            self.accept()


def _checklist(scenes: list[Scene], ticked: list[Scene]) -> QListWidget:
    images = QListWidget()
    images.setToolTip(
        tooltip("The images to show together. Drag to order them, and double-click to rename.")
    )
    images.setDragDropMode(QListWidget.DragDropMode.InternalMove)
    for number, scene in enumerate(scenes):
        item = QListWidgetItem(scene.name, images)
        item.setFlags(item.flags() | Qt.ItemFlag.ItemIsEditable)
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
