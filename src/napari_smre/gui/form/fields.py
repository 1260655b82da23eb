"""The form's building blocks: labelled rows, notes and number fields."""

import math
import re
import textwrap
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from magicgui.widgets import ComboBox, LineEdit
from napari.layers import Image
from napari.viewer import ViewerModel
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import (
    QComboBox,
    QHBoxLayout,
    QLabel,
    QMenu,
    QPushButton,
    QSizePolicy,
    QSlider,
    QVBoxLayout,
    QWidget,
)

from napari_smre.pipeline.settings import OPTIONS

# Readable on both of napari's backgrounds.
_WARNING_COLOUR = "#d9730d"
_TYPING_MILLISECONDS = 500
_SLIDER_STEPS = 200


def tooltip(text: str) -> str:
    """Qt wraps only rich text."""
    return textwrap.fill(text, 60)


def button(text: str, help: str, menu: QMenu | None = None) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tooltip(help))
    if menu is not None:
        made.setMenu(menu)
        made.setText(f"{text} ▾")
        made.setStyleSheet("QPushButton::menu-indicator { width: 0; }")
    return made


def side_by_side(owner: QWidget, *parts: Any, stretch: int | None = None) -> None:
    """Lay Qt or magicgui widgets in a row. The one at ``stretch`` takes the spare width."""
    layout = QHBoxLayout(owner)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for position, part in enumerate(parts):
        widget = getattr(part, "native", part)
        if isinstance(widget, QComboBox) and position == stretch:
            # A long layer name must not widen the dock.
            widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        layout.addWidget(widget, int(position == stretch))


def image_picker(viewer: ViewerModel, wanted: Callable[[Image], bool] = lambda _: True) -> ComboBox:
    """A list of the viewer's images, topmost first."""

    def choices(_: object) -> list[tuple[str, Image]]:
        images = (layer for layer in reversed(viewer.layers) if isinstance(layer, Image))
        return [(layer.name, layer) for layer in images if wanted(layer)]

    return ComboBox(choices=choices)


class Note(QLabel):
    """Wrapped plain text: names of files and layers are never read as markup."""

    def __init__(self) -> None:
        super().__init__()
        self.is_warning = False
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setWordWrap(True)
        self.setMinimumWidth(1)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)

    def say(self, text: str, *, warning: bool = False) -> None:
        self.setText(text)
        if warning != self.is_warning:
            self.is_warning = warning
            self.setStyleSheet(f"QLabel {{ color: {_WARNING_COLOUR}; }}" if warning else "")
        if self.parentWidget() is not None:
            self.setVisible(bool(text))


class Field(QWidget):
    """Typed text with a unit and an optional slider.

    A spin box would round what a settings file holds, and cannot be left empty or say "auto".
    """

    edited = Signal()
    changed = Signal()

    def __init__(
        self, label: str, unit: str = "", empty: str = "", slider: tuple[float, float] | None = None
    ) -> None:
        super().__init__()
        self.label = label
        self.box = LineEdit().native
        self.box.setPlaceholderText(empty)
        self.box.setMinimumWidth(40)
        self.box.textChanged.connect(self._text_changed)
        self.box.editingFinished.connect(self._commit)
        self._committed = ""
        self._typing = QTimer(self)
        self._typing.setSingleShot(True)
        self._typing.timeout.connect(self._commit)
        parts = [self.box, QLabel(unit)] if unit else [self.box]
        self._span = slider
        if slider:
            self.slider = QSlider(Qt.Orientation.Horizontal)
            self.slider.setRange(0, _SLIDER_STEPS)
            self.slider.valueChanged.connect(self._slid)
            self.box.setFixedWidth(self.fontMetrics().horizontalAdvance("0" * 8))
            parts.append(self.slider)
        side_by_side(self, *parts, stretch=len(parts) - 1 if slider else 0)

    @property
    def text(self) -> str:
        return self.box.text().strip()

    def number(self) -> float | None:
        """None if empty. A decimal comma is understood."""
        return self._parsed(self.text.replace(",", ".")) if self.text else None

    def required(self) -> float:
        if (number := self.number()) is None:
            raise ValueError(f"Enter a value for {self.label}.")
        return number

    def numbers(self) -> list[float]:
        return [self._parsed(part) for part in re.split(r"[,;×x\s]+", self.text) if part]

    def set(self, value: object) -> None:
        """Show a value with all its digits."""
        values = value if isinstance(value, tuple | list) else [] if value is None else [value]
        self.box.setText(", ".join(str(item).removesuffix(".0") for item in values))
        self.box.setCursorPosition(0)

    def set_quietly(self, value: object) -> None:
        self.blockSignals(True)
        self.set(value)
        self.blockSignals(False)

    def set_slider_span(self, span: tuple[float, float]) -> None:
        self._span = span
        self._follow_text()

    def move_slider(self, value: float) -> None:
        if self._span and not self.slider.isSliderDown():
            low, high = self._span
            share = min(max(math.log(max(value, low) / low) / math.log(high / low), 0), 1)
            self.slider.blockSignals(True)
            self.slider.setValue(round(_SLIDER_STEPS * share))
            self.slider.blockSignals(False)

    def set_wanted(self, wanted: bool) -> None:
        """Outline the field, because it has to be filled in."""
        self.box.setStyleSheet(f"QLineEdit {{ border: 1px solid {_WARNING_COLOUR}; }}" * wanted)

    def _parsed(self, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            raise ValueError(f"{self.label} must be a number, not {self.text!r}.") from None

    def _slid(self, position: int) -> None:
        if self._span:
            low, high = self._span
            self.set(float(f"{low * (high / low) ** (position / _SLIDER_STEPS):.3g}"))

    def _text_changed(self) -> None:
        self.edited.emit()
        if self.box.isModified():  # Typed: "6" on the way to "60" is not worth a solve.
            self._typing.start(_TYPING_MILLISECONDS)
        else:
            self._commit()

    def _commit(self) -> None:
        self._typing.stop()
        if self.text != self._committed:
            self._committed = self.text
            self._follow_text()
            self.changed.emit()

    def _follow_text(self) -> None:
        with suppress(ValueError):
            self.move_slider(self.required())


class Section(QWidget):
    """Labelled rows that line up with those of every other section."""

    changed = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.column = QVBoxLayout(self)
        self.column.setContentsMargins(0, 0, 0, 0)
        self.column.setSpacing(2)
        self.rows: dict[Any, QWidget] = {}

    def add(self, label: str, help: str, control: Any, *beside: Any) -> Any:
        """Add a row, pass on its control's changes, and give the control back."""
        row, name = QWidget(), QLabel(label)
        name.setFixedWidth(self.fontMetrics().horizontalAdvance("Max iterations") + 2)
        side_by_side(row, name, control, *beside, stretch=1)
        for widget in (row, getattr(control, "native", control)):
            widget.setToolTip(tooltip(help))
        if hasattr(control, "changed"):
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

    def _control_changed(self) -> None:
        self.refresh()
        self.changed.emit()
