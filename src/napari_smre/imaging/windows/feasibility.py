"""Proofs that no non-negative image meets the windows, and the search for hot pixels."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import correlate, generate_binary_structure

from napari_smre.imaging.nnls import nnls
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.windows.constraints import Limit
from napari_smre.imaging.windows.intervals import Thresholds
from napari_smre.imaging.windows.shapes import Window

# Standard deviations above which `lone_peaks` marks a pixel.
LONE = 4.0
_MOST_LIMITS = 400
_MOST_ENTRIES = 4_000_000
# Proofs take up to three steps for each limit. The cap keeps a run quick to stop.
_STEPS_PER_LIMIT = 5
_SUSPECTS_TRIED = 3


def in_conflict(limits: Sequence[Limit], kernel: np.ndarray) -> bool:
    """Whether these limits, taken in order while they fit in memory, exclude every ``x ≥ 0``.

    Written as ``G x ≤ h``, they do if some ``r ≥ 0`` has ``Gᵀr ≥ 0`` and ``hᵀr < 0`` (Farkas).
    Non-negative least squares finds that r, and it is verified, so True is a proof.
    """
    limits = [limit for limit in limits if math.isfinite(limit.value)][:_MOST_LIMITS]
    if not limits:
        return False
    while len(limits) > 8 and len(limits) * math.prod(_span(limits, kernel)[1]) > _MOST_ENTRIES:
        limits = limits[: len(limits) * 3 // 4]
    rows, bounds = _inequalities(limits, kernel)
    fit = nnls(np.c_[rows, np.eye(len(rows))], bounds, _STEPS_PER_LIMIT * len(rows))
    r = np.maximum(-fit.residual, 0)
    size = float(np.linalg.norm(r))
    is_dual_feasible = (r @ rows).min() >= -1e-9 * size
    return bool(size > 1e-6 * np.linalg.norm(bounds) and is_dual_feasible and bounds @ r < 0)


def lone_peaks(data: Observation, kernel: np.ndarray, sharpest: float = math.inf) -> np.ndarray:
    """How far, in standard deviations, each pixel tops twice what its neighbours allow.

    Blurring limits a pixel to a share of its neighbours' sum. `sharpest` caps that share.
    """
    cross = generate_binary_structure(kernel.ndim, 1).astype(float)
    cross[(1,) * kernel.ndim] = 0
    core = kernel > 1e-3 * kernel.max()
    beside = correlate(kernel, cross, mode="constant")[core]
    share = min(float(np.max(kernel[core] / np.maximum(beside, 1e-12))), sharpest)
    values = data.filled().astype(np.float32)
    allowed = 2 * share * np.maximum(correlate(values, cross, mode="mirror"), 0)
    variance = values + 2 * share * allowed if data.counts else 4 * share**2 * cross.sum()
    return (values - allowed) / np.sqrt(variance + 1)


def hot_pixels(
    data: Observation, kernel: np.ndarray, windows: Sequence[Window], thresholds: Thresholds
) -> np.ndarray:
    """The lone peaks, provided that one of them is proved to conflict with its surroundings."""
    excess = lone_peaks(data, kernel)
    lone = excess > LONE
    suspects = np.argwhere(lone)[np.argsort(-excess[lone])][:_SUSPECTS_TRIED]
    proofs = (in_conflict(_around(pixel, data, windows, thresholds), kernel) for pixel in suspects)
    return lone & any(proofs)


def _around(
    pixel: np.ndarray, data: Observation, windows: Sequence[Window], thresholds: Thresholds
) -> list[Limit]:
    """Lower limits on the small windows that hold a pixel, and upper ones on those beside it."""
    limits = []
    for square in [window for window in windows if not window.is_strip][:3]:
        box = square.box
        first = np.maximum(pixel - box - 1, 0)
        near = data.crop(tuple(map(slice, first, pixel + box + 2)))
        low, high = thresholds.intervals(near, square)
        for index in np.ndindex(low.shape):
            corner = first + index
            holds = np.all((corner <= pixel) & (pixel < corner + box))
            limits.append(
                Limit(tuple(corner), square, not holds, float((low if holds else high)[index]))
            )
    return limits


def _span(limits: Sequence[Limit], kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The origin and shape of the part of x that these windows see."""
    first = np.min([limit.corner for limit in limits], axis=0)
    end = np.max([np.add(limit.corner, limit.window.sides) for limit in limits], axis=0)
    return first, end - first + kernel.shape - 1


def _inequalities(limits: Sequence[Limit], kernel: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """G and h, with G's columns normalised so that the PSF's faint tails count in full."""
    origin, shape = _span(limits, kernel)
    footprints = {
        # A window is symmetric about its centre, so it needs no flip of its own.
        window: np.maximum(window.blurred(np.flip(kernel)), 0)
        for window in {limit.window for limit in limits}
    }
    rows, bounds = np.zeros((len(limits), *shape)), np.empty(len(limits))
    for index, limit in enumerate(limits):
        scale = (1 if limit.upper else -1) / math.sqrt(limit.window.area)
        footprint = footprints[limit.window]
        start = limit.corner - origin
        rows[index][tuple(map(slice, start, start + footprint.shape))] = scale * footprint
        bounds[index] = scale * limit.value
    matrix = rows.reshape(len(limits), -1)
    norms = np.linalg.norm(matrix, axis=0)
    return matrix[:, norms > 0] / norms[norms > 0], bounds
