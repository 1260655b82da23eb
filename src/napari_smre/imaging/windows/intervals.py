"""The interval that the data allow for each window's sum."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numba
import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr

from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation
from napari_smre.imaging.windows.shapes import Window

_TABLE_COUNTS = 4096


@dataclass(frozen=True)
class Thresholds:
    """A half-width of `q` standard deviations, or the paper's rule on the window's mean."""

    q: float
    absolute: float | None = None
    decay: float = 1.0

    def intervals(self, data: Observation, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest sum at each corner, infinite where the data set no limit."""
        sums = window.sums(data.values)
        if self.is_poisson(data.counts):
            low, high = self.poisson(sums)
        else:
            low, high = sums - self.half_width(window), sums + self.half_width(window)
        if (data.state != MEASURED).any():
            low[window.sums(data.state == MISSING) > 0] = -np.inf
            high[window.sums(data.state != MEASURED) > 0] = np.inf
        return low, high

    def is_poisson(self, counts: bool) -> bool:
        """Whether an interval's width follows the window's own count."""
        return counts and self.absolute is None

    def poisson(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return garwood(counts, self.q)

    def half_width(self, window: Window) -> float:
        """Of a sum's interval, unless that `is_poisson`."""
        if self.absolute is None:
            return self.q * math.sqrt(window.area)
        # A strip's mean is as noisy as that of a square of its area.
        side = math.sqrt(window.area) if window.is_strip else window.level
        return self.absolute * self.decay ** (side - 1) * window.area


@numba.njit(nogil=True, cache=True, inline="always")
def half_width(low: float, high: float) -> float:
    """The unit of a violation. A saturated window has no upper end, so its lower end gives it."""
    return min(max(abs(low), 1), 1e30) if high == np.inf else (high - low) / 2


@numba.njit(nogil=True, cache=True)
def half_widths(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """`half_width` for each of several intervals."""
    out = np.empty_like(low)
    for i in range(out.size):
        out[i] = half_width(low[i], high[i])
    return out


def garwood(counts: np.ndarray, q: float) -> tuple[np.ndarray, np.ndarray]:
    """Exact Poisson intervals with ``Φ(−q)`` in each tail, interpolated between whole counts."""
    low, high = _garwood_each(counts.ravel(), float(q), garwood_table(q))
    return low.reshape(counts.shape), high.reshape(counts.shape)


@lru_cache(maxsize=16)
def garwood_table(q: float) -> np.ndarray:
    """The two ends for each small count."""
    counts = np.arange(_TABLE_COUNTS + 1)
    tail = ndtr(-q)
    return np.c_[np.r_[0.0, gammaincinv(counts[1:], tail)], gammainccinv(counts + 1, tail)]


@numba.njit(nogil=True, cache=True)
def _garwood_each(counts: np.ndarray, q: float, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.empty_like(counts), np.empty_like(counts)
    for i in range(counts.size):
        low[i], high[i] = garwood_ends(counts[i], q, table)
    return low, high


@numba.njit(nogil=True, cache=True, inline="always")
def garwood_ends(count: float, q: float, table: np.ndarray) -> tuple[float, float]:
    """`garwood` for one count, in kernels."""
    if count > _TABLE_COUNTS:
        return _gamma_quantile(count, -q), _gamma_quantile(count + 1, q)
    whole = min(int(max(count, 0.0)), _TABLE_COUNTS - 1)
    part = max(count, 0.0) - whole
    low, high = table[whole, 0], table[whole, 1]
    return low + part * (table[whole + 1, 0] - low), high + part * (table[whole + 1, 1] - high)


@numba.njit(nogil=True, cache=True)
def _gamma_quantile(shape: float, z: float) -> float:
    """The Cornish-Fisher expansion; beyond the table it is off by under 1e-5 half-widths."""
    root = math.sqrt(shape)
    return shape + z * root + (z * z - 1) / 3 + (z**3 - 7 * z) / (36 * root)
