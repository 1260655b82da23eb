"""Imspector .msr and .obf files. Each stack is an image."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from obffile import ObfFileError, ObfFileHeader, ObfStack, ObfStackHeader

from napari_smre.io.formats.lazy import require_held
from napari_smre.io.image_file import (
    ImageFile,
    Unread,
    UnsupportedError,
    distinct_letters,
    nanometres,
    pixel_sizes,
    positions,
    seconds,
)
from napari_smre.pipeline.stack.axes import SPACE

SIGNATURES = (b"OMAS_BF\n",)
_NAMED_AXES = {
    "H": r"lifetime|tcspc|flim|dtime|tau|\blt$",
    "E": r"lambda|wavelength|spectr|λ",
    "T": r"\b(t|time)$",
    "C": r"\b(c|ch|channels?)$",
    "Z": r"\bz$",
    "Y": r"\by$",
    "X": r"\bx$",
}
_NO_LABEL = r"(none|ax|axis|dim)? ?\d*"
_LONGEST_DECAY_SECONDS = 5e-6


class _Dimension(NamedTuple):
    place: int
    size: int
    label: str
    unit: str
    step: float
    start: float
    is_even: bool

    @property
    def is_in_unstated_metres(self) -> bool:
        """No scan has steps this small in micrometres, nanometres or pixels."""
        return not self.unit and 1e-10 <= abs(self.step) < 1e-4


def read(path: Path, lazy: bool) -> list[ImageFile | Unread]:
    with path.open("rb") as file:
        images = list(_stacks(file, path))
    # Histograms and traces are stacks too.
    return [i for i in images if isinstance(i, Unread) or set(i.axes) & set(SPACE)]


def measurements(stacks: Sequence[tuple[str, Hashable] | None]) -> list[list[int]]:
    """The numbers of the stacks that are channels of one another, from their names and grids.

    Imspector stores each channel as a stack, and ends its name in the measurement's {number}.
    None stands for a stack that has channels of its own.
    """
    found = defaultdict(list)
    for index, stack in enumerate(stacks):
        if stack and (number := re.search(r"\{\d+\}", stack[0])):
            found[number[0], stack[1]].append(index)
    return [channels for channels in found.values() if channels[1:]]


def _stacks(file: IO[bytes], path: Path) -> Iterator[ImageFile | Unread]:
    """obffile's own list drops stacks that share a name, and ends at the first bad one."""
    position, seen = ObfFileHeader.fromfile(file).first_stack_pos, set()
    while position and position not in seen:
        seen.add(position)
        file.seek(position)
        header = ObfStackHeader.fromfile(file)
        if header.data_pos + header.data_length > path.stat().st_size:
            raise EOFError("it ends before its last pixel")
        file.seek(position)
        try:
            yield _image(ObfStack(file, squeeze=True), path)
        except ObfFileError as error:
            yield Unread(header.name, UnsupportedError(f"has an unknown type of pixel ({error})."))
        except Exception as error:
            yield Unread(header.name, error)
        position = header.next_stack_pos


def _image(stack: ObfStack, path: Path) -> ImageFile:
    header = stack.header
    dimensions = [_dimension(stack, i) for i in reversed(range(header.rank)) if header.res[i] > 1]
    data, notes = _pixels(stack, path)
    axes = distinct_letters(_letters(dimensions) + ["S"] * (data.ndim - len(dimensions)))
    steps, starts, in_metres = {}, {}, []
    for axis, each in zip(axes, dimensions, strict=False):
        unit = each.unit
        if axis in SPACE and each.is_in_unstated_metres:
            unit = "m"
            in_metres.append(axis)
        starts[axis] = each.start, unit
        if each.is_even:
            steps[axis] = each.step, unit
        else:
            notes.append(f"The steps along {axis} are uneven, so no size was taken for them.")
    sizes = pixel_sizes(steps)
    if set(in_metres) & set(sizes):
        notes.append("The file's lengths have no unit. They can only be metres, and were so taken.")
    return ImageFile(
        data,
        axes,
        sizes,
        header.name,
        position=positions(starts),
        time_step=seconds(*steps["T"]) if "T" in steps else None,
        notes=tuple(notes),
    )


