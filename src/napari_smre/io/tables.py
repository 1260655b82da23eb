"""CSV tables that a spreadsheet shows as they were written."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from napari_smre.io.atomic import atomic_path

if TYPE_CHECKING:
    from napari_smre.pipeline.colocalisation import Colocalisation

# The byte-order mark makes Excel read file names as UTF-8.
SPREADSHEET_ENCODING = "utf-8-sig"


def save_table(
    path: str | Path,
    header: Sequence[str],
    rows: Iterable[Iterable[object]],
    *,
    overwrite: bool,
    encoding: str = "utf-8",
) -> None:
    with (
        atomic_path(path, overwrite=overwrite) as partial,
        partial.open("w", newline="", encoding=encoding, errors="backslashreplace") as file,
    ):
        csv.writer(file).writerows(map(cell, row) for row in (header, *rows))


def colocalisation_columns(found: "Colocalisation") -> dict[str, object]:
    """The figures of one channel against another, for a row of a table."""
    columns = {name: getattr(found, name) for name in ("within", "unit", "share", "chance")}
    columns |= zip(("chance_low", "chance_high"), found.chance_interval, strict=True)
    columns["p_value"] = found.p_value
    axes = "zyx"[-len(found.shift) :]
    for axis, shift, error in zip(axes, found.shift, found.shift_error, strict=True):
        columns |= {f"shift_{axis}": shift, f"shift_{axis}_error": error}
    return columns


def cell(value: object) -> object:
    """Empty for an unknown number; text that would be taken for a formula gets an apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return "" if isinstance(value, float) and math.isnan(value) else value


def uncell(text: str) -> str:
    """The text that `cell` was given."""
    return text[1:] if text.startswith("'") and cell(text[1:]) == text else text
