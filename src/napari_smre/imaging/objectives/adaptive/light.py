"""A picture's overall level: the floor under it, and the light that it must hold."""

import numpy as np
from scipy.ndimage import grey_opening

from napari_smre.imaging.knots import Knots
from napari_smre.imaging.noise.observation import MEASURED, SATURATED
from napari_smre.imaging.objectives.adaptive.constants import WIDEST_WINDOW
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


def with_light_of(scene: Scene, field: np.ndarray, least: float, freedom: np.ndarray) -> np.ndarray:
    """The field, kept above `least`, scaled to hold the photons seen in the widest window.

    `freedom` is the prior's variance over the noise's. Where it is large the likelihood will set
    the light. Those pixels count less and are scaled less, or a shortfall would be made up twice.
    """
    field = np.maximum(field - least, 0)
    expected, values = scene.grid.blur(field), scene.values - least
    is_seen = (scene.state == MEASURED) | ((scene.state == SATURATED) & (expected < values))
    weights = np.where(is_seen, np.float32(1), np.float32(1e-3))
    stiffness = 1 / (1 + scene.optics.smooth(freedom, 0.4))
    weights *= stiffness
    sigmas = np.full(field.ndim, 1.5)
    knots = Knots(field.shape, WIDEST_WINDOW / 2 * scene.optics.widths)
    seen, held, scalable = (
        gaussian(knots.sums(weights * light), sigmas)
        for light in (values, expected, stiffness * expected)
    )
    seen = without_dips(seen, sigmas)
    change = (seen - held) / (scalable.clip(0) + 1e-6 * float(seen.max()) + 1e-12)
    # Smoothing the ratio as its parts were smoothed keeps the total exactly.
    change = gaussian(change, sigmas)
    # Where no photon was seen, rounding must leave no light.
    change[seen <= 0] = -2
    return field * np.maximum(1 + stiffness * knots.interpolated(change), 0) + least
