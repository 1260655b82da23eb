"""A part of the form: labelled rows that line up."""

from typing import Any

from qtpy.QtCore import QEvent, QObject, QSize, Signal
from qtpy.QtWidgets import QComboBox, QLabel, QSizePolicy, QSlider, QVBoxLayout, QWidget

from napari_smre.gui.controls import Note, in_a_row, tooltip
from napari_smre.gui.form.field import Field
from napari_smre.pipeline.settings import OPTIONS

_LABEL_MARGIN = 10


class _RowLabel(QLabel):
    """As wide as ``longest`` would be, in whatever font the theme brings."""

    def __init__(self, text: str, longest: str) -> None:
        super().__init__(text)
        self._longest = longest
        self.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Preferred)

    def sizeHint(self) -> QSize:
        width = max(map(self.fontMetrics().horizontalAdvance, (self._longest, self.text())))
        return QSize(width + _LABEL_MARGIN, super().sizeHint().height())


class Section(QWidget):
    """Labelled rows that pass on their controls' changes."""

    changed = Signal()
    longest_label = OPTIONS["time_window"].label

    def __init__(self) -> None:
        super().__init__()
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(2)
        self.rows: dict[Any, QWidget] = {}

    def add(self, label: str, help: str, control: Any, *beside: Any) -> Any:
        """Add a row, and give the control back."""
        row, name = QWidget(), _RowLabel(label, self.longest_label)
        in_a_row(row, name, control, *beside, stretch=1)
        for widget in (row, getattr(control, "native", control)):
            widget.setToolTip(tooltip(help))
        for wheeled in (*row.findChildren(QComboBox), *row.findChildren(QSlider)):
            wheeled.installEventFilter(self)
        control.changed.connect(self._control_changed)
        self.column.addWidget(row)
        self.rows[control] = row
        return control

    def add_setting(self, name: str, control: Any, *beside: Any) -> Any:
        return self.add(OPTIONS[name].label, OPTIONS[name].help, control, *beside)

    def add_number(self, name: str, **field: Any) -> Field:
        return self.add_setting(name, Field(OPTIONS[name].label, **field))

    def add_note(self) -> Note:
        note = Note()
        self.column.addWidget(note)
        note.hide()
        return note

    def show_row(self, control: Any, visible: bool) -> None:
        self.rows[control].setVisible(visible)

    def refresh(self) -> None:
        """Bring the rows and notes into line with the values."""

    def eventFilter(self, control: QObject | None, event: QEvent | None) -> bool:
        # The wheel scrolls the form, and must not change what passes under the mouse.
        if event is None or event.type() != QEvent.Type.Wheel:
            return False
        event.ignore()
        return True

    def _control_changed(self) -> None:
        self.refresh()
        self.changed.emit()
