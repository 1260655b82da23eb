"""Where the unknown lives: the image, a rim of one PSF radius, and padding to a fast FFT size."""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.fft

from napari_smre.imaging.threads import thread_count


class Grid:
    """Geometry, and an orthonormal Fourier basis in which convolutions are diagonal.

    The data see the rim through the PSF, so nothing wraps and nothing darkens. No term
    touches the padding, so the problem does not depend on the FFT size.
    """

    def __init__(self, shape: Sequence[int], kernel: np.ndarray, dtype: np.dtype | str) -> None:
        self.dtype = np.dtype(dtype)
        self.kernel = kernel
        self.rim = tuple(side // 2 for side in kernel.shape)
        self.extent = tuple(n + 2 * r for n, r in zip(shape, self.rim, strict=True))
        self.shape = tuple(scipy.fft.next_fast_len(n, real=True) for n in self.extent)
        self.size = math.prod(self.shape)
        self.image = tuple(slice(r, r + n) for n, r in zip(shape, self.rim, strict=True))
        self.domain = tuple(slice(0, n) for n in self.extent)
        # A real FFT stores one of each conjugate pair; √2 makes its inner product Euclidean.
        columns = np.arange(self.shape[-1] // 2 + 1)
        pairs = np.where(2 * columns % self.shape[-1] == 0, 1, math.sqrt(2))
        self._pairs = pairs.astype(self.dtype)
        self._complex = np.result_type(self.dtype, np.complex64)
        placed = np.zeros(self.shape, self.dtype)
        placed[np.ix_(*(np.arange(-r, r + 1) for r in self.rim))] = kernel
        transfer = self.transfer_of(placed)
        self.transfer = transfer if kernel.size > 1 else None
        # The Fourier multiplier of AᵀA.
        self.gain = np.abs(transfer) ** 2

    def transfer_of(self, kernel: np.ndarray) -> np.ndarray:
        """The Fourier multiplier of a kernel that fills the grid, centred on its first pixel."""
        return scipy.fft.rfftn(kernel, workers=thread_count(self.size))

    def kernel_of(self, transfer: np.ndarray) -> np.ndarray:
        """The inverse of `transfer_of`."""
        return scipy.fft.irfftn(transfer, self.shape, workers=thread_count(self.size))

    def convolve(self, field: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        spectrum = self.transfer_of(field)
        spectrum *= transfer
        return self.kernel_of(spectrum)

    def extend(self, image: np.ndarray) -> np.ndarray:
        """The image mirrored over the whole grid."""
        widths = [(s.start, n - s.stop) for s, n in zip(self.image, self.shape, strict=True)]
        return np.pad(image.astype(self.dtype, copy=False), widths, mode="symmetric")

    def embed(self, image: np.ndarray) -> np.ndarray:
        """The image on the grid, with zeros around it."""
        field = np.zeros(self.shape, image.dtype)
        field[self.image] = image
        return field

    def adopt(
        self, field: np.ndarray, other: "Grid", fill: Literal["edge", "constant"]
    ) -> np.ndarray:
        """A field from another grid around the same image, cut or padded to this one."""
        rims = [min(mine, theirs) for mine, theirs in zip(self.rim, other.rim, strict=True)]
        shared = [slice(s.start - r, s.stop + r) for s, r in zip(other.image, rims, strict=True)]
        widths = [
            (s.start - r, n - s.stop - r)
            for s, r, n in zip(self.image, rims, self.shape, strict=True)
        ]
        return np.pad(field[tuple(shared)].astype(self.dtype), widths, mode=fill)

    def frequencies(self) -> Sequence[np.ndarray]:
        """Angular frequencies along each axis, shaped to broadcast over a spectrum."""
        axes = [*map(scipy.fft.fftfreq, self.shape[:-1]), scipy.fft.rfftfreq(self.shape[-1])]
        return np.meshgrid(
            *((2 * np.pi * f).astype(self.dtype) for f in axes), indexing="ij", sparse=True
        )

    def diagonal(self, symbol: np.ndarray | float) -> np.ndarray:
        """A real Fourier multiplier as a diagonal matrix on the coefficients."""
        full = np.broadcast_to(np.asarray(symbol, self.dtype), (*self.shape[:-1], self._pairs.size))
        return np.repeat(full, 2, axis=-1)

    def analyse(self, field: np.ndarray, *, blurred: bool = False) -> np.ndarray:
        """A field's coefficients, as reals; the adjoint of `synthesise`."""
        spectrum = scipy.fft.rfftn(field, norm="ortho", workers=thread_count(self.size))
        spectrum *= self._pairs
        if blurred and self.transfer is not None:
            spectrum *= self.transfer.conj()
        return spectrum.view(self.dtype)

    def synthesise(self, coefficients: np.ndarray, *, blurred: bool = False) -> np.ndarray:
        """The field with these coefficients, convolved with the PSF if `blurred`."""
        spectrum = coefficients.view(self._complex) * (1 / self._pairs)
        if blurred and self.transfer is not None:
            spectrum *= self.transfer
        workers = thread_count(self.size)
        return scipy.fft.irfftn(
            spectrum, self.shape, norm="ortho", workers=workers, overwrite_x=True
        )

    def blur(self, field: np.ndarray) -> np.ndarray:
        """A field convolved with the PSF."""
        return field if self.transfer is None else self.convolve(field, self.transfer)
