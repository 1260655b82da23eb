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


class PixelSteps:
    """Steps that are long where few windows compete, in a metric that is a field μ on the pixels.

    One σ for all windows must allow for all of them binding at once, and is then thousands of
    times too short. μ bounds the steps if ``diag(1/σ) ⪰ G``, where ``G = S A μ⁻¹ Aᵀ Sᵀ`` on the
    windows in play. By Gershgorin, ``σ_i = w_i / (G w)_i`` does so for any positive weights w,
    which give the longest steps to the windows that matter most.
    """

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
