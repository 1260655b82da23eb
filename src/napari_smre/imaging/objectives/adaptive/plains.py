"""Flattening the picture wherever a whole window of the data looks like noise alone.

A band's filter reaches far from bright structure, and would let the noise beside it through.
A box ends sharply, so boxes that just miss a structure flatten the ground right up to it.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter

from napari_smre.imaging.objectives.adaptive.cosines import analyse, resampled
from napari_smre.imaging.objectives.adaptive.scene import Scene, background_of

# In resolved details: the boxes' sides, and the blur that matches the faintest visible things.
_SIDES, _BLUR = (4.0, 8.0, 12.0), 0.4
# Standard deviations of the noise above which the pilot's light is surely not the background's.
_BRIGHT = 4.0
# A pixel is flattened once about one in this many of the boxes that hold it is plain.
_ENOUGH = 12.0
# The share of q up to which an uneven box is still flattened.
_PLAINNESS = 0.3

# One size of box: its sides, and at every place its mean and its unevenness.
_Boxes = tuple[np.ndarray, np.ndarray, np.ndarray]


class Plains:
    """For boxes of each size at every place: the data's mean, and how uneven they are."""

    def __init__(self, scene: Scene, pilot: np.ndarray) -> None:
        canvas, sigma = scene.canvas, _BLUR * scene.optics.widths
        shape = canvas.grid_for(0.9 * sigma)
        pixels = canvas.pixels_under(sigma, shape)
        background = background_of(scene.values, scene.optics)
        noise = np.sqrt(np.abs(background) + scene.dark) if scene.counts else 1.0
        bright = np.maximum(pilot - background - _BRIGHT * noise / math.sqrt(pixels.max()), 0)
        self.bright = bright
        # Bright things get their halos back. Elsewhere the data, and their noise, stay as they are.
        unblurred = scene.values + bright - scene.blurred(analyse(bright))
        light = canvas.smoothed(analyse(unblurred), sigma, shape).astype(np.float64)
        variance = 1 / float(pixels.max())
        if scene.counts:
            variance *= np.abs(canvas.smoothed(analyse(scene.values), sigma, shape)) + scene.dark
        self._boxes: list[_Boxes] = []
        for side in _SIDES:
            sides = np.minimum(side * scene.optics.widths, canvas.shape)
            box = (sides * shape / canvas.shape).astype(int) | 1
            mean = uniform_filter(light, box)
            unevenness = uniform_filter(light**2, box) - mean**2
            unevenness /= uniform_filter(variance, box) if scene.counts else variance
            # χ² over its degrees of freedom, in standard deviations, by Wilson and Hilferty.
            values = np.prod(np.hypot(sides / np.maximum(math.sqrt(2 * math.pi) * sigma, 1), 0.5))
            spread = 2 / (9 * values)
            score = (np.cbrt(unevenness) - 1 + spread) / math.sqrt(spread)
            self._boxes.append((box, mean.astype(np.float32), score.astype(np.float32)))

    def at(self, q: float) -> list[np.ndarray]:
        """What the smaller boxes, and what the largest, make of a picture."""
        return [_replacement(boxes, q) for boxes in (self._boxes[:-1], self._boxes[-1:])]


def _replacement(boxes: Sequence[_Boxes], q: float) -> np.ndarray:
    """Two fields: the share of a picture that plain boxes replace, and their means times it."""
    kept, flat = np.ones(1, np.float32), np.zeros(1, np.float32)
    for box, mean, score in boxes:
        is_plain = 1 / (1 + np.exp(np.clip(3 * (score - _PLAINNESS * q), -30, 30)))
        cover = np.abs(uniform_filter(is_plain, box)) + 1e-9
        left = np.exp(-_ENOUGH * cover)
        flat = left * flat + (1 - left) * uniform_filter(is_plain * mean, box) / cover
        kept = kept * left
    return np.array([1 - kept, flat])


def flattened(
    picture: np.ndarray, plains: np.ndarray, need: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The picture with the boxes of `Plains.at` at their means, and the share of it that is left.

    Where `need` is 0 the picture is smooth already, and boxes would make steps of its slopes.
    """
    replaced, flat = (need * resampled(field, picture.shape) for field in plains)
    kept = 1 - replaced
    return kept * picture + flat, kept
