"""The term that holds every window's sum inside its interval."""

import math
from typing import NamedTuple

import numba
import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.intervals import Thresholds
from napari_smre.imaging.observation import Observation
from napari_smre.imaging.threads import in_bands
from napari_smre.imaging.windows import Box


class Limit(NamedTuple):
    """An upper or lower bound on the sum over one window."""

    corner: tuple[int, ...]
    box: Box
    upper: bool
    value: float


class WindowConstraints:
    """``low ≤ Σ v ≤ high`` for every window, with one multiplier each.

    A level's dual step is ``sigma · steps[level]``. With a finite `limit` on the multipliers
    the constraints become an exact penalty, which has a solution even if they conflict.
    """

    def __init__(
        self, grid: Grid, data: Observation, boxes: dict[Box, int], thresholds: Thresholds
    ) -> None:
        self.grid = grid
        self.boxes = list(boxes)
        self.areas = np.array([math.prod(box) for box in boxes], float)
        self.sigma = 1.0
        self.steps = self.areas**-2
        self.limit = np.full(len(boxes), np.inf)
        self.violation = math.nan
        lift = (1,) * (3 - data.values.ndim)
        volume = lift + data.values.shape
        self._sides = np.array([lift + box for box in boxes], np.int64)
        self._origin = np.array((0,) * len(lift) + grid.rim, np.int64)
        self._field_shape = lift + grid.shape
        self.y = np.zeros((len(boxes), *volume), grid.dtype)
        self._low, self._high = np.zeros_like(self.y), np.zeros_like(self.y)
        for index, (box, level) in enumerate(boxes.items()):
            low, high = thresholds.intervals(data, box, level)
            inside = (index, ..., *map(slice, low.shape))
            self._low[inside], self._high[inside] = low, high
        # Few windows bind, so rows without a multiplier are skipped.
        self._active = np.ones(self.y.shape[:-1], bool)
        self._table = np.zeros((volume[0], volume[1] + 1, volume[2] + 1))

    def symbol(self) -> np.ndarray:
        frequencies = self.grid.frequencies()
        total = np.zeros((), self.grid.dtype)
        for box, step in zip(self.boxes, self.steps, strict=True):
            gains = (_box_gain(w, side) for w, side in zip(frequencies, box, strict=True))
            total = total + math.prod(gains, start=float(step))
        return total

    def ascend(self, field: np.ndarray, pull: np.ndarray, relaxation: float) -> float:
        moved, self.violation, _ = self._sweep(field, relaxation)
        if self._active.any():
            volume = pull.reshape(self._field_shape)
            _spread(volume, self._origin, self._table, self.y, self._active, self._sides)
        return moved

    def worst(self, field: np.ndarray) -> tuple[float, tuple[int, ...]]:
        """The largest violation by a blurred field, in half-widths, and that window's centre."""
        _, violation, place = self._sweep(field, 0.0)
        level, *corner = np.unravel_index(place, self.y.shape)
        centre = np.add(corner, self._sides[level] // 2)
        return violation, tuple(map(int, centre[-field.ndim :]))

    def adopt(self, other: "WindowConstraints") -> None:
        """Take the multipliers of the windows that both have."""
        for y, box in zip(self.y, self.boxes, strict=True):
            if box in other.boxes:
                y[...] = other.y[other.boxes.index(box)]

    def binding(self, centre: tuple[int, ...], reach: int) -> list[Limit]:
        """The windows near a pixel whose multipliers pull, strongest first."""
        found = []
        for level, box in enumerate(self.boxes):
            first = np.maximum(np.subtract(centre, reach) - np.floor_divide(box, 2), 0)
            near = (level, ..., *(slice(n, n + 2 * reach + 1) for n in first))
            y = self.y[near].reshape(self.y[near].shape[-len(box) :])
            for offset in np.argwhere(y):
                pull = float(y[tuple(offset)])
                corner = tuple(first + offset)
                end = (self._high if pull > 0 else self._low)[(level, ..., *corner)]
                limit = Limit(corner, box, pull > 0, end.item())
                found.append((abs(pull) * self.areas[level] ** 0.5, limit))
        return [limit for _, limit in sorted(found, key=lambda item: -item[0])]

    def _sweep(self, field: np.ndarray, relaxation: float) -> tuple[float, float, int]:
        _summed_area(self._table, field.reshape(self._field_shape), self._origin)
        state = (self.y, self._active, self._table, self._low, self._high, self._sides)
        steps = (self.sigma * self.steps, self.limit, relaxation)
        bands = in_bands(_ascend, self._active[0].size, field.size, *state, *steps)
        _, violation, place = max(bands, key=lambda band: band[1])
        return sum(band[0] for band in bands), violation, place


def _box_gain(frequency: np.ndarray, side: int) -> np.ndarray:
    """The squared frequency response of a running sum."""
    cycles = frequency / (2 * np.pi)
    return (side * np.sinc(side * cycles) / np.sinc(cycles)) ** 2


@numba.njit(nogil=True, cache=True)
def _summed_area(table: np.ndarray, field: np.ndarray, origin: np.ndarray) -> None:
    """Running sums along all axes, behind a first row and column of zeros in each plane."""
    planes, rows, columns = table.shape[0], table.shape[1] - 1, table.shape[2] - 1
    for z in range(planes):
        table[z, 0] = 0
        for row in range(rows):
            source = field[origin[0] + z, origin[1] + row, origin[2] :]
            above, out = table[z, row, 1:], table[z, row + 1, 1:]
            table[z, row + 1, 0] = total = 0.0
            for x in range(columns):
                total += source[x]
                out[x] = above[x] + total
        if z:
            below, plane = table[z - 1].ravel(), table[z].ravel()
            for i in range(plane.size):
                plane[i] += below[i]


@numba.njit(nogil=True, cache=True)
def _add_rectangles(
    sums: np.ndarray, plane: np.ndarray, row: int, height: int, width: int, sign: float
) -> None:
    top, bottom = plane[row], plane[row + height]
    top_right, bottom_right = top[width:], bottom[width:]
    for x in range(sums.size):
        sums[x] += sign * ((bottom_right[x] - top_right[x]) - (bottom[x] - top[x]))


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _ascend(
    first: int,
    end: int,
    y: np.ndarray,
    active: np.ndarray,
    table: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    sides: np.ndarray,
    sigmas: np.ndarray,
    limits: np.ndarray,
    relaxation: float,
) -> tuple[float, float, int]:
    _, planes, rows, columns = y.shape
    buffer = np.empty(columns)
    moved, worst, place = 0.0, 0.0, 0
    for line in range(first, end):
        z, row = divmod(line, rows)
        for level in range(len(sides)):
            depth, height, width = sides[level]
            if z + depth > planes or row + height > rows:
                active[level, z, row] = False
                continue
            sums = buffer[: columns - width + 1]
            sums[:] = 0
            _add_rectangles(sums, table[z + depth - 1], row, height, width, 1.0)
            if z:
                _add_rectangles(sums, table[z - 1], row, height, width, -1.0)
            lows, highs, ys = low[level, z, row], high[level, z, row], y[level, z, row]
            outside = 0
            for x in range(sums.size):
                outside += (sums[x] < lows[x]) | (sums[x] > highs[x])
            if not (outside or active[level, z, row]):
                continue
            sigma, limit, binding = sigmas[level], limits[level], False
            for x in range(sums.size):
                excess = max(lows[x] - sums[x], sums[x] - highs[x])
                if excess <= 0 and ys[x] == 0:
                    continue
                # A saturated window has no upper end, so its lower end gives the scale.
                one_sided = highs[x] == np.inf
                half_width = max(abs(lows[x]), 1.0) if one_sided else (highs[x] - lows[x]) / 2
                if excess > worst * half_width:
                    worst = excess / half_width
                    place = (level * planes * rows + line) * columns + x
                v = ys[x] / sigma + sums[x]
                target = min(max(sigma * (v - min(max(v, lows[x]), highs[x])), -limit), limit)
                change = relaxation * (target - ys[x])
                ys[x] += change
                # Over-relaxed, a released multiplier would swing about zero for ever.
                if target == 0 and abs(change) > 0 and abs(ys[x]) < 1e-9 * sigma * half_width:
                    ys[x] = 0
                moved += change * change / sigma
                binding |= ys[x] != 0
            active[level, z, row] = binding
    return moved, worst, place


@numba.njit(nogil=True, cache=True)
def _spread(
    pull: np.ndarray,
    origin: np.ndarray,
    corners: np.ndarray,
    y: np.ndarray,
    active: np.ndarray,
    sides: np.ndarray,
) -> None:
    """Add each multiplier to its window's pixels: mark the corners, then take running sums."""
    _, planes, rows, columns = y.shape
    corners[:] = 0
    for level, z, row in np.argwhere(active):
        depth, height, width = sides[level]
        ys = y[level, z, row]
        for x in range(columns - width + 1):
            if ys[x] != 0:
                for plane, value in ((z, float(ys[x])), (z + depth, -float(ys[x]))):
                    if plane < planes:
                        corners[plane, row, x] += value
                        corners[plane, row, x + width] -= value
                        corners[plane, row + height, x] -= value
                        corners[plane, row + height, x + width] += value
    for z in range(planes):
        above = np.zeros(columns)
        for row in range(rows):
            marks, out = corners[z, row], pull[origin[0] + z, origin[1] + row, origin[2] :]
            if z:
                marks += corners[z - 1, row]
            total = 0.0
            for x in range(columns):
                total += marks[x]
                above[x] += total
                out[x] += above[x]
