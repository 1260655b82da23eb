"""How each image of a batch fared, and the ``summary.csv`` that keeps this for a folder."""

import csv
import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from napari_smre.io.atomic import numbered_paths
from napari_smre.io.names import name_key
from napari_smre.io.result_file import read_metadata
from napari_smre.io.tables import SPREADSHEET_ENCODING, save_table, uncell

FAILED = "failed"
NOT_DONE = "not done"
REPLACED = "replaced"
_FIRST_RELEASES_COLUMNS = 7


class Row(NamedTuple):
    """``psf`` says where the data disagree with the batch's PSF, and is empty if they do not."""

    input: str
    image: str = ""
    status: str = NOT_DONE
    error: float = math.nan
    iterations: int | None = None
    output: str = ""
    message: str = ""
    uncertainty: float = math.nan
    psf: str = ""

    @property
    def label(self) -> str:
        return f"{self.input} [{self.image}]" if self.image else self.input

    @property
    def output_name(self) -> str:
        """Batches may have reached the folder by other paths, and from other systems."""
        return PureWindowsPath(self.output).name


def read_summary(folder: Path) -> tuple[Path, list[Row]]:
    """Where the folder's summary is or would be, and its rows."""
    return next(
        (path, earlier)
        for path in numbered_paths(folder / "summary.csv")
        if (earlier := _earlier_rows(path)) is not None
    )


def save_summary(folder: Path, rows: Sequence[Row]) -> Path:
    """Update the folder's summary. With no rows, none is begun.

    Other batches' rows stay, but not their claim to a result that has been replaced. So do the
    earlier rows of what this batch has not reached.
    """
    path, earlier = read_summary(folder)
    rows = _with_finished(rows, earlier, path)
    inputs, outputs = {row.input for row in rows}, {name_key(row.output_name) for row in rows}
    kept = []
    for row in (row for row in earlier if row.input not in inputs):
        is_taken = name_key(row.output_name) in outputs
        if row.output and not _describes(row, folder / row.output_name, None if is_taken else path):
            message = f"Its result {row.output_name} has since been replaced or removed."
            kept.append(Row(row.input, row.image, REPLACED, message=message))
        elif not (row.output and is_taken):  # Else it is one of these inputs, by another path.
            kept.append(row)
    if rows or kept != earlier:
        save_table(path, Row._fields, [*kept, *rows], overwrite=True, encoding=SPREADSHEET_ENCODING)
    return path


def _with_finished(rows: Sequence[Row], earlier: list[Row], summary: Path) -> list[Row]:
    """The rows, with an earlier batch's in place of those that are not done, if results stand."""
    waiting, finished = {row.input for row in rows if row.status == NOT_DONE}, defaultdict(list)
    for row in (row for row in earlier if row.output and row.input in waiting):
        if _describes(row, summary.parent / row.output_name, summary):
            finished[row.input].append(row)
    known = []
    for row in rows:
        alike = finished[row.input] if row.status == NOT_DONE else []
        known += [x for x in alike if row.image in ("", x.image)] or [row]
    return known


def _describes(row: Row, result: Path, summary: Path | None) -> bool:
    """Whether the row is of the result as it is now. One older than the summary is not read."""
    with suppress(OSError, ValueError, KeyError):
        if summary and result.stat().st_ctime_ns < summary.stat().st_mtime_ns:
            return True
        record = read_metadata(result) or {}
        error = None if math.isnan(row.error) else row.error
        return (record["error"], record["iterations"]) == (error, row.iterations)
    return False


def _earlier_rows(path: Path) -> list[Row] | None:
    """None if the file is not a summary of ours."""
    if not path.exists():
        return []
    with suppress(OSError, ValueError, csv.Error):
        with path.open(newline="", encoding=SPREADSHEET_ENCODING) as file:
            header, *rows = csv.reader(file)
        if tuple(header) in (Row._fields, Row._fields[:_FIRST_RELEASES_COLUMNS]):
            return [_parsed(*map(uncell, row)) for row in rows if row]
    return None


def _parsed(*cells: str) -> Row:
    file, image, status, error, iterations, output, message, *later = cells
    uncertainty, psf = later or ("", "")
    numbers = float(error or "nan"), int(iterations) if iterations else None
    return Row(file, image, status, *numbers, output, message, float(uncertainty or "nan"), psf)
