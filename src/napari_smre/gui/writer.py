"""The napari writer: an OME-TIFF with the layer's calibration and, for a result, its record."""

import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import napari
import numpy as np
import tifffile
from pint import get_application_registry

from napari_smre.gui.joined import joined
from napari_smre.gui.look import stored_look
from napari_smre.gui.record import RECORD, ROLE, TIME_STEP, Record, role_of
from napari_smre.io.atomic import OutputExistsError, atomic_path, unused_path
from napari_smre.io.formats.ome_layout import OME_AXES
from napari_smre.io.image_file import ImageFile
from napari_smre.io.ome_tiff import OME_TYPES, verify_tiff
from napari_smre.io.protection import Inputs, files_behind
from napari_smre.io.result_file import (
    INTERVAL_FORMAT,
    default_axes,
    picture_paths,
    read_record,
    result_metadata,
    save_image,
    save_result,
)
from napari_smre.pipeline.result import PICTURES, Result, pictures_of
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import CHANNELS, SPACE, axes_from_names


def write_image(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """napari has asked before replacing ``path``, but not about a name with a suffix added."""
    has_suffix = str(path).lower().endswith((".tif", ".tiff"))
    target = Path(path) if has_suffix else unused_path(f"{path}.ome.tif")
    if viewer := napari.current_viewer():
        raw = (layer for layer in viewer.layers if layer.source.path and not role_of(layer))
        Inputs(str(layer.source.path) for layer in raw).check(target)
    write_layer(target, data, meta, overwrite=has_suffix)
    return [str(target)]


def write_layer(
    path: Path, data: Any, meta: dict[str, Any], *, overwrite: bool, bits: int = 32
) -> None:
    """Write a layer's data and state, as `Layer.as_layer_data_tuple` gives them.

    ``bits`` is for a result. Any other image keeps its type.
    """
    data = data[0] if meta.get("multiscale") else data
    record: Record | None = meta.get("metadata", {}).get(RECORD)
    if path.exists():
        Inputs(files_behind(data, record and record.source and record.source.data)).check(path)
    if record and not _is_unchanged(data, record):
        record = None
    colours = "S" * bool(meta.get("rgb"))
    shape = data.shape[: data.ndim - len(colours)]
    named = axes_from_names(meta.get("axis_labels", ()), shape) or default_axes(len(shape))
    axes = (record and record.axes) or named + colours
    sizes = _sizes(meta, axes)
    if record is None:
        _write_other(path, data, axes, sizes, meta.get("metadata", {}), overwrite)
        return
    look = stored_look(meta)
    _save_pictures(
        path,
        replace(record.result, image=data),
        record.settings,
        axes=axes,
        pixel_size=sizes,
        channel_names=record.source.channel_names if record.source and not record.part else (),
        channel_colours=() if set(axes) & set(CHANNELS) else [look["colour"]],
        source=record.source,
        more={"look": look, "source_channel": record.source_channel},
        bits=bits,
        overwrite=overwrite,
    )


def write_channels(
    path: Path,
    layers: list[tuple[Any, dict[str, Any]]],
    names: list[str],
    *,
    overwrite: bool,
    bits: int = 32,
) -> None:
    """Write the data and state of several results as the channels of one, each with its record."""
    records: list[Record] = [meta["metadata"][RECORD] for _, meta in layers]
    for (data, meta), record in zip(layers, records, strict=True):
        if not _is_unchanged(data, record):
            raise ValueError(
                f"{meta['name']} was changed after its run. Press Run again, or save it alone "
                "with napari's File > Save Selected Layers."
            )
        if record.axes != records[0].axes or set(record.axes) & set(CHANNELS):
            raise ValueError(
                f"{meta['name']} has the axes {record.axes}, and cannot be one channel of a file. "
                "Save it alone with napari's File > Save Selected Layers."
            )
    raws = [record.source and record.source.data for record in records]
    if path.exists():
        Inputs(files_behind(*(data for data, _ in layers), *raws)).check(path)
    whole, looks = joined(records, names), [stored_look(meta) for _, meta in layers]
    along = whole.axes.index("C")
    channels = [
        result_metadata(x.result, x.settings, x.source)
        | {"look": look, "source_channel": x.source_channel}
        for x, look in zip(records, looks, strict=True)
    ]
    source = None
    if whole.source and all(isinstance(raw, np.ndarray) for raw in raws):
        data = np.stack(raws, along)  # type: ignore[arg-type]
        source = replace(whole.source, data=data, axes=whole.axes)
    # numpy hands lazy channels on to dask.
    each = [pictures_of(record.result) for record in records]
    pictures: dict[str, Any] = {
        name: np.stack([x[name] for x in each], along) if all(name in x for x in each) else None
        for name in PICTURES
    }
    _save_pictures(
        path,
        replace(whole.result, channels=(), **pictures),
        whole.settings,
        pixel_size=_sizes(layers[0][1], records[0].axes),
        channel_names=names,
        channel_colours=[look["colour"] for look in looks],
        source=source,
        more={"channels": channels},
        bits=bits,
        overwrite=overwrite,
    )


def _save_pictures(
    path: Path, result: Result, settings: Settings, *, overwrite: bool, **options: Any
) -> None:
    """The result, and beside it the ends of its intervals, if it has them."""
    paths = picture_paths(path, result.low is not None)
    # Whoever agreed to replace a result was not asked about the files beside it.
    for other in (x for x in paths.values() if x != path and x.exists()):
        if not overwrite or (read_record(other) or {}).get("format") != INTERVAL_FORMAT:
            raise OutputExistsError(other)
    for picture, place in paths.items():
        save_result(place, result, settings, picture=picture, overwrite=overwrite, **options)


def _is_unchanged(data: Any, record: Record) -> bool:
    """Pixels that were changed since are no longer what the record describes."""
    return data is record.result.image or np.array_equal(data, record.result.image)


def _sizes(meta: dict[str, Any], axes: str) -> dict[str, float]:
    scale = np.array(meta.get("scale", ()), float)
    if (affine := meta.get("affine")) is not None:
        scale = scale * np.linalg.norm(np.asarray(affine)[:-1, :-1], axis=0)
    quantity = get_application_registry().Quantity
    steps = zip(axes, np.abs(scale), meta.get("units", ()), strict=False)
    lengths = {axis: quantity(step, str(unit)) for axis, step, unit in steps if axis in SPACE}
    return {a: float(f"{x.m_as('nm'):.9g}") for a, x in lengths.items() if x.check("[length]")}


def _write_other(
    path: Path, data: Any, axes: str, sizes: dict[str, float], known: Any, overwrite: bool
) -> None:
    """An image that is no result. One that we worked out says so, lest a batch restore it."""
    if sizes:
        data = _in_ome_type(data)
    if not (sizes or ROLE in known) or "S" in axes or data.dtype.name not in OME_TYPES:
        _write_plain(path, np.asarray(data), axes, sizes, overwrite)
        return
    record = {"format": "napari-smre layer", "version": 1} if ROLE in known else {}
    position, step = known.get("smre_position", {}), known.get(TIME_STEP)
    source = ImageFile(data, axes, position=position, time_step=step)
    save_image(path, data, axes, sizes, record=record, source=source, overwrite=overwrite)


def _in_ome_type(data: Any) -> Any:
    """The same values in a type that OME has, if there is one."""
    wanted = {"bool": "u1", "float16": "f4", "int64": "i4", "uint64": "u4"}.get(data.dtype.name)
    if wanted is None:
        return data
    converted = np.asarray(data).astype(wanted)
    return converted if np.array_equal(converted, data, equal_nan=True) else data


def _write_plain(
    path: Path, data: np.ndarray, axes: str, sizes: dict[str, float], overwrite: bool
) -> None:
    """Colour, or an image with no calibration or of a type that OME lacks."""
    options: dict[str, Any] = {"photometric": "rgb" if axes.endswith("S") else "minisblack"}
    is_ome = set(axes) <= set(OME_AXES + "S") and axes.removesuffix("S").endswith("YX")
    options["ome"] = bool(sizes) and is_ome and data.dtype.name in OME_TYPES
    if options["ome"]:
        physical = {f"PhysicalSize{axis}": nm / 1000 for axis, nm in sizes.items()}
        options["metadata"] = {"axes": axes, **physical}
    if {"X", "Y"} <= set(sizes):
        options |= {"resolution": (1e7 / sizes["X"], 1e7 / sizes["Y"]), "resolutionunit": 3}
    with atomic_path(path, overwrite=overwrite) as partial:
        tifffile.imwrite(partial, data, **options)
        stored = np.packbits(data, axis=-1) if data.dtype == bool else np.ascontiguousarray(data)
        verify_tiff(partial, zlib.crc32(stored.data))
