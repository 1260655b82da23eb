"""Turn a folder with a full-resolution zarr array into an OME-Zarr 0.5 image."""

from collections.abc import Mapping, Sequence
from itertools import cycle, product
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from napari_smre.pipeline.result import Progress, Run

_SMALLEST_LEVEL = 1024
_TYPES = {"T": "time", "C": "channel"}
_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FFFF00")


def write_levels(folder: Path) -> Run[int]:
    """Halve array "0" in Y and X into "1", "2", ... a chunk at a time. Gives how many there are."""
    fine, count = zarr.open_array(folder / "0", mode="r"), 1
    while max(fine.shape[-2:]) > _SMALLEST_LEVEL and min(fine.shape[-2:]) > 1:
        height, width = (size // 2 for size in fine.shape[-2:])
        coarse = zarr.create_array(
            folder / str(count),
            shape=(*fine.shape[:-2], height, width),
            chunks=(*[1] * (fine.ndim - 2), _SMALLEST_LEVEL, _SMALLEST_LEVEL),
            dtype=fine.dtype,
            dimension_names=getattr(fine.metadata, "dimension_names", None),
            overwrite=True,
        )
        tops, lefts = (range(0, size, _SMALLEST_LEVEL) for size in (height, width))
        for plane, top, left in product(np.ndindex(fine.shape[:-2]), tops, lefts):
            yield Progress(stage="Writing lower resolutions", fraction=1.0)
            bottom, right = min(top + _SMALLEST_LEVEL, height), min(left + _SMALLEST_LEVEL, width)
            block = np.asarray(fine[*plane, 2 * top : 2 * bottom, 2 * left : 2 * right])
            halved = block.reshape(bottom - top, 2, right - left, 2).mean(axis=(1, 3))
            coarse[*plane, top:bottom, left:right] = halved
        fine, count = coarse, count + 1
    return count


def ome_attributes(
    axes: str, levels: int, pixel_size: Mapping[str, float], channel_names: Sequence[str]
) -> dict[str, Any]:
    """OME-Zarr's description of the levels. ``pixel_size`` is in nm."""

    def level(number: int) -> dict[str, Any]:
        factors = np.array([2**number if axis in "YX" else 1 for axis in axes])
        sizes = np.array([pixel_size.get(axis, 1.0) for axis in axes])
        transformations = [
            {"type": "scale", "scale": (sizes * factors).tolist()},
            # A mean of pixels lies at their centre.
            {"type": "translation", "translation": (sizes * (factors - 1) / 2).tolist()},
        ]
        return {"path": str(number), "coordinateTransformations": transformations}

    described = [
        {"name": axis.lower(), "type": _TYPES.get(axis, "space")}
        | ({"unit": "nanometer"} if axis in pixel_size else {})
        for axis in axes
    ]
    ome: dict[str, Any] = {
        "version": "0.5",
        "multiscales": [{"axes": described, "datasets": [level(n) for n in range(levels)]}],
    }
    if channel_names:
        named = zip(channel_names, cycle(_COLOURS), strict=False)
        ome["omero"] = {"channels": [{"label": name, "color": colour} for name, colour in named]}
    return {"ome": ome}
