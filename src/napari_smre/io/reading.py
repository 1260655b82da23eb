"""Open any supported file, or say why it cannot be opened."""

import errno
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from json import JSONDecodeError
from pathlib import Path
from types import ModuleType
from xml.etree.ElementTree import ParseError

import numpy as np
from liffile import LifFileError
from obffile import ObfFileError
from tifffile import TiffFileError

from napari_smre.imaging.psf import MeasuredPSF
from napari_smre.io.formats import imspector, leica, nikon, ome_zarr, picoquant, tiff, zeiss
from napari_smre.io.image_file import ImageFile, Unread, UnsupportedError
from napari_smre.pipeline.stack.axes import SPACE

__all__ = ["SUFFIXES", "ImageFile", "read_calibration", "read_images", "read_psf"]

SUFFIXES = (".tif", ".tiff", ".msr", ".obf", ".lif", ".nd2", ".czi", ".ptu", ".zarr")
_READERS = (tiff, imspector, leica, nikon, zeiss, picoquant)
_SUPPORTED = "TIFF, Imspector, Leica, Nikon, Zeiss, PicoQuant or OME-Zarr"
# Our readers raise EOFError where a file ends too soon, or contradicts itself.
_DAMAGE = (
    *(EOFError, struct.error, zlib.error, JSONDecodeError, ParseError),
    *(LifFileError, ObfFileError, TiffFileError),
)


def read_images(path: str | Path, lazy: bool = False) -> list[ImageFile]:
    """Every image in a file: at least one. Colour becomes channels, or grey if it is grey."""
    return [_without_colour(image) for image in _read(Path(path), lazy)]


def read_calibration(path: str | Path) -> list[ImageFile]:
    """The images as stored, without loading their pixels where the format allows."""
    return _read(Path(path), lazy=True)


def read_psf(path: str | Path) -> MeasuredPSF:
    """The file's only image as a PSF, with its pixel size if the file gives it."""
    image, *others = read_images(path)
    axes = image.axes or SPACE[-image.data.ndim :].rjust(image.data.ndim, "Q")
    axes = "".join(axis for axis, length in zip(axes, image.data.shape, strict=True) if length > 1)
    if others or not set(axes) <= set(SPACE):
        raise ValueError(
            f"{path} holds several images, channels or times. Save the PSF in a file of its own."
        )
    ordered = sorted(axes, key=SPACE.index)
    array = np.asarray(image.data).squeeze().transpose([axes.index(axis) for axis in ordered])
    known = set(axes) <= set(image.pixel_size)
    return MeasuredPSF(array, tuple(image.pixel_size[a] for a in ordered) if known else None)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a bad file into a ValueError that names the file."""
    try:
        yield
    except UnsupportedError as error:
        raise ValueError(f"{path} {error}") from error
    except FileNotFoundError as error:
        raise ValueError(f"There is no file {error.filename or path}. Check the name.") from error
    except PermissionError as error:
        raise ValueError(f"{path} may not be read. Check its permissions.") from error
    except MemoryError as error:
        raise ValueError(f"{path} does not fit in memory. Convert it to OME-TIFF.") from error
    except Exception as error:
        raise ValueError(f"{path} {_diagnosis(error)}") from error


def _diagnosis(error: Exception) -> str:
    """Libraries fail on sound files too, so only a broken structure or stream counts as damage."""
    if isinstance(error, ImportError):
        return f"needs a package that is not installed ({error}). Install it, and try again."
    if isinstance(error, _DAMAGE) or type(error).__module__.startswith("imagecodecs"):
        return f"is truncated or damaged ({error}). Copy or export it again."
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return f"could not be read ({error.strerror}). Check its path and its drive."
    return (
        f"could not be read ({type(error).__name__}: {error}). If another program opens it, "
        "export it from there as OME-TIFF; if not, copy it again."
    )


def format_of(path: Path) -> ModuleType | None:
    """The reader for what the file holds, whatever its name says."""
    if path.is_dir():
        return ome_zarr if ome_zarr.is_store(path) else None
    with explained(path), path.open("rb") as file:
        start = file.read(8)
    if not start:
        raise ValueError(f"{path} is empty. Copy or export it again.")
    return next((f for f in _READERS if start.startswith(f.SIGNATURES)), None)


def _read(path: Path, lazy: bool) -> list[ImageFile]:
    reader = format_of(path)
    if reader is None:
        raise ValueError(f"{path} is not a {_SUPPORTED} image. Export it as OME-TIFF.")
    with explained(path):
        found = reader.read(path, lazy)
        unread = [each for each in found if isinstance(each, Unread)]
        images = [each for each in found if isinstance(each, ImageFile) and each.data.size]
        if unread and not images:
            raise unread[0].error
    lost = [each.note for each in unread]
    images = [replace(image, notes=(*image.notes, *lost)) for image in images]
    if not images:
        raise ValueError(
            f"{path} holds no images. It may have been saved before anything was acquired, "
            "or not have been finished."
        )
    if len(found) == 1 or (len(images) == 1 and not unread):
        return [replace(images[0], name=file_stem(path))]
    names = [image.name or f"{file_stem(path)} {n}" for n, image in enumerate(images, 1)]
    return [
        replace(image, name=name if names.count(name) == 1 else f"{name} ({n})")
        for n, (image, name) in enumerate(zip(images, names, strict=True), 1)
    ]


def companions(path: Path) -> set[Path]:
    """Other files whose images this one gives too. None if it cannot be read."""
    with suppress(ValueError), explained(path):
        if format_of(path) is tiff:
            return tiff.companions(path)
    return set()


def file_stem(path: Path) -> str:
    """The name less its extension, of which ``.ome`` is a part."""
    stem = path.absolute().stem
    return stem[:-4] if stem.lower().endswith(".ome") else stem


def _without_colour(image: ImageFile) -> ImageFile:
    if "S" not in image.axes or "C" in image.axes:
        return image
    data, position = image.data, image.axes.index("S")
    if data.shape[position] not in (3, 4):
        return replace(image, axes=image.axes.replace("S", "C"))
    if isinstance(data, np.ndarray):
        red, green, blue, *fourth = np.moveaxis(data, position, 0)
        # A fourth sample that varies is data, not opacity.
        if all(np.ptp(alpha) == 0 for alpha in fourth):
            if np.array_equal(red, green) and np.array_equal(red, blue):
                return replace(image, data=red, axes=image.axes.replace("S", ""))
            data = data.take(range(3), position)
    names = ("Red", "Green", "Blue", "Alpha")[: data.shape[position]]
    return replace(image, data=data, axes=image.axes.replace("S", "C"), channel_names=names)
