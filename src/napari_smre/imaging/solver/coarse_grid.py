"""Coarse-grid correction: a jump to where the smooth background between structures would settle.

Without a likelihood only J moves that background, and the other terms' steps drag on it so that
it would take thousands of iterations.
"""

import math

import numpy as np
from scipy.ndimage import correlate1d

from napari_smre.imaging.knots import Knots
from napari_smre.imaging.solver.roughness import Roughness
from napari_smre.imaging.windows.constraints import WindowConstraints
from napari_smre.imaging.windows.shapes import extent

# Knots lie half of the widest square apart, and at least this many of the finest pixels.
_LEAST_GAP = 8
_SWEEPS = 40


def coarse_grid_correction(
    blurred: np.ndarray,
    slope: np.ndarray,
    drag: np.ndarray,
    roughness: Roughness,
    windows: WindowConstraints,
) -> np.ndarray:
    """The smooth change c that lowers the Lagrangian most, within the widest squares.

    `slope` is the Lagrangian's gradient, so the solution stays where it is. Where constraints hold
    the field, c costs ``½ drag·c²`` more.
    """
    grid, spacing = roughness.differences.grid, np.array(roughness.differences.spacing)
    least = np.maximum(extent(windows.squares) / 2, np.maximum(_LEAST_GAP / spacing, 1))
    knots = Knots(grid.extent, least)
    slope, drag = knots.sums(slope[grid.domain]), knots.sums(drag[grid.domain])
    gaps = np.maximum(np.subtract(grid.extent, 1), 1) / np.subtract(slope.shape, 1)
    places = [gap * np.arange(count) for gap, count in zip(gaps, slope.shape, strict=True)]
    fall, rise = windows.room(blurred, places)
    tensions = roughness.tension * gaps.prod() / (gaps * spacing) ** 2
    change = _settled(slope, tensions, drag, -fall, rise).astype(grid.dtype)
    beyond = [(0, n - e) for n, e in zip(grid.shape, grid.extent, strict=True)]
    return np.pad(knots.interpolated(change), beyond, "edge")


def _settled(
    slope: np.ndarray, tensions: np.ndarray, drag: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The least of ``slope·c + ½ Σ tension·(Δc)² + ½ drag·c²`` within bounds, by FISTA."""
    change = ahead = np.zeros_like(slope)
    step = 1 / (4 * math.fsum(tensions) + drag)
    for sweep in range(_SWEEPS):
        bends = (correlate1d(ahead, [-t, 2 * t, -t], axis) for axis, t in enumerate(tensions))
        last, change = change, np.clip(ahead - step * sum(bends, slope + drag * ahead), low, high)
        ahead = change + sweep / (sweep + 3) * (change - last)
    return change
