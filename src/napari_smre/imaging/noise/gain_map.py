"""A gain that varies with place or frame, as after a flat-field or bleach correction.

The model is ``pixel - baseline = factor(frame) * shading(position) * (recorded - baseline)``, where
what was recorded has one noise model. The shading's logarithm is a polynomial, so it is smooth on
the PSF's scale, and dividing by it commutes with the blur.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import least_squares
from scipy.special import chdtri

from napari_smre.imaging.noise.patches import Crop, Patches, measure_patches

Term = tuple[int, ...]

# A smaller ratio between the highest and the lowest variance changes no verdict much.
_LEAST_RATIO = 1.25
# How often an even gain may pass each test by chance.
_FALSE_ALARMS = 1e-3
_DEGREES = (1, 2, 4, 6)
_FEWEST_PATCHES = 30
_BRIGHTNESS_KNOTS = 7
# How far the polynomial may go beyond its range where there was light to measure it.
_EXTRAPOLATION = 0.35
# The prior standard deviation of a coefficient, which only matters where there is no light.
_COEFFICIENT_SPREAD = 1.0


@dataclass(frozen=True)
class GainMap:
    """The gain, relative to the noise model's, in frames of one `shape`.

    The log shading is the sum of the Legendre `terms` (a degree for each axis) times their
    `coefficients`, kept within `limits`. `factors` has an entry for each frame, or none.
    """

    shape: tuple[int, ...]
    terms: tuple[Term, ...]
    coefficients: tuple[float, ...]
    limits: tuple[float, float]
    baseline: float
    factors: tuple[float, ...] = ()

    def evened(self, crop: Crop) -> np.ndarray:
        """The pixels as they were recorded, with one gain throughout."""
        return (crop.pixels - self.baseline) / self.at(crop.frame, crop.region) + self.baseline

    def at(self, frame: int, region: Sequence[slice]) -> np.ndarray:
        """The relative gain of each pixel in a region of a frame."""
        return self.shading_in(region) * (self.factors[frame] if self.factors else 1.0)

    def shading_in(self, region: Sequence[slice]) -> np.ndarray:
        axes = [np.arange(side)[span] for side, span in zip(self.shape, region, strict=True)]
        return self.shading(np.ix_(*axes))

    def shading(self, positions: Sequence[np.ndarray]) -> np.ndarray:
        """The part that all frames share, at coordinates that broadcast against each other."""
        log = np.zeros(np.broadcast_shapes(*(axis.shape for axis in positions)))
        values = _polynomials(self.terms, positions, self.shape)
        for coefficient, value in zip(self.coefficients, values, strict=True):
            log += coefficient * value
        return np.exp(np.clip(log, *self.limits))

    @property
    def ratio_across_field(self) -> float:
        lattice = np.ix_(*(np.linspace(0, side - 1, min(side, 33)) for side in self.shape))
        shading = self.shading(lattice)
        return float(shading.max() / shading.min())

    @property
    def ratio_between_frames(self) -> float:
        return max(self.factors) / min(self.factors) if self.factors else 1.0


def measure_gain_map(
    crops: Sequence[Crop], shape: tuple[int, ...], each_frame: Iterable[Crop], is_blurred: bool
) -> GainMap | None:
    """The map, or None if brightness alone explains the noise of the crops.

    `each_frame` gives a crop of every frame in turn. It is read only if the frames differ.
    Unless the image `is_blurred`, fine texture can pass for noise, so only photon noise counts.
    """
    patches = measure_patches(crops)
    if patches.count < _FEWEST_PATCHES:
        return None
    brightness = _brightness_basis(patches)
    frames = _indicators(patches.frames)
    candidates = [_terms(shape, degree) for degree in _DEGREES]
    field = _field_basis(candidates[1], patches, shape)
    varies_in_time = _matters(frames, np.hstack([brightness, field]), patches)
    frames = frames if varies_in_time else frames[:, :0]
    others = np.hstack([brightness, frames])
    terms: tuple[Term, ...] = ()
    if _matters(field, others, patches):
        terms = _best_terms(candidates, others, patches, shape)
    if not terms and not varies_in_time:
        return None

    field = _field_basis(terms, patches, shape)
    basis = np.hstack([field, frames])
    curve, coefficients, misfit = _fit_gains(basis, patches, is_blurred)
    # The tests above take any variance curve. A detector's must need the gains too.
    is_large = np.ptp(basis @ coefficients) > math.log(_LEAST_RATIO)
    even = min(
        _fit_gains(basis[:, :0], patches, True)[2], _misfit(_regress(brightness, patches)[1])
    )
    if not is_large or misfit > even - basis.shape[1] - chdtri(1, _FALSE_ALARMS):
        return None
    coefficients = coefficients[: len(terms)]
    log = field @ coefficients
    limits = (float(log.min()) - _EXTRAPOLATION, float(log.max()) + _EXTRAPOLATION)
    gains = GainMap(shape, terms, tuple(coefficients.tolist()), limits, curve.baseline)
    if varies_in_time:
        gains = replace(gains, factors=_frame_factors(each_frame, gains, curve))
    return gains


def _terms(shape: tuple[int, ...], degree: int) -> tuple[Term, ...]:
    """Products within a plane, and depth on its own."""
    every = itertools.product(*(range(min(degree, side - 1) + 1) for side in shape))
    return tuple(
        term
        for term in every
        if 0 < sum(term) <= degree and not (any(term[:-2]) and any(term[-2:]))
    )


def _polynomials(
    terms: Sequence[Term], positions: Sequence[np.ndarray], shape: tuple[int, ...]
) -> Iterable[np.ndarray]:
    tables = [
        legendre.legvander((2 * axis + 1) / side - 1, max(_DEGREES))
        for axis, side in zip(positions, shape, strict=True)
    ]
    for term in terms:
        yield reduce(np.multiply, (table[..., n] for table, n in zip(tables, term, strict=True)))


def _field_basis(terms: Sequence[Term], patches: Patches, shape: tuple[int, ...]) -> np.ndarray:
    columns = list(_polynomials(terms, list(patches.positions), shape))
    return np.reshape(columns, (len(terms), patches.count)).T


def _indicators(frames: np.ndarray) -> np.ndarray:
    """A column for each frame but the first."""
    return (frames[:, None] == np.unique(frames)[1:]).astype(float)


def _brightness_basis(patches: Patches) -> np.ndarray:
    """Piecewise linear functions of log brightness, which fit any detector's variance curve."""
    light = np.log(patches.means - patches.floor)
    knots = np.unique(np.quantile(light, np.linspace(0, 1, _BRIGHTNESS_KNOTS)))
    return np.transpose([np.interp(light, knots, row) for row in np.eye(knots.size)])


