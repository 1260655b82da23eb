"""The objects of one frame while they are fitted, and each one's neighbourhood."""

from typing import NamedTuple

import numba
import numpy as np

from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation
from napari_smre.imaging.objects.blur import (
    AXIAL_SIZE,
    BINNED,
    BINS,
    CENTRE,
    FIRST,
    LIGHT,
    PARAMETERS,
    SIZE,
    Blur,
    X,
    add_image,
)
from napari_smre.imaging.objects.likelihood import Patch, fit, total_widths
from napari_smre.imaging.optics import FWHM_PER_SIGMA

# Half a patch's side in FWHM of the object's image, by dimensions, and its least in pixels.
PATCH_WIDTHS = {1: 4.0, 2: 2.5, 3: 1.8}
_LEAST_HALF_SIDE = 4.0
# On a rough background a point's patch has this share of that, so that a quadratic still fits.
_ON_ROUGH = 0.5
# Pixels are summed into bins, as long as this many span the narrowest image that is fitted.
_LEAST_BINS = 3.5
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
        self.on_rough: set[int] = set()
        self.limits = np.zeros((2, 6))
        # Light also comes from just outside the frame.
        self.limits[:, CENTRE] = -blur.fwhm, np.array(volume) - 1 + blur.fwhm
        self.limits[:, LIGHT] = _LEAST_LIGHT, 1e300
        self.limits[1, SIZE] = largest
        self.limits[1, AXIAL_SIZE] = max(largest * blur.axial_stretch, blur.fwhm[0] ** 2)
        self.limits = np.ascontiguousarray(self.limits[:, : PARAMETERS[blur.ndim]])

    @property
    def is_haze(self) -> np.ndarray:
        """Which objects are as wide as they may be, and so count as background."""
        return self.objects[:, SIZE] >= self.limits[1, SIZE]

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
        members, gaps, box, values, state, light, held, terms = _gather(
            number,
            within,
            most,
            self._half_sides(number),
            (self.objects, self.widths, self.alive),
            (self.values, self.state),
            self.blur,
        )
        patch = Patch(box, values, state, light, self.objects[held], terms, self.counts)
        return Group(members, gaps, patch)

    def _half_sides(self, number: int) -> np.ndarray:
        blur = self.blur
        of_point = blur.equivalent_fwhm * (_ON_ROUGH if number in self.on_rough else 1)
        return PATCH_WIDTHS[blur.ndim] * (of_point + 0.75 * (self.widths[number] - blur.fwhm))

    def fit(
        self, patch: Patch, objects: np.ndarray, growth: float = 1.0
    ) -> tuple[float, np.ndarray]:
        """Fit these objects in place. Gives the deviance and the background's coefficients.

        No object widens over another's centre by more than the factor `growth`.
        """
        return _fit_from_level(patch, objects, self.limits, growth, self.blur)

    def image(self, numbers: np.ndarray) -> np.ndarray:
        """The light of these objects in the frame."""
        image = np.zeros(self.values.shape)
        _draw(image, self.objects[numbers], self.widths[numbers], self.blur)
        return image.reshape(image.shape[-self.blur.ndim :])


