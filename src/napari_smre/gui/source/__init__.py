"""An image layer as the solver sees it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image

from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import SPACE, Layout
from napari_smre.pipeline.stack.channels import channel_settings

# First and past-the-end pixel along each axis of a layer.
Bounds = tuple[tuple[int, int], ...]


def layer_array(layer: Image) -> Any:
    """Full resolution and still lazy; grey saved as RGB loses its colours, and RGBA its alpha."""
    data = layer.data[0] if layer.multiscale else layer.data
    if not layer.rgb:
        return data
    colours = data[..., :3]
    is_grey = isinstance(colours, np.ndarray) and bool((colours == colours[..., :1]).all())
    return colours[..., 0] if is_grey else colours


@dataclass(frozen=True, eq=False)
class Source:
    """A layer's data with a letter for each axis. True colour adds a last axis S.

    Boxes lie on the result's pixels, which have length 1 along an axis that is summed.
    """

    layer: Image
    data: Any
    axes: str
    channel_names: tuple[str, ...] = ()
    sum_axis: str | None = None
    sum_range: tuple[int, int] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        sides = zip(self.axes, self.data.shape, strict=True)
        return tuple(1 if axis == self.sum_axis else int(side) for axis, side in sides)

    @property
    def is_colour(self) -> bool:
        return len(self.axes) > self.layer.ndim

    @property
    def layout(self) -> Layout:
        return Layout(self.shape, self.axes)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.layout.sizes(self.layout.frame)

    @property
    def is_stack(self) -> bool:
        return bool(np.prod(self.frame_shape) < np.prod(self.shape))

    @property
    def whole(self) -> Bounds:
        return tuple((0, side) for side in self.shape)

    def summing(self, settings: Settings) -> "Source":
        return replace(self, sum_axis=settings.sum_axis, sum_range=settings.sum_range)

    def require_one_colour(self, tool: str) -> None:
        if self.is_colour:
            raise ValueError(
                f"{tool} needs one colour: right-click the layer and choose Split RGB."
            )

    def pixels(self, box: Bounds) -> np.ndarray:
        """The pixels of a box, with all of the layer's axes."""
        index = list(slices(box))
        if not self.sum_axis or self.sum_axis not in self.axes:
            return np.asarray(self.data[tuple(index)])
        summed = self.axes.index(self.sum_axis)
        index[summed] = slice(*self.sum_range or (None,))
        return np.asarray(self.data[tuple(index)]).sum(summed, keepdims=True)

    def split(self, box: Bounds) -> tuple[tuple[int, ...], tuple[slice, ...]]:
        """A one-slice box as an index over the other axes and a region over the space axes."""
        spans = list(zip(box, self.axes, strict=True))
        index = tuple(start for (start, _), axis in spans if axis not in SPACE)
        return index, tuple(slice(*span) for span, axis in spans if axis in SPACE)

    def read(self, box: Bounds) -> np.ndarray:
        """The pixels of a one-slice box, with the axes that the solver sees."""
        pixels = self.pixels(box)
        frame = self.layout.frame
        sides = [pixels.shape[axis] for axis in frame]
        return np.moveaxis(pixels, frame, range(len(frame))).reshape(sides)

    def unread(self, frame: np.ndarray, box: Bounds) -> np.ndarray:
        """The inverse of `read`: a frame with all of the layer's axes."""
        return frame.transpose(np.argsort(self.layout.frame)).reshape(box_shape(box))

    def settings_at(self, box: Bounds, settings: Settings) -> Settings:
        """The settings for what `read` gives: those of its channel, on its axes."""
        channel = tuple(box[axis][0] for axis in self.layout.channels)
        unsummed = replace(settings, sum_axis=None, sum_range=None)
        return channel_settings(unsummed, self.layout, channel)


def slices(box: Bounds) -> tuple[slice, ...]:
    return tuple(slice(*span) for span in box)


def box_shape(box: Bounds) -> tuple[int, ...]:
    return tuple(end - start for start, end in box)
