"""Finding the spot in a measured PSF, and freeing it of background and noise."""

import math

import numpy as np
from scipy import ndimage

from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.psf.base import (
    brightest_pixel,
    half_maximum_widths,
    line_through,
    marginal,
)

# In a smaller array a flat rim is more likely part of the kernel than a background.
_SMALLEST_WITH_BACKGROUND = 9


def unwrapped(array: np.ndarray, notes: list[Note]) -> np.ndarray:
    """Move a PSF that wraps around the array's corners, as FFTs want it, to the middle."""
    peak = brightest_pixel(array)
    axes = []
    for axis, side in enumerate(array.shape):
        line = line_through(array, peak, axis)
        at_edge = min(peak[axis], side - 1 - peak[axis]) <= side // 8
        middle = line[side // 2]
        if at_edge and min(line[0], line[-1]) - middle > 0.02 * (line.max() - middle):
            axes.append(axis)
    # A hollow or random kernel can also peak at an edge, but is not dark in the middle.
    floor, middle = array.min(), array[tuple(side // 2 for side in array.shape)]
    at_origin = not any(peak) and len(axes) == sum(side > 1 for side in array.shape)
    if not axes or middle - floor > 0.25 * (array.max() - floor):
        return array
    if max(array.shape) < _SMALLEST_WITH_BACKGROUND and not at_origin:
        return array
    notes.append(Note(Kind.PSF_UNWRAPPED))
    return np.fft.fftshift(array, axes)


def without_background(array: np.ndarray, notes: list[Note]) -> np.ndarray:
    """Subtract a flat background, average noisy tails, and set negative values to zero."""
    has_negatives = array.min() < 0
    if max(array.shape) >= _SMALLEST_WITH_BACKGROUND:
        distance = _distance_from_spot(array)
        level, noise = _background(array, distance)
        if abs(level) * array.size > 1e-4 * np.abs(array).sum():
            notes.append(Note(Kind.PSF_BACKGROUND, percent=100 * level))
            array = array - level
        else:
            level = 0.0
        # Clipping noise at zero would leave a false haze of about 0.4 deviations a pixel.
        if (level or has_negatives) and 0.4 * noise * array.size > 0.005 * array.sum():
            notes.append(Note(Kind.PSF_TAILS))
            array = _with_averaged_tails(array, distance, noise)
    if has_negatives:
        notes.append(Note(Kind.PSF_CLIPPED))
    if array.max() <= -array.min():
        raise ValueError("The PSF is mostly negative. Give an image of a bright point.")
    return np.maximum(array, 0)


def find_centre(array: np.ndarray) -> np.ndarray:
    """Where a point appears, in pixels. An array that is centred in any usual sense stays so."""
    sides = np.array(array.shape)
    middle = (sides - 1) / 2
    is_odd = all(sides % 2)
    if is_odd and array[tuple(sides // 2)] >= array.max() * (1 - 1e-9):
        return middle
    core, mass = _core_centre(array), np.array(ndimage.center_of_mass(array))
    if is_odd and (all(np.abs(core - middle) < 0.25) or all(np.abs(mass - middle) < 0.25)):
        return middle
    # A lopsided PSF has no one centre, so it is treated like one that came centred on its peak.
    peak = brightest_pixel(array).astype(float)
    body = _core(array, 0.05)
    is_lopsided = [abs(_skewness(marginal(body, axis))) > 0.35 for axis in range(array.ndim)]
    core = np.where(is_lopsided & (np.abs(core - peak) < 1), peak, core)
    return np.where(np.abs(core - core.round()) < 0.05, core.round(), core)


def _core(array: np.ndarray, share: float) -> np.ndarray:
    """What the main spot has above this share of the peak."""
    excess = np.maximum(array - share * array.max(), 0)
    labels, _ = ndimage.label(excess, np.ones((3,) * array.ndim))
    return excess * (labels == np.argmax(np.bincount(labels.ravel(), excess.ravel())))


def _core_centre(array: np.ndarray) -> np.ndarray:
    """The centroid of the bright core, which neither tails nor their noise pull about."""
    return np.array(ndimage.center_of_mass(_core(array, 0.2)))


def _skewness(light: np.ndarray) -> float:
    offsets = np.arange(light.size) - np.average(np.arange(light.size), weights=light)
    # A pixel's own width keeps a spot of two pixels from looking lopsided.
    variance = np.average(offsets**2, weights=light) + 1 / 4
    return float(np.average(offsets**3, weights=light) / variance**1.5)


def _distance_from_spot(array: np.ndarray) -> np.ndarray:
    """Each pixel's distance from the spot, in its FWHM along each axis."""
    spot = np.maximum(array - np.median(array), 0)
    if not spot.any():
        spot = np.maximum(array, 0)
    axes = zip(array.shape, _core_centre(spot), half_maximum_widths(spot), strict=True)
    squares = [((np.arange(side) - centre) / width) ** 2 for side, centre, width in axes]
    return np.sqrt(sum(np.ix_(*squares)))


def _background(array: np.ndarray, distance: np.ndarray) -> tuple[float, float]:
    """The level (0 if there is none) and noise of the pixels far from the spot."""
    # Exact zeros around a noisy or raised array are padding, left by an earlier shift.
    measured = _unpadded(array)
    values, distance = array[measured], distance[measured]
    inner, outer, rim = np.quantile(distance, [0.5, 0.7, 0.85])
    is_near, is_far = (distance >= inner) & (distance <= outer), distance >= rim
    if not is_near.any():
        return 0.0, 0.0
    near, far = values[is_near], values[is_far]
    level = float(far.mean())
    noise = float(np.std(np.diff(far)) / math.sqrt(2)) if far.size > 1 else 0.0
    # A PSF's own tails fall at least as fast as 1/r², while a background does not fall.
    drop = near.mean() - level
    tail_drop = level * ((distance[is_far].mean() / distance[is_near].mean()) ** 2 - 1)
    is_flat = drop < 0.4 * tail_drop and drop < 0.05 * (array.max() - level)
    stands_out = array.max() - level > max(6 * noise, level - array.min())
    return (level if stands_out and (is_flat or level < 0) else 0.0), noise


def _unpadded(array: np.ndarray) -> tuple[slice, ...]:
    """The box inside any zero padding, unless it is just the kernel's own support."""
    (box,) = ndimage.find_objects((array > 1e-12).astype(np.uint8))
    inside = array[box]
    is_raised = max(inside.shape) >= _SMALLEST_WITH_BACKGROUND and np.mean(inside > 1e-12) > 0.95
    return box if is_raised else (slice(None),) * array.ndim


def _with_averaged_tails(array: np.ndarray, distance: np.ndarray, noise: float) -> np.ndarray:
    """Keep the core, use ring averages beyond it, and end where those sink into the noise."""
    ring = (3 * distance).astype(int)
    counts = np.maximum(np.bincount(ring.ravel()), 1)
    means = np.bincount(ring.ravel(), array.ravel()) / counts
    is_outer = np.arange(means.size) >= 3
    is_lost = np.logical_or.accumulate(is_outer & (means < 2 * noise / np.sqrt(counts)))
    is_faint = is_outer & (means < 2 * noise)
    return np.where(is_lost[ring], 0, np.where(is_faint[ring], means[ring], array))
