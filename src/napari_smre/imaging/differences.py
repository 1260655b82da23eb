"""Finite differences, and the term that penalises them."""

import itertools
import math
from collections.abc import Sequence

import numba
import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.threads import in_bands

# One difference: a coefficient for each offset from the pixel at which it is stored.
Stencil = dict[tuple[int, ...], float]

_CHUNK = 1024


def first_differences(spacing: Sequence[float]) -> list[Stencil]:
    """Forward differences along each axis."""
    unit = np.eye(len(spacing), dtype=int)
    return [
        {tuple(0 * step): -1 / size, tuple(step): 1 / size}
        for step, size in zip(unit, spacing, strict=True)
    ]


def second_differences(spacing: Sequence[float]) -> list[Stencil]:
    """The Hessian's entries, centred and scaled so that their squares sum to its squared norm."""
    unit = np.eye(len(spacing), dtype=int)
    stencils = [
        {tuple(k * step): weight / size**2 for k, weight in ((-1, 1), (0, -2), (1, 1))}
        for step, size in zip(unit, spacing, strict=True)
    ]
    for a, b in itertools.combinations(range(len(spacing)), 2):
        scale = math.sqrt(2) / (4 * spacing[a] * spacing[b])
        corners = itertools.product((-1, 1), repeat=2)
        stencils.append({tuple(i * unit[a] + j * unit[b]): i * j * scale for i, j in corners})
    return stencils


class Differences:
    """The operator D: several stencils applied at every pixel of a grid."""

    def __init__(self, grid: Grid, stencils: Sequence[Stencil]) -> None:
        self.grid = grid
        self.stencils = stencils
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

    def symbol(self) -> np.ndarray:
        """The Fourier multiplier of ``DᵀD``."""
        frequencies = self.grid.frequencies()

        def wave(offset: tuple[int, ...]) -> np.ndarray:
            phases = (np.exp(1j * int(k) * w) for k, w in zip(offset, frequencies, strict=True) if k)
            return math.prod(phases, start=np.complex64(1))  # type: ignore[return-value]

        responses = (sum(float(c) * wave(k) for k, c in s.items()) for s in self.stencils)
        return np.asarray(sum(np.abs(response) ** 2 for response in responses), self.grid.dtype)

    def forward(self, field: np.ndarray) -> np.ndarray:
        """``D v``, one flat row for each stencil; meaningful only where `inside`."""
        out = np.zeros((len(self.stencils), field.size), field.dtype)
        _gather(out, field.ravel(), 0, field.size, self.taps, self.coefficients)
        return out

    def add_adjoint(self, y: np.ndarray, pull: np.ndarray) -> None:
        in_bands(_adjoint, pull.size, pull.size, pull.ravel(), y, self.taps, self.coefficients)


