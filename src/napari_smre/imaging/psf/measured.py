"""A PSF given as an array, and its way onto the image's pixel grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.psf.base import (
    PSF,
    PixelSize,
    SampledPSF,
    axis_sizes,
    check_kernel_size,
    cropped,
    half_maximum_widths,
    sides_text,
    trimmed,
)
from napari_smre.imaging.psf.cleaning import find_centre, unwrapped, without_background

MAX_ARRAY_VALUES = 2**26

_LIGHT_KEPT = 0.999
# Smaller kernels cost too little to be worth trimming.
_TRIM_ABOVE = 33


@dataclass(frozen=True, eq=False)
class MeasuredPSF(PSF):
    """A PSF as an image of a point, which is cleaned, centred and normalised as needed.

    Parameters
    ----------
    array
        The image: X, YX or ZYX. It is copied.
    pixel_size
        Its pixel size in nm, one number or one for each axis. Unset, it is the image's.
    """

    array: np.ndarray = field(repr=False)
    pixel_size: float | tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        array = _checked_array(self.array)
        sizes = axis_sizes(self.pixel_size, array.ndim)
        object.__setattr__(self, "array", array)
        if sizes is not None:
            size = tuple(sizes.tolist()) if np.asarray(self.pixel_size).ndim else float(sizes[0])
            object.__setattr__(self, "pixel_size", size)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MeasuredPSF)
            and self.pixel_size == other.pixel_size
            and np.array_equal(self.array, other.array)
        )

    def __hash__(self) -> int:
        return hash((self.array.shape, self.pixel_size, float(self.array.max())))

    def sample(self, shape: Sequence[int], pixel_size: PixelSize = None) -> SampledPSF:
        """The kernel for an image of this shape (X, YX or ZYX) and pixel size in nm."""
        notes: list[Note] = []
        image_sizes = axis_sizes(pixel_size, len(shape))
        array, own_sizes = self._with_axes_of(shape, notes)
        zoom = np.ones(len(shape))
        if own_sizes is not None and image_sizes is not None:
            differs = ~np.isclose(image_sizes, own_sizes, rtol=2e-3) & (np.array(array.shape) > 1)
            zoom[differs] = (own_sizes / image_sizes)[differs]
        elif own_sizes is not None:
            notes.append(Note(Kind.PSF_SETS_PIXEL))

        array = without_background(unwrapped(array / array.max(), notes), notes)
        centre = find_centre(array)
        notes += _describe_regridding(array.shape, centre, zoom)
        is_oversized = any(np.array(array.shape) * zoom > np.array(shape))
        kernel = _regridded(array, centre, zoom, shape)
        if any(np.greater(kernel.shape, shape)) or (notes and max(kernel.shape) > _TRIM_ABOVE):
            kernel = trimmed(kernel, _LIGHT_KEPT)
        kernel = cropped(kernel, [side - 1 for side in shape])
        if is_oversized and any(np.array(kernel.shape) < np.array(array.shape) * zoom):
            notes.append(Note(Kind.PSF_CROPPED, shape=sides_text(kernel.shape)))
        check_kernel_size(kernel.shape)
        if not kernel.any():
            raise ValueError("The PSF has no light near its centre. Give an image of one point.")
        return SampledPSF(kernel / kernel.sum(), tuple(notes), half_maximum_widths(kernel))

    def _with_axes_of(
        self, shape: Sequence[int], notes: list[Note]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The array and its pixel sizes, with singleton axes added or dropped to suit the image."""
        sizes = axis_sizes(self.pixel_size, self.array.ndim)
        if self.array.ndim == len(shape):
            return self.array, sizes
        own = [axis for axis, side in enumerate(self.array.shape) if side > 1]
        long = [axis for axis, side in enumerate(shape) if side > 1]
        if len(own) == 2 and len(long) == 3:
            notes.append(Note(Kind.PSF_FLAT))
        elif len(own) > len(shape) or 0 < len(own) < len(long):
            raise ValueError(
                f"The PSF ({sides_text(self.array.shape)}) and the image ({sides_text(shape)}) "
                "differ in their number of space axes. Give a PSF with the image's axes, such as "
                "the focal plane of a 3D PSF for a 2D image."
            )
        targets = long if len(own) == len(long) else list(range(len(shape) - len(own), len(shape)))
        sides, moved = np.ones(len(shape), int), np.ones(len(shape))
        sides[targets] = np.array(self.array.shape)[own]
        if sizes is not None:
            moved[targets] = sizes[own]
        return self.array.reshape(sides), None if sizes is None else moved


