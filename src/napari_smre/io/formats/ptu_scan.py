"""The pixel of each photon in a PicoQuant file, from the scanner's line and frame markers.

ptufile decodes the records. Its own images assume markers numbered from 1, one line for each row,
and a header that is right about the lines' number and duration; real files break all three.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from napari_smre.io.image_file import UnsupportedError

_BLOCK_RECORDS = 2**20
# Piezo stages vary from line to line. A line that is further off than this was cut short.
_LINE_JITTER = 0.1


class Markers(NamedTuple):
    """Each marker's record number, time in sync periods, and bits."""

    record: np.ndarray
    time: np.ndarray
    bits: np.ndarray


class Contents(NamedTuple):
    markers: Markers
    photons: int
    detectors: np.ndarray
    bins: int


class Photons(NamedTuple):
    """Arrays with an entry for each photon."""

    frame: np.ndarray
    step: np.ndarray
    row: np.ndarray
    column: np.ndarray
    detector: np.ndarray
    bin: np.ndarray


@dataclass(frozen=True, eq=False)
class Scan:
    """The lines of an image. Each array has an entry for each line.

    A line has the records from ``first`` up to ``last``. It is line ``number`` of its ``frame``,
    in which each row is scanned ``steps`` times before the next.
    """

    first: np.ndarray
    last: np.ndarray
    time: np.ndarray
    duration: np.ndarray
    frame: np.ndarray
    number: np.ndarray
    steps: int
    columns: int
    notes: tuple[str, ...]

    @property
    def frames(self) -> int:
        return int(self.frame[-1]) + 1

    @property
    def rows(self) -> int:
        return int(self.number.max()) // self.steps + 1


def is_from_imspector(file: Any) -> bool:
    return "imspector" in str(file.tags.get("CreatorSW_Name")).lower()


def contents_of(file: Any) -> Contents:
    """One pass over the records, in bounded memory."""
    records = file.read_records(memmap=True)
    found, counts, bins, now = [], np.zeros(128, np.int64), 0, 0
    for start in range(0, len(records), _BLOCK_RECORDS):
        # Decoding restarts the clock, so each block overlaps the next by a record.
        decoded = file.decode_records(records[start : start + _BLOCK_RECORDS + 1])
        time = decoded["time"].astype(np.int64)
        time += now - time[0]
        now, decoded = time[-1], decoded[:_BLOCK_RECORDS]
        at = np.flatnonzero(decoded["marker"])
        found.append((at + start, time[at], decoded["marker"][at]))
        is_photon = decoded["channel"] >= 0
        counts += np.bincount(decoded["channel"][is_photon], minlength=len(counts))
        bins = max(bins, int(decoded["dtime"][is_photon].max(initial=0)) + 1)
    markers = Markers(*map(np.concatenate, zip(*found, strict=True)))
    return Contents(markers, int(counts.sum()), np.flatnonzero(counts), bins)


def find_scan(file: Any, markers: Markers) -> Scan:
    is_start, is_stop, is_frame = _marker_kinds(file.tags, markers.bits)
    starts = np.flatnonzero(is_start)
    if not starts.size:
        raise UnsupportedError("has no line markers, so its photons cannot be placed in an image.")
    # A line ends at the next marker of any of the three kinds, or with the file.
    events = np.append(np.flatnonzero(is_start | is_stop | is_frame), len(is_start))
    ends = events[np.searchsorted(events, starts, "right")]
    time = markers.time[starts]
    measured = np.where(np.append(is_stop, False)[ends], np.append(markers.time, 0)[ends] - time, 0)
    duration, timing_notes = _durations(file, measured)
    frame, number, steps, notes = _frames(file, np.cumsum(is_frame)[starts], bool(is_frame.any()))
    last = np.append(markers.record, file.number_records)[ends]
    lines = (each[frame >= 0] for each in (markers.record[starts], last, time, duration))
    first, last, time, duration = lines
    frame, number, columns = frame[frame >= 0], number[frame >= 0], file.pixels_in_line
    return Scan(first, last, time, duration, frame, number, steps, columns, timing_notes + notes)


def _marker_kinds(tags: dict[str, Any], bits: np.ndarray) -> list[np.ndarray]:
    """Which markers start a line, stop one, and change the frame.

    PicoQuant numbers the marker inputs from 1, and Imspector from 0. The right way has more lines.
    """
    numbers = [int(tags.get(f"ImgHdr_{name}", -1)) for name in ("LineStart", "LineStop", "Frame")]
    ways = [
        [bits & (1 << n - base if 0 <= n - base < 4 else 0) > 0 for n in numbers] for base in (1, 0)
    ]
    start, stop, frame = max(ways, key=lambda way: (min(way[0].sum(), way[1].sum()), way[0].sum()))
    # One input cannot mean two things: such a scanner only marks where lines start.
    return [start, stop & (numbers[1] != numbers[0]), frame & (numbers[2] not in numbers[:2])]


