"""How much brighter a disc is than the ring around it, in standard deviations of the noise."""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy.special import rel_entr

from napari_smre.imaging.noise.observation import MEASURED, MISSING, SATURATED, Observation
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.threads import in_bands

# A disc this many FWHM across gathers a point's light with nearly the best signal to noise.
_DISC_WIDTHS = 1.2
# The ring's outer radius over the disc's, by dimensions: it holds several times the disc's pixels.
_RING_RADII = {1: 4.0, 2: 3.0, 3: 2.0}
_THINNEST_RING = 1.5


@dataclass(frozen=True)
class Probe:
    """A disc and the ring around it, as their radii in pixels along each axis."""

    disc: tuple[float, ...]
    ring: tuple[float, ...]

    @classmethod
    def matched(cls, level: int, optics: Optics) -> "Probe":
        """The probe for a structure `level` pixels across, once it is blurred."""
        disc = np.hypot(level / np.array(optics.spacing), _DISC_WIDTHS * np.array(optics.fwhm)) / 2
        ring = np.maximum(disc * _RING_RADII[disc.size], disc + _THINNEST_RING)
        return cls(tuple(disc.tolist()), tuple(ring.tolist()))

    def rows(self, shape: tuple[int, ...]) -> np.ndarray:
        """Plane, row, and the half-lengths in disc and ring (-1: none), for one of each ± pair."""
        padding = (0.5,) * (3 - len(shape))
        disc, ring = padding + self.disc, padding + self.ring
        sides = (1,) * len(padding) + shape
        depth, height = (min(int(ring[axis]), (sides[axis] - 1) // 2) for axis in (0, 1))

        def half_length(radii: tuple[float, ...], plane: int, row: int) -> int:
            left = 1 - (plane / radii[0]) ** 2 - (row / radii[1]) ** 2
            return int(radii[2] * math.sqrt(left)) if left >= 0 else -1

        rows = [
            (plane, row, half_length(disc, plane, row), half_length(ring, plane, row))
            for plane in range(depth + 1)
            for row in range(-height if plane else 0, height + 1)
        ]
        return np.array([row for row in rows if row[3] >= 0], np.int64)


@dataclass(frozen=True)
class Contrast:
    """At each pixel, a score and the brightness half-way between the ring's and the disc's.

    On a flat or sloping field, a high score is no likelier than it is for a standard normal.
    """

    scores: np.ndarray
    half_way: np.ndarray


def measure_contrast(data: Observation, probe: Probe) -> Contrast:
    """Compare the disc around each pixel with its ring.

    Pixels count only in pairs that lie opposite each other, so a slope cancels at borders and
    holes too. Given their total, the disc's photons are then binomial whatever the brightness.
    """
    inside, disc, around, ring = _pair_sums(data, probe)
    tested = (disc > 0) & (inside * ring > around * disc) & (data.state != MISSING)
    inside, disc, around, ring = (sums[tested] for sums in (inside, disc, around, ring))
    scores, half_way = np.zeros((2, *data.values.shape), np.float32)
    scores[tested], half_way[tested] = contrast_scores(inside, disc, around, ring, data.counts)
    return Contrast(scores, half_way)


def contrast_scores(
    inside: np.ndarray, inner: np.ndarray, around: np.ndarray, outer: np.ndarray, counts: bool
) -> tuple[np.ndarray, np.ndarray]:
    """`Contrast`'s two values, for the sums over an `inner` and an `outer` number of pixels."""
    if counts:
        scores = _binomial_score(inside, around, inner / (inner + outer))
    else:
        scores = (inside / inner - around / outer) / np.sqrt(1 / inner + 1 / outer)
    return scores, (inside / inner + around / outer) / 2


def _binomial_score(inside: np.ndarray, around: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The root of the deviance with one photon moved out of the disc.

    Its normal tail is never below the binomial's own (the Zubkov-Serov inequality).
    """
    fewer, more = np.maximum(inside - 1, 0), np.maximum(around, 0) + 1
    total = fewer + more
    deviance = 2 * (rel_entr(fewer, total * share) + rel_entr(more, total * (1 - share)))
    return np.sqrt(np.maximum(deviance, 0)) * (fewer > total * share)


def _pair_sums(data: Observation, probe: Probe) -> np.ndarray:
    """The disc's sum and pixel count, and the ring's, around each pixel."""
    shape = data.values.shape
    volume = (1,) * (3 - len(shape)) + shape
    values, state = (np.ascontiguousarray(a).reshape(volume) for a in (data.values, data.state))
    ahead = [(0, 0), (0, 0), (1, 0)]
    running = np.pad(np.cumsum(values, axis=2), ahead)
    flaws = np.pad(np.cumsum(state != MEASURED, axis=2, dtype=np.int32), ahead)
    sums = np.zeros((4, *volume))
    lines = volume[0] * volume[1]
    in_bands(_add_pairs, lines, values.size, values, state, running, flaws, probe.rows(shape), sums)
    return sums.reshape(4, *shape)


@numba.njit(nogil=True, cache=True)
def _add_pairs(
    first: int,
    end: int,
    values: np.ndarray,
    state: np.ndarray,
    running: np.ndarray,
    flaws: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
) -> None:
    depth, height, length = values.shape
    for line in range(first, end):
        z, y = divmod(line, height)
        inside, disc, around, ring = sums[0, z, y], sums[1, z, y], sums[2, z, y], sums[3, z, y]
        for dz, dy, inner, outer in rows:
            if dz > min(z, depth - 1 - z) or abs(dy) > min(y, height - 1 - y):
                continue
            # The middle row is its own opposite, so each of its pairs is met twice.
            weight = 0.5 if dz == 0 and dy == 0 else 1.0
            one, other = (z + dz, y + dy), (z - dz, y - dy)
            sum_a, sum_b, flaws_a, flaws_b = running[one], running[other], flaws[one], flaws[other]
            row_a, row_b, state_a, state_b = values[one], values[other], state[one], state[other]
            for x in range(length):
                reach = min(outer, x, length - 1 - x)
                low, high = x - reach, x + reach + 1
                if flaws_a[high] == flaws_a[low] and flaws_b[high] == flaws_b[low]:
                    whole = sum_a[high] - sum_a[low] + sum_b[high] - sum_b[low]
                    core, count = 0.0, 0
                    if inner >= 0:
                        low, high = x - min(inner, reach), x + min(inner, reach) + 1
                        core = sum_a[high] - sum_a[low] + sum_b[high] - sum_b[low]
                        count = high - low
                    inside[x] += weight * core
                    disc[x] += weight * 2 * count
                    around[x] += weight * (whole - core)
                    ring[x] += weight * 2 * (2 * reach + 1 - count)
                    continue
                for dx in range(-reach, reach + 1):
                    a, b = x + dx, x - dx
                    if state_a[a] == MISSING or state_b[b] == MISSING:
                        continue
                    if abs(dx) <= inner:
                        inside[x] += weight * (row_a[a] + row_b[b])
                        disc[x] += weight * 2
                        continue
                    # Clipping bends a slope into a crest, unless both of the pair count as clipped.
                    clipped = state_a[a] == SATURATED or state_b[b] == SATURATED
                    pair = 2 * max(row_a[a], row_b[b]) if clipped else row_a[a] + row_b[b]
                    around[x] += weight * pair
                    ring[x] += weight * 2
