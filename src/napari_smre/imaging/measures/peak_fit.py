"""Blurred peaks on a sloping background, fitted to raw pixels by maximum likelihood."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import leastsq
from scipy.special import chdtrc, gammainc, kl_div, log_ndtr

from napari_smre.imaging.measures.peak_shapes import Shape

_TINY = 1e-12
# MINPACK's steps are relative to a parameter, so each is kept far from zero.
_ORIGIN = 100.0
# In blurred widths from a top: where the shape of a peak is judged.
_CORE = 1.5
# How often noise alone may pass for a misfit.
_FALSE_MISFIT = 0.002
# Bridges that give three peaks the moments of a Gaussian, and nearly those of a flat band.
BELL, FLAT_TOP = 4.0, 1.3


@dataclass(frozen=True)
class Pixels:
    """Known pixels in noise units, with their places along and beside a line of this length."""

    values: np.ndarray
    saturated: np.ndarray
    along: np.ndarray
    beside: np.ndarray
    length: float
    counts: bool

    def part(self, chosen: np.ndarray) -> "Pixels":
        arrays = ("values", "saturated", "along", "beside")
        return replace(self, **{name: getattr(self, name)[chosen] for name in arrays})

    def variance(self, expected: np.ndarray) -> np.ndarray:
        return np.maximum(expected, _TINY) if self.counts else np.ones_like(expected)

    def residuals(self, expected: np.ndarray) -> np.ndarray:
        """Signed roots of each pixel's deviance. A saturated value is only a lower limit."""
        values, clipped = self.values, self.saturated
        if self.counts:
            expected = np.maximum(expected, _TINY)
            residuals = np.copysign(
                np.sqrt(2 * np.abs(kl_div(values, expected))), values - expected
            )
        else:
            residuals = values - expected
        if clipped.any():
            limit, mean = values[clipped], expected[clipped]
            if self.counts:
                surprise = -np.log(np.maximum(gammainc(np.maximum(limit, _TINY), mean), 1e-300))
            else:
                surprise = -log_ndtr(mean - limit)
            residuals[clipped] = np.sqrt(2 * np.abs(surprise))
        return residuals


@dataclass(frozen=True)
class Misfit:
    """How far a profile lies from its fit.

    It `is_sure` if noise does not explain it. `dispersion` is the deviance for each degree of
    freedom, and at least 1. `share` is the misfit beyond noise over the peaks, both as L2 norms.
    """

    is_sure: bool
    dispersion: float
    share: float


