"""OME-Zarr 0.4 and 0.5 at full resolution, and bare zarr arrays. Always lazy."""

from pathlib import Path
from typing import Any

import dask.array as da
import zarr

from napari_smre.io.formats.lazy import array_name
from napari_smre.io.image_file import ImageFile, distinct_letters, pixel_sizes


def is_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def read(path: Path, lazy: bool) -> list[ImageFile]:
    path = path.resolve()
    root = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        names = getattr(root.metadata, "dimension_names", None)
        axes = distinct_letters([_letter({"name": name}) for name in names or ()])
        return [ImageFile(_lazy(path, root), axes if "X" in axes else "")]
    # bioformats2raw keeps each image in a numbered group.
    groups = [root] if "multiscales" in _ome(root) else [g for _, g in sorted(root.groups())]
    return [_image(path, group) for group in groups if "multiscales" in _ome(group)]


def _ome(group: zarr.Group) -> Any:
    return group.attrs.get("ome", group.attrs)


def _lazy(path: Path, array: Any) -> da.Array:
    return da.from_zarr(array, name=array_name(path / array.path, None))


def _image(path: Path, group: zarr.Group) -> ImageFile:
    pyramid = _ome(group)["multiscales"][0]
    level = pyramid["datasets"][0]
    data = _lazy(path, group[level["path"]])
    described = [{"name": a} if isinstance(a, str) else a for a in pyramid.get("axes", "tczyx")]
    axes = distinct_letters([_letter(axis) for axis in described])
    scale = [1.0] * data.ndim
    for owner in (level, pyramid):
        for transform in owner.get("coordinateTransformations", ()):
            if "scale" in transform:
                scale = [a * b for a, b in zip(scale, transform["scale"], strict=True)]
    units = [axis.get("unit") for axis in described]
    lengths = dict(zip(axes, zip(scale, units, strict=True), strict=True))
    channels = _ome(group).get("omero", {}).get("channels", ())
    names = tuple(str(channel.get("label", "")) for channel in channels)
    has_names = "C" in axes and len(names) == data.shape[axes.index("C")]
    name = pyramid.get("name") or group.path
    return ImageFile(data, axes, pixel_sizes(lengths), name, names if has_names else ())


def _letter(axis: dict[str, Any]) -> str | None:
    name = str(axis["name"]).upper()
    is_letter = len(name) == 1 and "A" <= name <= "Z"
    return name if is_letter else {"time": "T", "channel": "C"}.get(axis.get("type", ""))
