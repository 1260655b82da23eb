"""PAPC with a second block that corrects the prediction before the first one sees it."""

import math
from collections.abc import Iterator

import numba
import numpy as np

from napari_smre.papc.blocks import Block, Diagonal
from napari_smre.papc.iteration import check_steps, flat, inverse_of


class ProjectedPapc:
    """Minimises ``g(K x) + h(P x)``. The two blocks take turns, so each has all of the metric M.

    With multipliers y and z, an iteration is::

        p = x − M⁻¹(Kᵀy + Pᵀz)
        z = prox_{Σ h*}(z + Σ P p)
        d = −M⁻¹(Kᵀy + Pᵀz)
        y = prox_{σ g*}(y + σ K (x + 2d))
        x = x + d

    If h is a constraint and ``Σ⁻¹ = P M⁻¹ Pᵀ``, then ``x + d`` is a projection in the metric M.
    This is the ADMM with proximal terms on the dual problem, and converges if M bounds the
    stiffness of each block alone. x is updated in place.
    """

    def __init__(self, x: np.ndarray, block: Block, projection: Block) -> None:
        self._x, self._block, self._projection = x, block, projection
        (self._pull, _), (self._hold, _) = block.ascend(x, 0.0), projection.ascend(x, 0.0)

    def gradient(self) -> np.ndarray:
        """The Lagrangian's gradient in x, which vanishes at the solution."""
        return self._pull + self._hold

    def steps(self, metric: Diagonal, relaxation: float) -> Iterator[float]:
        """Go on from the current state, yielding each step's length in the iteration's own norm.

        `relaxation`, below 2, lengthens the steps of x and y.
        """
        for alone in (self._block, self._projection):
            check_steps([alone], metric, None, relaxation)
        return self._iterate(inverse_of(metric, self._x), relaxation)

    def _iterate(self, inverse: np.ndarray, relaxation: float) -> Iterator[float]:
        x, factor = self._x, self._x.dtype.type(relaxation)
        p = x - inverse * self.gradient()
        while True:
            hold, held = self._projection.ascend(p, 1.0)
            primal = _reflect(factor, *flat(x, p, self._pull, self._hold, hold, inverse))
            self._hold = hold
            pull, dual = self._block.ascend(p, relaxation)
            cross = _predict(*flat(x, p, self._pull, pull, hold, inverse))
            self._pull = pull
            yield math.sqrt(max(held + primal + dual + 2 * relaxation * cross, 0.0))


@numba.njit(nogil=True, cache=True, fastmath=True)
def _reflect(
    relaxation: np.floating,
    x: np.ndarray,
    p: np.ndarray,
    pull: np.ndarray,
    hold: np.ndarray,
    new_hold: np.ndarray,
    inverse: np.ndarray,
) -> float:
    """Set p to ``x + 2d`` and update x. Returns ``‖Δx‖²_M − ‖PᵀΔz‖²_{M⁻¹}``."""
    total = 0.0
    for i in range(x.size):
        force, change = pull[i] + new_hold[i], new_hold[i] - hold[i]
        d, push = -inverse[i] * force, relaxation * force
        p[i] = x[i] + d + d
        x[i] += relaxation * d
        total += inverse[i] * (push * push - change * change)
    return total


@numba.njit(nogil=True, cache=True, fastmath=True)
def _predict(
    x: np.ndarray,
    p: np.ndarray,
    pull: np.ndarray,
    new_pull: np.ndarray,
    hold: np.ndarray,
    inverse: np.ndarray,
) -> float:
    """Set p for the next iteration, and return ``−⟨d, KᵀΔy⟩``."""
    total = 0.0
    for i in range(x.size):
        total += inverse[i] * (pull[i] + hold[i]) * (new_pull[i] - pull[i])
        p[i] = x[i] - inverse[i] * (new_pull[i] + hold[i])
    return total