def _pixels(stack: ObfStack, path: Path) -> tuple[np.ndarray, list[str]]:
    """The values; where a scan was stopped early, as floats with NaN for the rest."""
    header, footer = stack.header, stack.footer
    if header.compression_type > 1:
        raise UnsupportedError("has an unknown compression. Export it as OME-TIFF.")
    require_held(stack.nbytes, path)
    pixels = int(np.prod(header.res))
    written = footer.samples_written or pixels
    is_plain = not header.compression_type and not footer.num_chunk_positions
    if written >= pixels and is_plain and header.data_length < stack.nbytes:
        if header.data_length or footer.samples_written is None:
            raise EOFError("a stack has fewer pixels than it says")
        written = 0
    data = stack.asarray()
    if written >= pixels:
        return data, []
    data = data.astype(np.result_type(data.dtype, np.float32))
    data.reshape(pixels, -1)[written:] = np.nan
    return data, [f"The scan was stopped after {written / pixels:.0%}; the rest is missing data."]


def _dimension(stack: ObfStack, i: int) -> _Dimension:
    """The unit is that of the stack's field for it, or else that in the label."""
    header, footer = stack.header, stack.footer
    label, unit = _split_label(footer.labels[i] if footer.labels else "")
    factor = 1.0
    # A unit with no base unit in it prints as its factor, or as nothing.
    if footer.si_dimensions and (base := str(replace(footer.si_dimensions[i], scale_factor=1.0))):
        unit, factor = base, footer.si_dimensions[i].scale_factor
    step, start, is_even = header.lengths[i] / header.res[i], header.offsets[i], True
    if i in footer.col_positions:
        gaps, start = np.diff(footer.col_positions[i]), footer.col_positions[i][0]
        step = float(gaps.mean())
        is_even = np.ptp(gaps) <= 0.05 * abs(step)
    return _Dimension(i, header.res[i], label, unit, step * factor, start * factor, is_even)


def _split_label(label: str) -> tuple[str, str]:
    """The name in lower case, and the unit, of a label such as "X [m]" or "Time (s)"."""
    match = re.fullmatch(r"(.*?)\s*(?:[\[(](.*)[\])]|(?:/|\bin )\s*(\S+))\s*", label)
    name, unit = (match[1], match[2] or match[3] or "") if match else (label, "")
    is_unit = nanometres(1, unit) > 0 or seconds(1, unit)
    return name.strip().lower(), unit if is_unit else ""


def letter_of(label: str) -> str | None:
    """The axis that one of Imspector's labels names, if any."""
    name, _ = _split_label(label)
    return next((axis for axis, words in _NAMED_AXES.items() if re.search(words, name)), None)


def _letters(dimensions: list[_Dimension]) -> list[str | None]:
    """By label and unit, and failing those by place: the first three axes are X, Y and Z."""
    letters = [_stated_letter(each) for each in dimensions]
    for n, each in reversed(list(enumerate(dimensions))):
        is_length = nanometres(1, each.unit) > 0 or each.is_in_unstated_metres
        if each.place < 2:
            is_space = is_length or (not each.unit and len(dimensions) > 1)
        else:
            is_space = is_length and re.fullmatch(_NO_LABEL, each.label) is not None
        free = [axis for axis in "XYZ" if axis not in letters]
        if is_space and free and not letters[n]:
            by_place = "XYZ"[each.place : each.place + 1]
            letters[n] = by_place if by_place in free and "H" not in letters else free[0]
    return letters


def _stated_letter(dimension: _Dimension) -> str | None:
    named = letter_of(dimension.label)
    if named == "H" or not (scale := seconds(1, dimension.unit)):
        return named
    duration = abs(dimension.step) * dimension.size * scale
    return "H" if 0 < duration < _LONGEST_DECAY_SECONDS else "T"
