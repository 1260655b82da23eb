"""Zeiss .czi files. Each scene is an image, with the tiles of a mosaic in place."""

import math
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_smre.io.formats.lazy import by_planes, loaded_if_small, require_held
from napari_smre.io.image_file import (
    ImageFile,
    Microscope,
    Unread,
    UnsupportedError,
    number,
    pixel_sizes,
    seconds,
)

SIGNATURES = (b"ZISRAWFI",)
# Zeiss's H is a phase, and ours is lifetime.
_LETTERS = {"T": "T", "H": "P", "V": "V", "I": "I", "R": "R", "B": "B", "C": "C", "Z": "Z"}
_TYPES = {
    **{"Gray8": "u1", "Gray16": "u2", "Gray32Float": "f4"},
    **{"Bgr24": "u1", "Bgr48": "u2", "Bgr96Float": "f4"},
}
_SEGMENT = struct.Struct("<16sqq")
# Where the file's header gives the places of the directory and the metadata.
_PLACES = struct.Struct("<84xqq")

# Left, top, right and bottom.
_Rectangle = tuple[int, int, int, int]


class _Tile(NamedTuple):
    where: dict[str, int]
    rectangle: _Rectangle
    pixel_type: str


class _Scene(NamedTuple):
    """``indices`` has the file's numbers along each axis but Y and X. ``planes`` is by those."""

    number: int | None
    rectangle: _Rectangle
    indices: dict[str, Sequence[int]]
    planes: dict[tuple[int, ...], list[_Tile]]
    samples: int
    has_gaps: bool


def read(path: Path, lazy: bool) -> list[ImageFile | Unread]:
    _check_whole(path)
    with _open(path) as file:
        tiles = _tiles(file)
        described = file.metadata.get("ImageDocument", {}).get("Metadata") or {}
    groups = defaultdict(list)
    for tile in tiles:
        # A colour camera's channel cannot share an array with grey ones.
        groups[tile.where.get("S"), tile.pixel_type.startswith("Bgr")].append(tile)
    channels = sorted({tile.where.get("C", 0) for tile in tiles})
    found: list[ImageFile | Unread] = []
    for (scene, is_colour), own in sorted(groups.items(), key=lambda x: (x[0][0] or 0, x[0][1])):
        name = f"scene {(scene or 0) + 1}"
        try:
            found.append(_image(path, name, _scene(own, is_colour), described, channels, lazy))
        except UnsupportedError as error:
            found.append(Unread(name, error))
    return found


def _check_whole(path: Path) -> None:
    """A file is a chain of segments. libCZI finds out only when it reads one."""
    size = path.stat().st_size
    with path.open("rb") as file:
        places, at = _PLACES.unpack(file.read(_PLACES.size)), 0
        while at + _SEGMENT.size <= size:
            file.seek(at)
            name, allocated, used = _SEGMENT.unpack(file.read(_SEGMENT.size))
            if not name.startswith((b"ZISRAW", b"DELETED")) or allocated < 0:
                break
            if at + _SEGMENT.size + used > size:
                raise EOFError("it ends inside a segment")
            at += _SEGMENT.size + allocated
    if max(places) + _SEGMENT.size > size:
        raise EOFError("it ends before its directory or metadata")


def _open(path: Path) -> Any:
    try:
        from pylibCZIrw.czi import open_czi
    except ImportError as error:
        raise UnsupportedError(
            'is a Zeiss file, which needs one more package: pip install "napari-smre[czi]"'
        ) from error
    return open_czi(str(path))


def _tiles(file: Any) -> list[_Tile]:
    """What the file really holds, without the reduced copies of a pyramid."""
    full: list[_Tile] = []
    reduced: list[_Tile] = []

    def add(_: int, block: Any) -> bool:
        r = block.logicalRect
        tile = _Tile(
            block.coordinate.to_dict(), (r.x, r.y, r.x + r.w, r.y + r.h), block.pixelType.name
        )
        (reduced if block.physicalSize.w < r.w else full).append(tile)
        return True

    file.enumerate_subblocks(add)
    return full or reduced


def _scene(tiles: list[_Tile], is_colour: bool) -> _Scene:
    indices: dict[str, Sequence[int]] = {}
    for name in _LETTERS:
        held = sorted({tile.where.get(name, 0) for tile in tiles})
        # A gap in depth or time stays, so that the step holds.
        indices[name] = range(held[0], held[-1] + 1) if name in "TZ" else held
    planes = defaultdict(list)
    for tile in tiles:
        planes[tuple(tile.where.get(name, 0) for name in _LETTERS)].append(tile)
    left, top, right, bottom = zip(*(tile.rectangle for tile in tiles), strict=True)
    whole = min(left), min(top), max(right), max(bottom)
    mosaics = {tuple(tile.rectangle for tile in plane) for plane in planes.values()}
    has_gaps = len(planes) < math.prod(map(len, indices.values()))
    has_gaps = has_gaps or not all(_fill(whole, mosaic) for mosaic in mosaics)
    number = tiles[0].where.get("S")
    return _Scene(number, whole, indices, dict(planes), 3 if is_colour else 1, has_gaps)