def _regress(basis: np.ndarray, patches: Patches) -> tuple[np.ndarray, np.ndarray]:
    """A robust fit to the log variances: its coefficients, and residuals in standard errors."""
    design, target = basis / patches.errors[:, None], patches.log_variances / patches.errors
    weights, ridge = np.ones(patches.count), 1e-6 * np.eye(basis.shape[1])
    for _ in range(3):
        weighted = design.T * weights
        coefficients = np.linalg.solve(weighted @ design + ridge, weighted @ target)
        residuals = target - design @ coefficients
        weights = 1 / np.sqrt(1 + (residuals / 2) ** 2)
    return coefficients, residuals


def _misfit(residuals: np.ndarray) -> float:
    """Chi-squared, but growing only linearly for outliers: scipy's soft L1 loss at a scale of 2."""
    return float(8 * np.sum(np.sqrt(1 + (residuals / 2) ** 2) - 1))


def _matters(basis: np.ndarray, others: np.ndarray, patches: Patches) -> bool:
    """Whether the variance depends on `basis`, surely and by enough, given the `others`."""
    count = basis.shape[1]
    if not count:
        return False
    coefficients, residuals = _regress(np.hstack([basis, others]), patches)
    # Real patches scatter more than their errors say, and so does what they seem to show.
    scatter = max(_misfit(residuals) / max(patches.count - coefficients.size, 1), 1.0)
    explained = (_misfit(_regress(others, patches)[1]) - _misfit(residuals)) / scatter
    if explained < chdtri(count, _FALSE_ALARMS):
        return False
    effect = basis @ coefficients[:count]
    # Part of the effect's range is its own noise.
    size = np.ptp(np.quantile(effect, [0.01, 0.99])) * math.sqrt(1 - count / explained)
    return bool(size > math.log(_LEAST_RATIO))


