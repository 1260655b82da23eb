"""Turn a folder with a full-resolution zarr array into an OME-Zarr image."""

from collections.abc import Mapping
from itertools import cycle, product
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_smre.io.formats.integer_scale import IntegerScale
from napari_smre.io.image_file import ImageFile
from napari_smre.io.zarr_arrays import HAS_FORMAT_3, open_level
from napari_smre.pipeline.result import Progress, Run

_SMALLEST_LEVEL = 1024
_TYPES = {"T": "time", "C": "channel"}
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00")


def write_integers(floats: Path, integers: Path, axes: str) -> IntegerScale:
    """Copy array "0" of one folder into another, in 16 bits."""
    image = da.from_zarr(zarr.open_array(str(floats / "0"), mode="r"))
    scale = IntegerScale.spanning(image)
    target: Any = open_level(integers / "0", "w", image.shape, image.chunksize, axes, "uint16")
    da.store(scale.stored(image), target, lock=False)
    return scale


def write_levels(folder: Path, axes: str) -> Run[int]:
    """Halve array "0" in Y and X into "1", "2", ... a chunk at a time. Gives how many there are."""
    fine, count = zarr.open_array(str(folder / "0"), mode="r"), 1
    while max(fine.shape[-2:]) > _SMALLEST_LEVEL and min(fine.shape[-2:]) > 1:
        height, width = (size // 2 for size in fine.shape[-2:])
        chunks = (*[1] * (fine.ndim - 2), _SMALLEST_LEVEL, _SMALLEST_LEVEL)
        coarse = open_level(
            folder / str(count), "w", (*fine.shape[:-2], height, width), chunks, axes, fine.dtype
        )
        tops, lefts = (range(0, size, _SMALLEST_LEVEL) for size in (height, width))
        for plane, top, left in product(np.ndindex(fine.shape[:-2]), tops, lefts):
            yield Progress(stage="Writing lower resolutions", fraction=1.0)
            bottom, right = min(top + _SMALLEST_LEVEL, height), min(left + _SMALLEST_LEVEL, width)
            block = np.asarray(fine[*plane, 2 * top : 2 * bottom, 2 * left : 2 * right])
            halved = block.reshape(bottom - top, 2, right - left, 2).mean(axis=(1, 3))
            coarse[*plane, top:bottom, left:right] = (
                np.rint(halved) if fine.dtype.kind == "u" else halved
            )
        fine, count = coarse, count + 1
    return count


def ome_attributes(
    folder: Path, axes: str, levels: int, pixel_size: Mapping[str, float], source: ImageFile
) -> dict[str, Any]:
    """OME-Zarr's description of the levels: 0.5, or 0.4 under zarr 2. ``pixel_size`` is in nm."""
    smallest = zarr.open_array(str(folder / str(levels - 1)), mode="r")
    time_step = source.step_of(smallest.shape[0]) if "T" in axes else None
    steps = {**pixel_size, **({"T": time_step} if time_step else {})}
    sizes = np.array([steps.get(axis, 1.0) for axis in axes])
    start = [source.position.get(axis, 0.0) if axis in pixel_size else 0.0 for axis in axes]

    def level(number: int) -> dict[str, Any]:
        factors = np.array([2**number if axis in "YX" else 1 for axis in axes])
        transformations = [
            {"type": "scale", "scale": (sizes * factors).tolist()},
            # A mean of pixels lies at their centre.
            {"type": "translation", "translation": (start + sizes * (factors - 1) / 2).tolist()},
        ]
        return {"path": str(number), "coordinateTransformations": transformations}

    described = [
        {"name": axis.lower(), "type": _TYPES.get(axis, "space")}
        | ({"unit": "second" if axis == "T" else "nanometer"} if axis in steps else {})
        for axis in axes
    ]
    pyramid = {"axes": described, "datasets": [level(n) for n in range(levels)]}
    ome: dict[str, Any] = {"multiscales": [pyramid]}
    if "C" in axes and len(source.channel_names) == smallest.shape[axes.index("C")]:
        named = enumerate(zip(source.channel_names, cycle(_COLOURS), strict=False))
        channels = [
            {"label": name, "color": colour, "window": _window(smallest, axes, n), "active": True}
            for n, (name, colour) in named
        ]
        ome["omero"] = {"channels": channels}
    if HAS_FORMAT_3:
        return {"ome": {"version": "0.5", **ome}}
    return ome | {"multiscales": [{"version": "0.4", **pyramid}]}


def _window(array: zarr.Array, axes: str, channel: int) -> dict[str, float]:
    """A channel's contrast, from its middle plane."""
    index: list[Any] = [
        channel if a == "C" else n // 2 for a, n in zip(axes[:-2], array.shape, strict=False)
    ]
    plane = np.nan_to_num(np.asarray(array[tuple(index)]))
    low = min(float(plane.min()), 0.0)
    high = float(plane.max()) if plane.max() > low else low + 1
    return {"min": low, "max": high, "start": low, "end": high}
