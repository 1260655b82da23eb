"""The settings that most images never need."""

from typing import Any

from magicgui.widgets import CheckBox, ComboBox

from napari_smre.gui.form.field import Field
from napari_smre.gui.form.section import Section
from napari_smre.imaging.noise import Gaussian, Noise, Poisson
from napari_smre.pipeline.settings import OPTIONS, Settings

_NOISES = {"From the image": str, "Photon counts": Poisson, "Gaussian": Gaussian}
# What an empty field means; None where it may not be empty.
_NUMBERS = {
    "saturation": "auto",
    "max_iter": None,
    "q_absolute": "off: use q",
    "decay": None,
    "tau": "auto",
    "tile": "auto",
}
_PICKED = ("nonnegative", "dtype", "prove", "narrow_psf", "intervals", "align")


class AdvancedSection(Section):
    """Shows gain, offset or σ only for the noise model that has them."""

    longest_label = OPTIONS["max_iter"].label

    def __init__(self) -> None:
        super().__init__()
        self.noise = self.add_setting("noise", ComboBox(choices=list(_NOISES)))
        self.gain = self._add_field("Gain", "Intensity units for each photon.", Poisson.gain)
        self.offset = self._add_field("Offset", "What a dark pixel reads, in intensity units.", 0)
        self.read_noise = self._add_field(
            "Read noise", "The standard deviation in the dark, in intensity units.", 0
        )
        self.sigma = self._add_field("Noise σ", "Its standard deviation, in intensity units.", None)
        self.nonnegative = self.add_setting("nonnegative", CheckBox())
        self.dtype = self.add_setting("dtype", ComboBox(choices=OPTIONS["dtype"].choices))
        self.numbers = {
            name: self.add_number(name, empty=empty or "") for name, empty in _NUMBERS.items()
        }
        self.prove = self.add_setting("prove", CheckBox())
        self.narrow_psf = self.add_setting("narrow_psf", CheckBox())
        self.intervals = self.add_setting("intervals", CheckBox())
        self.line_offset = self.add_number("line_offset", unit="px", empty="auto")
        self.align = self.add_setting("align", ComboBox(choices=OPTIONS["align"].choices))
        self.sum_axis = self.add_number("sum_axis", empty="none; or a letter, like T")
        self.sum_range = self.add_number("sum_range", empty="all; or start, stop")

    def values(self) -> dict[str, Any]:
        numbers = {
            name: field.number() if _NUMBERS[name] else field.required()
            for name, field in self.numbers.items()
        }
        picked = {name: getattr(self, name).value for name in _PICKED}
        return numbers | picked | self._scan() | {"noise": self._noise()}

    def set_values(self, settings: Settings) -> None:
        noise = settings.noise
        self.noise.value = next(name for name, kind in _NOISES.items() if isinstance(noise, kind))
        for name in ("gain", "offset", "read_noise", "sigma"):
            if hasattr(noise, name):
                getattr(self, name).set(getattr(noise, name))
        for name in _PICKED:
            getattr(self, name).value = getattr(settings, name)
        self.line_offset.set(None if settings.line_offset == "auto" else settings.line_offset)
        self.sum_axis.set(settings.sum_axis)
        self.sum_range.set(settings.sum_range)
        for name, field in self.numbers.items():
            field.set(getattr(settings, name))
        self.refresh()

    def refresh(self) -> None:
        kind = _NOISES[self.noise.value]
        for field in (self.gain, self.offset, self.read_noise):
            self.show_row(field, kind is Poisson)
        self.show_row(self.sigma, kind is Gaussian)
        self.rows[self.numbers["decay"]].setEnabled(bool(self.numbers["q_absolute"].text))
        self.rows[self.sum_range].setEnabled(bool(self.sum_axis.text))

    def _add_field(self, label: str, help: str, value: float | None) -> Field:
        field = Field(label)
        field.set(value)
        return self.add(label, help, field)

    def _scan(self) -> dict[str, Any]:
        is_auto = self.line_offset.text.lower() in ("", "auto")
        axis = self.sum_axis.text or None
        return {
            "line_offset": "auto" if is_auto else self.line_offset.required(),
            "sum_axis": axis,
            "sum_range": (self.sum_range.numbers() or None) if axis else None,
        }

    def _noise(self) -> Noise | str:
        kind = _NOISES[self.noise.value]
        if kind is Poisson:
            return Poisson(self.gain.required(), self.offset.required(), self.read_noise.required())
        return Gaussian(self.sigma.required()) if kind is Gaussian else "auto"
