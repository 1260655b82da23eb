"""OME-TIFF has the axes TCZYX and no others. These functions go there and back."""

import math
from collections.abc import Sequence
from typing import Any

OME_AXES = "TCZYX"


def to_ome(data: Any, axes: str) -> Any:
    """Rearrange to TCZYX. Axes that OME lacks are folded into T."""
    return data.transpose(_order(axes)).reshape(_ome_shape(axes, data.shape))


def as_saved(data: Any, stored_axes: str, record: Any) -> tuple[Any, str] | None:
    """An image of ours in the shape and axes that its record gives; None for other images.

    Another program may have kept the record, yet reordered the planes or cropped them.
    """
    try:
        axes, shape = record["axes"], record["shape"]
        order = _order(axes)
        expected = _ome_shape(axes, shape)
    except (ValueError, KeyError, TypeError, ZeroDivisionError):
        return None
    if not set(stored_axes) <= set(OME_AXES) or _ome_shape(stored_axes, data.shape) != expected:
        return None
    unfolded = to_ome(data, stored_axes).reshape([shape[position] for position in order])
    return unfolded.transpose([order.index(i) for i in range(len(axes))]), axes


def _ome_shape(axes: str, shape: Sequence[int]) -> tuple[int, ...]:
    sizes = dict(zip(axes, shape, strict=True))
    kept = [sizes.get(axis, 1) for axis in OME_AXES[1:]]
    return math.prod(shape) // math.prod(kept), *kept


def _order(axes: str) -> list[int]:
    return sorted(range(len(axes)), key=lambda position: OME_AXES[1:].find(axes[position]))
