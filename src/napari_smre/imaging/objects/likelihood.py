"""The maximum-likelihood fit of a few objects and a quadratic background to a box of pixels."""

import math
from typing import NamedTuple

import numba
import numpy as np

from napari_smre.imaging.noise.observation import MEASURED, SATURATED
from napari_smre.imaging.objects.blur import (
    AXIAL_SIZE,
    BINNED,
    CENTRE,
    LIGHT,
    SIZE,
    Blur,
    add_image,
)
from napari_smre.imaging.optics import FWHM_PER_SIGMA

# Below this many photons a pixel's variance stays level, so that a background may reach zero.
LEAST_VARIANCE = 0.1
_MOST_STEPS = 25
# A step that promises less deviance moves no parameter by a seventh of its error.
# A model that does not fit has wider errors, and may stop sooner.
_CONVERGED, _OF_MISFIT = 0.02, 0.001
# The deviance that a background must gain by its curvature, in a test of an object.
_CURVATURE_COST = 10.0


class Patch(NamedTuple):
    """A box's bins in a row, the held objects with their light, and the background's terms.

    The terms are a constant, a slope for each axis, and then those of second order.
    """

    box: np.ndarray
    values: np.ndarray
    state: np.ndarray
    held: np.ndarray
    held_objects: np.ndarray
    terms: np.ndarray
    counts: bool


@numba.njit(nogil=True, cache=True, fastmath=True)
def total_widths(parameters: np.ndarray, blur: Blur) -> np.ndarray:
    """About the FWHM of an object's image along Z, Y and X, in pixels."""
    widths = np.empty(3)
    for axis in range(3):
        size = parameters[AXIAL_SIZE if axis == 0 else SIZE] * blur.stretch[axis]
        widths[axis] = math.sqrt(blur.fwhm[axis] ** 2 + FWHM_PER_SIGMA**2 * size)
    return widths


@numba.njit(nogil=True, cache=True, fastmath=True)
def predict(
    patch: Patch, objects: np.ndarray, background: np.ndarray, blur: Blur, jacobian: np.ndarray
) -> np.ndarray:
    """The pixels' means. `jacobian` gets their derivatives: by each object, then the background."""
    mean, terms = patch.held.copy(), patch.terms
    first = len(jacobian) - len(terms)
    each = first // max(len(objects), 1)
    for k in range(len(objects)):
        rows, light = jacobian[k * each : (k + 1) * each], objects[k, LIGHT]
        rows.fill(0.0)
        add_image(rows, patch.box, objects[k], light, blur)
        for i in range(mean.size):
            mean[i] += rows[LIGHT, i]
            rows[LIGHT, i] *= 1 / light
    for term in range(len(terms)):
        for i in range(mean.size):
            mean[i] += background[term] * terms[term, i]
            jacobian[first + term, i] = terms[term, i]
    return mean


@numba.njit(nogil=True, cache=True, fastmath=True)
def compare(patch: Patch, mean: np.ndarray, scores: np.ndarray, weights: np.ndarray) -> float:
    """-2 log-likelihood, less a constant. Fills in each pixel's score and Fisher information."""
    total, binned = 0.0, float(patch.box[BINNED, 0] * patch.box[BINNED, 1] * patch.box[BINNED, 2])
    for i in range(mean.size):
        value, state = patch.values[i], patch.state[i]
        if state == MEASURED:
            variance = max(mean[i], LEAST_VARIANCE) if patch.counts else binned
            weights[i] = 1 / variance
            scores[i] = (value - mean[i]) * weights[i]
            if not patch.counts:
                total += (value - mean[i]) * scores[i]
                continue
            total += 2 * (variance - (value * math.log(variance) if value else 0.0))
            if mean[i] < variance:
                total += ((value - mean[i]) ** 2 - (value - variance) ** 2) / variance
        elif state == SATURATED:
            # The chance of reaching the limit, with noise that is normal there.
            sigma = math.sqrt(max(value, 1.0)) if patch.counts else 1.0
            above = (mean[i] - value + 0.5 * patch.counts) / sigma
            if above > -20:
                chance = 0.5 * math.erfc(-above / math.sqrt(2))
                hazard = math.exp(-0.5 * above**2) / math.sqrt(2 * math.pi) / chance
                total -= 2 * math.log(chance)
            else:
                hazard = -above - 1 / above
                total += above**2 + math.log(2 * math.pi * hazard**2)
            scores[i], weights[i] = hazard / sigma, hazard * (hazard + above) / sigma**2
        else:
            scores[i] = weights[i] = 0.0
    return total


