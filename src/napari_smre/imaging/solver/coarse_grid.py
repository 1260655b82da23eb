"""Coarse-grid correction: a jump to where the smooth background between structures would settle.

Without a likelihood only J moves that background, and the other terms' steps drag on it so that
it would take thousands of iterations.
"""

import math

import numpy as np
from scipy.ndimage import correlate1d, minimum_filter

from napari_smre.imaging.knots import along, interpolation
from napari_smre.imaging.solver.roughness import Roughness
from napari_smre.imaging.windows.constraints import WindowConstraints
from napari_smre.imaging.windows.shapes import extent

# Knots lie half of the widest square apart, and at least this many of the finest pixels.
_LEAST_GAP = 8
_SWEEPS = 80


def coarse_grid_correction(
    field: np.ndarray, roughness: Roughness, windows: WindowConstraints, nonnegative: bool
) -> np.ndarray:
    """The smooth change that lowers J most, and is 0 wherever a constraint holds the field."""
    grid, spacing = roughness.differences.grid, np.array(roughness.differences.spacing)
    fall, rise = windows.room(grid.blur(field))
    if nonnegative:
        np.minimum(fall, field, out=fall)
        rise[field <= 0] = 0
    slope, fall, rise = (f[grid.domain] for f in (roughness.gradient(field), fall, rise))
    gaps = np.maximum(extent(windows.squares) / 2, np.maximum(_LEAST_GAP / spacing, 1))
    spreads = [interpolation(size, gap) for size, gap in zip(grid.extent, gaps, strict=True)]
    for axis, spread in enumerate(spreads):
        slope = along(axis, spread.T, slope)
        size, knots = spread.shape
        nearest = np.ceil((np.arange(knots) - 0.5) * (size - 1) / (knots - 1)).astype(int).clip(0)
        fall, rise = (np.minimum.reduceat(room, nearest, axis) for room in (fall, rise))
    # A knot moves the windows about its neighbours too.
    fall, rise = (minimum_filter(np.maximum(room, 0), 3) for room in (fall, rise))
    gaps = np.array([max(size - 1, 1) / (knots - 1) for size, knots in (s.shape for s in spreads)])
    change = _settled(slope, roughness.tension * gaps.prod() / (gaps * spacing) ** 2, -fall, rise)
    for axis, spread in reversed(list(enumerate(spreads))):
        change = along(axis, spread, change)
    return np.pad(
        change, [(0, n - e) for n, e in zip(grid.shape, grid.extent, strict=True)], "edge"
    )


def _settled(
    slope: np.ndarray, tensions: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The least of ``slope·c + ½ Σ tension·(Δc)²`` within bounds, by FISTA."""
    change = ahead = np.zeros_like(slope)
    step = 1 / (4 * math.fsum(tensions))
    for sweep in range(_SWEEPS):
        bends = (correlate1d(ahead, [-t, 2 * t, -t], axis) for axis, t in enumerate(tensions))
        last, change = change, np.clip(ahead - step * sum(bends, slope), low, high)
        ahead = change + sweep / (sweep + 3) * (change - last)
    return change
