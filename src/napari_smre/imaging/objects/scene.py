"""The objects of one frame while they are fitted, and each one's neighbourhood."""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np

from napari_smre.imaging.noise.observation import MISSING, Observation
from napari_smre.imaging.objects.blur import (
    AXIAL_SIZE,
    CENTRE,
    FWHM_PER_SIGMA,
    LIGHT,
    PARAMETERS,
    SIZE,
    Blur,
    add_image,
)
from napari_smre.imaging.objects.likelihood import Patch, fit, total_widths

# Half a patch's side in FWHM of the object's image, by dimensions, and its least in pixels.
PATCH_WIDTHS = {1: 4.0, 2: 2.5, 3: 1.8}
_LEAST_HALF_SIDE = 4.0
# An object this many times wider than another is background to it.
WIDER = 2.5
# An image's FWHM may always grow to this many of the PSF's, or of the distance to a neighbour.
_OVER_PSF, _OVER_NEIGHBOUR = 1.6, 1.2
_LEAST_LIGHT = 1e-3


class Group(NamedTuple):
    """An object, first, and the neighbours that are fitted with it, nearest first.

    Their `gaps` to it are in the mean FWHM of the two images.
    """

    members: np.ndarray
    gaps: np.ndarray
    patch: Patch


class Scene:
    """A list of objects, whose numbers stay when others are removed.

    `largest` is the limit of an object's own lateral size.
    """

    def __init__(self, data: Observation, blur: Blur, largest: float) -> None:
        volume = (1,) * (3 - blur.ndim) + data.values.shape
        self.values, self.state = (
            np.ascontiguousarray(array).reshape(volume) for array in (data.values, data.state)
        )
        self.counts, self.blur = data.counts, blur
        self.objects, self.widths = np.empty((0, 6)), np.empty((0, 3))
        self.alive = np.empty(0, bool)
        self.limits = np.zeros((2, 6))
        # Light also comes from just outside the frame.
        self.limits[:, CENTRE] = -blur.fwhm, np.array(volume) - 1 + blur.fwhm
        self.limits[:, LIGHT] = _LEAST_LIGHT, 1e300
        self.limits[1, SIZE] = largest
        self.limits[1, AXIAL_SIZE] = max(largest * blur.axial_stretch, blur.fwhm[0] ** 2)
        self.limits = np.ascontiguousarray(self.limits[:, : PARAMETERS[blur.ndim]])

    def add(self, objects: np.ndarray) -> np.ndarray:
        """Gives the new objects' numbers."""
        numbers = len(self.objects) + np.arange(len(objects))
        self.objects = np.concatenate([self.objects, objects])
        self.widths = np.concatenate([self.widths, np.empty((len(objects), 3))])
        self.alive = np.concatenate([self.alive, np.ones(len(objects), bool)])
        self.update(numbers, objects)
        return numbers

    def update(self, numbers: np.ndarray, objects: np.ndarray) -> None:
        for number, parameters in zip(numbers.tolist(), objects, strict=True):
            self.objects[number] = parameters
            self.widths[number] = total_widths(parameters, self.blur)

    def group(self, number: int, within: float, most: int) -> Group:
        """With at most so many neighbours within this gap. All other objects are held."""
        members, gaps, box, values, state, light, held = _gather(
            number,
            within,
            most,
            PATCH_WIDTHS[self.blur.ndim],
            (self.objects, self.widths, self.alive),
            (self.values, self.state),
            self.blur,
        )
        terms = _background_terms(tuple((box[1] - box[0]).tolist()), self.blur.ndim)
        patch = Patch(box, values, state, light, self.objects[held], terms, self.counts)
        return Group(members, gaps, patch)

    def fit(
        self, patch: Patch, objects: np.ndarray, growth: float = 1.0
    ) -> tuple[float, np.ndarray]:
        """Fit these objects in place. Gives the deviance and the background's coefficients.

        No object widens over another's centre by more than the factor `growth`.
        """
        background = _level_background(patch, objects, self.blur)
        limits = _own_limits(self.limits, objects, patch.held_objects, growth, self.blur)
        return fit(patch, objects, background, limits, self.blur), background

    def image(self, numbers: np.ndarray) -> np.ndarray:
        """The light of these objects in the frame."""
        image = np.zeros(self.values.shape)
        _draw(image, self.objects[numbers], self.widths[numbers], self.blur)
        return image.reshape(image.shape[-self.blur.ndim :])


@lru_cache(maxsize=64)
def _background_terms(shape: tuple[int, ...], ndim: int) -> np.ndarray:
    slopes = [(np.arange(side) - (side - 1) / 2) / (side / 2) for side in shape[-ndim:]]
    slopes = [slope.ravel() for slope in np.meshgrid(*slopes, indexing="ij")]
    products = [a * b for a, b in itertools.combinations_with_replacement(slopes, 2)]
    return np.array([np.ones(slopes[0].size), *slopes, *products])


@numba.njit(nogil=True, cache=True, fastmath=True)
def _own_limits(
    limits: np.ndarray, objects: np.ndarray, held: np.ndarray, growth: float, blur: Blur
) -> np.ndarray:
    """Among many peaks, one would otherwise widen to stand for the haze beneath them all."""
    own = np.empty((len(objects), 2, limits.shape[1]))
    for k in range(len(objects)):
        nearest = 1e30
        for other in range(len(objects) + len(held)):
            beside = objects[other] if other < len(objects) else held[other - len(objects)]
            squared = 0.0
            for axis in range(3):
                apart = objects[k, CENTRE[axis]] - beside[CENTRE[axis]]
                squared += (apart / blur.fwhm[axis]) ** 2
            nearest = nearest if other == k else min(nearest, squared)
        unit = (blur.fwhm[2] / FWHM_PER_SIGMA) ** 2 / blur.stretch[2]
        widest = max(nearest * _OVER_NEIGHBOUR**2, _OVER_PSF**2, objects[k, SIZE] / unit + 1)
        for p in range(limits.shape[1]):
            own[k, 0, p], own[k, 1, p] = limits[0, p], limits[1, p]
        own[k, 1, SIZE] = min(limits[1, SIZE], (growth**2 * widest - 1) * unit)
    return own


