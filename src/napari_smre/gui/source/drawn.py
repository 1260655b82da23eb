"""The regions of a Labels or Shapes layer, as values that can be compared and taken to a thread."""

import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes
from napari.viewer import ViewerModel

from napari_smre.gui.record import role_of
from napari_smre.gui.source import Source
from napari_smre.gui.source.region import on_source

_AREAS = ("rectangle", "ellipse", "polygon")
_ELLIPSE_CORNERS = 90


@dataclass(frozen=True)
class Painted:
    """Labels. Painting changes them in place, so the checksum tells one state from another."""

    data: Any = field(compare=False)
    identity: int
    checksum: int


@dataclass(frozen=True)
class Outline:
    """A shape's number from 1, and its corners on a frame's axes. NaN stands for all of an axis."""

    label: int
    corners: bytes

    def pixels(self, shape: tuple[int, ...]) -> tuple[tuple[slice, ...], np.ndarray]:
        """Its bounding box in a frame, and which pixels there have their centre inside."""
        from matplotlib.path import Path

        corners = np.frombuffer(self.corners).reshape(-1, len(shape))
        plane = np.sort(np.argsort(np.nan_to_num(np.ptp(corners, axis=0)))[-2:])
        first = np.clip(np.nan_to_num(np.rint(corners.min(axis=0)), nan=0), 0, shape)
        end = np.clip(np.nan_to_num(np.rint(corners.max(axis=0)) + 1, nan=np.inf), 0, shape)
        box = tuple(slice(int(a), int(b)) for a, b in zip(first, end, strict=True))
        # The nudge gives a centre on the outline to one of two shapes that share it.
        centres = np.mgrid[tuple(box[axis] for axis in plane)] + 1e-6
        inside = Path(corners[:, plane]).contains_points(centres.reshape(2, -1).T)
        sides = (end - first).astype(int)
        flat = [side if axis in plane else 1 for axis, side in enumerate(sides)]
        return box, np.broadcast_to(inside.reshape(flat), sides)


def region_layers(viewer: ViewerModel) -> list[Layer]:
    """The user's labels, and the shapes that have an area, from the top down."""
    return [
        layer
        for layer in reversed(viewer.layers)
        if (isinstance(layer, Labels) and role_of(layer) is None)
        or (isinstance(layer, Shapes) and set(layer.shape_type) & set(_AREAS))
    ]


def regions_of(viewer: ViewerModel, source: Source, layer: Layer) -> Painted | tuple[Outline, ...]:
    if layer not in viewer.layers:
        raise ValueError(f"The layer {layer.name} was closed. Select other labels or shapes.")
    if isinstance(layer, Labels):
        data: Any = layer.data[0] if layer.multiscale else layer.data
        is_held = isinstance(data, np.ndarray)
        return Painted(
            data, id(data), zlib.crc32(np.ascontiguousarray(data).data) if is_held else 0
        )
    assert isinstance(layer, Shapes)
    frame, outlines = list(source.layout.frame), []
    if len(frame) < 2:
        raise ValueError("Shapes need an image or a volume. For a line, paint labels.")
    for number, kind in enumerate(layer.shape_type):
        if kind in _AREAS:
            corners = on_source(viewer, source, layer, number)
            corners[:, : max(source.layer.ndim - layer.ndim, 0)] = np.nan
            corners = _ellipse(corners) if kind == "ellipse" else corners
            outlines.append(Outline(number + 1, corners[:, frame].astype(float).tobytes()))
    if not outlines:
        raise ValueError(f"Draw rectangles, ellipses or polygons in the layer {layer.name}.")
    return tuple(outlines)


def mask_of(regions: Painted | tuple[Outline, ...], source: Source) -> np.ndarray:
    """All regions together, on a frame's axes. Of a stack, what is marked in any frame."""
    shape, frame = source.frame_shape, source.layout.frame
    if isinstance(regions, tuple):
        mask = np.zeros(shape, bool)
        for box, inside in (outline.pixels(shape) for outline in regions):
            mask[box] |= inside
        return mask
    mask = np.asarray(regions.data) > 0
    if mask.shape == source.shape:
        mask = np.moveaxis(mask, frame, range(len(frame))).reshape(*shape, -1).max(axis=-1)
    if mask.shape != shape:
        raise ValueError(
            f"The mask has shape {mask.shape}, but the image has {source.shape}. Give labels of "
            "the image's shape."
        )
    return mask


def _ellipse(corners: np.ndarray) -> np.ndarray:
    """napari keeps an ellipse as the corners of the box around it."""
    angles = np.linspace(0, 2 * np.pi, _ELLIPSE_CORNERS, endpoint=False)[:, None]
    half_sides = (corners[1] - corners[0]) / 2, (corners[3] - corners[0]) / 2
    return corners.mean(axis=0) + np.cos(angles) * half_sides[0] + np.sin(angles) * half_sides[1]
