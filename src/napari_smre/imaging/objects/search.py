"""Finding a frame's objects: propose, fit with the neighbours, test, and look at what is left."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np
import scipy

from napari_smre.imaging.noise.observation import MISSING, Observation
from napari_smre.imaging.objects.blur import (
    CENTRE,
    FWHM_PER_SIGMA,
    LIGHT,
    SIZE,
    Blur,
)
from napari_smre.imaging.objects.candidates import ScaleSpace
from napari_smre.imaging.objects.scene import WIDER, Scene
from napari_smre.imaging.objects.selection import CLOSE, Selection

# In order of precedence.
FLAGS = ("ridge", "saturated", "incomplete", "irregular", "touching", "ok")

_ROUNDS = 4
# Shares of the threshold: what a proposal must score, and how far the data must rise at an object.
_PROPOSED, _LEAST_RISE = 0.7, 0.9
# A wide object whose light is under this many errors cannot be told from the background.
_TOLD_APART = 1.5
# The Fisher information is optimistic for dim and for close objects. Their errors grow by these
# shares, over the squared significance and the squared gap.
_FOR_DIM, _FOR_CLOSE = 4.0, 0.25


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
        peaks = space.peaks(scene.image(living) if done else None, _PROPOSED * threshold)
        free, flanking = selection.untried(peaks)
        known = len(scene.alive)
        for share in selection.settle(scene.add(free)):
            yield 1 - 0.4**done * (1 - 0.6 * share)
        for _ in selection.split(flanking):
            yield 1 - 0.4 ** (done + 1)
        if not scene.alive[known:].any():
            break
    return _report(scene, selection, space, threshold)


def _report(scene: Scene, selection: Selection, space: ScaleSpace, threshold: float) -> Objects:
    ndim, living = scene.blur.ndim, np.flatnonzero(scene.alive)
    is_haze = scene.objects[living, SIZE] >= scene.limits[1, SIZE]
    haze = scene.image(living[is_haze])
    numbers = living[~is_haze].tolist()
    estimates = [selection.estimate(number) for number in numbers]
    parameters = np.reshape([found.parameters for found in estimates], (-1, 6))
    centres, widths = parameters[:, CENTRE[-ndim:]], scene.widths[numbers, -ndim:]
    last = np.array(haze.shape) - 1
    pixels = tuple(np.clip(np.rint(centres), 0, last).astype(int).T)

    is_cut = np.any((centres < widths / 2) | (centres > last - widths / 2), axis=1)
    if (missing := scene.state.reshape(haze.shape) == MISSING).any():
        spread = scene.blur.fwhm[-ndim:] / FWHM_PER_SIGMA
        is_cut |= scipy.ndimage.gaussian_filter(missing, spread, output=np.float32)[pixels] > 0.1
    rise, is_ridge = space.relief(scene.objects[numbers])
    gaps = np.array([found.gap for found in estimates])
    conditions = [
        is_ridge,
        np.array([found.is_saturated for found in estimates], bool),
        is_cut,
        np.array([found.is_irregular for found in estimates], bool),
        gaps < CLOSE,
    ]
    kept = (rise > _LEAST_RISE * threshold) & np.all((centres > -1) & (centres < last + 1), axis=1)
    kept &= parameters[:, SIZE] < scene.limits[1, SIZE]
    significance = np.array([selection.significance[number] for number in numbers])
    errors = np.reshape([found.errors for found in estimates], (-1, 6))
    errors = np.hypot(
        errors, np.reshape([selection.doubt.get(n, np.zeros(6)) for n in numbers], (-1, 6))
    )
    if not space.is_thin:
        own = FWHM_PER_SIGMA * np.sqrt(np.maximum(parameters[:, SIZE], 0) * scene.blur.stretch[2])
        is_wide = own > WIDER * scene.blur.fwhm[2]
        kept &= ~is_wide | (parameters[:, LIGHT] > _TOLD_APART * errors[:, LIGHT])
    errors[:, CENTRE] *= 1 + _FOR_DIM / significance[:, None] ** 2
    errors *= 1 + _FOR_CLOSE / np.maximum(gaps, 1)[:, None] ** 2
    return Objects(
        parameters[kept],
        errors[kept],
        (np.array([found.background for found in estimates]) + haze[pixels])[kept],
        significance[kept],
        np.select(conditions, FLAGS[:-1], FLAGS[-1])[kept],
    )
