"""Proved distances to the exact solution, from the duality gap. See docs/method.md.

Each gap is summed in float64 from terms that are not negative, so that nothing cancels.
"""

import math
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

import numba
import numpy as np
import scipy.fft

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import MISSING, SATURATED, Observation
from napari_smre.imaging.solver.gaussian_prior import GaussianPriorProblem
from napari_smre.imaging.solver.problem import Problem
from napari_smre.papc.convergence import norm


class Ball(NamedTuple):
    """The exact solution's image lies within `radius` of `centre`."""

    centre: np.ndarray
    radius: float

    def bound(self, image: np.ndarray, part: tuple[slice, ...] = ()) -> float:
        """On the distance of a part of any image to the solution's, relative to the latter."""
        distance = norm(image[part] - self.centre[part]) + self.radius
        least_size = norm(self.centre[part]) - self.radius
        return distance / least_size if least_size > 0 else math.inf if distance else 0.0


def enclose(
    problem: GaussianPriorProblem, observe: Callable[[], Observation], effort: int
) -> Ball | None:
    """A ball around an image that meets every window. None if `effort` iterations find none."""
    grid = problem.grid
    exact = Grid([part.stop - part.start for part in grid.image], grid.kernel, "float64")
    if (found := _feasible_point(problem, exact, effort)) is None:
        return None
    point, blurred = found
    del found
    upward, downward, slacks = problem.windows.multipliers(blurred)
    pull = np.add(upward, downward, out=upward)
    del downward
    if problem.fit:
        pull[grid.image] += _likelihood_slope(blurred[grid.image], problem.pooled or observe())
    del blurred
    if not np.isfinite(pull.sum()):
        return None
    fields = (point.ravel(), exact.blur_adjoint(pull).ravel(), problem.mean, problem.curvature)
    gap = _excess(*fields, problem.nonnegative) + sum(slacks)
    centre = point[grid.image].astype(grid.dtype)
    # The intervals, the weights and the centre were rounded to the working precision.
    rounding = 8 * float(np.finfo(grid.dtype).eps) * norm(centre)
    least_curvature = float(problem.curvature.reshape(grid.shape)[grid.image].min())
    return Ball(centre, math.sqrt(2 * gap / least_curvature) + rounding)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _excess(
    point: np.ndarray, pull: np.ndarray, mean: np.ndarray, curvature: np.ndarray, nonnegative: bool
) -> float:
    """What the Lagrangian at the point exceeds its least value by."""
    total = 0.0
    for i in range(point.size):
        free = mean[i] - pull[i] / curvature[i]
        best = max(free, 0.0) if nonnegative else free
        total += curvature[i] * (point[i] - best) * (point[i] + best - 2 * free)
    return total / 2


def _feasible_point(
    problem: GaussianPriorProblem, exact: Grid, effort: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """The iterate, or else one that aims at narrower windows until it is inside the true ones."""

    def checked(
        candidate: GaussianPriorProblem,
    ) -> tuple[float, tuple[np.ndarray, np.ndarray] | None]:
        point = candidate.field()
        blurred = exact.blur(point.astype(np.float64))
        violation = problem.windows.worst(blurred)[0]
        return violation, None if violation else (point, blurred)

    violation, found = checked(problem)
    if found:
        return found
    inset = min(4 * violation + 100 * float(np.finfo(problem.grid.dtype).eps), 0.3)
    twin = problem.tightened(inset)
    for iteration, _ in enumerate(islice(twin.steps(), effort), 1):
        is_due = iteration % max(2, effort // 16) == 0 and twin.windows.violation < inset
        if is_due and (found := checked(twin)[1]):
            return found
    return None


def _likelihood_slope(blurred: np.ndarray, data: Observation) -> np.ndarray:
    if data.counts:
        with np.errstate(divide="ignore", invalid="ignore"):
            slope = np.maximum(blurred, 0)
            np.divide(data.values, slope, out=slope)
        slope[data.values <= 0] = 0
        np.subtract(1, slope, out=slope)
    else:
        slope = blurred - data.values
    slope[(data.state == MISSING) | ((data.state == SATURATED) & (slope > 0))] = 0
    return slope


def gradient_bound(problem: Problem, spacing: tuple[float, ...]) -> float:
    """For ``min ½‖∇x‖²``: a bound on ``‖∇x − ∇x*‖/‖∇x*‖``.

    x* is the solution once each window that x misses has been widened to just hold it.
    """
    assert problem.windows and not problem.fit
    grid = problem.grid
    exact = Grid([part.stop - part.start for part in grid.image], grid.kernel, "float64")
    field = problem.field().astype(np.float64)
    *pulls, (upper_slack, lower_slack) = problem.windows.multipliers(exact.blur(field))
    upward, downward = (exact.blur_adjoint(pulls.pop(0))[grid.domain] for _ in range(2))
    del exact
    x = field[grid.domain]
    if problem.prior:
        positivity = np.minimum(problem.prior.y.reshape(grid.shape)[grid.domain], 0)
        downward += positivity
        lower_slack -= float(np.sum(positivity * x))
        del positivity
    # J is blind to a constant, so the dual is finite only if the pulls cancel.
    scale = -float(upward.sum() / downward.sum()) if downward.sum() < 0 else 0.0
    pull = upward + scale * downward if scale else np.zeros_like(x)
    slack = upper_slack + scale * lower_slack if scale else 0.0
    del upward, downward

    waves = (
        (2 * np.sin(np.pi * np.arange(n) / (2 * n)) / h) ** 2
        for n, h in zip(x.shape, spacing, strict=True)
    )
    laplacian = np.sqrt(sum(np.meshgrid(*waves, indexing="ij", sparse=True))).ravel()[1:]
    slopes = laplacian * scipy.fft.dctn(x, norm="ortho").ravel()[1:]
    misfit = slopes + scipy.fft.dctn(pull, norm="ortho").ravel()[1:] / laplacian
    radius = math.sqrt(norm(misfit) ** 2 + 2 * slack)
    return radius / (norm(slopes) - radius) if norm(slopes) > radius else math.inf
