"""Measuring, on request, how far each line, slice and frame lies from its place."""

from dataclasses import replace

import numpy as np

from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.scan.drift import Tracker
from napari_smre.imaging.scan.lines import jitter, line_shifts, stabilised
from napari_smre.imaging.scan.moves import Moves
from napari_smre.pipeline.result import Progress, Run
from napari_smre.pipeline.stack.artefacts import read_stabilised
from napari_smre.pipeline.stack.inputs import Array

_ALIGNING = Progress(stage="Aligning")
# The middle of a larger frame tells as much.
_LINE_PIXELS = 2048
_SIDES = {2: 1024, 3: 160}
# The weight of earlier members in what the next is compared with. Slices soon differ.
_FRAME_MEMORY, _SLICE_MEMORY = 0.8, 0.3


def align_series(frames: Array, offset: int, align: str) -> Run[list[Moves]]:
    """The moves of an array with the axes series, channel and a frame's. Channels move as one."""
    tracker, series = Tracker(_FRAME_MEMORY), []
    for channels in frames:
        moves = Moves(offset)
        if align != "slices":
            moves = replace(moves, lines=(yield from _lines(channels, offset)))
        if align != "lines" and channels.ndim == 4:
            moves = replace(moves, slices=(yield from _slices(channels, moves)))
        if align != "lines" and len(frames) > 1:
            middle = _middle(channels.shape[1:], _SIDES[channels.ndim - 1])
            moves = replace(moves, frame=tracker.follow(_corrected(channels, middle, moves)))
            yield _ALIGNING
        series.append(moves)
    return series


def describe_moves(series: list[Moves]) -> list[Note]:
    """What alignment did, for the notes."""
    notes = []
    for name, what in (("lines", "line jitter"), ("slices", "drift"), ("frame", "drift")):
        moves = [getattr(each, name) for each in series if getattr(each, name) is not None]
        if moves:
            sizes = np.abs(moves) if name == "lines" else np.abs(moves).max(axis=-1)
            how = f" for {what}, by up to {sizes.max()} pixels" if sizes.any() else ""
            counts = {"moved": np.count_nonzero(sizes), "total": sizes.size}
            notes.append(
                Note(Kind.ALIGNED, what=f"{name.removesuffix('s')}s", reason=how, **counts)
            )
    return notes


def _lines(channels: Array, offset: int) -> Run[np.ndarray]:
    shifts = np.zeros(channels.shape[1:-1], np.int16)
    region = (slice(0, channels.shape[-2]), *_middle(channels.shape[-1:], _LINE_PIXELS))
    for z in np.ndindex(shifts.shape[:-1]):
        planes = _corrected(channels[(slice(None), *z)], region, Moves(offset))
        # Moving lines that only differ by their noise would line that noise up.
        if jitter(planes):
            shifts[z] = line_shifts(planes)
        yield _ALIGNING
    return shifts


def _slices(channels: Array, moves: Moves) -> Run[np.ndarray]:
    tracker, places = Tracker(_SLICE_MEMORY), []
    middle = _middle(channels.shape[2:], _SIDES[2])
    for z in range(channels.shape[1]):
        own = Moves(moves.offset, None if moves.lines is None else moves.lines[z])
        places.append(tracker.follow(_corrected(channels[:, z], middle, own)))
        yield _ALIGNING
    return np.array(places)


def _corrected(channels: Array, region: tuple[slice, ...], moves: Moves) -> list[np.ndarray]:
    planes = [read_stabilised(channel[region]) for channel in channels]
    if not moves.reach:
        return planes
    return [stabilised(moves.apply(plane**2, region, region)) for plane in planes]


def _middle(shape: tuple[int, ...], most: int) -> tuple[slice, ...]:
    return tuple(slice(max(n - most, 0) // 2, min((n + most) // 2, n)) for n in shape)
