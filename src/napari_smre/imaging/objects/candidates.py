"""Where to try an object, and how significant one must be to count."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy

from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation
from napari_smre.imaging.objects.blur import AXIAL_SIZE, CENTRE, FWHM_PER_SIGMA, LIGHT, SIZE, Blur
from napari_smre.imaging.objects.likelihood import LEAST_VARIANCE, total_widths
from napari_smre.imaging.smoothing import gaussian

# Each scale is this many times wider than the last, and serves as its background.
_SCALE_STEP = 2.2
_FINEST_FWHM = 1.5
# A peak with less than this share of the next scale's contrast is only the top of something
# wider. Beyond the widest scale, that is background.
_OF_WIDER, _OF_WIDEST = 0.5, 0.9
# The share of its rise by which an object must top its inner ring's median: if it is wider than
# this many of the finest sigmas, and if not.
_WIDE, _ABOVE_MEDIAN = 5.0, (0.35, 0.15)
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

    def relief(self, objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the data rise at each object, in standard deviations, and whether on a ridge.

        The rise is over the lowest fifth of the rings one and two FWHM away. It owes nothing to
        a model, so a fit that only makes up for its neighbours' misfit has none. Nor has the rim
        of a plateau, which half of the inner ring equals. A ridge keeps half its height on opposite
        sides of that ring.
        """
        ndim = self._blur.ndim
        widths = np.reshape([total_widths(row, self._blur) for row in objects], (-1, 3))[:, -ndim:]
        # Along the depth of a thin volume everything goes on.
        spans = [[0] if self.is_thin else range(-2, 3), *[range(-2, 3)] * (ndim - 1)]
        ring = np.array(list(itertools.product(*spans)), float)
        ring = ring[np.abs(ring).max(axis=1) == 2]
        # The first and the last of these are opposite, and so on inwards.
        ring /= np.linalg.norm(ring, axis=1, keepdims=True)
        steps = np.r_[np.zeros((1, ndim)), ring, 2 * ring]
        places = objects[:, None, CENTRE[-ndim:]] + widths[:, None] * steps
        between = self._sigmas[:-1, -1] * math.sqrt(_SCALE_STEP) * FWHM_PER_SIGMA
        scales = np.searchsorted(between, widths[:, -1])
        heights = np.empty(places.shape[:2])
        for scale in np.unique(scales):
            heights[scales == scale] = scipy.ndimage.map_coordinates(
                self._means[scale], places[scales == scale].T, order=1, mode="reflect"
            ).T
        top, inner = heights[:, 0], heights[:, 1 : 1 + len(ring)]
        floor = np.quantile(heights[:, 1:], 0.2, axis=1)
        variance = np.maximum(floor + (top - floor) / 3, LEAST_VARIANCE) if self._data.counts else 1
        pixels = np.minimum(2 * math.sqrt(math.pi) * self._sigmas, self._data.values.shape)
        flanks = np.min(inner + inner[:, ::-1], axis=1) / 2
        crest = np.max(np.minimum(inner, inner[:, ::-1]), axis=1)
        rise = (top - floor) * np.sqrt(pixels.prod(axis=1)[scales] / variance)
        share = np.where(widths[:, -1] > _WIDE * self._sigmas[0, -1], *_ABOVE_MEDIAN)
        rise *= top - np.median(inner, axis=1) > share * (top - floor)
        return rise, crest - flanks > (top - flanks) / 2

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

    def peaks(self, explained: np.ndarray | None, least: float) -> Iterator[np.ndarray]:
        """For each scale, an object at each maximum of what is not explained, strongest first."""
        data, ndim, rests = self._data, self._blur.ndim, self._means
        if explained is not None:
            rests = self._smoothed(data.values - explained, data.state == MEASURED)
        for scale, shape in enumerate(self._shapes[:-2]):
            # Mirroring makes a filter that is wider than the frame no more than its mean.
            fine, wide = np.minimum(self._sigmas[scale : scale + 2], data.values.shape) ** 2
            own, cross, other = (
                np.prod(2 * np.pi * v) ** -0.5 for v in (2 * fine, fine + wide, 2 * wide)
            )
            if own <= cross:
                return
            contrast = rests[scale] - rests[scale + 1]
            scores = contrast / np.float32(math.sqrt(own - 2 * cross + other))
            if data.counts:
                variance = (self._means[scale] + self._means[scale + 1]) / 2
                scores /= np.sqrt(np.maximum(variance, LEAST_VARIANCE))
            allowed = (scores > least) & (data.state != MISSING)
            if scale:
                share = _OF_WIDEST if scale == len(self._shapes) - 3 else _OF_WIDER
                allowed &= contrast > share * (rests[scale + 1] - rests[scale + 2])
            places = _maxima(contrast, allowed)
            places = places[np.argsort(-scores[tuple(places.T)])]
            places = places[_are_prominent(contrast, scores, places, np.sqrt(fine))]
            found = np.tile(shape, (len(places), 1))
            found[:, CENTRE[-ndim:]] = places
            found[:, LIGHT] = contrast[tuple(places.T)] / (own - cross)
            yield found[self.relief(found)[0] > least]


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
