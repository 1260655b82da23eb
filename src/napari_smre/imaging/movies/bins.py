"""A coarse grid on which frames are compared, and Gaussian windows on it."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
from scipy.ndimage import maximum_filter

from napari_smre.imaging.smoothing import gaussian

# In PSF widths. Finer bins would show no more of a blurred image.
_SIDE = 0.6


class Bins:
    """Bins that lie at the same places in a frame, wherever a block of it has its `origin`.

    A window is given by its standard deviation in PSF widths. `fwhm` is in pixels.
    """

    def __init__(self, shape: Sequence[int], origin: Sequence[int], fwhm: np.ndarray) -> None:
        self._shape = shape
        self._sides = np.maximum(np.rint(_SIDE * fwhm), 1).astype(int)
        self._fwhm = fwhm / self._sides
        self._before = np.mod(origin, self._sides)
        self._counts = -(-(self._before + shape) // self._sides)
        self._areas: dict[float, np.ndarray] = {}

    def means(self, field: np.ndarray) -> np.ndarray:
        """Each bin's mean, in which pixels beyond the block count as 0."""
        after = self._counts * self._sides - self._before - self._shape
        field = np.pad(field.astype(np.float32), np.column_stack([self._before, after]))
        for axis, side in enumerate(self._sides):
            parts = (field[(slice(None),) * axis + (slice(n, None, side),)] for n in range(side))
            field = reduce(np.add, parts)
        return field / np.float32(self._sides.prod())

    def spread(self, binned: np.ndarray) -> np.ndarray:
        """Each pixel's bin's value."""
        for axis, size in enumerate(self._shape):
            binned = binned.take((np.arange(size) + self._before[axis]) // self._sides[axis], axis)
        return binned

    def smooth(self, binned: np.ndarray, window: float) -> np.ndarray:
        return gaussian(binned, self._sigmas(window))

    def dilate(self, binned: np.ndarray, reach: float) -> np.ndarray:
        """The largest value within so many PSF widths."""
        return maximum_filter(binned, 2 * np.rint(reach * self._fwhm).astype(int) + 1)

    def area(self, window: float) -> np.ndarray:
        """Over how many pixels `smooth` averages the noise, which is fewer near the border."""
        if window not in self._areas:
            lengths = map(_lengths, self._counts, self._sigmas(window))
            area = reduce(np.multiply.outer, lengths) * self._sides.prod()
            self._areas[window] = area.astype(np.float32)
        return self._areas[window]

    def _sigmas(self, window: float) -> np.ndarray:
        # A bin is a window already, with a variance of 1/12.
        return np.sqrt(np.maximum((window * self._fwhm) ** 2 - (self._sides > 1) / 12, 0))


@lru_cache(maxsize=64)
def _lengths(size: int, sigma: float) -> np.ndarray:
    """The effective length of a mirrored Gaussian window, at each place on an axis."""
    short = min(size, 2 * int(3 * sigma + 1) + 1)
    lengths = 1 / np.sum(gaussian(np.eye(short), (sigma, 0)) ** 2, axis=1)
    return np.insert(lengths, short // 2, np.full(size - short, lengths[short // 2]))
