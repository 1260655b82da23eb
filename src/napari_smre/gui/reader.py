"""The napari reader: a microscope file, a stack of files, or a folder."""

from collections.abc import Callable
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

from napari import current_viewer
from napari.utils.notifications import show_info

from napari_smre.gui.file_layers import LayerData, for_gating, join_channels, layers_of
from napari_smre.gui.look import look_from, opening_contrast
from napari_smre.gui.record import ORIGIN, RECORD, ROLE, saved_metadata
from napari_smre.gui.source.saved import raw_of, result_of
from napari_smre.io.formats import imspector, ome_zarr, tiff
from napari_smre.io.formats.lazy import LAZY_BYTES
from napari_smre.io.reading import (
    SUFFIXES,
    ImageFile,
    companions,
    file_stem,
    format_of,
    read_images,
)
from napari_smre.io.sequence import files_in, misfit, stacked
from napari_smre.pipeline.stack.axes import SPACE


def get_reader(path: str | list[str]) -> Callable[[Any], list[LayerData]] | None:
    """Offer to read files of a kind that we know, and folders that have some."""
    files = _files(path)
    is_known = (file.suffix.lower() in SUFFIXES or ome_zarr.is_store(file) for file in files)
    return read_layers if files and all(is_known) else None


def _files(path: str | Path | list[str]) -> list[Path]:
    given = [Path(each) for each in (path if isinstance(path, list) else [path])]
    return [file for each in given for file in (files_in(each) if _is_folder(each) else [each])]


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not ome_zarr.is_store(path)


def read_layers(path: str | Path | list[str]) -> list[LayerData]:
    """A list of files gives a stack. So does a folder, if it holds raw TIFFs of one shape."""
    is_folder = not isinstance(path, list) and _is_folder(Path(path))
    files, notes = _read_each(_files(path), is_folder)
    if not files:
        raise ValueError(" ".join(notes) or f"{path} holds no microscope files. Choose a file.")
    first = next(iter(files))
    if len(files) == 1:
        groups: list[tuple[Path | None, list[ImageFile]]] = [(first, files[first])]
    elif is_folder and (misfit(files) or not all(map(_is_raw_tiff, files))):
        groups = [(file, _named_by(file, images)) for file, images in files.items()]
    else:
        groups = [(None, stacked(files, first.absolute().parent.name))]
    every = [image for _, images in groups for image in images]
    for note in dict.fromkeys([*notes, *(note for image in every for note in image.notes)]):
        show_info(escape(note, quote=False))
    spacing = _volume_spacing(every)
    layers = []
    for file, images in groups:
        shown = [layer for image in images for layer in layers_of(image, spacing)]
        if file and format_of(file) is imspector:
            join_channels(shown, file)
        if file:
            axes = "".join(shown[0][1].get("axis_labels", ""))
            saved = saved_metadata(file, [data for data, _, _ in shown], axes)
        else:  # No one record describes a stack of results, but it is still no raw image.
            saved = [{ROLE: "saved"} if any(map(_is_result, files)) else {}] * len(shown)
        for (data, arguments, _), record in zip(shown, saved, strict=True):
            arguments["metadata"] |= record
            if RECORD in record:
                arguments |= look_from(record[RECORD].look) | opening_contrast(data)
            arguments |= _scale_in_viewer(data, arguments)
        layers += [*(layer for image in images for layer in for_gating(image)), *shown]
    return layers


def _scale_in_viewer(data: Any, arguments: dict[str, Any]) -> dict[str, Any]:
    """Units that agree with those of the open layers, where they can: napari warns otherwise.

    A result takes its raw layer's, or else does without, and
    a raw image with no pixel size takes its result's.
    """
    metadata, like = arguments["metadata"], None
    if (viewer := current_viewer()) is None or not (layers := viewer.layers):
        return {}
    if record := metadata.get(RECORD):
        like = raw_of(record, layers)
        if like is None and all(str(unit) == "pixel" for x in layers for unit in x.units):
            return {"scale": [1] * data.ndim, "units": "pixel"}  # Its record keeps the size.
    elif ROLE not in metadata and set(arguments["units"]) == {"pixel"}:
        like = result_of(data, metadata[ORIGIN], layers)
    if like is None or like.ndim != data.ndim:
        return {}
    steps = zip(like.scale, like.data.shape, data.shape, strict=True)
    # A sum is as thick as the whole axis.
    scale = [step if record or side == own else step / own for step, side, own in steps]
    return {"scale": scale, "units": like.units}


def _read_each(paths: list[Path], may_skip: bool) -> tuple[dict[Path, list[ImageFile]], list[str]]:
    """Each file's images, and notes on the files that were skipped."""
    lazy = len(paths) > 1 and sum(p.stat().st_size for p in paths if p.is_file()) > LAZY_BYTES
    files, notes, seen = {}, [], set()
    for path in paths:
        if path.resolve() in seen:
            continue
        try:
            files[path] = read_images(path, lazy)
        except ValueError as error:
            if not may_skip:
                raise
            notes.append(str(error))
        if paths[1:]:
            seen |= companions(path)
    return files, notes


def _is_result(path: Path) -> bool:
    return bool(saved_metadata(path, [None])[0])


def _is_raw_tiff(path: Path) -> bool:
    return format_of(path) is tiff and not _is_result(path)


def _named_by(path: Path, images: list[ImageFile]) -> list[ImageFile]:
    """The series of different files may share names."""
    stem = file_stem(path)
    return [replace(i, name=f"{stem} {i.name}") if i.name != stem else i for i in images]


def _volume_spacing(images: list[ImageFile]) -> dict[str, float]:
    """The pixel size of the first calibrated volume among the images, if there is one."""
    return next((i.pixel_size for i in images if set(SPACE) <= set(i.pixel_size) & set(i.axes)), {})
