"""Pooling a frame's photons with those of its neighbours in time, wherever nothing changed.

1. Each neighbour is scaled to the frame's own light, which allows for bleaching and blank frames.
2. It is moved back along the smooth motion that the frames show.
3. Slow change, too small for any one test, still blurs. So each part of the field takes the widths
   in time that have the least squared error there, by Stein's unbiased risk estimate.
4. A neighbour is left out wherever a window finds, at q, that it differs from the frame.
5. The frame stands alone wherever its photons contradict the pool, which is the keener test.

All of it is local, so a tile gets nearly what the whole frame would.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numba
import numpy as np

from napari_smre.imaging.movies.bins import Bins
from napari_smre.imaging.movies.comparison import TINY, ChangeTest, Comparison, passing
from napari_smre.imaging.movies.motion import find_flow, moved_back
from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation
from napari_smre.imaging.smoothing import without_dips

# Standard deviations of Gaussian windows, in PSF widths. The first is for the detail whose motion
# and risk are estimated, and is tested together with the next. The risk is averaged in the last.
_DETAIL, _WIDER_TESTS, _RISK_WINDOW = 0.45, (1.2, 3.0), 8.0
# In PSF widths: the side of the cells that hold smooth fields, and how far a change reaches.
_CELL, _REACH = 2.4, 1.3
# Between these multiples of q a weight falls from 1 to 0: a neighbour's, the whole pool's, and a
# neighbour's in the risk. Leaving out less than gross changes there would flatter the rest.
_NEIGHBOUR_LIMITS = (0.75, 1.05)
_POOL_LIMITS = (0.6, 0.85)
_GROSS_LIMITS = (1.3, 1.9)
# The narrowest width in time, as a standard deviation in frames, and the ratio to the next.
_NARROWEST, _WIDENING = 0.55, 1.6
# The restoration removes much of the noise that is left, but none of the blur in time.
_BIAS_WEIGHT = 2.0
# A width whose risk is higher by this share of one frame's noise counts 1/e as much.
_RISK_TOLERANCE = 0.02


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
    shape, by_lag = own.values.shape, {0: own, **neighbours}
    lags, thin = sorted(by_lag), (1,) * (3 - len(shape))
    frames = np.empty((len(lags), *thin, *shape), np.float32)
    for frame, data in zip(frames, map(by_lag.__getitem__, lags), strict=True):
        frame[...] = data.values - pedestal
        np.copyto(frame, np.nan, where=data.state == MISSING)
    fwhm, start = np.r_[thin, fwhm], (0, 0, 0, *(origin or ()))[-3:]
    # Finer bins would show no more of a blurred image.
    bins = Bins(frames.shape[1:], start, fwhm, 0.4 * fwhm + 0.8)
    cells, test = bins.grouped(_CELL), ChangeTest(own.counts, float(pedestal), float(q))

    flow = _flow(Comparison(frames, lags.index(0), bins, cells, test))
    frames = moved_back(frames, flow, bins, cells)
    comparison = Comparison(frames, lags.index(0), bins, cells, test)
    shares = _shares(comparison, np.array(lags))
    weights = shares * comparison.exposures
    factors = np.stack([weights * comparison.scales, weights, weights * shares], axis=-1)
    total, weights, squares = _weighted_sums(frames, factors, *bins.places).reshape(3, *shape)
    is_measured = own.state == MEASURED
    values = total / (weights + TINY) + np.float32(pedestal)
    if own.counts:
        # Interpolation leaves dips around lone photons.
        values = without_dips(values, np.ones(values.ndim))
    return replace(
        own,
        values=np.where(is_measured, values, own.values),
        exposure=np.where(is_measured, weights**2 / (squares + TINY), np.float32(1)),
    )


def _flow(frames: Comparison) -> np.ndarray:
    detail = frames.test.stabilised(*frames.means(_DETAIL))
    weights = frames.pixels * frames.presence * frames.exposures
    return find_flow(detail, weights, frames.own, frames.cells)


def _shares(frames: Comparison, lags: np.ndarray) -> np.ndarray:
    """How much of each frame joins the pool, in each bin. The own frame's share is 1."""
    own, bins, exposures = frames.own, frames.bins, frames.presence * frames.exposures
    windows = [frames.means(window) for window in (_DETAIL, *_WIDER_TESTS)]

    def largest_change(others: Sequence[np.ndarray], exposure: np.ndarray) -> np.ndarray:
        largest, paired = np.zeros_like(exposure), exposure / (1 + exposure)
        for other, (means, pixels) in zip(others, windows, strict=True):
            np.maximum(largest, frames.test.change(other, means[own], pixels * paired), out=largest)
        return bins.dilated(largest, _REACH)

    change = largest_change([means for means, _ in windows], exposures)
    similar = exposures * passing(change, _GROSS_LIMITS)
    similar[own] = 0
    shares = _least_risky(frames, *windows[0], similar, lags)
    shares *= bins.smooth(passing(change, _NEIGHBOUR_LIMITS), 0.3)
    shares[own] = 0

    weights = shares * exposures
    total, squares = weights.sum(axis=0) + TINY, np.einsum("t...,t...", weights, shares) + TINY
    pools = [np.einsum("t...,t...", weights, means) / total for means, _ in windows]
    shares *= bins.smooth(passing(largest_change(pools, total**2 / squares), _POOL_LIMITS), 0.3)
    shares[own] = 1
    return shares


