"""The objective J as a term: a penalty on differences."""

import math

import numba
import numpy as np

from napari_smre.imaging.solver.differences import CHUNK, Differences, gather
from napari_smre.imaging.solver.terms import DenseTerm
from napari_smre.imaging.threads import in_bands


class Roughness(DenseTerm):
    """``strength · Σ z²/(2·spread)`` for ``z = D v``. Differences leaving the domain do not count.

    A finite `slope` caps each entry's derivative, which gives Huber's function for a spread of α.
    """

    def __init__(
        self,
        differences: Differences,
        spread: float,
        strength: float = 1.0,
        slope: float = math.inf,
    ) -> None:
        self.differences = differences
        self.strength = strength
        self.slope = slope
        count, grid = len(differences.stencils), differences.grid
        self.y = np.zeros((count, grid.size), grid.dtype)
        self._inside = differences.inside()
        self._spread = spread
        # The curvature in each difference, at most.
        self.tension = strength / spread

    def stiffness(self) -> np.ndarray:
        return self.sigma * self.differences.symbol

    def curvature(self) -> float:
        """A Lipschitz constant of `gradient`."""
        return self.tension * float(self.differences.symbol.max())

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """The term's gradient, for use as the smooth term f."""
        slopes, gradient = np.zeros_like(self.y), np.zeros_like(field)
        self._move(slopes, field, self.strength, 0.0, 1.0)
        self.differences.add_adjoint(slopes, gradient)
        return gradient

    def ascend(self, field: np.ndarray, pull: np.ndarray, relaxation: float) -> float:
        moved = self._move(self.y, field, self.sigma, 1.0, relaxation)
        self.differences.add_adjoint(self.y, pull)
        return moved / self.sigma

    def _move(
        self, y: np.ndarray, field: np.ndarray, step: float, identity: float, relaxation: float
    ) -> float:
        """Move y towards ``clip((y + step · D field) / (identity + spread·step/strength))``."""
        limit = min(self.strength * self.slope, float(np.finfo(field.dtype).max))
        stencils = (self.differences.taps, self.differences.coefficients * field.dtype.type(step))
        shrink = 1 / (identity + self._spread * step / self.strength)
        rest = (self._inside.view(np.uint8), np.array([relaxation, limit, shrink, 0], field.dtype))
        return sum(in_bands(_ascend, field.size, field.size, y, field.ravel(), *stencils, *rest))


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _ascend(
    first: int,
    end: int,
    y: np.ndarray,
    field: np.ndarray,
    taps: np.ndarray,
    coefficients: np.ndarray,
    inside: np.ndarray,
    constants: np.ndarray,
) -> float:
    relaxation, limit, shrink, zero = constants
    v = np.empty((len(y), CHUNK), y.dtype)
    moved = 0.0
    for start in range(first, end, CHUNK):
        size = min(CHUNK, end - start)
        for a in range(len(y)):
            old, row = y[a, start:], v[a]
            for i in range(size):
                row[i] = old[i]
        gather(v, field, start, size, taps, coefficients)
        for a in range(len(y)):
            old, counts, row, squares = y[a, start:], inside[a, start:], v[a], zero
            for i in range(size):
                target = min(max(shrink * row[i], -limit), limit) * y.dtype.type(counts[i])
                change = relaxation * (target - old[i])
                old[i] += change
                squares += change * change
            moved += squares
    return moved
