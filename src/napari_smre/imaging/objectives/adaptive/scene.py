"""The data on the solver's grid, as the pilot's stages need them."""

import math

import numpy as np
from scipy.ndimage import grey_opening

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import MEASURED, MISSING, SATURATED, Observation
from napari_smre.imaging.objectives.adaptive.bands import DARK
from napari_smre.imaging.objectives.adaptive.cosines import (
    Canvas,
    analyse,
    corner,
    resampled,
    synthesise,
)
from napari_smre.imaging.optics import Optics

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
        self.background = background_of(self.values, optics)
        self.transfer = self.canvas.transfer(grid.kernel)
        # A brightness that the noise hides.
        self.dark = DARK / optics.area if data.counts else 1 / math.sqrt(optics.area)
        flips = (np.flip(grid.kernel, axis) for axis in range(grid.kernel.ndim))
        tolerance = 1e-4 * grid.kernel.max()
        self._is_even = all(np.abs(flip - grid.kernel).max() < tolerance for flip in flips)

    @property
    def is_measured(self) -> np.ndarray:
        return self.state != MISSING

    def extended(self, field: np.ndarray) -> np.ndarray:
        """A field that covers the image at any resolution, over the whole grid."""
        sides = [part.stop - part.start for part in self.grid.image]
        scales = np.divide(field.shape, sides)
        widths = [
            (round(part.start * scale), round((n - part.stop) * scale))
            for part, n, scale in zip(self.grid.image, self.grid.shape, scales, strict=True)
        ]
        return np.pad(field, widths, mode="symmetric")

    def blurred(self, amplitudes: np.ndarray) -> np.ndarray:
        """The field with these amplitudes under the PSF."""
        blurred = synthesise(amplitudes * self.transfer)
        if not self._is_even:
            image = self.grid.image
            blurred[image] = self.grid.blur(synthesise(amplitudes.copy()))[image]
        return blurred

    def relative_noise(self, mean: np.ndarray) -> np.ndarray:
        """A pixel's standard deviation over its mean."""
        mean = np.maximum(mean, 0) + self.dark
        return 1 / (np.sqrt(mean) if self.counts else mean)

    def norm_when_blurred(self, sigma: np.ndarray) -> float:
        """The L2 norm of a Gaussian under the PSF, whatever the grid's size."""
        sides = np.ceil(np.add(self.grid.kernel.shape, 4 * sigma)).astype(int)
        canvas = Canvas(tuple(sides.tolist()))
        power = (canvas.transfer(self.grid.kernel) * canvas.gaussian(sigma, canvas.shape)) ** 2
        for n in canvas.shape:
            power = (power.sum(axis=0) - power[0] / 2) / n
        return math.sqrt(power)

    def relit(self, field: np.ndarray, reach: float, least: float = 0.0) -> np.ndarray:
        """The field, kept above `least`, scaled to hold the photons seen within so many details."""
        field = np.maximum(field - least, 0)
        if not self.counts:
            return field + least
        sigma = reach * self.optics.widths
        shape, is_seen = self.canvas.grid_for(0.5 * sigma), self.state == MEASURED
        expected, values = self.blurred(analyse(field)), self.values - least
        is_seen |= (self.state == SATURATED) & (expected < values)
        weights = np.where(is_seen, np.float32(1), np.float32(1e-3))
        seen, held = (
            self.canvas.smoothed(analyse(weights * light)[corner(shape)], sigma, shape).clip(0)
            for light in (values, expected)
        )
        tiny = 1e-6 * float(seen.max())
        field *= resampled((seen + tiny) / (held + tiny + 1e-12), field.shape)
        return np.add(field, least, out=field)
