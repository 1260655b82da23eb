"""The progress bar and the status: two lines, and the rest on demand."""

import logging
import time

from qtpy.QtCore import Qt, QTimer, Signal
from qtpy.QtWidgets import QGridLayout, QProgressBar, QSizePolicy, QToolButton, QWidget

from napari_smre.gui.controls import Brief, Note, Scroller
from napari_smre.gui.view.wording import describe_error

# A warning has room for its cause and remedy.
_WARNING_LINES = 5
_BAR_HEIGHT = 4
_TICK_MILLISECONDS = 500
# napari's own bar is grey on grey, and too tall.
_BAR_STYLE = (
    f"QProgressBar {{ border: none; padding: 0; min-height: 0; max-height: {_BAR_HEIGHT}px; }}"
    "QProgressBar::chunk { background: #3d9bd9; border-radius: 0; }"
)


class ThinBar(QProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self.setTextVisible(False)
        self.setStyleSheet(_BAR_STYLE)
        self.setToolTip("A rough share of the work that is done.")

    def set_fraction(self, fraction: float) -> None:
        self.setMaximum(100)
        # Left alone, the bar repaints at once, and the whole window with it.
        if (percent := round(100 * fraction)) != self.value():
            self.setUpdatesEnabled(False)
            self.setValue(percent)
            self.setUpdatesEnabled(True)


class StatusPanel(QWidget):
    """``brief`` is always shown, unless More has put the whole text, ``line``, in its place."""

    expanded = Signal(bool)

    def __init__(self) -> None:
        super().__init__()
        self.bar = ThinBar()
        self.set_fraction = self.bar.set_fraction
        self.brief, self.line = Brief(_WARNING_LINES, keeps_room=True), Note()
        self.line.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.scroller = Scroller(self.line)
        self.scroller.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Ignored)
        self.more = QToolButton()
        self.more.setCheckable(True)
        self.more.setToolTip("Show the whole message in the chart's place, or the chart again.")
        self.more.setStyleSheet("QToolButton { font-size: 8pt; padding: 0; min-height: 30px; }")
        self.more.toggled.connect(self._expand)
        layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(self.bar, 0, 0, 1, 2)
        layout.addWidget(self.brief, 1, 0)
        layout.addWidget(self.scroller, 1, 0)
        layout.addWidget(self.more, 1, 1, Qt.AlignmentFlag.AlignTop)
        layout.setColumnStretch(0, 1)
        self._doing, self._since, self._heard, self._notes = "", 0.0, 0.0, 0
        self._clock = QTimer(self)
        self._clock.timeout.connect(self._tick)
        self.set_fraction(0)
        self._expand(False)

    def say(self, *paragraphs: str, warning: bool = False, brief: str = "", notes: int = 0) -> None:
        """Show ``brief``, or else the first paragraphs. More is named after any ``notes``."""
        if self._doing:
            self.set_fraction(0)
        self._doing = ""
        self._clock.stop()
        self._show("\n".join(filter(None, paragraphs)), brief, warning, notes)
        self.scroller.ensureVisible(0, 0)

    def working(self, doing: str, fraction: float | None = None) -> None:
        """Say what is being done. While that stays the same, the seconds are counted."""
        now = time.monotonic()
        if doing != self._doing:
            self._doing, self._since = doing, now
            self._show(doing)
        if fraction:
            self._heard = now
            self.set_fraction(fraction)
        if not self._clock.isActive():
            self._clock.start(_TICK_MILLISECONDS)

    def fail(self, error: Exception) -> None:
        if not isinstance(error, ValueError | OSError | MemoryError):
            logging.getLogger("napari_smre").error("The widget's work failed", exc_info=error)
        self.say(describe_error(error), warning=True)

    def _show(self, text: str, brief: str = "", warning: bool = False, notes: int = 0) -> None:
        self.line.say(text, warning=warning)
        self.brief.say(brief or text, warning=warning)
        self._notes = notes
        self._name_button()

    def _expand(self, is_expanded: bool) -> None:
        self.brief.setVisible(not is_expanded)
        self.scroller.setVisible(is_expanded)
        self._name_button()
        self.expanded.emit(is_expanded)

    def _name_button(self) -> None:
        notes = self._notes and f"{self._notes}\nnote{'s' * (self._notes > 1)}"
        self.more.setText("Less" if self.more.isChecked() else notes or "More")

    def _tick(self) -> None:
        now = time.monotonic()
        if now - self._since >= 1:
            self._show(f"{self._doing} {now - self._since:.0f} s")
            if now - self._heard >= 1 and not self.bar.value() > 0:
                self.bar.setMaximum(0)  # No share is known: the bar sweeps to and fro.
