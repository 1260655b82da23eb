"""Which axes of an array are space, which are channels, and which are merely stacked."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase

from napari_smre.imaging.psf import PSF, MeasuredPSF
from napari_smre.pipeline.settings import Settings

SPACE = "ZYX"
# S is a colour sample, as in TIFF.
CHANNELS = "CS"

_SPARE = [letter for letter in ascii_uppercase[::-1] if letter not in SPACE + CHANNELS + "T"]
_WORDS = {
    "Z": ("z", "depth", "plane", "planes"),
    "Y": ("y", "row", "rows", "height"),
    "X": ("x", "col", "column", "columns", "width"),
    "T": ("t", "time", "frame", "frames"),
    "C": ("c", "ch", "channel", "channels"),
    "S": ("s", "rgb", "rgba", "sample", "samples"),
    "H": ("lifetime",),
    "E": ("wavelength", "lambda"),
}
_LETTERS = {word: letter for letter, words in _WORDS.items() for word in words}
# napari's numbered labels, and tifffile's letters for "unknown" and "some sequence".
_SAYS_NOTHING = re.compile(r"(axis|dim)?[ _]*-?\d*|[qi?]")


def axes_from_names(names: Sequence[str], shape: Sequence[int]) -> str | None:
    """A letter for each axis from napari's labels or a file's axes. None if they leave a doubt."""
    words = [str(name).strip().lower() for name in names] or [""] * len(shape)
    if len(words) != len(shape) or len(shape) > len(_SPARE):
        return None
    letters = [_LETTERS.get(w) or (w.upper() if re.fullmatch("[a-z]", w) else "") for w in words]
    unnamed = [axis for axis, word in enumerate(words) if _SAYS_NOTHING.fullmatch(word)]
    letters = ["" if axis in unnamed else letter for axis, letter in enumerate(letters)]
    if len(set(filter(None, letters))) < len(list(filter(None, letters))):
        return None
    doubtful = [axis for axis in unnamed if shape[axis] > 1]
    missing = [letter for letter in "YX" if letter not in letters]
    if len(doubtful) > len(missing):
        return None
    # A plane keeps both its axes even if it is a single line.
    for axis in reversed(unnamed if len(unnamed) <= len(missing) else doubtful or unnamed[-2:]):
        letters[axis] = missing.pop()
    return _filled(letters) if set(letters) & set(SPACE) else None


def _filled(letters: Sequence[str]) -> str:
    spare = (letter for letter in _SPARE if letter not in letters)
    return "".join(letter or next(spare) for letter in letters)


@dataclass(frozen=True)
class Layout:
    """An image's axes by role. Each role is a tuple of axis numbers."""

    shape: tuple[int, ...]
    axes: str

    def _with(self, letters: str) -> tuple[int, ...]:
        return tuple(axis for axis, letter in enumerate(self.axes) if letter in letters)

    @property
    def space(self) -> tuple[int, ...]:
        return self._with(SPACE)

    @property
    def channels(self) -> tuple[int, ...]:
        return self._with(CHANNELS)

    @property
    def stacked(self) -> tuple[int, ...]:
        """Every axis that is not space."""
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.space)

    @property
    def frame(self) -> tuple[int, ...]:
        """The axes that the solver sees: space without singletons, Z first."""
        long = [axis for axis in self.space if self.shape[axis] > 1]
        return tuple(sorted(long, key=lambda axis: self.axes[axis] != "Z")) or self.space[-1:]

    def sizes(self, axes: Sequence[int]) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in axes)


def find_layout(shape: tuple[int, ...], settings: Settings) -> Layout:
    """The layout that the settings state, or else the only one that the shape can mean."""
    axes = settings.axes or evident_axes(shape, settings)
    if axes is None:
        raise ValueError(
            f"An image of shape {shape} could be a volume, a time series or channels. Say which "
            "with axes=, one letter for each axis: 'ZYX' for a volume, 'TYX' for a time series, "
            "'CYX' for channels, 'TCZYX' for all three."
        )
    if len(axes) != len(shape):
        raise ValueError(
            f"axes={axes!r} names {len(axes)} axes, but the image of shape {shape} has "
            f"{len(shape)}. Give one letter for each axis."
        )
    if not set(axes) & set(SPACE):
        raise ValueError(f"axes={axes!r} has no space axis. Name at least one axis Z, Y or X.")
    return Layout(shape, axes)


def evident_axes(shape: tuple[int, ...], settings: Settings) -> str | None:
    """The axes that the shape, the PSF and the pixel size leave no doubt about, if they do."""
    if plane := axes_from_names([], shape):
        return plane
    long = [axis for axis, size in enumerate(shape) if size > 1]
    psfs = settings.psf if isinstance(settings.psf, tuple) else (settings.psf,)
    has_voxels = isinstance(settings.pixel_size, tuple) and len(settings.pixel_size) == 3
    if len(long) == 3 and (has_voxels or any(map(_is_3d, psfs))):
        named = dict(zip(long, SPACE, strict=True))
    elif len(long) == 3 and shape[-1] in (3, 4):
        named = dict(zip(long, "YXS", strict=True))
    else:
        return None
    return _filled([named.get(axis, "") for axis in range(len(shape))])


def _is_3d(psf: PSF | None) -> bool:
    if isinstance(psf, MeasuredPSF):
        return psf.array.squeeze().ndim == 3
    return getattr(psf, "axial_fwhm", None) is not None
