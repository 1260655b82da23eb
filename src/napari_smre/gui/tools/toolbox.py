"""Tabs with a row of buttons each, in the order of the work."""

from collections.abc import Callable
from typing import Literal, get_args

from qtpy.QtWidgets import (
    QDialog,
    QHBoxLayout,
    QMenu,
    QPushButton,
    QSizePolicy,
    QStackedWidget,
    QTabBar,
    QVBoxLayout,
    QWidget,
)

from napari_smre.gui.context import Context
from napari_smre.gui.controls import button

Step = Literal["Restore", "Judge", "Measure", "Export"]
Action = Callable[[], object]
_STEPS = get_args(Step)
# napari's own tabs look like the buttons below them.
_TAB_STYLE = (
    "QTabBar::tab { background: transparent; border: none; border-bottom: 2px solid #60808080;"
    " border-radius: 0; margin: 0; padding: 3px 0; }"
    "QTabBar::tab:selected { background: transparent; border-bottom: 2px solid #3d9bd9; }"
)


class Toolbox(QWidget):
    """Actions report their failures in the status. One dialog is open at a time."""

    def __init__(self, context: Context) -> None:
        super().__init__()
        self._context = context
        self.dialog: QDialog | None = None
        self.tabs, pages = QTabBar(), QStackedWidget()
        self.tabs.setDrawBase(False)
        self.tabs.setToolTip("The tools for each step of the work.")
        self.tabs.setStyleSheet(_TAB_STYLE)
        self._rows: dict[str, QHBoxLayout] = {}
        for step in _STEPS:
            self.tabs.addTab(step)
            pages.addWidget(page := QWidget())
            self._rows[step] = row = QHBoxLayout(page)
            row.setContentsMargins(0, 0, 0, 0)
            row.setSpacing(4)
        self._is_untouched = True
        self.tabs.currentChanged.connect(pages.setCurrentIndex)
        self.tabs.currentChanged.connect(self._touch)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(4)
        layout.addWidget(self.tabs)
        layout.addWidget(pages)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Fixed)

    def add(self, step: Step, text: str, help: str, action: Action) -> QPushButton:
        """A button. A row has room for four."""
        self._rows[step].addWidget(made := button(text, help))
        made.clicked.connect(self._context.guarded(action))
        return made

    def add_menu(self, step: Step, text: str, help: str, actions: dict[str, Action]) -> QMenu:
        menu = QMenu(self)
        for name, action in actions.items():
            menu.addAction(name, self._context.guarded(action))
        self._rows[step].addWidget(button(text, help, menu))
        return menu

    def turn_to(self, step: Step) -> None:
        self.tabs.setCurrentIndex(_STEPS.index(step))

    def offer_judging(self) -> None:
        """After a first result, unless the user has found the tabs already."""
        if self._is_untouched:
            self.turn_to("Judge")

    def _touch(self) -> None:
        self._is_untouched = False

    def open(self, dialog: QDialog | None) -> None:
        if self.dialog is not None:
            self.dialog.close()
            self.dialog.setParent(None)  # type: ignore[call-overload]
        self.dialog = dialog
        if dialog is not None:
            dialog.show()
