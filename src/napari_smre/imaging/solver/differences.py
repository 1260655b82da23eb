"""Finite differences on a grid, as flat stencils that serve any number of axes."""

import math
from collections.abc import Sequence
from functools import cached_property

import numba
import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.threads import in_bands

# One difference: a coefficient for each offset from the pixel at which it is stored.
Stencil = dict[tuple[int, ...], float]

# Pixels that a kernel takes at a time, so that its intermediates stay in the cache.
CHUNK = 4000


def _first_differences(spacing: Sequence[float]) -> list[Stencil]:
    """Forward differences along each axis."""
    unit = np.eye(len(spacing), dtype=int)
    return [
        {tuple(0 * step): -1 / size, tuple(step): 1 / size}
        for step, size in zip(unit, spacing, strict=True)
    ]


class Differences:
    """The operator D: the difference along each axis, at every pixel of a grid."""

    def __init__(self, grid: Grid, spacing: Sequence[float]) -> None:
        self.grid, self.spacing = grid, spacing
        self.stencils = stencils = _first_differences(spacing)
        strides = [math.prod(grid.shape[axis + 1 :]) for axis in range(len(grid.shape))]
        taps = [(c, *tap) for c, stencil in enumerate(stencils) for tap in stencil.items()]
        self.taps = np.array([(c, np.dot(offset, strides)) for c, offset, _ in taps], np.int64)
        self.coefficients = np.array([coefficient for *_, coefficient in taps], grid.dtype)

    def inside(self) -> np.ndarray:
        """For each stencil, the pixels at which it lies wholly within the domain."""
        inside = np.zeros((len(self.stencils), *self.grid.shape), bool)
        for mask, stencil in zip(inside, self.stencils, strict=True):
            reach = zip(np.array(list(stencil)).T, self.grid.extent, strict=True)
            mask[tuple(slice(-k.min(), max(n - k.max(), 0)) for k, n in reach)] = True
        return inside.reshape(len(self.stencils), -1)

    @cached_property
    def symbol(self) -> np.ndarray:
        """The Fourier multiplier of ``DᵀD``."""
        frequencies = self.grid.frequencies()

        def wave(offset: tuple[int, ...]) -> np.ndarray:
            axes = zip(offset, frequencies, strict=True)
            return np.asarray(math.prod(np.exp(1j * int(k) * w) for k, w in axes if k))

        responses = (sum(float(c) * wave(k) for k, c in s.items()) for s in self.stencils)
        return np.asarray(sum(np.abs(response) ** 2 for response in responses), self.grid.dtype)

    def forward(self, field: np.ndarray) -> np.ndarray:
        """``D v``, one flat row for each stencil; meaningful only where `inside`."""
        out = np.zeros((len(self.stencils), field.size), field.dtype)
        gather(out, field.ravel(), 0, field.size, self.taps, self.coefficients)
        return out

    def add_adjoint(self, y: np.ndarray, pull: np.ndarray) -> None:
        in_bands(_adjoint, pull.size, pull.size, pull.ravel(), y, self.taps, self.coefficients)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_shifted(out: np.ndarray, source: np.ndarray, start: int, coefficient: float) -> None:
    """``out[i] += coefficient · source[start + i]`` wherever that index exists."""
    skip = max(-start, 0)
    source = source[start + skip : max(start + out.size, 0)]
    out = out[skip:]
    for i in range(source.size):
        out[i] += coefficient * source[i]


@numba.njit(nogil=True, cache=True)
def gather(
    out: np.ndarray, field: np.ndarray, start: int, size: int, taps: np.ndarray, scale: np.ndarray
) -> None:
    """Add the differences at `size` pixels from `start` to `out`."""
    for tap in range(len(taps)):
        _add_shifted(out[taps[tap, 0], :size], field, start + taps[tap, 1], scale[tap])


@numba.njit(nogil=True, cache=True)
def _adjoint(
    first: int, end: int, pull: np.ndarray, y: np.ndarray, taps: np.ndarray, scale: np.ndarray
) -> None:
    for start in range(first, end, CHUNK):
        out = pull[start : min(start + CHUNK, end)]
        for tap in range(len(taps)):
            _add_shifted(out, y[taps[tap, 0]], start - taps[tap, 1], scale[tap])
