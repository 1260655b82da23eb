"""The data on a padded grid, as the pilot's steps need them."""

import math

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import MEASURED, MISSING, SATURATED, Observation
from napari_smre.imaging.optics import Optics

# Photons assumed under any PSF, so that darkness has some noise too.
_DARK = 0.15
# An image of at most this many FWHMs along an axis cannot tell its own light from that beyond it.
_THIN = 1.5


def without_gaps(data: Observation, optics: Optics) -> np.ndarray:
    """The values, with smooth guesses at missing pixels. Copied noise would pass for structure."""
    values, is_missing = data.filled().astype(np.float32), data.state == MISSING
    if is_missing.any():
        known = (~is_missing).astype(np.float32)
        guess = optics.smooth(values, 3.0)
        for reach in (2.0, 0.8, 0.3):
            near = optics.smooth(values * known, reach) + 0.05 * guess
            guess = near / (optics.smooth(known, reach) + 0.05)
        values[is_missing] = guess[is_missing]
    return values


class Scene:
    """An image in noise units, mirrored over a grid.

    It is always in single precision, so that both precisions then solve the very same problem.
    """

    def __init__(self, data: Observation, optics: Optics, pedestal: float = 0.0) -> None:
        """The values of `data` must be `without_gaps`, and lack the read noise's `pedestal`."""
        self.grid = grid = Grid(data.values.shape, optics.kernel, "float32")
        self.optics, self.counts, self.pedestal = optics, data.counts, np.float32(pedestal)
        self.values, self.state = grid.extend(data.values), grid.embed(data.state)
        self.exposure = (
            np.ones((), np.float32) if data.exposure is None else grid.extend(data.exposure)
        )
        # A brightness that the noise hides.
        self.dark = np.float32(_DARK / optics.area if data.counts else 1 / math.sqrt(optics.area))

    @property
    def weights(self) -> np.ndarray:
        """What each pixel counts for in the likelihood: its exposure, and 0 if it is missing."""
        return self.exposure * (self.state != MISSING)

    def variance(self, light: np.ndarray, least: np.floating | float) -> np.ndarray:
        """That of a pixel with this much light, in one exposure. `least` photons are added."""
        if not self.counts:
            return np.ones_like(light)
        return np.maximum(light, 0) + (least + self.pedestal)

    def mirror(self, field: np.ndarray) -> np.ndarray:
        """Continue a field, in place, by its mirror image along the axes that are thin."""
        for axis, (span, width) in enumerate(zip(self.grid.image, self.optics.widths, strict=True)):
            if span.stop - span.start <= _THIN * width:
                rims = span.start, field.shape[axis] - span.stop
                field[...] = field.take(np.pad(np.r_[span], rims, "symmetric"), axis)
        return field

    def residual(self, expected: np.ndarray) -> np.ndarray:
        """The data less a blurred picture, and 0 where they do not contradict it."""
        residual = self.values - expected
        residual *= (self.state == MEASURED) | ((self.state == SATURATED) & (residual > 0))
        return residual
