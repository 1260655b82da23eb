"""How far slices or frames have moved against each other. All take `stabilised` arrays."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

_SURE = 6.0
_LEAST_SIDE = 24


def displacement(before: Sequence[np.ndarray], after: Sequence[np.ndarray]) -> np.ndarray | None:
    """How far the channels `after` lie from those `before`. None if they share too little."""
    shape = before[0].shape
    reach = [side // 4 for side in shape]
    sizes = [fft.next_fast_len(side + r, real=True) for side, r in zip(shape, reach, strict=True)]
    spectrum = sum(
        fft.rfftn(_detail(first), sizes).conj() * fft.rfftn(_detail(second), sizes)
        for first, second in zip(before, after, strict=True)
    )
    scores = fft.irfftn(spectrum, sizes)[np.ix_(*(np.arange(-r, r + 1) for r in reach))]
    top = np.unravel_index(np.argmax(scores), scores.shape)
    if not scores[top] > _SURE * 1.48 * np.median(np.abs(scores)):
        return None
    place = np.subtract(top, reach).astype(float)
    for axis, at in enumerate(top):
        line = np.moveaxis(scores, axis, -1)[tuple(np.delete(top, axis))]
        if 0 < at < line.size - 1:
            low, middle, high = line[at - 1 : at + 2]
            place[axis] += 0.5 * (low - high) / (low - 2 * middle + high)
    return place


def drift(planes: Sequence[np.ndarray], agreeing: int) -> float:
    """How far apart a series of planes gets, in pixels, where so many quarters agree. Else 0.

    Parts of a specimen slant or move each in their own way. Drift takes them all along.
    """
    if len(planes) < 2 or min(planes[0].shape) < 2 * _LEAST_SIDE:
        return 0.0
    rows, columns = ((slice(side // 2), slice(side // 2, None)) for side in planes[0].shape)
    quarters = list(itertools.product(rows, columns))
    path = [np.zeros(2)]
    for before, after in itertools.pairwise(planes):
        whole = displacement([before], [after])
        if whole is None or np.hypot(*whole) < 0.15:
            continue
        steps = [displacement([before[part]], [after[part]]) for part in quarters]
        misses = [np.hypot(*(step - whole)) for step in steps if step is not None]
        if sum(miss < min(0.15 + 0.25 * np.hypot(*whole), 1.5) for miss in misses) >= agreeing:
            path.append(path[-1] + whole)
    return float(np.hypot(*np.ptp(path, axis=0)))


class Tracker:
    """Follows a series, giving each member's whole-pixel displacement from the first.

    Each is compared with a fading mean of those before, so that errors do not add up.
    """

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._guide: np.ndarray | None = None
        self._guide_at = self._last = np.zeros(1)

    def follow(self, channels: Sequence[np.ndarray]) -> np.ndarray:
        """The next member's displacement. One that shows too little takes the last one's."""
        current = np.array(channels)
        if self._guide is None or not self._guide.any():
            self._guide, self._guide_at = current, np.zeros(current.ndim - 1)
            self._last = self._guide_at
        else:
            step = displacement(list(self._guide), channels)
            if step is not None or np.ptp(current) > 0:
                self._last = self._last if step is None else self._guide_at + step
                step = self._last - self._guide_at
                whole = np.rint(step).astype(int)
                moved = ndimage.shift(self._guide, (0, *whole), order=0, mode="nearest")
                self._guide = self._memory * moved + (1 - self._memory) * current
                self._guide_at = self._last - self._memory * (step - whole)
        return np.rint(self._last).astype(int)


def _detail(values: np.ndarray) -> np.ndarray:
    """Without the noise of single pixels, and without the haze that favours no displacement."""
    return ndimage.gaussian_filter(values, 1.0) - ndimage.uniform_filter(values, 11)
