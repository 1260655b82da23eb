"""Plain TIFF, ImageJ TIFF and OME-TIFF."""

import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import zarr

from napari_smre.io.formats import ome_layout, ome_xml
from napari_smre.io.formats.integer_scale import intensities
from napari_smre.io.formats.lazy import LAZY_BYTES, lazy_array
from napari_smre.io.image_file import (
    ImageFile,
    UnsupportedError,
    distinct_letters,
    nanometres,
    pixel_sizes,
    seconds,
)

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_DEFAULT_SPACING = "The Z step is 1 µm, which is also ImageJ's default. Check that it is true."
_COPIED_SPACING = "The spacing equals the pixel width, which ImageJ's Set Scale copies there"


def read(path: Path, lazy: bool) -> list[ImageFile]:
    with tifffile.TiffFile(path) as file:
        _check_whole(file)
        full = [n for n, series in enumerate(file.series) if not series.keyframe.is_reduced]
        root = ome_xml.root_of(file)
        described = ome_xml.images_of(file, root)
        wanted = full or range(len(described))
        return [_image(path, file, n, root, described[n], lazy) for n in wanted]


def companions(path: Path) -> set[Path]:
    """The other files of a multi-file OME set, whose images this one gives too."""
    with tifffile.TiffFile(path) as file:
        pages = (page for series in file.series if series.kind == "ome" for page in series if page)
        return {Path(page.parent.filehandle.path).resolve() for page in pages} - {path.resolve()}


def read_description(path: Path) -> str:
    """What an OME-TIFF says about its first image, which is where results keep their record."""
    with tifffile.TiffFile(path) as file:
        return ome_xml.images_of(file, ome_xml.root_of(file))[0].findtext("{*}Description", "")


def _image(
    path: Path,
    file: tifffile.TiffFile,
    index: int,
    root: ElementTree.Element,
    ome: ElementTree.Element,
    lazy: bool,
) -> ImageFile:
    series = file.series[index]
    data = _lazy(path, file, index) if lazy or series.nbytes > LAZY_BYTES else series.asarray()
    record, pixels = ome_xml.record(ome), ome.find("{*}Pixels")
    data, axes = ome_layout.as_saved(data, series.axes, record) or (data, _axes(series))
    notes: tuple[str, ...] = ()
    if pixels is not None:
        sizes = pixel_sizes(ome_xml.lengths(pixels, "PhysicalSize", "um"))
    else:
        sizes = pixel_sizes(_tag_lengths(file, series))
        if series.kind == "imagej" and "Z" in axes:
            axes, sizes, notes = _imagej_slices(file.imagej_metadata or {}, axes, sizes)
    return ImageFile(
        intensities(data, record),
        axes,
        {axis: nm for axis, nm in sizes.items() if axis in (axes or "YX")},
        ome.get("Name", ""),
        _channel_names(file, ome, data.shape[axes.index("C")]) if "C" in axes else (),
        ome_xml.optics(root, ome),
        ome_xml.position(ome),
        ome_xml.time_step(ome) or _imagej_time_step(file),
        notes,
    )


def _lazy(path: Path, file: tifffile.TiffFile, index: int) -> Any:
    series = file.series[index]
    sizes = list(zip(series.axes, series.shape, strict=True))
    if series.dataoffset is not None and not series.is_multifile and series.keyframe.parent is file:
        block = file.byteorder + series.dtype.char, series.dataoffset, series.shape
        return lazy_array(_read_mapped, path, block, sizes, series.dtype)
    with _decoded(series) as stored:
        return lazy_array(_read_decoded, path, index, sizes, series.dtype, stored.chunks)


def _read_mapped(path: Path, block: tuple[str, int, tuple[int, ...]], key: Any) -> np.ndarray:
    dtype, offset, shape = block
    return np.memmap(path, dtype, "r", offset, shape)[key]


def _read_decoded(path: Path, index: int, key: Any) -> np.ndarray:
    with tifffile.TiffFile(path) as file, _decoded(file.series[index]) as stored:
        return stored[key]


@contextmanager
def _decoded(series: tifffile.TiffPageSeries) -> Iterator[Any]:
    with series.aszarr(level=0) as store:
        yield zarr.open_array(store, mode="r")


