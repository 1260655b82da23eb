"""The table of a batch: a row for each image."""

import math
from html import escape
from pathlib import Path

from qtpy.QtGui import QBrush, QColor
from qtpy.QtWidgets import QAbstractItemView, QTreeWidget, QTreeWidgetItem

from napari_smre.batch.summary import NOT_DONE, Row
from napari_smre.gui.controls import WARNING_COLOUR, tooltip
from napari_smre.pipeline.result import Status

_COLUMNS = {"File": 170, "Outcome": 85, "From specimen": 100, "PSF": 200, "Message": 200}


class OutcomeTable(QTreeWidget):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[Row] = []
        self.setHeaderLabels(list(_COLUMNS))
        for column, width in enumerate(_COLUMNS.values()):
            self.setColumnWidth(column, width)
        self.setRootIsDecorated(False)
        self.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.setToolTip(tooltip("Click a row to open raw and result. Ctrl-click adds another."))

    @property
    def selected(self) -> list[Row]:
        numbers = sorted(map(self.indexOfTopLevelItem, self.selectedItems()))
        return [self.rows[number] for number in numbers]

    def show_rows(self, rows: list[Row]) -> None:
        """Redraw only what has changed: a folder may hold thousands of files."""
        if len(rows) < len(self.rows):
            self.clear()
            self.rows = []
        for number, row in enumerate(rows):
            if number >= len(self.rows) or row is not self.rows[number]:
                _fill(self.topLevelItem(number) or QTreeWidgetItem(self), row)
        self.rows = rows


def describe_status(status: str) -> str:
    return "not converged" if status == Status.MAX_ITER else status


def _fill(item: QTreeWidgetItem, row: Row) -> None:
    name = " ".join(filter(None, (Path(row.input).name, row.image)))
    distance = "" if math.isnan(row.uncertainty) else f"{row.uncertainty:.0%}"
    message = row.message.replace(row.input, Path(row.input).name)
    is_sound = row.status in (NOT_DONE, Status.CONVERGED)
    cells = (name, describe_status(row.status), distance, row.psf, message)
    for column, (text, warns) in enumerate(zip(cells, (0, not is_sound, 0, 1, 0), strict=True)):
        item.setText(column, text)
        item.setToolTip(column, text and f"<p>{escape(text)}</p>")
        item.setForeground(column, QBrush(QColor(WARNING_COLOUR)) if warns else QBrush())
