"""The pilot estimate with its predicted error, and the Gaussian prior that follows from them."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.adaptive.binning import Binning
from napari_smre.imaging.objectives.adaptive.constants import (
    BEYOND_BORDER,
    CORRELATED,
    LEAST_VARIANCE,
    MOST_VARIANCE,
    STIFFENING,
    STIFFENING_Q,
    VARIANCE,
    VERY_BRIGHT,
)
from napari_smre.imaging.objectives.adaptive.features import Features
from napari_smre.imaging.objectives.adaptive.gate import Gate
from napari_smre.imaging.objectives.adaptive.light import floor_under, with_light_of
from napari_smre.imaging.objectives.adaptive.network import Errors, Network
from napari_smre.imaging.objectives.adaptive.richardson_lucy import KEPT_STEPS, iterates, refine
from napari_smre.imaging.objectives.adaptive.scene import Scene, without_gaps
from napari_smre.imaging.objectives.base import Draft, Objective
from napari_smre.imaging.solver.pixelwise import GaussianPrior


@dataclass(frozen=True, eq=False)
class PilotPrior(GaussianPrior):
    """With the network's picture and its errors, on the image's own pixels."""

    picture: np.ndarray
    errors: Errors


@dataclass(frozen=True, eq=False)
class Pilot:
    """The network's picture on the `scene`'s grid, which may be binned, and above a `floor`.

    The floor lies under data that may be negative, and is most of the pedestal of clipped ones.
    `least` is the rest of the pedestal, which is kept everywhere.
    """

    scene: Scene
    binning: Binning
    picture: np.ndarray
    errors: Errors
    gate: Gate
    floor: np.ndarray
    least: float

    def prior(self, grid: Grid, q: float, levels: Sequence[int], fit: float) -> PilotPrior:
        scene, coarse = self.scene, self.scene.grid

        def unbinned(field: np.ndarray) -> np.ndarray:
            return self.binning.unbinned(field, coarse, grid)

        mean, kept = self.gate.passed(q, levels, fit)
        noise = scene.variance(scene.optics.smooth(mean, 0.25), scene.dark)
        freedom = kept * coarse.extend(self.errors.deviation) ** 2 / noise
        # The likelihood weighs pooled frames as one, so the prior gives way instead.
        freedom *= VARIANCE * (scene.optics.area + CORRELATED) * np.maximum(scene.exposure, 1)
        freedom /= 1 + freedom / MOST_VARIANCE
        freedom = LEAST_VARIANCE + freedom * min(STIFFENING_Q / q, 1) ** STIFFENING
        brightening = self.binning.brightening
        mean = with_light_of(scene, mean, self.least * brightening, fit * freedom)
        # Unbinning dims a field. That suits the variance of photons, but Gaussian noise's stays 1.
        variance = unbinned(freedom * (noise if scene.counts else brightening))
        mean, picture = unbinned(mean), unbinned(self.picture)[grid.image]
        # Only its skirt is seen of what lies beyond the border, so a bright source there is unsure.
        excess = np.maximum(mean - VERY_BRIGHT * (np.sqrt(mean) if scene.counts else 1), 0)
        excess[grid.image] = 0
        variance += (BEYOND_BORDER * excess) ** 2
        errors = Errors(*(unbinned(coarse.extend(each))[grid.image] for each in self.errors))
        if self.floor.any():
            mean = mean + (grid.extend(self.floor) if self.floor.ndim else self.floor)
            picture = picture + self.floor
            errors = errors._replace(low=errors.low + self.floor, high=errors.high + self.floor)
        return PilotPrior(mean.ravel(), 1 / variance.ravel(), picture, errors)


def make_pilot(
    grid: Grid, data: Observation, objective: Objective, origin: Sequence[int]
) -> Generator[Draft, None, Pilot]:
    """`origin` is where the data start in their frame."""
    optics, values = objective.optics, without_gaps(data, objective.optics)
    if optics.smear:
        values, optics = optics.sharpen(values), optics.sharpened()
    pedestal = objective.pedestal if objective.nonnegative else 0.0
    # Edges that were cut off are too sharp for the PSF, and would ring on top of a whole pedestal.
    least = (
        min(pedestal, 2 * math.sqrt(pedestal / optics.area)) if objective.is_clipped else pedestal
    )
    floor = np.array(pedestal - least, np.float32)
    if not (objective.nonnegative or data.counts):
        floor = floor_under(values, optics, objective.level)
    binning = Binning(optics, data.counts, origin)
    data = binning.binned(replace(data, values=values - floor))
    data = replace(data, values=without_gaps(data, binning.optics))
    scene = Scene(data, binning.optics, (pedestal - least) * binning.brightening)
    del data, values

    def draft(stage: str, field: np.ndarray) -> Draft:
        return Draft(stage, lambda: binning.unbinned(field, scene.grid, grid)[grid.image] + floor)

    kept, sensitivity = [], scene.grid.blur_adjoint(scene.weights)
    for step, picture in enumerate(iterates(scene, sensitivity), 1):
        kept += [picture] if step in KEPT_STEPS else []
        # Later steps are too sharp to be shown.
        yield draft("Deconvolving", kept[1] if len(kept) > 1 else picture)
    network = Network(scene, Features(scene, kept, sensitivity), binning.origin)
    del kept, picture, sensitivity
    for _ in network.steps():
        yield draft("Telling detail from noise", network.field())
    picture, errors = network.field(), network.errors()
    del network
    for _ in refine(scene, picture, binning.pixels):
        yield draft("Fitting the brightest parts", picture)
    yield Draft("Seeking evidence of detail")
    return Pilot(scene, binning, picture, errors, Gate(scene, picture), floor, least)
