"""An object's errors, from the Fisher information of its neighbourhood and from its misfit."""

import math
from functools import cache
from typing import NamedTuple

import numba
import numpy as np
import scipy

from napari_smre.imaging.noise.observation import SATURATED
from napari_smre.imaging.objects.blur import CENTRE, FWHM_PER_SIGMA, LIGHT, SIZE, Blur
from napari_smre.imaging.objects.likelihood import (
    Patch,
    compare,
    normal_equations,
    predict,
    typical_changes,
)
from napari_smre.imaging.objects.scene import Scene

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
_PRESSING = 2.0**2
# No PSF is known better than to these shares of its light and of its width.
_LIGHT_TOLERANCE, _WIDTH_TOLERANCE = 0.005, 0.01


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

    def excess(self, where: np.ndarray) -> float:
        """By how much the χ² of these pixels surely exceeds that of noise."""
        where = where & (self.weights > 0)
        weights = self.weights[where]
        spread = math.sqrt(np.sum(2 + np.minimum(weights, 10)))
        return max(float(np.sum(self.scores[where] ** 2 / weights - 1)) - spread, 0)

    def dispersion(self) -> float:
        """By how much the residuals under the first object surely exceed the noise, in variance."""
        return _dispersion(self.jacobian[LIGHT], self.scores, self.weights)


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
    variances = (round_part**2).sum(axis=0)
    # A size that presses against its limit, as under too wide a PSF, holds the light back too.
    withheld = gradient[:-modes] @ round_part
    pressure = withheld[SIZE] ** 2 / variances[SIZE]
    variances += trust * (free_part**2).sum(axis=0)
    variances *= max(1 + excess / modes, linear.dispersion())
    variances += withheld**2 * (1 - _PRESSING / max(pressure, _PRESSING))
    parameters, errors = objects[0].copy(), np.zeros(6)
    variances[LIGHT] += (_LIGHT_TOLERANCE * parameters[LIGHT]) ** 2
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
        float(background @ patch.terms[:, peak]),
        float(gaps[1:].min(initial=math.inf)),
        misfit > rare,
        bool((patch.state[core] == SATURATED).any()),
        _long_axis(gradient[-modes:] @ root[-modes:, -modes:], ndim) if excess else None,
    )


def own_widths(
    parameters: np.ndarray, errors: np.ndarray, size: int, blur: Blur, deviations: float
) -> np.ndarray:
    """The FWHM for a column of sizes, and the ends of its interval, in the sizes' pixels.

    The interval is even in the logarithm of the image's variance, whose error is nearly normal.
    """
    axis = 2 if size == SIZE else 0
    of_psf = (blur.fwhm[axis] / FWHM_PER_SIGMA) ** 2 / blur.stretch[axis]
    total = np.maximum(parameters[:, size], 0) + of_psf
    spread = np.minimum(np.hypot(errors[:, size], 2 * _WIDTH_TOLERANCE * of_psf) / total, 10)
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
    depth, height, width = box[1, 0] - box[0, 0], box[1, 1] - box[0, 1], box[1, 2] - box[0, 2]
    hermite = np.empty((3, 5, max(depth, height, width)))
    for axis in range(3):
        # Narrower functions would lose their moments between the pixels.
        sigma = max(widths[axis] / FWHM_PER_SIGMA, 1.0)
        for i in range(box[1, axis] - box[0, axis]):
            at = (box[0, axis] + i - parameters[CENTRE[axis]]) / sigma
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
def _dispersion(profile: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> float:
    total = shares = variance = 1e-300
    for i in range(profile.size):
        if weights[i] > 0 and profile[i] > 0:
            total += profile[i] * scores[i] ** 2 / weights[i]
            shares += profile[i]
            variance += profile[i] ** 2 * (2 + min(weights[i], 10.0))
    return max((total - 2 * math.sqrt(variance)) / shares, 1.0)
