"""Adding up part of an axis before restoring."""

import numpy as np

from napari_smre.pipeline.result import Progress, Run
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import Layout
from napari_smre.pipeline.stack.inputs import Array, is_lazy

SUMMING = Progress(stage="Summing")
_ADDED_AT_ONCE = 2**25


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


def sum_type(terms: Array) -> np.dtype:
    """A type in which a sum neither overflows nor loses a count."""
    return np.dtype(np.float64 if terms.dtype.kind == "f" else np.int64)


def added(terms: Array) -> Run[np.ndarray]:
    total = np.zeros(terms.shape[1:], sum_type(terms))
    chunk = int(terms.chunksize[0]) if is_lazy(terms) else 1
    step = max(_ADDED_AT_ONCE // total.size, chunk)
    for start in range(0, len(terms), step):
        yield SUMMING
        total += np.asarray(terms[start : start + step].sum(axis=0, dtype=total.dtype))
    return total
