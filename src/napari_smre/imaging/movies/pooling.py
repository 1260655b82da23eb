"""Pooling a frame's photons with those of its neighbours in time, wherever nothing changed.

1. Each neighbour is scaled to the frame's own light, which allows for bleaching and blank frames.
2. Slow change, too small for any one test, still blurs. So each part of the field takes the widths
   in time that have the least squared error there, by Stein's unbiased risk estimate.
3. A neighbour is left out wherever a window finds, at q, that it differs from the frame.
4. The frame stands alone wherever its photons contradict the pool, which is the keener test.

All of it is local, so a tile gets what the whole frame would.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_smre.imaging.movies.bins import Bins
from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation

# Standard deviations of Gaussian windows, in PSF widths: those of the tests, the one in which light
# is matched, the detail whose error is estimated, and the one over which that error is averaged.
_TEST_WINDOWS = (0.45, 1.2, 3.0)
_LIGHT_WINDOW = 8.0
_DETAIL = 0.5
_RISK_WINDOW = 6.0
# Between these multiples of q a weight falls from 1 to 0: a neighbour's, the whole pool's, and a
# neighbour's in the risk. Leaving out less than gross changes there would flatter the rest.
_NEIGHBOUR_LIMITS = (0.75, 1.05)
_POOL_LIMITS = (0.6, 0.85)
_GROSS_LIMITS = (1.3, 1.9)
# The narrowest width in time, as a standard deviation in frames, and the ratio to the next.
_NARROWEST, _WIDENING = 0.55, 1.6
# A width whose risk is higher by this share of one frame's noise counts 1/e as much.
_RISK_TOLERANCE = 0.03
# A far brighter neighbour counts as no more frames than this.
_MOST_EXPOSURE = 4.0
_TINY = np.float32(1e-12)


@dataclass(frozen=True)
class _Binned:
    """Means in bins, on the own frame's scale, and the frames' worth of light behind each."""

    values: np.ndarray
    exposure: np.ndarray

    def weighted(self, share: np.ndarray) -> "_Binned":
        return _Binned(self.values, share * self.exposure)


def pool_frames(
    own: Observation,
    neighbours: Mapping[int, Observation],
    fwhm: np.ndarray,
    q: float,
    pedestal: float = 0.0,
    origin: Sequence[int] | None = None,
) -> Observation:
    """A weighted mean over time, on the frame's own scale, with each pixel's `exposure`.

    Parameters
    ----------
    own, neighbours
        The same block of a frame, and of other frames by their lag. Pixels that are missing or
        saturated in `own` stay as they are.
    fwhm
        The PSF's, in pixels along each axis.
    q
        The standard deviations by which frames must differ for that to be a change.
    pedestal
        The even light in the values that stands for read noise, and does not bleach.
    origin
        Where the block starts in the frame.
    """
    shape = own.values.shape
    bins = Bins(shape, origin or (0,) * len(shape), fwhm)
    comparison = _Comparison(own, bins, q, pedestal)
    scales, frames = zip(*map(comparison.matched, neighbours.values()), strict=True)
    changes = [comparison.change(frame) for frame in frames]
    similar = [f.weighted(_passing(c, _GROSS_LIMITS)) for f, c in zip(frames, changes, strict=True)]
    in_time = comparison.shares_in_time(similar, np.array(list(neighbours)))
    shares = [s * _passing(c, _NEIGHBOUR_LIMITS) for s, c in zip(in_time, changes, strict=True)]
    kept = _passing(comparison.change(_mean(frames, shares)[0]), _POOL_LIMITS)

    total = own.values.astype(np.float32)
    weights, squares = np.ones_like(total), np.ones_like(total)
    for data, scale, frame, share in zip(neighbours.values(), scales, frames, shares, strict=True):
        share = share * kept
        weight = bins.spread(share * frame.exposure) * (data.state != MISSING)
        light = (data.values - pedestal).astype(np.float32) * bins.spread(scale)
        total += weight * (light + pedestal)
        weights += weight
        squares += weight * bins.spread(share)
    is_measured = own.state == MEASURED
    values = np.where(is_measured, total / weights, own.values)
    return replace(
        own,
        values=np.maximum(values, 0) if own.counts else values,
        exposure=np.where(is_measured, weights**2 / squares, np.float32(1)),
    )


def _passing(change: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    return np.clip((limits[1] - change) / (limits[1] - limits[0]), 0, 1)


def _mean(frames: Sequence[_Binned], shares: Iterable[np.ndarray]) -> tuple[_Binned, np.ndarray]:
    """The weighted mean, and the sum of the weights."""
    total, weights, squares = (np.zeros_like(frames[0].values) for _ in range(3))
    for frame, share in zip(frames, shares, strict=True):
        weight = share * frame.exposure
        total += weight * frame.values
        weights += weight
        squares += weight * share
    return _Binned(total / (weights + _TINY), weights**2 / (squares + _TINY)), weights


class _Comparison:
    """Compares other frames with one's own."""

    def __init__(self, own: Observation, bins: Bins, q: float, pedestal: float) -> None:
        self._bins, self._q, self._counts, self._pedestal = bins, q, own.counts, pedestal
        self._own = self._binned(own)

    def matched(self, data: Observation) -> tuple[np.ndarray, _Binned]:
        """The smooth factor that gives a neighbour the own frame's light, and it so scaled."""
        other = self._binned(data)
        shared = np.minimum(self._own.exposure, other.exposure)
        # A flash is no bleaching, so the factor is measured again without what changed.
        unchanged = _passing(self.change(self._scaled(other, shared)[1]), _NEIGHBOUR_LIMITS)
        return self._scaled(other, shared * (unchanged + 0.01))

    def change(self, other: _Binned) -> np.ndarray:
        """The largest difference in the windows near each bin, in q standard deviations."""
        bins, own = self._bins, self._own
        # The inverse of the difference's variance, where one frame's is 1.
        weights = own.exposure * other.exposure / (own.exposure + other.exposure + _TINY)
        largest = np.zeros_like(weights)
        for window in _TEST_WINDOWS:
            area = bins.area(window)
            ours, theirs = (area * bins.smooth(weights * f.values, window) for f in (own, other))
            if self._counts:
                # Square roots have even noise. The half keeps single photons from counting.
                scores = 2 * (np.sqrt(ours.clip(0) + 0.5) - np.sqrt(theirs.clip(0) + 0.5))
            else:
                scores = (ours - theirs) / np.sqrt(area * bins.smooth(weights, window) + _TINY)
            np.maximum(largest, bins.dilate(np.abs(scores), 0.5 + window / 2), out=largest)
        return bins.smooth(largest, 0.3) / self._q

    def shares_in_time(self, frames: Sequence[_Binned], lags: np.ndarray) -> np.ndarray:
        """Each neighbour's weight in each bin, where the own frame's is 1."""
        bins, own = self._bins, self._own
        count = 1 + max(math.ceil(math.log(0.6 * np.abs(lags).max() / _NARROWEST, _WIDENING)), 0)
        widths = np.r_[_NARROWEST * _WIDENING ** np.arange(count), np.inf]
        profiles = np.exp(-0.5 * (lags / widths[:, None]) ** 2).astype(np.float32)
        variance = own.exposure * own.values if self._counts else own.exposure
        noise = bins.smooth(variance, _RISK_WINDOW) + _TINY
        # The first candidate is the frame alone.
        risks, totals = [np.ones_like(noise)], [np.ones_like(noise)]
        for profile in profiles:
            others, weights = _mean(frames, profile)
            borrowed = weights / (1 + weights)
            moved = bins.smooth(borrowed * own.exposure * (others.values - own.values), _DETAIL)
            # The pool's squared distance from the frame, less what the frame's noise adds to that.
            risk = bins.area(_DETAIL) * moved**2 + (1 - 2 * borrowed) * variance
            risks.append(bins.smooth(risk, _RISK_WINDOW) / noise)
            totals.append(1 + weights)
        votes = np.exp((np.min(risks, axis=0) - risks) / _RISK_TOLERANCE) / totals
        return np.tensordot(profiles.T, votes[1:] / votes.sum(axis=0), 1)

    def _binned(self, data: Observation) -> _Binned:
        known = self._bins.means(data.state != MISSING)
        return _Binned(self._bins.means(data.values) / (known + _TINY), known)

    def _scaled(self, other: _Binned, where: np.ndarray) -> tuple[np.ndarray, _Binned]:
        bins, pedestal = self._bins, self._pedestal
        ours, theirs = (
            bins.smooth(where * (frame.values - pedestal), _LIGHT_WINDOW).clip(0)
            for frame in (self._own, other)
        )
        # Light that the read noise hides tells no ratio.
        area = bins.area(_LIGHT_WINDOW)
        least = 1e-3 / area + 3 * np.sqrt((pedestal if self._counts else 1) / area)
        scale = (ours + least) / (theirs + least)
        exposure = scale**-2
        if self._counts:
            exposure *= (ours + pedestal + least) / (theirs + pedestal + least)
        values = (other.values - pedestal) * scale + pedestal
        return scale, _Binned(values, other.exposure * np.minimum(exposure, _MOST_EXPOSURE))
