"""Save a result with the record of how it was made, and read that record back."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr

from napari_smre.imaging.notes import kinds_of
from napari_smre.io.atomic import atomic_path
from napari_smre.io.formats import ome_zarr, tiff
from napari_smre.io.formats.integer_scale import RECORD_KEY, IntegerScale
from napari_smre.io.formats.ome_layout import to_ome
from napari_smre.io.image_file import ImageFile, distinct_letters
from napari_smre.io.ome_tiff import write_ome_tiff
from napari_smre.io.reading import explained, file_stem, format_of
from napari_smre.io.settings_codec import encode, encode_settings
from napari_smre.io.tables import save_table
from napari_smre.pipeline.result import PICTURES, Result
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import SPACE

FORMAT = "napari-smre result"
INTERVAL_FORMAT = "napari-smre interval"
VERSION = 3
_OURS = "napari-smre "
_PACKAGES = ("napari-smre", "numpy", "scipy", "numba")


def result_metadata(
    result: Result, settings: Settings, source: ImageFile | None = None
) -> dict[str, Any]:
    """The record of a result, in JSON's types."""
    apart = (*PICTURES, "history", "psf", "channels")
    reported = [f.name for f in fields(Result) if f.name not in apart]
    record = {
        "format": FORMAT,
        "version": VERSION,
        "versions": {package: version(package) for package in _PACKAGES},
        "source": source and {"name": source.name, "fingerprint": source.fingerprint},
        **{name: encode(getattr(result, name)) for name in reported},
        "status": str(result.status),
        "note_kinds": kinds_of(result.notes),
        # A PSF that was given as an array comes back as one.
        "psf": encode(Settings(psf=result.psf).psf),
        "settings": encode_settings(settings),
    }
    channels = [
        result_metadata(own, settings_of_channel(settings, number), source)
        | {"source_channel": number}
        for number, own in enumerate(result.channels)
    ]
    return record | ({"channels": channels} if channels else {})


def settings_of_channel(settings: Settings, number: int) -> Settings:
    """The settings as they would be for one entry of axis C, taken as an image of its own."""
    psf = settings.psf
    own = psf[number if psf[1:] else 0] if isinstance(psf, tuple) else psf
    return replace(settings, psf=own, axes=(settings.axes or "").replace("C", "") or None)


def picture_paths(path: Path, intervals: bool) -> dict[str, Path]:
    """Where a result's `PICTURES` go: ``a.ome.tif``, ``a_low.ome.tif`` and ``a_high.ome.tif``."""
    stem = file_stem(path)
    ends = PICTURES[1:] if intervals else ()
    beside = {end: path.with_name(f"{stem}_{end}{path.name.removeprefix(stem)}") for end in ends}
    return {"image": path} | beside


def picture_record(picture: str) -> dict[str, str]:
    """How the record of one of the `PICTURES` differs from the result's."""
    return {"format": FORMAT} if picture == "image" else {"format": INTERVAL_FORMAT, "end": picture}


def save_result(
    path: str | Path,
    result: Result,
    settings: Settings,
    *,
    axes: str = "",
    pixel_size: Mapping[str, float] | Sequence[float] | float | None = None,
    channel_names: Sequence[str] = (),
    channel_colours: Sequence[str] = (),
    source: ImageFile | None = None,
    picture: str = "image",
    more: Mapping[str, Any] | None = None,
    bits: int = 32,
    overwrite: bool = False,
) -> None:
    """Write an OME-TIFF of 32-bit floats, or of 16-bit integers whose scale is recorded.

    Axes and pixel size (nm) default to those of the settings. ``picture`` is the one of the
    result's to write, and ``more`` joins the record.
    """
    record = result_metadata(result, settings, source) | picture_record(picture) | dict(more or {})
    image = _as_array(getattr(result, picture)).astype(np.float32, copy=False)
    if bits == 16:
        scale = IntegerScale.spanning(image)
        image, record[RECORD_KEY] = scale.stored(image), scale._asdict()
    axes = axes or settings.axes or default_axes(result.image.ndim)
    save_image(
        path,
        image,
        axes,
        sizes_by_axis(pixel_size or settings.pixel_size, axes),
        record=record,
        channel_names=channel_names,
        channel_colours=channel_colours,
        source=source,
        overwrite=overwrite,
    )


def save_image(
    path: str | Path,
    image: Any,
    axes: str,
    pixel_size: Mapping[str, float],
    *,
    record: dict[str, Any],
    channel_names: Sequence[str] = (),
    channel_colours: Sequence[str] = (),
    source: ImageFile | None = None,
    overwrite: bool = False,
) -> None:
    """Write an OME-TIFF that we read back with these axes, and with this record."""
    data = _as_array(image)
    if len(axes) != data.ndim:
        raise ValueError(f"The axes {axes} do not fit an image of shape {data.shape}.")
    description = json.dumps(record | {"axes": axes, "shape": data.shape})
    with atomic_path(path, overwrite=overwrite) as partial:
        channels = channel_names, channel_colours
        write_ome_tiff(partial, to_ome(data, axes), pixel_size, *channels, description, source)


def _as_array(image: Any) -> Any:
    return image if isinstance(image, np.ndarray) else da.asarray(image)


def default_axes(ndim: int) -> str:
    """The axes that the API gives an array when it is told none."""
    return distinct_letters([*[None] * (ndim - 3), *SPACE[-ndim:]])


def sizes_by_axis(
    pixel_size: Mapping[str, float] | Sequence[float] | float | None, axes: str
) -> dict[str, float]:
    """A pixel size in any of its forms, by the letter of each space axis."""
    space = [axis for axis in axes if axis in SPACE]
    if pixel_size is None or isinstance(pixel_size, Mapping):
        return {axis: float(nm) for axis, nm in (pixel_size or {}).items() if axis in space}
    if np.ndim(pixel_size) and np.size(pixel_size) != len(space):
        raise ValueError(f"The pixel size {pixel_size} needs one number for each of {space}.")
    return dict(zip(space, np.broadcast_to(pixel_size, len(space)).tolist(), strict=True))


def read_metadata(path: str | Path) -> dict[str, Any] | None:
    """The record in a result; None for any other image."""
    record = read_record(path)
    return record if record and record["format"] == FORMAT else None


def read_record(path: str | Path) -> dict[str, Any] | None:
    """The record in an image that we worked out, be it a result or a map; else None."""
    path = Path(path)
    reader = format_of(path)
    record: Any = None
    with explained(path):
        if reader is ome_zarr:
            record = zarr.open(str(path), mode="r").attrs.get(ome_zarr.METADATA_KEY)
        elif reader is tiff and f'"{_OURS}' in (description := tiff.read_description(path)):
            record = json.loads(description)
    is_ours = isinstance(record, dict) and str(record.get("format")).startswith(_OURS)
    return record if is_ours else None


def save_history(path: str | Path, history: np.ndarray, *, overwrite: bool = False) -> None:
    """Write a result's history as CSV, one row for each iteration."""
    save_table(path, history.dtype.names or (), history.tolist(), overwrite=overwrite)