def _least_risky(
    frames: Comparison,
    detail: np.ndarray,
    pixels: np.ndarray,
    exposures: np.ndarray,
    lags: np.ndarray,
) -> np.ndarray:
    """Shares that fall off with the lag, as a mix of Gaussians from no width up to an infinite."""
    count = 1 + max(math.ceil(math.log(0.6 * np.abs(lags).max() / _NARROWEST, _WIDENING)), 0)
    widths = np.r_[TINY, _NARROWEST * _WIDENING ** np.arange(count), np.inf]
    profiles = np.exp(-0.5 * (lags / widths[:, None]) ** 2).astype(np.float32)
    own_shares = 1 / (1 + np.tensordot(profiles, exposures, 1))
    moved = own_shares * np.tensordot(profiles, exposures * (detail - detail[frames.own]), 1)
    variance = frames.test.variance(frames.sums[frames.own], frames.pixels)
    noise = variance * own_shares**2 * (1 + np.tensordot(profiles**2, exposures, 1))
    # The pool's squared distance from the frame, less what the noise of both adds to that.
    bias = frames.pixels * pixels * moved**2 + (2 * own_shares - 1) * variance - noise
    risks = noise + _BIAS_WEIGHT * bias
    risks = frames.cells.smooth(frames.cells.sums(risks), _RISK_WINDOW)
    risks /= risks[0] + TINY
    votes = own_shares * frames.cells.spread(np.exp((risks.min(axis=0) - risks) / _RISK_TOLERANCE))
    return np.tensordot(profiles.T, votes / votes.sum(axis=0), 1)


@numba.njit(nogil=True, cache=True)
def _weighted_sums(
    frames: np.ndarray, factors: np.ndarray, planes: np.ndarray, rows: np.ndarray, bins: np.ndarray
) -> np.ndarray:
    """Over the frames that have a pixel: of it times its bin's first factor, and of the others."""
    sums, columns = np.zeros((3, *frames.shape[1:]), np.float32), bins.astype(np.uint32)
    for z, y, t in np.ndindex(len(planes), len(rows), len(frames)):
        values, factor = frames[t, z, y], factors[t, planes[z], rows[y]]
        first, second, third = sums[0, z, y], sums[1, z, y], sums[2, z, y]
        for x in range(len(columns)):
            if not np.isnan(values[x]):
                first[x] += factor[columns[x], 0] * values[x]
                second[x] += factor[columns[x], 1]
                third[x] += factor[columns[x], 2]
    return sums
