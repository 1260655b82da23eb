"""An image as channels of frames: the space-only arrays that the solver takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np

from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import Layout, find_layout
from napari_smre.pipeline.stack.channels import channel_settings
from napari_smre.pipeline.stack.inputs import Array, as_image, as_lazy
from napari_smre.pipeline.stack.scan import Frame, Scan, sum_type
from napari_smre.pipeline.stack.summing import terms_of

Index = tuple[int, ...]


@dataclass(frozen=True)
class Frames(Sequence):
    """The frames of one channel, each read and mended only when it is asked for."""

    first: Frame
    grid: tuple[int, ...]

    def __len__(self) -> int:
        return math.prod(self.grid)

    def __getitem__(self, item: Any) -> Any:
        numbers = range(len(self))[item]
        if isinstance(numbers, range):
            return [self[number] for number in numbers]
        position = tuple(map(int, np.unravel_index(numbers, self.grid)))
        channel = self.first.index[: len(self.first.index) - len(position)]
        return replace(self.first, index=channel + position)


class Stack:
    """A checked image, arranged by its layout, with each channel's settings.

    ``array`` has the channel axes first, then the other stacked axes, then a frame's. It is raw:
    ``scan`` and `frames` give the pixels to restore. A summed axis has length 1 in ``layout``.
    """

    def __init__(self, image: Array, layout: Layout, settings: Settings) -> None:
        if (terms := terms_of(image, layout, settings)) is not None:
            image = as_lazy(terms).sum(axis=0, dtype=sum_type(terms))
            layout = replace(layout, shape=tuple(image.shape))
        self.layout = layout
        self.settings = settings
        others = [a for a in range(image.ndim) if a not in layout.channels + layout.frame]
        self.order = (*layout.channels, *others, *layout.frame)
        self.array = self.arranged(image)
        self.grid = layout.sizes(others)
        self.frame_shape = layout.sizes(layout.frame)
        self.channels = {
            channel: channel_settings(settings, layout, channel)
            for channel in np.ndindex(layout.sizes(layout.channels))
        }
        if terms is not None:
            terms = terms.transpose(0, *(axis + 1 for axis in self.order))
        self.scan = Scan(self.array, terms, (len(layout.channels), len(layout.frame)), settings)

    def arranged(self, image: Any) -> Any:
        """A view of an array that is laid out like the input, in the order of ``array``."""
        return image.transpose(self.order)

    def like_input(self, arranged: Any) -> Any:
        """The inverse of `arranged`."""
        return arranged.transpose(tuple(np.argsort(self.order)))

    def frames(self, channel: Index) -> Frames:
        first = channel + (0,) * len(self.grid)
        return Frames(Frame(self.scan, first, self.frame_shape, self.array.dtype), self.grid)

    def is_opaque_alpha(self, channel: Index) -> bool:
        """Whether this is the constant fourth sample of an RGBA image, which is no signal."""
        layout = self.layout
        if not layout.axes.endswith("S") or layout.shape[-1] != 4 or channel[-1] != 3:
            return False
        low, high = dask.compute(self.array[channel].min(), self.array[channel].max())
        return bool(low == high)


def as_stack(image: Any, settings: Settings) -> Stack:
    """Input, then axes, then frames. It reads no pixels."""
    array = as_image(image)
    return Stack(array, find_layout(tuple(array.shape), settings), settings)
