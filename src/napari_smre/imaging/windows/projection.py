"""The projection onto the windows in play, by Gauss-Seidel sweeps over their multipliers."""

import math

import numba
import numpy as np

from napari_smre.imaging.windows.footprints import Footprints
from napari_smre.imaging.windows.operator import Subset, WindowOperator

# How far a window's pull is followed beyond it, in PSF widths, and over how many pixels at most.
_REACH, _MOST_PIXELS = 1.6, 1000
# The least and the most sweeps, and the additions that they may take for each pixel between those.
_SWEEPS, _BUDGET = (4, 12), 40


class Projection:
    """Solves for all multipliers at once, in a metric B that is diagonal on the frequencies.

    Overlapping windows pull on one another through ``G = S C Sᵀ``, where ``C = A B⁻¹ Aᵀ``. A step
    for each window alone must be so short that all of them may pull at once. Here each multiplier
    in turn is set to what its own window needs, and the others see that (Hildreth's method). C is
    cut short so that this is cheap, and B is then what belongs to that C, so G stays exact.
    """

    period = 2

    def __init__(self, operator: WindowOperator, widths: np.ndarray) -> None:
        """`widths` are the PSF's, in pixels. Call `set_metric` next."""
        self._operator, grid = operator, operator.grid
        reach = _REACH * widths
        reach *= min(_MOST_PIXELS / np.prod(2 * reach + 1), 1) ** (1 / reach.size)
        reach = np.minimum(np.ceil(reach), np.subtract(grid.shape, 1) // 2)
        self._reach = reach.astype(int)
        self._footprints = Footprints(operator.windows, self._reach)

    def set_metric(self, metric: np.ndarray) -> None:
        """Make B close to this Fourier multiplier."""
        grid, reach = self._operator.grid, self._reach
        lags = np.ix_(*(np.arange(-r, r + 1) for r in reach))
        coupling = grid.kernel_of(grid.gain / metric)[lags]
        coupling *= math.prod(np.ix_(*map(_taper, reach)))
        # Keeps its spectrum above rounding where the PSF passes nothing.
        coupling[tuple(reach)] *= 1.001
        placed = np.zeros(grid.shape, grid.dtype)
        placed[lags] = coupling
        self._bound = grid.gain / grid.transfer_of(placed).real
        # For each kind, the diagonal of G: how far a unit multiplier moves its own sum.
        self._values, self.compliance = self._footprints.of(coupling)

    def bound(self) -> np.ndarray:
        return self._bound

    def project(
        self,
        windows: Subset,
        y: np.ndarray,
        sigma: float,
        sums: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
    ) -> float:
        """Move y in place, in the metric σB, given the field's `sums`. Returns ``ΔyᵀG Δy/σ``."""
        grid = self._operator.grid
        shift = np.zeros((1,) * (3 - len(grid.shape)) + grid.shape, grid.dtype)
        work = max(self._footprints.sizes[windows.kind].sum(), 1)
        sweeps = 2 * int(np.clip(_BUDGET * grid.size / work, *_SWEEPS) / 2)
        places = (np.argsort(windows.in_field, kind="stable"), windows.in_field, windows.kind)
        shapes = (self.compliance, *self._operator.rows, *self._footprints.layout, self._values)
        # Scaling the sums by σ is the same as scaling G by 1/σ.
        arrays = [shift, y, sigma * sums, sigma * low, sigma * high, *places, *shapes]
        return _sweep(sweeps, *arrays) / sigma


def _taper(reach: int) -> np.ndarray:
    """Falls from 1 to 0 beyond `reach`. As an autocorrelation, it keeps a spectrum positive."""
    arch = np.sin(np.pi * np.arange(1, reach + 2) / (reach + 2))
    return np.convolve(arch, arch) / (arch @ arch)


@numba.njit(nogil=True, cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _sweep(
    sweeps: int,
    shift: np.ndarray,
    y: np.ndarray,
    sums: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    order: np.ndarray,
    corners: np.ndarray,
    kinds: np.ndarray,
    compliance: np.ndarray,
    row_bounds: np.ndarray,
    row_offsets: np.ndarray,
    row_lengths: np.ndarray,
    run_bounds: np.ndarray,
    runs: np.ndarray,
    starts: np.ndarray,
    values: np.ndarray,
) -> float:
    """`shift` collects ``C SᵀΔy``. Sweeps go forth and back, which makes the step symmetric."""
    depth, height, length = shift.shape
    flat, moved = shift.ravel(), 0.0
    for sweep in range(sweeps):
        for i in order[:: -1 if sweep % 2 else 1]:
            kind, corner, shifted = kinds[i], corners[i], flat.dtype.type(0)
            for row in range(row_bounds[kind], row_bounds[kind + 1]):
                at = np.uint64(corner + row_offsets[row])
                for x in range(np.uint64(row_lengths[row])):
                    shifted += flat[at + x]
            own = compliance[kind]
            v = sums[i] - shifted + own * y[i]
            target = (v - min(max(v, low[i]), high[i])) / own
            change, y[i] = target - y[i], target
            if not change:
                continue
            moved += change * (2 * shifted + change * own)
            scale = flat.dtype.type(change)
            line, column = divmod(corner, length)
            plane, line = divmod(line, height)
            for run in range(run_bounds[kind], run_bounds[kind + 1]):
                # B is periodic, so the pull wraps around the grid.
                z, j = _wrapped(plane + runs[run, 0], depth), _wrapped(line + runs[run, 1], height)
                first, size = column + runs[run, 2], runs[run, 3]
                start, source = (z * height + j) * length, np.uint64(starts[run])
                if 0 <= first <= length - size:
                    at = np.uint64(start + first)
                    for x in range(np.uint64(size)):
                        flat[at + x] += scale * values[source + x]
                else:
                    for k in range(size):
                        flat[start + _wrapped(first + k, length)] += scale * values[starts[run] + k]
    return moved


@numba.njit(nogil=True, cache=True, inline="always")
def _wrapped(index: int, size: int) -> int:
    return index + size if index < 0 else index - size if index >= size else index