@numba.njit(nogil=True, cache=True, fastmath=True)
def _background_terms(bins: np.ndarray, ndim: int) -> np.ndarray:
    terms, i = np.ones(((ndim + 1) * (ndim + 2) // 2, bins[0] * bins[1] * bins[2])), 0
    for z in range(bins[0]):
        for y in range(bins[1]):
            for x in range(bins[2]):
                place = (z, y, x)
                for axis in range(3 - ndim, 3):
                    terms[axis + ndim - 2, i] = (2 * place[axis] + 1) / bins[axis] - 1
                i += 1
    row = ndim + 1
    for a in range(1, ndim + 1):
        for b in range(a, ndim + 1):
            for i in range(terms.shape[1]):
                terms[row, i] = terms[a, i] * terms[b, i]
            row += 1
    return terms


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
def _fit_from_level(
    patch: Patch, objects: np.ndarray, limits: np.ndarray, growth: float, blur: Blur
) -> tuple[float, np.ndarray]:
    background = _level_background(patch, objects, blur)
    own = _own_limits(limits, objects, patch.held_objects, growth, blur)
    return fit(patch, objects, background, own, blur), background


@numba.njit(nogil=True, cache=True, fastmath=True)
def _reach(width: float, fwhm: float, radius: float) -> float:
    """How far along an axis the light of an image of this FWHM goes, under such a PSF."""
    return 1.3 * radius + 2 * (width - fwhm) + width / 2 + 1


@numba.njit(nogil=True, cache=True, fastmath=True)
def _span(low: float, high: float, side: int) -> tuple[int, int]:
    """The first pixel and the number of pixels between these places, within the frame."""
    first = min(max(round(low), 0), side - 1)
    return first, min(max(round(high), 0), side - 1) + 1 - first


@numba.njit(nogil=True, cache=True, fastmath=True)
def _draw(image: np.ndarray, objects: np.ndarray, widths: np.ndarray, blur: Blur) -> None:
    box = np.ones((3, 3), np.int64)
    for k in range(len(objects)):
        for axis in range(3):
            centre = objects[k, CENTRE[axis]]
            reach = _reach(widths[k, axis], blur.fwhm[axis], blur.radii[axis])
            box[FIRST, axis], box[BINS, axis] = _span(
                centre - reach, centre + reach, image.shape[axis]
            )
        light, i = np.zeros((1, box[BINS, 0] * box[BINS, 1] * box[BINS, 2])), 0
        add_image(light, box, objects[k], objects[k, LIGHT], blur)
        for z in range(box[FIRST, 0], box[FIRST, 0] + box[BINS, 0]):
            for y in range(box[FIRST, 1], box[FIRST, 1] + box[BINS, 1]):
                for x in range(box[FIRST, 2], box[FIRST, 2] + box[BINS, 2]):
                    image[z, y, x] += light[0, i]
                    i += 1


@numba.njit(nogil=True, cache=True, fastmath=True)
def _nearest(number: int, within: float, most: int, scene: tuple) -> tuple:
    objects, widths, alive = scene
    members, gaps, count = np.full(most + 2, number), np.zeros(most + 2), 1
    own, x = widths[number, 2], objects[number, X]
    for k in range(len(objects)):
        if abs(objects[k, X] - x) > within * (1 + WIDER) / 2 * own:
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
    return members[:count], gaps[:count]


@numba.njit(nogil=True, cache=True, fastmath=True)
def _box(
    members: np.ndarray, half_sides: np.ndarray, scene: tuple, state: np.ndarray
) -> np.ndarray:
    objects, widths, _ = scene
    box = np.ones((3, 3), np.int64)
    for axis in range(3):
        centre, width = objects[members[0], CENTRE[axis]], widths[members[0], axis]
        reach = max(half_sides[axis], _LEAST_HALF_SIDE)
        low, high = centre - reach, centre + reach
        for k in members[1:]:
            # Of a neighbour, the bright part is enough.
            low = min(low, objects[k, CENTRE[axis]] - 1.3 * widths[k, axis])
            high = max(high, objects[k, CENTRE[axis]] + 1.3 * widths[k, axis])
            width = min(width, widths[k, axis])
        box[FIRST, axis], box[BINS, axis] = _span(low, high, state.shape[axis])
        box[BINNED, axis] = max(int(min(width, box[BINS, axis] / 3) / _LEAST_BINS), 1)
    is_measured = True
    for z in range(box[FIRST, 0], box[FIRST, 0] + box[BINS, 0]):
        for y in range(box[FIRST, 1], box[FIRST, 1] + box[BINS, 1]):
            for x in range(box[FIRST, 2], box[FIRST, 2] + box[BINS, 2]):
                is_measured &= state[z, y, x] == MEASURED
    for axis in range(3):
        box[BINNED, axis] = box[BINNED, axis] if is_measured else 1
        box[BINS, axis] //= box[BINNED, axis]
    return box


@numba.njit(nogil=True, cache=True, fastmath=True)
def _gather(
    number: int,
    within: float,
    most: int,
    half_sides: np.ndarray,
    scene: tuple,
    frame: tuple,
    blur: Blur,
) -> tuple:
    (objects, widths, alive), (values, state) = scene, frame
    members, gaps = _nearest(number, within, most, scene)
    box = _box(members, half_sides, scene, state)
    first, bins, binned = box[FIRST], box[BINS], box[BINNED]
    size, fwhm, radii = bins[0] * bins[1] * bins[2], blur.fwhm, blur.radii

    light, held, count = np.zeros((1, size)), np.empty(len(objects), np.int64), 0
    for k in range(len(objects)):
        is_held = alive[k]
        for axis in range(2, -1, -1):
            at = objects[k, CENTRE[axis]] - first[axis]
            reach = _reach(widths[k, axis], fwhm[axis], radii[axis])
            if not -reach < at < bins[axis] * binned[axis] + reach:
                is_held = False
                break
        if is_held:
            held[count] = k
            count += 1
    others = 0
    for k in held[:count]:
        is_held = True
        for member in members:
            is_held &= member != k
        if is_held:
            add_image(light, box, objects[k], objects[k, LIGHT], blur)
            held[others] = k
            others += 1

    sums, states = np.zeros(size), np.empty(size, np.uint8)
    for z in range(bins[0] * binned[0]):
        for y in range(bins[1] * binned[1]):
            row = (z // binned[0] * bins[1] + y // binned[1]) * bins[2]
            for i in range(bins[2]):
                start = first[2] + i * binned[2]
                for x in range(start, start + binned[2]):
                    sums[row + i] += values[first[0] + z, first[1] + y, x]
                states[row + i] = state[first[0] + z, first[1] + y, start]
    return (
        members,
        gaps,
        box,
        sums,
        states,
        light[0],
        held[:others],
        _background_terms(bins, blur.ndim),
    )
