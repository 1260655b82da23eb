"""A run's convergence history, from which its progress, its snapshots and its result are made."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_smre.imaging.noise import Poisson
from napari_smre.imaging.objectives import method_of
from napari_smre.imaging.solver.duality import Ball
from napari_smre.papc.convergence import recent_rate
from napari_smre.pipeline.frame.choices import Choices
from napari_smre.pipeline.result import (
    HISTORY_DTYPE,
    Progress,
    Result,
    Status,
    percent_up,
    with_pictures,
)
from napari_smre.pipeline.stack.tiles import Region

# Gives the current estimate, in noise units.
Picture = Callable[[], np.ndarray]


class Figures(NamedTuple):
    """Where one iterate stands. `error` is relative to `size`, its root mean square.

    `bound` is finite only if it was worked out for this iterate: of the image if there is a
    `ball`, and else of the gradient.
    """

    error: float = math.nan
    size: float = math.nan
    violation: float = math.nan
    bound: float = math.inf
    ball: Ball | None = None


class History:
    """Collects the figures of one run, for the loop that owns it."""

    def __init__(self, choices: Choices, kept: Region, prior: Any = None) -> None:
        """Bounds are for the part that will be `kept`. A `prior` may add to the result."""
        self._choices, self._settings, self._kept = choices, choices.settings, kept
        self._prior = prior
        self._is_always_proved = not choices.objective.has_windows
        self._now = Figures()
        self._steps: list[float] = []
        self._rows: list[tuple[int, float, float, float, float]] = []
        self._bounds: list[tuple[int, float]] = []

    def forget_proofs(self) -> None:
        self._now, self._bounds = self._now._replace(bound=math.inf, ball=None), []

    def add_bounds(self, bounds: Iterable[float]) -> None:
        """Those of the first iterations, which were found later."""
        self._bounds += enumerate(bounds, 1)

    def preparing(self, stage: str, picture: Picture | None) -> Progress:
        """Progress before the first iteration, with a picture if one is worth showing."""
        return Progress(stage=stage, snapshot=partial(self._stopped, picture) if picture else None)

    def record(self, step: float, picture: Picture, now: Figures) -> Progress:
        """Note one more iteration."""
        self._now = now
        self._steps.append(step)
        rate = recent_rate(self._steps)
        self._rows.append((len(self._steps), step, rate, now.error, now.violation))
        if math.isfinite(now.bound):
            self._bounds.append((len(self._steps), now.bound))
        return Progress(
            stage="Restoring",
            fraction=self._fraction(),
            iteration=len(self._steps),
            step=step,
            rate=rate,
            error=now.error,
            error_counts=self._error_counts(now.error),
            violation=now.violation,
            bound=now.bound if now.ball else math.inf,
            gradient_bound=math.inf if now.ball else now.bound,
            snapshot=lambda: self._stopped(picture),
        )

    def converged(self, picture: Picture) -> Result:
        agreement = (
            " It agrees with the data in every window." * self._choices.objective.has_windows
        )
        return self.result(picture, Status.CONVERGED, f"Converged: {self._distance()}.{agreement}")

    def out_of_iterations(self, picture: Picture, advice: str = "") -> Result:
        advice = advice or "Allow more iterations, or raise the tolerance."
        message = (
            f"Reached the limit of {len(self._steps)} iterations: {self._distance()}. {advice}"
        )
        return self.result(picture, Status.MAX_ITER, message)

    def out_of_precision(self, picture: Picture) -> Result:
        dtype = self._settings.dtype
        remedy = "Use float64, or raise" if dtype == "float32" else "Raise"
        message = (
            f"{dtype} can take this run no further: {self._distance()}. {remedy} the tolerance."
        )
        return self.result(picture, Status.STOPPED, message)

    def result(self, picture: Picture, status: Status, message: str) -> Result:
        choices, now, image = self._choices, self._now, picture()
        objective, kept = choices.objective, self._kept
        bound = objective.bound(now.ball, image, kept) if now.ball else math.inf
        was_asked = self._settings.prove and math.isfinite(bound)
        error = bound if was_asked else now.error
        result = Result(
            image=image,
            status=status,
            message=message,
            error=error,
            error_counts=self._error_counts(error),
            error_is_bound=self._is_always_proved or was_asked,
            violation=now.violation,
            iterations=len(self._steps),
            noise=choices.noise,
            fit=choices.fit,
            q=choices.q,
            psf=choices.psf,
            method=method_of(self._settings.objective),
            notes=choices.notes,
            history=np.array(self._rows, HISTORY_DTYPE),
            bound=bound,
            gradient_bound=math.inf if now.ball else now.bound,
            bound_history=tuple(self._bounds),
        )
        if self._prior is not None:
            more = objective.contribute(self._prior, image, kept, self._settings.intervals)
            result = replace(result, **more)
        in_units = partial(choices.detector.in_units, nonnegative=objective.nonnegative)
        return with_pictures(result, in_units)

    def _stopped(self, picture: Picture) -> Result:
        return self.result(picture, Status.STOPPED, f"Stopped early: {self._distance()}.")

    def _distance(self) -> str:
        error, _, _, bound, ball = self._now
        solution, is_proved = "from the model's solution", self._is_always_proved
        if ball and bound < 1 and (self._settings.prove or is_proved or math.isnan(error)):
            return f"the image is at most {percent_up(bound)} {solution}"
        if math.isnan(error) or is_proved:
            return "the distance to the model's solution is not known yet"
        estimate = f"the image is an estimated {_percent(error)} {solution}"
        if bound >= 1:
            return estimate
        what = "" if ball else "its gradient "
        return f"{estimate}, and {what}provably within {percent_up(bound)}"

    def _error_counts(self, error: float) -> float:
        noise = self._choices.noise
        unit = 1.0 if isinstance(noise, Poisson) else noise.sigma
        return unit * error * self._now.size

    def _fraction(self) -> float:
        spent = len(self._steps) / self._settings.max_iter
        tol, error = self._settings.tol, self._now.error
        if not (0 < tol < 1 and error > 0):
            return spent
        return max(spent, min(math.log(error) / math.log(tol), 0.99))


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%"
