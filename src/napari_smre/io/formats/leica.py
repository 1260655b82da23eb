"""Leica .lif files. Each series is an image.

liffile finds the header and the blocks of pixels. Its own list drops series that share a name, and
its arrays take the strides and types of all channels to be alike.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
from liffile import LifFile, LifImage

from napari_smre.io.formats.lazy import LAZY_BYTES, loaded_if_small, require_held
from napari_smre.io.formats.leica_optics import optics_of
from napari_smre.io.image_file import (
    ImageFile,
    Unread,
    UnsupportedError,
    distinct_letters,
    number,
    pixel_sizes,
    seconds,
)
from napari_smre.pipeline.stack.axes import SPACE

SIGNATURES = (b"\x70\0\0\0",)
# By Leica's DimID. 5 and 9 are the wavelengths of emission and of excitation.
_LETTERS = {1: "X", 2: "Y", 3: "Z", 4: "T", 5: "E", 9: "E", 10: "M"}
_RED_GREEN_BLUE = ["1", "2", "3"]


class _Dimension(NamedTuple):
    letter: str | None
    size: int
    stride: int
    step: tuple[float, str]


class _Channel(NamedTuple):
    """Where one channel's pixels lie in the file, in bytes."""

    offset: int
    dtype: str
    strides: tuple[int, ...]


class _Layout(NamedTuple):
    """``shape`` is that of one channel. The channels go at ``axis``, unless there is only one."""

    shape: tuple[int, ...]
    channels: list[_Channel]
    axis: int


def read(path: Path, lazy: bool) -> list[ImageFile | Unread]:
    lazy = lazy or path.stat().st_size > LAZY_BYTES
    found: list[ImageFile | Unread] = []
    with LifFile(path) as file:
        for name, element in _series(file.xml_element):
            block = _block(file, element, path)
            try:
                found.append(_image(path, name, element, block, lazy))
            except Exception as error:
                found.append(Unread(name, error))
    # Histograms and traces are series too.
    return [each for each in found if isinstance(each, Unread) or set(each.axes) & set(SPACE)]


def _series(parent: Element, folder: str = "") -> Iterator[tuple[str, Element]]:
    """Each series with its path, less the project's own name."""
    for element in parent.findall("Children/Element") or parent.findall("Element"):
        path = f"{folder}{element.get('Name', '')}"
        kinds = ("Data/Image", "Data/SingleMoleculeDetection[@IsImage='true']")
        if any(element.find(kind) is not None for kind in kinds):
            yield path.split("/", 1)[-1], element
        yield from _series(element, f"{path}/")


def _block(file: LifFile, element: Element, path: Path) -> range:
    """The bytes of the file that hold a series."""
    memory = element.find("Memory")
    try:
        block = LifImage(file, element, "").memory_block
    except LookupError:
        if memory is not None and number(memory.get("Size")) > 0:
            raise EOFError("it ends before its last series") from None
        return range(0)
    if block.offset + block.size > path.stat().st_size:
        raise EOFError("it ends before its last pixel")
    return range(block.offset, block.offset + block.size)


