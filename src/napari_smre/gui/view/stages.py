"""The stages before a run's first iteration, as a timeline."""

import re
import time
from itertools import pairwise

from qtpy.QtCore import QRectF, Qt, QTimer
from qtpy.QtGui import QColor, QPainter, QPaintEvent
from qtpy.QtWidgets import QWidget

_TICK_MILLISECONDS = 250
_ROW_HEIGHT, _MARGIN = 19, 6
_BAR_COLOUR = "#703d9bd9"


class Stages(QWidget):
    """Covers the chart from the first stage until `end`. A bar spans each stage's time."""

    def __init__(self, chart: QWidget) -> None:
        super().__init__(chart)  # type: ignore[arg-type]
        self.colours = ("gray", "black")
        self._starts: list[tuple[str, float]] = []
        self._ended: float | None = None
        self._clock = QTimer(self)
        self._clock.timeout.connect(self.update)
        self.hide()

    @property
    def seconds(self) -> list[tuple[str, float]]:
        """Each stage with how long it took, or has taken."""
        marks = [*self._starts, ("", self._ended or time.monotonic())]
        return [(name, end - start) for (name, start), (_, end) in pairwise(marks)]

    def clear(self) -> None:
        self.end()
        self._starts, self._ended = [], None

    def enter(self, name: str) -> None:
        """A stage that only counts on, as "3 of 8 tiles" does, keeps its row."""
        if self._ended is not None:
            return
        if self._starts and re.sub(r"\d", "", name) == re.sub(r"\d", "", self._starts[-1][0]):
            self._starts[-1] = name, self._starts[-1][1]
        else:
            self._starts.append((name, time.monotonic()))
        if not self._clock.isActive():
            self._clock.start(_TICK_MILLISECONDS)
            self.show()

    def end(self) -> None:
        self._ended = self._ended or time.monotonic()
        self._clock.stop()
        self.hide()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        painter, (text, background) = QPainter(self), map(QColor, self.colours)
        painter.fillRect(self.rect(), background)
        painter.setPen(text)
        stages = self.seconds[-max(self.height() // _ROW_HEIGHT, 1) :]
        width, elapsed = self.width() - 2 * _MARGIN, 0.0
        scale = width / max(sum(seconds for _, seconds in stages), 1.0)
        for number, (name, seconds) in enumerate(stages):
            row = QRectF(_MARGIN, number * _ROW_HEIGHT + 2, width, _ROW_HEIGHT - 2)
            bar = QRectF(_MARGIN + elapsed * scale, row.top(), seconds * scale + 1, row.height())
            painter.fillRect(bar, QColor(_BAR_COLOUR))
            short = painter.fontMetrics().elidedText(name, Qt.TextElideMode.ElideRight, width - 50)
            middle = Qt.AlignmentFlag.AlignVCenter
            painter.drawText(row, middle | Qt.AlignmentFlag.AlignLeft, short)
            painter.drawText(row, middle | Qt.AlignmentFlag.AlignRight, f"{seconds:.1f} s")
            elapsed += seconds
