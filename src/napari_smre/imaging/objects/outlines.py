"""What the specimen does at a region's outline: step there, step beside it, or slope gently.

A deconvolved sum leaves a little of a step blurred. Where the outline follows the step, that adds
up all along it: to a tenth of the light, for a disc three FWHM across. Each kind of edge is
fitted to the data near the outline, and what it would have cost is put back as far as it is
probable.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt
from scipy.special import expit, softmax

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.optics import Optics

# In FWHM: how far outside the outline an edge lies, and its softness; then its prior probability.
# Far inside a small region, it is a spot in the middle.
_OFFSETS, _SOFTNESS, _PRIOR = np.transpose(
    [
        (0, 0.01, 0.45),
        (0, 0.15, 0.05),
        (-0.35, 0.05, 0.1),
        (-0.7, 0.08, 0.1),
        (-1.5, 0.1, 0.1),
        (0.35, 0.05, 0.05),
        (-0.6, 0.22, 0.05),
        (-0.3, 0.3, 0.05),
        (0.1, 0.35, 0.05),
    ]
)
# How many regions the prior counts for, against those that are measured together.
_PRIOR_REGIONS = 2.0
# In FWHM: what is near an outline.
_NEAR = 1.5
# The share of what is put back that stays in doubt, since no edge is quite of one kind.
_DOUBT = 0.25
_FEWEST_PIXELS = 10
_TINY = 1e-12


class Edges(NamedTuple):
    """For each kind: the light and the variance that it adds, and its log-likelihood."""

    light: np.ndarray = 0 * _PRIOR
    variance: np.ndarray = 0 * _PRIOR
    evidence: np.ndarray = 0 * _PRIOR


def averaged(edges: Sequence[Edges]) -> tuple[np.ndarray, np.ndarray]:
    """The light and the variance to add to each region.

    Regions are mostly drawn alike, so the prior is learned from them all, by EM.
    """
    light, variance, evidence = np.reshape(edges, (-1, 3, _PRIOR.size)).swapaxes(0, 1)
    prior = _PRIOR
    for _ in range(100):
        chances = softmax(evidence + np.log(prior), axis=1) if len(edges) else evidence
        prior = chances.sum(axis=0) + _PRIOR_REGIONS * _PRIOR
    mean = np.sum(chances * light, axis=1)
    return mean, np.sum(chances * (variance + (light - mean[:, None]) ** 2), axis=1)


class Weighing(NamedTuple):
    """How a region's sum was made, as fields on a grid around it.

    The data's `values`, NaN where unknown, were weighed by `used`, and have the variance `noise`.
    The weights on the specimen that this `missed` were applied to the `pilot`.
    """

    values: np.ndarray
    noise: np.ndarray
    used: np.ndarray
    missed: np.ndarray
    pilot: np.ndarray


def fit_edges(
    inside: np.ndarray, labels: np.ndarray, weighing: Weighing, grid: Grid, optics: Optics
) -> Edges:
    """Fit each kind to a region together with its neighbours among the `labels`."""
    own = _distance(inside, optics)
    near = grid.embed(np.abs(own) <= _NEAR) & ~np.isnan(weighing.values)
    if near.sum() < _FEWEST_PIXELS:
        return Edges()
    together, levels = _neighbours(inside, labels, weighing.pilot[grid.image], optics)
    # Weights that followed the noise would favour the pixels that read low.
    scale = optics.smooth(weighing.noise, 0.7)[near] ** -0.5
    values, used = weighing.values[near] * scale, weighing.used[near] / scale
    noise = weighing.noise[near] * scale**2
    # The frame's border is no outline: the specimen goes on beyond it.
    missed = weighing.missed * grid.extend(np.abs(own) <= _NEAR)

    responses, fits = [], []
    for offset, softness in zip(_OFFSETS, _SOFTNESS, strict=True):
        first, second = (expit((offset - distance) / softness) for distance in (own, together))
        shapes = [first, second, np.maximum(second - first, 0) * levels]
        shapes = [grid.extend(shape / np.abs(shape).max()) for shape in shapes if shape.any()]
        terms = np.array([*(grid.blur(shape)[near] * scale for shape in shapes), scale])
        heights = np.linalg.pinv(terms.T, 1e-3)
        responses.append(np.r_[np.tensordot(shapes, missed, missed.ndim), missed.sum()] @ heights)
        fits.append(heights @ values @ terms)
    squares = np.sum((values - fits) ** 2, axis=1)
    explained = np.sum((fits - scale * (scale @ values) / (scale @ scale)) ** 2, axis=1)
    # Where much is left that no kind describes, the pilot knows better than any.
    misfit = max(squares.min() - noise.sum() - 2 * np.sqrt(2 * noise @ noise), 0)
    trust = (explained / (explained + misfit + _TINY)) ** 2
    response = trust[:, None] * responses
    light = responses @ values - np.vdot(missed, weighing.pilot)
    return Edges(
        trust * light,
        np.maximum((response * (response + 2 * used)) @ noise, 0) + trust * (_DOUBT * light) ** 2,
        -squares / (2 * (noise.mean() + misfit / values.size * optics.area)),
    )


def _neighbours(
    inside: np.ndarray, labels: np.ndarray, pilot: np.ndarray, optics: Optics
) -> tuple[np.ndarray, np.ndarray]:
    """The distance from all regions together, and how the nearest other one's brightness differs.

    Regions that touch then share an edge, whatever its kind.
    """
    is_other = ~np.isin(labels, [0, *np.unique(labels[inside])])
    if not is_other.any():
        return np.full(inside.shape, np.inf), np.zeros(inside.shape)
    numbers = np.unique(labels[is_other], return_inverse=True)[1]
    means = np.bincount(numbers, pilot[is_other]) / np.bincount(numbers)
    levels = np.zeros(inside.shape)
    levels[is_other] = (means - means.mean())[numbers] / max(np.ptp(means), _TINY)
    nearest = distance_transform_edt(~is_other, 1 / optics.widths, False, True)
    return _distance(inside | is_other, optics), levels[tuple(nearest)]


def _distance(inside: np.ndarray, optics: Optics) -> np.ndarray:
    """From the outline, in FWHM. It is negative inside."""
    if inside.all():
        return np.full(inside.shape, -np.inf)
    pixel = 1 / optics.widths
    outward, inward = (distance_transform_edt(side, pixel) for side in (~inside, inside))
    return np.where(inside, pixel.min() / 2 - inward, outward - pixel.min() / 2)
