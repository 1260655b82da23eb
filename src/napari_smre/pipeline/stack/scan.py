"""A stack's pixels as they should have been scanned: summed, moved into place, blanks as NaN."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_smre.imaging.scan.blanks import find_blanks
from napari_smre.imaging.scan.moves import Moves
from napari_smre.pipeline.frame.choices import Choices
from napari_smre.pipeline.result import Progress, Run, finish
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.alignment import align_series, describe_moves
from napari_smre.pipeline.stack.budget import require_memory
from napari_smre.pipeline.stack.inputs import Array, is_lazy
from napari_smre.pipeline.stack.survey import Findings, survey_drift, survey_lines
from napari_smre.pipeline.stack.tiles import Region, Tile, region_shape

Index = tuple[int, ...]

# Pixels around a block that tell a blank from darkness.
_CONTEXT = 6
# A lazy sum up to this size is worked out once and kept.
_KEPT_PIXELS = 2**24
_ADDED_AT_ONCE = 2**25
# Channels, colours, lifetime bins and wavelengths are recorded at the same moment.
_SIMULTANEOUS = "CSHE"
_SUMMING = Progress(stage="Summing")


@dataclass(frozen=True)
class Mending:
    """How a region of a frame is made from the `source` region of the raw one."""

    source: Region
    region: Region
    moves: Moves
    is_blurred: bool
    is_one_of_many: bool

    def apply(self, raw: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The mended pixels, and notes on their blanks."""
        blank, notes = find_blanks(raw, [span.start for span in self.source], self.is_blurred)
        if self.is_one_of_many and raw.min() == raw.max():
            notes.append("The slice is blank: it holds no data, and its result shows nothing.")
        pixels = raw if blank is None else np.where(blank, np.nan, raw)
        return self.moves.apply(pixels, self.source, self.region), notes


