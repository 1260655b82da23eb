"""Where the unknown lives: the image, a rim of one PSF radius, and padding to a fast FFT size."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numba
import numpy as np
import scipy.fft

from napari_smre.imaging.convolution import convolve_even, quadrant_of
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
        # Only the last axis has a real transform, which is fast for fewer lengths.
        self.shape = tuple(
            2 * scipy.fft.next_fast_len(-(-n // 2), real=axis == len(shape)) if n > 1 else 1
            for axis, n in enumerate(self.extent, 1)
        )
        self.size = math.prod(self.shape)
        self.image = tuple(slice(r, r + n) for n, r in zip(shape, self.rim, strict=True))
        self.domain = tuple(slice(0, n) for n in self.extent)
        # A real FFT stores one of each conjugate pair; √2 makes its inner product Euclidean.
        columns = np.arange(self.shape[-1] // 2 + 1)
        pairs = np.where(2 * columns % self.shape[-1] == 0, 1, math.sqrt(2))
        self._pairs = pairs.astype(self.dtype)
        self._complex = np.result_type(self.dtype, np.complex64)
        self._quadrant = quadrant_of(kernel, self.dtype)

    @cached_property
    def transfer(self) -> np.ndarray | None:
        """The Fourier multiplier of A, or None if there is no blur."""
        if self.kernel.size == 1:
            return None
        placed = np.zeros(self.shape, self.dtype)
        placed[np.ix_(*(np.arange(-r, r + 1) for r in self.rim))] = self.kernel
        return self.transfer_of(placed)

    @cached_property
    def gain(self) -> np.ndarray:
        """The Fourier multiplier of AᵀA."""
        if self.transfer is None:
            return np.ones((*self.shape[:-1], self._pairs.size), self.dtype)
        return np.abs(self.transfer) ** 2

    def transfer_of(self, kernel: np.ndarray) -> np.ndarray:
        """The Fourier multiplier of a kernel that fills the grid, centred on its first pixel."""
        return scipy.fft.rfftn(kernel, workers=thread_count(self.size))

    def kernel_of(self, transfer: np.ndarray) -> np.ndarray:
        """The inverse of `transfer_of`. It uses its argument up."""
        workers = thread_count(self.size)
        # irfftn would copy the whole spectrum first.
        for axis in range(transfer.ndim - 1):
            transfer = scipy.fft.ifft(transfer, axis=axis, overwrite_x=True, workers=workers)
        return scipy.fft.irfft(transfer, self.shape[-1], workers=workers)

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

    def adopt_flat(
        self, fields: np.ndarray, other: "Grid", fill: Literal["edge", "constant"]
    ) -> np.ndarray:
        """`adopt` for one flat field, or for each row of several."""
        moved = [self.adopt(field, other, fill) for field in fields.reshape(-1, *other.shape)]
        return np.reshape(moved, (*fields.shape[:-1], self.size))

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
        spectrum = self.transfer_of(field)
        coefficients = spectrum.view(self.dtype)
        self._weigh(coefficients, coefficients, self._pairs / math.sqrt(self.size), -blurred)
        return coefficients

    def synthesise(self, coefficients: np.ndarray, *, blurred: bool = False) -> np.ndarray:
        """The field with these coefficients, convolved with the PSF if `blurred`."""
        spectrum = np.empty_like(coefficients)
        self._weigh(spectrum, coefficients, math.sqrt(self.size) / self._pairs, +blurred)
        return self.kernel_of(spectrum.view(self._complex))

    def _weigh(self, out: np.ndarray, source: np.ndarray, scale: np.ndarray, blur: int) -> None:
        """Scale the columns, and apply the PSF (`blur` 1) or its adjoint (−1), in one pass."""
        if blur and self.transfer is not None:
            rows = (-1, 2 * scale.size)
            factor = self.transfer.view(self.dtype).reshape(rows)
            _multiply(out.reshape(rows), source.reshape(rows), factor, scale, blur * scale)
        else:
            np.multiply(source, np.repeat(scale, 2), out=out)

    def blur(self, field: np.ndarray) -> np.ndarray:
        """A field convolved with the PSF."""
        if self._quadrant is not None:
            return convolve_even(field, self._quadrant)
        return field if self.transfer is None else self.convolve(field, self.transfer)

    def blur_adjoint(self, field: np.ndarray) -> np.ndarray:
        """A field correlated with the PSF."""
        if self._quadrant is not None or self.transfer is None:
            return self.blur(field)
        spectrum = self.transfer_of(field.astype(self.dtype, copy=False))
        reals = spectrum.view(self.dtype)
        self._weigh(reals, reals, np.ones_like(self._pairs), -1)
        return self.kernel_of(spectrum)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _multiply(
    out: np.ndarray, source: np.ndarray, factor: np.ndarray, real: np.ndarray, imaginary: np.ndarray
) -> None:
    """Complex products of rows of pairs, with the factor's two parts scaled by column."""
    line = np.empty_like(source[0])
    for row in range(len(out)):
        values, factors = source[row], factor[row]
        for i in range(real.size):
            a, b = factors[2 * i] * real[i], factors[2 * i + 1] * imaginary[i]
            line[2 * i] = values[2 * i] * a - values[2 * i + 1] * b
            line[2 * i + 1] = values[2 * i] * b + values[2 * i + 1] * a
        target = out[row]
        for i in range(line.size):
            target[i] = line[i]
