"""The term that holds every window's sum inside its interval."""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.windows.intervals import Thresholds, half_widths
from napari_smre.imaging.windows.operator import WindowOperator
from napari_smre.imaging.windows.projection import Projection
from napari_smre.imaging.windows.shapes import Window
from napari_smre.imaging.windows.square_search import SquareSearch
from napari_smre.imaging.windows.steps import UniformSteps, WindowSteps
from napari_smre.imaging.windows.strip_search import StripSearch
from napari_smre.imaging.windows.worst import Worst

# In half-widths: the least need that a window in play is given, and the pull at which it leaves.
_LEAST_NEED = 0.01
_NEGLIGIBLE = 1e-4
# In PSF widths: how far a conflict may reach, and the places in each that are told apart.
_REACH, _CELLS = 5.5, 3


class Limit(NamedTuple):
    """An upper or lower bound on the sum over one window."""

    corner: tuple[int, ...]
    window: Window
    upper: bool
    value: float


class WindowConstraints:
    """``low ≤ Σ v ≤ high`` for every window, with one multiplier each.

    Few windows bind, so only those in play, which are violated or still pull, hold a multiplier.
    Among the `shapes` the squares come first.
    """

    def __init__(
        self,
        grid: Grid,
        data: Observation,
        shapes: Sequence[Window],
        thresholds: Thresholds,
        nonnegative: bool,
    ) -> None:
        self.shapes = tuple(shapes)
        self.squares = [window for window in shapes if not window.is_strip]
        self.areas = np.array([window.area for window in shapes])
        self.operator = WindowOperator(grid, shapes)
        self.rule: WindowSteps | Projection = UniformSteps(self.operator)
        self.sigma = 1.0
        self._sides = np.array([window.sides for window in shapes])
        self._caps = np.full(len(shapes), np.inf)
        self._inset, self._half = 0.0, 0
        self.violation = math.nan
        # Positivity already enforces a lower end at or below zero, and does so faster.
        self._floor = 0.0 if nonnegative else -math.inf
        has_strips = len(self.squares) < len(shapes)
        self._strips = StripSearch(self.operator, data, thresholds) if has_strips else None
        self._squares = SquareSearch(self.operator, self.squares, data, thresholds)
        self._hold(np.zeros(0, np.int64), np.zeros(0))

    def stiffness(self) -> np.ndarray:
        return self.sigma * self.rule.bound()

    def ascend(self, field: np.ndarray, pull: np.ndarray, relaxation: float) -> float:
        # A run opens with a relaxation of 0, only to learn the pull; its steps may be new.
        if not relaxation:
            self._age, moved = 0, 0.0
        else:
            moved = self._move(field, relaxation)
        self.operator.spread(self.y, self._in_play, pull)
        return moved

    def marker(self) -> tuple[np.ndarray, np.ndarray]:
        return self._in_play.index, self.y.copy()

    def moved_since(self, marker: tuple[np.ndarray, np.ndarray]) -> float:
        change = self.y - _values_at(self._in_play.index, *marker)
        return float(np.sum(change**2 / self._steps))

    def share_moved(self, marker: tuple[np.ndarray, np.ndarray]) -> float:
        """How far the multipliers have moved since the marker was taken, relative to their size."""
        size = float(np.sum(self.y**2 / self._steps))
        return math.sqrt(self.moved_since(marker) / size) if size else 0.0

    def soften(self, caps: np.ndarray) -> None:
        """Cap the multipliers, by one value for each shape.

        The constraints become an exact penalty, which has a solution even if they conflict.
        """
        self._caps = caps
        self._hold(self._in_play.index, self.y)

    def tightened(self, inset: float) -> "WindowConstraints":
        """A copy in which the windows in play lack this share of their half-widths at each end."""
        twin = copy.copy(self)
        twin._inset = inset
        twin._hold(self._in_play.index, self.y.copy())
        return twin

    def multipliers(self, field: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple[float, float]]:
        """``Sᵀy`` for the upper and for the lower ends, and their parts of the gap at a field."""
        sums, (low, high, _) = self.operator.sums(field, self._in_play), self._ends
        pulls, slacks = (np.zeros_like(field), np.zeros_like(field)), []
        for pull, end, sign in zip(pulls, (high, low), (1, -1), strict=True):
            holds = np.isfinite(end) & (sign * self.y > 0)
            self.operator.spread(np.where(holds, self.y, 0), self._in_play, pull)
            slacks.append(float(np.maximum(self.y[holds] * (end - sums)[holds], 0).sum()))
        return *pulls, (slacks[0], slacks[1])

    def worst(self, field: np.ndarray) -> tuple[float, tuple[int, ...]]:
        """The largest violation by a blurred field, in half-widths, and that window's centre."""
        index = self._worst_violated(field)
        if not index.size:
            return 0.0, (0,) * field.ndim
        low, high, half_width = self._intervals(index)
        sums = self.operator.sums(field, self.operator.subset(index))
        violations = np.maximum(low - sums, sums - high) / half_width
        kind, *corner = np.unravel_index(index[np.argmax(violations)], self.operator.shape)
        centre = np.add(corner, self._sides[kind] // 2)
        return max(float(violations.max()), 0.0), tuple(centre.tolist())

    def room(
        self, field: np.ndarray, places: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far a blurred field may fall and rise, as the nearest of the widest squares says.

        `places` are the positions along each axis, at whose crossings this is asked.
        """
        operator, widest = self.operator, int(np.argmax(self.areas[: len(self.squares)]))
        axes = zip(places, operator.grid.image, self._sides[widest], strict=True)
        corners = [np.clip(at - side / 2, s.start, s.stop - side) - s.start for at, s, side in axes]
        crossings = np.ix_([widest], *(np.rint(corner).astype(int) for corner in corners))
        index = np.asarray(np.ravel_multi_index(crossings, operator.shape))[0]
        sums = operator.sums(field, operator.subset(index.ravel())).reshape(index.shape)
        low, high = self._squares.low.ravel()[index], self._squares.high.ravel()[index]
        fall, rise = np.maximum([sums - np.maximum(low, self._floor), high - sums], 0)
        return fall / self.areas[widest], rise / self.areas[widest]

    def held(self) -> np.ndarray:
        """Marks the pixels of the windows that pull."""
        count = np.zeros(self.operator.grid.shape, self.operator.grid.dtype)
        self.operator.spread(np.abs(np.sign(self.y)), self._in_play, count)
        return count > 0.5

    def adopt(self, other: "WindowConstraints") -> None:
        """Take the multipliers of the windows that both have."""
        kinds = np.array([self.shapes.index(w) if w in self.shapes else -1 for w in other.shapes])
        kind = kinds[other._in_play.kind]
        index = (kind * self._squares.low[0].size + other._in_play.in_table)[kind >= 0]
        order = np.argsort(index)
        self._hold(index[order], other.y[kind >= 0][order])

    def binding(self, centre: tuple[int, ...], widths: np.ndarray) -> list[Limit]:
        """The windows near a pixel whose multipliers pull, strongest first."""
        kind, *position = np.unravel_index(self._in_play.index, self.operator.shape)
        corners, sides = np.transpose(position), self._sides[kind]
        offsets = corners + sides // 2 - centre
        near = np.flatnonzero(np.all(np.abs(offsets) <= _REACH * widths, axis=1))
        near = near[np.argsort(-np.abs(self.y[near]) * np.sqrt(self.areas[kind[near]]))]
        # Under a wide PSF the strongest are all but the same window, which proves nothing.
        cell = np.maximum(widths // _CELLS, 1)
        classes = np.c_[offsets[near] // cell, sides[near] // cell, self.y[near] > 0]
        near = near[np.sort(np.unique(classes, axis=0, return_index=True)[1])]
        # A conflict needs both ends, so upper and lower ones take turns.
        is_upper = self.y[near] > 0
        turns = np.where(is_upper, is_upper.cumsum(), (~is_upper).cumsum())
        low, high, _ = self._ends
        return [
            Limit(tuple(corners[i]), self.shapes[kind[i]], up, float((high if up else low)[i]))
            for i in near[np.argsort(turns, kind="stable")]
            for up in [bool(self.y[i] > 0)]
        ]

    def _hold(self, index: np.ndarray, y: np.ndarray) -> None:
        self._in_play, self.y = self.operator.subset(index), y
        low, high, half = self._intervals(index)
        self._ends = low + self._inset * half, high - self._inset * half, half
        self._limits = self._caps[self._in_play.kind]
        self._steps = np.ones_like(y)
        self._stays = np.ones(y.size, bool)
        self._age = 0

    def _intervals(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """These windows' lower and upper ends, and their half-widths."""
        squares, strips = np.split(index, [np.searchsorted(index, self._squares.low.size)])
        low, high = self._squares.low.ravel()[squares], self._squares.high.ravel()[squares]
        if self._strips:
            strip_low, strip_high = self._strips.intervals(self.operator.subset(strips))
            low, high = np.concatenate([low, strip_low]), np.concatenate([high, strip_high])
        return np.where(low > self._floor, low, -np.inf), high, half_widths(low, high)

    def _violated(self, field: np.ndarray) -> np.ndarray:
        """The index of all violated squares, and of the worst strip about each pixel."""
        squares = np.flatnonzero(self._squares.violated(field, self._floor))
        if not self._strips:
            return squares
        worst = Worst(self.operator)
        self._strips.note(field, self._floor, worst)
        return np.r_[squares, worst.windows()]

    def _worst_violated(self, field: np.ndarray, half: int | None = None) -> np.ndarray:
        """The ascending index of the windows that are violated more than any beside them."""
        worst = Worst(self.operator)
        self._squares.note(field, self._floor, worst)
        if self._strips:
            self._strips.note(field, self._floor, worst, half)
        return np.sort(worst.peaks())

    def _admit(self, entrants: np.ndarray) -> None:
        """Bring these windows into play, and let go of those that no longer pull."""
        # Several times faster than `numpy.union1d`.
        index = np.sort(np.r_[self._in_play.index[self._stays], entrants], kind="stable")
        index = index[np.diff(index, prepend=-1) > 0]
        self._hold(index, _values_at(index, self._in_play.index, self.y))

    def _move(self, field: np.ndarray, relaxation: float) -> float:
        rule, is_due = self.rule, self._age % self.rule.period == 0
        if is_due and isinstance(rule, Projection):
            # Half of the strips at a time take no more iterations than all.
            self._half = 1 - self._half
            self._admit(self._worst_violated(field, self._half))
        elif is_due:
            self._admit(self._violated(field))
        self._age += 1
        sums, (low, high, half_width) = self.operator.sums(field, self._in_play), self._ends
        misses = np.maximum(np.maximum(low - sums, sums - high), 0)
        self.violation = float(np.max(misses / half_width, initial=0))
        if isinstance(rule, Projection):
            moved = rule.project(self._in_play, self.y, self.sigma, sums, low, high)
            self._stays, self._steps = self.y != 0, self.sigma / rule.compliance[self._in_play.kind]
            return moved
        if is_due and sums.size:
            need = misses + _LEAST_NEED * half_width
            self._steps = self.sigma * rule.steps(self._in_play, self.y, need)
        state = (self.y, self._stays, sums, self._steps, *self._ends)
        return _ascend(*state, self._limits, relaxation)


def _values_at(index: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values of a sparse vector with ascending `known` entries."""
    if not known.size:
        return np.zeros(index.size)
    place = np.minimum(np.searchsorted(known, index), known.size - 1)
    return np.where(known[place] == index, values[place], 0.0)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _ascend(
    y: np.ndarray,
    stays: np.ndarray,
    sums: np.ndarray,
    steps: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    half_width: np.ndarray,
    limits: np.ndarray,
    relaxation: float,
) -> float:
    moved = 0.0
    for i in range(y.size):
        sigma, limit = steps[i], limits[i]
        v = y[i] / sigma + sums[i]
        target = min(max(sigma * (v - min(max(v, low[i]), high[i])), -limit), limit)
        change = relaxation * (target - y[i])
        y[i] += change
        moved += change * change / sigma
        # Over-relaxed, a released multiplier swings about zero as it dies away.
        stays[i] = target != 0 or abs(y[i]) > _NEGLIGIBLE * sigma * half_width[i]
    return moved
