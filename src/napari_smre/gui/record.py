"""What a result is. It lives in its layer's metadata, so that it outlasts the dock."""

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import numpy as np

from napari_smre.imaging.notes import stored_notes
from napari_smre.io.image_file import ImageFile
from napari_smre.io.result_file import FORMAT, read_record
from napari_smre.io.settings_codec import decode_settings
from napari_smre.io.settings_file import predates_method
from napari_smre.pipeline.result import HISTORY_DTYPE, Result, Status
from napari_smre.pipeline.settings import Settings

if TYPE_CHECKING:
    from napari.layers import Image, Layer

# Keys of a layer's metadata. Every layer that is not raw has a role: "result", "preview", "kept",
# "saved", or what a tool calls its own.
ROLE, RECORD, SOURCE = "smre_role", "smre_record", "smre_source"
# From the reader: the seconds between frames, and the fingerprint of the file's image with the
# number of this channel in it.
TIME_STEP, ORIGIN = "smre_step", "smre_origin"

_LOOKED_UP: "WeakSet[Layer]" = WeakSet()


@dataclass(frozen=True, eq=False)
class Record:
    """A result with what made it. ``part`` is its place in the source, unless it is all of it.

    The channels of a saved file are numbered by ``channel``, and share ``made``. Where
    ``source`` holds them all, ``source_channel`` says which one this is of. A file of an earlier
    version has one set of figures for all its channels, which ``is_shared``.
    """

    result: Result
    settings: Settings
    source: ImageFile | None = None
    axes: str = ""
    part: tuple[tuple[int, int], ...] | None = None
    release: str = ""
    is_first_method: bool = False
    channel: int = 0
    source_channel: int | None = None
    is_shared: bool = False
    look: Any = None
    made: int = field(default_factory=time.perf_counter_ns)

    @property
    def box(self) -> tuple[tuple[int, int], ...]:
        return self.part or tuple((0, side) for side in self.result.image.shape)

    def __deepcopy__(self, memo: object) -> "Record":
        # napari copies the metadata with a layer, and the record holds the raw image too.
        return self


def role_of(layer: "Layer") -> str | None:
    """None for a raw image. A saved result is recognised whichever reader opened it."""
    if ROLE not in layer.metadata and layer not in _LOOKED_UP:
        _LOOKED_UP.add(layer)
        if layer.source.path and layer.source.reader_plugin != "napari-smre":
            data = layer.data[0] if getattr(layer, "multiscale", False) else layer.data
            layer.metadata.update(saved_metadata(Path(layer.source.path), [data])[0])
    return layer.metadata.get(ROLE)


def record_of(layer: "Layer | None") -> Record | None:
    """None too for a crop or projection, to which napari has passed the metadata on."""
    if layer is None or role_of(layer) is None or RECORD not in layer.metadata:
        return None
    record = layer.metadata[RECORD]
    return record if getattr(layer.data, "shape", None) == record.result.image.shape else None


def made_from(source: "Layer", role: str) -> dict[str, Any]:
    """The metadata of a layer that we make. An id, as napari cannot copy a layer in there."""
    return {ROLE: role, SOURCE: source.unique_id}


def source_of(layer: "Layer | None", layers: "Iterable[Layer]") -> "Image | None":
    """The raw layer that this one was made from, while that is open."""
    wanted = None if layer is None else layer.metadata.get(SOURCE)
    return next((x for x in layers if x.unique_id == wanted), None)  # type: ignore[misc]


def saved_metadata(path: Path, images: list[Any], axes: str = "") -> list[dict[str, Any]]:
    """The metadata for each channel read from a file: empty unless we made the file.

    ``axes`` are those of the images, unless they are the file's.
    """
    document = None
    with suppress(ValueError):
        document = read_record(path)
    if document is None:
        return [{} for _ in images]
    if document["format"] != FORMAT:  # A map, or one end of the intervals.
        return [{ROLE: "derived"} for _ in images]
    try:
        made, records = time.perf_counter_ns(), []
        for number, image in enumerate(images):
            stored = str(document.get("axes", ""))
            fitting = (
                x for x in (axes, stored, stored.replace("C", "")) if len(x) == np.ndim(image)
            )
            own_axes = next(fitting, "")
            own = _channel_of(document, number, own_axes) if images[1:] else document
            is_shared = bool(images[1:]) and "channels" not in document
            place: dict[str, Any] = {
                "axes": own_axes,
                "channel": number,
                "is_shared": is_shared,
                "made": made,
            }
            records.append(replace(_decoded(own, image), **place))
        return [{ROLE: "saved", RECORD: record} for record in records]
    except (AttributeError, LookupError, TypeError, ValueError):
        # Damaged, or of a later release. It is still no raw image.
        return [{ROLE: "saved"} for _ in images]


def _channel_of(document: dict[str, Any], number: int, axes: str) -> dict[str, Any]:
    """The record of one channel: its own, or else the file's with this channel's PSF."""
    if "channels" in document:
        return document["channels"][number]

    def own(psfs: Any) -> Any:
        return psfs[number if psfs[1:] else 0] if isinstance(psfs, list) else psfs

    given = document["settings"].get("psf")
    settings = document["settings"] | {"psf": own(given), "axes": axes or None}
    used = own(document.get("psf", given))
    return document | {"settings": settings, "psf": used, "source_channel": number}


def _decoded(document: dict[str, Any], image: Any) -> Record:
    # JSON has null for a figure that is not finite: NaN, or inf where that is the default.
    values: dict[str, Any] = {
        f.name: _tuples(document[f.name])
        if document[f.name] is not None
        else (f.default if f.default == math.inf else math.nan)
        for f in fields(Result)
        if f.name in document
    }
    values["status"] = Status(document["status"])
    values["noise"] = decode_settings({"noise": document["noise"]}).noise
    values["notes"] = stored_notes(document["notes"], document.get("note_kinds", ()))
    psf = decode_settings({"psf": document.get("psf", document["settings"].get("psf"))}).psf
    values["psf"] = list(psf) if isinstance(psf, tuple) else psf
    channels = document.get("channels", ())
    values["channels"] = tuple(_decoded(own, np.empty(0)).result for own in channels)
    result = Result(image=image, history=np.empty(0, HISTORY_DTYPE), **values)
    source = None
    if named := document.get("source"):
        source = ImageFile(None, name=str(named["name"]), recorded=named["fingerprint"])
    settings, release = decode_settings(document["settings"]), document["versions"]["napari-smre"]
    return Record(
        result,
        settings,
        source,
        release=str(release),
        source_channel=document.get("source_channel"),
        look=document.get("look"),
        is_first_method=predates_method(document),
    )


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
