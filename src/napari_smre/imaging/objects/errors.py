"""An object's errors, from the Fisher information of its neighbourhood and from its misfit."""

import math
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
import scipy

from napari_smre.imaging.noise.observation import SATURATED
from napari_smre.imaging.objects.blur import BINNED, BINS, CENTRE, FIRST, LIGHT, SIZE, Blur
from napari_smre.imaging.objects.likelihood import (
    Patch,
    compare,
    normal_equations,
    predict,
    total_widths,
    typical_changes,
)
from napari_smre.imaging.objects.scene import Scene
from napari_smre.imaging.optics import FWHM_PER_SIGMA

# Neighbours up to this gap share in the errors.
_NEAR, _MOST_NEAR = 3.0, 6
# The limit that neighbours set to an object's width during the search is eased by this factor.
_GROWTH = 1.5
# Departures from a round Gaussian that keep its light, centroid and size: sums of Gauss-Hermite
# functions, by their orders along Z, Y and X. The first two of a plane tell its elongation.
_LINE = [{(0, 0, 3): 1}, {(0, 0, 4): 1}]
_PLANE = [
    {(0, 0, 2): 1, (0, 2, 0): -1},
    {(0, 1, 1): 2},
    *({(0, order, 3 - order): 1} for order in range(4)),
    {(0, 0, 4): 1, (0, 2, 2): 2, (0, 4, 0): 1},
]
_DEPARTURES = {
    1: _LINE,
    2: _PLANE,
    3: [*_PLANE, {(1, 0, 1): 2}, {(1, 1, 0): 2}, {(3, 0, 0): 1}, {(4, 0, 0): 1}],
}
# How often noise alone widens an object's errors, and how often it makes it irregular.
_WIDENED, _IRREGULAR = 0.1, 0.001
# Residuals around it of this many times the noise's variance make it irregular too.
_CLUTTERED = 2.5
# From this clutter, a background that varies by this share of the object's height is rough.
_ROUGH, _OF_HEIGHT = 1.6, 0.15


class Estimate(NamedTuple):
    """An object's parameters with their standard deviations, and what its pixels say of the fit.

    `gap` is that to its nearest neighbour. `long_axis` is a unit vector along Z, Y and X, in FWHM
    of the object's image, and None where nothing speaks against a round object.
    """

    parameters: np.ndarray
    errors: np.ndarray
    background: float
    gap: float
    is_irregular: bool
    is_saturated: bool
    long_axis: np.ndarray | None


