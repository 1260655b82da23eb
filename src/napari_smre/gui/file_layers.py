"""A file's images as calibrated layers, one for each channel."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_smre.gui.record import ORIGIN, TIME_STEP
from napari_smre.gui.source.channels import CHANNEL_OF
from napari_smre.io.formats.imspector import measurements
from napari_smre.io.image_file import ImageFile
from napari_smre.pipeline.stack.axes import SPACE

LayerData = tuple[Any, dict[str, Any], str]

_CHANNEL_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")


def join_channels(layers: list[LayerData], path: Path) -> None:
    """Show the stacks of one Imspector measurement as its channels."""
    stacks = [
        None if "colormap" in own else (own["name"], (data.shape, str(own.get("scale"))))
        for data, own, _ in layers
    ]
    for channels in measurements(stacks):
        for channel, arguments in enumerate(layers[index][1] for index in channels):
            arguments |= _look(channel)
            arguments["metadata"][CHANNEL_OF] = f"{path.name} {stacks[channels[0]]}"


def _look(channel: int) -> dict[str, Any]:
    # The first channel is opaque, so that the series of one file do not mix.
    colour = _CHANNEL_COLOURS[channel % len(_CHANNEL_COLOURS)]
    return {"colormap": colour, "blending": "additive" if channel else "translucent"}


def for_gating(image: ImageFile) -> Iterator[LayerData]:
    """Lifetime bins as hidden layers, which are read only when they are shown or summed.

    H comes before all of the image's axes, or bins and frames would share one slider.
    """
    if "H" not in image.unsummed:
        return
    bins = image.unsummed["H"]
    data, axes = bins.data, bins.axes
    frames = 0 if "T" in axes else dict(zip(image.axes, image.data.shape, strict=True)).get("T", 0)
    if frames:
        data, axes = data[None], "T" + axes
    order = "H" + axes.replace("H", "")
    data = data.transpose([axes.index(axis) for axis in order])
    bins = replace(bins, data=data, axes=order, name=f"{image.name} lifetime bins")
    for data, arguments, kind in layers_of(bins):
        if frames:  # Their sum shows at every time.
            arguments["scale"][1], arguments["translate"] = frames, [0, (frames - 1) / 2, 0, 0]
        yield data, arguments | {"visible": False, "contrast_limits": (0, 2)}, kind


def _as_shown(image: ImageFile, spacing: dict[str, float]) -> ImageFile:
    """With space last, as napari shows a layer's last two axes.

    napari lines layers up by their last axes, and drops all units if time meets length. So beside
    a volume of this ``spacing``, a series of planes gets the third space axis too.
    """
    data, axes, sizes = image.data, image.axes, image.pixel_size
    series = [axis for axis in axes if axis not in SPACE]
    space = [axis for axis in axes if axis in SPACE]
    absent = [axis for axis in SPACE if axis not in axes]
    is_series = bool(set(series) - {"C"})
    if spacing and is_series and len(space) == 2 and set(space) <= set(sizes):
        data, axes, space = data[None], absent[0] + axes, [absent[0], *space]
        sizes = sizes | {absent[0]: spacing[absent[0]]}
    elif not is_series and len(space) == 1:  # A single line.
        data, axes, space = data[None], absent[-1] + axes, [absent[-1], *space]
    order = "".join(series + space)
    if order.replace("C", "") != axes.replace("C", ""):
        data, axes = data.transpose([axes.index(axis) for axis in order]), order
    return replace(image, data=data, axes=axes, pixel_size=sizes)


def layers_of(image: ImageFile, spacing: dict[str, float] | None = None) -> Iterator[LayerData]:
    fingerprint = image.fingerprint
    if not image.axes:
        # The last two axes are the plane, unless the very last may be colour.
        letters = "?" * (image.data.ndim - 2) + ("YX" if image.data.shape[-1] > 4 else "??")
        look = _calibration(image, letters) | {"name": image.name}
        yield _layer(image.data, look | _metadata(image, fingerprint, 0))
        return
    image = _as_shown(image, spacing or {})
    axes = image.axes.replace("C", "")
    calibrated = {"axis_labels": tuple(axes)} | _calibration(image, axes)
    if "C" not in image.axes:
        yield _layer(
            image.data, calibrated | {"name": image.name} | _metadata(image, fingerprint, 0)
        )
        return
    position = image.axes.index("C")
    count = image.data.shape[position]
    for channel in range(count):
        named = channel < len(image.channel_names) and image.channel_names[channel]
        look = {"name": f"{image.name} {named or f'channel {channel + 1}'}"}
        if count > 1:
            look |= _look(channel)
        data = image.data[(slice(None),) * position + (channel,)]
        yield _layer(data, calibrated | look | _metadata(image, fingerprint, channel))


def _calibration(image: ImageFile, axes: str) -> dict[str, Any]:
    return {
        "scale": [image.pixel_size.get(axis, 1.0) for axis in axes],
        "units": ["nm" if axis in image.pixel_size else "pixel" for axis in axes],
    }


def _metadata(image: ImageFile, fingerprint: str, channel: int) -> dict[str, Any]:
    known = image.optics[channel].known if channel < len(image.optics) else {}
    values: dict[str, Any] = {
        "smre_optics": known,
        "smre_position": image.position,
        TIME_STEP: image.time_step,
    }
    values["smre_states_time"] = image.states_time
    metadata = {key: value for key, value in values.items() if value}
    return {"metadata": metadata | {CHANNEL_OF: image.name, ORIGIN: (fingerprint, channel)}}


def _layer(data: Any, arguments: dict[str, Any]) -> LayerData:
    # napari shows 8 bits from 0 to 255, and a few photons would be black.
    if isinstance(data, np.ndarray) and data.dtype == np.uint8 and data.any():
        arguments = arguments | {"contrast_limits": (0, int(data.max()))}
    return data, arguments | {"rgb": False}, "image"
