"""How the noise's variance depends on brightness, measured on a single image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_smre.imaging.smoothing import difference_weights

# So many overlapping cells are worth an independent one, by axes and order of the difference.
_OVERLAP = {(2, 2): 3.8, (2, 4): 6.9, (1, 4): 2.6}
_SMALLEST_GROUP = 120


def weighted_quantile(values: np.ndarray, share: float, weights: np.ndarray) -> float:
    """The least value up to which this share of the weight lies. numpy 1 has no such thing."""
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(below, share * below[-1])]])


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
    """Groups of small cells, from dark to bright.

    ``sizes`` says how many independent cells each is worth; ``pixels`` are its cells' middles.
    """

    means: np.ndarray
    variances: np.ndarray
    sizes: np.ndarray
    pixels: tuple[np.ndarray, ...]

    def part(self, chosen: np.ndarray) -> "VarianceCurve":
        """The groups where ``chosen`` is true."""
        pixels = tuple(self.pixels[index] for index in np.flatnonzero(chosen))
        return VarianceCurve(self.means[chosen], self.variances[chosen], self.sizes[chosen], pixels)

    def pooled_variance(self) -> float:
        """The variance, if it is the same everywhere but in groups that are full of edges."""
        middle = weighted_quantile(self.variances, 0.5, self.sizes)
        is_plain = self.variances <= middle * (1.05 + 4 * np.sqrt(2 / self.sizes))
        plain = np.average(self.variances, weights=self.sizes * is_plain)
        return float(plain or np.average(self.variances, weights=self.sizes))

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
        # Read noise has no skew. It dilutes the photons', which then gives too low a slope.
        is_diluted = across.slope > skew.slope and self.preference(across, skew) > 2
        return across if is_diluted or across.slope_error < 3 * skew.slope_error else skew

    def preference(self, line: Line, other: Line) -> float:
        """By how many standard deviations one line explains the groups better than another.

        Unlike the slope's error, this counts a few groups far above the other line in full.
        """

        def deviance(fit: Line) -> float:
            floor = 0.01 * self.pooled_variance()
            expected = np.maximum(fit.variance + fit.slope * (self.means - fit.mean), 0)
            ratios = (self.variances + floor) / (expected + floor)
            return float(self.sizes @ (ratios - 1 - np.log(ratios)))

        return math.sqrt(max(deviance(other) - deviance(line), 0))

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

    Noise is read from differences of high order, which a blurred specimen hardly has.
    """
    curve, structure = _measure(samples, order=2)
    # Where the specimen towers over the noise, it leaks into second differences.
    if structure > 150 and curve is not None and curve.sizes.sum() > 200:
        return _measure(samples, order=4)[0] or curve
    return curve


def _measure(samples: Sequence[np.ndarray], order: int) -> tuple[VarianceCurve | None, float]:
    """The curve, and the largest ratio of a group's local contrast to its noise.

    Cells are grouped by the brightness *around* them. Grouping them by their own would sort
    the noise too, and flatten the slope wherever there is read noise.
    """
    cells = np.hstack([_cells(sample, order) for sample in samples])
    known = [sample[~np.isnan(sample)] for sample in samples]
    if 20 * cells.shape[1] < sum(values.size for values in known):
        # Missing pixels leave hardly a whole cell, so the rest are read as one long line.
        cells = np.hstack([_cells(values, order) for values in known])
    around, power, contrast, mean, middle, worth = cells
    if not power.any():
        return None, 0.0
    overall, structure = np.median(power[power > 0]), 0.0
    rows, pixels = [], []
    for group in np.split(np.argsort(around, kind="stable"), _group_edges(around.size)):
        powers, contrasts = power[group], contrast[group]
        noisy = powers[powers > 0]
        typical = np.median(noisy) if noisy.size > 0.25 * powers.size else overall
        flattest = np.quantile(contrasts, 0.25)
        structure = max(structure, flattest / typical)
        # Edges go, and hot pixels: 5 standard deviations, or 3 photons where those are rare.
        group = group[(powers < 55 * typical) & (contrasts <= max(12 * typical, flattest))]
        if group.size:
            rows.append((mean[group].mean(), power[group].mean(), worth[group].sum()))
            pixels.append(middle[group])
    means, variances, sizes = np.reshape(rows, (-1, 3)).T
    curve = VarianceCurve(means, variances, sizes, tuple(pixels))
    return (curve if variances.any() else None), structure


def _group_edges(count: int) -> list[int]:
    """Equal groups, with the brightest halved again and again: specimens are often sparse."""
    groups = min(max(count // _SMALLEST_GROUP, 1), 12)
    edges = [count * index // groups for index in range(1, groups)]
    top = count // groups
    while (top := top // 2) >= _SMALLEST_GROUP // 3:
        edges.append(count - top)
    return edges


def _cells(sample: np.ndarray, order: int) -> np.ndarray:
    """Rows of: brightness around, squared noise, contrast, mean, middle pixel, worth."""
    axes = [axis for axis, side in enumerate(sample.shape) if side >= order + 3][-2:]
    if len(axes) < 2:
        sample, axes, order = np.moveaxis(sample, np.argmax(sample.shape), -1).ravel(), [0], 4
    difference = difference_weights(order)
    ones, area = np.ones(order + 1), (order + 1) ** len(axes)

    def summed(array: np.ndarray, weights: np.ndarray, beyond: float = 0.0) -> np.ndarray:
        for axis in axes:
            array = ndimage.correlate1d(array, weights, axis, mode="constant", cval=beyond)
        return array

    # Weighted like the noise's square, so that both estimate the very same brightness.
    mean = summed(sample, difference**2, np.nan)
    is_known, is_whole = ~np.isnan(sample), ~np.isnan(mean)
    filled = np.where(is_known, sample, 0)
    noise, total = summed(filled, difference), summed(filled, ones)
    power = np.where(np.abs(noise) > 1e-12 * np.abs(mean), noise**2, 0)
    contrast = (summed(filled**2, ones) - total**2 / area - power) / (area - 2)

    wider = np.ones(order + (3 if len(axes) == 2 else 9))
    around = (summed(filled, wider) - total) / np.maximum(summed(1.0 * is_known, wider) - area, 1)
    rows = [row[is_whole] for row in (around, power, contrast, mean, sample)]
    return np.array([*rows, np.full(rows[0].size, 1 / _OVERLAP[len(axes), order])])
