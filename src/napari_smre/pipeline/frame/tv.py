"""The iteration of L2-TV denoising, which has no windows and stops on its proved bound."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.total_variation import TVProblem
from napari_smre.papc.convergence import norm
from napari_smre.pipeline.frame.choices import Choices
from napari_smre.pipeline.frame.history import Figures, History
from napari_smre.pipeline.frame.proof import Prover
from napari_smre.pipeline.result import Result, Run
from napari_smre.pipeline.stack.tiles import Region


def denoise(
    problem: TVProblem, choices: Choices, observe: Callable[[], Observation], kept: Region
) -> Run[Result]:
    """Iterate until the gap proves the tolerance, or rounding stops the iterate."""
    settings, picture = choices.settings, problem.image
    history, prover = History(choices, kept), Prover(problem, choices, observe, kept)
    floor = 40 * float(np.finfo(settings.dtype).eps)
    best, best_at = math.inf, 0
    for iteration, step in enumerate(islice(problem.steps(settings.tau), settings.max_iter), 1):
        prover.conclude(iteration)
        bound, ball = prover.bound, prover.ball
        if ball and ball.radius < 0.9 * best:
            best, best_at = ball.radius, iteration
        error = bound if math.isfinite(bound) else math.nan
        size = norm(picture()) / math.sqrt(problem.x.size)
        yield history.record(step, picture, Figures(error, size, math.nan, bound, ball))
        if error <= settings.tol:
            return history.converged(picture)
        if step < floor and iteration > 1.5 * best_at + 20:
            return history.out_of_precision(picture)
    return history.out_of_iterations(picture)
