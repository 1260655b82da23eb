"""Richardson-Lucy at four stages, from too smooth to too sharp."""

from collections.abc import Iterator

import numba
import numpy as np

from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.threads import in_bands

# With momentum, these steps get about as far as 4, 15, 50 and 200 plain ones.
KEPT_STEPS = (3, 8, 16, 32)
# Steps longer than 4/3 diverge under this momentum.
_STEP, _MOMENTUM, _LONGEST_MOVE = 1.25, 0.97, 0.6
# Slows pixels that the data hardly see, beyond the border or in a gap.
_LEAST_COVERAGE = 0.1


def iterates(scene: Scene, sensitivity: np.ndarray) -> Iterator[np.ndarray]:
    """Each step's picture on the grid. The steps are taken in its logarithm, with momentum.

    `sensitivity` is the adjoint of the blur, applied to the scene's weights.
    """
    grid, least = scene.grid, np.float32(scene.dark / 100)
    picture = np.maximum(scene.optics.smooth(scene.values, 0.7), 10 * least)
    log = np.log(picture)
    ahead, pace = log.copy(), _STEP / np.maximum(sensitivity, _LEAST_COVERAGE * scene.exposure)
    for step in range(1, KEPT_STEPS[-1] + 1):
        expected = grid.blur(picture)
        misfit = scene.residual(expected) * scene.exposure
        misfit /= np.maximum(expected, 0) + (10 * least if scene.counts else scene.dark)
        slope = grid.blur_adjoint(misfit)
        limits = np.array([_MOMENTUM * step / (step + 2), _LONGEST_MOVE, np.log(least)], np.float32)
        fields = (field.reshape(-1) for field in (log, ahead, slope, pace))
        in_bands(_move, grid.size, grid.size, *fields, limits)
        yield np.exp(log) if step in KEPT_STEPS else picture
        picture = np.exp(ahead)


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _move(
    first: int,
    end: int,
    log: np.ndarray,
    ahead: np.ndarray,
    slope: np.ndarray,
    pace: np.ndarray,
    limits: np.ndarray,
) -> None:
    momentum, longest, least = limits
    log, ahead, slope, pace = log[first:end], ahead[first:end], slope[first:end], pace[first:end]
    for i in range(log.size):
        move = slope[i] * pace[i]
        new = max(ahead[i] + move * longest / (longest + abs(move)), least)
        ahead[i] = new + momentum * (new - log[i])
        log[i] = new
