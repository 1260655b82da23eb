"""An image layer as the solver sees it, and the part of it that the user is looking at."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Shapes
from napari.viewer import ViewerModel

from napari_smre.gui.calibration import layer_shape
from napari_smre.pipeline.axes import SPACE, Layout
from napari_smre.pipeline.channels import channel_settings
from napari_smre.pipeline.settings import Settings

# First and past-the-end pixel along each axis of a layer.
Box = tuple[tuple[int, int], ...]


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
    """A layer's data with a letter for each axis. True colour adds a last axis S."""

    layer: Image
    data: Any
    axes: str
    channel_names: tuple[str, ...] = ()

    @property
    def is_colour(self) -> bool:
        return len(self.axes) > self.layer.ndim

    @property
    def layout(self) -> Layout:
        return Layout(tuple(self.data.shape), self.axes)

    @property
    def frame_shape(self) -> tuple[int, ...]:
        return self.layout.sizes(self.layout.frame)

    @property
    def is_stack(self) -> bool:
        return np.prod(self.frame_shape) < np.prod(self.data.shape)

    @property
    def whole(self) -> Box:
        return tuple((0, int(side)) for side in self.data.shape)

    def split(self, box: Box) -> tuple[tuple[int, ...], tuple[slice, ...]]:
        """A one-slice box as an index over the other axes and a region over the space axes."""
        spans = list(zip(box, self.axes, strict=True))
        index = tuple(start for (start, _), axis in spans if axis not in SPACE)
        return index, tuple(slice(*span) for span, axis in spans if axis in SPACE)

    def read(self, box: Box) -> np.ndarray:
        """The pixels of a one-slice box, with the axes that the solver sees."""
        pixels = np.asarray(self.data[slices(box)])
        frame = self.layout.frame
        sides = [pixels.shape[axis] for axis in frame]
        return np.moveaxis(pixels, frame, range(len(frame))).reshape(sides)

    def unread(self, frame: np.ndarray, box: Box) -> np.ndarray:
        """The inverse of `read`: a frame with all of the layer's axes."""
        return frame.transpose(np.argsort(self.layout.frame)).reshape(box_shape(box))

    def settings_at(self, box: Box, settings: Settings) -> Settings:
        """The settings for what `read` gives: those of its channel, on its axes."""
        channel = tuple(box[axis][0] for axis in self.layout.channels)
        return channel_settings(settings, self.layout, channel)


def slices(box: Box) -> tuple[slice, ...]:
    return tuple(slice(*span) for span in box)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(end - start for start, end in box)


def current_slice(viewer: ViewerModel, source: Source) -> Box:
    """All of space, at the sliders' position on the other axes."""
    point = [*source.layer.world_to_data(viewer.dims.point), 0]
    box = []
    for position, axis, (_, side) in zip(point, source.axes, source.whole, strict=False):
        index = int(np.clip(round(position), 0, side - 1))
        box.append((0, side) if axis in SPACE else (index, index + 1))
    return tuple(box)


def visible_field(viewer: ViewerModel, source: Source) -> Box:
    """The part of the current slice that is on screen."""
    layer = source.layer
    zoom = layer.downsample_factors[layer.data_level]
    first, last = layer.corner_pixels
    return _narrowed(viewer, source, first * zoom, (last + 1) * zoom)


def drawn_rectangle(viewer: ViewerModel, source: Source, shapes: Shapes) -> Box:
    """The part of the current slice around the selected shape, or else the newest."""
    if not shapes.nshapes:
        raise ValueError(f"Draw a rectangle in the layer {shapes.name} to preview what is inside.")
    vertices = shapes.data[max(shapes.selected_data, default=-1)]
    world = np.tile(np.array(viewer.dims.point, float), (len(vertices), 1))
    world[:, -shapes.ndim :] = [shapes.data_to_world(vertex) for vertex in vertices]
    pixels = np.array([source.layer.world_to_data(vertex) for vertex in world])
    return _narrowed(viewer, source, pixels.min(axis=0), pixels.max(axis=0) + 1)


def _narrowed(viewer: ViewerModel, source: Source, starts: np.ndarray, ends: np.ndarray) -> Box:
    box = list(current_slice(viewer, source))
    shape = layer_shape(source.layer)
    for shown in viewer.dims.displayed:
        axis = shown - (viewer.dims.ndim - source.layer.ndim)
        if axis >= 0 and source.axes[axis] in SPACE:
            start, end = max(round(starts[axis]), 0), min(round(ends[axis]), shape[axis])
            if start >= end:
                raise ValueError("The preview region lies outside the image. Move it onto it.")
            box[axis] = (start, end)
    return tuple(box)
