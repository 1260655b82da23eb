"""A strip along a line or a bent path: its mean profile, and that profile's confidence band."""

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter1d
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.special import gammainccinv, gammaincinv, ndtri

from napari_smre.imaging.noise.observation import MISSING, SATURATED, Observation

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Strip:
    """A path through (row, column) points, and the width over which it is averaged.

    Neighbouring points differ. Lengths are in the finer of the two pixel sizes; `spacing` is each
    axis's pixel in that unit.
    """

    points: np.ndarray
    width: float
    spacing: tuple[float, float] = (1.0, 1.0)

    @cached_property
    def _stations(self) -> np.ndarray:
        """The distance along the path of each of its points."""
        steps = np.diff(self.points, axis=0) * self.spacing
        return np.r_[0, np.cumsum(np.hypot(*steps.T))]

    @property
    def length(self) -> float:
        return float(self._stations[-1])

    @property
    def distance(self) -> np.ndarray:
        """Where the profile is sampled: at both ends, and at most a pixel apart."""
        return np.linspace(0, self.length, math.ceil(self.length - _ROUNDING) + 1)

    def heading(self, distance: np.ndarray | float) -> np.ndarray:
        """The unit vectors along the path at these distances."""
        steps = np.diff(self.points, axis=0) * self.spacing / np.diff(self._stations)[:, None]
        return steps[np.searchsorted(self._stations[1:-1], distance)]

    def region(self, shape: tuple[int, ...], margin: float) -> tuple[slice, ...]:
        """The part of an image that holds the strip with this margin."""
        reach = (self.width / 2 + margin) / np.array(self.spacing) + 1
        first = np.maximum(np.floor(self.points.min(axis=0) - reach), 0).astype(int)
        end = np.minimum(np.ceil(self.points.max(axis=0) + reach) + 1, shape).astype(int)
        return tuple(map(slice, first.tolist(), end.tolist()))

    def within(self, region: tuple[slice, ...]) -> "Strip":
        """The same strip in the coordinates of a crop."""
        return replace(self, points=self.points - [part.start for part in region])

    def at_least(self, width: float) -> "Strip":
        return replace(self, width=max(self.width, width))

    def coordinates(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far along the path, and how far beside it, these (row, column) pixels lie."""
        places, samples = pixels * self.spacing, self._samples
        _, nearest = KDTree(samples).query(places)
        offsets, distance = places - samples[nearest], self.distance[nearest]
        heading = self.heading(distance)
        return distance + np.sum(offsets * heading, 1), np.sum(offsets * sideways(heading), 1)

    def spans(self, along: np.ndarray) -> np.ndarray:
        """Whether pixels that lie this far along the line are between its ends."""
        return (along >= -0.5) & (along <= self.length + 0.5)

    def holds(self, beside: np.ndarray) -> np.ndarray:
        """Whether pixels that lie this far beside the line are in the strip: a row, at least."""
        row = np.max(np.abs(sideways(self.heading(self.distance))) * self.spacing)
        return np.abs(beside) <= max(self.width, row) / 2 + _ROUNDING

    def mean(self, pixels: np.ndarray) -> np.ndarray:
        """The profile of any image. NaN where the strip has no finite pixel."""
        return self.lane_means(pixels, 1)[0]

    def lane_means(self, pixels: np.ndarray, count: int) -> np.ndarray:
        """The profiles of so many narrower strips, which lie side by side in this one."""
        known = np.isfinite(pixels)
        values = np.where(known, pixels, 0).ravel()
        lanes = [_weights(places, known) for places in np.array_split(self._places, count, axis=1)]
        return np.array([np.where(lane.sum(axis=1) > 0, lane @ values, np.nan) for lane in lanes])

    def band(self, data: Observation, confidence: float) -> tuple[np.ndarray, np.ndarray]:
        """Limits that hold the noise-free profile at all its points at once, this often."""
        tail = (1 - confidence) / (2 * self.distance.size)
        weights = _weights(self._places, data.state != MISSING)
        squares, values = weights.multiply(weights), data.values.ravel()
        mean = np.where(weights.sum(axis=1) > 0, weights @ values, np.nan)
        if data.counts:
            heaviest = weights.max(axis=1).toarray().ravel()
            low, high = _gamma_limits(mean, squares @ values, heaviest, tail)
        else:
            half_width = -ndtri(tail) * np.sqrt(squares.sum(axis=1))
            low, high = mean - half_width, mean + half_width
        bias = self._interpolation_bias(data.filled())
        low, high = np.maximum(low - bias, 0 if data.counts else -np.inf), high + bias
        high[weights @ (data.state == SATURATED).ravel() > 0] = np.inf
        return low, high

    @property
    def _samples(self) -> np.ndarray:
        """The places of the profile's points, in the finest pixels."""
        axes = (self.points * self.spacing).T
        return np.column_stack([np.interp(self.distance, self._stations, axis) for axis in axes])

    @property
    def _places(self) -> np.ndarray:
        """For each point of the profile, the (row, column) places across that are averaged."""
        count = math.ceil(self.width - _ROUNDING)
        beside = np.linspace(1 - self.width, self.width - 1, count)[:, None] / 2
        across = beside * sideways(self.heading(self.distance))[:, None]
        return (self._samples[:, None] + across) / self.spacing

    def _interpolation_bias(self, pixels: np.ndarray) -> np.ndarray:
        """How far interpolation moves each point. On a bright, sharp top that exceeds the noise."""
        spline, linear = (
            map_coordinates(pixels, self._places.T, order=order, mode="nearest") for order in (5, 1)
        )
        return maximum_filter1d(np.abs(np.mean(spline - linear, axis=0)), 3)


def _weights(points: np.ndarray, known: np.ndarray) -> csr_array:
    """Each pixel's share in each point: bilinear, and averaged across over what is known."""
    samples = np.indices(points.shape[:2])[0]
    parts = []
    for corner in itertools.product((0, 1), repeat=2):
        pixels = np.floor(points).astype(int) + corner
        shares = np.prod(1 - np.abs(points - pixels), axis=-1)
        used = (shares > _ROUNDING) & np.all((pixels >= 0) & (pixels < known.shape), axis=-1)
        used[used] = known[tuple(pixels[used].T)]
        parts.append((shares[used], samples[used], pixels[used] @ (known.shape[1], 1)))
    shares, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    shares /= np.bincount(rows, shares, len(points))[rows]
    return csr_array((shares, (rows, columns)), shape=(len(points), known.size))


def sideways(heading: np.ndarray) -> np.ndarray:
    """The unit vectors square to these."""
    return heading[..., ::-1] * (1, -1)


def _gamma_limits(
    mean: np.ndarray, variance: np.ndarray, heaviest: np.ndarray, tail: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fay and Feuer's limits on a weighted sum of counts; the exact ones for equal weights."""
    with np.errstate(divide="ignore", invalid="ignore"):
        low = np.where(mean == 0, 0, variance / mean * gammaincinv(mean**2 / variance, tail))
        mean, variance = mean + heaviest, variance + heaviest**2
        return low, variance / mean * gammainccinv(mean**2 / variance, tail)