class Roughness:
    """``Σ ½ zᵀW z`` over pixels, for ``z = D v``; with a `slope`, Huber's function of each entry.

    `weights` holds W at each pixel, shaped (stencils, pixels) if diagonal and else
    (stencils, stencils, pixels), and is zero for stencils that leave the domain.
    The whole term is multiplied by `strength`.
    """

    def __init__(
        self, differences: Differences, weights: np.ndarray, strength: float, slope: float = math.inf
    ) -> None:
        self.differences = differences
        self.weights = weights
        self.strength = strength
        self.slope = slope
        self.y = np.zeros((len(weights), differences.grid.size), differences.grid.dtype)
        self.sigma = 1.0
        self._shrink_sigma = math.nan

    def symbol(self) -> np.ndarray:
        return self.differences.symbol()

    def curvature(self) -> float:
        """The Lipschitz constant of `gradient`."""
        rows = np.abs(self.weights) if self.weights.ndim == 2 else np.abs(self.weights).sum(axis=1)
        return self.strength * float(rows.max()) * float(self.symbol().max())

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """The term's gradient, for use as the smooth term f."""
        z = self.differences.forward(field)
        z = self.weights * z if self.weights.ndim == 2 else np.einsum("abi,bi->ai", self.weights, z)
        gradient = np.zeros_like(field)
        self.differences.add_adjoint(self.strength * np.clip(z, -self.slope, self.slope), gradient)
        return gradient

    def ascend(self, field: np.ndarray, pull: np.ndarray, relaxation: float) -> float:
        if self._shrink_sigma != self.sigma:
            self._prepare_prox()
        limit = min(self.strength * self.slope, float(np.finfo(field.dtype).max))
        moved = in_bands(
            _ascend,
            field.size,
            field.size,
            self.y,
            field.ravel(),
            self.differences.taps,
            self.differences.coefficients * field.dtype.type(self.sigma),
            self._shrink,
            self._entry,
            np.array([relaxation, limit], field.dtype),
        )
        self.differences.add_adjoint(self.y, pull)
        return sum(moved) / self.sigma

    def _prepare_prox(self) -> None:
        """The prox is ``clip(R v)`` with ``R = W (W + σ)⁻¹``; `_entry` indexes R's stored rows."""
        count, shift = len(self.weights), self.sigma / self.strength
        self._entry = np.full((count, count), -1)
        if self.weights.ndim == 2:
            np.fill_diagonal(self._entry, range(count))
            self._shrink = self.weights / (self.weights + self.weights.dtype.type(shift))
        else:
            upper = np.triu_indices(count)
            self._entry[upper] = self._entry.T[upper] = range(len(upper[0]))
            self._shrink = np.empty((len(upper[0]), self.y.shape[1]), self.y.dtype)
            size = self.y.shape[1]
            in_bands(_resolvent, size, size, self._shrink, self._entry, self.weights, shift)
        self._shrink_sigma = self.sigma


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_shifted(out: np.ndarray, source: np.ndarray, start: int, coefficient: float) -> None:
    """``out[i] += coefficient · source[start + i]`` wherever that index exists."""
    skip = max(-start, 0)
    source = source[start + skip : max(start + out.size, 0)]
    out = out[skip:]
    for i in range(source.size):
        out[i] += coefficient * source[i]


@numba.njit(nogil=True, cache=True)
def _gather(
    out: np.ndarray, field: np.ndarray, start: int, size: int, taps: np.ndarray, scale: np.ndarray
) -> None:
    for tap in range(len(taps)):
        _add_shifted(out[taps[tap, 0], :size], field, start + taps[tap, 1], scale[tap])


@numba.njit(nogil=True, cache=True)
def _adjoint(
    first: int, end: int, pull: np.ndarray, y: np.ndarray, taps: np.ndarray, scale: np.ndarray
) -> None:
    for start in range(first, end, _CHUNK):
        out = pull[start : min(start + _CHUNK, end)]
        for tap in range(len(taps)):
            _add_shifted(out, y[taps[tap, 0]], start - taps[tap, 1], scale[tap])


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
    v = np.empty((count, _CHUNK), y.dtype)
    target = np.empty(_CHUNK, y.dtype)
    moved = 0.0
    for start in range(first, end, _CHUNK):
        size = min(_CHUNK, end - start)
        for a in range(count):
            old = y[a, start:]
            for i in range(size):
                v[a, i] = old[i]
        _gather(v, field, start, size, taps, scale)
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
def _resolvent(
    first: int, end: int, out: np.ndarray, entry: np.ndarray, weights: np.ndarray, shift: float
) -> None:
    """``I − shift·(W + shift)⁻¹`` by Gauss-Jordan, which needs no pivots as W + shift ≻ 0."""
    count = len(weights)
    m = np.empty((count, count, _CHUNK))
    factor = np.empty(_CHUNK)
    for start in range(first, end, _CHUNK):
        size = min(_CHUNK, end - start)
        for a in range(count):
            for b in range(count):
                source = weights[a, b, start:]
                for i in range(size):
                    m[a, b, i] = source[i] / shift + (a == b)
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
        for a in range(count):
            for b in range(a, count):
                row = out[entry[a, b], start:]
                for i in range(size):
                    row[i] = (a == b) - m[a, b, i]
