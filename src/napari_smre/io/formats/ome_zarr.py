"""OME-Zarr images and plates up to 0.5 at full resolution, and bare zarr arrays. Always lazy."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_smre.io.formats.integer_scale import intensities
from napari_smre.io.formats.lazy import array_name
from napari_smre.io.image_file import (
    ImageFile,
    UnsupportedError,
    distinct_letters,
    pixel_sizes,
    positions,
    seconds,
)
from napari_smre.io.zarr_arrays import HAS_FORMAT_3

# The attribute in which our results keep their record.
METADATA_KEY = "napari_smre"
_VERSIONS = ("None", "0.1", "0.2", "0.3", "0.4", "0.5")
# A plate has rows, wells and fields.
_DEPTH = 3


def is_store(path: Path) -> bool:
    return any((path / marker).is_file() for marker in ("zarr.json", ".zgroup", ".zarray"))


def read(path: Path, lazy: bool) -> list[ImageFile]:
    path = path.resolve()
    if (path / "zarr.json").is_file() and not HAS_FORMAT_3:
        raise UnsupportedError('is in zarr format 3, which needs: pip install "zarr>=3"')
    root = zarr.open(str(path), mode="r")
    if isinstance(root, zarr.Array):
        names = getattr(getattr(root, "metadata", None), "dimension_names", None)
        axes = distinct_letters([_letter({"name": name}) for name in names or ()])
        return [ImageFile(_lazy(path, root), axes if "X" in axes else "")]
    return [_image(path, group) for group in _image_groups(root, _DEPTH)]


def _image_groups(group: zarr.Group, depth: int) -> Iterator[zarr.Group]:
    """The group if it is an image, else the images in it: a plate's fields, or numbered series."""
    ome = _ome(group)
    version = str(ome.get("version") or (ome.get("multiscales") or [{}])[0].get("version"))
    if ("ome" in group.attrs or "multiscales" in ome) and version not in _VERSIONS:
        raise UnsupportedError(
            f"is OME-Zarr {version}, and this release reads up to 0.5. Update napari-smre, or "
            "export it as OME-Zarr 0.5 or OME-TIFF."
        )
    if "multiscales" in ome:
        yield group
    elif depth:
        for name, inner in sorted(group.groups(), key=lambda item: item[0]):
            if name != "labels":
                yield from _image_groups(inner, depth - 1)


def _ome(group: zarr.Group) -> Any:
    return group.attrs.get("ome", group.attrs)


def _lazy(path: Path, array: Any) -> da.Array:
    return da.from_zarr(array, name=array_name(path / array.path, None))


def _image(path: Path, group: zarr.Group) -> ImageFile:
    pyramid = _ome(group)["multiscales"][0]
    level = pyramid["datasets"][0]
    data = intensities(_lazy(path, group[level["path"]]), group.attrs.get(METADATA_KEY))
    described = [{"name": a} if isinstance(a, str) else a for a in pyramid.get("axes", "tczyx")]
    axes = distinct_letters([_letter(axis) for axis in described])
    scale, start = np.ones(data.ndim), np.zeros(data.ndim)
    for owner in (level, pyramid):
        for transform in owner.get("coordinateTransformations", ()):
            scale *= transform.get("scale", 1)
            start = start * transform.get("scale", 1) + transform.get("translation", 0)
    units = [axis.get("unit") for axis in described]
    lengths = dict(zip(axes, zip(scale, units, strict=True), strict=True))
    channels = _ome(group).get("omero", {}).get("channels", ())
    names = tuple(str(channel.get("label", "")) for channel in channels)
    has_names = "C" in axes and len(names) == data.shape[axes.index("C")]
    starts = dict(zip(axes, zip(start, units, strict=True), strict=True))
    return ImageFile(
        data,
        axes,
        pixel_sizes(lengths),
        # The fields of a plate are told apart by their wells.
        group.path if "/" in group.path else pyramid.get("name") or group.path,
        names if has_names else (),
        position=positions(starts) if start.any() else {},
        time_step=seconds(*lengths["T"]) if "T" in lengths else None,
    )


def _letter(axis: dict[str, Any]) -> str | None:
    name = str(axis["name"]).upper()
    is_letter = len(name) == 1 and "A" <= name <= "Z"
    return name if is_letter else {"time": "T", "channel": "C"}.get(axis.get("type", ""))
