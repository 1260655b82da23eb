"""How each image of a batch fared: on the screen and as an exit code."""

import math
from collections import Counter
from collections.abc import Sequence
from enum import IntEnum

from napari_smre.batch.summary import FAILED, NOT_DONE, Row


class ExitCode(IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def exit_code(rows: Sequence[Row]) -> ExitCode:
    statuses = {row.status for row in rows}
    if NOT_DONE in statuses:
        return ExitCode.INTERRUPTED
    if FAILED in statuses:
        return ExitCode.FAILED
    return ExitCode.OK if statuses == {"converged"} else ExitCode.NOT_CONVERGED


def format_table(rows: Sequence[Row]) -> str:
    lines = [("Input", "Status", "Error", "Output")] + [
        (
            row.label,
            row.status,
            "" if math.isnan(row.error) else f"{100 * row.error:.2g}%",
            row.output,
        )
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    table = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
    counts = Counter(row.status for row in rows)
    table.append(", ".join(f"{n} {status}" for status, n in counts.items()))
    return "\n".join([*table, *(f"{row.label}: {row.psf}" for row in rows if row.psf)])
