"""The network's layers. They work in place on a state with axes (planes, rows, channels, columns).

They neither pool nor stride, so a pixel gets the same value wherever its tile starts.
"""

import itertools
from functools import partial

import numba
import numpy as np

from napari_smre.imaging.threads import side_by_side, thread_count

# Columns taken at a time, so that their sums stay in the cache.
_CHUNK = 512
# A plane, and some of its rows.
Strip = tuple[int, slice]


def add_mixed(target: np.ndarray, weights: np.ndarray, source: np.ndarray) -> None:
    """Add to each channel a weighted sum of the source's. The axes are rows, channels, columns."""
    padded = np.zeros((len(weights), weights.shape[1] + 3), np.float32)
    padded[:, :-3] = weights
    _mix(target, padded, source)


def add_filtered(
    state: np.ndarray, taps: np.ndarray, biases: np.ndarray, gaps: tuple[int, int]
) -> None:
    """Add a 3×3 convolution of the state's positive part, whose taps lie `gaps` pixels apart."""
    planes, rows = state.shape[:2]
    pixels = state.size // state.shape[2]
    count = min(-(-thread_count(pixels) // planes), rows)
    edges = [rows * band // count for band in range(count + 1)]
    jobs = [
        # Each band gets copies of its neighbours' rows, which another thread may change first.
        partial(_filter, plane[first:end], above.copy(), below.copy(), taps, biases, *gaps)
        for plane in state
        for first, end in itertools.pairwise(edges)
        for above, below in [(plane[max(first - gaps[0], 0) : first], plane[end : end + gaps[0]])]
    ]
    side_by_side(jobs, pixels)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _mix(target: np.ndarray, weights: np.ndarray, source: np.ndarray) -> None:
    """Four sources at a time, with weights of 0 beyond the last."""
    last = source.shape[1] - 1
    for row in range(len(target)):
        for channel in range(len(weights)):
            sums, own = target[row, channel], weights[channel]
            for n in range(0, last + 1, 4):
                a, b = source[row, n], source[row, min(n + 1, last)]
                c, d = source[row, min(n + 2, last)], source[row, min(n + 3, last)]
                w, x, y, z = own[n], own[n + 1], own[n + 2], own[n + 3]
                for i in range(sums.size):
                    sums[i] += w * a[i] + x * b[i] + y * c[i] + z * d[i]


@numba.njit(nogil=True, cache=True, fastmath=True)
def _filter(
    band: np.ndarray,
    above: np.ndarray,
    below: np.ndarray,
    taps: np.ndarray,
    biases: np.ndarray,
    down: int,
    across: int,
) -> None:
    rows, channels, columns = band.shape
    # The positive parts of the last rows, as they were, between zeros.
    ring = np.zeros((2 * down + 1, channels, columns + 2 * across), np.float32)
    for newest in range(-down, rows + down):
        source, at = (above, newest + len(above)) if newest < 0 else (band, newest)
        if newest >= rows:
            source, at = below, newest - rows
        for channel in range(channels):
            kept = ring[newest % len(ring), channel, across:]
            if 0 <= at < len(source):
                values = source[at, channel]
                for i in range(columns):
                    kept[i] = max(values[i], np.float32(0))
            else:
                for i in range(columns):
                    kept[i] = 0
        row = newest - down
        if row < 0:
            continue
        top, level = ring[(row - down) % len(ring)], ring[row % len(ring)]
        _add_row(band[row], top, level, ring[newest % len(ring)], taps, biases, across)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_row(
    target: np.ndarray,
    top: np.ndarray,
    level: np.ndarray,
    bottom: np.ndarray,
    taps: np.ndarray,
    biases: np.ndarray,
    across: int,
) -> None:
    """Four channels at a time share their loads, which keeps the multipliers busy."""
    channels, columns = target.shape
    sums = np.empty(4 * _CHUNK, np.float32)
    one, two = np.uint64(across), np.uint64(2 * across)
    for start in range(0, columns, _CHUNK):
        size = min(_CHUNK, columns - start)
        for first in range(0, channels, 4):
            for i in range(sums.size):
                sums[i] = 0
            for n in range(channels):
                a, b, c = top[n, start:], level[n, start:], bottom[n, start:]
                w, x = _nine(taps[first, n]), _nine(taps[first + 1, n])
                y, z = _nine(taps[first + 2, n]), _nine(taps[first + 3, n])
                for i in range(size):
                    j, k = np.uint64(i) + one, np.uint64(i) + two
                    near = a[i], a[j], a[k], b[i], b[j], b[k], c[i], c[j], c[k]
                    sums[i] += _dot(w, near)
                    sums[i + _CHUNK] += _dot(x, near)
                    sums[i + 2 * _CHUNK] += _dot(y, near)
                    sums[i + 3 * _CHUNK] += _dot(z, near)
            for n in range(4):
                out, own, bias = target[first + n, start:], sums[n * _CHUNK :], biases[first + n]
                for i in range(size):
                    out[i] += own[i] + bias


@numba.njit(fastmath=True)
def _nine(t: np.ndarray) -> tuple[float, ...]:
    return t[0, 0], t[0, 1], t[0, 2], t[1, 0], t[1, 1], t[1, 2], t[2, 0], t[2, 1], t[2, 2]


@numba.njit(fastmath=True)
def _dot(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    upper = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4]
    return upper + a[5] * b[5] + a[6] * b[6] + a[7] * b[7] + a[8] * b[8]
