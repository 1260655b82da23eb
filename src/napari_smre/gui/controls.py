"""Small controls that every part of the widget uses."""

import textwrap
from collections.abc import Callable
from html import escape
from typing import Any

from magicgui.widgets import ComboBox
from qtpy.QtCore import QEvent, QObject, QSize, Qt
from qtpy.QtGui import QFontMetrics, QResizeEvent
from qtpy.QtWidgets import (
    QComboBox,
    QFrame,
    QHBoxLayout,
    QLabel,
    QMenu,
    QPushButton,
    QScrollArea,
    QSizePolicy,
    QWidget,
)

# Readable on both of napari's backgrounds.
WARNING_COLOUR = "#d9730d"
_BRIEF_LINES = 2


def tooltip(text: str) -> str:
    """Qt wraps only rich text."""
    return textwrap.fill(text, 60)


def as_text(text: str) -> str:
    """A tooltip that may hold a user's text, which Qt must not read as markup."""
    return text and f"<p>{escape(text)}</p>"


def button(text: str, help: str, menu: QMenu | None = None) -> QPushButton:
    made = QPushButton(text)
    made.setToolTip(tooltip(help))
    if menu is not None:
        made.setMenu(menu)
        made.setText(f"{text} ▾")
        made.setStyleSheet("QPushButton::menu-indicator { width: 0; }")
    return made


def menu_text(name: str) -> str:
    """A name as a menu shows it unchanged: a single & would become a keyboard shortcut."""
    return name.replace("&", "&&").replace("\t", " ")


def in_a_row(owner: QWidget, *parts: Any, stretch: int | None = None) -> None:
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


class Scroller(QScrollArea):
    """Scrolls its content up and down only."""

    def __init__(self, content: QWidget) -> None:
        super().__init__()
        self.setWidget(content)
        self.setWidgetResizable(True)
        self.setFrameShape(QFrame.Shape.NoFrame)
        self.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)


class FormScroller(Scroller):
    """Asks for its content's whole height, so that it scrolls only where the dock is too short."""

    def sizeHint(self) -> QSize:
        content, viewport = self.widget(), self.viewport()
        assert content is not None and viewport is not None
        height = content.heightForWidth(viewport.width())
        margin = self.height() - viewport.height()
        return QSize(0, (height if height > 0 else content.sizeHint().height()) + margin)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event is not None and event.type() in (QEvent.Type.LayoutRequest, QEvent.Type.Resize):
            self.updateGeometry()
        return super().eventFilter(watched, event)


class Picker(ComboBox):
    """A list of named things, such as layers, that keeps its choice when they are renamed."""

    def __init__(self, choices: Callable[[], list[tuple[str, Any]]], **options: Any) -> None:
        super().__init__(choices=lambda _: choices(), **options)

    def reset_choices(self, *_: Any) -> None:
        chosen = self.value
        with self.changed.blocked():
            self.native.clear()
            super().reset_choices()
            if chosen in self.choices:
                self.value = chosen
        if self.value != chosen:
            self.changed.emit(self.value)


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
        self.set_warning(warning)
        if self.parentWidget() is not None:
            self.setVisible(bool(text))

    def set_warning(self, warning: bool) -> None:
        if warning != self.is_warning:
            self.is_warning = warning
            self.setStyleSheet(f"QLabel {{ color: {WARNING_COLOUR}; }}" if warning else "")


class Brief(Note):
    """As much of a text as fits in two lines, or for a warning in ``most``."""

    def __init__(self, most: int = _BRIEF_LINES, *, keeps_room: bool = False) -> None:
        super().__init__()
        self.whole, self._most, self._least = "", most, _BRIEF_LINES * keeps_room
        self.setWordWrap(False)
        self.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)

    def sizeHint(self) -> QSize:
        spare = max(self._least - len(self.text().splitlines() or [""]), 0)
        return super().sizeHint() + QSize(0, spare * self.fontMetrics().lineSpacing())

    def say(self, text: str, *, warning: bool = False) -> None:
        self.whole = text
        self.ensurePolished()
        width, most = self.contentsRect().width() - 6, self._most if warning else _BRIEF_LINES
        self.setText("\n".join(_fitted(text, self.fontMetrics(), width, most)))
        self.setToolTip(as_text(text) if self.text().endswith("…") else "")
        self.set_warning(warning)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self.say(self.whole, warning=self.is_warning)


def _fitted(text: str, metrics: QFontMetrics, width: int, most: int) -> list[str]:
    """The text wrapped into at most so many lines. Qt elides single lines only."""
    lines: list[str] = []
    for paragraph in text.split("\n"):
        first, *words = paragraph.split(" ")
        lines.append(first)
        for word in words:
            if len(lines) >= most or metrics.horizontalAdvance(f"{lines[-1]} {word}") <= width:
                lines[-1] += f" {word}"
            else:
                lines.append(word)
    # The advance is rounded, and the elision is not.
    return [metrics.elidedText(x, Qt.TextElideMode.ElideRight, width + 1) for x in lines[:most]]
