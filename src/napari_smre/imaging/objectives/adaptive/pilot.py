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
    VARIANCE_SMOOTHING,
    VERY_BRIGHT,
)
from napari_smre.imaging.objectives.adaptive.features import Features
from napari_smre.imaging.objectives.adaptive.gate import Gate
from napari_smre.imaging.objectives.adaptive.light import floor_under, with_light_of
from napari_smre.imaging.objectives.adaptive.network import Errors, Network
from napari_smre.imaging.objectives.adaptive.richardson_lucy import KEPT_STEPS, iterates, refine
from napari_smre.imaging.objectives.adaptive.ripples import without_ripples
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
    """The network's `picture` and its `errors` on the image's pixels, and what the prior needs.

    `gate` and the predicted `variance` are on the `scene`'s grid, which may be binned, and lie
    above a `floor`. That is under data that may be negative, and is most of the pedestal of clipped
    ones. `least` is the rest of the pedestal, which is kept everywhere.
    """

    picture: np.ndarray
    errors: Errors
    scene: Scene
    binning: Binning
    gate: Gate
    variance: np.ndarray
    floor: np.ndarray
    least: float

    def prior(self, grid: Grid, q: float, levels: Sequence[int], fit: float) -> PilotPrior:
        scene, brightening = self.scene, self.binning.brightening
        mean, kept = self.gate.passed(q, levels, fit)
        noise = scene.variance(scene.optics.smooth(mean, VARIANCE_SMOOTHING), scene.dark)
        freedom = _freedom(scene, kept * self.variance / noise, q)
        mean = with_light_of(scene, mean, self.least * brightening, fit * freedom)
        # Unbinning dims a field. That suits the variance of photons, but Gaussian noise's stays 1.
        variance = freedom * (noise if scene.counts else brightening)
        mean, variance = (self.binning.unbinned(f, scene.grid, grid) for f in (mean, variance))
        # Only its skirt is seen of what lies beyond the border, so a bright source there is unsure.
        is_beyond = ~grid.embed(np.ones(self.picture.shape, bool))
        light = mean[is_beyond]
        excess = np.maximum(light - VERY_BRIGHT * (np.sqrt(light) if scene.counts else 1), 0)
        variance[is_beyond] += (BEYOND_BORDER * excess) ** 2
        mean += grid.extend(self.floor) if self.floor.ndim else self.floor
        return PilotPrior(mean.ravel(), 1 / variance.ravel(), self.picture, self.errors)


def _freedom(scene: Scene, predicted: np.ndarray, q: float) -> np.ndarray:
    """The prior's variance from the `predicted` one, both over that of the noise."""
    # The likelihood weighs pooled frames as one, so the prior gives way instead.
    sharing = (scene.optics.area + CORRELATED) * np.maximum(scene.exposure, 1)
    freedom = predicted * (VARIANCE * sharing)
    freedom /= 1 + freedom / MOST_VARIANCE
    return LEAST_VARIANCE + freedom * min(STIFFENING_Q / q, 1) ** STIFFENING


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
    if binning.pixels > 1:
        data = replace(data, values=without_gaps(data, binning.optics))
    scene = Scene(data, binning.optics, (pedestal - least) * binning.brightening)
    del data, values

    def on_pixels(field: np.ndarray) -> np.ndarray:
        return binning.unbinned(field, scene.grid, grid)[grid.image]

    def draft(stage: str, field: np.ndarray) -> Draft:
        return Draft(stage, lambda: on_pixels(field) + floor)

    kept, sensitivity = [], scene.grid.blur_adjoint(scene.weights)
    for step, picture in enumerate(iterates(scene, sensitivity), 1):
        kept += [picture] if step in KEPT_STEPS else []
        # Later steps are too sharp to be shown.
        yield draft("Deconvolving", kept[1] if len(kept) > 1 else picture)
    network = Network(scene, Features(scene, kept, sensitivity), binning.origin)
    del kept, picture, sensitivity
    for _ in network.steps():
        yield draft("Telling detail from noise", network.field())
    picture, errors, inside = network.field(), network.errors(), scene.grid.image
    picture[inside] = without_ripples(np.ascontiguousarray(picture[inside]), network.contrast())
    del network
    for _ in refine(scene, picture, binning.pixels):
        yield draft("Fitting the brightest parts", picture)
    yield Draft("Seeking evidence of detail")
    deviation = scene.grid.extend(errors.deviation)
    variance = scene.optics.smooth(deviation**2, VARIANCE_SMOOTHING)
    low, high = (on_pixels(scene.grid.extend(end)) + floor for end in (errors.low, errors.high))
    errors, gate = Errors(on_pixels(deviation), low, high), Gate(scene, picture)
    return Pilot(on_pixels(picture) + floor, errors, scene, binning, gate, variance, floor, least)
