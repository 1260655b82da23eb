"""The parts of a problem ``min f(x) + Σ g_i(K_i x)``, as the iteration sees them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

Operator = Callable[[np.ndarray], np.ndarray]
# A diagonal matrix, as its diagonal or as a multiple of the identity.
Diagonal = float | np.ndarray


@dataclass(frozen=True)
class Smooth:
    """The smooth term f, with a diagonal bound on its Hessian (L_f, if a number)."""

    gradient: Operator
    curvature: Diagonal


class Block(Protocol):
    """A term ``g(K x)`` with its dual step σ. It owns its multiplier y."""

    def stiffness(self) -> Diagonal:
        """A diagonal upper bound on ``σ KᵀK``."""

    def ascend(self, p: np.ndarray, relaxation: float) -> tuple[np.ndarray, float]:
        """Move y by `relaxation` times the way to ``prox_{σg*}(y + σ K p)``.

        Returns ``Kᵀy`` at the new y, as an array that the caller may change, and ``‖Δy‖²/σ``.
        """


@dataclass
class ProxBlock:
    """A block from plain functions; ``prox(v, sigma)`` is the proximal map of ``σ g*``."""

    forward: Operator
    adjoint: Operator
    prox: Callable[[np.ndarray, float], np.ndarray]
    norm_squared: float
    sigma: float
    y: np.ndarray

    def stiffness(self) -> Diagonal:
        return self.sigma * self.norm_squared

    def ascend(self, p: np.ndarray, relaxation: float) -> tuple[np.ndarray, float]:
        change = relaxation * (
            self.prox(self.y + self.sigma * self.forward(p), self.sigma) - self.y
        )
        self.y += change
        moved = float(np.square(change).sum(dtype=np.float64)) / self.sigma
        return np.array(self.adjoint(self.y)), moved
