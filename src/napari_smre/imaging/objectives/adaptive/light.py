"""A picture's overall level: the floor under it, and the light that it must hold."""

import numpy as np
from scipy.ndimage import grey_opening

from napari_smre.imaging.knots import along, interpolation
from napari_smre.imaging.noise.observation import MEASURED, SATURATED
from napari_smre.imaging.objectives.adaptive.gate import WIDEST_WINDOW
from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.smoothing import gaussian, without_dips

# Anything wider than this many PSF widths is background.
_BACKGROUND_SPAN = 8


def floor_under(values: np.ndarray, optics: Optics, level: float) -> np.ndarray:
    """A smooth field well below data that may be negative, since the pilot is positive."""
    span = (_BACKGROUND_SPAN * optics.widths).astype(int) | 1
    background = optics.smooth(grey_opening(optics.smooth(values, 0.4), span), 1.0)
    dips = np.maximum(background - optics.smooth(values, 0.25), 0)
    return background - optics.smooth(4 * dips, 2.0) - np.float32(3 * level**0.5)


def with_light_of(scene: Scene, field: np.ndarray, least: float) -> np.ndarray:
    """The field, kept above `least`, scaled to hold the photons seen in the widest window."""
    field = np.maximum(field - least, 0)
    expected, values = scene.grid.blur(field), scene.values - least
    is_seen = (scene.state == MEASURED) | ((scene.state == SATURATED) & (expected < values))
    weights = np.where(is_seen, np.float32(1), np.float32(1e-3))
    gaps = WIDEST_WINDOW / 2 * scene.optics.widths
    spreads = [interpolation(n, gap) for n, gap in zip(field.shape, gaps, strict=True)]
    seen, held = weights * values, weights * expected
    for axis, spread in enumerate(spreads):
        seen, held = along(axis, spread.T, seen), along(axis, spread.T, held)
    sigmas = np.full(field.ndim, 2.0)
    seen, held = without_dips(gaussian(seen, sigmas), sigmas), gaussian(held, sigmas).clip(0)
    tiny = 1e-6 * float(seen.max())
    factor = (seen + tiny) / (held + tiny + 1e-12)
    for axis, spread in reversed(list(enumerate(spreads))):
        factor = along(axis, spread, factor)
    return field * factor + least
