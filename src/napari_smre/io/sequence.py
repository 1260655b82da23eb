"""Several files as one stack, as when planes or frames were saved one by one."""

from dataclasses import replace
from pathlib import Path

import dask.array as da
import numpy as np
from tifffile import natural_sorted

from napari_smre.io.image_file import ImageFile, distinct_letters
from napari_smre.io.reading import SUFFIXES


def files_in(folder: Path) -> list[Path]:
    """The folder's own images, with 2 before 10."""
    names = natural_sorted(path.name for path in folder.iterdir() if not path.name.startswith("."))
    return [folder / name for name in names if Path(name).suffix.lower() in SUFFIXES]


def misfit(files: dict[Path, list[ImageFile]]) -> str | None:
    """Why these files' images cannot be stacked, or None if they can."""
    described = {path: "; ".join(map(_shape, images)) for path, images in files.items()}
    (first, wanted), *others = described.items()
    return next(
        (
            f"{first.name} holds {wanted}, but {path.name} {own}"
            for path, own in others
            if own != wanted
        ),
        None,
    )


def _shape(image: ImageFile) -> str:
    return f"{' × '.join(map(str, image.data.shape))} {image.axes}".strip()


def stacked(files: dict[Path, list[ImageFile]], name: str) -> list[ImageFile]:
    """Each image of the first file with its like in the others, along a new first axis."""
    if why := misfit(files):
        raise ValueError(f"These files cannot be stacked: {why}. Open them one by one.")
    groups = list(zip(*files.values(), strict=True))
    return [_stack(group, f"{name} {group[0].name}" if groups[1:] else name) for group in groups]


def _stack(images: tuple[ImageFile, ...], name: str) -> ImageFile:
    first, arrays = images[0], [image.data for image in images]
    is_loaded = all(isinstance(array, np.ndarray) for array in arrays)
    sizes = dict(set.intersection(*(set(image.pixel_size.items()) for image in images)))
    notes = list(dict.fromkeys(note for image in images for note in image.notes))
    if any(image.pixel_size != sizes for image in images):
        notes.append("The files differ in pixel size, so the stack has none.")
        sizes = {}
    return replace(
        first,
        data=np.stack(arrays) if is_loaded else da.stack(arrays),
        # Nothing says whether the files are depths or times.
        axes=first.axes and distinct_letters([None, *first.axes]),
        pixel_size=sizes,
        name=name,
        notes=tuple(notes),
        unsummed={},
    )
