"""An image as read from a file, with its calibration."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from napari_smre.pipeline.stack.axes import SPACE

# No microscope that is worth deconvolving has wider pixels; 72 or 300 dpi would give them.
_WIDEST_PIXEL_NM = 10_000.0
_NM_PER_UNIT = {
    unit: nm
    for nm, units in {
        1e-3: "pm picometer",
        0.1: "å angstrom",
        1.0: "nm nanometer nanometre",
        1e3: "um μm \\u00b5m \\u03bcm micron micrometer micrometre",
        1e6: "mm millimeter millimetre",
        1e7: "cm centimeter centimetre",
        2.54e7: "in inch",
        1e9: "m meter metre",
    }.items()
    for unit in units.split()
}
_SECONDS_PER_UNIT = {
    unit: seconds
    for seconds, units in {
        1e-9: "ns nanosecond",
        1e-6: "us μs microsecond",
        1e-3: "ms msec millisecond",
        1.0: "s sec second",
        60.0: "min minute",
        3600.0: "h hr hour",
    }.items()
    for unit in units.split()
}


@dataclass(frozen=True)
class Microscope:
    """What a file records of how one channel was taken. Wavelengths are in nm."""

    na: float | None = None
    excitation: float | None = None
    emission: float | None = None
    depletion: float | None = None

    def __post_init__(self) -> None:
        # Files write 0, -1 or nothing where they do not know.
        for name, value in asdict(self).items():
            low, high = (0.01, 2.0) if name == "na" else (200.0, 2000.0)
            value = number(value)
            object.__setattr__(self, name, float(f"{value:.6g}") if low <= value <= high else None)

    @property
    def known(self) -> dict[str, float]:
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True, eq=False)
class ImageFile:
    """One image of a file.

    Attributes
    ----------
    data
        The stored values, as a numpy array or, if large, a dask array.
    axes
        A letter for each axis, or "" if the file does not say. Z, Y and X are space, C is
        channels, T time, H lifetime, E wavelength; other letters are other series. A reader
        never guesses T: a series of unknown kind has a spare letter, such as Q.
    pixel_size
        In nm, for the space axes where it is known.
    optics
        One for each channel, or none at all.
    position
        Where the file places the image, in nm, for the space axes where it is known.
    time_step
        Seconds from one index of T to the next.
    notes
        What the user should know about how the file was read.
    unsummed
        For each axis that was summed to give this image, the image that still has it.
    recorded
        For the source of a saved result, which has no `data`: the fingerprint that it had.
    """

    data: Any
    axes: str = ""
    pixel_size: dict[str, float] = field(default_factory=dict)
    name: str = ""
    channel_names: tuple[str, ...] = ()
    optics: tuple[Microscope, ...] = ()
    position: dict[str, float] = field(default_factory=dict)
    time_step: float | None = None
    notes: tuple[str, ...] = ()
    unsummed: dict[str, "ImageFile"] = field(default_factory=dict)
    recorded: str = ""

    @property
    def states_time(self) -> bool:
        """Whether the file says that it holds several times. Ask before replacing ``axes``."""
        return "T" in self.axes and self.data.shape[self.axes.index("T")] > 1

    def for_summing(self, axis: str | None) -> "ImageFile":
        """The image that has this axis, if the reader has summed it already."""
        return replace(self.unsummed[axis], name=self.name) if axis in self.unsummed else self

    def step_of(self, times: int) -> float | None:
        """The time step of a result with so many times, unless other series are folded in."""
        lengths = dict(zip(self.axes, self.data.shape, strict=False)) if self.time_step else {}
        return self.time_step if lengths.get("T") == times else None

    @cached_property
    def fingerprint(self) -> str:
        """Changes when the pixels do. A lazy array's name stands for its file's size and date."""
        if self.data is None:
            return self.recorded
        if hasattr(self.data, "dask"):
            return self.data.name
        pixels = np.ascontiguousarray(self.data)
        digest = hashlib.sha256(f"{pixels.shape}{pixels.dtype.str}".encode())
        digest.update(pixels.reshape(-1).view(np.uint8).data)
        return digest.hexdigest()


class Unread(NamedTuple):
    """An image that cannot be read, in a file whose other images may be."""

    name: str
    error: Exception

    @property
    def note(self) -> str:
        why = f"it {self.error}" if isinstance(self.error, UnsupportedError) else str(self.error)
        return f"{self.name} could not be read, and is left out: {why.rstrip('.')}."


class UnsupportedError(ValueError):
    """A sound file that is not for us. The message goes on from the file's name."""


def number(value: Any) -> float:
    """A number from a file, or NaN. Some programs write their country's decimal comma."""
    try:
        return float(value.replace(",", ".") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def nanometres(length: Any, unit: Any) -> float:
    """NaN if the length or its unit is unknown."""
    name = str(unit).strip().casefold().removesuffix("s")
    return number(length) * _NM_PER_UNIT.get(name, math.nan)


def seconds(duration: Any, unit: Any = "s") -> float | None:
    """A time step, if it is one."""
    name = str(unit).strip().casefold()
    factor = _SECONDS_PER_UNIT.get(name) or _SECONDS_PER_UNIT.get(name.removesuffix("s"), math.nan)
    step = number(duration) * factor
    return float(f"{step:.9g}") if 0 < step < math.inf else None


def pixel_sizes(lengths: Mapping[str, tuple[Any, Any]]) -> dict[str, float]:
    """The believable sizes in nm, from a ``(length, unit)`` for each axis letter."""
    return {
        # Files hold float32 or fractions: 19.9999995 nm was typed as 20.
        axis: float(f"{abs(nm):.6g}")
        for axis, nm in positions(lengths).items()
        if 0 < abs(nm) < (math.inf if axis == "Z" else _WIDEST_PIXEL_NM)
    }


def positions(lengths: Mapping[str, tuple[Any, Any]]) -> dict[str, float]:
    """The known lengths along space axes in nm, from a ``(length, unit)`` for each axis letter."""
    found = {axis: nanometres(*lengths[axis]) for axis in lengths if axis in tuple(SPACE)}
    return {axis: float(f"{nm:.12g}") for axis, nm in found.items() if math.isfinite(nm)}


def distinct_letters(letters: list[str | None]) -> str:
    """Axes from each axis's letter, with spare letters for nameless and repeated ones."""
    spare = (letter for letter in "QRPNMLKJGFDBA" if letter not in letters)
    axes = ""
    for letter in letters:
        axes += letter if letter and letter not in axes else next(spare)
    return axes
