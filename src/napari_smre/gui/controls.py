"""Small controls that every part of the widget uses."""

import textwrap
from collections.abc import Callable
from typing import Any

from magicgui.widgets import ComboBox
from qtpy.QtCore import QEvent, QObject, QSize, Qt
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
