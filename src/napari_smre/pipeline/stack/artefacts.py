"""Artefact detection, on a bounded part of a scan."""

import math
from collections.abc import Sequence

import numpy as np

from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.scan.blanks import find_blanks
from napari_smre.imaging.scan.drift import drift
from napari_smre.imaging.scan.lines import flicker, jitter, line_offset, stabilised
from napari_smre.imaging.scan.moves import Moves
from napari_smre.pipeline.result import Progress, Run
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.inputs import Array
from napari_smre.pipeline.stack.tiles import whole

_CHECKING = Progress(stage="Checking the scan")
_ROWS, _COLUMNS = 128, 512
_PIXELS, _MOST_READ = 2**17, 12
_DRIFT_SIDE, _DRIFT_PLANES = 128, 8
# Smaller faults than these cost next to nothing: pixels, a share of the light, and pixels.
_LEAST_JITTER, _LEAST_FLICKER, _LEAST_DRIFT = 0.4, 0.05, 2.0


def detect_line_artefacts(array: Array, settings: Settings) -> Run[tuple[int, list[Note]]]:
    """The line offset to undo, and notes, for an array whose last axes are lines and pixels."""
    planes = []
    for index in _spread(array.shape):
        planes.append(read_stabilised(array[index]))
        yield _CHECKING
    planes.sort(key=lambda plane: -float(np.mean(plane[1:] * plane[:-1]) - plane.mean() ** 2))
    planes = planes[: max(_PIXELS // planes[0].size, 1)]

    measured = line_offset(planes)
    offset = round(measured) if isinstance(settings.line_offset, str) else settings.line_offset
    notes = []
    if offset:
        source = "set" if offset == settings.line_offset else "measured"
        notes.append(Note(Kind.LINES_MOVED, shift=_pixels(offset), source=source, offset=offset))
        planes = [_moved_back(plane, offset) for plane in planes]
    if measured and abs(measured - offset) > 0.6:
        notes.append(Note(Kind.LINE_OFFSET, shift=_pixels(measured)))
    elif not measured and (across := line_offset([plane.T for plane in planes])):
        if abs(across) > 0.6:
            notes.append(Note(Kind.COLUMN_OFFSET, size=abs(across)))
    elif settings.align in ("none", "slices"):
        # What is left of an offset alternates too, and is not jitter.
        left = (measured - offset) ** 2 * 1.1 if measured else 0.0
        if (size := math.sqrt(max(jitter(planes) ** 2 - left, 0))) > _LEAST_JITTER:
            notes.append(Note(Kind.JITTER, size=size))
    if (share := flicker(planes)) > _LEAST_FLICKER:
        notes.append(Note(Kind.FLICKER, share=share))
    return offset, notes


def detect_drift(series: Array, are_slices: bool) -> Run[list[Note]]:
    """A note if the planes along the first axis, slices or frames, move against each other."""
    count = min(len(series), _DRIFT_PLANES)
    # Slices resemble only their neighbours; frames resemble each other throughout.
    first = (len(series) - count) // 2
    picks = range(first, first + count) if are_slices else _evenly(len(series), count)
    middle = [_middle(side, _DRIFT_SIDE) for side in series.shape[1:]]
    planes = []
    for pick in picks:
        planes.append(read_stabilised(series[pick][tuple(middle)]))
        yield _CHECKING
    # What slants through a volume seems to drift too, so slices need more proof.
    if (size := drift(planes, 3 if are_slices else 2)) < _LEAST_DRIFT:
        return []
    return [Note(Kind.SLICE_DRIFT if are_slices else Kind.FRAME_DRIFT, size=size)]


def read_stabilised(part: Array) -> np.ndarray:
    """Raw pixels made ready for comparing, with their blanks filled in."""
    pixels = np.asarray(part)
    blank, _ = find_blanks(pixels, (0,) * pixels.ndim, is_blurred=True)
    return stabilised(pixels if blank is None else np.where(blank, np.nan, pixels))


def _spread(shape: Sequence[int]) -> list[tuple[int | slice, ...]]:
    """Bands of lines from all over an array, each starting at an even line."""
    *others, rows, columns = shape
    width = min(columns, _COLUMNS)
    height = rows if rows * width <= _PIXELS else _ROWS
    grid = (*others, rows // height, columns // width)
    count = min(math.prod(grid), _MOST_READ)
    # Steps that share no factor with the grid meet every channel and every part of the field.
    step = max(math.prod(grid) // count, 1)
    while math.gcd(step, math.prod(grid)) > 1:
        step += 1
    picks = [np.unravel_index((n * step + step // 2) % math.prod(grid), grid) for n in range(count)]
    return [
        (*map(int, at), slice(y * height, (y + 1) * height), slice(x * width, (x + 1) * width))
        for *at, y, x in picks
    ]


def _moved_back(plane: np.ndarray, offset: int) -> np.ndarray:
    moved = Moves(offset).apply(plane, whole(plane.shape), whole(plane.shape))
    return moved[:, np.isfinite(moved).all(axis=0)]


def _evenly(length: int, count: int) -> list[int]:
    return np.linspace(0, length - 1, count).round().astype(int).tolist()


def _middle(side: int, most: int) -> slice:
    start = max(side - most, 0) // 4 * 2
    return slice(start, start + most)


def _pixels(offset: float) -> str:
    size = round(abs(offset), 1)
    return f"{size:g} pixel{'' if size == 1 else 's'} to the {'right' if offset > 0 else 'left'}"
