"""The blur and the voxel shape, as the objectives and step sizes need them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import convolve1d
from scipy.special import ive

from napari_smre.imaging.smoothing import gaussian

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
# Neighbourhoods follow the PSF, but are never narrower than for this FWHM, in pixels.
_LEAST_WIDTH = 2.0
# The share of a smear that is undone. Its estimate is rough, and too much would pass for detail.
_UNDONE = 0.8


@dataclass(frozen=True, eq=False)
class Optics:
    """A kernel, its FWHM in pixels, and each axis's pixel size relative to the finest.

    `smear` is the variance, in pixels², of the part of the blur that came after the noise.
    """

    kernel: np.ndarray = field(repr=False)
    fwhm: tuple[float, ...]
    spacing: tuple[float, ...]
    smear: tuple[float, ...] = ()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Optics):
            return NotImplemented
        return self.spacing == other.spacing and np.array_equal(self.kernel, other.kernel)

    @property
    def widths(self) -> np.ndarray:
        """The PSF's width along each axis, in pixels: its FWHM, but never under 2 of the finest."""
        return np.maximum(self.fwhm, _LEAST_WIDTH / np.array(self.spacing))

    @property
    def width(self) -> float:
        """The least of the `widths`, in the finest pixels."""
        return float(np.min(self.widths * self.spacing))

    @property
    def area(self) -> float:
        """The number of pixels over which the blur averages the noise."""
        return max(float(1 / np.sum(self.kernel**2)), float(np.prod(self.widths)))

    def smeared(self, variances: Sequence[float]) -> "Optics":
        """With a further blur of these variances, in pixels². No PSF stays none."""
        if self.kernel.size == 1 or not any(variances):
            return self
        kernel = self.kernel
        for axis, variance in enumerate(variances):
            # Unlike a sampled Gaussian, this one has the right variance however narrow it is.
            taps = ive(np.arange(-12, 13), variance)
            kernel = convolve1d(kernel, taps, axis, mode="constant")
        fwhm = self._widened(variances)
        return Optics(kernel / kernel.sum(), fwhm, self.spacing, tuple(variances))

    def sharpen(self, image: np.ndarray) -> np.ndarray:
        """The image with most of the smear undone, which leaves its noise nearly white."""
        for axis, variance in enumerate(self.smear):
            side = _UNDONE * variance / 2
            image = convolve1d(image, [-side, 1 + 2 * side, -side], axis)
        return image

    def sharpened(self) -> "Optics":
        """The optics of an image that went through `sharpen`."""
        kernel = np.maximum(self.sharpen(self.kernel), 0)
        fwhm = self._widened([-_UNDONE * variance for variance in self.smear])
        return Optics(kernel / kernel.sum(), fwhm, self.spacing)

    def _widened(self, variances: Sequence[float]) -> tuple[float, ...]:
        squares = np.square(self.fwhm) + 8 * math.log(2) * np.array(variances)
        return tuple(np.sqrt(np.maximum(squares, 0)).tolist())

    def smooth(self, field: np.ndarray, widths: float) -> np.ndarray:
        """A Gaussian mean whose standard deviation is this many PSF widths."""
        return gaussian(field, widths * self.widths)
