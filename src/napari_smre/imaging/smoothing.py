"""scipy's Gaussian filter, several times faster: in the field's precision, and on all threads."""

import math
from collections.abc import Iterable

import numba
import numpy as np

from napari_smre.imaging.threads import in_bands


def gaussian(field: np.ndarray, sigmas: Iterable[float]) -> np.ndarray:
    """Mirrored at the border, and cut at three standard deviations."""
    smooth = np.ascontiguousarray(field)
    for axis, sigma in enumerate(sigmas):
        lags = np.arange(-int(3 * sigma + 0.5), int(3 * sigma + 0.5) + 1)
        side = field.shape[axis]
        if lags.size == 1 or side == 1:
            continue
        weights = np.exp(-0.5 * (lags / sigma) ** 2)
        source = np.arange(lags[0], side + lags[-1]) % (2 * side)
        source = np.minimum(source, 2 * side - 1 - source)
        shape = (math.prod(field.shape[:axis]), side, math.prod(field.shape[axis + 1 :]))
        out = np.empty(shape, smooth.dtype)
        arguments = (
            out,
            smooth.reshape(shape),
            (weights / weights.sum()).astype(out.dtype),
            source,
        )
        in_bands(_along, shape[0] * (side if shape[2] > 1 else 1), out.size, *arguments)
        smooth = out.reshape(field.shape)
    return smooth.copy() if smooth is field else smooth


def difference_weights(order: int) -> np.ndarray:
    """Those of an n-th difference, scaled to keep white noise as it is."""
    return np.diff(np.eye(order + 1), order)[:, 0] / math.sqrt(math.comb(2 * order, order))


def without_dips(field: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """The field with its negative values filled from around them. Clipping would add light.

    What a neighbourhood of these standard deviations cannot pay, wider ones do.
    """
    for widening in (1, 4, 16):
        if np.minimum(field, 0).sum() >= -1e-6 * field.sum():
            break
        kept, reach = np.maximum(field, 0), widening * sigmas
        owed, means = kept - field, gaussian(kept, reach)
        # No more is taken than is there. The rest is still owed.
        rates = owed / (np.maximum(means, gaussian(owed, reach)) + np.finfo(field.dtype).tiny)
        field = field + rates * means - kept * gaussian(rates, reach)
    return np.maximum(field, 0)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _along(
    first: int,
    end: int,
    out: np.ndarray,
    field: np.ndarray,
    weights: np.ndarray,
    source: np.ndarray,
) -> None:
    """Filter the middle axis. The inner loops run over memory that is contiguous."""
    _, side, width = field.shape
    flat, flat_out = field.ravel(), out.ravel()
    line = np.empty(source.size, field.dtype)
    length = width if width > 1 else side
    for row in range(first, end):
        target = flat_out[row * length : (row + 1) * length]
        for i in range(length):
            target[i] = 0
        if width == 1:
            for i in range(source.size):
                line[i] = flat[row * side + source[i]]
        for k in range(weights.size):
            start = (row - row % side + source[row % side + k]) * width if width > 1 else k
            values, weight = (flat if width > 1 else line)[start : start + length], weights[k]
            for i in range(length):
                target[i] += weight * values[i]
