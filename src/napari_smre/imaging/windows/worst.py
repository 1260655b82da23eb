"""The worst violated window about each pixel."""

import itertools
import math

import numba
import numpy as np

from napari_smre.imaging.windows.boxes import flat_strides
from napari_smre.imaging.windows.operator import WindowOperator


class Worst:
    """By the window's centre, in the operator's layout: its violation, or 0, and its kind.

    Windows about one place overlap so much that mending the worst mends most of the others.
    """

    def __init__(self, operator: WindowOperator) -> None:
        self._shape, self._centres = operator.shape[1:], operator.centres
        size = math.prod(self._shape)
        self.violations, self.kinds = np.zeros(size, np.float32), np.zeros(size, np.uint8)

    def windows(self) -> np.ndarray:
        """The index of each."""
        return self._index(np.flatnonzero(self.violations > 0))

    def peaks(self) -> np.ndarray:
        """The index of those that no neighbour tops."""
        steps = np.array(list(itertools.product((-1, 0, 1), repeat=len(self._shape))))
        centres = np.flatnonzero(self.violations > 0)
        is_peak = _are_peaks(self.violations, centres, steps @ flat_strides(self._shape))
        return self._index(centres[is_peak])

    def _index(self, centres: np.ndarray) -> np.ndarray:
        kinds = self.kinds[centres].astype(np.int64)
        return kinds * self.kinds.size + centres - self._centres[kinds]


@numba.njit(nogil=True, cache=True)
def _are_peaks(values: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    is_peak = np.ones(places.size, np.bool_)
    for i, place in enumerate(places):
        for offset in offsets:
            if 0 <= place + offset < values.size and values[place + offset] > values[place]:
                is_peak[i] = False
                break
    return is_peak
