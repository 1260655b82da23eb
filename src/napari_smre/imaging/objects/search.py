"""Finding a frame's objects: propose, fit with the neighbours, test, and look at what is left."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
import scipy

from napari_smre.imaging.noise.observation import MISSING, Observation
from napari_smre.imaging.objects.blur import CENTRE, LIGHT, SIZE, Blur
from napari_smre.imaging.objects.candidates import ScaleSpace
from napari_smre.imaging.objects.scene import WIDER, Scene
from napari_smre.imaging.objects.selection import Selection
from napari_smre.imaging.objects.significance import CLOSE
from napari_smre.imaging.optics import FWHM_PER_SIGMA

# In order of precedence.
FLAGS = ("ridge", "saturated", "incomplete", "irregular", "touching", "ok")

_ROUNDS = 4
# Shares of the threshold: what a proposal must score, and how far the data must rise at an object.
_PROPOSED, _LEAST_RISE = 0.7, 0.9
# The shoulder of an edge adds to the significance of noise, so more is needed there.
_ON_ROUGH = 1.1
# What is wide or no summit, with light under this many errors, cannot be told from the background.
_TOLD_APART = 1.5
# The Fisher information is optimistic for a dim object's place, by this over its significance².
_FOR_DIM = 4.0


@dataclass(frozen=True)
class Objects:
    """A row for each object, in pixels and noise units. `LIGHT` and so on name the columns."""

    parameters: np.ndarray
    errors: np.ndarray
    background: np.ndarray
    significance: np.ndarray
    flags: np.ndarray


def search(
    data: Observation, blur: Blur, largest: float, threshold: float
) -> Generator[float, None, Objects]:
    """Yields a rough share of the work done.

    `largest` is the lateral size from which light counts as background, and `threshold` the least
    significance.
    """
    scene = Scene(data, blur, largest)
    space = ScaleSpace(data, blur, largest)
    selection = Selection(scene, threshold)
    for done in range(_ROUNDS):
        living = np.flatnonzero(scene.alive)
        peaks = space.peaks(scene.image(living) if living.size else None, _PROPOSED * threshold)
        if not done:
            # The others may be parts of these, and are proposed again if they are not.
            peaks = ((found[is_summit], is_summit[is_summit]) for found, is_summit in peaks)
        free, flanking = selection.untried(peaks)
        known = len(scene.alive)
        for share in selection.settle(scene.add(free)):
            yield 1 - 0.4**done * (1 - 0.6 * share)
        for _ in selection.split(flanking):
            yield 1 - 0.4 ** (done + 1)
        if done and not scene.alive[known:].any():
            break
    return _report(scene, selection, space, threshold)


def _report(scene: Scene, selection: Selection, space: ScaleSpace, threshold: float) -> Objects:
    ndim, blur = scene.blur.ndim, scene.blur
    haze = scene.image(np.flatnonzero(scene.alive & scene.is_haze))
    numbers = np.flatnonzero(scene.alive & ~scene.is_haze).tolist()
    estimates = [selection.estimate(number) for number in numbers]
    parameters = np.reshape([found.parameters for found in estimates], (-1, 6))
    errors = np.reshape([found.errors for found in estimates], (-1, 6))
    centres, widths = parameters[:, CENTRE[-ndim:]], scene.widths[numbers, -ndim:]
    last = np.array(haze.shape) - 1
    pixels = tuple(np.clip(np.rint(centres), 0, last).astype(int).T)

    relief, light = space.relief(scene.objects[numbers]), parameters[:, LIGHT]
    kept = (relief.rise > _LEAST_RISE * threshold) & (parameters[:, SIZE] < scene.limits[1, SIZE])
    kept &= np.all((centres > -1) & (centres < last + 1), axis=1)
    significance = np.array([selection.significance[number] for number in numbers])
    on_rough = np.array([number in scene.on_rough for number in numbers], bool)
    is_touching = np.array([found.gap < CLOSE for found in estimates], bool)
    # A neighbour can stand in for a touching one, whose significance is that of their being two.
    kept &= ~on_rough | is_touching | (significance > _ON_ROUGH * threshold)
    kept &= ~_are_halos(centres, widths, light, blur)
    if not space.is_thin:
        is_plain = relief.is_summit & (widths[:, -1] < WIDER * blur.fwhm[2])
        kept &= is_plain | (light > _TOLD_APART * errors[:, LIGHT])

    is_cut = np.any((centres < widths / 2) | (centres > last - widths / 2), axis=1)
    if (missing := scene.state.reshape(haze.shape) == MISSING).any():
        spread = blur.fwhm[-ndim:] / FWHM_PER_SIGMA
        is_cut |= scipy.ndimage.gaussian_filter(missing, spread, output=np.float32)[pixels] > 0.1
    conditions = [
        relief.is_ridge,
        np.array([found.is_saturated for found in estimates], bool),
        is_cut,
        np.array([found.is_irregular for found in estimates], bool) | on_rough,
        is_touching,
    ]
    errors = np.hypot(errors, np.reshape([selection.doubt(n) for n in numbers], (-1, 6)))
    errors[:, CENTRE] *= 1 + _FOR_DIM / significance[:, None] ** 2
    return Objects(
        parameters[kept],
        errors[kept],
        (np.array([found.background for found in estimates]) + haze[pixels])[kept],
        significance[kept],
        np.select(conditions, FLAGS[:-1], FLAGS[-1])[kept],
    )


def _are_halos(
    centres: np.ndarray, widths: np.ndarray, light: np.ndarray, blur: Blur
) -> np.ndarray:
    """Which objects have one with more light within their half maximum, as a PSF's pedestal has."""
    fwhm = blur.fwhm[-blur.ndim :]
    tree = scipy.spatial.KDTree(centres / fwhm)
    inside = tree.query_ball_point(tree.data, widths[:, -1] / fwhm[-1] / 2)
    return np.array([light[near].max() for near in inside]) > light