def _best_terms(
    candidates: Sequence[tuple[Term, ...]],
    others: np.ndarray,
    patches: Patches,
    shape: tuple[int, ...],
) -> tuple[Term, ...]:
    """By the Bayesian information criterion."""

    def criterion(terms: tuple[Term, ...]) -> float:
        residuals = _regress(np.hstack([_field_basis(terms, patches, shape), others]), patches)[1]
        return _misfit(residuals) + len(terms) * math.log(patches.count)

    return min(candidates, key=criterion)


@dataclass(frozen=True)
class _Curve:
    """What was recorded has the variance ``slope * (mean - baseline) + constant``."""

    slope: float
    constant: float = 0.0
    baseline: float = 0.0

    def residuals(self, gains: np.ndarray, patches: Patches) -> np.ndarray:
        expected = gains * (self.slope * (patches.means - self.baseline) + self.constant * gains)
        least = 1e-3 * np.exp(patches.log_variances)
        return (patches.log_variances - np.log(np.maximum(expected, least))) / patches.errors


def _fit_gains(
    basis: np.ndarray, patches: Patches, may_have_constant: bool
) -> tuple[_Curve, np.ndarray, float]:
    """The variance curve, the log gain's coefficients and the misfit.

    An even field cannot tell photon noise from any other, so a constant variance, or a baseline
    that was added afterwards, must earn its place.
    """
    variance, floor = math.exp(np.median(patches.log_variances)), patches.floor
    light = float(np.median(patches.means)) - floor

    def fit(curve: Callable[..., _Curve], *start: float) -> tuple[_Curve, np.ndarray, float]:
        def residuals(guess: np.ndarray) -> np.ndarray:
            own, coefficients = np.split(guess, [len(start)])
            of_patches = curve(*own).residuals(np.exp(basis @ coefficients), patches)
            return np.r_[of_patches, coefficients / _COEFFICIENT_SPREAD]

        guess = np.r_[start, np.zeros(basis.shape[1])]
        best = least_squares(residuals, guess, loss="soft_l1", f_scale=2, ftol=1e-4, max_nfev=30).x
        own, coefficients = np.split(best, [len(start)])
        return curve(*own.tolist()), coefficients, _misfit(residuals(best)[: patches.count])

    slope = variance / (light + max(floor, 0))
    photons, others = fit(lambda a: _Curve(slope * a), 1.0), []
    if may_have_constant:
        others.append(fit(lambda a, b: _Curve(slope * a, variance * b), 0.0, 1.0))
    if floor > 0:
        others.append(fit(lambda a, b: _Curve(variance / light * a, 0, floor - light * b), 1, 0))
    # Any other baseline would be read noise or a background that was subtracted.
    others = [other for other in others if other[0].baseline >= 0]
    best = min(others, key=lambda other: other[2], default=photons)
    return best if best[2] < photons[2] - chdtri(1, _FALSE_ALARMS) else photons


def _frame_factors(each_frame: Iterable[Crop], gains: GainMap, curve: _Curve) -> tuple[float, ...]:
    """Each frame's own, unless a smooth course fits them all and so is the more precise."""
    logs, weights = np.transpose([_log_factor(crop, gains, curve) for crop in each_frame])
    numbers, is_known = np.arange(logs.size), weights > 0
    logs = np.interp(numbers, numbers[is_known], logs[is_known]) if is_known.any() else logs
    if (spare := is_known.sum() - 4) > 0:
        course = legendre.Legendre.fit(numbers, logs, 3, w=weights)(numbers)
        misses = (logs - course) * weights
        if misses @ misses < spare + 3 * math.sqrt(2 * spare) and np.abs(misses).max() < 4:
            logs = course
    return tuple(np.exp(logs).tolist())


def _log_factor(crop: Crop, gains: GainMap, curve: _Curve) -> tuple[float, float]:
    """One frame's, and the inverse of its standard error, which is 0 for a blank frame."""
    patches = measure_patches([crop])
    if not patches.count:
        return 0.0, 0.0
    shading = gains.shading(list(patches.positions))
    found = least_squares(
        lambda log: curve.residuals(shading * np.exp(log), patches),
        [0.0],
        loss="soft_l1",
        f_scale=2,
        ftol=1e-4,
    )
    return float(found.x[0]), float(np.linalg.norm(1 / patches.errors))
