"""Terms of the problem that act on a field, and the PAPC block that shares one FFT among them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.papc.blocks import Diagonal


class Term(Protocol):
    """``g(L v)`` for a field v on the grid, with its multiplier y and dual step σ."""

    y: np.ndarray
    sigma: float

    def symbol(self) -> Diagonal:
        """A Fourier multiplier that bounds ``LᵀL``."""

    def ascend(self, field: np.ndarray, pull: np.ndarray, relaxation: float) -> float:
        """Update y as `Block.ascend` does, add ``Lᵀy`` to `pull`, and return ``‖Δy‖²/σ``."""


class FieldBlock:
    """Terms on the image x, or on the blurred image A x, for one FFT pair in all."""

    def __init__(self, grid: Grid, terms: Sequence[Term], *, blurred: bool) -> None:
        self.grid = grid
        self.terms = terms
        self.blurred = blurred

    def stiffness(self) -> Diagonal:
        symbol = sum((term.sigma * term.symbol() for term in self.terms), 0.0)
        if self.blurred and self.grid.transfer is not None:
            symbol = symbol * np.abs(self.grid.transfer) ** 2
        return self.grid.diagonal(symbol)

    def ascend(self, p: np.ndarray, relaxation: float) -> tuple[np.ndarray, float]:
        field = self.grid.synthesise(p, blurred=self.blurred)
        pull = np.zeros_like(field)
        moved = sum(term.ascend(field, pull, relaxation) for term in self.terms)
        return self.grid.analyse(pull, blurred=self.blurred), moved