@numba.njit(nogil=True, cache=True, fastmath=True)
def normal_equations(
    jacobian: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Fisher information of the parameters, and the log-likelihood's gradient."""
    count, pixels = jacobian.shape
    information, gradient, weighted = np.empty((count, count)), np.empty(count), np.empty(pixels)
    for a in range(count):
        total = 0.0
        for i in range(pixels):
            weighted[i] = jacobian[a, i] * weights[i]
            total += jacobian[a, i] * scores[i]
        gradient[a] = total
        for b in range(a + 1):
            total = 0.0
            for i in range(pixels):
                total += weighted[i] * jacobian[b, i]
            information[a, b] = information[b, a] = total
    return information, gradient


@numba.njit(nogil=True, cache=True, fastmath=True)
def typical_changes(objects: np.ndarray, each: int, blur: Blur) -> np.ndarray:
    """For each parameter, the change that makes another object of it. Light has no such limit."""
    changes = np.empty((len(objects), each))
    for k in range(len(objects)):
        widths = total_widths(objects[k], blur)
        changes[k, LIGHT] = 1e12
        changes[k, SIZE] = (widths[2] / FWHM_PER_SIGMA) ** 2 / blur.stretch[2]
        for axis in range(3 - blur.ndim, 3):
            changes[k, CENTRE[axis]] = widths[axis] / 2
        if blur.ndim == 3:
            changes[k, AXIAL_SIZE] = (widths[0] / FWHM_PER_SIGMA) ** 2
    return changes


@numba.njit(nogil=True, cache=True, fastmath=True)
def _solve(matrix: np.ndarray, extra: np.ndarray, vector: np.ndarray) -> tuple:
    """By Cholesky, with `extra` added to the diagonal. Gives the solution and the factor."""
    count = vector.size
    lower, solution = np.zeros((count, count)), vector.copy()
    for a in range(count):
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= lower[a, c] * lower[b, c]
            if b < a:
                lower[a, b] = total / lower[b, b]
                solution[a] -= lower[a, b] * solution[b]
            else:
                lower[a, a] = math.sqrt(max(total + extra[a], 1e-10 * matrix[a, a] + 1e-30))
        solution[a] /= lower[a, a]
    for a in range(count - 1, -1, -1):
        for b in range(a + 1, count):
            solution[a] -= lower[b, a] * solution[b]
        solution[a] /= lower[a, a]
    return solution, lower


@numba.njit(nogil=True, cache=True, fastmath=True)
def fit(
    patch: Patch, objects: np.ndarray, background: np.ndarray, limits: np.ndarray, blur: Blur
) -> float:
    """Fisher scoring with Levenberg-Marquardt damping, in place and within each one's `limits`.

    Gives the deviance, less a constant, with the lesser of a plane and the charged quadratic as
    background. So curvature cannot pass for an object, and costs little power where there is none.
    """
    each, terms, pixels = limits.shape[2], background.size, patch.values.size
    first = each * len(objects)
    jacobian = np.empty((first + terms, pixels))
    scores, weights = np.empty(pixels), np.empty(pixels)
    deviance = compare(patch, predict(patch, objects, background, blur, jacobian), scores, weights)
    information, gradient = normal_equations(jacobian, scores, weights)
    damping, enough, extra = 1e-4, _CONVERGED, np.empty(first + terms)
    for _ in range(_MOST_STEPS):
        changes = typical_changes(objects, each, blur)
        for a in range(first + terms):
            extra[a] = damping * information[a, a]
            if a < first:
                k, p = a // each, a % each
                is_held = objects[k, p] <= limits[k, 0, p] and gradient[a] < 0
                is_held |= objects[k, p] >= limits[k, 1, p] and gradient[a] > 0
                extra[a] += 1e30 if is_held else 1 / changes[k, p] ** 2
        step, lower = _solve(information, extra, gradient)
        promised = 0.0
        for a in range(first + terms):
            promised += step[a] * gradient[a]
        if promised < enough:
            break
        tried, tried_background = objects.copy(), background.copy()
        for a in range(first):
            k, p = a // each, a % each
            moved = objects[k, p] + min(max(step[a], -changes[k, p]), changes[k, p])
            least = max(limits[k, 0, p], objects[k, p] / 10) if p == LIGHT else limits[k, 0, p]
            tried[k, p] = min(max(moved, least), limits[k, 1, p])
        for term in range(terms):
            tried_background[term] += step[first + term]
        mean = predict(patch, tried, tried_background, blur, jacobian)
        gained = deviance - compare(patch, mean, scores, weights)
        if gained < 0:
            damping = max(10 * damping, 0.01)
            continue
        for a in range(first):
            objects[a // each, a % each] = tried[a // each, a % each]
        for term in range(terms):
            background[term] = tried_background[term]
        deviance -= gained
        misfit = 0.0
        for i in range(pixels):
            misfit += scores[i] ** 2 / weights[i] - 1.2 if weights[i] else 0.0
        enough = _CONVERGED + _OF_MISFIT * max(misfit, 0.0)
        if gained < enough:
            break
        damping = damping / 10 if gained > promised / 4 else max(3 * damping, 0.01)
        information, gradient = normal_equations(jacobian, scores, weights)

    # Wald's statistic for the last terms, from the last block of the Cholesky factor.
    curvature = 0.0
    for a in range(1 + blur.ndim, terms):
        total = 0.0
        for b in range(a, terms):
            total += lower[first + b, first + a] * background[b]
        curvature += total**2
    return deviance + min(curvature, _CURVATURE_COST)
