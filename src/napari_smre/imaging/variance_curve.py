"""How the noise's variance depends on brightness, measured on a single image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import ndimage

# Orthogonal polynomials. The highest order sees noise alone; the next one sees structure first.
_EVEN_2D, _ODD_2D = np.array([1, -2, 1]) / math.sqrt(6), np.array([1, 0, -1]) / math.sqrt(2)
_EVEN_1D = np.array([1, -4, 6, -4, 1]) / math.sqrt(70)
_ODD_1D = np.array([1, -2, 0, 2, -1]) / math.sqrt(10)
# Overlapping cells share pixels: this many are worth one independent cell.
_OVERLAP = 3.8
_SMALLEST_GROUP = 120


@dataclass(frozen=True)
class Line:
    """``variance = slope * (mean - root)``, held as a point on it and the standard errors."""

    slope: float
    slope_error: float
    mean: float
    variance: float
    variance_error: float

    @property
    def root(self) -> float:
        """The brightness at which the variance would vanish."""
        return self.mean - self.variance / self.slope

    @property
    def root_error(self) -> float:
        """The standard error of `root`."""
        tilt = self.variance * self.slope_error / self.slope
        return math.hypot(self.variance_error, tilt) / self.slope


@dataclass(frozen=True)
class VarianceCurve:
    """Groups of small cells, from dark to bright, and the middle pixels of each group's cells."""

    means: np.ndarray
    variances: np.ndarray
    pixels: tuple[np.ndarray, ...]

    @property
    def sizes(self) -> np.ndarray:
        """How many independent cells each group is worth."""
        return np.array([group.size for group in self.pixels]) / _OVERLAP

    def part(self, chosen: np.ndarray) -> "VarianceCurve":
        """The groups where ``chosen`` is true."""
        pixels = tuple(self.pixels[index] for index in np.flatnonzero(chosen))
        return VarianceCurve(self.means[chosen], self.variances[chosen], pixels)

    def pooled_variance(self) -> float:
        """The variance, if it is the same everywhere."""
        return float(np.average(self.variances, weights=self.sizes))

    def dispersion(self, gain: float, offset: float) -> tuple[float, float]:
        """The variance over what Poisson noise would give, and its standard error."""
        photons = np.maximum(self.means - offset, 0) / gain
        weights = self.sizes / (2 * photons + 0.3)
        expected = weights @ photons
        if expected == 0:
            return math.inf, 0.0
        return float(weights @ self.variances / gain**2 / expected), 1 / math.sqrt(expected)

    def line(self) -> Line:
        """The better determined of two fits: across the groups, or to a flat field's skew."""
        skew = self._line_from_skew()
        if self.means.size < 3 or np.ptp(self.means) == 0:
            return skew
        across = self._line_across_groups()
        return across if across.slope_error < 3 * skew.slope_error else skew

    def _line_across_groups(self) -> Line:
        expected, trust = self.variances, np.ones(self.means.size)
        floor = 0.01 * self.pooled_variance()
        for _ in range(8):
            # The 1% keeps a huge background from outvoting the rest on small departures.
            errors = (expected + floor) * np.sqrt(2 / self.sizes + 0.01**2)
            weights = trust / errors**2
            mean = np.average(self.means, weights=weights)
            variance = np.average(self.variances, weights=weights)
            leverage = weights @ (self.means - mean) ** 2
            slope = weights @ ((self.means - mean) * (self.variances - variance)) / leverage
            fitted = variance + slope * (self.means - mean)
            trust = 1 / (1 + ((self.variances - fitted) / (3 * errors)) ** 2)
            expected = np.maximum(fitted, self.variances / 2)
        return Line(slope, leverage**-0.5, mean, variance, weights.sum() ** -0.5)

    def _line_from_skew(self) -> Line:
        # Poisson noise has a third moment of gain * variance. The top groups hold any structure.
        plain = self.part(np.cumsum(self.sizes) - self.sizes < 0.9 * self.sizes.sum())
        residuals = np.concatenate([group - group.mean() for group in plain.pixels])
        mean, variance = np.average(plain.means, weights=plain.sizes), plain.pooled_variance()
        variance_error = variance * math.sqrt(2 / plain.sizes.sum())
        squares = residuals**2
        spread = squares.mean()
        if not 0 < spread < 1.1 * variance + 4 * variance_error:
            return Line(0.0, math.inf, mean, variance, variance_error)
        slope = (squares * residuals).mean() / spread
        influence = np.std(residuals * (squares - 3 * spread) - slope * squares) / spread
        error = max(influence, math.sqrt(6 * spread)) / math.sqrt(residuals.size)
        return Line(slope, error, mean, variance, variance_error)