@numba.njit(nogil=True, cache=True, fastmath=True)
def _level_background(patch: Patch, objects: np.ndarray, blur: Blur) -> np.ndarray:
    """Coefficients to start from: the mean of what the objects leave, where they are dim."""
    light = patch.held.copy().reshape(1, -1)
    for k in range(len(objects)):
        add_image(light, patch.box, objects[k], objects[k, LIGHT], blur)
    total, weights = 0.0, 1e-30
    for i in range(patch.values.size):
        if patch.state[i] != MISSING:
            weight = 1 / (1 + abs(light[0, i]))
            total += weight * (patch.values[i] - light[0, i])
            weights += weight
    background = np.zeros(len(patch.terms))
    background[0] = max(total / weights, 0.0) if patch.counts else total / weights
    return background


@numba.njit(nogil=True, cache=True, fastmath=True)
def _reach(width: float, axis: int, blur: Blur) -> float:
    """How far along an axis the light of an object of this FWHM goes."""
    return 1.3 * blur.radii[axis] + 2 * (width - blur.fwhm[axis]) + width / 2 + 1


@numba.njit(nogil=True, cache=True, fastmath=True)
def _include(box: np.ndarray, axis: int, centre: float, half_side: float, side: int) -> None:
    box[0, axis] = min(box[0, axis], min(max(round(centre - half_side), 0), side - 1))
    box[1, axis] = max(box[1, axis], min(max(round(centre + half_side), 0), side - 1) + 1)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _empty_box() -> np.ndarray:
    box = np.zeros((2, 3), np.int64)
    box[0].fill(2**62)
    return box


@numba.njit(nogil=True, cache=True, fastmath=True)
def _draw(image: np.ndarray, objects: np.ndarray, widths: np.ndarray, blur: Blur) -> None:
    for k in range(len(objects)):
        box, pixels = _empty_box(), 1
        for axis in range(3):
            reach = _reach(widths[k, axis], axis, blur)
            _include(box, axis, objects[k, CENTRE[axis]], reach, image.shape[axis])
            pixels *= box[1, axis] - box[0, axis]
        light, i = np.zeros((1, pixels)), 0
        add_image(light, box, objects[k], objects[k, LIGHT], blur)
        for z in range(box[0, 0], box[1, 0]):
            for y in range(box[0, 1], box[1, 1]):
                for x in range(box[0, 2], box[1, 2]):
                    image[z, y, x] += light[0, i]
                    i += 1


@numba.njit(nogil=True, cache=True, fastmath=True)
def _gather(
    number: int, within: float, most: int, half_side: float, scene: tuple, frame: tuple, blur: Blur
) -> tuple:
    (objects, widths, alive), (values, state) = scene, frame
    members, gaps, count = np.full(most + 2, number), np.zeros(most + 2), 1
    across, own = CENTRE[2], widths[number, 2]
    for k in range(len(objects)):
        if abs(objects[k, across] - objects[number, across]) > within * WIDER * own:
            continue
        if k == number or not alive[k] or not own / WIDER < widths[k, 2] < own * WIDER:
            continue
        gap = 0.0
        for axis in range(3):
            apart = objects[k, CENTRE[axis]] - objects[number, CENTRE[axis]]
            gap += (2 * apart / (widths[k, axis] + widths[number, axis])) ** 2
        gap = gap**0.5
        if gap < within:
            place = count
            while place > 1 and gaps[place - 1] > gap:
                members[place], gaps[place] = members[place - 1], gaps[place - 1]
                place -= 1
            members[place], gaps[place] = k, gap
            count = min(count + 1, most + 1)

    box, pixels = _empty_box(), 1
    for axis in range(3):
        for k in members[:count]:
            # Of a neighbour, the bright part is enough.
            reach = 1.3 * widths[k, axis]
            if k == number:
                reach = half_side * (0.75 * widths[k, axis] + 0.25 * blur.fwhm[axis])
                reach = max(reach, _LEAST_HALF_SIDE)
            _include(box, axis, objects[k, CENTRE[axis]], reach, values.shape[axis])
        pixels *= box[1, axis] - box[0, axis]
    light, held, held_count = np.zeros((1, pixels)), np.empty(len(objects), np.int64), 0
    for k in range(len(objects)):
        is_held = alive[k]
        for axis in range(2, -1, -1):
            centre, reach = objects[k, CENTRE[axis]], _reach(widths[k, axis], axis, blur)
            if not box[0, axis] - reach < centre < box[1, axis] + reach:
                is_held = False
                break
        if is_held:
            for member in members[:count]:
                is_held &= member != k
        if is_held:
            add_image(light, box, objects[k], objects[k, LIGHT], blur)
            held[held_count] = k
            held_count += 1
    own_values, own_state, i = np.empty(pixels), np.empty(pixels, np.uint8), 0
    for z in range(box[0, 0], box[1, 0]):
        for y in range(box[0, 1], box[1, 1]):
            for x in range(box[0, 2], box[1, 2]):
                own_values[i], own_state[i] = values[z, y, x], state[z, y, x]
                i += 1
    return members[:count], gaps[:count], box, own_values, own_state, light[0], held[:held_count]
