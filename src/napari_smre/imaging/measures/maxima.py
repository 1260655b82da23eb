"""The maxima of a profile that stand out from its noise."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from scipy.special import ndtri

from napari_smre.imaging.measures.peak_fit import Pixels

# Standard deviations of the smoothing, in PSF widths. The finest comes first.
_SCALES = (0.2, 0.45, 1.0)
# How often noise alone may add a maximum.
_FALSE_MAXIMUM = 0.01
# A bump lower than this share of the highest peak counts as uneven background.
_LEAST_SHARE = 0.08
# A likely maximum rises by this many standard deviations, to this share of the highest one.
_LIKELY_RISE, _LIKELY_SHARE = 2.0, 0.4


def find_maxima(pixels: Pixels, psf_width: float) -> tuple[np.ndarray, np.ndarray]:
    """The sure ones and the likely ones, which include them, as distances along the line.

    The likely ones hold only where the line is known to cross more than the sure ones explain.
    """
    bins = np.rint(np.maximum(pixels.along, 0)).astype(int)
    sizes, sums = np.bincount(bins).astype(float), np.bincount(bins, pixels.values)
    found = [_maxima(sizes, sums, pixels, max(scale * psf_width, 0.6)) for scale in _SCALES]
    sure, likely = (max(kind, key=len) for kind in zip(*found, strict=True))
    return sure, likely


def _maxima(
    sizes: np.ndarray, sums: np.ndarray, pixels: Pixels, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    def smoothed(values: np.ndarray, sigma: float) -> np.ndarray:
        return gaussian_filter1d(values, sigma, mode="constant")

    places = np.flatnonzero(smoothed(sizes, sigma) > 0)
    weight = smoothed(sizes, sigma)[places]
    mean = smoothed(sums, sigma)[places] / weight
    # The square of a Gaussian kernel is a narrower one.
    squares = smoothed(sizes, sigma / math.sqrt(2))[places] / (2 * math.sqrt(math.pi) * sigma)
    share = np.maximum(squares, 1e-6) / weight**2
    variance = pixels.variance(mean + share) * share

    tops, shape = find_peaks(mean, prominence=0)
    bases = np.array([shape["left_bases"], shape["right_bases"]])
    scores = np.min((mean[tops] - mean[bases]) / np.sqrt(variance[tops] + variance[bases]), axis=0)
    # Top and base are both extremes of the noise, so the trials grow as the length squared.
    trials = max(places.size / (4 * sigma), 2) ** 2 / 8
    prominences, heights = shape["prominences"], mean[tops] - mean.min()
    is_sure = scores > -ndtri(_FALSE_MAXIMUM / trials)
    is_sure &= prominences >= _LEAST_SHARE * prominences.max(initial=0)
    is_likely = (scores > _LIKELY_RISE) & (heights >= _LIKELY_SHARE * heights.max(initial=0))
    before, top, after = mean[tops - 1], mean[tops], mean[tops + 1]
    vertices = places[tops] + (after - before) / np.maximum(2 * (2 * top - before - after), 1e-12)
    return vertices[is_sure], vertices[is_sure | is_likely]
