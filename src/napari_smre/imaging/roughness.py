"""The objective J as a term: a penalty on differences."""

import math

import numba
import numpy as np

from napari_smre.imaging.differences import CHUNK, Differences, gather
from napari_smre.imaging.terms import DenseTerm
from napari_smre.imaging.threads import in_bands


def packed_entries(count: int) -> np.ndarray:
    """Where each entry of a symmetric matrix is stored: the upper triangle, row by row."""
    entries = np.empty((count, count), np.int64)
    upper = np.triu_indices(count)
    entries[upper] = entries.T[upper] = range(len(upper[0]))
    return entries


class Roughness(DenseTerm):
    """``strength · Σ ½ zᵀC⁻¹z`` over pixels, for ``z = D v``.

    `spread` is C, the roughness to be expected: a number, a flat field, or a symmetric matrix
    at each pixel (see `packed_entries`). Differences that leave the domain do not count.
    A finite `slope` caps each entry's derivative, which gives Huber's function for C = α.
    """

    def __init__(
        self,
        differences: Differences,
        spread: float | np.ndarray,
        strength: float = 1.0,
        slope: float = math.inf,
    ) -> None:
        self.differences = differences
        self.spread = spread
        self.strength = strength
        self.slope = slope
        count = len(differences.stencils)
        self.y = np.zeros((count, differences.grid.size), differences.grid.dtype)
        self._is_matrix = np.ndim(spread) == 2
        self._entries = (
            packed_entries(count) if self._is_matrix else np.diag(range(1, count + 1)) - 1
        )
        self._cached: tuple[tuple[float, float], np.ndarray] | None = None

    def stiffness(self) -> np.ndarray:
        return self.sigma * self.differences.symbol

    def curvature(self) -> float:
        """A Lipschitz constant of `gradient`."""
        weights = self._inverse(0.0, 1.0)
        largest = max(np.abs(weights[row[row >= 0]]).sum(axis=0).max() for row in self._entries)
        return self.strength * float(largest) * float(self.differences.symbol.max())

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """The term's gradient, for use as the smooth term f."""
        slopes, gradient = np.zeros_like(self.y), np.zeros_like(field)
        self._move(slopes, field, self.strength, self._inverse(0.0, 1.0), 1.0)
        self.differences.add_adjoint(slopes, gradient)
        return gradient

    def ascend(self, field: np.ndarray, pull: np.ndarray, relaxation: float) -> float:
        shrink = self._inverse(1.0, self.sigma / self.strength)
        moved = self._move(self.y, field, self.sigma, shrink, relaxation)
        self.differences.add_adjoint(self.y, pull)
        return moved / self.sigma

    def release(self) -> None:
        """Free the per-pixel matrices once no more steps will be taken."""
        self.spread, self._cached = math.nan, None

    def _move(
        self, y: np.ndarray, field: np.ndarray, step: float, matrix: np.ndarray, relaxation: float
    ) -> float:
        """Move y towards ``clip(matrix · (y + step · D field))``."""
        limit = min(self.strength * self.slope, float(np.finfo(field.dtype).max))
        stencils = (self.differences.taps, self.differences.coefficients * field.dtype.type(step))
        constants = np.array([relaxation, limit], field.dtype)
        arguments = (y, field.ravel(), *stencils, matrix, self._entries, constants)
        return sum(in_bands(_ascend, field.size, field.size, *arguments))

    def _inverse(self, identity: float, scale: float) -> np.ndarray:
        """``(identity·I + scale·C)⁻¹`` at each pixel, and 0 for differences that do not count."""
        if self._cached is None or self._cached[0] != (identity, scale):
            self._cached = None
            inside = self.differences.inside()
            if self._is_matrix:
                inverse, size = np.empty_like(self.spread), self.y.shape[1]
                arguments = (inverse, self.spread, self._entries, inside, identity, scale)
                in_bands(_invert, size, size, *arguments)
            else:
                inverse = inside / np.asarray(identity + scale * self.spread, self.y.dtype)
            self._cached = (identity, scale), inverse
        return self._cached[1]


@numba.njit(nogil=True, cache=True, fastmath=True)
def _ascend(
    first: int,
    end: int,
    y: np.ndarray,
    field: np.ndarray,
    taps: np.ndarray,
    scale: np.ndarray,
    shrink: np.ndarray,
    entry: np.ndarray,
    constants: np.ndarray,
) -> float:
    relaxation, limit = constants
    count = len(y)
    v = np.empty((count, CHUNK), y.dtype)
    target = np.empty(CHUNK, y.dtype)
    moved = 0.0
    for start in range(first, end, CHUNK):
        size = min(CHUNK, end - start)
        for a in range(count):
            old = y[a, start:]
            for i in range(size):
                v[a, i] = old[i]
        gather(v, field, start, size, taps, scale)
        for a in range(count):
            for i in range(size):
                target[i] = 0
            for b in range(count):
                if entry[a, b] >= 0:
                    factor = shrink[entry[a, b], start:]
                    for i in range(size):
                        target[i] += factor[i] * v[b, i]
            old = y[a, start:]
            for i in range(size):
                change = relaxation * (min(max(target[i], -limit), limit) - old[i])
                old[i] += change
                moved += change * change
    return moved


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _invert(
    first: int,
    end: int,
    out: np.ndarray,
    spread: np.ndarray,
    entry: np.ndarray,
    inside: np.ndarray,
    identity: float,
    scale: float,
) -> None:
    """Gauss-Jordan on many small matrices at once; being positive definite, they need no pivots."""
    count = len(entry)
    m = np.empty((count, count, CHUNK // 4))
    factor = np.empty(CHUNK // 4)
    for start in range(first, end, factor.size):
        size = min(factor.size, end - start)
        for a, b in np.ndindex(count, count):
            source, in_a, in_b = spread[entry[a, b], start:], inside[a, start:], inside[b, start:]
            for i in range(size):
                m[a, b, i] = scale * source[i] * ((a == b) | (in_a[i] & in_b[i]))
                m[a, b, i] += identity * (a == b)
        for a in range(count):
            for i in range(size):
                factor[i] = 1 / m[a, a, i]
                m[a, a, i] = 1
            for c in range(count):
                for i in range(size):
                    m[a, c, i] *= factor[i]
            for b in range(count):
                if b != a:
                    for i in range(size):
                        factor[i] = m[b, a, i]
                        m[b, a, i] = 0
                    for c in range(count):
                        for i in range(size):
                            m[b, c, i] -= factor[i] * m[a, c, i]
        for a, b in np.ndindex(count, count):
            row, in_a = out[entry[a, b], start:], inside[a, start:]
            for i in range(size):
                row[i] = m[a, b, i] * in_a[i]
