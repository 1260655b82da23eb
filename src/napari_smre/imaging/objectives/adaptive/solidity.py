"""Telling thin lines and spots from solid bodies, whose outlines are sharp but hide no detail."""

import numpy as np
from scipy.ndimage import grey_opening

from napari_smre.imaging.objectives.adaptive.constants import FITTED
from napari_smre.imaging.objectives.adaptive.cosines import analyse, resampled
from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.smoothing import gaussian

# In resolved details: the radius of the ball that fits into anything solid, and the grid's step.
_RADIUS, _STEP = 1.1, 0.5
# The blur that closes the gaps between a body's grains, and the window in which energy is compared.
_BLUR, _WINDOW = 0.25, 1.3


def thinness(picture: np.ndarray, scene: Scene) -> np.ndarray:
    """From 0, where a picture's light lies in bodies that stand on the background, to 1.

    It needs a deconvolved picture, since halos look solid.
    """
    canvas, widths = scene.canvas, scene.optics.widths
    shape = canvas.grid_for(_STEP * widths)
    light = np.maximum(canvas.smoothed(analyse(picture), _BLUR * widths, shape), 0)
    radii = _RADIUS * widths * shape / canvas.shape
    offsets = np.ix_(*(np.arange(-int(r), int(r) + 1) / r for r in radii))
    wide = grey_opening(light, footprint=sum(offset**2 for offset in offsets) <= 1)

    def energy(field: np.ndarray) -> np.ndarray:
        return gaussian(field**2, _WINDOW * widths * shape / canvas.shape)

    whole = energy(light) + np.float32(1e-6 * scene.dark**2)
    bodies = np.maximum(wide - resampled(scene.background, shape), 0)
    solidity = energy(bodies) / (whole * np.float32(FITTED.solid))
    return resampled(1 / (1 + solidity ** np.float32(2.5)), canvas.shape)
