"""What a layer, or the file behind it, says about its axes and pixel size; and setting that."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.viewer import ViewerModel
from pint import get_application_registry

from napari_smre.gui.record import role_of, source_of
from napari_smre.gui.source.channels import channels_of
from napari_smre.gui.source.region import keeping_view
from napari_smre.io.reading import ImageFile, read_calibration
from napari_smre.pipeline.stack.axes import axes_from_names


@dataclass(frozen=True)
class Calibration:
    """``axes`` is None where ambiguous. ``sizes`` has nm or None for each axis of the layer."""

    axes: str | None
    sizes: tuple[float | None, ...]
    channel_names: tuple[str, ...] = ()


def layer_shape(layer: Image) -> tuple[int, ...]:
    """The shape at full resolution, without the colours of an RGB layer."""
    return tuple(int(side) for side in layer.level_shapes[0][: layer.ndim])


def calibration_of(layer: Image) -> Calibration:
    """Ask the layer first, then its file: napari's own reader drops the calibration."""
    shape = layer_shape(layer)
    sizes = _sizes_in_layer(layer)
    axes = axes_from_names(layer.axis_labels, shape)
    file = _file_behind(layer)
    if file is None:
        return Calibration(axes, sizes)
    # napari squeezes nothing, but our readers may: match the axes that have a length.
    letters = iter(a for a, side in zip(file.axes, file.data.shape, strict=False) if side > 1)
    names = [next(letters, "") if side > 1 else "" for side in shape]
    if not any(sizes):
        sizes = tuple(file.pixel_size.get(name) for name in names)
    return Calibration(axes_from_names(names, shape) or axes, sizes, tuple(file.channel_names))


def layer_sizes(layer: Image) -> tuple[float, ...] | None:
    """The pixel size in nm along every axis, or None if any is unknown."""
    sizes = calibration_of(layer).sizes
    return tuple(filter(None, sizes)) if all(sizes) else None


def calibrate(
    viewer: ViewerModel, layer: Image, sizes: Sequence[float | None], also: Sequence[Layer] = ()
) -> None:
    """Give a layer these pixel sizes in nm, and with it ``also`` and all that lies on it.

    napari's scale bar reads the layers, and a result must go on covering its source. Beside other
    images in pixels it stays in pixels, since napari cannot show the two together, and warns.
    """
    factors, units = np.ones(layer.ndim), list(layer.units)
    stated = zip(sizes, _sizes_in_layer(layer), _steps(layer), strict=True)
    for axis, (size, own, step) in enumerate(stated):
        if size and not (own and np.isclose(size, own, rtol=1e-6)):
            factors[axis], units[axis] = size / (own or step), units[axis] if own else "nm"
    if (factors == 1).all() and units == list(layer.units):
        return
    channels, layers = channels_of(layer, viewer.layers), viewer.layers
    channels += [x for x in layers if _is_same_scan(x, layer)]
    drawn = [x for x in layers if x in also or _is_drawn_on(x, layer)]
    moved = [x for x in layers if x in channels + drawn or source_of(x, layers) in channels]
    others = [x for x in layers if x not in moved]
    if layers.extent.units is not None and not all(_agree(x.units, units) for x in others):
        return
    with keeping_view(viewer, layer):
        for other in moved:
            count = min(other.ndim, layer.ndim)
            stretch = np.append(np.ones(other.ndim - count), factors[-count:])
            other.scale, other.translate = other.scale * stretch, other.translate * stretch
            other.units = (*other.units[:-count], *units[-count:])


def _is_same_scan(other: Layer, layer: Image) -> bool:
    """A photon stream opens twice: as intensity, and by lifetime bin."""
    return (
        isinstance(other, Image)
        and role_of(other) is None
        and other.source.path == layer.source.path
        and ("H" in other.axis_labels) != ("H" in layer.axis_labels)
        and layer_shape(other)[-2:] == layer_shape(layer)[-2:]
        and other.units[-2:] == layer.units[-2:]
        and np.array_equal(other.scale[-2:], layer.scale[-2:])
    )


def _agree(units: Sequence[Any], others: Sequence[Any]) -> bool:
    unit = get_application_registry().Unit
    pairs = zip(reversed(units), reversed(others), strict=False)
    return all(unit(own).dimensionality == unit(other).dimensionality for own, other in pairs)


def _is_drawn_on(other: Layer, layer: Image) -> bool:
    """The user's shapes and points in the layer's units, and labels of its shape."""
    if isinstance(other, Image) or role_of(other) or other.units[-2:] != layer.units[-2:]:
        return False
    return not isinstance(other, Labels) or other.data.shape[-2:] == layer_shape(layer)[-2:]


def _steps(layer: Image) -> list[float]:
    """Steps in the world, so that a scale inside an affine counts too."""
    origin = np.array(layer.data_to_world(np.zeros(layer.ndim)))
    return [float(np.linalg.norm(layer.data_to_world(to) - origin)) for to in np.eye(layer.ndim)]


def _sizes_in_layer(layer: Image) -> tuple[float | None, ...]:
    return tuple(
        float(f"{(step * unit).m_as('nm'):.9g}") if (1 * unit).check("[length]") else None
        for step, unit in zip(_steps(layer), layer.units, strict=True)
    )


def _file_behind(layer: Image) -> ImageFile | None:
    if layer.source.path is None or layer.source.reader_plugin == "napari-smre":
        return None
    path = Path(layer.source.path)
    try:
        images = _read(path, path.stat().st_mtime_ns)
    except (OSError, ValueError):
        return None
    shape = (layer.data[0] if layer.multiscale else layer.data).shape
    sides = [side for side in shape if side > 1]
    return next((i for i in images if [side for side in i.data.shape if side > 1] == sides), None)


@lru_cache(maxsize=4)
def _read(path: Path, version: int) -> list[ImageFile]:
    return read_calibration(path)
