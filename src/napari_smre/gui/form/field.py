"""A text field for numbers."""

import math
import re
from contextlib import suppress

from magicgui.widgets import LineEdit
from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import QLabel, QSlider, QWidget

from napari_smre.gui.controls import WARNING_COLOUR, in_a_row

_TYPING_MILLISECONDS = 500
_SLIDER_STEPS = 200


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
        in_a_row(self, *parts, stretch=len(parts) - 1 if slider else 0)

    @property
    def text(self) -> str:
        return self.box.text().strip()

    def number(self) -> float | None:
        """None if empty. A decimal comma is understood."""
        return self._parsed(self.text) if self.text else None

    def required(self) -> float:
        if (number := self.number()) is None:
            raise ValueError(f"Enter a value for {self.label}.")
        return number

    def numbers(self, *, decimals: bool = False) -> list[float]:
        """A list. Where it may hold ``decimals``, a comma between digits alone is a decimal one."""
        is_decimal = decimals and "." not in self.text
        gaps = r"(?:[;:×x\s]|,(?!\d))+" if is_decimal else r"[,;:×x\s]+"
        return [self._parsed(part) for part in re.split(gaps, self.text) if part]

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
        if self._span and math.isfinite(value) and not self.slider.isSliderDown():
            low, high = self._span
            share = min(max(math.log(max(value, low) / low) / math.log(high / low), 0), 1)
            self.slider.blockSignals(True)
            self.slider.setValue(round(_SLIDER_STEPS * share))
            self.slider.blockSignals(False)

    def set_wanted(self, wanted: bool) -> None:
        """Outline the field, because it has to be filled in."""
        style = f"QLineEdit {{ border: 1px solid {WARNING_COLOUR}; }}" if wanted else ""
        if style != self.box.styleSheet():
            self.box.setStyleSheet(style)

    def _parsed(self, text: str) -> float:
        if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", text):
            raise ValueError(
                f"{self.label}: the comma in {text} may mark decimals or thousands. "
                f"Write {text.replace(',', '.')} or {text.replace(',', '')}."
            )
        try:
            return float(text.replace(",", "."))
        except ValueError:
            hint = " Use one decimal point or comma, and none for thousands." * ("," in text)
            raise ValueError(f"{self.label} must be a number, not {self.text!r}.{hint}") from None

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
