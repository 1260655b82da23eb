"""Which image, what its axes are, and how large its pixels."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any
from weakref import ref

from napari.layers import Image, Labels
from napari.viewer import ViewerModel
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QLabel, QWidget

from napari_smre.gui.controls import Picker, in_a_row
from napari_smre.gui.form.field import Field
from napari_smre.gui.form.memory import entered_for
from napari_smre.gui.form.section import Section
from napari_smre.gui.record import record_of, role_of, source_of
from napari_smre.gui.sample_menu import ASSUMED_SIZE
from napari_smre.gui.source import Source, layer_array
from napari_smre.gui.source.calibration import Calibration, calibration_of, layer_shape
from napari_smre.gui.view.layers import users_images
from napari_smre.gui.view.wording import COLOUR_NAMES, shortened
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import CHANNELS, SPACE, find_layout

_PLAIN_AXES = ("X", "YX")
_DEPTH_WIDTH = 105
_TAKEN_FOR_LABELS = (
    "napari opens 32- and 64-bit integers as labels. "
    "Right-click the layer and choose Convert to Image."
)

EnteredSize = float | tuple[float, ...] | None


class ImageSection(Section):
    """Fills itself in from the layer, and remembers what was typed for each."""

    layer_changed = Signal()

    def __init__(self, viewer: ViewerModel, summing: Callable[[], dict[str, Any]]) -> None:
        super().__init__()
        self._summing = summing
        self._layers = viewer.layers
        self._calibration = Calibration(None, ())
        self._shown: Any = lambda: None
        self.previous: Any = lambda: None
        self._loaded: tuple[tuple[str, str], EnteredSize] | None = None
        self._source: tuple[Any, Source] | None = None
        self.picker = Picker(partial(users_images, viewer))
        self.add("Image", "The raw image to restore. It is never changed.", self.picker)
        self.axes = self.add_number("axes", empty="such as ZYX or TYX")
        self.z_step, self._depth = Field("Z step", "nm", "unknown"), QWidget()
        in_a_row(self._depth, QLabel("Z"), self.z_step, stretch=1)
        self._depth.setToolTip("The Z step: the distance between planes in nm.")
        self.z_step.changed.connect(self._control_changed)
        self.pixel_size = self.add(
            "Pixel size",
            "Distance between pixels in nm, from the acquisition's settings. "
            "If they are not square, give both, Y first.",
            Field("Pixel size", "nm", "unknown"),
            self._depth,
        )
        self._depth.setMaximumWidth(_DEPTH_WIDTH)
        self.note = self.add_note()
        self._fields = (self.axes, self.pixel_size, self.z_step)
        self._stated = ("",) * len(self._fields)
        self._axes_seen = ""
        self.needs_size = True
        visible = [layer for layer in self.picker.choices if layer and layer.visible]
        if visible:
            self.picker.value = visible[0]
        self.follow_selection()
        self.refresh()

    @property
    def layer(self) -> Image | None:
        return self.picker.value

    @property
    def letters(self) -> str:
        """The layer's axes, as far as they are known."""
        return self.axes.text.upper() or self._calibration.axes or ""

    @property
    def channel_names(self) -> list[str]:
        try:
            source = self.source()
        except ValueError:
            return []
        known = COLOUR_NAMES if source.is_colour else source.channel_names
        count = max(source.layout.sizes(source.layout.channels), default=0)
        return [known[n] if n < len(known) else f"channel {n}" for n in range(count)]

    def follow_selection(self) -> None:
        """Take the selected image, or the one that the selected result was made from."""
        active = self._layers.selection.active
        wanted = source_of(active, self._layers) or active
        if wanted not in (None, self.layer) and wanted in self.picker.choices:
            self.picker.value = wanted

    def recalibrate(self) -> None:
        """Follow a change of the layer's scale, units, axes or shape."""
        self._take_up(self.layer)
        self._control_changed()

    def source(self) -> Source:
        """The same object for as long as the layer, its data and the axes stay the same."""
        if (layer := self.layer) is None:
            hint = "Open an image first, or try one under File > Open Sample."
            raise ValueError(self._why_no_image() or hint)
        if not (letters := self.letters):
            raise ValueError(self._axes_question(layer))
        summing = self._summing()
        if summing["sum_axis"] and summing["sum_axis"] not in letters:
            raise ValueError(
                f"{shortened(layer.name)} has no axis {summing['sum_axis']} to sum: its axes are "
                f"{letters}. Change or empty Sum axis, under Advanced."
            )
        if self._source is not None:
            data, source = self._source
            if (
                source.layer is layer
                and data is layer.data
                and source.axes[: layer.ndim] == letters
                and all(getattr(source, name) == value for name, value in summing.items())
            ):
                return source
        data = layer_array(layer)
        if len(data.shape) > layer.ndim:
            letters = letters[: layer.ndim] + CHANNELS[-1]
        find_layout(tuple(data.shape), Settings(axes=letters))
        names = self._calibration.channel_names
        self._source = layer.data, Source(layer, data, letters, names, **summing)
        return self._source[1]

    def values(self) -> dict[str, Any]:
        is_plain = not self.axes.text and (self.layer is None or not self.layer.rgb)
        axes = None if is_plain else self.source().axes if self.layer else self.axes.text
        return {"pixel_size": self.size_in_nm(), "axes": axes}

    def set_values(self, settings: Settings) -> None:
        """What the settings leave unset stays as the layer has it, as in the command."""
        if settings.axes not in (None, self.letters):
            self.axes.set(settings.axes)
        if (size := settings.pixel_size) is not None:
            space = [axis for axis in self.letters if axis in SPACE] or list("YX")
            sizes = size if isinstance(size, tuple) else (size,) * len(space)
            self._show_sizes(space if len(space) == len(sizes) else SPACE[-len(sizes) :], sizes)
            self._loaded = (self.pixel_size.text, self.z_step.text), size

    def size_in_nm(self) -> EnteredSize:
        if self._loaded and self._loaded[0] == (self.pixel_size.text, self.z_step.text):
            return self._loaded[1]
        lateral = self._lateral_sizes()
        if not lateral:
            return None
        if len(lateral) > 2:
            raise ValueError(
                "Give one pixel size, or two for Y and X. The Z step has its own field."
            )
        sizes = {"Y": lateral[0], "X": lateral[-1]}
        if "Z" in self.letters:
            sizes["Z"] = self.z_step.required()
        along = tuple(sizes[axis] for axis in self.letters or "YX" if axis in SPACE)
        return along if len(set(along)) > 1 else lateral[-1]

    def sizes_by_axis(self) -> list[float | None]:
        """What stands in the fields, for each axis of the layer."""
        lateral: list[float | None] = [*self._lateral_sizes()] or [None]
        sizes = {"Y": lateral[0], "X": lateral[-1], "Z": self.z_step.number()}
        return [sizes.get(axis) for axis in self.letters[: self.source().layer.ndim]]

    def remember(self) -> None:
        """Keep what was typed with the layer that it was typed for."""
        if (layer := self._shown()) is not None:
            pairs = zip(self._fields, self._stated, strict=True)
            entered_for(layer).typed = tuple(f.text if f.text != text else "" for f, text in pairs)

    @property
    def stated_size(self) -> float | None:
        """The size across that the image came with, whatever was typed since."""
        if self.layer is None:
            return None
        entered = entered_for(self.layer)
        return entered.stated_size if entered.is_resized else self._calibration.sizes[-1]

    @property
    def is_axes_typed(self) -> bool:
        return self.axes.text != self._stated[0]

    @property
    def is_size_typed(self) -> bool:
        is_resized = self.layer is not None and entered_for(self.layer).is_resized
        pairs = zip(self._fields[1:], self._stated[1:], strict=True)
        return is_resized or any(field.text != text for field, text in pairs)

    def remember_stated_size(self) -> None:
        entered, stated = entered_for(self.source().layer), self._calibration.sizes[-1]
        if self.is_size_typed and not entered.is_resized:
            entered.stated_size, entered.is_resized = stated, True

    def lateral_size(self) -> float | None:
        return next(reversed(self._lateral_sizes()), None)

    def _lateral_sizes(self) -> list[float]:
        return self.pixel_size.numbers(decimals=True)

    def refresh(self) -> None:
        layer = self.layer
        is_new = layer is not self._shown()
        if is_new:
            self.previous = self._shown
            self._take_up(layer)
        elif self.letters != self._axes_seen and not self.pixel_size.text:
            self._show_calibration()
        self._axes_seen = self.letters
        self.show_row(self.axes, bool(self.axes.text) or (layer is not None and layer.ndim > 2))
        self._depth.setVisible("Z" in self.letters)
        self.show_questions()
        if is_new:
            self.layer_changed.emit()

    def show_questions(self) -> None:
        """Point at whatever has to be entered before a run."""
        layer, asking = self.layer, self.layer is not None and self.needs_size
        lacks_axes = layer is not None and not self.letters
        lacks_size = asking and not self.pixel_size.text
        lacks_step = asking and "Z" in self.letters and not self.z_step.text
        for field, lacks in zip(self._fields, (lacks_axes, lacks_size, lacks_step), strict=True):
            field.set_wanted(lacks)
        if layer is None and (cause := self._why_no_image()):
            self.note.say(cause, warning=True)
        elif layer is None:
            self.note.say("Open an image, or try File > Open Sample.")
        elif lacks_axes:
            self.note.say(self._axes_question(layer), warning=True)
        elif lacks_size or lacks_step:
            self.note.say(
                self.size_question("pixel size" if lacks_size else "Z step"), warning=True
            )
        else:
            self.note.say(self._remark(layer))

    def size_question(self, what: str = "pixel size") -> str:
        scaled = self.layer is not None and any(self.layer.scale != 1) and what == "pixel size"
        cause = "This layer's scale has no unit" if scaled else f"This image has no {what}"
        return f"{cause}. Enter the {what} in nm, or switch the FWHM to px."

    def _why_no_image(self) -> str:
        for layer in reversed(self._layers):
            if isinstance(layer, Labels) and role_of(layer) is None:
                return _TAKEN_FOR_LABELS
            if record_of(layer) or role_of(layer) == "saved":
                return f"{shortened(layer.name)} is a result. To restore, open the raw image."
        return ""

    def _remark(self, layer: Image) -> str:
        with suppress(ValueError):
            entered = self.lateral_size()
            stated = self.stated_size
            if re.fullmatch(r"\d+,\d\d+", text := self.pixel_size.text):
                return f"Read as {entered:g} nm. For Y and X, write {text.replace(',', ' × ')}."
            if entered and entered == layer.metadata.get(ASSUMED_SIZE):
                return "The file states no pixel size; this one is assumed."
            if entered and stated and abs(entered / stated - 1) > 1e-3:
                return f"The image itself says {stated:g} nm."
        return ""

    @staticmethod
    def _axes_question(layer: Image) -> str:
        shape, more = " × ".join(map(str, layer_shape(layer))), "TCQRPN"[: layer.ndim - 3]
        if more:
            return f"Name the axes of this {shape} stack, such as {more}ZYX. Z, Y and X are space."
        return f"Name the axes of this {shape} stack: ZYX (volume), TYX (time) or CYX (channels)."

    def _take_up(self, layer: Image | None) -> None:
        self.remember()
        self._shown = ref(layer) if layer is not None else lambda: None
        self._source = self._loaded = None
        self._calibration = Calibration(None, ()) if layer is None else calibration_of(layer)
        axes = self._calibration.axes
        self.axes.set_quietly(None if axes in _PLAIN_AXES else axes)
        self._show_calibration()
        self._stated = tuple(field.text for field in self._fields)
        if layer is not None:
            for field, text in zip(self._fields, entered_for(layer).typed, strict=False):
                field.set_quietly(text or field.text)

    def _show_calibration(self) -> None:
        sizes = self._calibration.sizes
        self._show_sizes(self.letters or "YX".rjust(len(sizes)), sizes)

    def _show_sizes(self, axes: Any, sizes: tuple[float | None, ...]) -> None:
        by_axis = dict(zip(axes, sizes, strict=False))
        lateral = [by_axis[axis] for axis in "YX" if axis in by_axis]
        self.pixel_size.set_quietly(list(dict.fromkeys(lateral)) if all(lateral) else None)
        self.z_step.set_quietly(by_axis.get("Z"))
