"""A coarse grid on which frames are compared, and Gaussian windows on it.

Frames have three axes throughout this package. A plane or a line is a thin volume.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numba
import numpy as np

from napari_smre.imaging.smoothing import gaussian


class Bins:
    """Bins that lie at the same places in a frame, wherever a block of it has its `origin`.

    `fwhm` is in pixels, and a window is given by its standard deviation in those PSF widths.
    `places` are the pixels' bins along each axis. Fields have more axes in front: for
    sums, just one.
    """

    def __init__(
        self, shape: Sequence[int], origin: Sequence[int], fwhm: np.ndarray, sides: np.ndarray
    ) -> None:
        self.sides = np.maximum(np.rint(sides), 1).astype(int)
        self.fwhm = fwhm / self.sides
        self._origin, self.before = np.divmod(origin, self.sides)
        self.shape = tuple(-(-(self.before + shape) // self.sides))
        self.places = tuple(
            (np.arange(size) + before) // side
            for size, before, side in zip(shape, self.before, self.sides, strict=True)
        )

    def grouped(self, side: float) -> "Bins":
        """Bins of these bins, so many PSF widths wide."""
        return Bins(self.shape, self._origin.tolist(), self.fwhm, side * self.fwhm)

    def sums(self, fields: np.ndarray) -> np.ndarray:
        return self.known_sums(fields)[0]

    def known_sums(self, fields: np.ndarray, own: int | None = None) -> np.ndarray:
        """The sums and numbers of the pixels that are NaN neither in a field nor in the `own`."""
        totals = np.zeros((2, len(fields), *self.shape), np.float32)
        _add_known(totals, fields, -1 if own is None else own, self.sides, self.before)
        return totals

    def spread(self, binned: np.ndarray) -> np.ndarray:
        """Each pixel's bin's value."""
        for axis in (-1, -2, -3):
            binned = binned.take(self.places[axis], axis)
        return binned

    def smooth(self, binned: np.ndarray, window: float) -> np.ndarray:
        return gaussian(binned, [0] * (binned.ndim - 3) + [*self._sigmas(window)])

    def dilated(self, binned: np.ndarray, reach: float) -> np.ndarray:
        """The largest value within so many PSF widths."""
        binned = binned.copy()
        for axis, steps in enumerate(np.rint(reach * self.fwhm).astype(int), -3):
            view = binned.swapaxes(0, axis)
            for _ in range(steps):
                pairs = np.maximum(view[1:], view[:-1])
                view[1:] = pairs
                np.maximum(view[:-1], pairs, out=view[:-1])
        return binned

    def area(self, window: float) -> np.ndarray:
        """Over how many bins `smooth` averages the noise, which is fewer near the border."""
        return reduce(np.multiply.outer, map(_lengths, self.shape, self._sigmas(window)))

    def _sigmas(self, window: float) -> np.ndarray:
        # A bin is a window already, with a variance of 1/12.
        return np.sqrt(np.maximum((window * self.fwhm) ** 2 - (self.sides > 1) / 12, 0))


@lru_cache(maxsize=64)
def _lengths(size: int, sigma: float) -> np.ndarray:
    """The effective length of a mirrored Gaussian window, at each place on an axis."""
    short = min(size, 2 * int(3 * sigma + 1) + 1)
    lengths = 1 / np.sum(gaussian(np.eye(short, dtype=np.float32), (sigma, 0)) ** 2, axis=1)
    return np.insert(lengths, short // 2, np.full(size - short, lengths[short // 2]))


@numba.njit(nogil=True, cache=True)
def _add_known(
    totals: np.ndarray, fields: np.ndarray, own: int, sides: np.ndarray, before: np.ndarray
) -> None:
    count, planes, rows, columns = fields.shape
    width, zero, one = totals.shape[-1], np.float32(0), np.float32(1)
    lines = np.empty((2, width * sides[2]), np.float32)
    sums, known = lines[0, before[2] :], lines[1, before[2] :]
    for t, z, row in np.ndindex(count, planes, totals.shape[-2]):
        lines[:] = 0
        top = row * sides[1] - before[1]
        for y in range(max(top, 0), min(top + sides[1], rows)):
            values, others = fields[t, z, y], fields[t if own < 0 else own, z, y]
            for x in range(columns):
                is_known = not np.isnan(values[x] + others[x])
                sums[x] += values[x] if is_known else zero
                known[x] += one if is_known else zero
        for n, first in np.ndindex(2, sides[2]):
            target = totals[n, t, (z + before[0]) // sides[0], row]
            line = lines[n, first :: sides[2]]
            for x in range(width):
                target[x] += line[x]
