"""Noise that neighbouring pixels share, as after a slow detector, interpolation or smoothing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_smre.imaging.smoothing import difference_weights

_LAGS = 8
# A very bright specimen leaks through differences. Higher orders are tried while they find
# neighbours to correlate less by this much, which noise would not.
_ORDERS, _LEAK = (4, 12, 28), 0.05
_MOSTLY_ROUNDING = 0.2
_NEIGHBOURHOOD = 13
# Standard errors by which a correlation must differ from none.
_SURE = 5.0
# Pixels that correlate less than this may be taken together for measuring the variance.
_WEAK = 0.2
# Beyond the nearest ones more is allowed, since the specimen leaks into wider differences.
_WEAK_FURTHER = 0.45


@dataclass(frozen=True)
class Correlation:
    """Along one axis, between the noise of pixels 1, 2, ... apart. Empty if there is none.

    An analogue baseline wanders too, which gives a share of the variance to whole lines.
    """

    lags: tuple[float, ...] = ()
    shared_by_line: float = 0.0

    @property
    def run(self) -> float:
        """The variance of a long sum, over what independent pixels would give."""
        return max(1 + 2 * sum(self.lags), 1.0)

    @property
    def smear(self) -> float:
        """The variance, in pixels², of the blur that made white noise so."""
        return max(sum(lag**2 * share for lag, share in enumerate(self.lags, 1)), 0) / self.run

    @property
    def stride(self) -> int:
        limits = [_WEAK, *[_WEAK_FURTHER] * _LAGS]
        return 1 + sum(share > limit for share, limit in zip(self.lags, limits, strict=False))

    @property
    def seen(self) -> float:
        """The share of a pixel's variance that differences at the stride show."""
        near, far, *_ = (*self.lags[self.stride - 1 :: self.stride], 0.0, 0.0)
        return 1 - 1.4 * near + 0.4 * max(far, 0) - self.shared_by_line


def measure_correlation(
    samples: Sequence[np.ndarray], quantum: float, least: float
) -> list[Correlation]:
    """For each axis. It counts if neighbours correlate by `least`; values are rounded to `quantum`.

    Differences across an axis remove the specimen, and leave the noise along it as it is.
    """
    return [_along(samples, axis, quantum, least) for axis in range(samples[0].ndim)]


def _along(samples: Sequence[np.ndarray], axis: int, quantum: float, least: float) -> Correlation:
    found, before = Correlation(), math.inf
    for order in _ORDERS:
        parts = (_lagged_products(sample, axis, quantum, order) for sample in samples)
        sums = sum(parts, np.zeros(1))
        if sums.size == 1 or not sums[1]:
            break
        count, power, rounding, *products = sums
        # Where rounding is much of what is left, higher orders see no more of the noise.
        if order > _ORDERS[0] and rounding > _MOSTLY_ROUNDING * power:
            break
        # Overlapping differences are worth fewer independent ones.
        error = math.sqrt(1.5 * math.sqrt(order) / count)
        shares = np.divide(products, power - rounding)
        # Fisher's z, whose error does not depend on the correlation.
        now = math.atanh(np.clip(shares[0], -0.999, 0.999))
        if now > before - max(_LEAK, 3 * error):
            break
        if products[0] / power < max(least, _SURE * error):
            return Correlation()
        found, before = _from_shares(np.minimum(shares, 0.95), error), now
    return found


def _from_shares(shares: np.ndarray, error: float) -> Correlation:
    if shares[-1] >= shares[0] / 3:
        return Correlation((), min(shares[0], _WEAK))
    # Cubic interpolation leaves negative lags too.
    is_clear = np.abs(shares) > 2 * error * math.sqrt(1 + 2 * shares[0])
    return Correlation(tuple(shares[np.logical_and.accumulate(is_clear)].tolist()))


def _lagged_products(sample: np.ndarray, axis: int, quantum: float, order: int) -> np.ndarray:
    """Sums over the plainer half: pixels, their power, its part from rounding, and each lag's."""
    others = [a for a, side in enumerate(sample.shape) if a != axis and side > 3 * order]
    if not others or sample.shape[axis] < 2 * _LAGS:
        return np.zeros(1)
    values = np.moveaxis(sample, (others[-1], axis), (-2, -1))
    weights = difference_weights(order)
    noise = ndimage.correlate1d(values, weights, -2, mode="constant", cval=np.nan)
    is_known = np.isfinite(noise)
    if not is_known.any():
        return np.zeros(1)
    noise = np.where(is_known, noise, 0)

    def nearby(field: np.ndarray, side: int) -> np.ndarray:
        return ndimage.uniform_filter(field, side, axes=(-2, -1))

    power = nearby(noise**2, _NEIGHBOURHOOD)
    is_known &= power > 1e-9 * power.max()
    if not is_known.any():
        return np.zeros(1)
    # Slopes across the axis tell structure, and are next to independent of these differences.
    slope = np.gradient(nearby(np.nan_to_num(values - np.nanmedian(values)), 3), axis=-2)
    structure = nearby(slope**2, 5)
    weight = np.zeros_like(power)
    is_plain = is_known & (structure <= np.quantile(structure[is_known], 0.6))
    np.divide(1, power, out=weight, where=is_plain)
    rounding = np.sum(weight * np.minimum(quantum**2 / 12, 0.7 * power))
    weighted = weight * noise
    products = [
        np.sum(weighted[..., :-lag] * noise[..., lag:] + weighted[..., lag:] * noise[..., :-lag])
        for lag in range(1, _LAGS + 1)
    ]
    return np.array([is_plain.sum(), np.sum(weighted * noise), rounding, *np.divide(products, 2)])
