"""Images whose lowest counts were set to zero.

Adaptive illumination, a subtracted depletion-only scan and a display floor all do that. A dim area
is then mostly empty, with specks of several photons, so its noise is far larger for its brightness
than that of a bright one. The variance rises steeply and then bends, so it can pass for even.
"""

import math
from collections.abc import Sequence

import numpy as np

from napari_smre.imaging.noise import Gaussian, Noise, Poisson
from napari_smre.imaging.noise.variance_curve import VarianceCurve, measure_variance

_FEWEST_SPECKS = 20
# Among specks, variance over mean is at least this many times the least light.
_LARGE = 1.5
# In the dark, that ratio tops a bright area's by this many of the latter's standard errors.
_SURE = 3.5
# Even noise that is cut off at its mean keeps 34% of its variance.
_LEAST_OF_EVEN = 0.25


def clipped_noise(samples: Sequence[np.ndarray], noise: Noise) -> Noise | None:
    """The model to use in place of `noise`, or None if the crops were not clipped."""
    floor = min(float(np.fmin.reduce(sample, axis=None, initial=np.inf)) for sample in samples)
    lights = [sample - floor for sample in samples]
    lone = np.concatenate([_between_empty_pixels(light) for light in lights])
    if np.count_nonzero(lone) < _FEWEST_SPECKS:
        return None
    levels = np.unique(np.concatenate([light[light > 0] for light in lights]))
    has_gap = _lacks_lowest_counts(levels)
    # This costs little, and spares photon counts the variance curve.
    if not has_gap and lone.var() < _LARGE * levels[0] * lone.mean():
        return None
    if (curve := measure_variance(lights)) is None:
        return None
    # The brightest groups that are worth some 200 cells, which give a variance to 10%.
    bright = curve.part(np.cumsum(curve.sizes[::-1])[::-1] - curve.sizes < 200)
    dark = curve.part(curve.means**2 < curve.variances)
    gain, error = bright.dispersion(1.0, 0.0)[0], math.sqrt(2 / bright.sizes.sum())
    is_bent = dark.sizes @ dark.variances > (1 + _SURE * error) * gain * (dark.sizes @ dark.means)
    if isinstance(noise, Gaussian):
        if curve.variances.min() > _LEAST_OF_EVEN * noise.sigma**2:
            return noise if has_gap or is_bent else None
    elif not (has_gap or is_bent):
        return None
    return _line_through(curve, floor, gain / 2)


def _between_empty_pixels(light: np.ndarray) -> np.ndarray:
    """Pixels chosen by their neighbours alone, which are a fair sample of the dark's noise."""
    axes = [axis for axis, side in enumerate(light.shape) if side > 2][-2:]
    is_empty, is_chosen = light == 0, ~np.isnan(light)
    for axis in axes:
        is_chosen &= np.roll(is_empty, 1, axis) & np.roll(is_empty, -1, axis)
    return light[is_chosen]


def _lacks_lowest_counts(levels: np.ndarray) -> bool:
    """Whether evenly spaced values start two or more steps above the floor."""
    steps = np.diff(levels[:5])
    if steps.size < 4 or np.ptp(steps) > 0.01 * steps[0]:
        return False
    return bool(levels[0] > 1.99 * steps[0])


def _line_through(curve: VarianceCurve, floor: float, least_gain: float) -> Poisson:
    """A straight line for the bent curve. Weighted by light, it would drown faint structure."""
    weights = np.sqrt(curve.sizes * np.sqrt(curve.means))
    design = np.column_stack([curve.means, np.ones_like(weights)]) * weights[:, None]
    gain, constant = np.linalg.lstsq(design, curve.variances * weights, rcond=None)[0]
    if gain < least_gain or constant < 0:
        return Poisson(curve.dispersion(1.0, 0.0)[0], floor)
    return Poisson(float(gain), floor, math.sqrt(constant))
