"""Watching a problem's iteration, and deciding when and how it ends."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import accumulate

import numpy as np

from napari_smre.imaging.noise import noise_units
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.base import WindowedObjective
from napari_smre.imaging.solver.gaussian_prior import GaussianPriorProblem
from napari_smre.imaging.solver.problem import Problem
from napari_smre.imaging.solver.step_balance import review_spans
from napari_smre.imaging.windows.feasibility import in_conflict
from napari_smre.papc.convergence import ErrorEstimator
from napari_smre.pipeline.frame.choices import Choices
from napari_smre.pipeline.frame.diagnosis import Conflict, conflict_message
from napari_smre.pipeline.frame.history import Figures, History
from napari_smre.pipeline.frame.proof import Prover
from napari_smre.pipeline.result import Result, Run, Status
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.tiles import Region, region_shape

# A window is met to within this share of its half-width, whatever the tolerance.
WINDOW_SLACK = 0.015
# The paper's iteration has slower modes than those on which the estimate was calibrated.
_PLAIN_SAFETY = 4.0
# Multipliers may still be settling under a still image, so rounding is blamed no sooner.
_PATIENCE = 200
# An image this faint, in noise units, is rounding about zero, and has no relative error.
_EMPTY = 1e-5
# A strongly convex run that misses by this many half-widths after so many iterations is in vain.
_STUBBORN, _CONFLICT_PATIENCE = 0.1, 120


def error_estimator(
    problem: Problem | GaussianPriorProblem, settings: Settings, before: ErrorEstimator | None
) -> ErrorEstimator:
    """`before` watched the run from which this one starts warm."""
    if problem.is_strongly_convex:
        return ErrorEstimator(problem.grid.dtype, starts_close=True)
    return ErrorEstimator(problem.grid.dtype, _PLAIN_SAFETY if settings.tau else 1.0, before)


class Supervisor:
    """One run. It converges only if the windows, checked on the image returned, are all met."""

    def __init__(
        self,
        problem: Problem | GaussianPriorProblem,
        prior: object,
        choices: Choices,
        observe: Callable[[], Observation],
        kept: Region,
        estimator: ErrorEstimator,
    ) -> None:
        assert problem.windows is not None
        self._problem, self._windows, self._observe = problem, problem.windows, observe
        self._choices, self._settings, self._estimator = choices, choices.settings, estimator
        self._history = History(choices, kept, prior)
        self._prover = Prover(problem, choices, observe, kept)
        self._steps = self._start()
        self.conflict: Conflict | None = None
        self._violation = self._reviewed_violation = math.inf
        self._may_favour_windows = not self._settings.tau

    def run(self) -> Run[Result]:
        history, prover, picture = self._history, self._prover, self._problem.image
        root_of_pixels = math.sqrt(math.prod(region_shape(self._problem.grid.image)))
        reviews = accumulate(review_spans(first=16))
        review, is_done = next(reviews), False
        for iteration in range(1, self._settings.max_iter + 1):
            step = next(self._steps)
            is_done = self._is_done(iteration)
            if is_done or iteration == self._settings.max_iter:
                prover.conclude(iteration)
            else:
                prover.follow(iteration)
            history.add_bounds(prover.earlier_bounds(iteration))
            error, bound = self._estimator.error, prover.bound_at(iteration)
            error = min(error, bound) if prover.ball else error
            size = self._estimator.size / root_of_pixels
            now = Figures(error, size, self._violation, bound, prover.ball)
            yield history.record(step, picture, now)
            if is_done:
                break
            if iteration == review and not self.conflict:
                self._seek_conflict()
                review = next(reviews)

        if conflict := self.conflict:
            status = Status.INFEASIBLE if conflict.is_proved else Status.MAX_ITER
            message = conflict_message(self._observe(), self._choices, conflict)
            return history.result(picture, status, message)
        is_met = self._violation <= WINDOW_SLACK
        must_prove = self._settings.prove and prover.can_prove
        is_close = (prover.bound if must_prove else error) <= self._settings.tol
        if is_done and is_met and is_close:
            return history.converged(picture)
        if is_done:
            return history.out_of_precision(picture)
        advice = "Some windows are not met yet. Allow more iterations, or check the PSF and q."
        return history.out_of_iterations(picture, "" if is_met else advice)

    def _start(self) -> Iterator[float]:
        settings, choices = self._settings, self._choices
        if not settings.tau:
            return self._problem.balanced_steps()
        # The user's τ is in the image's units. Huber's gradient has none, so its τ is an intensity.
        assert isinstance(choices.objective, WindowedObjective)
        unit = noise_units(choices.noise)[0] ** (2 - choices.objective.degree)
        return self._problem.plain_steps(settings.tau / unit * (choices.fit or 1.0))

    def _is_done(self, iteration: int) -> bool:
        estimator = self._estimator
        self._violation = self._windows.violation
        is_checkpoint = estimator.update(self._problem.image)
        is_empty = estimator.size < _EMPTY * math.sqrt(self._problem.grid.size)
        is_exhausted = (estimator.exhausted or is_empty) and iteration >= _PATIENCE
        is_close = estimator.error <= self._settings.tol or is_exhausted
        is_due = is_checkpoint or (iteration % 4 == 0 and self._violation <= WINDOW_SLACK)
        if not (is_close and is_due) and iteration < self._settings.max_iter:
            return False
        self._measure_violation()
        slack = max(WINDOW_SLACK, self._rounding if is_exhausted else 0)
        if not (is_close and (self.conflict or self._violation <= slack)):
            if is_close:
                self._favour_windows()
            return False
        return is_exhausted or self._prover.is_content(iteration)

    def _favour_windows(self) -> None:
        """Once, when the image is close enough, so that a large one need not wait for one place."""
        if self._may_favour_windows and isinstance(self._problem, Problem):
            self._may_favour_windows = False
            self._problem.favour_windows()
            self._estimator.hold()
            self._steps = self._start()

    @cached_property
    def _rounding(self) -> float:
        """The violation that rounding alone may leave on very bright data."""
        area, data = self._windows.areas.max(), self._observe()
        brightest = float(np.abs(data.values).max())
        signal_to_noise = math.sqrt(area) * brightest ** (0.5 if data.counts else 1)
        return 10 * float(np.finfo(self._problem.grid.dtype).eps) * signal_to_noise

    def _measure_violation(self) -> tuple[int, ...]:
        problem = self._problem
        self._violation, place = self._windows.worst(problem.grid.blur(problem.field()))
        return place

    def _seek_conflict(self) -> None:
        """If the worst violation lingers, try to prove that it cannot be mended, or give up."""
        is_close = self._estimator.error <= self._settings.tol
        if self._windows.violation <= WINDOW_SLACK and not is_close:
            return
        place = self._measure_violation()
        violation, before = self._violation, self._reviewed_violation
        self._reviewed_violation = violation
        if violation <= max(WINDOW_SLACK, 0.75 * before):
            return
        grid, optics = self._problem.grid, self._choices.objective.optics
        limits, iterations = self._windows.binding(place, optics.widths), self._estimator.iterations
        # A proof is dear, so its size grows with the work that it could save.
        limits = limits[: 40 + iterations // 2]
        is_proved = self._settings.nonnegative and in_conflict(limits, grid.kernel)
        is_stubborn = iterations > _CONFLICT_PATIENCE and violation > _STUBBORN
        if is_proved or (is_stubborn and self._problem.is_strongly_convex):
            self.conflict = Conflict(place, is_proved)
            self._problem.soften_windows()
            self._prover.give_up()
            self._history.forget_proofs()
            self._estimator = error_estimator(self._problem, self._settings, None)
            self._steps = self._start()
