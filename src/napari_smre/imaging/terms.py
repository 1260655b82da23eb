"""Terms of the problem that act on a field, and the PAPC block that shares one FFT among them."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.papc.blocks import Diagonal
from napari_smre.papc.convergence import norm


class Term(Protocol):
    """``g(L v)`` for the field v = x or v = A x, with its multiplier y and dual step σ."""

    sigma: float

    def stiffness(self) -> Diagonal:
        """A Fourier multiplier that bounds ``σ KᵀK``, where K takes x to ``L v``."""

    def ascend(self, field: np.ndarray, pull: np.ndarray, relaxation: float) -> float:
        """Update y as `Block.ascend` does, add ``Lᵀy`` to `pull`, and return ``‖Δy‖²/σ``."""

    def marker(self) -> Any:
        """A record of y, for `moved_since`."""

    def moved_since(self, marker: Any) -> float:
        """``‖Δy‖²/σ`` since the marker was taken."""


class DenseTerm:
    """A term with multipliers at every pixel."""

    y: np.ndarray
    sigma: float = 1.0

    def marker(self) -> np.ndarray:
        return self.y.copy()

    def moved_since(self, marker: np.ndarray) -> float:
        return norm(np.subtract(marker, self.y, out=marker)) ** 2 / self.sigma


class FieldBlock:
    """Terms on the image x, or on the blurred image A x, for one FFT pair in all."""

    def __init__(self, grid: Grid, terms: Sequence[Term], *, blurred: bool) -> None:
        self.grid = grid
        self.terms = terms
        self.blurred = blurred

    def stiffness(self) -> Diagonal:
        return self.grid.diagonal(sum((term.stiffness() for term in self.terms), 0.0))

    def ascend(self, p: np.ndarray, relaxation: float) -> tuple[np.ndarray, float]:
        field = self.grid.synthesise(p, blurred=self.blurred)
        pull = np.zeros_like(field)
        moved = sum(term.ascend(field, pull, relaxation) for term in self.terms)
        return self.grid.analyse(pull, blurred=self.blurred), moved