def as_psf(value: Any) -> PSF | None:
    """A PSF from whatever the user passed: a model, an array or None."""
    return value if value is None or isinstance(value, PSF) else MeasuredPSF(value)


def shrunk(kernel: np.ndarray, scales: Sequence[float]) -> np.ndarray:
    """A centred kernel with these shares of its width along its axes."""
    centre = np.floor_divide(kernel.shape, 2).astype(float)
    return _regridded(kernel, centre, np.array(scales), kernel.shape)


def _checked_array(value: Any) -> np.ndarray:
    # Lazy arrays have a shape, so an oversized one is refused before it is read.
    if math.prod(getattr(value, "shape", ())) > MAX_ARRAY_VALUES:
        raise ValueError(
            f"The PSF is {sides_text(value.shape)}; the limit is {MAX_ARRAY_VALUES:,} values. "
            "Crop it around its peak."
        )
    array = np.asarray(value)
    while array.ndim > 3 and 1 in array.shape:
        array = array.squeeze(array.shape.index(1))
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 3 or not array.size:
        what = f"{array.dtype} of shape {array.shape}" if array.ndim else repr(value)
        raise ValueError(
            "A PSF must be a real array with 1 to 3 axes, a model such as StedPSF(fwhm), "
            f"or None, not {what}."
        )
    array = np.array(array, dtype=np.float64, order="C")
    if not np.isfinite(array).all():
        raise ValueError("The PSF holds NaN or infinite values. Crop them off or replace them.")
    if array.max() <= 0:
        raise ValueError("The PSF is all zero or negative. Give an image of a bright point.")
    array.flags.writeable = False
    return array


def _describe_regridding(shape: Sequence[int], centre: np.ndarray, zoom: np.ndarray) -> list[Note]:
    notes = []
    offset = centre - (np.array(shape) - 1) / 2
    if any(side % 2 == 0 for side in shape):
        notes.append(Note(Kind.PSF_EVEN, shape=sides_text(shape)))
    if any(np.abs(offset) > np.where(np.array(shape) % 2, 0, 0.5)):
        distances = ", ".join(f"{distance:.1f}" for distance in offset)
        notes.append(Note(Kind.PSF_CENTRED, distances=distances))
    if any(zoom != 1):
        factors = ", ".join(f"{factor:.3g}" for factor in zoom)
        notes.append(Note(Kind.PSF_RESAMPLED, factors=factors))
    return notes


def _regridded(
    array: np.ndarray, centre: np.ndarray, zoom: np.ndarray, image_shape: Sequence[int]
) -> np.ndarray:
    """The light that falls in each pixel of an odd grid around the centre."""
    extent = np.maximum(centre, np.array(array.shape) - 1 - centre) + 0.5
    radii = np.maximum(np.ceil(extent * zoom - 0.5 - 1e-9), 0)
    if any(zoom > 1):
        check_kernel_size((2 * radii + 1).tolist())
    # Shrinking axes go first, so that no intermediate is larger than both ends.
    for axis in np.argsort(zoom):
        side, radius = array.shape[axis], int(min(radii[axis], image_shape[axis] - 1))
        if zoom[axis] == 1 and centre[axis].is_integer():
            index = np.arange(-radius, radius + 1) + int(centre[axis])
            inside = (index >= 0) & (index < side)
            widths = [(0, 0)] * array.ndim
            widths[axis] = (int(np.sum(index < 0)), int(np.sum(index >= side)))
            array = np.pad(array.take(index[inside], axis), widths)
        else:
            # Interpolating the running sum keeps the light, whether pixels grow or shrink.
            edges = centre[axis] + 0.5 + (np.arange(-radius, radius + 2) - 0.5) / zoom[axis]
            running = np.insert(np.cumsum(array, axis), 0, 0, axis)
            spline = scipy.interpolate.CubicSpline(
                np.arange(side + 1), running, axis, bc_type="natural"
            )
            array = np.diff(spline(np.clip(edges, 0, side)), axis=axis)
    return np.maximum(array, 0)
