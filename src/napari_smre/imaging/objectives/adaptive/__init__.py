"""The adaptive objective: stay near a picture that has detail only where the data show some.

A pilot is mixed from stages of Richardson-Lucy by a small network. Each of its bands is kept only
where the raw data pass a test at q. All of it is local or follows from whole-image numbers, so
a tile gets what the whole image would. See docs/method.md.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.adaptive.bands import (
    WIDEST_WINDOW,
    Band,
    band_gains,
    filtered,
    measure_bands,
)
from napari_smre.imaging.objectives.adaptive.clues import Clues
from napari_smre.imaging.objectives.adaptive.cosines import resampled
from napari_smre.imaging.objectives.adaptive.iterates import KEPT_STEPS, iterates
from napari_smre.imaging.objectives.adaptive.network import Network
from napari_smre.imaging.objectives.adaptive.plains import Plains, flattened
from napari_smre.imaging.objectives.adaptive.scene import Scene, background_of, without_gaps
from napari_smre.imaging.objectives.base import Draft, Objective, WindowedObjective
from napari_smre.imaging.solver.duality import Ball, enclose
from napari_smre.imaging.solver.gaussian_prior import GaussianPriorProblem
from napari_smre.imaging.solver.pixelwise import GaussianPrior
from napari_smre.imaging.threads import side_by_side
from napari_smre.imaging.windows.constraints import WindowConstraints

# In resolved details.
PILOT_REACH = 3 * WIDEST_WINDOW
# At this q the signal that passes is taken at face value. It is the default's on a small image.
_USUAL_Q = 5.4
# The final prior's variance without and with supported detail, in units of the noise's.
_LEAST_LEEWAY, _LEEWAY = 0.01, 0.45


@dataclass(frozen=True, eq=False)
class _Pilot:
    """A picture on the grid, above a `floor` that is 0 unless negative values are allowed.

    `least` is the light that the picture keeps everywhere.
    """

    scene: Scene
    bands: Sequence[Band]
    plains: Plains
    picture: np.ndarray
    floor: np.ndarray | float
    least: float

    def prior(self, q: float, levels: Sequence[int], fit: float) -> GaussianPrior:
        scene, grid = self.scene, self.scene.grid
        tests: list[Callable[[], Any]] = [partial(band.sureness, q, levels) for band in self.bands]
        tests += [partial(self.plains.at, q)]
        *sureness, plains = side_by_side(tests, grid.size)
        gains = band_gains(self.bands, sureness, levels, fit * (_USUAL_Q / q) ** 4)
        del sureness
        inside = self.picture[grid.image]
        detailed = resampled(gains[2], inside.shape)
        bright = detailed * self.plains.bright[grid.image]
        jobs = [partial(filtered, inside, bright, self.bands, gains)]
        jobs += [partial(self._near_detail, gains[1])]
        place, need = map(grid.extend, side_by_side(jobs, grid.size))
        # Beyond the border there is the mirror image, unless detail says otherwise.
        detailed = grid.extend(detailed)
        place += detailed * (self.picture - grid.extend(inside))
        fine = grid.extend(resampled(gains[1], inside.shape))
        # The smaller boxes' means are noisy, and improve only on a picture with fine detail.
        for boxes, where in zip(plains, (np.minimum(3 * fine, 1), need), strict=True):
            place, kept = flattened(place, boxes, where)
            fine *= kept
        place = scene.relit(place, self.least)
        leeway = _LEAST_LEEWAY + _LEEWAY * fine
        if scene.counts:
            leeway *= scene.optics.smooth(place, 0.25) + scene.dark
        place += self.floor
        return GaussianPrior(place.ravel(), 1 / leeway.ravel())

    def _near_detail(self, gain: np.ndarray) -> np.ndarray:
        """Where a band is open, and around that as far as it opens the coarser ones."""
        image = self.picture[self.scene.grid.image].shape
        reach = 2 * WIDEST_WINDOW * self.scene.optics.widths * gain.shape / image
        near = maximum_filter(np.minimum(3 * gain, 1), (2 * reach).astype(int) | 1)
        return resampled(uniform_filter(near, reach.astype(int) | 1), image)


def _build(grid: Grid, data: Observation, model: Objective) -> Generator[Draft, None, _Pilot]:
    scene, floor = _scene_of(grid, data, model)
    del data
    image = scene.grid.image

    def draft(stage: str, field: Callable[[], np.ndarray]) -> Draft:
        return Draft(stage, lambda: (field() + floor)[image])

    kept = []
    for step, picture in enumerate(iterates(scene), 1):
        kept += [picture] if step in KEPT_STEPS else []
        # Later steps are too sharp to be shown.
        yield draft("Deconvolving", kept[1].view if len(kept) > 1 else picture.view)
    network = Network(scene, Clues(scene, kept))
    del kept, picture
    for _ in network.steps():
        yield draft("Telling detail from noise", network.field)
    yield Draft("Seeking evidence of detail")
    picture, least = network.field(), model.pedestal if model.nonnegative else 0.0
    jobs: list[Callable[[], Any]] = [partial(Plains, scene, picture)]
    jobs += [partial(measure_bands, scene.values[image], scene.counts, scene.optics.widths)]
    plains, bands = side_by_side(jobs, grid.size)
    return _Pilot(scene, bands, plains, picture, floor, least)


def _scene_of(grid: Grid, data: Observation, model: Objective) -> tuple[Scene, np.ndarray | float]:
    """The data with white noise and no gaps, and the floor that was taken off them."""
    optics, values = model.optics, without_gaps(data, model.optics)
    if optics.smear:
        values, optics = optics.sharpen(values), optics.sharpened()
    # Always in single precision, so that both precisions then solve the very same problem.
    if grid.dtype != np.float32 or optics is not model.optics:
        grid = Grid(values.shape, optics.kernel, "float32")
    floor: np.ndarray | float = 0.0
    if not (model.nonnegative or data.counts):
        floor = _floor_under(grid.extend(values), model)
        values -= floor[grid.image]
    return Scene(grid, replace(data, values=values), optics), floor


def _floor_under(values: np.ndarray, model: Objective) -> np.ndarray:
    """A smooth field well below the data, since the pilot is positive."""
    background = background_of(values, model.optics)
    dips = np.maximum(background - model.optics.smooth(values, 0.25), 0)
    return background - model.optics.smooth(4 * dips, 2.0) - 3 * model.level**0.5


class Adaptive(WindowedObjective):
    label, help = "Adaptive", "shows detail only where the data give evidence for it"
    description = (
        "a quadratic prior about a pilot estimate (Richardson-Lucy iterates mixed by a small "
        "neural network that was trained on simulations only) whose detail is kept only where, "
        "and at the scales at which, the data give significant evidence for it"
    )
    degree, narrows_psf = 0, True

    def build(self, grid: Grid, data: Observation) -> Generator[Draft, None, _Pilot]:
        return _build(grid, data, self)

    def prior(
        self, grid: Grid, pilot: _Pilot, q: float, levels: Sequence[int], fit: float
    ) -> GaussianPrior:
        return pilot.prior(q, levels, fit)

    def problem(
        self,
        grid: Grid,
        data: Observation,
        prior: GaussianPrior,
        fit: float,
        windows: WindowConstraints,
        last: object,
    ) -> GaussianPriorProblem:
        problem = GaussianPriorProblem(grid, data, prior, fit, self.nonnegative, windows)
        if isinstance(last, GaussianPriorProblem):
            problem.start_from(last)
        return problem

    def provable(self, fit: float) -> Literal["image"]:
        return "image"

    def certify(
        self, problem: GaussianPriorProblem, observe: Callable[[], Observation], effort: int
    ) -> Ball | None:
        return enclose(problem, observe(), effort)
