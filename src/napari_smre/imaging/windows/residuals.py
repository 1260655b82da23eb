"""How far the data lie from an expected image, in the worst window about each pixel."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import gammainc, gammaincc, ndtri

from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation
from napari_smre.imaging.windows.shapes import Window

# Tail probabilities underflow a little beyond this many standard deviations.
_LARGEST = 37.0


def worst_residuals(
    data: Observation, expected: np.ndarray, windows: Sequence[Window]
) -> np.ndarray:
    """The q at which all windows centred on a pixel would just hold the expected sums.

    It is positive where the data are the brighter.
    """
    worst = np.zeros(expected.shape, np.float32)
    for window in windows:
        seen, mean = window.sums(data.values), window.sums(expected)
        middles = zip(window.sides, seen.shape, strict=True)
        so_far = worst[tuple(slice(side // 2, side // 2 + n) for side, n in middles)]
        if data.counts:
            scores = _poisson_scores(np.maximum(seen, 0), np.maximum(mean, 1e-12), so_far)
        else:
            scores = (seen - mean) / math.sqrt(window.area)
        if (data.state != MEASURED).any():
            scores[(scores < 0) & (window.sums(data.state != MEASURED) > 0)] = 0
            scores[window.sums(data.state == MISSING) > 0] = 0
        np.copyto(so_far, scores, where=np.abs(scores) > np.abs(so_far))
    return worst


def _poisson_scores(seen: np.ndarray, mean: np.ndarray, to_beat: np.ndarray) -> np.ndarray:
    """Exact tails are slow, so the score is 0 wherever the deviance shows that it cannot win."""
    deviance = 2 * (seen * np.log(np.maximum(seen, 1e-300) / mean) - seen + mean)
    may_win = deviance > to_beat**2
    scores = np.zeros(seen.shape)
    above, below = may_win & (seen > np.maximum(mean, 1e-9)), may_win & (seen < mean)
    scores[above] = np.clip(-ndtri(gammainc(seen[above], mean[above])), 0, _LARGEST)
    scores[below] = np.clip(ndtri(gammaincc(seen[below] + 1, mean[below])), -_LARGEST, 0)
    return scores
