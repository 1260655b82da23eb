"""OME-TIFF has the axes TCZYX and no others. These functions go there and back."""

import json
import math
from typing import Any

OME_AXES = "TCZYX"


def to_ome(data: Any, axes: str) -> Any:
    """Rearrange to TCZYX. Axes that OME lacks are folded into T."""
    sizes = dict(zip(axes, data.shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in OME_AXES[1:]]
    return data.transpose(_order(axes)).reshape(math.prod(data.shape) // math.prod(shape), *shape)


def as_saved(data: Any, description: str) -> tuple[Any, str] | None:
    """A result of ours in the shape and axes that it was saved from; None for other images."""
    try:
        record = json.loads(description)
        axes, shape = record["axes"], record["shape"]
        order = _order(axes)
        stored = [shape[position] for position in order]
    except (ValueError, KeyError, TypeError, IndexError):
        return None
    # Another program may have cropped the image and kept its description.
    if math.prod(shape) != data.size or ("X" in axes and data.shape[-1] != stored[-1]):
        return None
    return data.reshape(stored).transpose([order.index(i) for i in range(len(axes))]), axes


def _order(axes: str) -> list[int]:
    return sorted(range(len(axes)), key=lambda position: OME_AXES[1:].find(axes[position]))
