"""The data on the solver's grid, as the pilot's steps need them."""

import math
from functools import cached_property

import numpy as np
from scipy.ndimage import grey_opening

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import MEASURED, MISSING, SATURATED, Observation
from napari_smre.imaging.objectives.adaptive.bands import DARK, WIDEST_WINDOW
from napari_smre.imaging.objectives.adaptive.cosines import (
    Canvas,
    analyse,
    corner,
    resampled,
    synthesise,
)
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.smoothing import without_dips

# Anything wider than this many resolved details is background.
_BACKGROUND_SPAN = 8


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


def background_of(values: np.ndarray, optics: Optics) -> np.ndarray:
    """The smooth floor under an image's structures."""
    canvas, widths = Canvas(values.shape), optics.widths
    shape = canvas.grid_for(0.35 * widths)
    span = _BACKGROUND_SPAN * widths * shape / values.shape
    opened = grey_opening(
        canvas.smoothed(analyse(values), 0.4 * widths, shape), span.astype(int) | 1
    )
    return canvas.smoothed(analyse(opened), widths, values.shape)


class Scene:
    """An image in noise units, mirrored over a single-precision grid."""

    def __init__(self, grid: Grid, data: Observation, optics: Optics) -> None:
        """The values of `data` must be `without_gaps`."""
        self.grid, self.optics, self.counts = grid, optics, data.counts
        self.canvas = Canvas(grid.shape)
        self.values, self.state = grid.extend(data.values), grid.embed(data.state)
        # A brightness that the noise hides.
        self.dark = DARK / optics.area if data.counts else 1 / math.sqrt(optics.area)
        flips = (np.flip(grid.kernel, axis) for axis in range(grid.kernel.ndim))
        tolerance = 1e-4 * grid.kernel.max()
        self._is_even = all(np.abs(flip - grid.kernel).max() < tolerance for flip in flips)

    @cached_property
    def transfer(self) -> np.ndarray:
        return self.canvas.transfer(self.grid.kernel)

    @property
    def is_measured(self) -> np.ndarray:
        return self.state != MISSING

    def coverage(self) -> np.ndarray:
        """The share of each pixel's light that falls on measured pixels."""
        return self.grid.blur_adjoint(self.is_measured.astype(np.float32))

    def misfit(self, expected: np.ndarray) -> np.ndarray:
        """The data less a blurred picture, and 0 where they do not contradict it."""
        misfit = self.values - expected
        misfit *= (self.state == MEASURED) | ((self.state == SATURATED) & (misfit > 0))
        return misfit

    def blurred(self, amplitudes: np.ndarray) -> np.ndarray:
        """The field with these amplitudes under the PSF."""
        blurred = synthesise(amplitudes * self.transfer)
        if not self._is_even:
            image = self.grid.image
            blurred[image] = self.grid.blur(synthesise(amplitudes.copy()))[image]
        return blurred

    def relit(self, field: np.ndarray, least: float = 0.0) -> np.ndarray:
        """The field, kept above `least`, scaled to hold the photons seen in the widest window."""
        field = np.maximum(field - least, 0)
        sigma = WIDEST_WINDOW * self.optics.widths
        shape, is_seen = self.canvas.grid_for(0.5 * sigma), self.state == MEASURED
        expected, values = self.blurred(analyse(field)), self.values - least
        is_seen |= (self.state == SATURATED) & (expected < values)
        weights = np.where(is_seen, np.float32(1), np.float32(1e-3))
        seen, held = (
            self.canvas.smoothed(analyse(weights * light)[corner(shape)], sigma, shape)
            for light in (values, expected)
        )
        seen, held = without_dips(seen, sigma * shape / field.shape), held.clip(0)
        tiny = 1e-6 * float(seen.max())
        field *= resampled((seen + tiny) / (held + tiny + 1e-12), field.shape)
        return np.add(field, least, out=field)
