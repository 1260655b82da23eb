"""The test that decides where the network's detail is shown: a local likelihood ratio.

The picture is compared with a slightly and a strongly smoothed copy of itself. Twice the data's
log-likelihood ratio, for the picture against a copy, is summed in a Gaussian window for each level.
Where no window's sum reaches the threshold that q sets, the copy is shown instead. This asks of
the very detail that was proposed whether the data want it, so it suits spots and filaments alike.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_smre.imaging.knots import Knots
from napari_smre.imaging.noise.observation import MISSING, SATURATED
from napari_smre.imaging.objectives.adaptive.constants import (
    MOST_FROM_A_KNOT,
    SMOOTHINGS,
    STEEPNESS,
    THRESHOLD,
    WIDEST_WINDOW,
)
from napari_smre.imaging.objectives.adaptive.scene import Scene


class Gate:
    """Holds all that does not depend on q or the levels. Sums are kept at knots one FWHM apart."""

    def __init__(self, scene: Scene, picture: np.ndarray) -> None:
        grid, optics, own = scene.grid, scene.optics, _deviance(scene, picture)
        self._picture, self._knots = picture, Knots(grid.shape, np.maximum(optics.widths, 1))
        self._copies = [grid.extend(optics.smooth(picture[grid.image], s)) for s in SMOOTHINGS]
        self._ratios = [self._knots.sums(_deviance(scene, copy) - own) for copy in self._copies]

    def passed(self, q: float, levels: Sequence[int], fit: float) -> tuple[np.ndarray, np.ndarray]:
        """The picture with only the detail that passes, and the share of it that is kept whole."""
        picture, kept = self._picture, np.ones((), np.float32)
        windows = sorted({min(math.sqrt(level), WIDEST_WINDOW) for level in levels})
        for copy, ratio in zip(self._copies, self._ratios, strict=True):
            best = _largest_sum(ratio / np.float32((THRESHOLD * q) ** 2), windows)
            odds = np.float32(fit) * np.minimum(best, 100) ** STEEPNESS
            share = self._knots.interpolated(odds / (1 + odds))
            picture, kept = copy + share * (picture - copy), kept * share
        return picture, kept


def _largest_sum(evidence: np.ndarray, windows: Sequence[float]) -> np.ndarray:
    """Over Gaussian windows of height 1 and these standard deviations, narrowest first."""
    best = np.zeros_like(evidence)
    for sigma in windows:
        means = gaussian_filter(evidence, sigma, mode="constant", truncate=3)
        np.maximum(best, means * (2 * math.pi * sigma**2) ** (evidence.ndim / 2), out=best)
        # One bright spot must not carry all of a wider window.
        evidence = np.minimum(evidence, MOST_FROM_A_KNOT)
    return best


def _deviance(scene: Scene, picture: np.ndarray) -> np.ndarray:
    """Twice the negative log-likelihood at each pixel, less the least that it can be."""
    values, expected = scene.values, scene.grid.blur(picture)
    if scene.counts:
        least = scene.dark / 100
        seen, mean = np.maximum(values + scene.pedestal, 0) + least, scene.variance(expected, least)
        # In this form nothing cancels on bright pixels.
        excess = (mean - seen) / seen
        deviance = 2 * seen * (excess - np.log1p(np.maximum(excess, np.float32(1e-7 - 1))))
    else:
        deviance = (values - expected) ** 2
    deviance *= (scene.state != MISSING) & ((scene.state != SATURATED) | (expected < values))
    return deviance * scene.exposure
