"""Restoring one block of pixels, given the whole image's choices."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.movies.pooling import pool_frames
from napari_smre.imaging.noise.observation import MISSING, SATURATED, Observation
from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.objectives.base import WindowedObjective
from napari_smre.imaging.objectives.total_variation import TotalVariation
from napari_smre.imaging.psf import GaussianPSF
from napari_smre.imaging.scan.drawing import is_drawing
from napari_smre.imaging.solver.pixelwise import GaussianPrior
from napari_smre.imaging.windows.constraints import WindowConstraints
from napari_smre.imaging.windows.feasibility import hot_pixels
from napari_smre.papc.convergence import ErrorEstimator
from napari_smre.pipeline.adapters import map_progress
from napari_smre.pipeline.frame.choices import Choices, choices_for
from napari_smre.pipeline.frame.diagnosis import DRAWING, hot_pixel_message
from napari_smre.pipeline.frame.history import History
from napari_smre.pipeline.frame.supervisor import Supervisor, error_estimator
from napari_smre.pipeline.frame.tv import denoise
from napari_smre.pipeline.result import Result, Run, Status, finish
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.tiles import Region

# By lag in frames, what gives the data of each.
Neighbours = Mapping[int, Callable[[], Observation]]


@dataclass(frozen=True, eq=False)
class State:
    """A block's problem, which holds the iterate, and what a later solve can start from.

    `observe` gives the data anew, which is rarely needed and spares holding them. `hot` has the
    flat indices of the pixels that were left out. A drawing has no `problem`. The `pilot` was made
    from the `pooled` data, if the frame has neighbours.
    """

    choices: Choices
    observe: Callable[[], Observation]
    kept: Region
    problem: Any = None
    prior: Any = None
    estimator: ErrorEstimator | None = None
    hot: tuple[int, ...] = ()
    pilot: Any = None
    pooled: Observation | None = None


def solve(
    block: np.ndarray,
    choices: Choices,
    origin: tuple[int, ...] | int = 0,
    kept: Region = (),
    neighbours: Neighbours | None = None,
) -> Run[Result]:
    """Restore corrected pixels with space axes only, yielding after each iteration.

    `origin` is where the block starts in its frame, for the positions in messages. The bound and
    the counts in the notes are for the part that will be `kept`. `neighbours` are the same block
    in the frames of its time window. They join the prior and the likelihood, and the windows stay
    the frame's own.
    """
    state = yield from set_up(block, choices, kept, origin=origin, neighbours=neighbours)
    return (yield from iterate(state, origin))


def set_up(
    block: np.ndarray,
    choices: Choices,
    kept: Region = (),
    last: State | None = None,
    keep_pilot: bool = False,
    origin: tuple[int, ...] | int = 0,
    neighbours: Neighbours | None = None,
) -> Run[State]:
    """The first half of `solve`. Whoever holds the state can stop the second, and start warm.

    `last` is a state of the same pixels, and is used up.
    """
    settings, objective = choices.settings, choices.objective
    last = last if last and last.choices.detector == choices.detector else None
    observe = partial(choices.detector.observe, block)
    data = observe()
    choices = choices.noting(_notes(data.crop(kept), choices))
    if isinstance(objective, TotalVariation):
        problem = objective.problem(data, settings.dtype, last and last.problem)
        return State(choices, observe, kept, problem)
    assert isinstance(objective, WindowedObjective)
    if settings.psf is not None and is_drawing(block):
        return State(choices, observe, kept)

    grid = Grid(block.shape, objective.optics.kernel, settings.dtype)
    is_hot = hot_pixels(data, grid.kernel, choices.windows, choices.thresholds)
    is_hot &= settings.nonnegative
    if hot := tuple(np.flatnonzero(is_hot).tolist()):
        data = data.without(is_hot)
    if count := np.count_nonzero(is_hot[kept]):
        choices = choices.noting([Note(Kind.DISCARDED, count=count)])
    del is_hot

    preparing = History(choices, kept).preparing
    if last and last.pilot and (_pilot_key(last.choices), last.hot) == (_pilot_key(choices), hot):
        pilot, pooled = last.pilot, last.pooled
    else:
        start = np.broadcast_to(origin, block.ndim).tolist()
        pooled = _pooled(data, neighbours, choices, start) if neighbours else None
        building = objective.build(grid, pooled or data, start)
        pilot = yield from map_progress(building, lambda at: preparing(*at))
    levels = [window.level for window in choices.windows if not window.is_strip]
    prior = objective.prior(grid, pilot, choices.evidence_q, levels, choices.fit)
    pilot = pilot if keep_pilot else None
    if isinstance(prior, GaussianPrior):
        mean = prior.mean.reshape(grid.shape)[grid.image]
        yield preparing("Keeping the supported detail", mean.copy)
    windows = _windows(grid, data, choices)
    data = pooled or data
    problem = objective.problem(grid, data, prior, choices.fit, windows, last and last.problem)
    before = last.estimator if last and type(last.problem) is type(problem) else None
    estimator = error_estimator(problem, settings, before)
    return State(choices, observe, kept, problem, prior, estimator, hot, pilot, pooled)


def iterate(state: State, origin: tuple[int, ...] | int = 0) -> Run[Result]:
    """The second half of `solve`, which moves the state's iterate."""
    choices, problem, observe = state.choices, state.problem, state.observe
    if problem is None:
        copied = partial(observe().values.astype, choices.settings.dtype)
        result = History(choices, state.kept).result(copied, Status.INFEASIBLE, DRAWING)
        if choices.settings.intervals:
            return replace(result, low=result.image.copy(), high=result.image.copy())
        return result
    if state.estimator is None:
        return (yield from denoise(problem, choices, observe, state.kept))
    supervisor = Supervisor(problem, state.prior, choices, observe, state.kept, state.estimator)
    result = yield from supervisor.run()
    if not state.hot:
        return result
    data, grid = observe(), problem.grid
    is_hot = np.zeros(data.values.shape, bool)
    is_hot.flat[list(state.hot)] = True
    violation, _ = _windows(grid, data, choices).worst(grid.blur(problem.field()))
    message = hot_pixel_message(is_hot, data, origin, choices, supervisor.conflict)
    return replace(result, status=Status.INFEASIBLE, message=message, violation=violation)


