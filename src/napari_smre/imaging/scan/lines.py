"""What goes wrong from one scan line to the next: a bidirectional offset, jitter and flicker.

Each test compares a statistic with its own scatter, so it needs no noise model. All take planes
whose first line is an even one, with NaN for missing pixels.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

# Standard errors beyond which a fault is taken to be real.
_SURE = 5.0
_LEAST_SIDE = 16
_SEGMENTS = 10
# Differences of this order across the lines leave next to nothing of a blurred specimen.
_ORDER = 6
# By so much those differences' overlap raises the variance of a sum over lines.
_OVERLAP = 3.2
_MOST_JITTER = 8


def stabilised(plane: np.ndarray) -> np.ndarray:
    """The root of the light, whose variance is even, with hot and missing pixels filled in."""
    values = np.array(plane, np.float32)
    is_known = np.isfinite(values)
    if not is_known.any():
        return np.zeros_like(values)
    if not is_known.all():
        nearest = ndimage.distance_transform_edt(~is_known, None, False, True)
        values = values[tuple(nearest)]
    values -= np.quantile(values.ravel()[::7], 0.02)
    np.maximum(values, 0, out=values)
    beside = np.maximum(np.roll(values, 1, -1), np.roll(values, -1, -1))
    return np.sqrt(np.minimum(values, 3 * beside + 10 * values.mean()))


def line_offset(planes: Sequence[np.ndarray]) -> float:
    """How far the odd lines of `stabilised` planes lie to the right of the even ones, or 0.

    A slanted specimen shifts each line alike against the next. Only the scan alternates.
    """
    planes = [plane for plane in planes if min(plane.shape) >= _LEAST_SIDE]
    if not planes:
        return 0.0
    reach = min(min(plane.shape[1] for plane in planes) // 4, 48)
    down, up = [], []
    for plane in planes:
        slopes = ndimage.gaussian_filter1d(plane, 1.2, axis=1, order=1)
        scores = _correlations(slopes[:-1], slopes[1:], reach)
        pairs = len(scores) // 2
        down.append(scores[0::2][:pairs])
        up.append(scores[1::2][:pairs])
    to_odd, to_even = np.concatenate(down), np.concatenate(up)
    # The one sum is the other, moved by twice the offset.
    agreement = np.correlate(to_odd.sum(axis=0), to_even.sum(axis=0), "full")
    offset = (_summit(agreement) - 2 * reach) / 2
    lag = max(round(abs(offset)), 1) * (1 if offset > 0 else -1)
    both = to_odd + to_even[:, ::-1]
    gains = both[:, reach + lag] - both[:, reach - lag]
    # Rings along the line agree as well at a lag of half their period.
    if _significance(gains) < _SURE:
        return 0.0
    return float(offset)


def jitter(planes: Sequence[np.ndarray]) -> float:
    """The root mean square, in pixels, by which lines start early or late, or 0."""
    smooth = [ndimage.gaussian_filter1d(p, 1.5, axis=1) for p in planes if _is_large(p)]
    return _line_to_line(smooth, [np.gradient(plane, axis=1) for plane in smooth])


def flicker(planes: Sequence[np.ndarray]) -> float:
    """The root mean square share by which the brightness changes from line to line, or 0."""
    light = [plane**2 for plane in planes if _is_large(plane)]
    return _line_to_line(light, light)


def line_shifts(planes: Sequence[np.ndarray]) -> np.ndarray:
    """How far right of its place each line lies, from `stabilised` channels of one plane."""
    rows, columns = planes[0].shape
    shifts = np.zeros(rows, int)
    if not _is_large(planes[0]):
        return shifts
    reach = min(_MOST_JITTER, columns // 4)
    lags = np.arange(-reach, reach + 1)
    lines = np.array(planes)
    noise = np.mean(np.diff(lines, 2, axis=-1) ** 2, axis=(1, 2), keepdims=True) / 6
    lines = lines / np.sqrt(np.maximum(noise, 1e-12))
    padded = np.pad(lines, ((0, 0), (0, 0), (reach, reach)), mode="edge")
    views = np.lib.stride_tricks.sliding_window_view(padded, columns, axis=-1)
    spread = 2.0
    # Many neighbours first, as their own errors cancel; then the nearest, which are most alike.
    for width in (2.5, 2.0, 1.5, 1.2, 1.0, 1.0):
        weights = np.exp(-0.5 * (np.arange(-6, 7) / width) ** 2) * (np.arange(-6, 7) != 0)
        for turn in (np.s_[0::2], np.s_[1::2]):
            placed = views[:, np.arange(rows), shifts + reach]
            guide = ndimage.correlate1d(placed, weights / weights.sum(), axis=1, mode="mirror")
            guide = ndimage.gaussian_filter1d(guide[:, turn], 0.8, axis=-1)
            misses = np.array(
                [np.sum((views[:, turn, n] - guide) ** 2, axis=(0, 2)) for n in range(lags.size)]
            )
            # A line with little on it stays where it is.
            variance = np.maximum(misses.min(axis=0) / (len(lines) * columns), 1)
            costs = misses / variance + (lags[:, None] / spread) ** 2
            shifts[turn] = lags[np.argmin(costs, axis=0)]
        spread = max(float(shifts.std()), 0.3)
    return shifts


def _is_large(plane: np.ndarray) -> bool:
    return plane.shape[0] >= _LEAST_SIDE and plane.shape[1] >= 3 * _SEGMENTS


def _correlations(first: np.ndarray, second: np.ndarray, reach: int) -> np.ndarray:
    """For each row, how well `second` matches when it is taken to lie so far to the right."""
    size = fft.next_fast_len(first.shape[1] + reach, real=True)
    scores = fft.irfft(fft.rfft(first, size).conj() * fft.rfft(second, size), size)
    return scores[:, np.arange(-reach, reach + 1)].astype(float)


def _summit(values: np.ndarray) -> float:
    """Where the largest value lies, between the entries."""
    top = int(np.argmax(values))
    if not 0 < top < values.size - 1:
        return float(top)
    before, at, after = values[top - 1 : top + 2]
    return top + 0.5 * (before - after) / (before - 2 * at + after)


def _significance(gains: np.ndarray) -> float:
    """Standard errors by which the mean is above zero. No few entries can decide it."""
    limit = np.quantile(np.abs(gains), 0.9)
    gains = np.clip(gains, -limit, limit)
    return float(gains.mean() * math.sqrt(gains.size) / max(gains.std(), 1e-30))


def _line_to_line(planes: Sequence[np.ndarray], patterns: Sequence[np.ndarray]) -> float:
    """The size of a random multiple of `patterns` that is added to each line as a whole, or 0.

    Noise and specimen differ between distant parts of a line. A fault of the line does not.
    """
    if not planes:
        return 0.0
    apart = np.abs(np.subtract.outer(*[np.arange(_SEGMENTS)] * 2)) > 1
    smoothing = np.array([math.comb(_ORDER, n) for n in range(_ORDER + 1)], float)
    scores, energies = [], []
    for plane, pattern in zip(planes, patterns, strict=True):
        rough = np.diff(plane, _ORDER, axis=0) / np.float32(np.linalg.norm(smoothing))
        # Symmetric weights with a zero at the finest period: all but independent of `rough`.
        usual = ndimage.correlate1d(pattern, smoothing / smoothing.sum(), axis=0)
        usual = usual[_ORDER // 2 : -_ORDER // 2]
        starts = np.arange(_SEGMENTS) * plane.shape[1] // _SEGMENTS
        scores.append(np.add.reduceat(rough * usual, starts, axis=1))
        # Lines three apart share no noise, which would add to a square.
        shared = pattern[_ORDER // 2 - 1 : -_ORDER // 2 - 1] * pattern[_ORDER // 2 + 1 : -2]
        energies.append(np.add.reduceat(shared, starts, axis=1))
    score, energy = np.concatenate(scores).astype(float), np.concatenate(energies).astype(float)

    def pairs(values: np.ndarray) -> np.ndarray:
        return np.sum(values @ apart * values, axis=1)

    agreement, chance = pairs(score), np.sqrt(2 * pairs(score**2))
    is_lit = chance > 0
    if not is_lit.any():
        return 0.0
    if np.sum(agreement[is_lit] / chance[is_lit]) < _SURE * math.sqrt(_OVERLAP * is_lit.sum()):
        return 0.0
    weight = np.sum(pairs(energy)[is_lit] / chance[is_lit])
    return math.sqrt(np.sum(agreement[is_lit] / chance[is_lit]) / weight) if weight > 0 else 0.0
