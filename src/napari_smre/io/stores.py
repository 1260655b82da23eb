"""Restore an image of any size straight to OME-Zarr or OME-TIFF, resumably."""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import zarr

from napari_smre.imaging.notes import Note
from napari_smre.io.atomic import OutputExistsError
from napari_smre.io.formats import ome_zarr
from napari_smre.io.formats.integer_scale import RECORD_KEY, check_bits, intensities
from napari_smre.io.image_file import ImageFile
from napari_smre.io.locks import exclusive
from napari_smre.io.protection import Inputs, files_behind
from napari_smre.io.pyramid import ome_attributes, write_integers, write_levels
from napari_smre.io.reading import read_calibration
from napari_smre.io.result_file import (
    result_metadata,
    save_result,
    sizes_by_axis,
)
from napari_smre.io.tile_store import TileStore
from napari_smre.pipeline.parts.plan import Parts
from napari_smre.pipeline.restore import like_given, takes_settings
from napari_smre.pipeline.result import Progress, Result, Run, finish
from napari_smre.pipeline.settings import Settings, make_settings
from napari_smre.pipeline.stack.frames import Stack, as_stack
from napari_smre.pipeline.stack.inputs import as_image

_SUFFIXES = (".zarr", ".tif", ".tiff")


@takes_settings
def restore_to_file(
    image: Any,
    psf: Any,
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    bits: int = 32,
    client: Any = None,
    **options: Any,
) -> Result:
    """Restore an image tile by tile into a file, with memory that follows the tile.

    The file appears only when it is complete. After an interruption, the same call restores only
    the tiles that are missing.

    Parameters
    ----------
    image : array_like or path
        As for `restore`, or a file that holds one image. A file supplies ``axes`` and
        ``pixel_size`` where it knows them and they are not given.
    psf, client, **options
        As for `restore`. A cluster's workers must see the input and output at the same paths.
    output : path
        A name ending in ``.ome.zarr`` or ``.ome.tif``.
    overwrite : bool
        Whether to replace an existing output. A file that the call reads is never replaced.
    bits : {32, 16}
        Write floats, or integers with a scale that the file records.

    Returns
    -------
    Result
        With the worst tile's status and error. Its image is a dask array that reads the file.

    Examples
    --------
    >>> import dask.array as da
    >>> import napari_smre as smre
    >>> counts = da.random.default_rng(0).poisson(5, (96, 96), chunks=48)
    >>> result = smre.restore_to_file(counts, None, "flat.ome.zarr", tile=48)
    >>> round(float(result.image.mean()))
    5
    """
    settings = make_settings(psf=psf, **options)
    if isinstance(image, str | os.PathLike):
        source, *others = read_calibration(Path(image))
        if others:
            raise ValueError(
                f"{image} holds {len(others) + 1} images. Use `napari-smre run`, which restores "
                "each, or pass one of them as an array."
            )
    else:
        source = ImageFile(as_image(image))
    if os.path.lexists(output):
        Inputs(files_behind(image, psf)).check(Path(output))
    run = restore_to_store(source, output, settings, client=client, overwrite=overwrite, bits=bits)
    with closing(run):
        result = finish(run)
    return replace(result, psf=like_given(result.psf, psf))


def restore_to_store(
    image: ImageFile,
    path: str | os.PathLike[str],
    settings: Settings,
    *,
    client: Any = None,
    overwrite: bool = False,
    bits: int = 32,
    notes: Sequence[Note] = (),
) -> Run[Result]:
    """Check the arguments now, and give the run that writes the file, with ``notes`` added."""
    path = Path(path)
    _check_output(path, overwrite)
    check_bits(bits)
    image = image.for_summing(settings.sum_axis)
    settings = _with_calibration(settings, image)
    parts = Parts(as_stack(image.data, settings), always_tile=True, client=client)
    return _write_alone(parts, image, path, overwrite, bits, notes)


