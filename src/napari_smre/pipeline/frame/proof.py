"""When a run works out what it can prove."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.solver.duality import Ball
from napari_smre.papc.convergence import norm
from napari_smre.pipeline.frame.choices import Choices
from napari_smre.pipeline.stack.tiles import Region

_FIRST_DUE = 8
# Unless asked to prove, a run goes on for a bound of this many tolerances, but not for long.
_USUAL_REACH, _USUAL_PATIENCE = 5, 3


class Prover:
    """Keeps the best proof so far, at a small share of the run's cost.

    `bound` is of the `kept` part of the image if there is a `ball`, and else of the gradient.
    """

    def __init__(
        self, problem: Any, choices: Choices, observe: Callable[[], Observation], kept: Region
    ) -> None:
        self._problem, self._choices, self._observe, self._kept = problem, choices, observe, kept
        provable = choices.objective.provable(choices.fit)
        self.can_prove, self._bounds_image = provable is not None, provable == "image"
        self._due = _FIRST_DUE if self._bounds_image else 16 * _FIRST_DUE
        # Most runs that bound their image end within a few times the first proof's iterations.
        self._spacing = 4 if self._bounds_image else 2
        self._next_try = self._first_try = self._last = 0
        self.bound = math.inf
        self.ball: Ball | None = None
        # Until the first proof: the latest iterate, and the length of each step since the first.
        self._latest: np.ndarray | None = None
        self._moves: list[float] | None = [] if self._bounds_image else None

    def give_up(self) -> None:
        """There is no solution to be near to."""
        self.can_prove, self.bound, self.ball = False, math.inf, None
        self._moves = None

    def bound_at(self, iteration: int) -> float:
        """The bound, if it was worked out for this iterate."""
        return self.bound if iteration == self._last else math.inf

    def earlier_bounds(self, iteration: int) -> list[float]:
        """Call it at every iteration. At the first proof it gives the bounds of all before.

        An iterate is no further from the solution than a later one is, plus the path between them.
        That spares the chart a proof for each of its first points.
        """
        if (moves := self._moves) is None:
            return []
        image = self._choices.objective.shown(self._problem.image())[self._kept]
        if self._latest is not None:
            moves.append(norm(image - self._latest))
        self._latest = image
        if math.isinf(bound := self.bound_at(iteration)):
            return []
        self._latest = self._moves = None
        least_size = norm(image) / (1 + bound)
        paths = np.cumsum(moves[::-1])[::-1]
        return (bound + paths / least_size).tolist() if least_size else []

    def follow(self, iteration: int) -> None:
        """Now and then, for the chart and for a run that is stopped."""
        if iteration >= self._due:
            self._prove(iteration, effort=4 + iteration // 8)

    def conclude(self, iteration: int) -> None:
        if self._last < iteration or math.isinf(self.bound):
            self._prove(iteration, effort=24 + iteration // 2)

    def is_content(self, iteration: int) -> bool:
        """Whether a run that is otherwise done has proved enough."""
        settings = self._choices.settings
        if not (self.can_prove and (settings.prove or self._bounds_image)):
            return True
        if iteration < self._next_try:
            return False
        self.conclude(iteration)
        self._next_try, self._first_try = iteration * 3 // 2, self._first_try or iteration
        if settings.prove:
            return self.bound <= settings.tol
        is_overdue = iteration >= _USUAL_PATIENCE * self._first_try
        return self.bound <= max(_USUAL_REACH * settings.tol, 0.05) or is_overdue

    def _prove(self, iteration: int, effort: int) -> None:
        if not self.can_prove:
            return
        objective = self._choices.objective
        self._last, self._due = iteration, self._spacing * iteration
        proof = objective.certify(self._problem, self._observe, effort)
        if not self._bounds_image:
            self.bound = proof
        elif balls := [ball for ball in (proof, self.ball) if ball]:
            image = self._problem.image()
            bounds = [objective.bound(ball, image, self._kept) for ball in balls]
            self.bound = min(bounds)
            self.ball = balls[bounds.index(self.bound)]
