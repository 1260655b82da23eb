"""The adaptive objective: a Gaussian prior about a picture with detail only where the data want it.

A small network makes a pilot estimate from stages of Richardson-Lucy, and predicts its error. A
likelihood ratio test at q decides where its detail is kept. That gives the prior's mean, and the
predicted error gives its variance. All of it is local, so a tile gets what the whole image would.
See docs/method.md.
"""

import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, Literal

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.adaptive.constants import WIDEST_WINDOW
from napari_smre.imaging.objectives.adaptive.pilot import Pilot, PilotPrior, make_pilot
from napari_smre.imaging.objectives.base import Draft, WindowedObjective
from napari_smre.imaging.solver.duality import Ball, enclose
from napari_smre.imaging.solver.gaussian_prior import GaussianPriorProblem
from napari_smre.imaging.windows.constraints import WindowConstraints
from napari_smre.papc.convergence import norm

# In PSF widths.
PILOT_REACH = 3 * WIDEST_WINDOW


class Adaptive(WindowedObjective):
    label, help = "Adaptive", "shows detail only where the data give evidence for it"
    description = "the distance to that estimate"
    preparation = (
        "A small neural network, trained on simulated images only, combined iterations of the "
        "Richardson-Lucy algorithm into a first estimate.",
        "Its detail was kept only where it passed a likelihood ratio test on the raw data.",
    )
    degree, narrows_psf, predicts_error, pools_frames = 0, True, True, True

    def build(
        self, grid: Grid, data: Observation, origin: Sequence[int]
    ) -> Generator[Draft, None, Pilot]:
        return make_pilot(grid, data, self, origin)

    def prior(
        self, grid: Grid, pilot: Pilot, q: float, levels: Sequence[int], fit: float
    ) -> PilotPrior:
        return pilot.prior(grid, q, levels, fit)

    def problem(
        self,
        grid: Grid,
        data: Observation,
        prior: PilotPrior,
        fit: float,
        windows: WindowConstraints,
        last: object,
    ) -> GaussianPriorProblem:
        problem = GaussianPriorProblem(grid, data, prior, fit, self.nonnegative, windows)
        if isinstance(last, GaussianPriorProblem):
            problem.start_from(last)
        return problem

    def contribute(
        self, prior: PilotPrior, image: np.ndarray, kept: tuple[slice, ...], intervals: bool
    ) -> dict[str, Any]:
        """The specimen scatters about the network's picture, however far the result is from that.

        So a result that a high q has smoothed gets larger error bars, and not the same ones.
        """
        errors = prior.errors
        distance = math.hypot(norm(errors.deviation[kept]), norm(image[kept] - prior.picture[kept]))
        fields: dict[str, Any] = {
            "uncertainty": distance / math.hypot(distance, norm(self.shown(image[kept])))
        }
        if intervals:
            fields |= {"low": np.minimum(errors.low, image), "high": np.maximum(errors.high, image)}
        return fields

    def provable(self, fit: float) -> Literal["image"]:
        return "image"

    def certify(
        self, problem: GaussianPriorProblem, observe: Callable[[], Observation], effort: int
    ) -> Ball | None:
        return enclose(problem, observe, effort)
