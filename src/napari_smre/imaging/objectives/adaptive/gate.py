"""The test that decides where the network's detail is shown: a local likelihood ratio.

The network's picture is compared with two smoothed copies of itself. Twice the log-likelihood
ratio of the data, under the picture against a copy, is summed in Gaussian windows, one for each
level. Where no window's sum reaches the threshold that q sets, the copy is shown instead.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

from napari_smre.imaging.knots import along, interpolation
from napari_smre.imaging.noise.observation import MISSING, SATURATED
from napari_smre.imaging.objectives.adaptive.scene import Scene

SMOOTHINGS = (0.35, 2.0)
WIDEST_WINDOW = 4.0
THRESHOLD = 0.75
STEEPNESS = 3
CAP = 0.5
NARROWEST = 1.0


class Gate:
    def __init__(self, scene: Scene, picture: np.ndarray) -> None:
        grid, optics = scene.grid, scene.optics
        self._picture, self._optics, self._grid = picture, optics, grid
        gaps = np.maximum(optics.widths, 1)
        self._spreads = [interpolation(n, gap) for n, gap in zip(grid.shape, gaps, strict=True)]
        own = _deviance(scene, picture)
        self._copies = [grid.extend(optics.smooth(picture[grid.image], s)) for s in SMOOTHINGS]
        self._ratios = []
        for copy in self._copies:
            ratio = _deviance(scene, copy) - own
            for axis, spread in enumerate(self._spreads):
                ratio = along(axis, spread.T, ratio)
            self._ratios.append(ratio)

    def passed(self, q: float, levels: Sequence[int], fit: float) -> tuple[np.ndarray, np.ndarray]:
        picture, kept = self._picture, np.ones((), np.float32)
        threshold = (THRESHOLD * q) ** 2
        for copy, ratio in zip(self._copies, self._ratios, strict=True):
            best = np.zeros_like(ratio)
            for level in levels:
                sigma = min(NARROWEST * math.sqrt(level), WIDEST_WINDOW)
                capped = ratio if level == min(levels) else np.minimum(ratio, CAP * threshold)
                sums = gaussian_filter(
                    capped, math.sqrt(sigma**2 - 1 / 6), mode="constant", truncate=3
                )
                np.maximum(best, sums * (2 * np.pi * sigma**2) ** (ratio.ndim / 2), out=best)
            odds = fit * np.minimum(best / threshold, 100) ** STEEPNESS
            share = odds / (1 + odds)
            for axis, spread in enumerate(self._spreads):
                share = along(axis, spread, share)
            picture, kept = copy + share * (picture - copy), kept * share
        return picture, kept


def _deviance(scene: Scene, picture: np.ndarray) -> np.ndarray:
    """Twice the negative log-likelihood at each pixel, less the least that it can be."""
    values, expected = scene.values, scene.grid.blur(picture)
    deviance = (values - expected) ** 2
    if scene.counts:
        least = scene.dark / 100
        seen, mean = np.maximum(values, 0) + least, np.maximum(expected, 0) + least
        deviance = 2 * (mean - seen - seen * np.log(mean / seen))
    deviance *= (scene.state != MISSING) & ((scene.state != SATURATED) | (expected < values))
    return deviance * scene.exposure
