"""The PSF as a sum of separable terms, in which a Gaussian object's image has a closed form."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numba
import numpy as np
import scipy

from napari_smre.imaging.optics import FWHM_PER_SIGMA, Optics

# An object's parameters. A line uses the first three, a plane four and a volume all. Sizes are
# variances: the lateral one in the finest pixels, the axial one in slices.
LIGHT, X, SIZE, Y, Z, AXIAL_SIZE = range(6)
CENTRE = np.array([Z, Y, X])
PARAMETERS = {1: 3, 2: 4, 3: 6}
# The rows of a box: its first pixel, its number of bins, and the pixels summed into each.
FIRST, BINS, BINNED = range(3)

# The χ² that the approximation may add for each photon of a point.
_TOLERANCE = 3e-5
_MOST_GAUSSIANS, _MOST_CORRECTIONS = 4, 8
# Gaussians of this variance, one on each pixel, interpolate nearly as a sinc does.
_INTERPOLANT, _PADDING = 0.6, 4
# No PSF is taken as one this narrow, since a point within a pixel has no derivatives.
_LEAST_VARIANCE = 0.04
# Gaussians may go on beyond the kernel's edge with this much light, as a model's tails do.
_TAILS = 0.01
# The normal distribution's tail over its density, to 1e-7 (Abramowitz and Stegun, 26.2.17).
_TAIL_SCALE = 0.2316419
_TAIL_SERIES = (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530)


class Blur(NamedTuple):
    """Terms that are each a Gaussian, averaged over pixels and filtered along Z, Y and X.

    Concentric Gaussians hold a model PSF, and stay exact between coarse pixels. What they leave
    of a measured PSF goes into the further terms' `taps`. Missing axes come first.
    """

    weights: np.ndarray
    variances: np.ndarray
    taps: np.ndarray
    tap_radii: np.ndarray
    # Along each axis: pixels² for a unit of size, and the PSF's FWHM and radius in pixels.
    stretch: np.ndarray
    fwhm: np.ndarray
    radii: np.ndarray
    # The FWHM of a Gaussian that gathers as much noise. Tails make it larger.
    equivalent_fwhm: np.ndarray
    # The axial size of a sphere whose lateral size is 1.
    axial_stretch: float
    ndim: int

    @classmethod
    def of(cls, optics: Optics) -> "Blur":
        kernel, ndim = optics.kernel, optics.kernel.ndim
        weights, variances = _fit_gaussians(kernel, optics.fwhm)
        if weights.sum() > 1 + _TAILS:
            kernel = np.pad(kernel, [(side // 2,) * 2 for side in kernel.shape])
        rest = kernel - np.tensordot(weights, _gaussians(kernel.shape, variances), 1)
        tails = weights.sum() - (kernel.sum() - rest.sum())
        corrections: list[list[np.ndarray]] = []
        while kernel.size > 1 and _misfit(rest, kernel) > _TOLERANCE:
            factors = _leading_factors(rest)
            rest = rest - reduce(np.multiply.outer, factors)
            corrections.append([_interpolating_taps(factor) for factor in factors])
            if len(corrections) == _MOST_CORRECTIONS:
                break

        count, axes = len(weights) + len(corrections), slice(3 - ndim, 3)
        taps = np.zeros((count, 3, max(kernel.shape) + 2 * _PADDING))
        taps[:, :, 0] = 1
        tap_radii, all_variances = np.zeros((count, 3), np.int64), np.zeros((count, 3))
        all_variances[: len(weights), axes] = variances
        for term, factors in enumerate(corrections, len(weights)):
            for axis, factor in enumerate(factors, 3 - ndim):
                taps[term, axis, : factor.size], tap_radii[term, axis] = factor, factor.size // 2
                all_variances[term, axis] = _INTERPOLANT if factor.size > 1 else _LEAST_VARIANCE
        stretch, fwhm, radii = np.zeros(3), np.ones(3), np.zeros(3)
        stretch[axes] = 1 / np.square(optics.spacing)
        axial_stretch, stretch[0] = float(stretch[0]), ndim == 3
        fwhm[axes], radii[axes] = np.maximum(optics.fwhm, 1), np.array(optics.kernel.shape) / 2
        is_long = np.array(optics.kernel.shape) > 1
        gaussian = _gaussians(optics.kernel.shape, (fwhm[None, axes] / FWHM_PER_SIGMA) ** 2)
        area = max(np.sum(gaussian**2) / np.sum(optics.kernel**2), 1)
        equivalent = fwhm.copy()
        equivalent[1:] *= area ** (1 / max(is_long[-2:].sum(), 1))
        # Unit light includes the tails beyond the kernel's edge.
        weights = np.r_[weights, np.ones(len(corrections))] / (1 + tails - rest.sum())
        return cls(
            weights,
            all_variances,
            taps,
            tap_radii,
            stretch,
            fwhm,
            radii,
            equivalent,
            axial_stretch,
            ndim,
        )


def _pixel_means(side: int, variance: float) -> np.ndarray:
    edges = np.arange(side + 1) - side / 2
    return np.diff(scipy.special.ndtr(edges / math.sqrt(variance)))


def _gaussians(shape: Sequence[int], variances: np.ndarray) -> np.ndarray:
    return np.array([reduce(np.multiply.outer, map(_pixel_means, shape, v)) for v in variances])


def _misfit(difference: np.ndarray, kernel: np.ndarray) -> float:
    return float(np.sum(difference**2 / (kernel + 1e-3 * kernel.max())))


def _fit_gaussians(kernel: np.ndarray, fwhm: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The weights and variances of the fewest concentric Gaussians that match the kernel."""
    is_long = np.array(kernel.shape) > 1
    core = np.where(is_long, np.square(np.divide(fwhm, FWHM_PER_SIGMA)), 0)
    if kernel.size == 1:
        return np.ones(1), np.full((1, kernel.ndim), _LEAST_VARIANCE)
    is_lateral = np.arange(kernel.ndim) >= kernel.ndim - 2
    # A few samples to each FWHM settle so few numbers.
    strides = [max(int(width / 3), 1) for width in fwhm]
    sampled = kernel[tuple(slice(None, None, stride) for stride in strides)].ravel()
    scale = np.sqrt(math.prod(strides) / (sampled + 1e-3 * kernel.max()))

    def solve(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        variances = np.maximum(core * np.exp(np.outer(logs, is_lateral)), _LEAST_VARIANCE)
        columns = []
        for variance in variances:
            lines = zip(map(_pixel_means, kernel.shape, variance), strides, strict=True)
            columns.append(reduce(np.multiply.outer, [line[::n] for line, n in lines]).ravel())
        design = np.transpose(columns) * scale[:, None]
        weights = scipy.optimize.nnls(design, sampled * scale)[0]
        return design @ weights - sampled * scale, weights, variances

    for count in range(1, _MOST_GAUSSIANS + 1):
        start = np.linspace(-0.25, 0.5, count) * (count - 1)
        found = scipy.optimize.least_squares(
            lambda logs: solve(logs)[0], start, bounds=(-3, 5), ftol=1e-3, max_nfev=20
        )
        if 2 * found.cost < _TOLERANCE / 2:
            break
    _, weights, variances = solve(found.x)
    return weights[weights > 0], variances[weights > 0]


def _leading_factors(array: np.ndarray) -> list[np.ndarray]:
    """A vector for each axis, whose outer product is close to the array."""
    factors = []
    for side in array.shape[:-1]:
        unfolded = array.reshape(side, -1)
        factors.append(np.linalg.eigh(unfolded @ unfolded.T)[1][:, -1])
        array = factors[-1] @ unfolded
    return [*factors, array]


def _interpolating_taps(samples: np.ndarray) -> np.ndarray:
    if samples.size == 1:
        return samples
    padded = np.pad(samples, _PADDING)
    column = _pixel_means(2 * padded.size - 1, _INTERPOLANT)[padded.size - 1 :]
    return scipy.linalg.solve_toeplitz(column, padded)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _factor(
    out: np.ndarray, side: int, first: float, variance: float, taps: np.ndarray, radius: int
) -> None:
    """Add a term's values along an axis, and their derivatives by centre and by variance.

    `first` is the first pixel's distance from the centre.
    """
    sigma = math.sqrt(variance)
    start = max(-radius, math.floor(-first - 5 * sigma))
    stop = min(side + radius, math.ceil(-first + 5 * sigma) + 1)
    # The density at each edge follows from the last by a ratio, which itself changes by a ratio.
    step = 1 / sigma
    edge = (first + start - 0.5) * step
    normal = math.exp(-0.5 * edge * edge) / math.sqrt(2 * math.pi)
    ratio, change = math.exp(-step * (edge + 0.5 * step)), math.exp(-step * step)
    share = density = slope = 0.0
    for pixel in range(start - 1, stop):
        t, tail = 1 / (1 + _TAIL_SCALE * abs(edge)), 0.0
        for coefficient in _TAIL_SERIES:
            tail = (tail + coefficient) * t
        next_share = normal * tail if edge < 0 else 1 - normal * tail
        next_density = normal * step
        next_slope = -0.5 * edge * next_density * step
        if pixel >= start:
            for i in range(max(pixel - radius, 0), min(pixel + radius + 1, side)):
                tap = taps[i - pixel + radius]
                out[0, i] += tap * (next_share - share)
                out[1, i] += tap * (density - next_density)
                out[2, i] += tap * (next_slope - slope)
        share, density, slope = next_share, next_density, next_slope
        edge, normal, ratio = edge + step, normal * ratio, ratio * change


@numba.njit(nogil=True, cache=True, fastmath=True)
def add_image(
    out: np.ndarray, box: np.ndarray, parameters: np.ndarray, scale: float, blur: Blur
) -> None:
    """Add `scale` times the image of an object of unit light to the first row of `out`.

    Further rows get its derivatives by the other parameters. A row holds the bins of `box`, whose
    rows `FIRST`, `BINS` and `BINNED` go along Z, Y and X.
    """
    depth, height, width = box[BINS, 0], box[BINS, 1], box[BINS, 2]
    terms = blur.weights.size
    longest = max(depth * box[BINNED, 0], height * box[BINNED, 1], width * box[BINNED, 2])
    factors = np.zeros((terms, 3, 3, longest))
    for term in range(terms):
        for axis in range(3):
            if axis < 3 - blur.ndim:
                factors[term, axis, 0, 0] = 1.0
                continue
            size = parameters[AXIAL_SIZE if axis == 0 else SIZE] * blur.stretch[axis]
            factor, binned = factors[term, axis], box[BINNED, axis]
            _factor(
                factor,
                box[BINS, axis] * binned,
                box[FIRST, axis] - parameters[CENTRE[axis]],
                blur.variances[term, axis] + size,
                blur.taps[term, axis],
                blur.tap_radii[term, axis],
            )
            for row in range(3 if binned > 1 else 0):
                for i in range(box[BINS, axis]):
                    total = 0.0
                    for pixel in range(i * binned, (i + 1) * binned):
                        total += factor[row, pixel]
                    factor[row, i] = total
    # Unsigned indices spare the inner loops numba's check for negative ones.
    columns = np.uint64(width)
    for z in range(depth):
        for y in range(height):
            at = np.uint64((z * height + y) * width)
            for term in range(terms):
                weight = scale * blur.weights[term]
                in_z, in_y = weight * factors[term, 0, 0, z], factors[term, 1, 0, y]
                value = in_z * in_y
                if value == 0:
                    continue
                for x in range(columns):
                    out[LIGHT, at + x] += value * factors[term, 2, 0, x]
                if len(out) == 1:
                    continue
                wider_y = in_z * factors[term, 1, 2, y] * blur.stretch[1]
                wider_x = value * blur.stretch[2]
                for x in range(columns):
                    out[X, at + x] += value * factors[term, 2, 1, x]
                for x in range(columns):
                    out[SIZE, at + x] += (
                        wider_y * factors[term, 2, 0, x] + wider_x * factors[term, 2, 2, x]
                    )
                for row in range(Y, len(out)):
                    if row == Y:
                        change = in_z * factors[term, 1, 1, y]
                    else:
                        change = weight * in_y * factors[term, 0, row - Y, z]
                    for x in range(columns):
                        out[row, at + x] += change * factors[term, 2, 0, x]
