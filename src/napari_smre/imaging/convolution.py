"""Circular convolution of a plane with a small, even kernel, which is faster without an FFT."""

import numba
import numpy as np

from napari_smre.imaging.threads import in_bands
from napari_smre.imaging.weighted_sums import padded, weighted_sum, weighted_sums

# Beyond this radius, in pixels, the FFT is as fast.
_LARGEST_RADIUS = 12


def quadrant_of(kernel: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    """What `convolve_even` needs of a kernel. None if that is too large, or not even."""
    if kernel.ndim != 2 or min(kernel.shape) == 1 or max(kernel.shape) > 2 * _LARGEST_RADIUS + 1:
        return None
    if max(np.abs(kernel - np.flip(kernel, axis)).max() for axis in (0, 1)) > 1e-14 * kernel.max():
        return None
    quadrant = kernel[len(kernel) // 2 :, kernel.shape[1] // 2 :].astype(dtype)
    # Opposite rows are added, so the middle one is met twice.
    quadrant[0] /= 2
    return np.pad(quadrant.T, [(0, (1 - quadrant.shape[1]) % 4), (0, 0)]).copy()


def convolve_even(field: np.ndarray, quadrant: np.ndarray) -> np.ndarray:
    """Opposite rows are added, mixed into a line for each lag along x, and those are shifted.

    The `quadrant` has the axes (lag along x, lag along y).
    """
    field = np.ascontiguousarray(field, quadrant.dtype)
    out, columns = np.empty_like(field), field.shape[1]
    reach, depth = len(quadrant) - 1, quadrant.shape[1]
    length, lags = padded(padded(columns) + 2 * reach), np.arange(1, reach + 1)
    pairs, centres = np.arange(depth) * length, (depth + lags - 1) * length + reach
    starts = np.concatenate([pairs + reach, centres - lags, centres + lags])
    weights = np.concatenate([quadrant[0], np.ones(2 * reach, field.dtype)])

    def band(first: int, end: int) -> None:
        work = np.zeros((depth + reach, length), field.dtype)
        total = np.empty(padded(columns), field.dtype)
        _convolve(first, end, out, field, work, total, quadrant[1:], pairs, weights, starts)

    in_bands(band, len(field), field.size)
    return out


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _convolve(
    first: int,
    end: int,
    out: np.ndarray,
    field: np.ndarray,
    work: np.ndarray,
    total: np.ndarray,
    mixing: np.ndarray,
    pairs: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
) -> None:
    """`work` holds the pairs of rows, with their wrapped ends, and then the lines."""
    (rows, columns), (reach, depth) = field.shape, mixing.shape
    for row in range(first, end):
        for k in range(depth):
            above, below, pair = field[(row - k) % rows], field[(row + k) % rows], work[k, reach:]
            for i in range(columns):
                pair[i] = above[i] + below[i]
            for i in range(reach):
                work[k, reach - 1 - i] = work[k, reach - 1 - i + columns]
                pair[columns + i] = pair[i]
        weighted_sums(work[depth:], mixing, work, pairs)
        weighted_sum(total, weights, work, starts)
        for i in range(columns):
            out[row, i] = total[i]
