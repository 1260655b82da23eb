"""The chart's place, which a tool may take for a plot of its own."""

from qtpy.QtCore import Qt, Signal
from qtpy.QtWidgets import QGridLayout, QStackedWidget, QToolButton, QWidget

from napari_smre.gui.view.plot import Plot


class PlotArea(QWidget):
    """Shows the chart, or a tool's widget with a button that goes back to the chart.

    ``changed`` gives the widget that is shown now.
    """

    changed = Signal(object)

    def __init__(self, chart: Plot) -> None:
        super().__init__()
        self._chart, self._theme, self._outlasts_runs = chart, "dark", False
        self._pile = QStackedWidget()
        self._pile.addWidget(chart)
        self.back = QToolButton()
        self.back.setText("×")
        self.back.setToolTip("Back to the convergence chart.")
        self.back.setStyleSheet("QToolButton { background: none; border: none; padding: 0 2px; }")
        self.back.clicked.connect(lambda: self.take(chart))
        layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(self._pile, 0, 0)
        layout.addWidget(self.back, 0, 0, Qt.AlignmentFlag.AlignTop | Qt.AlignmentFlag.AlignLeft)
        self.back.hide()

    @property
    def shown(self) -> QWidget | None:
        return self._pile.currentWidget()

    def take(self, plot: QWidget, *, outlasts_runs: bool = False) -> None:
        """Show a `Plot`, or a widget that holds some, until the next run or the next tool."""
        self._outlasts_runs = outlasts_runs
        if plot is not self.shown:
            if self._pile.indexOf(plot) < 0:
                self._pile.addWidget(plot)
                self.set_theme(self._theme)
            self._pile.setCurrentWidget(plot)
            self.back.setVisible(plot is not self._chart)
            self.changed.emit(plot)

    def release(self, plot: QWidget) -> None:
        """Go back to the chart, if this is what is shown."""
        if plot is self.shown:
            self.take(self._chart)

    def start_run(self) -> None:
        if not self._outlasts_runs:
            self.take(self._chart)

    def set_theme(self, name: str) -> None:
        self._theme = name
        for plot in self.findChildren(Plot):
            plot.set_theme(name)
