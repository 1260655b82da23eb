"""Where to try an object, and how significant one must be to count."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation
from napari_smre.imaging.objects.blur import AXIAL_SIZE, CENTRE, LIGHT, SIZE, Blur
from napari_smre.imaging.objects.likelihood import LEAST_VARIANCE, total_widths
from napari_smre.imaging.optics import FWHM_PER_SIGMA
from napari_smre.imaging.smoothing import gaussian

# Each scale is this many times wider than the last, and serves as its background.
_SCALE_STEP = 2.2
_FINEST_FWHM = 1.5
# A peak with less than this share of the next scale's contrast is only the top of something
# wider. Beyond the widest scale, that is background.
_OF_WIDER, _OF_WIDEST = 0.5, 0.9
# The share of its rise by which an object must top the median of the ring one FWHM away.
_ABOVE_RING = 0.15
# An image wider than this many of the finest sigmas needs a summit.
_WIDE = 5.0
# A maximum needs a dip of one standard deviation and this share, within this many of its sigmas.
_LEAST_DIP, _PROMINENCE_SIGMAS = 0.2, 6
# The share of the allowed false alarms that is spent. The rest is for errors of the noise model.
_SPENT = 0.16


def least_significance(shape: tuple[int, ...], blur: Blur, false_alarms: float) -> float:
    """What noise reaches, at any place and size in such a frame, with this probability.

    It is the expected Euler characteristic of a Gaussian field in scale space (Siegmund and
    Worsley, 1995), which is the expected number of maxima above a high threshold.
    """
    ndim = len(shape)
    sigmas = np.maximum(blur.fwhm[-ndim:], _FINEST_FWHM) / FWHM_PER_SIGMA
    volume = np.prod(np.maximum(np.divide(shape, sigmas), 4)) / 2 ** (ndim / 2)
    maxima = volume / math.sqrt(2 * ndim) / (2 * math.pi) ** (ndim / 2 + 1)
    threshold = 4.0
    for _ in range(8):
        threshold = math.sqrt(
            2 * math.log(max(maxima * threshold**ndim / (_SPENT * false_alarms), 90))
        )
    return threshold


class Relief(NamedTuple):
    """What the smoothed data say of some objects. It owes nothing to a model of them.

    `rise` is in standard deviations, over the lowest fifth of the rings one and two FWHM away. A
    fit that only makes up for its neighbours' misfit has none. Nor has the rim of a plateau, which
    half of the inner ring equals. From a summit the data fall in every direction, within three
    FWHM. A ridge keeps half its height on opposite sides of the inner ring.
    """

    rise: np.ndarray
    is_summit: np.ndarray
    is_ridge: np.ndarray


class ScaleSpace:
    """Differences of Gaussians, from the PSF's width up to that of the largest object."""

    def __init__(self, data: Observation, blur: Blur, largest: float) -> None:
        self._data, self._blur = data, blur
        self.is_thin = blur.ndim > 1 and len(data.values) < 3 * blur.fwhm[-blur.ndim]
        finest = max(blur.fwhm[2], _FINEST_FWHM)
        self._shapes = []
        for scale in itertools.count():
            shape = np.zeros(6)
            own = (finest * _SCALE_STEP**scale) ** 2 - blur.fwhm[2] ** 2
            shape[SIZE] = own / FWHM_PER_SIGMA**2 / blur.stretch[2]
            shape[AXIAL_SIZE] = shape[SIZE] * blur.axial_stretch
            self._shapes.append(shape)
            if scale > 1 and self._shapes[-2][SIZE] > largest:
                break
        widths = np.array([total_widths(shape, blur) for shape in self._shapes])
        self._sigmas = widths[:, -blur.ndim :] / FWHM_PER_SIGMA
        self._means = self._smoothed(data.values, data.state != MISSING)
        # Each difference's response to a Gaussian of unit light, and to unit noise. Mirroring makes
        # a filter that is wider than the frame no more than its mean.
        variances = np.minimum(self._sigmas, data.values.shape) ** 2
        own = np.prod(4 * np.pi * variances, axis=1) ** -0.5
        cross = np.prod(2 * np.pi * (variances[:-1] + variances[1:]), axis=1) ** -0.5
        self._responses = np.c_[own[:-1] - cross, np.sqrt(np.abs(own[:-1] - 2 * cross + own[1:]))]

    def relief(self, objects: np.ndarray) -> Relief:
        ndim = self._blur.ndim
        widths = np.reshape([total_widths(row, self._blur) for row in objects], (-1, 3))[:, -ndim:]
        # Along the depth of a thin volume everything goes on.
        spans = [[0] if self.is_thin else range(-2, 3), *[range(-2, 3)] * (ndim - 1)]
        ring = np.array(list(itertools.product(*spans)), float)
        ring = ring[np.abs(ring).max(axis=1) == 2]
        # The first and the last of these are opposite, and so on inwards.
        ring /= np.linalg.norm(ring, axis=1, keepdims=True)
        steps = np.r_[np.zeros((1, ndim)), ring, 2 * ring, 3 * ring]
        places = objects[:, None, CENTRE[-ndim:]] + widths[:, None] * steps
        between = self._sigmas[:-1, -1] * math.sqrt(_SCALE_STEP) * FWHM_PER_SIGMA
        scales = np.searchsorted(between, widths[:, -1])
        heights = np.empty(places.shape[:2])
        for scale in np.unique(scales):
            heights[scales == scale] = scipy.ndimage.map_coordinates(
                self._means[scale], places[scales == scale].T, order=1, mode="reflect"
            ).T
        top, rings = heights[:, 0], heights[:, 1:].reshape(-1, 3, len(ring))
        inner, floor = rings[:, 0], np.quantile(heights[:, 1 : -len(ring)], 0.2, axis=1)
        variance = np.maximum(floor + (top - floor) / 3, LEAST_VARIANCE) if self._data.counts else 1
        pixels = np.minimum(2 * math.sqrt(math.pi) * self._sigmas, self._data.values.shape)
        flanks = np.min(inner + inner[:, ::-1], axis=1) / 2
        crest = np.max(np.minimum(inner, inner[:, ::-1]), axis=1)
        rise = (top - floor) * np.sqrt(pixels.prod(axis=1)[scales] / variance)
        is_ridge = crest - flanks > (top - flanks) / 2
        level = top - _ABOVE_RING * (top - floor)
        is_summit = rings.min(axis=1).max(axis=1) < level
        rise *= np.median(inner, axis=1) < level
        rise *= is_summit | (widths[:, -1] < _WIDE * self._sigmas[0, -1])
        return Relief(rise, is_summit, is_ridge)

    def _smoothed(self, values: np.ndarray, known: np.ndarray) -> list[np.ndarray]:
        if not known.all():
            share = gaussian(known.astype(np.float64), self._sigmas[1])
            nearby = gaussian(values * known, self._sigmas[1]) / np.maximum(share, 1e-9)
            nearest = Observation(values, known.astype(np.uint8), False).filled()
            values = np.where(known, values, np.where(share > 0.01, nearby, nearest))
        # Single precision would lose the noise of a field that lies far from zero.
        level = 0.0 if self._data.counts else values.mean()
        means = [gaussian((values - level).astype(np.float32), self._sigmas[0])]
        for finer, wider in itertools.pairwise(self._sigmas):
            means.append(gaussian(means[-1], np.sqrt(wider**2 - finer**2)))
        return means

    def peaks(
        self, explained: np.ndarray | None, least: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each scale, an object at each maximum of what is not explained, strongest first.

        With them comes whether each is a summit of the data.
        """
        data, ndim, rests = self._data, self._blur.ndim, self._means
        if explained is not None:
            rests = self._smoothed(data.values - explained, data.state == MEASURED)
        for scale, shape in enumerate(self._shapes[:-2]):
            peak, noise = self._responses[scale]
            if peak <= 0:
                return
            contrast = rests[scale] - rests[scale + 1]
            scores = contrast / np.float32(noise)
            if data.counts:
                variance = (self._means[scale] + self._means[scale + 1]) / 2
                scores /= np.sqrt(np.maximum(variance, LEAST_VARIANCE))
            allowed = (scores > least) & (data.state != MISSING)
            if scale:
                share = _OF_WIDEST if scale == len(self._shapes) - 3 else _OF_WIDER
                allowed &= contrast > share * (rests[scale + 1] - rests[scale + 2])
            places = _maxima(contrast, allowed)
            places = places[np.argsort(-scores[tuple(places.T)])]
            sigmas = np.minimum(self._sigmas[scale], data.values.shape)
            places = places[_are_prominent(contrast, scores, places, sigmas)]
            found = np.tile(shape, (len(places), 1))
            found[:, CENTRE[-ndim:]] = places
            found[:, LIGHT] = contrast[tuple(places.T)] / peak
            if not scale:
                # A PSF's tails hold light that its peak does not show.
                found[:, LIGHT] *= self._blur.equivalent_fwhm[2] / self._blur.fwhm[2]
            relief = self.relief(found)
            yield found[relief.rise > least], relief.is_summit[relief.rise > least]


def _maxima(field: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The allowed pixels that no neighbour exceeds."""
    places = np.argwhere(allowed)
    last = np.array(field.shape) - 1
    for step in itertools.product((0, -1, 1), repeat=field.ndim):
        beside = np.clip(places + step, 0, last)
        places = places[field[tuple(places.T)] >= field[tuple(beside.T)]]
    return places


def _are_prominent(
    field: np.ndarray, scores: np.ndarray, places: np.ndarray, sigmas: np.ndarray
) -> np.ndarray:
    """Which maxima a dip parts from the higher ground near them. A plateau or ring keeps one."""
    is_prominent = np.ones(len(places), bool)
    reach = np.ceil(_PROMINENCE_SIGMAS * sigmas).astype(int)
    pairs = scipy.spatial.KDTree(places / reach).query_pairs(1, p=np.inf, output_type="ndarray")
    heights = field[tuple(places.T)]
    for k in np.unique(np.where(heights[pairs[:, 0]] < heights[pairs[:, 1]], *pairs.T)):
        first = np.maximum(places[k] - reach, 0)
        near = field[tuple(map(slice, first, places[k] + reach + 1))]
        dip = max(_LEAST_DIP, 1 / scores[tuple(places[k])])
        hills, _ = scipy.ndimage.label(near > (1 - dip) * heights[k], np.ones((3,) * field.ndim))
        is_prominent[k] = near[hills == hills[tuple(places[k] - first)]].max() <= heights[k]
    return is_prominent
