"""The part of an image that the user is looking at, or has drawn around."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari.layers import Layer, Shapes
from napari.viewer import ViewerModel

from napari_smre.gui.source import Bounds, Source
from napari_smre.pipeline.stack.axes import SPACE


def current_slice(viewer: ViewerModel, source: Source) -> Bounds:
    """All of space, at the sliders' position on the other axes."""
    places = zip(slider_pixel(viewer, source), source.axes, source.shape, strict=True)
    return tuple((0, side) if axis in SPACE else (at, at + 1) for at, axis, side in places)


def visible_field(viewer: ViewerModel, source: Source) -> Bounds:
    """The part of the current slice that is on screen."""
    layer = source.layer
    zoom = layer.downsample_factors[layer.data_level]
    first, last = layer.corner_pixels
    return _narrowed(viewer, source, first * zoom, (last + 1) * zoom)


def drawn_rectangle(viewer: ViewerModel, source: Source, shapes: Shapes) -> Bounds:
    """The part of the current slice around the selected shape, or else the newest."""
    if not shapes.nshapes:
        raise ValueError(f"Draw a rectangle in the layer {shapes.name} to preview what is inside.")
    pixels = on_source(viewer, source, shapes, max(shapes.selected_data, default=-1))
    return _narrowed(viewer, source, pixels.min(axis=0), pixels.max(axis=0) + 1)


def on_source(viewer: ViewerModel, source: Source, shapes: Shapes, number: int) -> np.ndarray:
    """A shape's vertices in the source's pixels, at the sliders' position where it has no axis."""
    vertices = shapes.data[number]
    world = np.tile(np.array(viewer.dims.point, float), (len(vertices), 1))
    corners = [shapes.data_to_world(vertex) for vertex in vertices]
    world[:, -shapes.ndim :] = corners * _to_viewer_units(viewer, shapes)
    return np.array([_in_pixels(viewer, source.layer, vertex) for vertex in world])


def shown_axes(viewer: ViewerModel, layer: Layer) -> list[int]:
    """The layer's axes that lie on the screen; the last runs across."""
    missing = viewer.dims.ndim - layer.ndim
    return [shown - missing for shown in viewer.dims.displayed if shown >= missing]


def slider_pixel(viewer: ViewerModel, source: Source) -> list[int]:
    """The pixel at which the sliders stand."""
    point = zip(
        [*_in_pixels(viewer, source.layer, viewer.dims.point), 0], source.shape, strict=False
    )
    return [int(np.clip(round(position), 0, side - 1)) for position, side in point]


def fit_view(viewer: ViewerModel, layer: Layer) -> None:
    """Fill the canvas with one layer. napari fits them all, hidden ones too."""
    viewer.reset_view()
    camera, shown = _camera(viewer), np.array(viewer.dims.displayed) - viewer.dims.ndim
    if layer.ndim >= -shown.min():
        own = (layer.extent.world * _to_viewer_units(viewer, layer))[:, shown]
        every = viewer.layers.extent.world[:, shown]
        sides = (np.ptp(x, axis=0) + viewer.layers.extent.step[shown] for x in (every, own))
        camera.center, camera.zoom = tuple(own.mean(axis=0)), camera.zoom * min(np.divide(*sides))


@contextmanager
def keeping_view(viewer: ViewerModel, layer: Layer) -> Iterator[None]:
    """Keep the same pixels of the layer on screen while its scale changes."""
    camera = _camera(viewer)
    shown, centre = list(viewer.dims.displayed), np.array(viewer.dims.point, float)
    centre[shown] = camera.center[-len(shown) :]
    pixel, zoom = _in_pixels(viewer, layer, centre), camera.zoom

    def in_world(at: np.ndarray) -> np.ndarray:
        return layer.data_to_world(at) * _to_viewer_units(viewer, layer)

    def step() -> float:
        return float(np.linalg.norm(in_world(pixel + np.eye(layer.ndim)[-1]) - in_world(pixel)))

    before = step()
    yield
    centre[-layer.ndim :] = in_world(pixel)
    viewer.dims.point = tuple(centre)
    camera.center, camera.zoom = tuple(centre[shown]), zoom * before / step()


def _camera(viewer: ViewerModel) -> Any:
    return getattr(viewer, "scene", viewer).camera  # napari 0.7 has no scene.


def _in_pixels(viewer: ViewerModel, layer: Layer, point: Any) -> np.ndarray:
    return layer.world_to_data(point[-layer.ndim :] / _to_viewer_units(viewer, layer))


def _to_viewer_units(viewer: ViewerModel, layer: Layer) -> np.ndarray:
    """With one layer in µm and another in nm, the viewer counts in nm and the layers do not."""
    units = (viewer.layers.units or layer.units)[-layer.ndim :]
    return np.array([(1 * own).m_as(unit) for own, unit in zip(layer.units, units, strict=True)])


def _narrowed(viewer: ViewerModel, source: Source, starts: np.ndarray, ends: np.ndarray) -> Bounds:
    box = list(current_slice(viewer, source))
    for axis in shown_axes(viewer, source.layer):
        if source.axes[axis] in SPACE and source.axes[axis] != source.sum_axis:
            start, end = max(round(starts[axis]), 0), min(round(ends[axis]), box[axis][1])
            if start >= end:
                raise ValueError("The region lies outside the image. Move it onto it.")
            box[axis] = (start, end)
    return tuple(box)