def _image(path: Path, name: str, element: Element, block: range, lazy: bool) -> ImageFile:
    image = element.find("Data/Image")
    if image is None:
        raise UnsupportedError("holds a raw FLIM photon stream. Export that from LAS X as .ptu.")
    dimensions = _dimensions(image)
    described = image.findall("ImageDescription/Channels/ChannelDescription")
    if not (block and described and dimensions):
        raise UnsupportedError("holds no pixels. It was saved before anything was acquired.")
    described.sort(key=lambda each: int(each.attrib["BytesInc"]))
    offsets = [int(each.attrib["BytesInc"]) for each in described]
    axis = sum(each.stride > np.ptp(offsets[:2]) for each in dimensions)
    tags = sorted(each.get("ChannelTag", "") for each in described)
    is_colour = axis == len(dimensions) and tags == _RED_GREEN_BLUE
    if is_colour:
        described.sort(key=lambda each: each.attrib["ChannelTag"])
    channels = [_channel(each, dimensions, block, axis) for each in described]
    shape, notes = _acquired(dimensions, channels, block)

    letters, sides = [each.letter for each in dimensions], list(shape)
    if channels[1:]:
        letters.insert(axis, "S" if is_colour else "C")
        sides.insert(axis, len(channels))
    axes = distinct_letters(letters)
    dtype = np.result_type(*(each.dtype for each in channels))
    require_held(int(np.prod(sides, dtype=float)), path, is_compressed=False)
    sizes = list(zip(axes, sides, strict=True))
    steps = {each.letter: each.step for each in reversed(dimensions) if each.letter}
    return ImageFile(
        loaded_if_small(_read_part, path, _Layout(shape, channels, axis), sizes, dtype, lazy),
        axes,
        pixel_sizes(steps),
        name,
        tuple(each.get("LUTName", "") for each in described if "C" in axes),
        optics_of(image, len(channels) if "C" in axes else 1),
        time_step=seconds(*steps["T"]) if "T" in steps else None,
        notes=tuple(f"{name} {note}" for note in notes),
    )


def _dimensions(image: Element) -> list[_Dimension]:
    """Those longer than 1, slowest first."""
    found = []
    for each in image.iterfind("ImageDescription/Dimensions/DimensionDescription"):
        letter, size = _LETTERS.get(int(each.attrib["DimID"])), int(each.attrib["NumberOfElements"])
        if size > 1:
            unit = each.get("Unit") or ("s" if letter == "T" else "m")
            step = number(each.get("Length")) / (size - 1), unit
            found.append(_Dimension(letter, size, int(each.attrib["BytesInc"]), step))
    return sorted(found, key=lambda each: -each.stride)


def _channel(described: Element, dimensions: list[_Dimension], block: range, axis: int) -> _Channel:
    kind, bits = described.get("DataType", "0"), int(described.attrib["Resolution"])
    if kind not in ("0", "1") or not 0 < bits <= 64:
        raise UnsupportedError(f"has an unknown type of pixel ({bits} bits of type {kind}).")
    size = next(size for size in (1, 2, 4, 8) if bits <= 8 * size)
    # Channels of different types share one set of strides, which within a channel fits only one.
    fastest = dimensions[-1].stride
    strides = tuple(
        each.stride * size // fastest if n >= axis else each.stride
        for n, each in enumerate(dimensions)
    )
    offset = block.start + int(described.attrib["BytesInc"])
    return _Channel(offset, f"<{'uf'[int(kind)]}{size}", strides)


def _acquired(
    dimensions: list[_Dimension], channels: list[_Channel], block: range
) -> tuple[tuple[int, ...], list[str]]:
    """The shape that the block holds, with a note if a series was stopped before its end."""
    planned, *inner = (each.size for each in dimensions)
    held = planned
    for offset, dtype, (stride, *strides) in channels:
        span = sum((side - 1) * step for side, step in zip(inner, strides, strict=True))
        held = min(held, (block.stop - offset - span - np.dtype(dtype).itemsize) // stride + 1)
    if held < 1:
        raise UnsupportedError("was stopped before all its channels had a whole image.")
    note = f"was stopped after {held} of {planned} steps along its slowest axis."
    return (held, *inner), [note] * (held < planned)


def _read_part(path: Path, layout: _Layout, key: Any) -> np.ndarray:
    stored = np.memmap(path, np.uint8, "r")
    views = [
        np.ndarray(layout.shape, c.dtype, stored, c.offset, c.strides) for c in layout.channels
    ]
    if len(views) == 1:
        return views[0][key]
    before, wanted, after = key[: layout.axis], key[layout.axis], key[layout.axis + 1 :]
    if not isinstance(wanted, slice):
        return views[wanted][(*before, *after)]
    axis = sum(isinstance(at, slice) for at in before)
    return np.stack([view[(*before, *after)] for view in views[wanted]], axis)
