"""Finding the raw image of a result that was opened from a file."""

from napari.layers import Image
from napari.viewer import ViewerModel

from napari_smre.gui.record import ORIGIN, RECORD, Record, record_of, role_of, source_of
from napari_smre.gui.source import layer_array
from napari_smre.io.image_file import ImageFile


def lost_pairs(viewer: ViewerModel) -> list[tuple[Image, Image]]:
    """Each saved result that has no raw layer yet, with the open one that it was made from."""
    images = [layer for layer in viewer.layers if isinstance(layer, Image)]
    lost = (x for x in images if role_of(x) == "saved" and not source_of(x, images))
    pairs = ((x, raw_of(x.metadata[RECORD], viewer)) for x in lost if record_of(x))
    return [(saved, raw) for saved, raw in pairs if raw is not None]


def raw_of(record: Record, viewer: ViewerModel) -> Image | None:
    raws = (x for x in reversed(viewer.layers) if isinstance(x, Image) and role_of(x) is None)
    return next((raw for raw in raws if _is_made_from(record, raw)), None)


def _is_made_from(record: Record, raw: Image) -> bool:
    """By the pixels, so that files may be renamed and moved, and an edited image is not taken."""
    data, shape = layer_array(raw), record.result.image.shape
    if record.source is None or len(shape) != data.ndim:
        return False
    # A summed axis has length 1.
    if any(side not in (1, own) for side, own in zip(shape, data.shape, strict=True)):
        return False
    wanted = record.source.fingerprint
    # napari passes the metadata on to copies, but not the path.
    if raw.source.path and raw.metadata.get(ORIGIN) == (wanted, record.source_channel or 0):
        return True
    return record.source_channel is None and ImageFile(data).fingerprint == wanted
