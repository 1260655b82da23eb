"""Dual steps that choose themselves, by how far x and y have lately moved."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.solver.terms import Term, sample
from napari_smre.papc.convergence import next_checkpoint

_GREATEST_CHANGE = 3.0


def review_spans(first: int = 12) -> Iterator[int]:
    """The iterations between reviews. They grow without limit, as convergence needs."""
    done = span = first
    while True:
        yield span
        span = done // 2
        done += span


def checkpoint_spans() -> Iterator[int]:
    """Spans that end at the error estimate's checkpoints, so that it sees one review in each."""
    yield from (8, 8)
    done = 16
    while True:
        span = next_checkpoint(done) - done
        yield span
        done += span


@dataclass(frozen=True)
class StepRule:
    """A term's first σ, in a unit of its own, and the factors of that within which σ stays."""

    first: float
    bias: float
    least: float = 0.02
    most: float = 1e5


class Balance:
    """Keeps a term's ``bias·‖Δy‖²/σ`` near its ``σ‖KΔx‖²``.

    If the first is the larger, y has far to go and σ is too short. If the second is, σ drags on x.
    """

    def __init__(self, grid: Grid, term: Term, rule: StepRule, unit: float) -> None:
        self.term = term
        self.factor = self._lengthened = 1.0
        self._grid, self._rule = grid, rule
        self._first = term.sigma = rule.first * unit

    def scale_by(self, change: float) -> None:
        self.factor = min(max(self.factor * change, self._rule.least), self._rule.most)
        self.term.sigma = self._first * self.factor * self._lengthened

    def lengthen(self, change: float) -> None:
        """Unlike `scale_by`, this is no part of `factor`, so a warm start does not inherit it."""
        self._lengthened = change
        self.scale_by(1.0)

    def reset(self) -> None:
        self.factor = 1.0
        self.lengthen(1.0)

    def review(self, change: np.ndarray, marker: Any) -> None:
        """Adjust σ, given a `sample` of the change of x since the term's marker was taken."""
        dual = self._rule.bias * self.term.moved_since(marker)
        stiffness = self._grid.diagonal(self.term.stiffness())
        primal = float(np.mean(sample(stiffness) * change**2, dtype=np.float64)) * stiffness.size
        if primal > 0:
            self.scale_by(min(max((dual / primal) ** 0.25, 1 / _GREATEST_CHANGE), _GREATEST_CHANGE))
