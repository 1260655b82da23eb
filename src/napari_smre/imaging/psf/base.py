"""What every PSF provides, and the geometry of kernels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from napari_smre.imaging.notes import Note

MAX_KERNEL_SIDE = 1025
MAX_KERNEL_VALUES = 2**24

PixelSize = float | Sequence[float] | None


@dataclass(frozen=True, eq=False)
class SampledPSF:
    """A PSF on an image's pixel grid.

    Attributes
    ----------
    kernel
        For convolution: float64, with the image's axes, odd sides, centred, >= 0, sum 1.
    notes
        What was done to the PSF, and warnings.
    fwhm
        Full width at half maximum along each axis, in pixels.
    """

    kernel: np.ndarray = field(repr=False)
    notes: tuple[Note, ...]
    fwhm: tuple[float, ...]


class PSF(ABC):
    """The blur of a microscope."""

    @abstractmethod
    def sample(self, shape: Sequence[int], pixel_size: PixelSize = None) -> SampledPSF:
        """The kernel for an image of this shape (X, YX or ZYX) and pixel size in nm."""


def checked_number(name: str, value: object, low: float = 1e-6, high: float = 1e9) -> float:
    """A parameter as a float, refused outside its inclusive limits."""
    if isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high:
        return float(value)
    raise ValueError(f"The PSF's {name} must be a number from {low:g} to {high:g}, not {value!r}.")


def axis_sizes(pixel_size: PixelSize, ndim: int) -> np.ndarray | None:
    """One checked pixel size for each axis, or None where it is unknown."""
    if not 1 <= ndim <= 3:
        raise ValueError(f"A PSF has 1 to 3 space axes, not {ndim}. Say which axes are space.")
    if pixel_size is None:
        return None
    sizes = np.atleast_1d(pixel_size).tolist()
    if len(sizes) not in (1, ndim):
        raise ValueError(
            f"pixel_size has {len(sizes)} values for {ndim} space axes. "
            "Give one number, or one for each axis."
        )
    return np.broadcast_to([checked_number("pixel_size", size) for size in sizes], ndim)


def check_kernel_size(sides: Sequence[float]) -> None:
    """Refuse a kernel beyond the limits, before it is allocated."""
    if max(sides) > MAX_KERNEL_SIDE or math.prod(sides) > MAX_KERNEL_VALUES:
        raise ValueError(
            f"The PSF would span {sides_text(sides)} pixels; the limit is {MAX_KERNEL_SIDE} a side "
            f"and {MAX_KERNEL_VALUES:,} in all. Check that its width and the pixel size are both "
            "in nm, or bin the image."
        )


def sides_text(sides: Sequence[float]) -> str:
    """A shape as people write it."""
    return "×".join(f"{side:.6g}" for side in sides)


def marginal(array: np.ndarray, axis: int) -> np.ndarray:
    """The sum over all other axes."""
    return array.sum(axis=tuple(other for other in range(array.ndim) if other != axis))


def cropped(kernel: np.ndarray, radii: Sequence[int]) -> np.ndarray:
    """The middle of a kernel with odd sides, out to at most these radii."""
    cuts = [max(side // 2 - radius, 0) for side, radius in zip(kernel.shape, radii, strict=True)]
    return kernel[tuple(slice(cut, -cut or None) for cut in cuts)]


def trimmed(kernel: np.ndarray, share: float) -> np.ndarray:
    """The small centred box that still holds this share of the light."""
    spare = (1 - share) * kernel.sum() / max(sum(side > 1 for side in kernel.shape), 1)
    radii = []
    for axis, side in enumerate(kernel.shape):
        light = marginal(kernel, axis)
        outside = np.cumsum((light + light[::-1])[: side // 2])
        radii.append(int(np.count_nonzero(outside > spare)))
    return cropped(kernel, radii)


def brightest_pixel(array: np.ndarray) -> np.ndarray:
    """The position of the largest value."""
    return np.array(np.unravel_index(np.argmax(array), array.shape))


def line_through(array: np.ndarray, pixel: np.ndarray, axis: int) -> np.ndarray:
    """The values along one axis through a pixel."""
    return np.moveaxis(array, axis, -1)[tuple(np.delete(pixel, axis))]


def half_maximum_widths(kernel: np.ndarray) -> tuple[float, ...]:
    """The FWHM in pixels of the line through the brightest pixel along each axis."""
    peak = brightest_pixel(kernel)
    widths = []
    for axis in range(kernel.ndim):
        line = np.pad(line_through(kernel, peak, axis), 1)
        excess = line - line.max() / 2
        first, last = np.flatnonzero(excess > 0)[[0, -1]]
        before = excess[first] / (excess[first] - excess[first - 1])
        after = excess[last] / (excess[last] - excess[last + 1])
        widths.append(float(last - first + before + after))
    return tuple(widths)
