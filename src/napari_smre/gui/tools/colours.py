"""How close the objects of two channels lie: the dialog, and its measurement."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from napari.layers import Image
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QComboBox, QDialog, QDoubleSpinBox, QFormLayout

from napari_smre.gui.context import Context
from napari_smre.gui.controls import button, tooltip
from napari_smre.gui.source import Source
from napari_smre.gui.source.channels import channels_of
from napari_smre.gui.source.drawn import Outline, Painted, mask_of, region_layers, regions_of
from napari_smre.gui.tools.measurement import Answer, Measurement, Request, raw_input
from napari_smre.gui.tools.objects import objects_methods, objects_of, show_points
from napari_smre.gui.view.layers import users_images
from napari_smre.gui.view.tallies import Histogram, Tallies
from napari_smre.gui.view.wording import shortened
from napari_smre.io.tables import colocalisation_columns
from napari_smre.pipeline.result import Run
from napari_smre.pipeline.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

    from napari_smre.pipeline.colocalisation import Colocalisation

# The distance that counts as close at first, in pixels, and how many of it the histogram spans.
_FIRST_WITHIN, _SPAN = 3, 5
# The key of an image's metadata for the shift that its objects gave, with the unit.
_SHIFT = "smre_channel_shift"


@dataclass(frozen=True)
class _Channel:
    """`index` is on the layer's axis C, if it has one."""

    source: Source
    settings: Settings
    index: int | None


@dataclass(frozen=True)
class _Question:
    channels: tuple[_Channel, ...]
    within: float
    mask: Painted | tuple[Outline, ...] | None
    shift: Any


