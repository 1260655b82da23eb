"""Binning an image whose PSF is wider than any that the network is trained on."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.knots import along
from napari_smre.imaging.noise.observation import MEASURED, MISSING, SATURATED, Observation
from napari_smre.imaging.objectives.adaptive.features import WIDEST
from napari_smre.imaging.optics import Optics

# No PSF that is binned passes what alternates from bin to bin. Enlarged, it would show as a grid.
_WITHOUT_NYQUIST = np.array([-1, 4, 10, 4, -1]) / 16


class Binning:
    """Bins start at multiples of their size in the frame, so a tile gets those of the whole.

    A binned image is in noise units too, so its values are `brightening` times a pixel's.
    """

    def __init__(self, optics: Optics, counts: bool, origin: Sequence[int]) -> None:
        self._sizes = sizes = np.ceil(optics.widths / WIDEST).astype(int)
        self.origin, self._leads = (part.tolist() for part in np.divmod(origin, sizes))
        self.pixels = int(sizes.prod())
        self.brightening = self.pixels if counts else math.sqrt(self.pixels)
        self.optics = optics
        if self.pixels > 1:
            # Means over bins blur like the specimen itself, so the kernel is only sampled.
            centre = np.floor_divide(optics.kernel.shape, 2)
            kernel = optics.kernel[tuple(map(slice, centre % sizes, [None] * len(sizes), sizes))]
            spacing = sizes * optics.spacing
            fwhm, spacing = np.divide(optics.fwhm, sizes), spacing / spacing.min()
            self.optics = Optics(kernel / kernel.sum(), tuple(fwhm), tuple(spacing))

    def binned(self, data: Observation) -> Observation:
        """A bin that lacks some of its pixels has that much less exposure."""
        if self.pixels == 1:
            return data
        weights = (data.state != MISSING) * (1.0 if data.exposure is None else data.exposure)
        exposure = self._sums(weights)
        means = self._sums(weights * data.values) / np.maximum(exposure, 1e-9)
        state = np.where(self._sums(data.state == SATURATED), SATURATED, MEASURED).astype(np.uint8)
        state[exposure == 0] = MISSING
        exposure = np.where(exposure > 0, exposure / self.pixels, 1).astype(np.float32)
        return Observation(means * self.brightening, state, data.counts, exposure)

    def unbinned(self, field: np.ndarray, coarse: Grid, fine: Grid) -> np.ndarray:
        """A field that is not negative, from the grid of the bins to that of the pixels."""
        if self.pixels == 1:
            return field
        # The root keeps the interpolation's negative lobes from digging holes beside a spot.
        field = np.sqrt(np.maximum(field, 0) / np.float32(self.brightening))
        for axis, (size, lead) in enumerate(zip(self._sizes, self._leads, strict=True)):
            if size > 1:
                field = correlate1d(field, _WITHOUT_NYQUIST, axis)
            pixels = np.arange(fine.shape[axis]) - fine.rim[axis] + lead
            places = (pixels + 0.5) / size - 0.5 + coarse.rim[axis]
            field = along(axis, _cubic(places, coarse.shape[axis]), field)
        return np.square(field, order="C")

    def _sums(self, image: np.ndarray) -> np.ndarray:
        for axis, (size, lead) in enumerate(zip(self._sizes, self._leads, strict=True)):
            starts = np.arange(-lead, image.shape[axis], size).clip(0)
            image = np.add.reduceat(image, starts, axis, np.float64)
        return image


def _cubic(places: np.ndarray, size: int) -> csr_array:
    """Keys's interpolation from so many samples to these places."""
    samples = np.floor(places).astype(int)[:, None] + np.arange(-1, 3)
    t = np.abs(places[:, None] - samples)
    weights = np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)
    rows = np.repeat(np.arange(places.size), 4)
    entries = weights.astype(np.float32).ravel(), (rows, samples.clip(0, size - 1).ravel())
    return csr_array(entries, (places.size, size))
