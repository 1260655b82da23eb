"""Dual steps σ_i for the windows in play, and the bound on ``AᵀSᵀ diag(σ) S A`` that they keep."""

from functools import cached_property
from typing import Protocol

import numpy as np

from napari_smre.imaging.windows.operator import Subset, WindowOperator


class WindowSteps(Protocol):
    """A rule for the steps. The windows in play are chosen anew every `period` iterations."""

    period: int

    def bound(self) -> np.ndarray:
        """The diagonal, in the problem's own basis, that the steps keep to."""

    def steps(self, windows: Subset, y: np.ndarray, need: np.ndarray) -> np.ndarray:
        """σ for these windows, given their multipliers and how far their sums need to move."""


class UniformSteps:
    """The paper's rule: one step for every window's mean."""

    period = 1

    def __init__(self, operator: WindowOperator) -> None:
        self._grid, self._windows = operator.grid, operator.windows
        self._steps = np.array([window.area for window in self._windows], float) ** -2

    def bound(self) -> np.ndarray:
        return self._bound

    @cached_property
    def _bound(self) -> np.ndarray:
        grid, total = self._grid, np.zeros_like(self._grid.gain)
        for window in self._windows:
            mean = np.zeros(grid.shape, grid.dtype)
            mean[tuple(map(slice, window.sides))] = window.mask() / window.area
            total += np.abs(grid.transfer_of(mean)) ** 2
        return grid.gain * total

    def steps(self, windows: Subset, y: np.ndarray, need: np.ndarray) -> np.ndarray:
        return self._steps[windows.kind]


class LocalSteps:
    """Steps that are long where few windows compete.

    One σ for all windows must allow for all of them binding at once, and is then thousands of
    times too short. Here the bound B is fixed first. It holds if ``diag(1/σ) ⪰ G``, where
    ``G = S A B⁻¹ Aᵀ Sᵀ`` on the windows in play. By Gershgorin, ``σ_i = w_i / (|G| w)_i`` does
    so for any positive weights w, which give the longest steps to the windows that matter most.

    They take more iterations than a `Projection`, but cost little however many are in play.
    """

    period = 4

    def __init__(self, operator: WindowOperator, others: np.ndarray) -> None:
        """`others` is the stiffness of the other terms, to which B adds a share in the passband."""
        self._operator, self._grid = operator, operator.grid
        self._bound = others * (np.sqrt(self._grid.gain) + 1e-3)

    def bound(self) -> np.ndarray:
        return self._bound

    @cached_property
    def compliance(self) -> np.ndarray:
        """For each kind, the diagonal of ``|G|``: how far a unit multiplier moves its own sum."""
        coupling = self._coupling()
        diagonal = []
        for window in self._operator.windows:
            lags = [np.arange(1 - side, side) for side in window.sides]
            wrapped = np.ix_(*(lag % n for lag, n in zip(lags, coupling.shape, strict=True)))
            diagonal.append(np.sum(coupling[wrapped] * window.blurred(window.mask())))
        return np.array(diagonal, float)

    def steps(self, windows: Subset, y: np.ndarray, need: np.ndarray) -> np.ndarray:
        compliance = self.compliance[windows.kind]
        weights = np.abs(y) + need / compliance
        field = np.zeros(self._grid.shape, self._grid.dtype)
        self._operator.spread(weights, windows, field)
        loads = self._operator.sums(self._grid.convolve(field, self._response), windows)
        return weights / np.maximum(loads, weights * compliance)

    @cached_property
    def _response(self) -> np.ndarray:
        return self._grid.transfer_of(self._coupling()).real.copy()

    def _coupling(self) -> np.ndarray:
        """The magnitude of the kernel of ``A B⁻¹ Aᵀ``."""
        return np.abs(self._grid.kernel_of(self._grid.gain / self._bound))


class PixelSteps:
    """The same long steps where the metric is a field μ on the pixels: ``G = S A μ⁻¹ Aᵀ Sᵀ``."""

    period = 4

    def __init__(self, operator: WindowOperator, curvature: np.ndarray) -> None:
        self._operator, self._grid = operator, operator.grid
        self._curvature = curvature.reshape(self._grid.shape)
        blurred = self._grid.blur(1 / self._curvature)
        # Rounding in the FFT must not lengthen a step.
        self.blurred_variance = np.abs(blurred) + 4 * np.finfo(blurred.dtype).eps * blurred.max()

    def bound(self) -> np.ndarray:
        return self._curvature

    def _compliance(self, windows: Subset) -> np.ndarray:
        """About the diagonal of G: how far a unit multiplier moves its own sum."""
        return self._overlap[windows.kind] * self._operator.sums(self.blurred_variance, windows)

    def steps(self, windows: Subset, y: np.ndarray, need: np.ndarray) -> np.ndarray:
        grid, compliance = self._grid, self._compliance(windows)
        weights = np.abs(y) + need / compliance
        field = np.zeros(grid.shape, grid.dtype)
        self._operator.spread(weights, windows, field)
        loads = self._operator.sums(grid.blur(grid.blur_adjoint(field) / self._curvature), windows)
        return weights / np.maximum(loads, weights * compliance)

    @cached_property
    def _overlap(self) -> np.ndarray:
        """For each kind, the blurred window's squared norm over its area."""
        blurred = (window.blurred(self._grid.kernel) for window in self._operator.windows)
        return np.array([np.sum(window**2) / np.sum(window) for window in blurred])