class Scan:
    """Mends an array with channel axes first, then other stacked axes, then a frame's.

    If that is a sum, ``terms`` holds what is added up, along one more axis in front.
    All channels are moved alike, so that they stay in register.
    """

    def __init__(
        self, array: Array, terms: Array | None, axes: tuple[int, int], settings: Settings
    ) -> None:
        """`axes` counts the channel axes and a frame's."""
        self._array, self._terms, self._settings = array, terms, settings
        self._channels, self._shape = array.shape[: axes[0]], array.shape[-axes[1] :]
        self._grid = array.shape[axes[0] : -axes[1]]
        self._findings: Findings | None = None
        self._moves: list[Moves] = []

    def serves(self, settings: Settings) -> bool:
        """Whether other settings for the same image and axes would mend it in the same way."""
        return _mending_settings(settings) == _mending_settings(self._settings)

    def survey(self) -> Run[Findings]:
        """Measure what has to be mended, once. Reading pixels does so if nobody has."""
        if self._findings is None:
            self._findings = yield from self._survey()
        return self._findings

    def annotate(self, choices: Choices) -> Choices:
        """A channel's choices, with what was found and done here."""
        return replace(choices, notes=(*finish(self.survey()).notes, *choices.notes))

    @property
    def faults(self) -> tuple[str, ...]:
        return finish(self.survey()).faults

    def raw(self, index: Index, region: Region) -> tuple[Array, Mending]:
        """The pixels, still lazy, that a region of a frame is made from, and how."""
        offset = finish(self.survey()).offset
        position = np.ravel_multi_index(index[len(self._channels) :], self._grid or ())
        moves = self._moves[position] if self._moves else Moves(offset)
        mending = self._mending(region, moves)
        where: tuple[Any, ...] = (*index, *mending.source)
        return self._array[where], mending

    def read(self, index: Index, region: Region) -> tuple[np.ndarray, list[str]]:
        """A mended region of a frame, and notes on its blanks."""
        raw, mending = self.raw(index, region)
        return mending.apply(np.asarray(raw))

    def _mending(self, region: Region, moves: Moves) -> Mending:
        source = Tile.around(region, [moves.reach + _CONTEXT] * len(region), self._shape).block
        is_slice = math.prod(self._grid) > 1 and region_shape(source) == self._shape
        return Mending(source, region, moves, self._settings.psf is not None, is_slice)

    def _survey(self) -> Run[Findings]:
        settings, terms, notes = self._settings, self._terms, []
        if terms is not None:
            start = settings.sum_range[0] if settings.sum_range else 0
            stop = start + len(terms)
            notes.append(f"Summed axis {settings.sum_axis}, entries {start} to {stop - 1}.")
            if not is_lazy(terms) or self._array.size <= _KEPT_PIXELS:
                self._array = yield from _added(terms)
        if len(self._shape) < 2:
            return Findings(notes=tuple(notes))
        findings = yield from survey_lines(self._array, settings)
        in_turn = terms if str(settings.sum_axis) not in _SIMULTANEOUS else None
        if settings.align in ("none", "lines"):
            findings = yield from self._name_drift(in_turn, findings)
        if settings.align != "none" and in_turn is not None:
            notes += describe_moves((yield from self._add_aligned(in_turn, findings.offset)))
        elif settings.align != "none":
            frames = self._as_series(self._array)
            self._moves = yield from align_series(frames, findings.offset, settings.align)
            notes += describe_moves(self._moves)
        return replace(findings, notes=(*notes, *findings.notes))

    def _name_drift(self, terms: Array | None, findings: Findings) -> Run[Findings]:
        """Check the first channel: along the sum or the longest series, and through a volume."""
        array = self._array
        if terms is not None:
            findings = yield from survey_drift(_planes_along(terms, 0), "frames", findings, False)
        elif max(self._grid, default=1) > 1:
            series = _planes_along(array, len(self._channels) + int(np.argmax(self._grid)))
            findings = yield from survey_drift(series, "frames", findings, False)
        if len(self._shape) == 3:
            slices = _planes_along(array, array.ndim - 3)
            findings = yield from survey_drift(slices, "slices", findings, True)
        return findings

    def _as_series(self, array: Array) -> Array:
        """With one axis for the series and one for the channels, in this order."""
        return array.reshape(math.prod(self._channels), -1, *self._shape).swapaxes(0, 1)

    def _add_aligned(self, terms: Array, offset: int) -> Run[list[Moves]]:
        """Replace the sum by that of the aligned terms, which then needs no more moving."""
        require_memory(8 * self._array.size, "Aligning before summing", "Restore it in parts.")
        total, every = np.zeros(self._array.shape), []
        whole = tuple(slice(0, side) for side in self._shape)
        channels = (slice(None),) * len(self._channels)
        for position in np.ndindex(self._grid):
            frames = terms[(slice(None), *channels, *position)].reshape(
                len(terms), -1, *self._shape
            )
            series = yield from align_series(frames, offset, self._settings.align)
            for frame, moves in zip(frames, series, strict=True):
                for channel, raw in zip(np.ndindex(self._channels), frame, strict=True):
                    mended, _ = self._mending(whole, moves).apply(np.asarray(raw))
                    total[channel + position] += mended
                yield _SUMMING
            every += series
        self._array, self._moves = total, [Moves()] * math.prod(self._grid)
        return every


@dataclass(frozen=True)
class Frame:
    """One mended frame, read only where it is sliced. Its ``dtype`` is that of the raw pixels."""

    scan: Scan
    index: Index
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, region: Region) -> np.ndarray:
        spans = (slice(*part.indices(n)[:2]) for part, n in zip(region, self.shape, strict=True))
        return self.scan.read(self.index, tuple(spans))[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[(slice(None),) * len(self.shape)], dtype)


def sum_type(terms: Array) -> np.dtype:
    """A type in which a sum neither overflows nor loses a count."""
    return np.dtype(np.float64 if terms.dtype.kind == "f" else np.int64)


def _added(terms: Array) -> Run[np.ndarray]:
    total = np.zeros(terms.shape[1:], sum_type(terms))
    chunk = int(terms.chunksize[0]) if is_lazy(terms) else 1
    step = max(_ADDED_AT_ONCE // total.size, chunk)
    for start in range(0, len(terms), step):
        yield _SUMMING
        total += np.asarray(terms[start : start + step].sum(axis=0, dtype=total.dtype))
    return total


def _planes_along(array: Array, axis: int) -> Array:
    """The series of planes along one axis, through the middle of the others."""
    middle: list[Any] = [(side - 1) // 2 for side in array.shape[:-2]]
    middle[axis] = slice(None)
    return array[tuple(middle)]


def _mending_settings(settings: Settings) -> tuple[Any, ...]:
    sums = settings.sum_axis, settings.sum_range
    return settings.line_offset, settings.align, sums, settings.psf is None
