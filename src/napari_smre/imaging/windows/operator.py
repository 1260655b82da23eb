"""The operator S that sums a field over windows, on any subset of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.windows.boxes import flat_strides
from napari_smre.imaging.windows.shapes import Window

# Summing a window's row directly costs about as much as this many entries of the table.
_ROW_COST = 4


@dataclass(frozen=True)
class Subset:
    """Some windows, by ascending flat `index`, with each one's `kind` of shape and corner."""

    index: np.ndarray
    kind: np.ndarray
    in_table: np.ndarray
    in_field: np.ndarray
    is_small: bool


class WindowOperator:
    """Arrays over all windows have this `shape`: the kind, then the window's corner.

    Each axis has one spare entry, so that such an array lines up with a summed-area table.
    """

    def __init__(self, grid: Grid, windows: Sequence[Window]) -> None:
        self.grid, self.windows = grid, tuple(windows)
        self._table = np.zeros([span.stop - span.start + 1 for span in grid.image])
        self.shape = (len(windows), *self._table.shape)
        self._lift = (1,) * (3 - self._table.ndim)
        masks = [window.mask() for window in windows]
        self.corners = _ragged([_corners(mask, self._table.shape) for mask in masks])
        self.rows = _ragged([_rows(mask, grid.shape) for mask in masks])
        # For each kind, from a window's corner to its centre in the table.
        self.centres = np.array([w.sides for w in windows]) // 2 @ flat_strides(self._table.shape)

    def subset(self, index: np.ndarray) -> Subset:
        kind, in_table = np.divmod(index, self._table.size)
        rows = np.bincount(kind, minlength=len(self.windows)) @ np.diff(self.rows[0])
        is_small = bool(_ROW_COST * rows < self._table.size)
        return Subset(index, kind.astype(np.uint8), in_table, self._in_field(in_table), is_small)

    def sums(self, field: np.ndarray, windows: Subset) -> np.ndarray:
        """``S v``, in float64."""
        out = np.zeros(windows.index.size)
        if windows.is_small:
            _sum_directly(out, field.ravel(), windows.in_field, windows.kind, *self.rows)
        else:
            _look_up(out, self.tabulate(field), windows.in_table, windows.kind, *self.corners)
            out *= (-1) ** field.ndim
        return out

    def spread(self, values: np.ndarray, windows: Subset, field: np.ndarray) -> None:
        """Add ``Sᵀ values`` to the field."""
        if windows.is_small:
            _add_directly(values, field.ravel(), windows.in_field, windows.kind, *self.rows)
            return
        self._table.fill(0)
        _mark_corners(values, self._table.ravel(), windows.in_table, windows.kind, *self.corners)
        _accumulate(self._volume(self._table))
        inside = field[self.grid.image]
        np.add(inside, self._table[(slice(-1),) * field.ndim], out=inside, casting="same_kind")

    def tabulate(self, field: np.ndarray) -> np.ndarray:
        """The field's summed-area table, flat. It lasts until the operator is next used."""
        for axis in range(field.ndim):
            self._table.swapaxes(0, axis)[0] = 0
        self._table[(slice(1, None),) * field.ndim] = field[self.grid.image]
        _accumulate(self._volume(self._table))
        return self._table.ravel()

    def _volume(self, array: np.ndarray) -> np.ndarray:
        return array.reshape(self._lift + array.shape)

    def _in_field(self, in_table: np.ndarray) -> np.ndarray:
        """The same corners as flat indices of the grid."""
        strides = flat_strides(self.grid.shape)
        in_field = in_table + strides @ self.grid.rim
        for axis, stride in enumerate(flat_strides(self._table.shape)[:-1]):
            gap = strides[axis] - strides[axis + 1] * self._table.shape[axis + 1]
            in_field += in_table // stride * gap
        return in_field


def _corners(mask: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The flat offsets and the weights whose running sums along all axes give the mask."""
    for axis in range(mask.ndim):
        mask = np.diff(mask, axis=axis, prepend=np.int8(0), append=np.int8(0))
    where = np.nonzero(mask)
    return np.asarray(np.ravel_multi_index(where, shape)), mask[where].astype(float)


def _rows(mask: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The flat offset and the length of each of the mask's runs along the last axis."""
    edges = np.diff(mask, prepend=np.int8(0), append=np.int8(0))
    starts, ends = np.nonzero(edges > 0), np.nonzero(edges < 0)
    return np.asarray(np.ravel_multi_index(starts, shape)), ends[-1] - starts[-1]


def _ragged(pairs: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, ...]:
    """Where each kind's entries begin and end, and those of all kinds in a row, for kernels."""
    firsts, seconds = zip(*pairs, strict=True)
    return np.cumsum([0, *map(len, firsts)]), np.concatenate(firsts), np.concatenate(seconds)


@numba.njit(nogil=True, cache=True)
def _accumulate(table: np.ndarray) -> None:
    """Running sums along all three axes, in place."""
    planes, rows, columns = table.shape
    for z in range(planes):
        above = np.zeros(columns)
        for row in range(rows):
            line, total = table[z, row], 0.0
            for x in range(columns):
                total += line[x]
                line[x] = above[x] + total
            above = line
        if z:
            below, plane = table[z - 1].ravel(), table[z].ravel()
            for i in range(plane.size):
                plane[i] += below[i]


@numba.njit(nogil=True, cache=True, fastmath=True)
def _look_up(
    out: np.ndarray,
    table: np.ndarray,
    starts: np.ndarray,
    kinds: np.ndarray,
    bounds: np.ndarray,
    offsets: np.ndarray,
    signs: np.ndarray,
) -> None:
    for i in range(out.size):
        total = 0.0
        # Unsigned indices spare numba's test for negative ones.
        for corner in range(np.uint64(bounds[kinds[i]]), np.uint64(bounds[kinds[i] + 1])):
            total += signs[corner] * table[np.uint64(starts[i] + offsets[corner])]
        out[i] = total


@numba.njit(nogil=True, cache=True)
def _mark_corners(
    values: np.ndarray,
    table: np.ndarray,
    starts: np.ndarray,
    kinds: np.ndarray,
    bounds: np.ndarray,
    offsets: np.ndarray,
    signs: np.ndarray,
) -> None:
    for i in range(values.size):
        start, value = starts[i], values[i]
        for corner in range(np.uint64(bounds[kinds[i]]), np.uint64(bounds[kinds[i] + 1])):
            table[np.uint64(start + offsets[corner])] += signs[corner] * value


@numba.njit(nogil=True, cache=True, fastmath=True)
def _sum_directly(
    out: np.ndarray,
    field: np.ndarray,
    starts: np.ndarray,
    kinds: np.ndarray,
    bounds: np.ndarray,
    offsets: np.ndarray,
    lengths: np.ndarray,
) -> None:
    for i in range(out.size):
        total = 0.0
        for row in range(bounds[kinds[i]], bounds[kinds[i] + 1]):
            line = field[starts[i] + offsets[row] :]
            for x in range(lengths[row]):
                total += line[x]
        out[i] = total


@numba.njit(nogil=True, cache=True, fastmath=True)
def _add_directly(
    values: np.ndarray,
    field: np.ndarray,
    starts: np.ndarray,
    kinds: np.ndarray,
    bounds: np.ndarray,
    offsets: np.ndarray,
    lengths: np.ndarray,
) -> None:
    for i in range(values.size):
        value = values[i]
        for row in range(bounds[kinds[i]], bounds[kinds[i] + 1]):
            line = field[starts[i] + offsets[row] :]
            for x in range(lengths[row]):
                line[x] += value
