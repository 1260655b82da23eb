"""Edge-stopping diffusion, as Perona and Malik's, against the pattern of the network's cells.

The network errs by a small share of the local contrast, and differently for each pixel of a cell.
That is nothing on bright structure, but shows as a grid in the dark beside it.
"""

import math

import numba
import numpy as np

from napari_smre.imaging.objectives.adaptive.constants import RIPPLE


def without_ripples(picture: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """Within planes. It keeps the light and the sign, and steps of over `RIPPLE` contrasts."""
    for axis in 2 * [axis for axis, side in enumerate(picture.shape) if side > 1][-2:]:
        stride = math.prod(picture.shape[axis + 1 :])
        rows = picture.reshape(-1, picture.shape[axis] * stride)
        out = np.empty_like(rows)
        _diffuse(out, rows, contrast.reshape(rows.shape), stride, np.float32(RIPPLE / 2))
        picture = out.reshape(picture.shape)
    return picture


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _diffuse(
    out: np.ndarray, picture: np.ndarray, contrast: np.ndarray, stride: int, share: np.float32
) -> None:
    """Between the values of each row that lie `stride` apart. A quarter levels a ripple at once."""
    flux, four = np.zeros(out.shape[1] + stride, np.float32), np.float32(4)
    for row in range(len(out)):
        here, there, inner = picture[row], picture[row, stride:], flux[stride:]
        near, far, target = contrast[row], contrast[row, stride:], out[row]
        for i in range(there.size):
            step = there[i] - here[i]
            ratio = step / (share * (near[i] + far[i]))
            inner[i] = step / (four + four * ratio * ratio * ratio * ratio)
        for i in range(here.size):
            target[i] = here[i] + inner[i] - flux[i]