def _is_zarr(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def _check_output(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"Cannot write {path}. End its name in .ome.zarr or .ome.tif.")
    if not path.parent.is_dir():
        raise ValueError(f"There is no folder {path.parent}. Create it, or choose another.")
    if os.path.lexists(path) and not overwrite:
        raise OutputExistsError(path)
    if path.is_dir() and not (_is_zarr(path) and ome_zarr.is_store(path)):
        raise ValueError(f"{path} is a folder that holds no result. Choose another name.")


def _with_calibration(settings: Settings, image: ImageFile) -> Settings:
    settings = replace(settings, axes=settings.axes or image.axes or None)
    if settings.pixel_size is not None or not image.pixel_size:
        return settings
    layout = as_stack(image.data, settings).layout
    sizes = [image.pixel_size.get(layout.axes[axis]) for axis in sorted(layout.frame)]
    return replace(settings, pixel_size=tuple(filter(None, sizes))) if all(sizes) else settings


def _write_alone(
    parts: Parts, source: ImageFile, path: Path, overwrite: bool, bits: int, notes: Sequence[Note]
) -> Run[Result]:
    with exclusive(path, "run"):
        _check_output(path, overwrite)  # Another writer may have finished since.
        return (yield from _write(parts, source, path, overwrite, bits, notes))


def _write(
    parts: Parts, source: ImageFile, path: Path, overwrite: bool, bits: int, notes: Sequence[Note]
) -> Run[Result]:
    stack = parts.stack
    axes = stack.layout.axes
    # OME has channels, but no colour samples.
    axes = axes if "C" in axes else axes.replace("S", "C")
    yield from parts.choose()
    store = TileStore.create(path, parts, axes)
    yield from parts.run(store.restore_part, lambda done: None)
    for target, pixels in parts.copies():
        store.write(target, pixels)

    yield Progress(stage=f"Writing {path.name}", fraction=1.0)
    result = parts.result(stack.like_input(store.read(store.image)))
    result = replace(result, notes=(*result.notes, *notes))
    pixel_size = _pixel_size(stack, source)
    if _is_zarr(path):
        folder, record = store.image, result_metadata(result, stack.settings, source)
        if bits == 16:
            folder = store.folder / "integers"
            record[RECORD_KEY] = write_integers(store.image, folder, store.stored_axes)._asdict()
        levels = yield from write_levels(folder, store.stored_axes)
        attributes = ome_attributes(folder, store.stored_axes, levels, pixel_size, source)
        attributes[ome_zarr.METADATA_KEY] = record | {"axes": axes, "shape": stack.layout.shape}
        _publish(folder, attributes, path, overwrite)
        written = intensities(stack.like_input(store.read(path.absolute())), record)
    else:
        save_result(
            path,
            result,
            stack.settings,
            axes=axes,
            pixel_size=pixel_size,
            channel_names=source.channel_names,
            source=source,
            bits=bits,
            overwrite=overwrite,
        )
        written = read_calibration(path)[0].data
    store.remove()
    return replace(result, image=written)


def _pixel_size(stack: Stack, source: ImageFile) -> dict[str, float]:
    """The file's calibration, and over it the one that the restoration used."""
    layout = stack.layout
    used = next(iter(stack.channels.values())).pixel_size
    letters = "".join(layout.axes[axis] for axis in layout.frame)
    return sizes_by_axis(source.pixel_size, layout.axes) | sizes_by_axis(used, letters)


def _publish(image: Path, attributes: dict[str, Any], path: Path, overwrite: bool) -> None:
    for left_by_a_kill in image.rglob("*.partial"):
        left_by_a_kill.unlink()
    zarr.open_group(str(image), mode="a").attrs.put(attributes)
    _check_output(path, overwrite)
    if os.path.lexists(path):
        # A rename is atomic, and deleting a folder is not.
        path.rename(image.parent / f"replaced-{os.urandom(4).hex()}")
    image.rename(path)
