"""The adaptive objective: stay near a picture that has detail only where the data show some.

A pilot is built from round atoms and then steered along lines. Each of its bands is kept only
where the raw data pass a test at q. All of it is local or follows from whole-image numbers, so
a tile gets what the whole image would. See docs/method.md.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.adaptive import atoms, steering
from napari_smre.imaging.objectives.adaptive.bands import (
    WIDEST_WINDOW,
    Band,
    band_gains,
    filtered,
    measure_bands,
    opened_upwards,
)
from napari_smre.imaging.objectives.adaptive.constants import FITTED
from napari_smre.imaging.objectives.adaptive.cosines import resampled
from napari_smre.imaging.objectives.adaptive.plains import Plains, flattened
from napari_smre.imaging.objectives.adaptive.scene import Scene, background_of, without_gaps
from napari_smre.imaging.objectives.adaptive.shapes import long_lines, thinness
from napari_smre.imaging.objectives.base import Building, Draft, Model, Objective
from napari_smre.imaging.solver.pixelwise import Anchor
from napari_smre.imaging.threads import side_by_side

# In resolved details.
PILOT_REACH = 3 * WIDEST_WINDOW
# The pilot has a lenient test of its own, so that tuning q and levels need not rebuild it.
_PILOT_Q, _PILOT_LEVELS = 4.5, (1, 4, 16)
# At this q the signal that passes is taken at face value. It is the default's on a small image.
_USUAL_Q = 5.4
# The share of the steered picture that is used where there is no long line. All of it would score
# higher, but joins the grains of a texture into worms with dark moats.
_STEERED = 0.65
# A line this clear is steered in full. It is then smooth along its length, and so may vouch more
# for finer detail; a larger bonus would sharpen the outlines of bodies too.
_CLEAR_LINE, _LINE_BONUS = 0.25, 2.5
# The final prior's variance where no detail is supported, in units of the noise's.
_LEAST_LEEWAY = 0.01


@dataclass(frozen=True, eq=False)
class _Pilot:
    """A picture on the grid, above a `floor` that is 0 unless negative values are allowed.

    `least` is the light that the picture keeps everywhere, and `vouching` is for `band_gains`.
    """

    scene: Scene
    bands: Sequence[Band]
    plains: Plains
    picture: np.ndarray
    floor: np.ndarray | float
    vouching: np.ndarray
    least: float

    def anchor(self, q: float, levels: Sequence[int], fit: float) -> Anchor:
        scene, grid = self.scene, self.scene.grid
        tests = [partial(band.sureness, q, levels) for band in self.bands]
        *sureness, plains = side_by_side([*tests, partial(self.plains.at, q)], grid.size)
        gains = band_gains(self.bands, sureness, levels, fit * (_USUAL_Q / q) ** 3, self.vouching)
        del sureness
        inside = self.picture[grid.image]
        detailed = resampled(gains[2], inside.shape)
        bright = detailed * self.plains.bright[grid.image]
        place = grid.extend(filtered(inside, bright, self.bands, gains))
        # Beyond the border there is the mirror image, unless detail says otherwise.
        detailed = grid.extend(detailed)
        place += detailed * (self.picture - grid.extend(inside))
        need = grid.extend(resampled(self._near_detail(gains[1]), inside.shape))
        place, kept = flattened(place, plains, need)
        place = scene.relit(place, WIDEST_WINDOW, self.least)
        leeway = _LEAST_LEEWAY + FITTED.leeway * kept * grid.extend(
            resampled(gains[1], inside.shape)
        )
        if scene.counts:
            leeway *= scene.optics.smooth(place, 0.25) + scene.dark
        place += self.floor
        return Anchor(place.ravel(), 1 / leeway.ravel())

    def _near_detail(self, gain: np.ndarray) -> np.ndarray:
        """Where a band is open, and around that as far as it opens the coarser ones."""
        image = np.array(self.picture[self.scene.grid.image].shape)
        reach = 2 * WIDEST_WINDOW * self.scene.optics.widths * gain.shape / image
        near = maximum_filter(np.minimum(3 * gain, 1), (2 * reach).astype(int) | 1)
        return uniform_filter(near, reach.astype(int) | 1)


def _build(grid: Grid, data: Observation, model: Model) -> Building:
    optics, values = model.optics, without_gaps(data, model.optics)
    if optics.smear:
        values, optics = optics.sharpen(values), optics.sharpened()
    # Always in single precision, so that both precisions then solve the very same problem.
    if grid.dtype != np.float32 or model.optics.smear:
        grid = Grid(values.shape, optics.kernel, "float32")
    floor: np.ndarray | float = 0.0
    if not (model.nonnegative or data.counts):
        floor = _floor_under(grid.extend(values), model)
        values -= floor[grid.image]
    data = replace(data, values=values)

    bands = []
    for band in measure_bands(values, data.counts, optics.widths):
        bands.append(band)
        yield Draft("Seeking evidence of detail")
    scene = Scene(grid, data, optics)

    def draft(stage: str, field: Callable[[], np.ndarray]) -> Draft:
        return Draft(stage, lambda: (field() + floor)[grid.image])

    gates = opened_upwards([band.sureness(_PILOT_Q, _PILOT_LEVELS) for band in bands])[1:]
    blobs = atoms.Atoms(scene, gates, [band.signal for band in bands[1:]])
    fine_gate = grid.extend(
        (resampled(gates[0], values.shape) + resampled(gates[1], values.shape)) / 2
    )
    del gates
    for _ in blobs.steps():
        yield draft("Placing the light", blobs.field)
    first = blobs.field()
    blobs.release()
    if data.counts and model.optics.smear:
        data = replace(data, values=np.maximum(values, 0))
    for problem in steering.Steering(scene, model, first, fine_gate).steps(data):
        yield draft("Following lines", problem.field)
    # Short solves share their steps, and so leave dim parts unfinished beside bright ones.
    picture = fine_gate * (problem.field() - first)
    vars(problem).clear()  # The last draft still refers to it.
    # The atoms are asked, since steering would find the lines that it made.
    lines = resampled(long_lines(first, scene), grid.shape)
    picture *= _STEERED + (1 - _STEERED) * np.minimum(lines / _CLEAR_LINE, 1)
    picture += first
    del first, fine_gate
    vouching = thinness(picture, scene) * (1 + _LINE_BONUS * lines)
    vouching = resampled(vouching[grid.image], bands[1].shape)
    del lines
    least = model.pedestal if model.nonnegative else 0.0
    return _Pilot(scene, bands, Plains(scene, picture), picture, floor, vouching, least)


def _floor_under(values: np.ndarray, model: Model) -> np.ndarray:
    """A smooth field well below the data, since atoms are positive."""
    background = background_of(values, model.optics)
    dips = np.maximum(background - model.optics.smooth(values, 0.25), 0)
    return background - model.optics.smooth(4 * dips, 2.0) - 3 * model.level**0.5


OBJECTIVE = Objective(
    "shows detail only where the data give evidence for it",
    "a quadratic prior about a pilot estimate whose detail is kept only where, and at the scales "
    "at which, the data give significant evidence for it",
    0,
    _build,
)
