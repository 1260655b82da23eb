"""Watching a problem's iteration, and deciding when and how it ends."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import accumulate

import numpy as np

from napari_smre.imaging.noise import noise_units
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.solver.anchored import AnchoredProblem
from napari_smre.imaging.solver.problem import Problem
from napari_smre.imaging.solver.step_balance import review_spans
from napari_smre.imaging.windows.feasibility import in_conflict
from napari_smre.papc.convergence import ErrorEstimator
from napari_smre.pipeline.frame.diagnosis import Conflict, conflict_message
from napari_smre.pipeline.frame.logbook import Logbook
from napari_smre.pipeline.frame.proof import Prover
from napari_smre.pipeline.result import Result, Run, Status

# A window is met to within this share of its half-width, whatever the tolerance.
WINDOW_SLACK = 0.015
# The paper's iteration has slower modes than those on which the estimate was calibrated.
_PLAIN_SAFETY = 4.0
# Multipliers may still be settling under a still image, so rounding is blamed no sooner.
_PATIENCE = 200
# An anchored run that still misses by this many half-widths after so many iterations is in vain.
_STUBBORN, _ANCHORED_PATIENCE = 0.1, 120


class Supervisor:
    """One run. It converges only if the windows, checked on the image returned, are all met."""

    def __init__(
        self,
        problem: Problem | AnchoredProblem,
        observe: Callable[[], Observation],
        log: Logbook,
        before: ErrorEstimator | None,
    ) -> None:
        """`observe` gives the data anew, which is rarely needed and spares holding them."""
        assert problem.windows is not None
        self._problem, self._windows, self._observe = problem, problem.windows, observe
        self._log, self._settings = log, log.settings
        self._is_anchored = is_anchored = isinstance(problem, AnchoredProblem)
        self._safety = _PLAIN_SAFETY if log.settings.tau and not is_anchored else 1.0
        self.estimator = ErrorEstimator(problem.grid.dtype, self._safety, before, is_anchored)
        self._prover = Prover(problem, observe, log)
        self._steps = self._start()
        self.conflict: Conflict | None = None
        self._reviewed_violation = math.inf

    def run(self) -> Run[Result]:
        log, picture = self._log, self._problem.image
        reviews = accumulate(review_spans(first=16))
        review, is_done = next(reviews), False
        for iteration in range(1, self._settings.max_iter + 1):
            step = next(self._steps)
            is_done = self._is_done(iteration)
            if is_done or iteration == self._settings.max_iter:
                self._prover.conclude(iteration)
            else:
                self._prover.follow(iteration)
            yield log.record(step, picture)
            if is_done:
                break
            if iteration == review and not self.conflict:
                self._seek_conflict()
                review = next(reviews)

        if conflict := self.conflict:
            status = Status.INFEASIBLE if conflict.is_proved else Status.MAX_ITER
            message = conflict_message(self._observe(), log.choices, conflict)
            return log.result(picture, status, message)
        is_met = log.violation <= WINDOW_SLACK
        is_close = log.error <= self._settings.tol
        if self._settings.prove and self._prover.can_prove:
            is_close = self._prover.has_proved
        if is_done and is_met and is_close:
            return log.converged(picture)
        if is_done:
            return log.out_of_precision(picture)
        advice = "Some windows are not met yet. Allow more iterations, or check the PSF and q."
        return log.out_of_iterations(picture, "" if is_met else advice)

    def _start(self) -> Iterator[float]:
        settings, choices = self._settings, self._log.choices
        if not settings.tau:
            return self._problem.balanced_steps()
        # Huber's gradient has no unit, so the user's τ is an intensity.
        unit = noise_units(choices.noise)[0] if settings.objective == "huber" else 1.0
        return self._problem.plain_steps(settings.tau / unit * (choices.fit or 1.0))

    def _is_done(self, iteration: int) -> bool:
        log, estimator = self._log, self.estimator
        log.violation = self._windows.violation
        is_checkpoint = estimator.update(self._problem.image)
        log.error, log.size = estimator.error, estimator.size
        is_exhausted = estimator.exhausted and iteration >= _PATIENCE
        is_close = log.error <= self._settings.tol or is_exhausted
        is_due = is_checkpoint or (iteration % 4 == 0 and log.violation <= WINDOW_SLACK)
        if not (is_close and is_due) and iteration < self._settings.max_iter:
            return False
        self._measure_violation()
        slack = max(WINDOW_SLACK, self._rounding if is_exhausted else 0)
        if not (is_close and (self.conflict or log.violation <= slack)):
            return False
        return is_exhausted or self._prover.is_content(iteration)

    @cached_property
    def _rounding(self) -> float:
        """The violation that rounding alone may leave on very bright data."""
        area, data = max(map(math.prod, self._windows.boxes)), self._observe()
        brightest = float(np.abs(data.values).max())
        signal_to_noise = math.sqrt(area) * brightest ** (0.5 if data.counts else 1)
        return 10 * float(np.finfo(self._problem.grid.dtype).eps) * signal_to_noise

    def _measure_violation(self) -> tuple[int, ...]:
        problem = self._problem
        self._log.violation, place = self._windows.worst(problem.grid.blur(problem.field()))
        return place

    def _seek_conflict(self) -> None:
        """If the worst violation lingers, try to prove that it cannot be mended, or give up."""
        if self._windows.violation <= WINDOW_SLACK:
            return
        place = self._measure_violation()
        violation, before = self._log.violation, self._reviewed_violation
        self._reviewed_violation = violation
        if violation <= max(WINDOW_SLACK, 0.75 * before):
            return
        grid, optics = self._problem.grid, self._log.choices.model.optics
        limits, iterations = self._windows.binding(place, optics.widths), self.estimator.iterations
        # A proof is dear, so its size grows with the work that it could save.
        limits = limits[: 40 + iterations // 2]
        is_proved = self._settings.nonnegative and in_conflict(limits, grid.kernel)
        is_in_vain = self._is_anchored and iterations > _ANCHORED_PATIENCE and violation > _STUBBORN
        if is_proved or is_in_vain:
            self.conflict = Conflict(place, is_proved)
            self._problem.soften_windows()
            self._prover.give_up()
            self.estimator = ErrorEstimator(grid.dtype, self._safety, None, self._is_anchored)
            self._steps = self._start()
