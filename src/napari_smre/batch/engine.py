"""Restore every image that is not done yet, whatever the others do."""

import math
import os
import time
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from napari_smre.batch.calibration import calibrated
from napari_smre.batch.extras import EXTRAS, Map, Table
from napari_smre.batch.job import Job
from napari_smre.batch.paths import Outputs, find_inputs
from napari_smre.batch.psf import psf_of_each
from napari_smre.batch.request import Request
from napari_smre.batch.summary import FAILED, Row, save_summary
from napari_smre.imaging.notes import Kind, stored_notes
from napari_smre.io.channel_notes import channel_names, merged
from napari_smre.io.locks import exclusive
from napari_smre.io.protection import Inputs
from napari_smre.io.reading import file_stem, read_images
from napari_smre.io.result_file import picture_paths
from napari_smre.pipeline.result import PICTURES, Progress, Run, Status
from napari_smre.pipeline.settings import Settings

# The tables grow with the batch, so writing them after every image would be quadratic.
_TABLES_SHARE_OF_TIME = 0.02
_WAIT_FOR_TABLES_SECONDS = 60


class Update(NamedTuple):
    """News of ``file``, which is input ``number`` counted from 0, and a row for each of its images.

    ``progress`` is that of the image at work, and ``finished`` is a row that has just ended.
    """

    number: int
    file: Path
    rows: tuple[Row, ...]
    progress: Progress | None = None
    finished: Row | None = None


class Batch:
    """Files, or folders of them, and where their results go.

    ``also_read`` are the files of the PSF and settings, which are never replaced either, and
    ``options`` are those of `Request`. Raises ValueError if the request itself is wrong.

    Attributes
    ----------
    inputs
        The files to restore.
    passed_over
        Files that were named, but that are our own outputs.
    summary, tables
        The summary of an output folder, and each `Table` by its name, once they are written.
    """

    def __init__(
        self,
        paths: Sequence[str | Path],
        output: str | Path,
        settings: Settings,
        *,
        also_read: Iterable[str | Path] = (),
        **options: Any,
    ) -> None:
        self._request = Request(settings=settings, **options)
        self._extras = [EXTRAS[name] for name in self._request.extras]
        self.inputs, self.passed_over = find_inputs([*map(Path, paths)])
        self._is_one_file = self.inputs == [*map(Path, paths)] and not paths[1:]
        self._outputs = Outputs(os.fspath(output), self.inputs, self._request.remedies)
        self._read = Inputs([*self.inputs, *self.passed_over, *also_read])
        self._rows = {file: [Row(str(file))] for file in self.inputs}
        self._tables_due, self._has_news = 0.0, False
        self.summary: Path | None = None
        self.tables: dict[str, Path] = {}

    @property
    def rows(self) -> list[Row]:
        """One for each image, or for each file that has not been opened."""
        return [row for rows in self._rows.values() for row in rows]

    def run(self) -> Generator[Update, None, None]:
        """Do the work, once. Closing this stops it, and a new batch picks up the rest."""
        self._outputs.folder.mkdir(parents=True, exist_ok=True)
        try:
            for number, file in enumerate(self.inputs):
                with closing(self._restore_file(file)) as news:
                    for each in news:
                        progress = each if isinstance(each, Progress) else None
                        finished = each if isinstance(each, Row) else None
                        self._has_news |= finished is not None
                        self._save_tables_if_due()
                        yield Update(number, file, tuple(self._rows[file]), progress, finished)
        finally:
            self._save_tables()

    def _restore_file(self, file: Path) -> Generator[Progress | Row, None, None]:
        rows = self._rows[file]
        yield Progress(stage="Reading")
        try:
            images = read_images(file)
            paths = self._outputs.for_images(file, images)
        except Exception as error:  # Even a fault of ours must not cost the other files.
            rows[0] = rows[0]._replace(status=FAILED, message=_cause(error))
            yield rows[0]
            return
        rows[:] = [Row(str(file), image.name if images[1:] else "") for image in images]
        one_psf = self._request.one_psf and bool(images[1:] or not self._is_one_file)
        psfs = psf_of_each(images, self._request.settings.psf)
        for index, (image, path, psf) in enumerate(zip(images, paths, psfs, strict=True)):
            try:
                settings, image, notes = calibrated(self._request, image, psf)
                settings = replace(settings, narrow_psf=False) if one_psf else settings
                job = Job(
                    rows[index][:2], image, settings, path, self._request, self._read, one_psf
                )
                rows[index] = yield from self._restore_image(job, rows[index], notes)
            except Exception as error:
                rows[index] = rows[index]._replace(status=FAILED, message=_cause(error))
            yield rows[index]

    def _restore_image(self, job: Job, row: Row, notes: list[str]) -> Run[Row]:
        record = yield from job.write()
        if job.is_new:
            for table in _tables():
                table.forget(job.path)
        status = record["status"]
        for extra in self._extras:
            try:
                yield from extra.write(job)
            except Exception as error:
                status = FAILED
                job.notes.append(f"The result is there, but not its {extra.name}: {_cause(error)}")
        maps = [extra.path(job.path) for extra in EXTRAS.values() if isinstance(extra, Map)]
        job.note_outdated([picture_paths(job.path, True)[end] for end in PICTURES[1:]] + maps)
        channels = record.get("channels", [record])
        each = (stored_notes(x["notes"], x.get("note_kinds", ())) for x in channels)
        own = merged(each, channel_names(job.image.channel_names, len(channels)))
        # What went wrong comes first, and else what is to be said of the data.
        ending = record["message"]
        told = [*own, ending] if record["status"] == Status.CONVERGED else [ending, *own]
        return row._replace(
            status=status,
            error=_figure(record, "error"),
            iterations=record["iterations"],
            output=str(job.path),
            message=" ".join([*job.notes, *job.image.notes, *notes, *told, *job.written]),
            uncertainty=_figure(record, "uncertainty"),
            psf=" ".join(note for note in own if note.kind is Kind.PSF_TOO_WIDE),
        )

    def _save_tables_if_due(self) -> None:
        if self._has_news and (start := time.monotonic()) >= self._tables_due:
            self._has_news = False
            # The last attempt, at the end of the batch, reports what is wrong.
            with suppress(OSError, ValueError):
                self._save_tables()
            self._tables_due = start + (time.monotonic() - start) / _TABLES_SHARE_OF_TIME

    def _save_tables(self) -> None:
        outputs, folder = self._outputs, self._outputs.folder
        with exclusive(folder / "summary.csv", "update", wait=_WAIT_FOR_TABLES_SECONDS):
            # Without rows, it only checks whether a result that it lists has been replaced.
            summary = save_summary(folder, self.rows if outputs.is_folder else [])
            self.summary = summary if outputs.is_folder else None
            for table in (extra for extra in self._extras if isinstance(extra, Table)):
                if outputs.is_folder:
                    path = table.gather(folder / f"{table.name}.csv", table.results_in(folder))
                else:
                    wanted = folder / f"{file_stem(outputs.path)}_{table.name}.csv"
                    path = table.gather(wanted, [outputs.path] if self.rows[0].output else [])
                if path:
                    self.tables[table.name] = path


def _tables() -> list[Table]:
    return [extra for extra in EXTRAS.values() if isinstance(extra, Table)]


def _figure(record: dict[str, Any], name: str) -> float:
    return math.nan if record.get(name) is None else record[name]


def _cause(error: Exception) -> str:
    if isinstance(error, ValueError):
        return str(error)
    if isinstance(error, OSError):
        return f"Reading or writing failed ({error}). Check free space and permissions."
    return f"{type(error).__name__}: {error}"
