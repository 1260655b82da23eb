"""Finding the strips that a field violates, without storing an interval for each."""

import math

import numba
import numpy as np

from napari_smre.imaging.noise.observation import MEASURED, MISSING, SATURATED, Observation
from napari_smre.imaging.threads import in_bands
from napari_smre.imaging.weighted_sums import padded, weighted_sum
from napari_smre.imaging.windows.boxes import Box, flat_strides
from napari_smre.imaging.windows.intervals import Thresholds, garwood_ends, garwood_table
from napari_smre.imaging.windows.operator import Subset, WindowOperator
from napari_smre.imaging.windows.shapes import extent
from napari_smre.imaging.windows.worst import Worst

_CHUNK = 256


class StripSearch:
    """Two ends for each of dozens of strips at each pixel would double a run's memory.

    So the data are summed anew beside the field. Both lie flat, in the operator's layout, where
    NaN stands for the pixels that are missing or beyond the border.
    """

    def __init__(self, operator: WindowOperator, data: Observation, thresholds: Thresholds) -> None:
        self._operator, self._thresholds, self._counts = operator, thresholds, data.counts
        grid = operator.grid
        self._values = grid.embed(data.values.astype(grid.dtype))
        self._state = grid.embed(data.state) if (data.state != MEASURED).any() else None
        strides = flat_strides(operator.shape[1:])
        self._half_widths = np.array([thresholds.half_width(w) for w in operator.windows])
        # Strips with one cross-section share its sums.
        boxes: dict[Box, list[int]] = {}
        for kind, window in enumerate(operator.windows):
            if window.is_strip:
                boxes.setdefault(window.box, []).append(kind)
        self._groups = []
        for box, kinds in boxes.items():
            paths = [operator.windows[k].path @ strides - operator.centres[k] for k in kinds]
            bounds, section = np.cumsum([0, *map(len, paths)]), np.argwhere(np.ones(box)) @ strides
            self._groups.append((section, np.array(kinds), bounds, np.concatenate(paths)))
        # Entries before and after the flat images, so that no sum reads beyond them.
        self._margin = padded(int(extent(operator.windows) @ strides) + _CHUNK)

    def intervals(self, strips: Subset) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest sum for each of these."""
        operator = self._operator
        sums = operator.sums(self._values, strips)
        if self._thresholds.is_poisson(self._counts):
            low, high = self._thresholds.poisson(sums)
        else:
            half_widths = self._half_widths[strips.kind]
            low, high = sums - half_widths, sums + half_widths
        if self._state is not None:
            high[operator.sums((self._state == SATURATED).astype(np.float32), strips) > 0] = np.inf
        return low.astype(operator.grid.dtype), high.astype(operator.grid.dtype)

    def note(self, field: np.ndarray, floor: float, worst: Worst, half: int | None = None) -> None:
        """Enter each violated strip where it is the worst so far. A `half` of them is 0 or 1."""
        image, thresholds = self._operator.grid.image, self._thresholds
        model, data = (self._flat(a[image], field.dtype) for a in (field, self._values))
        saturated = np.zeros(0, bool)
        if self._state is not None:
            state = self._flat(self._state[image], np.dtype(np.uint8), MISSING)
            data[state == MISSING], saturated = np.nan, state == SATURATED
        q = thresholds.q if thresholds.is_poisson(self._counts) else 0.0
        rule = (q, garwood_table(q), self._half_widths, floor, saturated)
        sections, size = np.empty((2, model.size - self._margin), field.dtype), worst.kinds.size
        for section, *strips in self._groups if half is None else self._groups[half::2]:
            for out, source in zip(sections, (model, data), strict=True):
                weighted_sum(out, np.ones(section.size, field.dtype), source, section)
            found = (worst.violations, worst.kinds)
            in_bands(_compare, size, size, self._margin, *sections, section, *strips, *rule, *found)

    def _flat(self, image: np.ndarray, dtype: np.dtype, beyond: float = np.nan) -> np.ndarray:
        shape = self._operator.shape[1:]
        flat = np.full(padded(math.prod(shape)) + 3 * self._margin, beyond, dtype)
        table = flat[self._margin :][: math.prod(shape)].reshape(shape)
        table[tuple(map(slice, image.shape))] = image
        return flat


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _compare(
    first: int,
    end: int,
    margin: int,
    model: np.ndarray,
    data: np.ndarray,
    section: np.ndarray,
    strips: np.ndarray,
    bounds: np.ndarray,
    paths: np.ndarray,
    q: float,
    table: np.ndarray,
    half_widths: np.ndarray,
    floor: float,
    saturated: np.ndarray,
    worst: np.ndarray,
    kinds: np.ndarray,
) -> None:
    """Note each strip at each centre where it is the worst so far. A q of 0 means `half_widths`."""
    expected, seen = np.empty(_CHUNK, model.dtype), np.empty(_CHUNK, model.dtype)
    ones, offsets = np.ones(paths.size, model.dtype), paths + margin + first
    suspect = np.zeros(_CHUNK, np.bool_)
    eights = suspect.view(np.uint64)
    zero, half, three, per_count = np.array([0, 0.5, 3, 0.98 * q * q], model.dtype)
    for start in range(first, end, _CHUNK):
        for strip, kind in enumerate(strips):
            path, half_width = offsets[bounds[strip] : bounds[strip + 1]], half_widths[kind]
            weighted_sum(expected, ones, model, path)
            weighted_sum(seen, ones, data, path)
            least = model.dtype.type(0 if q else 0.98 * half_width**2)
            for i in range(_CHUNK):
                # With a variance of `above` over `below` the square tops the deviance, which tops
                # q² outside an interval.
                m, n, miss = max(expected[i], zero), max(seen[i], zero), expected[i] - seen[i]
                is_over = (m > n) | (per_count == 0)
                above = half * (m + n) if is_over else three * m * n
                below = half + half if is_over else m + n + n
                suspect[i] = (miss * miss - least) * below > per_count * above
            for eight in range(eights.size):
                for i in range(8 * eight, min(8 * eight + 8, end - start) if eights[eight] else 0):
                    if not suspect[i]:
                        continue
                    count = seen[i] + 0.0
                    low, high = count - half_width, count + half_width
                    if q:
                        low, high = garwood_ends(count, q, table)
                    excess = max(expected[i] - high, low - expected[i] if low > floor else 0.0)
                    violation = 2 * excess / (high - low)
                    if violation > worst[start + i] and not (
                        saturated.size and expected[i] > high and _any(saturated, i, path, section)
                    ):
                        worst[start + i], kinds[start + i] = violation, kind
        offsets += _CHUNK


@numba.njit(nogil=True, cache=True)
def _any(marks: np.ndarray, centre: int, path: np.ndarray, section: np.ndarray) -> bool:
    for along in path:
        for across in section:
            if marks[centre + along + across]:
                return True
    return False
