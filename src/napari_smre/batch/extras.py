"""What a batch can write beside each result. An entry in `EXTRAS` is also a flag of the command."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, permutations
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from napari_smre.batch.job import Job
from napari_smre.io.atomic import atomic_path, numbered_paths
from napari_smre.io.channel_notes import channel_names
from napari_smre.io.reading import file_stem
from napari_smre.io.result_file import save_image
from napari_smre.io.settings_codec import encode_settings
from napari_smre.io.tables import SPREADSHEET_ENCODING, colocalisation_columns, save_table
from napari_smre.pipeline.evidence import find_evidence
from napari_smre.pipeline.result import Run

if TYPE_CHECKING:
    import pandas as pd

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
        windows = job.request.map_windows or job.settings.windows
        job = replace(job, settings=replace(job.settings, windows=windows))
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
        job.written.append(f"The {self.name} is in {path.name}.")


@dataclass(frozen=True)
class Table(_Extra):
    """A DataFrame for each image. One CSV holds them all, with the columns input and image.

    ``options`` names those of the `Request` that its rows depend on.
    """

    options: tuple[str, ...] = ()

    def write(self, job: Job) -> "Run[pd.DataFrame]":
        # pandas is slow to load, and most batches need none.
        import pandas as pd

        path = self._part(job.path)
        options = {name: getattr(job.request, name) for name in self.options}
        with suppress(OSError, ValueError, KeyError):
            part = json.loads(path.read_bytes())
            if not job.difference(part) and part["options"] == options:
                table = pd.DataFrame(part["data"], columns=part["columns"])
                table.attrs = part["attrs"]
                return table
        table = yield from self.make(job)
        part = {"label": job.label, "options": options, "attrs": table.attrs}
        part |= self._record(job) | table.to_dict("split")
        path.parent.mkdir(exist_ok=True)
        with atomic_path(path, overwrite=True) as partial:
            partial.write_text(json.dumps(part, default=np.generic.item))
        return table

    def forget(self, result: Path) -> None:
        """Drop the rows that came with an earlier result at this path."""
        self._part(result).unlink(missing_ok=True)

    def results_in(self, folder: Path) -> list[Path]:
        """The results that have rows, whichever batch made them and however later ones fared."""
        ending = f".{self.name}.json"
        parts = sorted((folder / _PARTS).glob(f"*{ending}"))
        return [x for part in parts if (x := folder / part.name.removesuffix(ending)).exists()]

    def gather(self, wanted: Path, results: Iterable[Path]) -> Path | None:
        """Join the rows of these results' images. A table that was edited is kept."""
        layouts, rows = [], []
        for result in results:
            with suppress(FileNotFoundError, KeyError):
                part = json.loads(self._part(result).read_bytes())
                label = dict(zip(("input", "image"), part["label"], strict=True))
                layouts.append(part["columns"])
                rows += [label | dict(zip(part["columns"], x, strict=True)) for x in part["data"]]
        # The widest first, so that channel and frame stay in front in a mixed folder.
        header = dict.fromkeys(chain(("input", "image"), *sorted(layouts, key=len, reverse=True)))
        path = next(filter(_is_replaceable, numbered_paths(wanted)))
        if len(header) == 2 and not path.exists():
            return None
        rows.sort(key=itemgetter("input"))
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


def _objects(job: Job) -> "Run[pd.DataFrame]":
    from napari_smre.pipeline.objects import object_table

    table = yield from object_table(job.image.data, job.settings)
    if "c" in table:
        names = _channel_names(job)
        table.insert(0, "channel", [names[number] for number in table.c])
    return table


def _colours(job: Job) -> "Run[pd.DataFrame]":
    """A row for each channel against each other one."""
    import pandas as pd

    from napari_smre.pipeline.colocalisation import colocalise

    names, rows = _channel_names(job), []
    if not names[1:]:
        job.written.append("It has one channel, and so no row in the table of colours.")
        return pd.DataFrame()
    if job.settings.pixel_size is None:
        raise ValueError("The distance is in nm, and the image has no pixel size. Give one.")
    objects = yield from _OBJECTS.write(job)
    for pair in permutations(range(len(names)), 2):
        first, second = (objects[objects.c == number] for number in pair)
        row = {"channel": names[pair[0]], "other": names[pair[1]]}
        counts = {"objects": len(first), "other_objects": len(second)}
        found = colocalise(first, second, job.request.within) if all(counts.values()) else None
        rows.append(row | counts | (colocalisation_columns(found) if found else {}))
    return pd.DataFrame(rows)


def _channel_names(job: Job) -> list[str]:
    lengths = dict(zip(job.image.axes, job.image.data.shape, strict=True))
    count = 1 if job.settings.sum_axis == "C" else lengths.get("C", 1)
    return channel_names(job.image.channel_names, count)


_OBJECTS = Table("objects", "Also write one table of all images' spots and clusters.", _objects)
EXTRAS: dict[str, Map | Table] = {
    extra.name: extra
    for extra in (
        Map("evidence", "Also write a map of the supported features.", _evidence),
        _OBJECTS,
        Table(
            "colours",
            "Also write one table with each image's share of objects that have one of another "
            "channel within this distance in nm, beside what chance gives.",
            _colours,
            ("within",),
        ),
    )
}
