"""Restoring one block of pixels, given the whole image's choices."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.detector import Detector
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.base import Model, Pilot
from napari_smre.imaging.objectives.total_variation import TotalVariation
from napari_smre.imaging.psf import GaussianPSF
from napari_smre.imaging.scan.drawing import is_drawing
from napari_smre.imaging.solver.anchored import AnchoredProblem
from napari_smre.imaging.solver.penalty import Penalty
from napari_smre.imaging.solver.problem import Problem
from napari_smre.imaging.windows.constraints import WindowConstraints
from napari_smre.imaging.windows.feasibility import hot_pixels
from napari_smre.papc.convergence import ErrorEstimator
from napari_smre.pipeline.frame.choices import Choices, choose, sample_optics
from napari_smre.pipeline.frame.diagnosis import DRAWING, hot_pixel_message
from napari_smre.pipeline.frame.logbook import Logbook
from napari_smre.pipeline.frame.supervisor import Supervisor
from napari_smre.pipeline.frame.tv import denoise, tv_problem
from napari_smre.pipeline.relay import map_progress
from napari_smre.pipeline.result import Result, Run, Status, finish
from napari_smre.pipeline.settings import Settings

BYTES_PER_PIXEL = 200
_SKETCH_ITERATIONS = 12


@dataclass
class WarmStart:
    """What one run leaves for the next on the same pixels."""

    detector: Detector | None = None
    problem: Problem | AnchoredProblem | None = None
    estimator: ErrorEstimator | None = None
    tv: TotalVariation | None = None
    prior: Penalty | Pilot | None = None
    prior_for: tuple[Model, str, bytes] | None = None


def solve(
    block: np.ndarray,
    settings: Settings,
    choices: Choices,
    warm: WarmStart | None = None,
    origin: tuple[int, ...] | int = 0,
    kept: tuple[slice, ...] = (),
) -> Run[Result]:
    """Restore raw pixels with space axes only, yielding after each iteration.

    `origin` is where the block starts in its frame, for the positions in messages. The bound is
    for the part that will be `kept`.
    """
    is_tuned, warm = warm is not None, warm or WarmStart()
    if warm.detector != choices.detector:
        vars(warm).update(vars(WarmStart(choices.detector)))
    observe = partial(choices.detector.observe, block)
    data = observe()
    log = Logbook(data, settings, choices, kept)
    if settings.objective == "tv":
        warm.tv = tv_problem(data, settings, choices, warm.tv)
        return (yield from denoise(warm.tv, settings, log))
    if settings.psf is not None and is_drawing(block):
        return log.result(lambda: data.values.astype(settings.dtype), Status.INFEASIBLE, DRAWING)

    grid = Grid(block.shape, choices.model.optics.kernel, settings.dtype)
    hot = hot_pixels(data, grid.kernel, choices.boxes, choices.thresholds)
    hot &= settings.nonnegative
    if hot.any():
        data = data.without(hot)
    problem = yield from _pose(grid, data, hot, choices, warm, log, is_tuned)
    del data
    supervisor = Supervisor(problem, observe, log, warm.estimator)
    try:
        result = yield from supervisor.run()
    finally:
        warm.estimator = supervisor.estimator
    if hot.any():
        data = observe()
        violation, _ = _windows(grid, data, choices).worst(grid.blur(problem.field()))
        message = hot_pixel_message(hot, data, origin, choices, supervisor.conflict)
        return replace(result, status=Status.INFEASIBLE, message=message, violation=violation)
    return result


def sketch(block: np.ndarray, settings: Settings, choices: Choices, warm: WarmStart) -> Run[None]:
    """Show at once what a new PSF does, under the last PSF's `choices` and objective."""
    if not (isinstance(warm.prior, Penalty) and isinstance(warm.problem, Problem)):
        return
    data = choices.detector.observe(block)
    grid = Grid(block.shape, sample_optics(block.shape, settings)[0].kernel, settings.dtype)
    warm.prior, warm.prior_for = warm.prior.moved_to(grid), None
    problem = Problem(
        grid, data, warm.prior, choices.fit, choices.model.level, settings.nonnegative
    )
    problem.start_from(warm.problem)
    warm.problem, warm.estimator = problem, None
    progress = Logbook(data, settings, choices).preparing("Trying the PSF", problem.image)
    for iteration, _ in enumerate(islice(problem.steps(), _SKETCH_ITERATIONS), 1):
        if iteration % 4 == 0:
            yield progress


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
    grid: Grid,
    data: Observation,
    hot: np.ndarray,
    choices: Choices,
    warm: WarmStart,
    log: Logbook,
    keeps_pilot: bool,
) -> Run[Problem | AnchoredProblem]:
    """The problem, started from the last run if there was one of its kind."""
    model, last = choices.model, warm.problem
    key = (model, grid.dtype.name, np.flatnonzero(hot).tobytes())
    if warm.prior is None or warm.prior_for != key:
        warm.prior = None
        warm.prior = yield from map_progress(
            model.build(grid, data), lambda draft: log.preparing(*draft)
        )
        warm.prior_for = key
    problem: Problem | AnchoredProblem
    if isinstance(warm.prior, Penalty):
        windows = _windows(grid, data, choices)
        problem = Problem(
            grid, data, warm.prior, choices.fit, model.level, model.nonnegative, windows
        )
        if not isinstance(last, Problem):
            last, warm.estimator = None, None
        problem.start_from(last or model.first_guess(grid, data))
    else:
        anchor = warm.prior.anchor(choices.evidence_q, list(choices.boxes.values()), choices.fit)
        if not keeps_pilot:
            warm.prior = None
        yield log.preparing(
            "Keeping the supported detail",
            lambda: anchor.place.reshape(grid.shape)[grid.image].copy(),
        )
        windows = _windows(grid, data, choices)
        problem = AnchoredProblem(grid, data, anchor, choices.fit, model.nonnegative, windows)
        if isinstance(last, AnchoredProblem):
            problem.start_from(last)
        warm.estimator = None
    warm.problem = problem
    return problem
