"""Finding the strips that a field violates, without storing an interval for each."""

import numba
import numpy as np

from napari_smre.imaging.noise.observation import MEASURED, MISSING, SATURATED, Observation
from napari_smre.imaging.threads import in_bands
from napari_smre.imaging.windows.boxes import add_shifted, flat_strides
from napari_smre.imaging.windows.intervals import Thresholds, garwood_ends, garwood_table
from napari_smre.imaging.windows.operator import Subset, WindowOperator
from napari_smre.imaging.windows.worst import Worst

_CHUNK = 2048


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
        # Strips with one cross-section share its sums.
        self._groups: dict[tuple[int, ...], list[tuple[int, np.ndarray]]] = {}
        for kind, window in enumerate(operator.windows):
            if window.is_strip:
                section = tuple(np.argwhere(np.ones(window.box)) @ strides)
                path = np.array(window.path) @ strides - operator.centres[kind]
                self._groups.setdefault(section, []).append((kind, path))

    def intervals(self, strips: Subset) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest sum for each of these."""
        operator = self._operator
        sums = operator.sums(self._values, strips)
        if self._thresholds.is_poisson(self._counts):
            low, high = self._thresholds.poisson(sums)
        else:
            half_widths = np.array([self._thresholds.half_width(w) for w in operator.windows])
            low, high = sums - half_widths[strips.kind], sums + half_widths[strips.kind]
        if self._state is not None:
            high[operator.sums((self._state == SATURATED).astype(np.float32), strips) > 0] = np.inf
        return low.astype(operator.grid.dtype), high.astype(operator.grid.dtype)

    def note(self, field: np.ndarray, floor: float, worst: Worst) -> None:
        """Enter each violated strip where it is the worst so far."""
        image, thresholds = self._operator.grid.image, self._thresholds
        model, data = (self._flat(a[image], field.dtype) for a in (field, self._values))
        saturated = np.zeros(0, bool)
        if self._state is not None:
            state = self._flat(self._state[image], np.dtype(np.uint8), MISSING)
            data[state == MISSING], saturated = np.nan, state == SATURATED
        is_poisson = thresholds.is_poisson(self._counts)
        q = thresholds.q if is_poisson else 0.0
        sections = np.empty((2, model.size), field.dtype)
        for section, strips in self._groups.items():
            offsets, inside = np.array(section), model.size - section[-1]
            sections[:, inside:] = np.nan
            for out, source in zip(sections, (model, data), strict=True):
                add_shifted(out[:inside], source, 0, offsets)
            for kind, path in strips:
                half_width = 0.0 if q else thresholds.half_width(self._operator.windows[kind])
                rule = (q, garwood_table(q), half_width, floor, saturated, offsets)
                found = (worst.violations, worst.kinds, kind)
                in_bands(_compare, model.size, model.size, *sections, path, *rule, *found)

    def _flat(self, image: np.ndarray, dtype: np.dtype, beyond: float = np.nan) -> np.ndarray:
        flat = np.full(self._operator.shape[1:], beyond, dtype)
        flat[tuple(map(slice, image.shape))] = image
        return flat.ravel()


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _compare(
    first: int,
    end: int,
    model: np.ndarray,
    data: np.ndarray,
    path: np.ndarray,
    q: float,
    table: np.ndarray,
    half_width: float,
    floor: float,
    saturated: np.ndarray,
    section: np.ndarray,
    worst: np.ndarray,
    kinds: np.ndarray,
    kind: int,
) -> None:
    """Note this strip at each centre where it is the worst so far. A q of 0 means `half_width`."""
    expected, seen = np.empty(_CHUNK, model.dtype), np.empty(_CHUNK, model.dtype)
    suspect = np.zeros(_CHUNK, np.bool_)
    eights = suspect.view(np.uint64)
    zero, half, three, tiny, per_count, least = np.array(
        [0, 0.5, 3, 1e-30, 0.98 * q * q, 0.98 * half_width**2], model.dtype
    )
    end = min(end, model.size - path.max())
    for start in range(max(first, -path.min()), end, _CHUNK):
        size = min(_CHUNK, end - start)
        add_shifted(expected[:size], model, start, path)
        add_shifted(seen[:size], data, start, path)
        for i in range(size):
            # With these variances the square tops the deviance, which tops q² outside an interval.
            m, n, miss = max(expected[i], zero), max(seen[i], zero), expected[i] - seen[i]
            variance = half * (m + n) if m > n else three * m * n / (m + n + n + tiny)
            suspect[i] = miss * miss > least + per_count * variance
        for eight in range((size + 7) // 8):
            if not eights[eight]:
                continue
            for i in range(8 * eight, min(8 * eight + 8, size)):
                if not suspect[i]:
                    continue
                count = seen[i] + 0.0
                low, high = count - half_width, count + half_width
                if q:
                    low, high = garwood_ends(count, q, table)
                excess = max(expected[i] - high, low - expected[i] if low > floor else 0.0)
                violation, centre = 2 * excess / (high - low), start + i
                if violation > worst[centre] and not (
                    saturated.size and expected[i] > high and _any(saturated, centre, path, section)
                ):
                    worst[centre], kinds[centre] = violation, kind


@numba.njit(nogil=True, cache=True)
def _any(marks: np.ndarray, centre: int, path: np.ndarray, section: np.ndarray) -> bool:
    for along in path:
        for across in section:
            if marks[centre + along + across]:
                return True
    return False