def measure_variance(samples: Sequence[np.ndarray]) -> VarianceCurve | None:
    """The curve of arrays in which NaN is missing. None if they show no noise at all.

    Cells are grouped by the brightness *around* them. Grouping them by their own would sort
    the noise too, and flatten the slope wherever there is read noise.
    """
    around, power, roughness, mean, middle = np.hstack([_cells(sample) for sample in samples])
    order = np.argsort(around, kind="stable")
    means, variances, pixels = [], [], []
    for group in np.split(order, _group_edges(order.size)):
        powers = power[group]
        noisy = powers[powers > 0]
        if noisy.size:
            # Hot pixels and edges go: 5 standard deviations, or 3 photons where those are rare.
            typical = np.median(noisy)
            group = group[(powers < 55 * typical) & (roughness[group] < 25 * typical)]
        if group.size:
            means.append(mean[group].mean())
            variances.append(power[group].mean())
            pixels.append(middle[group])
    if not any(variances):
        return None
    return VarianceCurve(np.array(means), np.array(variances), tuple(pixels))


def _group_edges(count: int) -> list[int]:
    """Equal groups, with the brightest halved again and again: specimens are often sparse."""
    groups = min(max(count // _SMALLEST_GROUP, 1), 12)
    edges = [count * index // groups for index in range(1, groups)]
    top = count // groups
    while (top := top // 2) >= _SMALLEST_GROUP:
        edges.append(count - top)
    return edges


def _cells(sample: np.ndarray) -> np.ndarray:
    """Rows of: brightness around, squared noise, squared structure, mean, middle pixel."""
    axes = [axis for axis, side in enumerate(sample.shape) if side >= 5][-2:]
    if len(axes) == 2:
        even, odd = _EVEN_2D, _ODD_2D
    else:
        even, odd = _EVEN_1D, _ODD_1D
        sample, axes = np.moveaxis(sample, np.argmax(sample.shape), -1).ravel(), [0]
    if sample.size < even.size:
        return np.empty((5, 0))

    def along(array: np.ndarray, axis: int, weights: np.ndarray) -> np.ndarray:
        return ndimage.correlate1d(array, weights, axis, mode="constant", cval=np.nan)

    def box(array: np.ndarray, side: int) -> np.ndarray:
        for axis in axes:
            array = ndimage.correlate1d(array, np.ones(side), axis, mode="constant")
        return array

    curved, sloped = along(sample, axes[0], even), along(sample, axes[0], odd)
    if len(axes) == 2:
        noise = along(curved, axes[1], even)
        roughness = (along(curved, axes[1], odd) ** 2 + along(sloped, axes[1], even) ** 2) / 2
    else:
        noise, roughness = curved, sloped**2 / 2
    # Weighted like the noise's square, so that both estimate the very same brightness.
    mean = reduce(lambda array, axis: along(array, axis, even**2), axes, sample)
    noise[np.abs(noise) < 1e-12 * np.abs(mean)] = 0

    is_known = ~np.isnan(sample)
    filled, outer = np.where(is_known, sample, 0), 5 if len(axes) == 2 else 13
    neighbours = box(is_known.astype(float), outer) - even.size ** len(axes)
    around = (box(filled, outer) - box(filled, even.size)) / np.maximum(neighbours, 1)
    is_whole = ~np.isnan(mean)
    return np.array([row[is_whole] for row in (around, noise**2, roughness, mean, sample)])
