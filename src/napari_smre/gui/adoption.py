"""Taking in what the user opens: its look, its pixel size, and the raw image of a saved result."""

from contextlib import suppress
from functools import partial
from pathlib import Path
from weakref import WeakSet

from napari.layers import Image, Layer
from napari.viewer import ViewerModel
from qtpy.QtCore import QTimer

from napari_smre.gui.file_layers import LayerData, layers_of
from napari_smre.gui.form.memory import OwnPsf, entered_for
from napari_smre.gui.look import look_from, opening_contrast
from napari_smre.gui.record import (
    ORIGIN,
    RECORD,
    SOURCE,
    Record,
    record_of,
    role_of,
    saved_metadata,
    source_of,
)
from napari_smre.gui.source import Source, layer_array
from napari_smre.gui.source.calibration import calibrate, calibration_of
from napari_smre.gui.source.saved import lost_results, raw_of, result_of
from napari_smre.gui.view.layers import place, placement_on
from napari_smre.imaging.notes import Kind
from napari_smre.io.reading import read_images
from napari_smre.io.result_file import sizes_by_axis

_READER = "napari-smre"
_OPENED_AGAIN: "WeakSet[Layer]" = WeakSet()


def adopt(viewer: ViewerModel, layer: Layer) -> None:
    if not isinstance(layer, Image) or role_of(layer) not in (None, "saved"):
        return
    if record := record_of(layer):
        if _is_foreign(layer):
            for name, value in (look_from(record.look) | opening_contrast(layer.data)).items():
                setattr(layer, name, value)
        low, high = layer.contrast_limits
        layer.contrast_limits_range = (low, max(2 * high - low, layer.contrast_limits_range[1]))
    reunite(viewer)
    # Pixels beside nanometres: napari shows neither to scale. A file may know more than its layer.
    for other in [x for x in viewer.layers if isinstance(x, Image) and _is_foreign(x)]:
        if viewer.layers.extent.units is None and not source_of(other, viewer.layers):
            calibrate(viewer, other, calibration_of(other).sizes)


def reunite(viewer: ViewerModel) -> None:
    """Lay each result from a file on its raw image, once that is open too."""
    for saved in lost_results(viewer.layers):
        record: Record = saved.metadata[RECORD]
        if (raw := raw_of(record, viewer.layers)) is None:
            continue
        saved.metadata[SOURCE] = raw.unique_id
        source = Source(raw, layer_array(raw), record.axes).summing(record.settings)
        place(saved, placement_on(source, record.box))
        if record.look is None:  # A batch knows no colours.
            saved.colormap = raw.colormap
        if (entered := entered_for(raw)).own is None:
            guesses = [x for x in record.result.notes if x.kind is Kind.FWHM_GUESSED]
            entered.own = OwnPsf(record.settings.psf, " ".join(guesses))
        # Once the file's other channels are in.
        QTimer.singleShot(0, partial(_calibrate_as_run, viewer, raw, record))
    if lost_results(viewer.layers):
        QTimer.singleShot(0, partial(_split_alike, viewer))


def _calibrate_as_run(viewer: ViewerModel, raw: Image, record: Record) -> None:
    """An image with no pixel size of its own takes the one that was typed for its result."""
    if raw in viewer.layers:
        typed = sizes_by_axis(record.settings.pixel_size, record.axes)
        stated = zip(calibration_of(raw).sizes, record.axes, strict=False)
        calibrate(viewer, raw, [own or typed.get(axis) for own, axis in stated])


def _split_alike(viewer: ViewerModel) -> None:
    """Open a file again by channel, if it came as one layer and its raw file or result did not."""
    layers = viewer.layers
    for whole in [x for x in layers if isinstance(x, Image) and _is_foreign(x) and x.ndim > 2]:
        is_raw, lost = role_of(whole) is None, lost_results(layers)
        others = lost if is_raw else [x for x in layers if whole in lost and role_of(x) is None]
        if whole in _OPENED_AGAIN or not any(x.ndim == whole.ndim - 1 for x in others):
            continue
        path = Path(str(whole.source.path))
        if not (channels := _channels_in(path))[1:]:
            continue
        if is_raw:
            partners = (result_of(x, own["metadata"][ORIGIN], layers) for x, own, _ in channels)
        else:
            records = saved_metadata(path, [data for data, _, _ in channels])
            partners = (raw_of(x[RECORD], layers) for x in records if RECORD in x)
        if found := [partner for partner in partners if partner is not None]:
            # The channels will come with the file's pixel size.
            in_pixels = [x for x in found if x.units[-1] == whole.units[-1]]
            calibrate(viewer, whole, calibration_of(whole).sizes, in_pixels)
            _OPENED_AGAIN.add(whole)
            whole.visible, index = False, layers.index(whole)
            added = viewer.open(path, plugin=_READER)
            layers.move_multiple([layers.index(x) for x in added], index + 1)


def _channels_in(path: Path) -> list[LayerData]:
    with suppress(ValueError):
        return [layer for image in read_images(path) for layer in layers_of(image)]
    return []


def _is_foreign(layer: Layer) -> bool:
    return bool(layer.source.path) and layer.source.reader_plugin not in (None, _READER)
