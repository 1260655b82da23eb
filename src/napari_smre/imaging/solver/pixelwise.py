"""The two terms that treat each pixel alone: the likelihood, and positivity with a prior."""

from dataclasses import dataclass

import numba
import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import MISSING, SATURATED, Observation
from napari_smre.imaging.solver.terms import DenseTerm
from napari_smre.imaging.threads import in_bands


class Likelihood(DenseTerm):
    """``Σ v − b·log v`` for counts, else ``Σ (v − b)²/2``. Saturated pixels only pull upwards."""

    def __init__(self, grid: Grid, data: Observation) -> None:
        self.y = np.zeros(grid.size, grid.dtype)
        self._gain = grid.gain
        self._values = grid.embed(data.values.astype(grid.dtype)).ravel()
        self._state = grid.embed(data.state).ravel()
        self._counts = data.counts

    def stiffness(self) -> np.ndarray:
        return self.sigma * self._gain

    def ascend(self, field: np.ndarray, pull: np.ndarray, relaxation: float) -> float:
        constants = np.array([self.sigma, relaxation, 0, 1, 0.5], field.dtype)
        arrays = (self.y, field.ravel(), pull.ravel(), self._values, self._state)
        rest = (constants, self._counts, *self._steps(self._values))
        return sum(in_bands(_likelihood, field.size, field.size, *arrays, *rest))


@dataclass(frozen=True, eq=False)
class GaussianPrior:
    """``½ Σ precision·(v − mean)²``, as two flat fields. The precision is 1/variance."""

    mean: np.ndarray
    precision: np.ndarray


class PixelPrior(DenseTerm):
    """The constraint ``v ≥ 0``, a Gaussian prior, or both."""

    def __init__(
        self, grid: Grid, nonnegative: bool, gaussian: GaussianPrior | None = None
    ) -> None:
        self.y = np.zeros(grid.size, grid.dtype)
        self._least = 0.0 if nonnegative else -1e25
        self._gaussian = gaussian or GaussianPrior(*[np.zeros_like(self.y)] * 2)

    def stiffness(self) -> float:
        return self.sigma

    def ascend(self, field: np.ndarray, pull: np.ndarray, relaxation: float) -> float:
        constants = np.array([self.sigma, relaxation, self._least, 0, 1e-30], field.dtype)
        arrays = (
            self.y,
            field.ravel(),
            pull.ravel(),
            self._gaussian.mean,
            self._gaussian.precision,
        )
        rest = (constants, *self._steps(self._gaussian.precision))
        return sum(in_bands(_pixel_prior, field.size, field.size, *arrays, *rest))


# Constants arrive as an array because a literal would promote float32 arithmetic to float64.
# Loops run over slices from 0, which lets the compiler drop index wrapping and vectorise.


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _likelihood(
    first: int,
    end: int,
    y: np.ndarray,
    field: np.ndarray,
    pull: np.ndarray,
    values: np.ndarray,
    state: np.ndarray,
    constants: np.ndarray,
    counts: bool,
    profile: np.ndarray,
    is_local: bool,
) -> float:
    step, relaxation, zero, one, half = constants
    y, field, pull = y[first:end], field[first:end], pull[first:end]
    values, state = values[first:end], state[first:end]
    profile, moved = profile[first:end], 0.0
    for i in range(y.size):
        sigma = step * profile[i] if is_local else step
        v = y[i] + sigma * field[i]
        if counts:
            gap = half * (v - one)
            product = sigma * values[i]
            root = np.sqrt(gap * gap + product)
            # The same number, without cancellation where the step is long.
            target = one - (product / (gap + root) if gap > zero else root - gap)
        else:
            target = (v - sigma * values[i]) / (one + sigma)
        ignored = (state[i] == MISSING) | ((state[i] == SATURATED) & (target > zero))
        change = relaxation * ((zero if ignored else target) - y[i])
        y[i] += change
        pull[i] += y[i]
        moved += change * change / sigma
    return moved


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _pixel_prior(
    first: int,
    end: int,
    y: np.ndarray,
    field: np.ndarray,
    pull: np.ndarray,
    mean: np.ndarray,
    precision: np.ndarray,
    constants: np.ndarray,
    profile: np.ndarray,
    is_local: bool,
) -> float:
    step, relaxation, least, zero, tiny = constants
    y, field, pull = y[first:end], field[first:end], pull[first:end]
    mean, precision = mean[first:end], precision[first:end]
    profile, moved = profile[first:end], 0.0
    for i in range(y.size):
        sigma = step * profile[i] if is_local else step
        v = y[i] + sigma * field[i]
        slope = precision[i] * (v - sigma * mean[i]) / (sigma + precision[i])
        change = relaxation * (min(slope, v - sigma * least) - y[i])
        # A released multiplier decays into subnormal numbers, which many processors run slowly.
        y[i] = y[i] + change if abs(y[i] + change) > tiny else zero
        pull[i] += y[i]
        moved += change * change / sigma
    return moved