def warm_up() -> None:
    """Compile the kernels, or load them from disk, by a tiny restoration."""
    image = np.random.default_rng(0).poisson(np.linspace(1, 30, 144).reshape(12, 12))
    settings = Settings(psf=GaussianPSF(2, unit="px"), windows="lines", q=1, max_iter=3)
    finish(solve(image, choices_for(image, settings)))


def _pilot_key(choices: Choices) -> tuple[Any, ...]:
    """What a pilot depends on, besides the pixels."""
    settings = choices.settings
    pooling = settings.time_window > 1 and (settings.time_window, choices.evidence_q)
    return choices.objective, settings.dtype, pooling


def _pooled(
    data: Observation, neighbours: Neighbours, choices: Choices, origin: list[int]
) -> Observation:
    others = {lag: observe() for lag, observe in neighbours.items()}
    widths, pedestal = choices.objective.optics.widths, choices.detector.pedestal
    return pool_frames(data, others, widths, choices.evidence_q, pedestal, origin)


def _windows(grid: Grid, data: Observation, choices: Choices) -> WindowConstraints:
    nonnegative = choices.settings.nonnegative
    return WindowConstraints(grid, data, choices.windows, choices.thresholds, nonnegative)


def _notes(data: Observation, choices: Choices) -> list[Note]:
    objective = choices.objective
    saturated = Kind.SATURATED if objective.has_windows else Kind.SATURATED_KEPT
    notes = [
        Note(kind, count=count)
        for kind, state in ((Kind.MISSING, MISSING), (saturated, SATURATED))
        if (count := np.count_nonzero(data.state == state))
    ]
    if choices.settings.prove and (provable := objective.provable(choices.fit)) != "image":
        notes.append(Note(Kind.GRADIENT_PROVABLE if provable else Kind.UNPROVABLE))
    return notes
