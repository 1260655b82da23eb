"""The table of a batch: a row for each image."""

import math
from pathlib import Path

from qtpy.QtGui import QBrush, QColor
from qtpy.QtWidgets import QAbstractItemView, QTreeWidget, QTreeWidgetItem

from napari_smre.batch.summary import NOT_DONE, Row
from napari_smre.gui.controls import WARNING_COLOUR, as_text, tooltip
from napari_smre.pipeline.result import Status

_COLUMNS = {"File": 170, "Outcome": 85, "From specimen": 100, "PSF": 260, "Message": 200}
_AT_WORK = "restoring…"


class OutcomeTable(QTreeWidget):
    def __init__(self) -> None:
        super().__init__()
        self.rows: list[Row] = []
        self._at_work: Row | None = None
        self.setHeaderLabels(list(_COLUMNS))
        for column, width in enumerate(_COLUMNS.values()):
            self.setColumnWidth(column, width)
        self.setRootIsDecorated(False)
        self.setSelectionMode(QAbstractItemView.SelectionMode.ExtendedSelection)
        self.setToolTip(tooltip("Click a row to open raw and result. Ctrl-click adds another."))

    @property
    def selected(self) -> list[Row]:
        """In the table's order, but with the one that was clicked last at the end."""
        items = sorted(self.selectedItems(), key=self.indexOfTopLevelItem)
        items.sort(key=lambda item: item is self.currentItem())
        return [self.rows[self.indexOfTopLevelItem(item)] for item in items]

    def show_rows(self, rows: list[Row], at_work: Row | None = None) -> None:
        """Redraw only what has changed: a folder may hold thousands of files."""
        if len(rows) < len(self.rows):
            self.clear()
            self.rows = []
        for number, row in enumerate(rows):
            is_new = number >= len(self.rows) or row is not self.rows[number]
            if is_new or (row is at_work) != (row is self._at_work):
                item = self.topLevelItem(number) or QTreeWidgetItem(self)
                _fill(item, row._replace(status=_AT_WORK) if row is at_work else row)
        self.rows, self._at_work = rows, at_work


def describe_status(status: str) -> str:
    return "not converged" if status == Status.MAX_ITER else status


def _fill(item: QTreeWidgetItem, row: Row) -> None:
    name = " ".join(filter(None, (Path(row.input).name, row.image)))
    distance = "" if math.isnan(row.uncertainty) else f"{row.uncertainty:.0%}"
    message = row.message.replace(row.input, Path(row.input).name)
    is_sound = row.status in (NOT_DONE, _AT_WORK, Status.CONVERGED)
    cells = (name, describe_status(row.status), distance, row.psf.replace(". ", ".\n"), message)
    for column, (text, warns) in enumerate(zip(cells, (0, not is_sound, 0, 1, 0), strict=True)):
        item.setText(column, text)
        item.setToolTip(column, as_text(text))
        item.setForeground(column, QBrush(QColor(WARNING_COLOUR)) if warns else QBrush())
