"""The squares' intervals, and finding those that a field violates."""

from collections.abc import Sequence

import numba
import numpy as np

from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.threads import in_bands
from napari_smre.imaging.windows.intervals import Thresholds, half_width
from napari_smre.imaging.windows.operator import WindowOperator
from napari_smre.imaging.windows.shapes import Window
from napari_smre.imaging.windows.worst import Worst

_CHUNK = 512


class SquareSearch:
    """`low` and `high` hold both ends for each of the operator's first windows, in its layout."""

    def __init__(
        self,
        operator: WindowOperator,
        squares: Sequence[Window],
        data: Observation,
        thresholds: Thresholds,
    ) -> None:
        self._operator = operator
        self.low = np.full((len(squares), *operator.shape[1:]), -np.inf, operator.grid.dtype)
        self.high = np.full_like(self.low, np.inf)
        for index, square in enumerate(squares):
            low, high = thresholds.intervals(data, square)
            inside = tuple(map(slice, low.shape))
            self.low[index][inside], self.high[index][inside] = low, high
            del low, high
        _, offsets, signs = operator.corners
        count = 2 ** len(operator.grid.shape)
        self._offsets = offsets[: len(squares) * count].reshape(-1, count)
        self._signs = signs[:count] * signs[count - 1]

    def violated(self, field: np.ndarray, floor: float) -> np.ndarray:
        """Marks the squares whose sums exceed `high`, or miss a `low` that is above `floor`."""
        marks = np.zeros((len(self.low), self.low[0].size), bool)
        self._search(field, floor, marks, np.zeros(0, np.float32), np.zeros(0, np.uint8))
        return marks.ravel()

    def note(self, field: np.ndarray, floor: float, worst: Worst) -> None:
        """Enter each violated square where it is the worst so far."""
        self._search(field, floor, np.zeros((0, 0), bool), worst.violations, worst.kinds)

    def _search(self, field: np.ndarray, floor: float, *found: np.ndarray) -> None:
        table, count = self._operator.tabulate(field), len(self.low)
        shapes = (self._offsets, self._signs, self._operator.centres)
        limits = (self.low.reshape(count, -1), self.high.reshape(count, -1), floor)
        in_bands(_compare, table.size, field.size, table, *shapes, *limits, *found)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _compare(
    first: int,
    end: int,
    table: np.ndarray,
    offsets: np.ndarray,
    signs: np.ndarray,
    centres: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    floor: float,
    marks: np.ndarray,
    worst: np.ndarray,
    kinds: np.ndarray,
) -> None:
    """Fills `marks`, or else the other two. Bands are of centres, so no two write to one entry."""
    sums, is_out = np.empty(_CHUNK), np.zeros(_CHUNK, np.bool_)
    eights = is_out.view(np.uint64)
    for centre in range(first, end, _CHUNK):
        for kind in range(len(offsets)):
            start = max(centre - centres[kind], 0)
            stop = min(min(centre + _CHUNK, end) - centres[kind], table.size - offsets[kind, -1])
            size = max(stop - start, 0)
            sums[:] = 0
            for corner in range(0, len(signs), 2):
                near = table[start + offsets[kind, corner] :]
                far, sign = table[start + offsets[kind, corner + 1] :], signs[corner]
                for i in range(size):
                    sums[i] += sign * (near[i] - far[i])
            lows, highs = low[kind, start:], high[kind, start:]
            out = marks[kind, start:] if marks.size else is_out
            for i in range(size):
                out[i] = (sums[i] > highs[i]) | ((sums[i] < lows[i]) & (lows[i] > floor))
            for eight in range(0 if marks.size else (size + 7) // 8):
                for i in range(8 * eight, min(8 * eight + 8, size) if eights[eight] else 0):
                    excess, at = max(sums[i] - highs[i], lows[i] - sums[i]), start + centres[kind]
                    violation = excess / half_width(lows[i], highs[i])
                    if is_out[i] and violation > worst[at + i]:
                        worst[at + i], kinds[at + i] = violation, kind
