"""A small plot with a legend, in the viewer's theme."""

from typing import Any

import pyqtgraph as pg
from napari.utils.theme import get_theme
from qtpy.QtCore import QSize
from qtpy.QtGui import QFont
from qtpy.QtWidgets import QSizePolicy

from napari_smre.gui.controls import tooltip

_LEAST_HEIGHT = 85


class Plot(pg.GraphicsLayoutWidget):
    """Asks for little height, and uses what it gets."""

    def __init__(self, help: str, **axes: pg.AxisItem) -> None:
        super().__init__()
        self.setToolTip(tooltip(help))
        self.setMinimumHeight(_LEAST_HEIGHT)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Preferred)
        self.ci.setContentsMargins(0, 0, 4, 0)
        self.ci.setSpacing(0)
        self.small_font = QFont(self.font().family(), 8)
        self.legend = self.addLabel("", row=0, col=0, size="8pt")
        self.plot: Any = self.addPlot(row=1, col=0, axisItems=axes)
        self.plot.setMenuEnabled(False)
        self.plot.setMouseEnabled(False, False)
        self.plot.hideButtons()
        self.plot.getAxis("left").setWidth(36)
        self.plot.getAxis("bottom").setHeight(33)
        for side in ("left", "bottom"):
            self.plot.getAxis(side).setStyle(
                maxTextLevel=0, maxTickLevel=0, tickFont=self.small_font
            )
        self.text_colour, self._across = "gray", ""

    def sizeHint(self) -> QSize:
        return QSize(260, _LEAST_HEIGHT)

    def set_legend(self, colours: dict[str, str]) -> None:
        spans = (f'<span style="color:{c}">{name}</span>' for name, c in colours.items())
        if (text := " &nbsp;".join(spans)) != self.legend.text:
            self.legend.setText(text)

    def set_across(self, label: str) -> None:
        self._across = label
        self.plot.setLabel("bottom", label, **{"color": self.text_colour, "font-size": "8pt"})
        self.plot.getAxis("bottom").resizeEvent()  # Only this centres the label.

    def set_theme(self, name: str) -> None:
        theme = get_theme(name)
        self.text_colour = theme.text.as_hex()
        self.setBackground(theme.background.as_hex())
        for side in ("left", "bottom"):
            self.plot.getAxis(side).setPen(theme.secondary.as_hex())
            self.plot.getAxis(side).setTextPen(self.text_colour)
        self.set_across(self._across)
