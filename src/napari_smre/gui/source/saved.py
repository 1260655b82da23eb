"""Which raw image a result from a file was made from."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from napari_smre.gui.record import ORIGIN, RECORD, Record, record_of, role_of, source_of
from napari_smre.gui.source import layer_array
from napari_smre.gui.source.channels import channels_of
from napari_smre.io.image_file import ImageFile


def lost_results(layers: Iterable[Layer]) -> list[Image]:
    """The saved results that have no raw layer yet."""
    images = [layer for layer in layers if isinstance(layer, Image)]
    return [
        x for x in images if role_of(x) == "saved" and record_of(x) and not source_of(x, images)
    ]


def raw_of(record: Record, layers: Iterable[Layer]) -> Image | None:
    """The topmost."""
    raws = [x for x in layers if isinstance(x, Image) and role_of(x) is None]
    for raw in reversed(raws):
        # napari passes the metadata on to copies, but not the path.
        origin = raw.metadata.get(ORIGIN) if raw.source.path else None
        if is_made_from(record, layer_array(raw), origin) or _was_split(record, raw, raws):
            return raw
    return None


def result_of(data: Any, origin: Any, layers: Iterable[Layer]) -> Image | None:
    """The lost result that was made from these pixels."""
    lost = lost_results(layers)
    return next((x for x in lost if is_made_from(x.metadata[RECORD], data, origin)), None)


def is_made_from(record: Record, data: Any, origin: Any) -> bool:
    """By the pixels, so that files may be renamed and moved, and an edited image is not taken."""
    if record.source is None or not _fits(record, data):
        return False
    wanted = record.source.fingerprint
    if origin == (wanted, record.source_channel or 0):
        return True
    return record.source_channel is None and ImageFile(data).fingerprint == wanted


def _fits(record: Record, data: Any) -> bool:
    shape = record.result.image.shape
    # A summed axis has length 1.
    pairs = zip(shape, data.shape, strict=False)
    return len(shape) == data.ndim and all(side in (1, own) for side, own in pairs)


def _was_split(record: Record, raw: Image, raws: list[Image]) -> bool:
    """Whether this is the record's channel of its source, after napari's Split Stack."""
    if record.source is None or record.source_channel is None or ORIGIN in raw.metadata:
        return False
    channels = channels_of(raw, raws)
    if channels.index(raw) != record.source_channel or not _fits(record, raw.data):
        return False
    if not isinstance(raw.data, np.ndarray):
        return False
    whole = np.stack([channel.data for channel in channels])
    orders = (np.moveaxis(whole, 0, axis) for axis in range(raw.ndim - 1))
    return any(ImageFile(x).fingerprint == record.source.fingerprint for x in orders)
