"""Dual steps σ_i for the windows in play, and the bound on ``AᵀSᵀ diag(σ) S A`` that they keep."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.windows.boxes import Box, window_sums
from napari_smre.imaging.windows.operator import Subset, WindowOperator, box_gain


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

    def __init__(self, grid: Grid, boxes: Sequence[Box]) -> None:
        self._grid, self._boxes = grid, boxes
        self._steps = np.prod(boxes, axis=1, dtype=float) ** -2

    def bound(self) -> np.ndarray:
        frequencies = self._grid.frequencies()
        pairs = zip(self._boxes, self._steps.tolist(), strict=True)
        return self._grid.gain * np.asarray(sum(s * box_gain(frequencies, b) for b, s in pairs))

    def steps(self, windows: Subset, y: np.ndarray, need: np.ndarray) -> np.ndarray:
        return self._steps[windows.level]


class LocalSteps:
    """Steps that are long where few windows compete.

    One σ for all windows must allow for all of them binding at once, and is then thousands of
    times too short. Here the bound B is fixed first. It holds if ``diag(1/σ) ⪰ G``, where
    ``G = S A B⁻¹ Aᵀ Sᵀ`` on the windows in play. By Gershgorin, ``σ_i = w_i / (|G| w)_i`` does
    so for any positive weights w, which give the longest steps to the windows that matter most.
    """

    period = 4

    def __init__(self, operator: WindowOperator, boxes: Sequence[Box], others: np.ndarray) -> None:
        """`others` is the stiffness of the other terms, to which B adds a share in the passband."""
        self._operator, self._grid, self._boxes = operator, operator.grid, boxes
        self._bound = others * (np.sqrt(self._grid.gain) + 1e-3)

    def bound(self) -> np.ndarray:
        return self._bound

    @cached_property
    def compliance(self) -> np.ndarray:
        """For each level, the diagonal of ``|G|``: how far a unit multiplier moves its own sum."""
        coupling = self._coupling()
        diagonal = []
        for box in self._boxes:
            lags = [np.arange(1 - side, side) for side in box]
            pairs = np.ix_(*(side - abs(lag) for side, lag in zip(box, lags, strict=True)))
            wrapped = np.ix_(*(lag % n for lag, n in zip(lags, coupling.shape, strict=True)))
            diagonal.append(np.sum(coupling[wrapped] * math.prod(pairs)))
        return np.array(diagonal, float)

    def steps(self, windows: Subset, y: np.ndarray, need: np.ndarray) -> np.ndarray:
        compliance = self.compliance[windows.level]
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

    def __init__(
        self, operator: WindowOperator, boxes: Sequence[Box], curvature: np.ndarray
    ) -> None:
        self._operator, self._grid, self._boxes = operator, operator.grid, boxes
        self._curvature = curvature.reshape(self._grid.shape)
        blurred = self._grid.blur(1 / self._curvature)
        # Rounding in the FFT must not lengthen a step.
        self.blurred_leeway = np.abs(blurred) + 4 * np.finfo(blurred.dtype).eps * blurred.max()

    def bound(self) -> np.ndarray:
        return self._curvature

    def _compliance(self, windows: Subset) -> np.ndarray:
        """About the diagonal of G: how far a unit multiplier moves its own sum."""
        return self._overlap[windows.level] * self._operator.sums(self.blurred_leeway, windows)

    def steps(self, windows: Subset, y: np.ndarray, need: np.ndarray) -> np.ndarray:
        grid, compliance = self._grid, self._compliance(windows)
        weights = np.abs(y) + need / compliance
        field = np.zeros(grid.shape, grid.dtype)
        self._operator.spread(weights, windows, field)
        loads = self._operator.sums(grid.blur(grid.blur_adjoint(field) / self._curvature), windows)
        return weights / np.maximum(loads, weights * compliance)

    @cached_property
    def _overlap(self) -> np.ndarray:
        """For each level, the blurred window's squared norm over its area."""
        kernel = self._grid.kernel
        blurred = (window_sums(np.pad(kernel, [(n - 1,) * 2 for n in b]), b) for b in self._boxes)
        return np.array([np.sum(window**2) / np.sum(window) for window in blurred])
