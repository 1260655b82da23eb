"""Choosing the part of an axis that is added up before restoring."""

from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import Layout
from napari_smre.pipeline.stack.inputs import Array


def terms_of(image: Array, layout: Layout, settings: Settings) -> Array | None:
    """The entries to add up along a new first axis, each with the summed axis at length 1."""
    if settings.sum_axis is None:
        return None
    if settings.sum_axis not in layout.axes:
        raise ValueError(
            f"sum_axis is {settings.sum_axis}, but the image's axes are {layout.axes}. "
            "Name one of those, or correct the axes."
        )
    axis = layout.axes.index(settings.sum_axis)
    length = layout.shape[axis]
    start, stop = settings.sum_range or (0, length)
    if stop > length:
        raise ValueError(
            f"sum_range stops at {stop}, but axis {settings.sum_axis} has {length} entries. "
            f"Give a range within 0 to {length}."
        )
    return image[(None, *[slice(None)] * axis, slice(start, stop))].swapaxes(0, axis + 1)
