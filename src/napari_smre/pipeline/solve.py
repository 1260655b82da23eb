"""Restoring one block of pixels, given the whole image's choices."""

import math
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from napari_smre.imaging.constraints import WindowConstraints
from napari_smre.imaging.feasibility import hot_pixels, in_conflict
from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise import noise_units
from napari_smre.imaging.objectives import Objective
from napari_smre.imaging.observation import Observation
from napari_smre.imaging.problem import Problem
from napari_smre.imaging.psf import GaussianPSF
from napari_smre.imaging.total_variation import TotalVariation
from napari_smre.papc.convergence import ErrorEstimator
from napari_smre.pipeline.choices import Choices, Detector, choose
from napari_smre.pipeline.diagnosis import conflict_message, hot_pixel_message
from napari_smre.pipeline.model import Model
from napari_smre.pipeline.report import Report
from napari_smre.pipeline.result import Result, Run, Status, finish
from napari_smre.pipeline.runs import map_progress
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.tv import denoise, tv_problem

BYTES_PER_PIXEL = 200
# A window is met to within this share of its half-width, whatever the tolerance.
WINDOW_SLACK = 0.015


@dataclass
class Memory:
    """What one run leaves for the next on the same pixels."""

    detector: Detector | None = None
    problem: Problem | None = None
    tv: TotalVariation | None = None
    objective: Objective | None = None
    objective_for: tuple[Model, float, str, bytes] | None = None


def solve(
    block: np.ndarray,
    settings: Settings,
    choices: Choices,
    memory: Memory | None = None,
    origin: tuple[int, ...] | int = 0,
) -> Run[Result]:
    """Restore raw pixels with space axes only, yielding after each iteration.

    `origin` is where the block starts in its frame, for the positions in messages.
    """
    memory = memory or Memory()
    if memory.detector != choices.detector:
        vars(memory).update(vars(Memory(choices.detector)))
    data = choices.detector.observe(block)
    report = Report(data, settings, choices)
    if settings.objective == "tv":
        memory.tv = tv_problem(data, settings, choices, memory.tv)
        return (yield from denoise(memory.tv, settings, report))

    grid = Grid(block.shape, choices.model.optics.kernel, settings.dtype)
    hot = hot_pixels(data, grid.kernel, choices.boxes, choices.thresholds)
    hot &= settings.nonnegative
    sound = data.without(hot) if hot.any() else data
    problem = yield from _pose(grid, sound, hot, choices, memory, report)
    result = yield from _iterate(problem, sound, settings, choices, report)
    if hot.any():
        violation, _ = _windows(grid, data, choices).worst(grid.blur(problem.field()))
        message = hot_pixel_message(hot, data, origin)
        return replace(result, status=Status.INFEASIBLE, message=message, violation=violation)
    return result


def warm_up() -> None:
    """Compile the kernels, or load them from disk, by a tiny restoration."""
    image = np.random.default_rng(0).poisson(np.linspace(1, 30, 144).reshape(12, 12))
    settings = Settings(psf=GaussianPSF(2, unit="px"), q=1, max_iter=3)
    finish(solve(image, settings, finish(choose([image], settings))))


def _windows(grid: Grid, data: Observation, choices: Choices) -> WindowConstraints:
    return WindowConstraints(
        grid, data, choices.boxes, choices.thresholds, choices.model.nonnegative
    )


def _pose(
    grid: Grid, data: Observation, hot: np.ndarray, choices: Choices, memory: Memory, report: Report
) -> Run[Problem]:
    """The problem, started from the last run if there was one, else from the pilot."""
    model, pilot = choices.model, None
    pilot_fit = choices.auto_fit if model.objective == "adaptive" else 0.0
    key = (model, pilot_fit, grid.dtype.name, np.flatnonzero(hot).tobytes())
    if memory.objective is None or memory.objective_for != key:
        memory.objective = None
        memory.objective, pilot = yield from map_progress(
            model.build(grid, data, pilot_fit),
            lambda pilot: report.preparing("Adapting to the structures", pilot.image),
        )
        memory.objective_for = key
    windows = _windows(grid, data, choices)
    problem = Problem(
        grid, data, memory.objective, choices.fit, model.level, model.nonnegative, windows
    )
    problem.start_from(pilot or memory.problem or model.first_guess(grid, data))
    memory.problem = problem
    return problem


def _iterate(
    problem: Problem, data: Observation, settings: Settings, choices: Choices, report: Report
) -> Run[Result]:
    grid, windows, picture = problem.grid, problem.windows, problem.image
    assert windows is not None
    # Huber's gradient has no unit, so the user's τ is an intensity.
    unit = noise_units(choices.noise)[0] if settings.objective == "huber" else 1.0
    tau = settings.tau and settings.tau / unit * (choices.fit or 1.0)
    steps = problem.plain_steps(tau) if tau else problem.balanced_steps()
    estimator = ErrorEstimator(grid.dtype)
    infeasible, review, reviewed_violation = False, 16, math.inf

    def measure_violation() -> tuple[int, ...]:
        report.violation, place = windows.worst(grid.blur(problem.field()))
        return place

    for iteration in count(1):
        step = next(steps)
        report.violation = windows.violation
        is_checkpoint = estimator.update(iteration, picture)
        report.error, report.size = estimator.error, estimator.size
        is_close = report.error <= settings.tol or estimator.exhausted
        is_due = is_checkpoint or (iteration % 4 == 0 and report.violation <= WINDOW_SLACK)
        is_last = iteration == settings.max_iter
        is_done = False
        if (is_close and is_due) or is_last:
            measure_violation()
            is_done = is_close and (infeasible or report.violation <= WINDOW_SLACK)
        yield report.record(step, picture)
        if is_done or is_last:
            break
        if iteration == review and not infeasible:
            place = measure_violation()
            if report.violation > max(WINDOW_SLACK, reviewed_violation / 3):
                if settings.nonnegative and in_conflict(windows.binding(place, 8), grid.kernel):
                    infeasible = True
                    problem.soften_windows()
                    estimator = ErrorEstimator(grid.dtype, iteration)
            review, reviewed_violation = 2 * review, report.violation

    if infeasible:
        return report.result(picture, Status.INFEASIBLE, conflict_message(data, choices))
    if is_done:
        reached = report.error <= settings.tol
        return report.converged(picture) if reached else report.out_of_precision(picture)
    advice = ""
    if report.violation > WINDOW_SLACK:
        advice = "Some windows are not met yet. Allow more iterations, or check the PSF and q."
    return report.out_of_iterations(picture, advice)