@dataclass(frozen=True)
class Peaks:
    """Any number of peaks of one shape and width, on a background given at the line's two ends.

    A `bridge` joins two peaks into one body. Both get their mean height, and a third between them
    gets this multiple of it.
    """

    shape: Shape
    ends: tuple[float, ...]
    heights: tuple[float, ...] = ()
    centres: tuple[float, ...] = ()
    poses: tuple[float, ...] = ()
    width: float = 0.0
    bridge: float = 0.0
    deviance: float = math.nan

    @property
    def blurred_width(self) -> float:
        return self.shape.blurred_width(self.width)

    @property
    def separation(self) -> float:
        first, last = self.centres
        return self.shape.separation(last - first, self.poses)

    def expected(self, pixels: Pixels) -> np.ndarray:
        first, last = self.ends
        background = first + (last - first) / pixels.length * pixels.along
        return background + self.above_background(pixels)

    def above_background(self, pixels: Pixels) -> np.ndarray:
        total, peaks = np.zeros(pixels.along.shape), self._unjoined() if self.bridge else self
        for height, centre, pose in zip(peaks.heights, peaks.centres, peaks.poses, strict=True):
            total += height * self.shape.values(
                pixels.along - centre, pixels.beside, self.width, pose
            )
        return total

    def with_another(self, pixels: Pixels) -> "Peaks":
        """A starting point with one more peak, where the data most exceed the fit."""
        bins = np.rint(np.maximum(pixels.along, 0)).astype(int)
        sizes = np.bincount(bins).astype(float)
        excess = np.bincount(bins, pixels.values - self.expected(pixels))
        finest = self.shape.finest
        widths = [self.width] if self.heights else np.geomspace(finest / 2, pixels.length / 3, 6)
        candidates = []
        for width in widths:
            sigma = math.hypot(max(width, 0), finest) / 2.355
            light, weight = (gaussian_filter1d(a, sigma, mode="constant") for a in (excess, sizes))
            heights = light / np.maximum(weight, 1e-9)
            scores = heights * np.sqrt(weight * sigma)
            top = int(np.argmax(scores))
            candidates.append((scores[top], 1.5 * heights[top], float(top), float(width)))
        _, height, centre, width = max(candidates)
        return replace(
            self,
            heights=(*self.heights, height),
            centres=(*self.centres, centre),
            poses=(*self.poses, self.poses[0] if self.poses else 0.0),
            width=width,
        )

    def split(self) -> "Peaks":
        """A starting point with two thin peaks in the place of this one."""
        (height,), (centre,), reach = self.heights, self.centres, self.blurred_width / 3
        centres = centre - reach, centre + reach
        return Peaks(self.shape, self.ends, (0.8 * height,) * 2, centres, self.poses * 2)

    def joined(self, bridge: float) -> "Peaks":
        """A starting point with these two peaks as one body, of the same light and variance."""
        places, share = np.array([self.centres, self.poses]), 2 / (2 + bridge)
        middle = places.mean(axis=1, keepdims=True)
        centres, poses = map(tuple, (middle + (places - middle) / math.sqrt(share)).tolist())
        heights = tuple(share * height for height in self.heights)
        return Peaks(self.shape, self.ends, heights, centres, poses, self.width, bridge)

    def _unjoined(self) -> "Peaks":
        """The three peaks that make up a body."""
        height, centre, pose = (sum(pair) / 2 for pair in (self.heights, self.centres, self.poses))
        heights, centres = (height, height, self.bridge * height), (*self.centres, centre)
        return Peaks(self.shape, self.ends, heights, centres, (*self.poses, pose), self.width)

    def fitted(self, pixels: Pixels, free: Collection[str] = ()) -> "Peaks":
        """The likeliest peaks near these. "width" and "poses" move only if they are `free`."""
        size, moved = self._parameters(pixels, free)
        point, _, details, _, _ = leastsq(
            lambda point: pixels.residuals(moved(point - _ORIGIN).expected(pixels)),
            np.full(size, _ORIGIN),
            full_output=True,
            ftol=1e-3 / max(pixels.values.size, 100),
            maxfev=30 * (size + 1),
            epsfcn=1e-12,
            factor=0.1,
            diag=np.ones(size),
        )
        return replace(moved(point - _ORIGIN), deviance=float(details["fvec"] @ details["fvec"]))

    def separation_error(self, pixels: Pixels, free: Collection[str]) -> float:
        """Its standard deviation by the Fisher information, with all else unknown too."""
        size, moved = self._parameters(pixels, free)
        step, expected = 1e-3, self.expected(pixels)
        nearby = [moved(shift) for shift in step * np.eye(size)]
        slopes = np.array([peaks.expected(pixels) - expected for peaks in nearby])
        gradient = np.array([peaks.separation - self.separation for peaks in nearby])
        # No pixel is so dark that it would fix the fit by itself.
        weights = ~pixels.saturated / pixels.variance(np.maximum(expected, 1e-3))
        information = (slopes * weights) @ slopes.T
        return math.sqrt(abs(gradient @ np.linalg.pinv(information, hermitian=True) @ gradient))

    def misfit(self, pixels: Pixels) -> Misfit:
        """Judged on sums along the structure, whose brightness may well vary."""
        pose = float(np.mean(self.poses))
        across = self.shape.across(pixels.along, pixels.beside, pose)
        tops = self.shape.across(np.array(self.centres), np.zeros(1), pose)
        in_core = np.abs(across[:, None] - tops).min(axis=1) <= _CORE * self.blurred_width
        bins = np.rint((across - tops[0]) / max(self.blurred_width / 4, 1)).astype(int)
        expected = self.expected(pixels)
        weights = (None, pixels.values, expected, self.above_background(pixels), in_core)
        sums = np.array([np.bincount(bins - bins.min(), w) for w in weights], float)
        used = (sums[0] > 0) & (np.bincount(bins - bins.min(), pixels.saturated) == 0)
        sizes, seen, mean, light, core = sums[:, used]
        variance = np.maximum(mean, _TINY) if pixels.counts else sizes
        if pixels.counts:
            # Williams's correction: at few counts the deviance runs above its χ² law.
            deviance = 2 * kl_div(seen, variance) / (1 + 1 / (6 * np.maximum(mean, 1)))
        else:
            deviance = (seen - mean) ** 2 / sizes
        # A long, quiet line must not dilute what is wrong with the peak itself.
        core, unknowns = core > 0, 2 + 2 * len(self.heights)
        tests = [(max(part.size - unknowns, 2), part.sum()) for part in (deviance, deviance[core])]
        excess = np.sum((((seen - mean) ** 2 - variance) / sizes)[core])
        return Misfit(
            any(chdtrc(*test) < _FALSE_MISFIT for test in tests),
            max(1.0, *(float(total) / degrees for degrees, total in tests)),
            math.sqrt(max(excess, 0) / max(np.sum(light**2 / sizes), _TINY)),
        )

    def _parameters(
        self, pixels: Pixels, free: Collection[str]
    ) -> tuple[int, Callable[[np.ndarray], "Peaks"]]:
        """How many numbers may move, and the peaks after any such move."""
        count, finest = len(self.heights), self.shape.finest
        # Roots keep light positive. One that started at zero would stay there.
        ends = np.sqrt(np.maximum(self.ends, 1e-3)) if pixels.counts else self.ends
        roots = np.sqrt(np.maximum(self.heights, 1e-3))
        # The image is smooth in the width's square, through zero too.
        square = self.width * abs(self.width) / finest
        start = np.r_[ends, square, roots, self.centres, self.poses]
        moves = np.repeat([True, "width" in free, True, "poses" in free], [2, 1, 2 * count, count])

        def moved(shift: np.ndarray) -> Peaks:
            point = start.copy()
            point[moves] += shift
            first, last, square, *rest = point.tolist()
            width = math.copysign(math.sqrt(abs(square) * finest), square)
            return Peaks(
                self.shape,
                (first**2, last**2) if pixels.counts else (first, last),
                tuple(root**2 for root in rest[:count]),
                tuple(rest[count : 2 * count]),
                tuple(rest[2 * count :]),
                min(max(width, -finest), pixels.length),
                self.bridge,
            )

        return int(moves.sum()), moved
