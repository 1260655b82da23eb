"""Write an OME-TIFF a band at a time, so that the image need not fit in memory, and verify it."""

import errno
import math
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
import tifffile

from napari_smre.io.formats.ome_layout import OME_AXES
from napari_smre.io.image_file import ImageFile

OME_TYPES = {"float32": "float", "float64": "double"} | {
    name: name for name in ("int8", "int16", "int32", "uint8", "uint16", "uint32")
}
_TILE = 512
_LARGEST_UNTILED = 4096**2
_LARGEST_CLASSIC_TIFF = 2**32 - 2**27
_NOT_XML = re.compile("[^ -\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def write_ome_tiff(
    path: Path,
    data: Any,
    pixel_size: Mapping[str, float],
    channel_names: Sequence[str],
    channel_colours: Sequence[str],
    description: str,
    source: ImageFile | None,
) -> None:
    """``data`` is TCZYX, of one of `OME_TYPES`, and ``pixel_size`` is in nm.

    ``source`` gives position and time step. Colours are like ``"00FF00"``.
    """
    height, width = data.shape[-2:]
    tiled = height * width > _LARGEST_UNTILED and min(height, width) >= _TILE
    dtype, checksum = data.dtype.newbyteorder("="), 0

    def segments() -> Iterator[np.ndarray]:
        nonlocal checksum
        for index in np.ndindex(data.shape[:-2]):
            for segment in _tiles(data[index]) if tiled else [data[index]]:
                pixels = np.ascontiguousarray(segment, dtype)
                checksum = zlib.crc32(pixels.data, checksum)
                yield pixels

    # Programs that do not read OME's XML take the pixel size from these tags.
    per_cm = [1e7 / pixel_size[axis] for axis in "XY" if pixel_size.get(axis, 0) > 0.01]
    xml = _xml(
        data, pixel_size, _channels(data, channel_names, channel_colours), description, source
    )
    with tifffile.TiffWriter(
        path, bigtiff=data.nbytes > (2**31 if tiled else _LARGEST_CLASSIC_TIFF), ome=False
    ) as file:
        file.write(
            segments(),
            shape=data.shape,
            dtype=dtype,
            tile=(_TILE, _TILE) if tiled else None,
            photometric="minisblack",
            resolution=(per_cm[0], per_cm[1]) if len(per_cm) == 2 else None,
            resolutionunit="CENTIMETER" if len(per_cm) == 2 else None,
            description=xml,
            metadata=None,
            software="napari-smre",
        )
    verify_tiff(path, checksum)


def verify_tiff(path: Path, checksum: int) -> None:
    """Read the pixels back. numpy, which writes them, does not tell if its last bytes were lost."""
    found, is_whole = 0, True
    with tifffile.TiffFile(path) as file:
        for page in file.pages:
            for start, count in zip(page.dataoffsets, page.databytecounts, strict=True):
                file.filehandle.seek(start)
                segment = file.filehandle.read(count)
                found, is_whole = zlib.crc32(segment, found), is_whole and len(segment) == count
    if found != checksum or not is_whole:
        raise OSError(errno.EIO, "the file does not hold what was written; the disk may be full")


def _tiles(plane: Any) -> Iterator[np.ndarray]:
    for top in range(0, plane.shape[0], _TILE):
        band = np.asarray(plane[top : top + _TILE])
        band = np.pad(band, [(0, -side % _TILE) for side in band.shape])
        yield from np.hsplit(band, band.shape[1] // _TILE)


def _channels(data: Any, names: Sequence[str], colours: Sequence[str]) -> Iterator[Element]:
    for index in range(data.shape[1]):
        channel = Element("Channel", ID=f"Channel:0:{index}", SamplesPerPixel="1")
        if index < len(names):
            # XML can hold these three only as character references.
            channel.set("Name", _NOT_XML.sub("\ufffd", re.sub("[\t\n\r]", " ", names[index])))
        if index < len(colours):
            rgba = bytes.fromhex(colours[index].removeprefix("#")[:6]) + b"\xff"
            channel.set("Color", str(int.from_bytes(rgba, signed=True)))
        yield channel


def _xml(
    data: Any,
    pixel_size: Mapping[str, float],
    channels: Iterator[Element],
    description: str,
    source: ImageFile | None,
) -> bytes:
    shape, kind = data.shape, OME_TYPES[data.dtype.name]
    # tifffile's own OME writer leaves some of a user's text unescaped.
    root = Element("OME", xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06")
    image = SubElement(root, "Image", ID="Image:0")
    SubElement(image, "Description").text = description
    pixels = SubElement(image, "Pixels", ID="Pixels:0", DimensionOrder="XYZCT", Type=kind)
    for axis, length in zip(OME_AXES, shape, strict=True):
        pixels.set(f"Size{axis}", str(length))
        if axis in pixel_size:
            pixels.set(f"PhysicalSize{axis}", f"{pixel_size[axis] / 1000:.12g}")
            pixels.set(f"PhysicalSize{axis}Unit", "µm")
    pixels.extend(channels)
    SubElement(pixels, "TiffData", IFD="0", PlaneCount=str(math.prod(shape[:3])))
    if source and (step := source.step_of(shape[0])):
        pixels.set("TimeIncrement", f"{step:.9g}")
    if source and source.position:
        plane = SubElement(pixels, "Plane", TheZ="0", TheT="0", TheC="0")
        for axis, nm in source.position.items():
            plane.set(f"Position{axis}", f"{nm / 1000:.12g}")
            plane.set(f"Position{axis}Unit", "µm")
    # Bio-Formats blanks every "&#" before it parses, so µ must be written as itself.
    return f'<?xml version="1.0" encoding="UTF-8"?>{tostring(root, "unicode")}'.encode()
