"""What a batch can write beside each result. An entry in `EXTRAS` is also a flag of the command."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_smre.batch.job import Job
from napari_smre.io.atomic import atomic_path, numbered_paths
from napari_smre.io.reading import file_stem
from napari_smre.io.result_file import save_image
from napari_smre.io.settings_codec import encode_settings
from napari_smre.io.tables import SPREADSHEET_ENCODING, save_table
from napari_smre.pipeline.evidence import find_evidence
from napari_smre.pipeline.result import Run

# Each image's rows wait here, so that a table survives a kill and grows over several batches.
_PARTS = ".smre-tables"


@dataclass(frozen=True)
class _Extra:
    """``make`` works from the raw ``job.image`` and from ``job.settings``."""

    name: str
    help: str
    make: Callable[[Job], Run[Any]]

    def _record(self, job: Job) -> dict[str, Any]:
        return {
            "format": f"napari-smre {self.name}",
            "version": 1,
            "source": {"name": job.image.name, "fingerprint": job.image.fingerprint},
            "settings": encode_settings(job.settings),
        }


class Map(_Extra):
    """An array with the image's axes, as ``RESULT_name.ome.tif``."""

    def path(self, result: Path) -> Path:
        return result.with_name(f"{file_stem(result)}_{self.name}.ome.tif")

    def write(self, job: Job) -> Run[None]:
        path, image, record = self.path(job.path), job.image, self._record(job)
        if not job.existing(path, record["format"]):
            save_image(
                path,
                (yield from self.make(job)),
                image.axes,
                image.pixel_size,
                record=record,
                channel_names=image.channel_names,
                source=image,
                overwrite=job.request.overwrite,
            )
        job.notes.append(f"The {self.name} is in {path.name}.")


class Table(_Extra):
    """A DataFrame for each image. One CSV holds them all, with the columns input and image."""

    def write(self, job: Job) -> Run[None]:
        part = self._part(job.path)
        with suppress(OSError, ValueError, KeyError):
            if not job.difference(json.loads(part.read_bytes())):
                return
        table = (yield from self.make(job)).to_dict("split")
        part.parent.mkdir(exist_ok=True)
        with atomic_path(part, overwrite=True) as partial:
            partial.write_text(json.dumps(self._record(job) | table, default=np.generic.item))

    def forget(self, result: Path) -> None:
        """Drop the rows that came with an earlier result at this path."""
        self._part(result).unlink(missing_ok=True)

    def gather(self, wanted: Path, results: Iterable[tuple[str, str, Path]]) -> Path | None:
        """Join the rows of each ``(input, image, result)``. A table that was edited is kept."""
        header, rows = dict.fromkeys(("input", "image")), []
        for file, image, result in results:
            with suppress(FileNotFoundError):
                part = json.loads(self._part(result).read_bytes())
                header |= dict.fromkeys(part["columns"])
                named = (dict(zip(part["columns"], row, strict=True)) for row in part["data"])
                rows += [{"input": file, "image": image} | row for row in named]
        path = next(filter(_is_replaceable, numbered_paths(wanted)))
        if len(header) == 2 and not path.exists():
            return None
        cells = ([row.get(column, "") for column in header] for row in rows)
        save_table(path, list(header), cells, overwrite=True, encoding=SPREADSHEET_ENCODING)
        _checksum_file(path).write_text(_checksum(path))
        return path

    def _part(self, result: Path) -> Path:
        return result.parent / _PARTS / f"{result.name}.{self.name}.json"


def _is_replaceable(table: Path) -> bool:
    with suppress(OSError):
        return _checksum_file(table).read_text() == _checksum(table)
    return not table.exists()


def _checksum_file(table: Path) -> Path:
    return table.parent / _PARTS / f"{table.name}.sha256"


def _checksum(table: Path) -> str:
    return hashlib.sha256(table.read_bytes()).hexdigest()


def _evidence(job: Job) -> Run[np.ndarray]:
    return (yield from find_evidence(job.image.data, job.settings)).strength


def _objects(job: Job) -> Run[Any]:
    # pandas is slow to load, and most batches need none.
    from napari_smre.pipeline.objects import object_table

    return (yield from object_table(job.image.data, job.settings))


EXTRAS: dict[str, Map | Table] = {
    extra.name: extra
    for extra in (
        Map("evidence", "Also write a map of the supported features.", _evidence),
        Table("objects", "Also write one table of all images' spots and clusters.", _objects),
    )
}
