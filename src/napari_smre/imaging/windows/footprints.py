"""Each window convolved with a small kernel, stored row by row for compiled loops."""

from collections.abc import Sequence

import numba
import numpy as np
from scipy.ndimage import maximum_filter

from napari_smre.imaging.windows.shapes import Window


class Footprints:
    """For kernels that `reach` so many pixels from their middle, along each axis.

    A row is its plane, line and first column, counted from the window's corner, and its length.
    `layout` has where each kind's rows begin, all rows, and where each row's values begin.
    """

    def __init__(self, windows: Sequence[Window], reach: np.ndarray) -> None:
        reach = np.r_[np.zeros(3 - reach.size, int), reach]
        own, widened = [], []
        for window in windows:
            mask = window.mask().reshape((1, 1, *window.sides)[-3:])
            wide = maximum_filter(np.pad(mask, np.c_[reach, reach]), 2 * reach + 1)
            own.append(_rows(mask, np.zeros(3, int)))
            widened.append(_rows(wide, reach))
        self._own = np.cumsum([0, *map(len, own)]), np.concatenate(own)
        bounds, rows = np.cumsum([0, *map(len, widened)]), np.concatenate(widened)
        self.layout = bounds, rows, np.cumsum(np.r_[0, rows[:, 3]])
        self.sizes = np.diff(self.layout[2][bounds])

    def of(self, kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of all rows, and for each kind their sum over the window itself."""
        volume = kernel.reshape((1, 1, *kernel.shape)[-3:])
        running = np.pad(np.cumsum(volume, axis=2, dtype=np.float64), [(0, 0), (0, 0), (1, 0)])
        values, totals = _convolve(running, *self._own, *self.layout)
        return values.astype(kernel.dtype), totals


def _rows(mask: np.ndarray, corner: np.ndarray) -> np.ndarray:
    """Windows are convex, so each line holds one run at most."""
    lengths = mask.sum(axis=2)
    planes, lines = np.nonzero(lengths)
    starts = np.stack([planes, lines, mask[planes, lines].argmax(axis=1)], axis=1) - corner
    return np.column_stack([starts, lengths[planes, lines]])


@numba.njit(nogil=True, cache=True)
def _convolve(
    running: np.ndarray,
    own_bounds: np.ndarray,
    own_rows: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`running` holds the kernel's running sums along its lines."""
    depth, height, width = running.shape[0], running.shape[1], running.shape[2] - 1
    values, totals = np.zeros(starts[-1]), np.zeros(bounds.size - 1)
    for kind in range(totals.size):
        for row in range(bounds[kind], bounds[kind + 1]):
            out, inside, count = values[starts[row] : starts[row + 1]], 0, 0
            for own in range(own_bounds[kind], own_bounds[kind + 1]):
                z, y = rows[row, 0] - own_rows[own, 0], rows[row, 1] - own_rows[own, 1]
                x, length = rows[row, 2] - own_rows[own, 2], own_rows[own, 3]
                if z == y == 0:
                    inside, count = -x, length
                if 2 * abs(z) < depth and 2 * abs(y) < height:
                    line = running[z + depth // 2, y + height // 2]
                    for i in range(out.size):
                        end = x + i + width // 2 + 1
                        out[i] += line[min(max(end, 0), width)]
                        out[i] -= line[min(max(end - length, 0), width)]
            totals[kind] += out[inside : inside + count].sum()
    return values, totals