class Linearised(NamedTuple):
    """A fit's Jacobian, with each pixel's score and Fisher information."""

    jacobian: np.ndarray
    scores: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(
        cls, scene: Scene, patch: Patch, objects: np.ndarray, background: np.ndarray, spare: int = 0
    ) -> "Linearised":
        """The Jacobian ends in `spare` rows of zeros."""
        count, pixels = len(objects) * scene.limits.shape[1] + background.size, patch.values.size
        jacobian, scores, weights = np.zeros((count + spare, pixels)), *np.empty((2, pixels))
        mean = predict(patch, objects, background, scene.blur, jacobian[:count])
        compare(patch, mean, scores, weights)
        return cls(jacobian, scores, weights)

    def step(self, scene: Scene, objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse R of the information's Cholesky factor, and the gradient times R.

        For a model with only the first n rows, take the first n of both: the covariance is then
        RᵀR, the step to the maximum is Rᵀg, and it gains a deviance of gᵀg.
        """
        information, gradient = normal_equations(*self)
        # What the pixels leave open, as at a border, is still no larger than the object.
        changes = 2 * typical_changes(objects, scene.limits.shape[1], scene.blur).ravel()
        diagonal = information.ravel()[:: len(information) + 1]
        diagonal += 1e-9 * diagonal + 1e-30
        diagonal[: changes.size] += changes**-2
        lower, _ = scipy.linalg.lapack.dpotrf(information, lower=True)
        root, _ = scipy.linalg.lapack.dtrtri(lower, lower=True)
        return root, root @ gradient

    def moved(self, step: np.ndarray) -> "Linearised":
        """With the scores that this change of the parameters leaves."""
        return self._replace(scores=self.scores - self.weights * (step @ self.jacobian))

    def excess(self, where: np.ndarray) -> tuple[float, float]:
        """By how much the χ² of these pixels surely exceeds that of noise, and its error."""
        where = where & (self.weights > 0)
        weights = self.weights[where]
        spread = math.sqrt(np.sum(2 + np.minimum(weights, 10)))
        excess = max(float(np.sum(self.scores[where] ** 2 / weights - 1)) - spread, 0)
        return excess, math.sqrt(spread**2 + 4 * excess) if excess else 0

    def clutter(self, patch: Patch, widths: np.ndarray) -> float:
        """The variance of the residuals in blocks of these widths, over the noise's. At least 1.

        It shows structure around an object that the model lacks, and that may as well lie under it.
        """
        return max(_clutter(patch.box, widths, self.scores, self.weights), 1.0)

    def dispersion(self) -> float:
        """By how much the residuals under the first object surely exceed the noise, in variance."""
        return _dispersion(self.jacobian[LIGHT], self.scores, self.weights)


def is_rough(scene: Scene, patch: Patch, objects: np.ndarray, background: np.ndarray) -> bool:
    """Whether the background varies by much of the first object's height, and as no quadratic."""
    linear = Linearised.of(scene, patch, objects, background)
    if linear.clutter(patch, total_widths(objects[0], scene.blur)) < _ROUGH:
        return False
    height = objects[0, LIGHT] * linear.jacobian[LIGHT].max()
    return bool(np.ptp(background @ patch.terms) > _OF_HEIGHT * height)


def estimate(scene: Scene, number: int) -> Estimate:
    """Test the object's shape, and allow for as much of a departure as is more than noise."""
    ndim, each = scene.blur.ndim, scene.limits.shape[1]
    members, gaps, patch = scene.group(number, _NEAR, _MOST_NEAR)
    objects = scene.objects[members]
    _, background = scene.fit(patch, objects, _GROWTH)
    terms, usual, rare = _departures(ndim)
    modes = len(_DEPARTURES[ndim])
    linear = Linearised.of(scene, patch, objects, background, modes)
    _add_departures(linear.jacobian[-modes:], patch.box, objects[0], scene.widths[number], terms)
    root, gradient = linear.step(scene, objects)

    misfit = float(gradient[-modes:] @ gradient[-modes:])
    excess = max(misfit - usual, 0)
    trust = excess / max(misfit, usual)
    round_part, free_part = root[:-modes, :each], root[-modes:, :each]
    shift = trust * gradient[-modes:] @ free_part
    variances = (round_part**2).sum(axis=0) + trust * (free_part**2).sum(axis=0)
    clutter = linear.clutter(patch, scene.widths[number])
    variances *= max(linear.moved(gradient @ root).dispersion(), clutter)
    # Noise takes half of all points to the least size, which would hold their light too high.
    withheld = gradient[:-modes] @ round_part
    shift[LIGHT] += withheld[LIGHT]
    # One that neighbours keep from growing may be larger.
    shift[SIZE] += max(withheld[SIZE], 0)
    parameters, errors = objects[0].copy(), np.zeros(6)
    errors[:each] = np.sqrt(variances + shift**2)
    # A step of a linear model is no guide beyond the object itself.
    reach = typical_changes(objects[:1], each, scene.blur)[0] / 2
    reach[LIGHT] = parameters[LIGHT] / 2
    parameters[:each] += np.minimum(np.maximum(shift, -reach), reach)

    profile = linear.jacobian[LIGHT]
    core = profile > profile.max() / 2
    peak = profile.argmax()
    return Estimate(
        parameters,
        errors,
        float(background @ patch.terms[:, peak] / patch.box[BINNED].prod()),
        float(gaps[1:].min(initial=math.inf)),
        misfit > rare or clutter > _CLUTTERED,
        bool((patch.state[core] == SATURATED).any()),
        _long_axis(gradient[-modes:] @ root[-modes:, -modes:], ndim) if excess else None,
    )


def own_widths(
    parameters: np.ndarray,
    errors: np.ndarray,
    size: int,
    blur: Blur,
    deviations: float,
    psf_error: float,
) -> np.ndarray:
    """The FWHM for a column of sizes, and the ends of its interval, in the sizes' pixels.

    The interval is even in the logarithm of the image's variance, whose error is nearly normal.
    `psf_error` is that of the PSF's width, as a share of it.
    """
    axis = 2 if size == SIZE else 0
    of_psf = (blur.fwhm[axis] / FWHM_PER_SIGMA) ** 2 / blur.stretch[axis]
    total = np.maximum(parameters[:, size], 0) + of_psf
    spread = np.minimum(np.hypot(errors[:, size], 2 * psf_error * of_psf) / total, 10)
    sizes = total * np.exp(np.outer([0, -deviations, deviations], spread)) - of_psf
    # Where there is no blur, the little that stood in for it is the object's.
    sizes += blur.variances[0, axis] / blur.stretch[axis] if blur.radii[axis] < 1 else 0
    return FWHM_PER_SIGMA * np.sqrt(np.maximum(sizes, 0))


def _long_axis(amounts: np.ndarray, ndim: int) -> np.ndarray:
    if ndim == 1:
        return np.array([0.0, 0.0, 1.0])
    zx, zy = amounts[len(_PLANE) : len(_PLANE) + 2] if ndim == 3 else (0, 0)
    moments = [[0, zy, zx], [zy, -amounts[0], amounts[1]], [zx, amounts[1], amounts[0]]]
    return np.linalg.eigh(moments)[1][:, -1]


@cache
def _departures(ndim: int) -> tuple[np.ndarray, float, float]:
    """Rows of mode, three orders and factor; and the χ² that is usual, and that is rare."""
    modes = _DEPARTURES[ndim]
    terms = [(n, *orders, k) for n, mode in enumerate(modes) for orders, k in mode.items()]
    usual, rare = scipy.special.chdtri(len(modes), [_WIDENED, _IRREGULAR])
    return np.array(terms), float(usual), float(rare)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_departures(
    out: np.ndarray, box: np.ndarray, parameters: np.ndarray, widths: np.ndarray, terms: np.ndarray
) -> None:
    depth, height, width = box[BINS, 0], box[BINS, 1], box[BINS, 2]
    hermite = np.empty((3, 5, max(depth, height, width)))
    for axis in range(3):
        # Narrower functions would lose their moments between the pixels.
        sigma = max(widths[axis] / FWHM_PER_SIGMA, 1.0)
        for i in range(box[BINS, axis]):
            middle = box[FIRST, axis] + (i + 0.5) * box[BINNED, axis] - 0.5
            at = (middle - parameters[CENTRE[axis]]) / sigma
            before, value = 0.0, math.exp(-0.5 * at * at)
            for order in range(5):
                hermite[axis, order, i] = value
                before, value = value, at * value - order * before
    for term in range(len(terms)):
        row, in_x, i = out[terms[term, 0]], hermite[2, terms[term, 3]], 0
        for z in range(depth):
            for y in range(height):
                factor = hermite[0, terms[term, 1], z] * hermite[1, terms[term, 2], y]
                for x in range(width):
                    row[i] += terms[term, 4] * factor * in_x[x]
                    i += 1


@numba.njit(nogil=True, cache=True, fastmath=True)
def _clutter(box: np.ndarray, widths: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> float:
    blocks = np.empty(3, np.int64)
    for axis in range(3):
        blocks[axis] = max(round(box[BINS, axis] * box[BINNED, axis] / widths[axis]), 1)
    sums, i = np.zeros((2, blocks[0] * blocks[1] * blocks[2])), 0
    for z in range(box[BINS, 0]):
        for y in range(box[BINS, 1]):
            row = z * blocks[0] // box[BINS, 0] * blocks[1] + y * blocks[1] // box[BINS, 1]
            for x in range(box[BINS, 2]):
                block = row * blocks[2] + x * blocks[2] // box[BINS, 2]
                sums[0, block] += scores[i]
                sums[1, block] += weights[i]
                i += 1
    total = count = 0.0
    for block in range(sums.shape[1]):
        if sums[1, block] > 0:
            total += sums[0, block] ** 2 / sums[1, block]
            count += 1
    return total / max(count, 1)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _dispersion(profile: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> float:
    total = shares = variance = 1e-300
    for i in range(profile.size):
        if weights[i] > 0 and profile[i] > 0:
            total += profile[i] * scores[i] ** 2 / weights[i]
            shares += profile[i]
            variance += profile[i] ** 2 * (2 + min(weights[i], 10.0))
    return max((total - 2 * math.sqrt(variance)) / shares, 1.0)
