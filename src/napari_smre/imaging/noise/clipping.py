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

# A high floor leaves few, and a mask leaves none.
_FEWEST_SPECKS = 3
# So many cells clear of the floor give the gain better than more that reach down to it.
_FEWEST_CLEAR = 50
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
    is_dark = curve.means**2 <= curve.variances
    # The brightest groups that are worth some 200 cells, which give a variance to 10%.
    is_bright = np.cumsum(curve.sizes[::-1])[::-1] - curve.sizes < 200
    if curve.sizes @ (is_bright & ~is_dark) > _FEWEST_CLEAR:
        is_bright &= ~is_dark
    dark, bright = curve.part(is_dark), curve.part(is_bright)
    gain, error = bright.dispersion(1.0, 0.0)[0], math.sqrt(2 / bright.sizes.sum())
    speck = float(dark.sizes @ dark.variances / (dark.sizes @ dark.means or math.inf))
    is_bent = speck > (1 + _SURE * error) * gain
    if isinstance(noise, Gaussian):
        if curve.variances.min() > _LEAST_OF_EVEN * noise.sigma**2:
            return noise if has_gap or is_bent else None
    elif not (has_gap or is_bent):
        return None
    return _line_through(curve, floor, gain / 2, speck)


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


def _line_through(curve: VarianceCurve, floor: float, least_gain: float, speck: float) -> Poisson:
    """A straight line for the bent curve. Weighted by light, it would drown faint structure."""
    weights = np.sqrt(curve.sizes * np.sqrt(curve.means))
    design = np.column_stack([curve.means, np.ones_like(weights)]) * weights[:, None]
    gain, constant = np.linalg.lstsq(design, curve.variances * weights, rcond=None)[0]
    if constant < 0:
        gain, constant = curve.dispersion(1.0, 0.0)[0], 0.0
    gain = max(float(gain), least_gain)
    # The specks are as large as the noise at the floor, which few groups may show.
    return Poisson(gain, floor, max(math.sqrt(constant), speck - gain))
