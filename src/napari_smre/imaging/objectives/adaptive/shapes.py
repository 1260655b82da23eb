"""What a picture shows at each place: lines, thin things or solid bodies."""

import itertools

import numpy as np
from scipy.ndimage import grey_opening

from napari_smre.imaging.objectives.adaptive.constants import FITTED
from napari_smre.imaging.objectives.adaptive.cosines import analyse, resampled
from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.smoothing import gaussian

# In resolved details: the radius of the ball that fits into anything solid, and the grid's step.
# On a coarser grid the ball's few points would change with a tile's size, and the result too.
_RADIUS, _STEP = 1.1, 0.2
# The blur that closes the gaps between a body's grains, and the window in which energy is compared.
_BLUR, _WINDOW = 0.25, 1.3
_LINE_WINDOW, _LINE_STEP = 1.5, 0.5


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


def long_lines(picture: np.ndarray, scene: Scene) -> np.ndarray:
    """From 0 to 1, where one direction holds further than a texture's grains reach. Coarse."""
    canvas, widths = scene.canvas, scene.optics.widths
    shape = canvas.grid_for(_LINE_STEP * widths)
    if sum(side > 1 for side in shape) < 2:
        return np.zeros(shape, np.float32)
    light = canvas.smoothed(analyse(picture), _BLUR * widths, shape)
    return coherence(light, widths * shape / canvas.shape, _LINE_WINDOW) ** 2


def coherence(smooth: np.ndarray, widths: np.ndarray, window: float) -> np.ndarray:
    """From the structure tensor: 1 where some direction has no slope, 0 on round things."""
    axes = [axis for axis, side in enumerate(smooth.shape) if side > 1]
    if len(axes) < 2:
        return np.ones_like(smooth)
    slopes = [np.gradient(smooth, 1 / float(widths[a]), axis=a) for a in axes]
    tensor = {
        (a, b): gaussian(slopes[a] * slopes[b], window * widths)
        for a, b in itertools.combinations_with_replacement(range(len(axes)), 2)
    }
    mean = sum(tensor[a, a] for a in range(len(axes))) / len(axes) + np.float32(1e-20)
    for entry in tensor.values():
        entry /= mean
    determinant = tensor[0, 0] * tensor[1, 1] - tensor[0, 1] ** 2
    if len(axes) == 3:
        determinant *= tensor[2, 2]
        determinant += 2 * tensor[0, 1] * tensor[1, 2] * tensor[0, 2]
        determinant -= tensor[0, 0] * tensor[1, 2] ** 2 + tensor[1, 1] * tensor[0, 2] ** 2
    return np.sqrt(np.clip(1 - determinant, 1e-6, 1))
