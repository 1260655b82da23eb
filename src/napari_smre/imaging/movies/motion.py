"""The smooth motion within the planes of a movie, by Lucas and Kanade's method.

A flow has the axes (frames, 2, cells...). It says how far along the last two axes each frame shows
what the own frame shows in a cell, and is linear between the cells' centres.
"""

import numba
import numpy as np

from napari_smre.imaging.movies.bins import Bins
from napari_smre.imaging.movies.comparison import TINY
from napari_smre.imaging.smoothing import gaussian

# Steady motion is fitted first, and then what each pair of frames adds. Each fit has a Gaussian
# window, in PSF widths and in frames, and a chi-squared a little above what noise alone gives.
_FITS = ((4.0, 1.5, 0.12), (2.5, 0.0, 1.15))
# In PSF widths: the window over which chi-squared is averaged.
_EVIDENCE_WINDOW = 7.0
_ITERATIONS = 2

# For each pixel on an axis: the cells whose centres lie on either side, and the second one's share.
_Between = tuple[np.ndarray, np.ndarray, np.ndarray]


def find_flow(frames: np.ndarray, weights: np.ndarray, own: int, cells: Bins) -> np.ndarray:
    """The flow, in the pixels of smooth `frames` whose noise has the inverse variance `weights`.

    Only successive frames are compared, as they have moved least.
    """
    paired = weights[1:] * weights[:-1] / (weights[1:] + weights[:-1] + TINY)
    speeds = np.zeros((len(paired), 2, *cells.shape), np.float32)
    flow = np.zeros((len(frames), 2, *cells.shape), np.float32)
    for _ in range(_ITERATIONS):
        aligned = _moved(frames, flow, cells.sides, cells.before, False)
        moments = np.zeros((len(paired), 5, *cells.shape), np.float32)
        _add_moments(moments, aligned, paired, cells.sides, cells.before)
        # These are then the equations for the whole speed, and not for its change.
        moments[:, 3:] += _applied(moments, speeds)
        speeds = _fitted(moments, cells)
        flow = np.insert(np.cumsum(speeds, axis=0), 0, 0, axis=0)
        flow -= flow[own]
    return flow


def moved_back(frames: np.ndarray, flow: np.ndarray, bins: Bins, cells: Bins) -> np.ndarray:
    """Frames of pixels less a flow in `bins`, and NaN where they come from beyond the border.

    Cubic interpolation keeps both the detail and the noise of all that a PSF passes.
    """
    flow = flow * bins.sides[1:, None, None, None].astype(np.float32)
    before = bins.sides * cells.before + bins.before
    return _moved(frames, flow, bins.sides * cells.sides, before, True)


def _fitted(moments: np.ndarray, cells: Bins) -> np.ndarray:
    """Speeds, shrunk by James and Stein's rule so that noise moves nothing that is still."""
    speeds = np.zeros_like(moments[:, :2])
    # A prior of one PSF width a frame holds them where the frames show nothing.
    prior = ((cells.fwhm * cells.sides)[1:, None, None, None] ** -2).astype(np.float32)
    for window, duration, chance in _FITS:
        near = gaussian(cells.smooth(moments, window) * cells.area(window), [duration])
        diagonal = near[:, :2] + prior
        alone, mixed = (near[:, 3:] - _applied(near, speeds)) / diagonal, near[:, 2:3] / diagonal
        # Rounding must not make a bright straight edge singular.
        determinant = np.maximum(1 - mixed.prod(axis=1, keepdims=True), np.float32(1e-4))
        step = (alone - mixed * alone[:, ::-1]) / determinant
        chi_squared = np.sum(step * _applied(near, step), axis=1).mean(axis=0)
        speeds += step * (1 - chance / cells.smooth(chi_squared, _EVIDENCE_WINDOW).clip(chance))
    return speeds


