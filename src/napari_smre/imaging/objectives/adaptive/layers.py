"""The network's layers. They work in place on a state with axes (planes, rows, channels, columns).

Their rows and columns are those of the cells.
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
    padded = np.zeros(np.add(weights.shape, 3), np.float32)
    padded[:-3, :-3] = weights
    _mix(target, padded, source)


def mixed(weights: np.ndarray, biases: np.ndarray, source: np.ndarray) -> np.ndarray:
    """A 1×1 convolution of a strip."""
    target = np.empty((len(source), len(weights), source.shape[-1]), np.float32)
    target[...] = biases[:, None]
    add_mixed(target, weights, source)
    return target


def add_filtered(state: np.ndarray, kernels: np.ndarray, biases: np.ndarray, dilation: int) -> None:
    """Add a dilated 3×3 convolution of the state's positive part."""
    planes, rows = state.shape[:2]
    pixels = 4 * state.size // state.shape[2]
    count = min(-(-thread_count(pixels) // planes), rows)
    edges = [rows * band // count for band in range(count + 1)]
    jobs = [
        # Each band gets copies of its neighbours' rows, which another thread may change first.
        partial(_filter, plane[first:end], above.copy(), below.copy(), kernels, biases, dilation)
        for plane in state
        for first, end in itertools.pairwise(edges)
        for above, below in [(plane[max(first - dilation, 0) : first], plane[end : end + dilation])]
    ]
    side_by_side(jobs, pixels)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _mix(target: np.ndarray, weights: np.ndarray, source: np.ndarray) -> None:
    """Four sources and four channels at a time, with weights of 0 beyond the last of each."""
    (rows, channels, columns), last = target.shape, source.shape[1] - 1
    sums = np.empty(4 * _CHUNK, np.float32)
    for row in range(rows):
        for start in range(0, columns, _CHUNK):
            size = min(_CHUNK, columns - start)
            for first in range(0, channels, 4):
                for i in range(sums.size):
                    sums[i] = 0
                for n in range(0, last + 1, 4):
                    a, b = source[row, n, start:], source[row, min(n + 1, last), start:]
                    c = source[row, min(n + 2, last), start:]
                    d = source[row, min(n + 3, last), start:]
                    w, x = _four(weights[first, n:]), _four(weights[first + 1, n:])
                    y, z = _four(weights[first + 2, n:]), _four(weights[first + 3, n:])
                    for i in range(size):
                        e, f, g, h = a[i], b[i], c[i], d[i]
                        sums[i] += w[0] * e + w[1] * f + w[2] * g + w[3] * h
                        sums[i + _CHUNK] += x[0] * e + x[1] * f + x[2] * g + x[3] * h
                        sums[i + 2 * _CHUNK] += y[0] * e + y[1] * f + y[2] * g + y[3] * h
                        sums[i + 3 * _CHUNK] += z[0] * e + z[1] * f + z[2] * g + z[3] * h
                for n in range(min(4, channels - first)):
                    out, own = target[row, first + n, start:], sums[n * _CHUNK :]
                    for i in range(size):
                        out[i] += own[i]


@numba.njit(nogil=True, cache=True, fastmath=True)
def _filter(
    band: np.ndarray,
    above: np.ndarray,
    below: np.ndarray,
    kernels: np.ndarray,
    biases: np.ndarray,
    dilation: int,
) -> None:
    rows, channels, columns = band.shape
    # The positive parts of the last rows, as they were, between zeros.
    ring = np.zeros((2 * dilation + 1, channels, columns + 2 * dilation), np.float32)
    for newest in range(-dilation, rows + dilation):
        source, at = (above, newest + len(above)) if newest < 0 else (band, newest)
        if newest >= rows:
            source, at = below, newest - rows
        for channel in range(channels):
            kept = ring[newest % len(ring), channel, dilation:]
            if 0 <= at < len(source):
                values = source[at, channel]
                for i in range(columns):
                    kept[i] = max(values[i], np.float32(0))
            else:
                for i in range(columns):
                    kept[i] = 0
        row = newest - dilation
        if row < 0:
            continue
        top, level = ring[(row - dilation) % len(ring)], ring[row % len(ring)]
        _add_row(band[row], top, level, ring[newest % len(ring)], kernels, biases, dilation)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_row(
    target: np.ndarray,
    top: np.ndarray,
    level: np.ndarray,
    bottom: np.ndarray,
    kernels: np.ndarray,
    biases: np.ndarray,
    dilation: int,
) -> None:
    """Four channels at a time share their loads, which keeps the multipliers busy."""
    channels, columns = target.shape
    sums = np.empty(4 * _CHUNK, np.float32)
    one, two = np.uint64(dilation), np.uint64(2 * dilation)
    for start in range(0, columns, _CHUNK):
        size = min(_CHUNK, columns - start)
        for first in range(0, channels, 4):
            for i in range(sums.size):
                sums[i] = 0
            for n in range(channels):
                a, b, c = top[n, start:], level[n, start:], bottom[n, start:]
                w, x = _nine(kernels[first, n]), _nine(kernels[first + 1, n])
                y, z = _nine(kernels[first + 2, n]), _nine(kernels[first + 3, n])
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
def _four(t: np.ndarray) -> tuple[float, ...]:
    return t[0], t[1], t[2], t[3]


@numba.njit(fastmath=True)
def _nine(t: np.ndarray) -> tuple[float, ...]:
    return t[0, 0], t[0, 1], t[0, 2], t[1, 0], t[1, 1], t[1, 2], t[2, 0], t[2, 1], t[2, 2]


@numba.njit(fastmath=True)
def _dot(a: tuple[float, ...], b: tuple[float, ...]) -> float:
    upper = a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3] + a[4] * b[4]
    return upper + a[5] * b[5] + a[6] * b[6] + a[7] * b[7] + a[8] * b[8]
