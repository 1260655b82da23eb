"""Scan correction: a stack's pixels summed and moved into place, with blanks as NaN."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.scan.blanks import find_blanks
from napari_smre.imaging.scan.moves import Moves
from napari_smre.pipeline.result import Run
from napari_smre.pipeline.stack.alignment import align_series, describe_moves
from napari_smre.pipeline.stack.artefacts import detect_drift, detect_line_artefacts
from napari_smre.pipeline.stack.budget import require_memory
from napari_smre.pipeline.stack.frames import Index, Stack
from napari_smre.pipeline.stack.inputs import Array, is_lazy
from napari_smre.pipeline.stack.summing import SUMMING, added
from napari_smre.pipeline.stack.tiles import Region, Tile, region_shape, whole

# Pixels around a block that tell a blank from darkness.
_CONTEXT = 6
# A lazy sum up to this size is worked out once and kept.
_KEPT_PIXELS = 2**24
# Channels, colours, lifetime bins and wavelengths are recorded at the same moment.
_SIMULTANEOUS = "CSHE"


@dataclass(frozen=True)
class Correction:
    """How a region of a frame is made from the `source` region of the raw one."""

    source: Region
    region: Region
    moves: Moves
    is_blurred: bool
    is_one_of_many: bool

    @classmethod
    def of(cls, stack: Stack, region: Region, moves: Moves) -> "Correction":
        shape = stack.frame_shape
        source = Tile.around(region, [moves.reach + _CONTEXT] * len(region), shape).block
        is_slice = math.prod(stack.grid) > 1 and region_shape(source) == shape
        return cls(source, region, moves, stack.settings.psf is not None, is_slice)

    def apply(self, raw: np.ndarray) -> tuple[np.ndarray, list[Note]]:
        """The corrected pixels, and notes on their blanks."""
        blank, notes = find_blanks(raw, [span.start for span in self.source], self.is_blurred)
        if self.is_one_of_many and raw.min() == raw.max():
            notes.append(Note(Kind.BLANK_SLICE))
        pixels = raw if blank is None else np.where(blank, np.nan, raw)
        return self.moves.apply(pixels, self.source, self.region), notes


@dataclass(frozen=True, eq=False)
class Scan:
    """A stack's frames, each corrected only when it is read.

    `array` is the stack's, or its sum worked out. `moves` has an entry for each position in the
    grid, or one for all. All channels are moved alike, so that they stay in register.
    """

    stack: Stack
    array: Array
    moves: tuple[Moves, ...]
    notes: tuple[Note, ...]

    def serves(self, stack: Stack) -> bool:
        """Whether the same pixels under other settings would be corrected in the same way."""
        return _deciding(stack) == _deciding(self.stack)

    def raw(self, index: Index, region: Region) -> tuple[Array, Correction]:
        """The pixels, still lazy, that a region of a frame is made from, and how."""
        stack = self.stack
        position = np.ravel_multi_index(index[len(stack.layout.channels) :], stack.grid)
        correction = Correction.of(stack, region, self.moves[position % len(self.moves)])
        where: tuple[Any, ...] = (*index, *correction.source)
        return self.array[where], correction

    def read(self, index: Index, region: Region | None = None) -> tuple[np.ndarray, list[Note]]:
        """A corrected frame or a region of it, and notes on its blanks."""
        raw, correction = self.raw(index, region or whole(self.stack.frame_shape))
        return correction.apply(np.asarray(raw))


def correct_scan(stack: Stack) -> Run[Scan]:
    """Detect the scan's artefacts, and measure the corrections that the settings ask for."""
    settings, array, terms, notes = stack.settings, stack.array, stack.terms, []
    if terms is not None:
        first = settings.sum_range[0] if settings.sum_range else 0
        last = first + len(terms) - 1
        notes.append(Note(Kind.SUMMED, axis=settings.sum_axis, first=first, last=last))
        if not is_lazy(terms) or array.size <= _KEPT_PIXELS:
            array = yield from added(terms)
    if len(stack.frame_shape) < 2:
        return Scan(stack, array, (Moves(),), tuple(notes))
    offset, found = yield from detect_line_artefacts(array, settings)
    in_turn = terms if str(settings.sum_axis) not in _SIMULTANEOUS else None
    if settings.align in ("none", "lines"):
        found += yield from _drift(stack, array, in_turn)
    moves = [Moves(offset)]
    if settings.align != "none" and in_turn is not None:
        array, made = yield from _aligned_sum(stack, in_turn, offset)
        moves, notes = [Moves()], notes + describe_moves(made)
    elif settings.align != "none":
        series = array.reshape(len(stack.channels), -1, *stack.frame_shape).swapaxes(0, 1)
        moves = yield from align_series(series, offset, settings.align)
        notes += describe_moves(moves)
    return Scan(stack, array, tuple(moves), (*notes, *found))


def _drift(stack: Stack, array: Array, terms: Array | None) -> Run[list[Note]]:
    """Check the first channel: along the sum or the longest series, and through a volume."""
    notes = []
    if terms is not None:
        notes += yield from detect_drift(_planes_along(terms, 0), are_slices=False)
    elif max(stack.grid, default=1) > 1:
        series = _planes_along(array, len(stack.layout.channels) + int(np.argmax(stack.grid)))
        notes += yield from detect_drift(series, are_slices=False)
    if len(stack.frame_shape) == 3:
        notes += yield from detect_drift(_planes_along(array, array.ndim - 3), are_slices=True)
    return notes


def _aligned_sum(stack: Stack, terms: Array, offset: int) -> Run[tuple[np.ndarray, list[Moves]]]:
    """The sum of the aligned terms, which needs no more moving, and the moves that were made."""
    require_memory(8 * stack.array.size, "Aligning before summing", "Restore it in parts.")
    total, every, shape = np.zeros(stack.array.shape), [], stack.frame_shape
    channels = (slice(None),) * len(stack.layout.channels)
    for position in np.ndindex(stack.grid):
        frames = terms[(slice(None), *channels, *position)].reshape(len(terms), -1, *shape)
        series = yield from align_series(frames, offset, stack.settings.align)
        for frame, moves in zip(frames, series, strict=True):
            correction = Correction.of(stack, whole(shape), moves)
            for channel, raw in zip(stack.channels, frame, strict=True):
                total[channel + position] += correction.apply(np.asarray(raw))[0]
            yield SUMMING
        every += series
    return total, every


def _planes_along(array: Array, axis: int) -> Array:
    """The series of planes along one axis, through the middle of the others."""
    middle: list[Any] = [(side - 1) // 2 for side in array.shape[:-2]]
    middle[axis] = slice(None)
    return array[tuple(middle)]


def _deciding(stack: Stack) -> tuple[Any, ...]:
    settings = stack.settings
    sums = settings.sum_axis, settings.sum_range
    return stack.layout, settings.line_offset, settings.align, sums, settings.psf is None
