"""Which files a batch reads, and where each image's result goes."""

import mimetypes
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from napari_smre.batch.request import Remedies
from napari_smre.io.formats.ome_zarr import is_store
from napari_smre.io.names import name_key
from napari_smre.io.reading import SUFFIXES, ImageFile, companions, file_stem
from napari_smre.io.result_file import read_record

_ENDING = "_smre.ome.tif"
_OUR_NAMES = re.compile(r"_smre(_evidence|_low|_high)?\.ome\.tif$")


def find_inputs(given: Sequence[Path]) -> tuple[list[Path], list[Path]]:
    """The files named, and the images directly inside the folders named, each once.

    One file stands for a whole multi-file OME set. Second come our own files that were named among
    raw ones, as a shell's ``*.tif`` does, and that are passed over.
    """
    found: dict[Path, Path] = {}
    covered: set[Path] = set()
    ours = []
    for path in given:
        is_folder = path.is_dir() and not is_store(path) and path.suffix.lower() != ".zarr"
        if not is_folder and _is_ours(path):
            ours.append(path)
            continue
        files = sorted(filter(_is_raw_image, path.iterdir())) if is_folder else [path]
        if not files:
            raise ValueError(
                f"{path} has no raw {', '.join(SUFFIXES)} files. Subfolders are not searched."
            )
        for file in files:
            if (place := Path(os.path.realpath(file))) not in found and place not in covered:
                found[place] = file
                covered |= companions(file)
    return (list(found.values()), ours) if found else (list(dict.fromkeys(ours)), [])


def _is_raw_image(path: Path) -> bool:
    # Results may share the folder, and macOS leaves a ._name.tif beside every file.
    return path.suffix.lower() in SUFFIXES and not path.name.startswith(".") and not _is_ours(path)


def _is_ours(path: Path) -> bool:
    """The name tells too, for a file that was damaged."""
    with suppress(ValueError):
        if read_record(path):
            return True
    return bool(_OUR_NAMES.search(path.name))


class Outputs:
    """Gives every image a path of its own, the same whenever the same batch is run."""

    def __init__(self, output: str, inputs: Sequence[Path], remedies: Remedies) -> None:
        self.path = Path(output)
        suffix = self.path.suffix.lower()
        says_folder = output.endswith(("/", os.sep)) or self.path.is_dir()
        self.is_folder = suffix != ".zarr" and (says_folder or suffix not in (".tif", ".tiff"))
        if self.is_folder and not says_folder:
            if self.path.exists() or suffix in SUFFIXES or suffix in mimetypes.types_map:
                raise ValueError(f"{output} is not a .tif, a .zarr or a folder. {remedies.output}")
        elif not self.is_folder and len(inputs) > 1:
            raise ValueError(f"{len(inputs)} files cannot go into {output}. {remedies.output}")
        self.folder = self.path if self.is_folder else self.path.parent
        self._remedies = remedies
        self._stems = _distinct_stems(inputs)
        self._taken: set[str] = set()

    def for_images(self, file: Path, images: Sequence[ImageFile]) -> list[Path]:
        if not self.is_folder:
            if len(images) > 1:
                raise ValueError(f"{file} holds {len(images)} images. {self._remedies.output}")
            return [self.path]
        endings = ["_" + re.sub(r"[^\w.-]+", "_", image.name).strip("_")[:60] for image in images]
        return [self._claim(self._stems[file] + end) for end in (endings if images[1:] else [""])]

    def _claim(self, wanted: str) -> Path:
        stem, number = wanted, 1
        while name_key(stem) in self._taken:
            number += 1
            stem = f"{wanted}-{number}"
        self._taken.add(name_key(stem))
        return self.path / (stem + _ENDING)


def _distinct_stems(inputs: Sequence[Path]) -> dict[Path, str]:
    """Each file's stem; where stems clash, with its folder and extension."""
    counts = Counter(name_key(file_stem(file)) for file in inputs)
    return {
        file: stem
        if counts[name_key(stem := file_stem(file))] == 1
        else f"{file.resolve().parent.name}_{file.name.replace('.', '_')}"
        for file in inputs
    }
