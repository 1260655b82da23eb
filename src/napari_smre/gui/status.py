"""The progress bar and the status line."""

import logging

from qtpy.QtCore import Qt
from qtpy.QtWidgets import QFrame, QProgressBar, QScrollArea, QVBoxLayout, QWidget

from napari_smre.gui.form.fields import Note
from napari_smre.gui.wording import describe_error

_LINES = 5


class StatusPanel(QWidget):
    """Of fixed height, so that buttons do not move under the mouse. Long notes scroll."""

    def __init__(self) -> None:
        super().__init__()
        self.bar = QProgressBar()
        self.bar.setTextVisible(False)
        self.bar.setStyleSheet("QProgressBar { min-height: 5px; max-height: 5px; }")
        self.bar.setToolTip("A rough share of the work that is done.")
        self.line = Note()
        self.line.setAlignment(Qt.AlignmentFlag.AlignTop)
        self._scroll = QScrollArea()
        self._scroll.setWidget(self.line)
        self._scroll.setWidgetResizable(True)
        self._scroll.setFrameShape(QFrame.Shape.NoFrame)
        self._scroll.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self._scroll.setFixedHeight(_LINES * self.fontMetrics().lineSpacing() + 4)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(3)
        layout.addWidget(self.bar)
        layout.addWidget(self._scroll)
        self.set_fraction(0)

    def set_fraction(self, fraction: float) -> None:
        self.bar.setValue(round(100 * fraction))

    def say(self, *paragraphs: str, warning: bool = False) -> None:
        self.line.say("\n".join(paragraphs), warning=warning)
        self._scroll.ensureVisible(0, 0)

    def fail(self, error: Exception) -> None:
        if not isinstance(error, ValueError | OSError | MemoryError):
            logging.getLogger("napari_smre").error("The widget's work failed", exc_info=error)
        self.say(describe_error(error), warning=True)
