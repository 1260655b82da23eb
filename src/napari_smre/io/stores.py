"""Restore an image of any size straight to OME-Zarr or OME-TIFF, resumably."""

import os
from collections.abc import Callable, Collection
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import zarr

from napari_smre.io.atomic import OutputExistsError, move_into_place
from napari_smre.io.formats import ome_zarr
from napari_smre.io.formats.integer_scale import RECORD_KEY, check_bits, intensities
from napari_smre.io.image_file import ImageFile
from napari_smre.io.locks import exclusive
from napari_smre.io.protection import Inputs, check_not_copied_from, files_behind
from napari_smre.io.pyramid import ome_attributes, write_integers, write_levels
from napari_smre.io.reading import read_calibration
from napari_smre.io.result_file import (
    picture_paths,
    picture_record,
    read_record,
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
_Amend = Callable[[Result], Result]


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
        A name ending in ``.ome.zarr`` or ``.ome.tif``. With ``intervals=True``, two more files
        lie beside it, with ``_low`` and ``_high`` before that ending.
    overwrite : bool
        Whether to replace an existing output. A file that the call reads is never replaced.
    bits : {32, 16}
        Write floats, or integers with a scale that the file records.

    Returns
    -------
    Result
        With the worst tile's status and error. Its pictures are dask arrays that read the files.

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
    if taken := [
        *filter(os.path.lexists, picture_paths(Path(output), settings.intervals).values())
    ]:
        inputs = Inputs(files_behind(image, psf))
        for path in taken:
            inputs.check(path)
            check_not_copied_from(path, source.data)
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
    amend: _Amend = lambda result: result,
    done: Collection[str] = (),
) -> Run[Result]:
    """Check the arguments now, and give the run that writes the files.

    ``amend`` changes what is recorded. The files of the pictures in ``done`` are left as they are.
    """
    paths = picture_paths(Path(path), settings.intervals)
    outputs = _Outputs(paths, [name for name in paths if name not in done], overwrite, bits)
    outputs.check()
    check_bits(bits)
    image = image.for_summing(settings.sum_axis)
    settings = _with_calibration(settings, image)
    parts = Parts(as_stack(image.data, settings), always_tile=True, client=client)
    return _write_alone(parts, image, outputs, amend)


@dataclass(frozen=True)
class _Outputs:
    """The path of each picture, and the pictures that are ``wanted``."""

    paths: dict[str, Path]
    wanted: list[str]
    overwrite: bool
    bits: int

    def check(self) -> None:
        for picture in self.wanted:
            _check_output(self.paths[picture], self.overwrite)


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


def _write_alone(parts: Parts, source: ImageFile, outputs: _Outputs, amend: _Amend) -> Run[Result]:
    with ExitStack() as locks:
        for path in outputs.paths.values():
            locks.enter_context(exclusive(path, "run"))
        outputs.check()  # Another writer may have finished since.
        return (yield from _write(parts, source, outputs, amend))


def _write(parts: Parts, source: ImageFile, outputs: _Outputs, amend: _Amend) -> Run[Result]:
    stack, paths = parts.stack, outputs.paths
    yield from parts.choose()
    store = TileStore.create(paths["image"], parts, _ome_axes(stack))
    yield from parts.run(store.restore_part, lambda done: None)
    for target, pixels in parts.copies():
        for picture in paths:
            store.write(picture, target, pixels)

    result = parts.result(**{x: stack.like_input(store.read(store.folder / x)) for x in paths})
    result = amend(result)
    complete = {}
    for picture in outputs.wanted:
        yield Progress(stage=f"Writing {paths[picture].name}", fraction=1.0)
        complete[picture] = yield from _complete(store, stack, source, result, picture, outputs)
    # Together, and the result last: an interruption must not leave some in the way of a rerun.
    outputs.check()
    for picture in reversed(complete):
        _publish(complete[picture], paths[picture])
    written = {picture: _read_back(store, stack, path) for picture, path in paths.items()}
    store.remove()
    return replace(result, **written)


def _ome_axes(stack: Stack) -> str:
    """OME has channels, but no colour samples."""
    axes = stack.layout.axes
    return axes if "C" in axes else axes.replace("S", "C")


def _complete(
    store: TileStore,
    stack: Stack,
    source: ImageFile,
    result: Result,
    picture: str,
    outputs: _Outputs,
) -> Run[Path]:
    """Make a picture's file from its tiles, still inside the store."""
    axes, pixel_size = _ome_axes(stack), _pixel_size(stack, source)
    if not _is_zarr(outputs.paths[picture]):
        file = store.folder / f"{picture}.ome.tif"
        save_result(
            file,
            result,
            stack.settings,
            axes=axes,
            pixel_size=pixel_size,
            channel_names=source.channel_names,
            source=source,
            picture=picture,
            bits=outputs.bits,
            overwrite=True,
        )
        return file
    record = result_metadata(result, stack.settings, source) | picture_record(picture)
    folder = floats = store.folder / picture
    if outputs.bits == 16:
        folder = store.folder / f"{picture}-integers"
        record[RECORD_KEY] = write_integers(floats, folder, store.stored_axes)._asdict()
    levels = yield from write_levels(folder, store.stored_axes)
    attributes = ome_attributes(folder, store.stored_axes, levels, pixel_size, source)
    attributes[ome_zarr.METADATA_KEY] = record | {"axes": axes, "shape": stack.layout.shape}
    for left_by_a_kill in folder.rglob("*.partial"):
        left_by_a_kill.unlink()
    zarr.open_group(str(folder), mode="a").attrs.put(attributes)
    return folder


def _read_back(store: TileStore, stack: Stack, path: Path) -> Any:
    if _is_zarr(path):
        return intensities(stack.like_input(store.read(path.absolute())), read_record(path))
    return read_calibration(path)[0].data


def _pixel_size(stack: Stack, source: ImageFile) -> dict[str, float]:
    """The file's calibration, and over it the one that the restoration used."""
    layout = stack.layout
    used = next(iter(stack.channels.values())).pixel_size
    letters = "".join(layout.axes[axis] for axis in layout.frame)
    return sizes_by_axis(source.pixel_size, layout.axes) | sizes_by_axis(used, letters)


def _publish(complete: Path, path: Path) -> None:
    if complete.is_file():
        move_into_place(complete, path)
        return
    if os.path.lexists(path):
        # A rename is atomic, and deleting a folder is not.
        path.rename(complete.with_name(f"replaced-{os.urandom(4).hex()}"))
    complete.rename(path)
