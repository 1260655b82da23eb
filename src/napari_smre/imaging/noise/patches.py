"""The mean and the noise's variance in small patches, with the place of each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, polygamma

_SIDE = 8
_MOST_PATCHES = 2048
# So many overlapping second differences are worth an independent one.
_OVERLAP = 3.8
# White noise is as large in first differences as in second ones. A specimen is larger in the first.
_MOST_STRUCTURE = 1.4


class Crop(NamedTuple):
    """Pixels, in which NaN is missing, with their frame's number and their region of it."""

    pixels: np.ndarray
    frame: int
    region: tuple[slice, ...]

    def below(self, saturation: float | None) -> "Crop":
        """The same crop with its saturated pixels missing."""
        if saturation is None:
            return self
        return self._replace(pixels=np.where(self.pixels < saturation, self.pixels, np.nan))


@dataclass(frozen=True)
class Patches:
    """Patches that show plain noise. `positions` has a row for each axis.

    `errors` are the standard errors of the `log_variances`. All `means` lie above `floor`.
    """

    means: np.ndarray
    log_variances: np.ndarray
    errors: np.ndarray
    frames: np.ndarray
    positions: np.ndarray
    floor: float

    @property
    def count(self) -> int:
        return self.means.size


def measure_patches(crops: Sequence[Crop]) -> Patches:
    """Squares within the planes of the crops: all of them, or evenly spread rows of them."""
    every = math.ceil(sum(crop.pixels.size for crop in crops) / (_MOST_PATCHES * _SIDE**2))
    table = np.hstack([_measure(crop, every) for crop in crops])
    table = table[:, np.isfinite(table[0]) & (table[1] > 0)]
    floor = float(table[4].min(initial=np.inf))
    if table.size:
        # A slow detector changes this ratio everywhere alike.
        structure = table[2] / table[1]
        usual = np.clip(np.quantile(structure, 0.3), 1, 2)
        table = table[:, (structure < _MOST_STRUCTURE * usual) & (table[0] > floor)]
    means, variances, _, noisy, _, frames = table[:6]
    # The moments of the logarithm of a gamma variable. Where photons are rare, few cells count.
    half = noisy / _OVERLAP / 2
    logs = np.log(variances) + np.log(half) - digamma(half)
    return Patches(means, logs, np.sqrt(polygamma(1, half)), frames, table[6:], floor)


def _measure(crop: Crop, every: int) -> np.ndarray:
    """Rows of: mean, second and first differences' power, noisy cells, least value, and place."""
    pixels, span = crop.pixels, _SIDE + 2
    if pixels.ndim < 2 or min(pixels.shape[-2:]) < span:
        return np.empty((6 + pixels.ndim, 0))
    windows = np.lib.stride_tricks.sliding_window_view(pixels, (span, span), axis=(-2, -1))
    windows = windows[..., ::_SIDE, ::_SIDE, :, :]
    grid = windows.shape[:-2]
    # A step that shares no factor with the grid meets all of its rows and columns.
    while math.gcd(every, math.prod(grid)) > 1:
        every += 1
    index = np.unravel_index(np.arange(0, math.prod(grid), every), grid)
    squares = np.ascontiguousarray(np.moveaxis(windows[index], 0, -1), float)
    squares = np.where(np.isfinite(squares), squares, np.nan)
    first = np.diff(np.diff(squares, axis=0), axis=1)
    second = np.diff(np.diff(first, axis=0), axis=1)
    # Weighted like the noise's square, so that both stand for the very same light.
    weights = np.convolve(np.ones(_SIDE), [1, 4, 1]) / (6 * _SIDE)
    means = np.einsum("i,j,ijn->n", weights, weights, squares)
    noisy = np.count_nonzero(np.abs(second) > 1e-6 * np.abs(means), axis=(0, 1))
    powers = np.mean(second**2, axis=(0, 1)) / 36 * (noisy > 0), np.mean(first**2, axis=(0, 1)) / 4
    positions = np.array(index, float)
    positions[-2:] = _SIDE * positions[-2:] + (span - 1) / 2
    positions += np.array([[part.start] for part in crop.region])
    frames = np.full(means.size, crop.frame)
    return np.array([means, *powers, noisy, squares.min(axis=(0, 1)), frames, *positions])
