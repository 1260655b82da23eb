"""An image as channels of frames: the space-only arrays that the solver takes."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np

from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import Layout, find_layout
from napari_smre.pipeline.stack.channels import channel_settings, psf_of_channel
from napari_smre.pipeline.stack.inputs import Array, as_image, as_lazy
from napari_smre.pipeline.stack.summing import sum_type, terms_of

Index = tuple[int, ...]


_COLOURS = ("red", "green", "blue", "alpha")


class Stack:
    """A checked image, arranged by its layout, with each channel's settings.

    ``array`` has the channel axes first, then the other stacked axes, then a frame's. It is raw:
    an `Acquisition` gives the pixels to work on. ``grid`` is the shape of those other axes. A
    summed axis has length 1 in ``layout``, and ``terms`` holds its entries along an axis in front.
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
        self.psfs = {index: psf_of_channel(settings, layout, index) for index in self.channels}
        self.terms = None if terms is None else terms.transpose(0, *np.add(self.order, 1).tolist())

    def arranged(self, image: Any) -> Any:
        """A view of an array that is laid out like the input, in the order of ``array``."""
        return image.transpose(self.order)

    def like_input(self, arranged: Any) -> Any:
        """The inverse of `arranged`."""
        return arranged.transpose(tuple(np.argsort(self.order)))

    @property
    def is_colour(self) -> bool:
        """Whether the channels are those of an RGB or RGBA image."""
        letters = [self.layout.axes[axis] for axis in self.layout.channels]
        return letters == ["S"] and len(self.channels) in (3, 4)

    def channel_name(self, channel: Index) -> str:
        """How notes and messages call a channel."""
        if self.is_colour:
            return _COLOURS[channel[0]]
        return f"Channel {', '.join(map(str, channel))}"

    def locate(self, index: Index) -> tuple[Index, Index]:
        """The channel, and the position in the grid, of a slice: ints over the non-space axes."""
        layout, summed = self.layout, self.settings.sum_axis
        sizes = layout.sizes(layout.stacked)
        # Every slice of a summed axis shows the sum.
        pairs = zip(layout.stacked, index, strict=False)
        place = {axis: 0 if layout.axes[axis] == summed else int(at) for axis, at in pairs}
        if len(index) != len(sizes) or not all(0 <= place[a] < layout.shape[a] for a in place):
            raise ValueError(
                f"There is no slice {index} in a stack of {sizes}. Pick another slice."
            )
        # Singleton space axes are indexed like stacked ones.
        found = tuple(place.get(axis, 0) for axis in self.order[: -len(layout.frame)])
        return found[: len(layout.channels)], found[len(layout.channels) :]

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