def _durations(file: Any, measured: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each line's duration in sync periods. ``measured`` is 0 where a line has no stop marker."""
    columns = file.pixels_in_line
    stated = columns * file.tags.get("ImgHdr_TimePerPixel", 0) * 1e-3 / file.global_resolution
    usual = float(np.median(measured[measured > 0])) if measured.max() > 0 else stated
    if not usual > 0:
        raise UnsupportedError("gives neither the ends of its lines nor a time for each pixel.")
    if usual < columns:
        raise EOFError(f"it claims {columns:,} pixels in a line of {usual:,.0f} laser pulses")
    duration = np.where(abs(measured - usual) <= _LINE_JITTER * usual, measured, round(usual))
    if stated > 0 and abs(usual - stated) > usual / columns:
        note = f"Lines last {usual / stated:.3g} times what the header says; the markers were used."
        return duration, (note,)
    return duration, ()


def _frames(
    file: Any, segment: np.ndarray, has_frame_markers: bool
) -> tuple[np.ndarray, np.ndarray, int, tuple[str, ...]]:
    """Each line's frame (-1 to leave it out) and number in it; the line steps; and notes.

    ``segment`` counts the frame markers before each line.
    """
    rows, notes = int(file.tags.get("ImgHdr_PixY", 0)), []
    _, begins, counts = np.unique(segment, return_index=True, return_counts=True)
    rows = rows if rows > 0 else int(counts.max())
    # A whole frame has the length that accounts for most lines.
    tally = Counter(counts.tolist())
    usual = max(tally, key=lambda lines: (tally[lines] * lines, lines == rows))
    if not has_frame_markers and usual > 1.5 * rows:
        usual = rows
        notes.append(f"The file has no frame markers, so a frame was begun every {rows} lines.")
    steps = max(round(usual / rows), 1)
    if abs(usual - steps * rows) > 1:
        steps = math.ceil(usual / rows) if is_from_imspector(file) else 1
    if usual != steps * rows:
        notes.append(f"A frame has {usual} lines, where the header gives {steps * rows}.")

    number = np.arange(len(segment)) - np.repeat(begins, counts)
    # A frame marker may be missed.
    number = np.where(np.repeat(counts, counts) > 1.5 * usual, number % usual, number)
    frame = np.cumsum(number == 0) - 1
    lines = np.bincount(frame)
    is_kept = np.ones(len(lines), bool)
    for which, at in (("first", 0), ("last", -1)):
        # Kept, it would leave an edge across the sum of the frames.
        if lines[at] < usual - steps:
            is_kept[at] = False
            notes.append(
                f"The {which} frame has only {lines[at]} of {usual} lines; it is left out."
            )
    if short := np.count_nonzero(lines[is_kept] < lines[is_kept].max()):
        notes.append(f"The last lines of {short} of the frames were not scanned, and are empty.")
    return np.where(is_kept, np.cumsum(is_kept) - 1, -1)[frame], number, steps, tuple(notes)


def photons_in(file: Any, scan: Scan, frame: int | None = None) -> Iterator[Photons]:
    """The photons that lie in the lines of one frame or of all, some lines at a time."""
    records = file.read_records(memmap=True)
    wanted = np.arange(len(scan.frame)) if frame is None else np.flatnonzero(scan.frame == frame)
    cuts = np.flatnonzero(np.diff(scan.first[wanted] // _BLOCK_RECORDS)) + 1
    for lines in np.split(wanted, cuts):
        offset = scan.first[lines[0]]
        decoded = file.decode_records(records[offset : scan.last[lines[-1]]])
        first, time = scan.first[lines] - offset, decoded["time"].astype(np.int64)
        at = np.flatnonzero(decoded["channel"] >= 0)
        local = np.repeat(
            np.arange(len(lines)), np.diff(np.searchsorted(at, first), append=len(at))
        )
        line, since = lines[local], time[at] - time[first][local]
        is_inside = (at + offset < scan.last[line]) & (since >= 0) & (since <= scan.duration[line])
        at, line, since = at[is_inside], line[is_inside], since[is_inside]
        number = scan.number[line]
        row, step = np.divmod(number, scan.steps)
        column = _columns(file, scan.columns, since, scan.duration[line], number)
        yield Photons(
            scan.frame[line], step, row, column, decoded["channel"][at], decoded["dtime"][at]
        )


def _columns(
    file: Any, columns: int, since: np.ndarray, duration: np.ndarray, number: np.ndarray
) -> np.ndarray:
    if file.is_bidirectional:
        since = np.where(number % 2, duration - 1 - since, since)
    if file.is_sinusoidal:
        # The line is the middle of a sine wave, up to this share of its amplitude.
        share = min(abs(file.tags["ImgHdr_SinCorrection"]) / 100, 1)
        place = np.sin(math.asin(share) * (2 * since / duration - 1)) / share
        column = ((place + 1) * columns / 2).astype(np.int64)
    else:
        column = since * columns // duration
    return column.clip(0, columns - 1)