def _applied(moments: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """The left side of the normal equations."""
    return moments[:, :2] * speeds + moments[:, 2:3] * speeds[:, ::-1]


def _moved(
    frames: np.ndarray, flow: np.ndarray, sides: np.ndarray, before: np.ndarray, is_bounded: bool
) -> np.ndarray:
    """Beyond the border lies NaN if the frames are bounded, and else the border's own values."""
    flow = flow.take((np.arange(frames.shape[1]) + before[0]) // sides[0], axis=2)
    rows, columns = map(_between_cells, frames.shape[2:], flow.shape[3:], sides[1:], before[1:])
    moved = frames.copy()
    _resample(moved, frames, flow, flow.any(axis=(1, 4)), (rows, columns), is_bounded)
    return moved


def _between_cells(size: int, cells: int, side: int, before: int) -> _Between:
    places = np.clip((np.arange(size) + before + 0.5) / side - 0.5, 0, cells - 1)
    first = places.astype(np.uint32)
    return first, np.ceil(places).astype(np.uint32), (places - first).astype(np.float32)


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_moments(
    moments: np.ndarray,
    frames: np.ndarray,
    weights: np.ndarray,
    sides: np.ndarray,
    before: np.ndarray,
) -> None:
    """Each cell's normal equations, yy, xx, xy, y and x, for each frame and the next."""
    pairs, planes, rows, columns = weights.shape
    sums = np.empty((5, columns), np.float32)
    quarter = np.float32(0.25)
    for t, z in np.ndindex(pairs, planes):
        first, second, cell_z = frames[t, z], frames[t + 1, z], (z + before[0]) // sides[0]
        for cell_y in range(moments.shape[3]):
            sums[:] = 0
            top = cell_y * sides[1] - before[1]
            for y in range(max(top, 0), min(top + sides[1], rows)):
                up, down = max(y - 1, 0), min(y + 1, rows - 1)
                for x in range(1, columns - 1):
                    dy = first[down, x] - first[up, x] + second[down, x] - second[up, x]
                    dx = first[y, x + 1] - first[y, x - 1] + second[y, x + 1] - second[y, x - 1]
                    dy, dx = quarter * dy, quarter * dx
                    weight, change = weights[t, z, y, x], first[y, x] - second[y, x]
                    sums[0, x] += weight * dy * dy
                    sums[1, x] += weight * dx * dx
                    sums[2, x] += weight * dy * dx
                    sums[3, x] += weight * dy * change
                    sums[4, x] += weight * dx * change
            for n, cell_x in np.ndindex(5, moments.shape[4]):
                left = cell_x * sides[2] - before[2]
                for x in range(max(left, 0), min(left + sides[2], columns)):
                    moments[t, n, cell_z, cell_y, cell_x] += sums[n, x]


@numba.njit(nogil=True, cache=True, fastmath={"contract", "reassoc"})
def _resample(
    moved: np.ndarray,
    frames: np.ndarray,
    flow: np.ndarray,
    is_moved: np.ndarray,
    between: tuple[_Between, _Between],
    is_bounded: bool,
) -> None:
    """The flow has an entry for each plane. Rows between cells that do not move are left alone."""
    count, planes, rows, columns = frames.shape
    (upper, lower, downs), (left, right, across) = between
    shifts = np.empty((2, flow.shape[3], columns), np.float32)
    places, weights = np.empty((2, columns), np.int32), np.empty((2, 4, columns), np.float32)
    for t, z in np.ndindex(count, planes):
        frame, here = frames[t, z], flow[t, :, z]
        for n, cell, x in np.ndindex(shifts.shape):
            first = here[n, cell, left[x]]
            shifts[n, cell, x] = first + across[x] * (here[n, cell, right[x]] - first)
        for y in range(rows):
            if not (is_moved[t, z, upper[y]] or is_moved[t, z, lower[y]]):
                continue
            for n in range(2):
                above, below = shifts[n, upper[y]], shifts[n, lower[y]]
                _cubic_weights(places[n], weights[n], above, below, downs[y])
            for x in range(columns):
                top, start, value = y + places[0, x] - 1, x + places[1, x] - 1, np.float32(0)
                for i in range(4):
                    line, at = np.float32(0), _within(top + i, rows)
                    for j in range(4):
                        line += weights[1, j, x] * frame[at, _within(start + j, columns)]
                    value += weights[0, i, x] * line
                # The nearest pixel must do beside a missing one.
                row = top + 1 + (weights[0, 2, x] > weights[0, 1, x])
                column = start + 1 + (weights[1, 2, x] > weights[1, 1, x])
                if is_bounded and not (0 <= row < rows and 0 <= column < columns):
                    value = np.float32(np.nan)
                elif np.isnan(value):
                    value = frame[_within(row, rows), _within(column, columns)]
                moved[t, z, y, x] = value


@numba.njit(nogil=True, cache=True, fastmath=True)
def _cubic_weights(
    whole: np.ndarray, weights: np.ndarray, above: np.ndarray, below: np.ndarray, share: float
) -> None:
    """Keys's, for shifts between two rows of them: from one before to two after the whole part."""
    one, half, three = np.float32(1), np.float32(0.5), np.float32(3)
    for x in range(above.size):
        shift = above[x] + share * (below[x] - above[x])
        floor = np.floor(shift)
        t = shift - floor
        rest, bend = one - t, half * t * (one - t)
        whole[x] = floor
        weights[0, x], weights[3, x] = -bend * rest, -bend * t
        weights[1, x] = rest + bend * (three * rest - one)
        weights[2, x] = t + bend * (three * t - one)


@numba.njit(inline="always")
def _within(index: int, size: int) -> np.uint64:
    return np.uint64(min(max(index, 0), size - 1))