def _fill(whole: _Rectangle, parts: Sequence[_Rectangle]) -> bool:
    """Whether the parts cover the whole: that is, a corner of each cell between their edges."""
    edges = np.array([whole, *parts])
    return bool(
        _covered(parts, np.unique(edges[:, 1::2])[:-1], np.unique(edges[:, ::2])[:-1]).all()
    )


def _covered(parts: Sequence[_Rectangle], rows: Any, columns: Any) -> np.ndarray:
    covered = np.zeros((len(rows), len(columns)), bool)
    for left, top, right, bottom in parts:
        across = slice(*np.searchsorted(columns, (left, right)))
        covered[slice(*np.searchsorted(rows, (top, bottom))), across] = True
    return covered


def _image(
    path: Path, name: str, scene: _Scene, described: Any, numbers: list[int], lazy: bool
) -> ImageFile:
    """``numbers`` are those of all the file's channels."""
    data, axes = _pixels(path, scene, lazy)
    information = described.get("Information") or {}
    dimensions = next(_find(information, "Image", "Dimensions"), None)
    listed = list(_find(dimensions, "Channels", "Channel"))
    by_number = dict(
        zip(numbers, listed, strict=True) if len(listed) == len(numbers) else enumerate(listed)
    )
    channels = [by_number.get(n) or {} for n in scene.indices["C"] if by_number]
    na = next(_find(information, "Instrument", "Objectives", "Objective", "LensNA"), None)
    distances = _find(described, "Scaling", "Items", "Distance")
    lengths = pixel_sizes({each.get("@Id"): (each.get("Value"), "m") for each in distances})
    note = f"Some planes or tiles of {name} were not acquired; they are missing data."
    return ImageFile(
        data,
        axes,
        {axis: nm for axis, nm in lengths.items() if axis in axes},
        name,
        tuple(str(each.get("@Name", "")) for each in channels if "C" in axes),
        tuple(
            Microscope(na, each.get("ExcitationWavelength"), each.get("EmissionWavelength"))
            for each in channels
        ),
        time_step=_time_step(dimensions) if "T" in axes else None,
        notes=(note,) * scene.has_gaps,
    )


def _time_step(dimensions: Any) -> float | None:
    listed = next(_find(dimensions, "T", "Positions", "List", "Offsets"), "")
    if len(times := [number(time) for time in str(listed).split()]) > 1:
        return seconds(np.median(np.diff(times)))
    return seconds(next(_find(dimensions, "T", "Positions", "Interval", "Increment"), None))


def _find(node: Any, *names: str) -> Iterator[Any]:
    """All that lies at this path of XML that was turned into dicts and lists."""
    if isinstance(node, list):
        for each in node:
            yield from _find(each, *names)
    elif not names:
        yield node
    elif isinstance(node, dict) and node.get(names[0]) is not None:
        yield from _find(node[names[0]], *names[1:])


def _pixels(path: Path, scene: _Scene, lazy: bool) -> tuple[Any, str]:
    types = {tile.pixel_type for plane in scene.planes.values() for tile in plane}
    if unknown := types - set(_TYPES):
        raise UnsupportedError(f"has pixels of the type {min(unknown)}. Export it as OME-TIFF.")
    dtype = np.result_type(*(_TYPES[each] for each in types), *["f4"] * scene.has_gaps)
    left, top, right, bottom = scene.rectangle
    sizes = [(_LETTERS[name], len(indices)) for name, indices in scene.indices.items()]
    sizes += [("Y", bottom - top), ("X", right - left), ("S", scene.samples)]
    require_held(math.prod(side for _, side in sizes), path)
    data = loaded_if_small(_read_part, path, scene, sizes, dtype, lazy)
    kept = [side > 1 or axis in "YX" for axis, side in sizes]
    axes = "".join(axis for (axis, _), is_kept in zip(sizes, kept, strict=True) if is_kept)
    return data[tuple(slice(None) if is_kept else 0 for is_kept in kept)], axes


def _read_part(path: Path, scene: _Scene, key: Any) -> np.ndarray:
    left, top, right, bottom = scene.rectangle
    with _open(path) as file:

        def plane(index: tuple[int, ...], part: Any) -> np.ndarray:
            rows, columns = range(top, bottom)[part[0]], range(left, right)[part[1]]
            where = {n: own[at] for (n, own), at in zip(scene.indices.items(), index, strict=True)}
            tiles = scene.planes.get(tuple(where.values()), [])
            pixels = np.zeros((1, 1, scene.samples), np.float32)
            if tiles:
                roi = columns[0], rows[0], columns[-1] + 1 - columns[0], rows[-1] + 1 - rows[0]
                pixels = file.read(roi, where, scene.number, pixel_type=tiles[0].pixel_type)
                # Colours are stored as blue, green, red.
                pixels = pixels[:: rows.step, :: columns.step, ::-1]
            if scene.has_gaps:
                is_held = _covered([tile.rectangle for tile in tiles], rows, columns)
                pixels = np.where(is_held[..., None], pixels, np.float32("nan"))
            return pixels[..., part[2]]

        lengths = [len(indices) for indices in scene.indices.values()]
        return by_planes(plane, lengths, len(lengths), key)
