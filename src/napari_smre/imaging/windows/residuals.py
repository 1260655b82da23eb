"""How far the data lie from an expected image, in the worst window about each pixel."""

import math
from collections.abc import Iterator, Sequence

import numba
import numpy as np
from scipy.special import gammainc, gammaincc, ndtri

from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation
from napari_smre.imaging.windows.shapes import Window

# Tail probabilities underflow a little beyond this many standard deviations.
_LARGEST = 37.0
# Windows in the running, for each pixel, before the beaten are dropped and the rest are scored.
_MOST_CANDIDATES = 2


def worst_residuals(
    data: Observation, expected: np.ndarray, windows: Sequence[Window]
) -> np.ndarray:
    """The q at which all windows centred on a pixel would just hold the expected sums.

    It is positive where the data are the brighter.
    """
    # The least that the square of each pixel's worst can be.
    worst, assured = np.zeros(expected.size, np.float32), np.zeros(expected.size)
    for pixels, seen, mean, _ in _candidates(data, expected, windows, assured):
        pixels = pixels.astype(np.intp)
        scores = _poisson_scores(seen, mean) if data.counts else seen - mean
        worst[pixels] = np.where(np.abs(scores) > np.abs(worst[pixels]), scores, worst[pixels])
        assured[pixels] = np.maximum(assured[pixels], worst[pixels] ** 2)
    return worst.reshape(expected.shape)


def _candidates(
    data: Observation, expected: np.ndarray, windows: Sequence[Window], assured: np.ndarray
) -> Iterator[np.ndarray]:
    """For each shape, the `_contenders` that no other has beaten for sure. Exact tails are slow."""

    def unbeaten(tables: list[np.ndarray]) -> Iterator[np.ndarray]:
        while tables:
            table = tables.pop(0)
            yield table[:, table[3] >= assured[table[0].astype(np.intp)]]

    found: list[np.ndarray] = []
    for window in windows:
        seen, mean = window.sums(data.values), window.sums(expected)
        if (data.state != MEASURED).any():
            is_open = (seen < mean) & (window.sums(data.state != MEASURED) > 0)
            seen = np.where(is_open | (window.sums(data.state == MISSING) > 0), mean, seen)
        if not data.counts:
            seen, mean = seen / math.sqrt(window.area), mean / math.sqrt(window.area)
        seen, mean = (sums.reshape((1, 1, *sums.shape)[-3:]) for sums in (seen, mean))
        sides, shape = np.array([(1, 1, *sides)[-3:] for sides in (window.sides, expected.shape)])
        found.append(_contenders(seen, mean, sides, shape, data.counts, assured))
        del seen, mean
        if sum(table.shape[1] for table in found) > _MOST_CANDIDATES * expected.size:
            found = list(unbeaten(found))
            # At very few counts the bounds are too loose to beat much.
            if sum(table.shape[1] for table in found) > 0.75 * _MOST_CANDIDATES * expected.size:
                yield from unbeaten(found)
    yield from unbeaten(found)


def _poisson_scores(seen: np.ndarray, mean: np.ndarray) -> np.ndarray:
    scores, above, below = np.zeros(seen.shape), seen > np.maximum(mean, 1e-9), seen < mean
    scores[above] = np.clip(-ndtri(gammainc(seen[above], mean[above])), 0, _LARGEST)
    scores[below] = np.clip(ndtri(gammaincc(seen[below] + 1, mean[below])), -_LARGEST, 0)
    return scores


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _contenders(
    seen: np.ndarray,
    mean: np.ndarray,
    sides: np.ndarray,
    shape: np.ndarray,
    counts: bool,
    assured: np.ndarray,
) -> np.ndarray:
    """Rows of the central pixel, both sums, and the most that the squared score can be.

    `assured` is raised to the least that it can be. For counts the deviance gives the most, and
    that of one photon nearer to the mean gives the least (the Zubkov-Serov inequality).
    """
    table, count = np.empty((seen.size, 4)), 0
    for z, y in np.ndindex(seen.shape[:2]):
        first = ((z + sides[0] // 2) * shape[1] + y + sides[1] // 2) * shape[2] + sides[2] // 2
        for x in range(seen.shape[2]):
            n, m, pixel = seen[z, y, x], mean[z, y, x], first + x
            most = least = (n - m) ** 2
            if counts:
                n, m = max(n, 0.0), max(m, 1e-12)
                # This tops the deviance, and spares most logarithms.
                if (n - m) ** 2 <= assured[pixel] * min(n, m):
                    continue
                most, least = _deviance(n, m), 0.0
                if most > assured[pixel] and abs(n - m) > 1:
                    least = min(_deviance(n - 1 if n > m else n + 1, m), _LARGEST**2)
            if most > assured[pixel]:
                assured[pixel] = max(assured[pixel], least)
                table[count, 0], table[count, 1], table[count, 2] = pixel, n, m
                table[count, 3], count = most, count + 1
    return table[:count].copy().T


@numba.njit(nogil=True, cache=True, inline="always")
def _deviance(count: float, mean: float) -> float:
    return 2 * (count * math.log(max(count, 1e-300) / mean) - count + mean)
