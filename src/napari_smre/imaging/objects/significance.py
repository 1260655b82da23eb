"""Whether a fitted object is needed, and is more than a part of its neighbour."""

import math
from typing import NamedTuple

import numpy as np

from napari_smre.imaging.objects.blur import CENTRE, LIGHT, add_image
from napari_smre.imaging.objects.errors import Linearised
from napari_smre.imaging.objects.likelihood import Patch, total_widths
from napari_smre.imaging.objects.scene import Scene

# Gaps are in FWHM of the images. Within this one of a known object there are few places to look,
# so less significance will do.
CLOSE, BESIDE = 1.5, 4.3
# Closer objects are one: a little beyond Sparrow's limit, where the dip between two begins.
_RESOLVED = 0.9
# A gap's standard deviation is about the first over the pair's significance, if they are round.
# If not, and where noise decides whether they are proposed as two, it counts as the second.
_GAP_ERROR, _OF_IRREGULAR = 0.5, 4.0
# A close pair must gain this many times the χ² that it leaves. Else a disc would fall to pieces.
_EXPLAINED = 2.0
# It is one rod if a third between them has this significance, and this share of the dimmer's light
# for each FWHM by which they are resolved.
_BRIDGE_SIGNIFICANCE, _BRIDGE_SHARE = 2.5, 2.0
# An object lower than this share of a neighbour's tail may be an error of the PSF.
_ABOVE_TAILS = 0.25


class Verdict(NamedTuple):
    """In standard deviations. The object passes if its `margin` is not negative."""

    significance: float
    margin: float

    @property
    def doubt(self) -> float:
        """The standard deviation of the outcome, as 0 or 1, under other noise."""
        chance = math.erfc(abs(self.margin) / math.sqrt(2)) / 2
        return math.sqrt(chance * (1 - chance))


def judge(
    scene: Scene,
    patch: Patch,
    objects: np.ndarray,
    background: np.ndarray,
    gain: float,
    threshold: float,
    plain_gap: float,
) -> Verdict:
    """Test the first of these fitted objects, which takes `gain` off the deviance.

    Beyond `plain_gap`, it and its neighbour are two whatever their shapes.
    """
    linear = Linearised.of(scene, patch, objects, background, spare=1)
    significance = math.sqrt(gain / linear.dispersion())
    margin = significance - threshold
    widths = np.array([total_widths(row, scene.blur) for row in objects])
    if len(objects) > 1:
        each = scene.limits.shape[1]
        profiles = linear.jacobian[: len(objects) * each : each]
        heights = objects[:, LIGHT] * profiles[:, profiles[0].argmax()]
        if heights[0] < _ABOVE_TAILS * heights[1:].sum():
            return Verdict(significance, -math.inf)
        apart = 2 * (objects[1:, CENTRE] - objects[0, CENTRE]) / (widths[1:] + widths[0])
        gaps = np.sqrt((apart**2).sum(axis=1))
        if (gap := float(gaps.min())) < CLOSE:
            pair, needed = [0, 1 + int(gaps.argmin())], min(threshold, BESIDE)
            margin = min(significance - needed, (gap - _RESOLVED) * significance / _GAP_ERROR)
            if (plain := (gap - plain_gap) * math.sqrt(gain) / _OF_IRREGULAR) < margin:
                fits = _explains(linear, profiles[pair], gain, needed)
                if (bridge := _bridge(scene, patch, objects, pair, gap, linear)) > 0:
                    fits = min(fits, -bridge)
                margin = min(margin, max(fits, plain))
    # Clutter counts twice: in this test, and in what else the search finds.
    return Verdict(significance, margin / math.sqrt(2 * linear.clutter(patch, widths[0]) - 1))


def _explains(linear: Linearised, profiles: np.ndarray, gain: float, needed: float) -> float:
    """By how many standard deviations a pair explains enough of the misfit under it."""
    under = np.any(profiles > profiles.max(axis=1, keepdims=True) / 10, axis=0)
    excess, error = linear.excess(under)
    needed = math.sqrt(needed**2 + _EXPLAINED * excess)
    return (math.sqrt(gain) - needed) / math.hypot(1, _EXPLAINED * error / (2 * needed))


def _bridge(
    scene: Scene, patch: Patch, objects: np.ndarray, pair: list[int], gap: float, linear: Linearised
) -> float:
    """By how many standard deviations there is too much light between a pair."""
    add_image(linear.jacobian[-1:], patch.box, objects[pair].mean(axis=0), 1.0, scene.blur)
    root, gradient = linear.step(scene, objects)
    allowed = _BRIDGE_SHARE * (gap - _RESOLVED) * objects[pair, LIGHT].min() / root[-1, -1]
    return float(gradient[-1] - max(allowed, _BRIDGE_SIGNIFICANCE))
