"""What the tables of measurements share: a column for each axis, and a record of their making."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from napari_smre.pipeline.acquisition import Acquisition, Channel
from napari_smre.pipeline.stack.frames import Index, Stack
from napari_smre.pipeline.stack.tiles import Region, region_shape

Columns = dict[str, Any]


def image_index(stack: Stack, channel: Index, position: Index) -> dict[int, int]:
    """A frame's index on each axis of the image that is not one of its own."""
    return dict(sorted(zip(stack.order, (*channel, *position), strict=False)))


def index_columns(stack: Stack, channel: Index, position: Index) -> Columns:
    """The same by column name. An axis of length 1 is left out, unless the user named it."""
    layout = stack.layout
    return {
        layout.axes[axis].lower(): index
        for axis, index in image_index(stack, channel, position).items()
        if stack.settings.axes or layout.shape[axis] > 1 or axis in layout.space
    }


def units_per_photon(channel: Channel, position: Index, region: Region) -> np.ndarray:
    """The image's units in one noise unit, at each pixel of a region."""
    return np.broadcast_to(channel.detector_at(position, region).scale, region_shape(region))


def joined(parts: Sequence[Columns], acquisition: Acquisition) -> pd.DataFrame:
    """One table from those of frames or tiles. Its `attrs` say how it was made."""
    tables = [pd.DataFrame(part) for part in parts]
    table = pd.concat([part for part in tables if len(part)] or tables[:1], ignore_index=True)
    stack = acquisition.stack
    sizes = next(iter(stack.channels.values())).pixel_size
    letters = [stack.layout.axes[axis].lower() for axis in stack.layout.frame]
    table.attrs = {"notes": [str(note) for note in acquisition.notes], "pixel_size": None}
    if sizes is not None:
        sizes = np.broadcast_to(sizes, len(letters)).tolist()
        table.attrs["pixel_size"] = dict(zip(letters, sizes, strict=True))
    return table
