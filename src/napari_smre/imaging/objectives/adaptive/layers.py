"""The network's layers. They work in place on a state with axes (planes, rows, channels, columns).

Their rows and columns are those of the cells.
"""

import itertools
from functools import partial

import numba
import numpy as np

from napari_smre.imaging.threads import side_by_side, thread_count
from napari_smre.imaging.weighted_sums import padded, weighted_sums

# A plane, and some of its rows.
Strip = tuple[int, slice]


def add_mixed(
    target: np.ndarray, weights: np.ndarray, source: np.ndarray, biases: np.ndarray | float = 0.0
) -> None:
    """Add to each channel a weighted sum of the source's. The axes are rows, channels, columns."""
    in_fours = np.zeros((len(weights) + -len(weights) % 4, weights.shape[1]), np.float32)
    in_fours[: len(weights)] = weights
    _mix(target, in_fours, source, np.full(len(weights), biases, np.float32))


def mixed(weights: np.ndarray, biases: np.ndarray, source: np.ndarray) -> np.ndarray:
    """A 1×1 convolution of a strip."""
    target = np.zeros((len(source), len(weights), source.shape[-1]), np.float32)
    add_mixed(target, weights, source, biases)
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


@numba.njit(nogil=True, cache=True)
def _mix(target: np.ndarray, weights: np.ndarray, source: np.ndarray, biases: np.ndarray) -> None:
    rows, channels, columns = source.shape
    lines = np.zeros((channels, padded(columns)), np.float32)
    sums = np.empty((len(weights), lines.shape[1]), np.float32)
    starts = np.arange(channels) * lines.shape[1]
    for row in range(rows):
        for channel in range(channels):
            for i in range(columns):
                lines[channel, i] = source[row, channel, i]
        weighted_sums(sums, weights, lines, starts)
        for channel in range(target.shape[1]):
            bias = biases[channel]
            for i in range(columns):
                target[row, channel, i] += sums[channel, i] + bias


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
    sums = np.empty((channels, padded(columns)), np.float32)
    # The positive parts of the last rows, as they were, between zeros.
    depth, length = 2 * dilation + 1, sums.shape[1] + 2 * dilation
    ring, starts = np.zeros((depth, channels, length), np.float32), np.empty(9 * channels, np.intp)
    for newest in range(-dilation, rows + dilation):
        source, at = (above, newest + len(above)) if newest < 0 else (band, newest)
        if newest >= rows:
            source, at = below, newest - rows
        kept, is_inside = ring[newest % depth], 0 <= at < len(source)
        for channel in range(channels):
            for i in range(columns):
                value = source[at, channel, i] if is_inside else np.float32(0)
                kept[channel, np.uint64(i + dilation)] = max(value, np.float32(0))
        row = newest - dilation
        if row < 0:
            continue
        for tap in range(starts.size):
            line = (row + (tap // 3 % 3 - 1) * dilation) % depth * channels + tap // 9
            starts[tap] = line * length + tap % 3 * dilation
        weighted_sums(sums, kernels, ring, starts)
        for channel in range(channels):
            bias = biases[channel]
            for i in range(columns):
                band[row, channel, i] += sums[channel, i] + bias
