"""Richardson-Lucy: four stages from too smooth to too sharp, and more where the data demand it."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numba
import numpy as np
from scipy.ndimage import maximum_filter

from napari_smre.imaging.noise.observation import MEASURED, SATURATED
from napari_smre.imaging.objectives.adaptive.constants import REJECTION, VERY_BRIGHT
from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.threads import in_bands

# With momentum, these steps get about as far as 4, 15, 50 and 200 plain ones.
KEPT_STEPS = (3, 8, 16, 32)
# The steps of `refine` come in rounds, each three times as long as the last.
_FIRST_ROUND, _LONGEST_ROUND = 8, 1000
# Steps longer than 4/3 diverge under this momentum.
_STEP, _MOMENTUM, _LONGEST_MOVE = 1.25, 0.97, 0.6
# Slows pixels that the data hardly see, beyond the border or in a gap.
_LEAST_COVERAGE = 0.1


def iterates(scene: Scene, sensitivity: np.ndarray) -> Iterator[np.ndarray]:
    """Each step's picture on the grid. Only those of `KEPT_STEPS` are free of momentum.

    `sensitivity` is the adjoint of the blur, applied to the scene's weights.
    """
    start = np.maximum(scene.optics.smooth(scene.values, 0.7), 10 * np.float32(scene.dark / 100))
    return _steps(
        scene, np.maximum(sensitivity, _LEAST_COVERAGE * scene.exposure), start, KEPT_STEPS
    )


def refine(scene: Scene, picture: np.ndarray, pixels: int) -> Iterator[None]:
    """Go on from a picture, in place, around very bright parts and until the data accept it.

    There the network's small relative errors are many times the noise, and multiplicative steps
    mend them far sooner than the windows would. Each of the scene's values is a bin of so many
    `pixels`, and brightness is judged in those.
    """
    grid, optics, count = scene.grid, scene.optics, _FIRST_ROUND
    signal_to_noise = scene.values * (scene.state == MEASURED)
    signal_to_noise /= np.sqrt(scene.variance(scene.values, 1) * pixels)
    is_rejected, reach = signal_to_noise > VERY_BRIGHT, (6 * optics.widths).astype(int) | 1
    if not is_rejected.any():
        return
    within = maximum_filter(is_rejected, 4 * reach + 1)
    # Even the faint skirt of what lies beyond the border is bright here, and must be fitted.
    sensitivity = np.maximum(grid.blur_adjoint(scene.weights), _LEAST_COVERAGE**2 * scene.exposure)
    while True:
        expected = grid.blur(picture)
        precision = np.sqrt(scene.exposure / scene.variance(expected, 1))
        scores = scene.residual(expected) * precision
        pooled = np.abs(grid.blur_adjoint(scores)) / np.linalg.norm(optics.kernel)
        # Too much light in a spot's dark skirt shows in single pixels only.
        is_rejected = within & (np.maximum(pooled, -scores) > REJECTION)
        if not is_rejected.any():
            return
        within &= maximum_filter(is_rejected, reach)
        # Steps beyond the signal-to-noise ratio would only chase what the model leaves out.
        if count > min(2 * signal_to_noise[within].max(), _LONGEST_ROUND):
            return
        steps = _steps(scene, sensitivity, np.maximum(picture, scene.dark / 100), (count,))
        for _ in islice(steps, count - 1):
            yield
        change = next(steps) - picture
        # A change that is smaller than the noise, once blurred, has only fitted that.
        seen = optics.smooth((grid.blur(change) * precision) ** 2, 0.5)
        odds = np.minimum(seen, 100) ** 4
        picture += optics.smooth(within * odds / (1 + odds), 0.4) * change
        count *= 3


def _steps(
    scene: Scene, sensitivity: np.ndarray, picture: np.ndarray, kept: Sequence[int]
) -> Iterator[np.ndarray]:
    """They are taken in the picture's logarithm, with momentum."""
    grid, least, log = scene.grid, np.float32(scene.dark / 100), np.log(picture)
    ahead, pace, weights = log.copy(), _STEP / sensitivity, scene.weights
    floor = np.float32(10 * least + scene.pedestal if scene.counts else scene.dark)
    for step in range(1, kept[-1] + 1):
        ratio = np.empty_like(log)
        fields = (ratio, grid.blur(picture), scene.values, scene.state, weights)
        in_bands(_ratio, grid.size, grid.size, *(field.reshape(-1) for field in fields), floor)
        slope = grid.blur_adjoint(ratio)
        limits = np.array([_MOMENTUM * step / (step + 2), _LONGEST_MOVE, np.log(least)], np.float32)
        in_bands(
            _move, grid.size, grid.size, *(f.reshape(-1) for f in (log, ahead, slope, pace)), limits
        )
        yield scene.mirror(np.exp(log)) if step in kept else picture
        picture = scene.mirror(np.exp(ahead))


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _ratio(
    first: int,
    end: int,
    out: np.ndarray,
    expected: np.ndarray,
    values: np.ndarray,
    state: np.ndarray,
    weights: np.ndarray,
    floor: np.float32,
) -> None:
    """The weighted residual over what was expected. Saturated pixels only pull upwards."""
    out, expected, values = out[first:end], expected[first:end], values[first:end]
    state, weights, zero = state[first:end], weights[first:end], np.float32(0)
    for i in range(out.size):
        residual = values[i] - expected[i]
        residual = max(residual, zero) if state[i] == SATURATED else residual
        out[i] = weights[i] * residual / (max(expected[i], zero) + floor)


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