def _check_whole(file: tifffile.TiffFile) -> None:
    """tifffile reads what it can of a file that was cut short, and only logs the loss."""
    if not file.pages:
        raise EOFError("it ends before its first plane")
    if _number(file, file.pages.next_page_offset, file.tiff.offsetformat) >= file.filehandle.size:
        raise EOFError("it ends before its last plane")
    page = file.pages.first
    if not page.description and len(page.tags) < _number(file, page.offset, file.tiff.tagnoformat):
        raise EOFError("it ends before its description")
    for series in file.series:
        if series.dataoffset is not None:
            ends: list[tuple[int, Any]] = [(series.dataoffset + series.nbytes, series.keyframe)]
        elif any(page is None for page in series):
            _require_companions(file)
            raise EOFError("planes that it lists are missing")
        else:
            ends = [(max(np.add(p.dataoffsets, p.databytecounts)), p) for p in series if p]
        if any(end > page.parent.filehandle.size for end, page in ends):
            raise EOFError("it ends before its last pixel")
    first = file.series[0]
    planes = first.size // first.keyframe.size
    if first.kind == "generic" and planes < (file.imagej_metadata or {}).get("images", 1):
        raise EOFError("it has fewer planes than it says")


def _require_companions(file: tifffile.TiffFile) -> None:
    root, folder = ome_xml.root_of(file), Path(file.filehandle.dirname)
    for owner in root.iterfind(".//{*}TiffData/{*}UUID"):
        name = owner.get("FileName", "")
        if (owner.text or "").strip() != root.get("UUID") and not (folder / name).exists():
            raise UnsupportedError(f"has some of its planes in {name}. Put that file beside it.")


def _number(file: tifffile.TiffFile, position: Any, form: str) -> int:
    file.filehandle.seek(position)
    return struct.unpack(form, file.filehandle.read(struct.calcsize(form)))[0]


def _axes(series: tifffile.TiffPageSeries) -> str:
    if {"Q", "I"} & set(series.axes):
        return ""
    return distinct_letters([letter if letter.isalpha() else None for letter in series.axes])


def _imagej_slices(
    imagej: dict[str, Any], axes: str, sizes: dict[str, float]
) -> tuple[str, dict[str, float], tuple[str, ...]]:
    """Axes, sizes and notes. ImageJ calls the planes of any plain stack slices, even times."""
    is_plain = not imagej.get("hyperstack")
    if "spacing" not in imagej:
        if is_plain:
            return "", sizes, ()
        # ImageJ leaves out a spacing of 1. In any unit but µm, that is one that nobody set.
        if nanometres(1, imagej.get("zunit", imagej.get("unit"))) == 1000:
            return axes, sizes | {"Z": 1000.0}, (_DEFAULT_SPACING,)
    elif "Z" in sizes and math.isclose(sizes["Z"], sizes.get("X", 0), rel_tol=1e-3):
        if is_plain:
            return "", sizes, (f"{_COPIED_SPACING}, so it was not taken for a Z step.",)
        return axes, sizes, (f"{_COPIED_SPACING}. Check that it is the true Z step.",)
    return axes, sizes, ()


def _imagej_time_step(file: tifffile.TiffFile) -> float | None:
    imagej = file.imagej_metadata or {}
    return seconds(imagej.get("finterval"), imagej.get("tunit", "s"))


def _tag_lengths(
    file: tifffile.TiffFile, series: tifffile.TiffPageSeries
) -> dict[str, tuple[Any, Any]]:
    imagej = file.imagej_metadata or {}
    tags = series.keyframe.tags
    tag_unit = {2: "inch", 3: "cm", 4: "mm", 5: "um"}.get(tags.valueof("ResolutionUnit", 2))
    unit = imagej.get("unit", tag_unit)
    lengths = {"Z": (imagej.get("spacing"), imagej.get("zunit", imagej.get("unit")))}
    for axis, axis_unit in (("Y", imagej.get("yunit", unit)), ("X", unit)):
        pixels, units = tags.valueof(f"{axis}Resolution", (0, 0))
        lengths[axis] = (units / pixels if pixels else None, axis_unit)
    return lengths


def _channel_names(
    file: tifffile.TiffFile, ome: ElementTree.Element, channels: int
) -> tuple[str, ...]:
    names = [channel.get("Name", "") for channel in ome.iterfind("{*}Pixels/{*}Channel")]
    labels = (file.imagej_metadata or {}).get("Labels")
    if isinstance(labels, list):
        names = [label.partition("\n")[0] for label in labels[:channels]]
    return tuple(names) if len(names) == channels and any(names) else ()