class TwoColours(QDialog):
    """Each channel is measured with its own PSF. Objects are found once, for all distances."""

    def __init__(self, context: Context, measurement: Measurement) -> None:
        source, settings = raw_input(context, is_asked=True)
        channels = _channels_beside(context, source)
        if len(channels) < 2:
            raise ValueError(
                f"{shortened(source.layer.name)} has one channel. Open its other colour as a "
                "layer of the same shape, or name an axis C."
            )
        super().__init__(context.dock)
        self.setWindowTitle("Two colours")
        self._context, self._measurement, self._channels = context, measurement, channels
        self._found: dict[Source, tuple[Settings, pd.DataFrame]] = {}
        self._masks = [None, *region_layers(context.viewer)]
        unit = "nm" if settings.pixel_size else "px"
        self._shifts: dict[str, Any] = {
            "Leave it": None,
            "Remove, as these objects show it": "measured",
        }
        for name, layer in users_images(context.viewer):
            shift, its_unit = layer.metadata.get(_SHIFT, (None, None))
            if its_unit == unit and all(layer is not own for own, _ in channels.values()):
                self._shifts[f"Remove that of {name}"] = shift

        self.first, self.second, self.mask_choice, self.shift = (QComboBox() for _ in range(4))
        for box in (self.first, self.second):
            box.addItems(channels)
        self.second.setCurrentIndex(1)
        self.mask_choice.addItems(["None", *(x.name for x in self._masks if x is not None)])
        self.shift.addItems(self._shifts)
        self.within = QDoubleSpinBox()
        self.within.setSuffix(f" {unit}")
        self.within.setDecimals(1)
        self.within.setRange(0.1, 1e6)
        self.within.setValue(_FIRST_WITHIN * float(np.min(settings.pixel_size or 1)))
        self.measure = button("Measure", "Find the objects of both channels, and compare them.")
        self.measure.clicked.connect(context.guarded(self._start))
        layout = QFormLayout(self)
        for label, control, help in (
            ("Objects of", self.first, "Each of these gets its nearest neighbour."),
            ("Neighbours in", self.second, "The channel in which neighbours are sought."),
            ("Close within", self.within, "The distance between centres that counts as close."),
            (
                "Mask",
                self.mask_choice,
                "Where objects can lie: chance spreads them evenly over it. Without one, chance "
                "moves each by two to four times the distance.",
            ),
            (
                "Shift",
                self.shift,
                "The offset between the channels. Measure an image of beads first, in the same "
                "order of channels, and its shift is offered here.",
            ),
        ):
            control.setToolTip(tooltip(help))
            layout.addRow(label, control)
        layout.addRow(self.measure)
        layout.setLabelAlignment(Qt.AlignmentFlag.AlignRight)

    def _start(self) -> None:
        """The form is read for each channel in turn, as for a run of all channels."""
        names = self.first.currentText(), self.second.currentText()
        if names[0] == names[1]:
            raise ValueError("Choose two different channels.")
        picker, channels = self._context.form.image.picker, []
        chosen = picker.value
        try:
            for layer, index in map(self._channels.__getitem__, names):
                if layer not in self._context.viewer.layers:
                    raise ValueError(f"{shortened(layer.name)} was closed. Press Colours again.")
                picker.value = layer
                channels.append(_Channel(*raw_input(self._context, is_asked=True), index))
                picker.value = chosen
        finally:
            picker.value = chosen
        question = partial(
            self._question, names, tuple(channels), [c.source.layer.data for c in channels]
        )
        question()
        self._measurement.start(Request("Colours", question, self._work, self._answer))

    def _question(
        self, names: tuple[str, str], channels: tuple[_Channel, ...], arrays: list[Any]
    ) -> _Question:
        viewer = self._context.viewer
        source, settings = raw_input(self._context)
        if names != (self.first.currentText(), self.second.currentText()) or any(
            own.source.layer.data is not data
            or (own.source.layer is source.layer and own.settings != settings)
            for own, data in zip(channels, arrays, strict=True)
        ):
            raise ValueError("The channels or their settings have changed.")
        layer = self._masks[self.mask_choice.currentIndex()]
        mask = None if layer is None else regions_of(viewer, channels[0].source, layer)
        return _Question(
            channels, self.within.value(), mask, self._shifts[self.shift.currentText()]
        )

    def _work(self, question: _Question) -> "Run[tuple[list[pd.DataFrame], Colocalisation]]":
        from napari_smre.pipeline.colocalisation import colocalise

        tables, rows = [], []
        for channel in question.channels:
            source, settings = channel.source, channel.settings
            known = [
                table
                for other, (used, table) in self._found.items()
                if other.layer is source.layer and other.data is source.data and used == settings
            ]
            table = known[0] if known else (yield from objects_of((source, settings)))
            self._found[source] = settings, table
            tables.append(table)
            rows.append(table if channel.index is None else table[table.c == channel.index])
            if rows[-1].empty:
                raise ValueError(
                    f"{shortened(source.layer.name)} has no objects"
                    f"{'' if channel.index is None else f' in channel {channel.index}'}, "
                    "so there is nothing to compare."
                )
        mask = question.mask and mask_of(question.mask, question.channels[0].source)
        return tables, colocalise(
            rows[0], rows[1], question.within, mask=mask, shift=question.shift
        )

    def _answer(
        self, question: _Question, outcome: "tuple[list[pd.DataFrame], Colocalisation]"
    ) -> Answer:
        (ours, theirs), found = outcome
        first, second = (channel.source for channel in question.channels)
        if second.layer is not first.layer:
            show_points(self._context, second, theirs)
        added = {name: found.table[name] for name in ("neighbour", "distance", "distance_error")}
        show_points(self._context, first, ours.assign(**added))
        shift = "The objects are too little coupled to show a shift between the channels."
        if np.isfinite(found.shift).all():
            first.layer.metadata[_SHIFT] = found.shift, found.unit
            parts = zip(found.shift, found.shift_error, "ZYX"[-len(found.shift) :], strict=True)
            listed = ", ".join(f"{size:.1f} ± {error:.1f} in {axis}" for size, error, axis in parts)
            shift = f"The second channel is shifted by {listed} ({found.unit})."
        removed = f"A shift between the channels was{' not' * (question.shift is None)} removed."
        low, high = found.chance_interval
        paragraphs = (
            f"{found.share:.0%} of {len(found.table)} lie within {found.within:g} {found.unit}.",
            f"Chance gives {found.chance:.0%} ({low:.0%} to {high:.0%}).",
            shift,
            removed,
        )
        distances = found.table.distance.to_numpy()
        histogram = Histogram(
            f"distance to the nearest ({found.unit})",
            distances,
            found.chance_distances,
            _SPAN * found.within,
        )
        table = found.table.assign(**colocalisation_columns(found))
        chance = "moving each object by two to four times that distance"
        if question.mask is not None:
            chance = "spreading the objects evenly over a mask"
        methods = (
            f"{objects_methods(question.channels[0].settings)} The share with an object of the "
            f"other channel within {found.within:g} {found.unit} was compared with what chance "
            f"gave on {chance}. {removed}"
        )
        draw = partial(Tallies.histograms, histograms=[histogram])
        return Answer(first.layer, table, draw, paragraphs, methods)


def _channels_beside(context: Context, source: Source) -> dict[str, tuple[Image, int | None]]:
    """By name: the entries of the image's axis C, or else the layers that may be its colours."""
    layer = source.layer
    if "C" in source.axes and (count := source.shape[source.axes.index("C")]) > 1:
        names = [*source.channel_names, *[""] * count]
        return {f"Channel {n} {names[n]}".strip(): (layer, n) for n in range(count)}
    own = channels_of(layer, context.viewer.layers)
    alike = [x for _, x in users_images(context.viewer) if x.data.shape == layer.data.shape]
    return {x.name: (x, None) for x in (own if len(own) > 1 else [layer, *alike])}
