"""The convergence chart: a log axis, in the viewer's theme."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyqtgraph as pg
from qtpy.QtCore import Qt
from qtpy.QtGui import QResizeEvent

from napari_smre.gui.view.curves import (
    COLOURS,
    SMALLEST_SHOWN,
    SPECIMEN_COLOUR,
    TOLERANCE_COLOUR,
    Curves,
)
from napari_smre.gui.view.plot import Plot
from napari_smre.gui.view.stages import Stages
from napari_smre.pipeline.result import Progress, Result

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_HELP = (
    "Specimen (grey): the estimated distance to it. Once the bound lies well below that, more "
    "iterations change nothing that matters. "
    "Bound (proved) and estimate (dotted): the distance to the model's exact solution, not to the "
    "specimen. The estimate is drawn only below the bound. "
    "The run ends when the estimate, or with Prove the bound, falls below the tolerance "
    "(green). Step: how much one iteration changed, ‖uᵏ − uᵏ⁻¹‖ in the H-norm, relative to the "
    "image. Violation: by how much the worst window misses the data, in half-widths of its "
    "interval; no line means none misses. Upright lines mark live changes."
)


class _DecadeAxis(pg.AxisItem):
    """Labels whole powers of ten only: pyqtgraph's own log labels collide in a small plot."""

    def tickValues(self, low: float, high: float, size: float) -> list[tuple[int, list[int]]]:
        stride = max(1, math.ceil((high - low) * 18 / max(size, 1)))
        powers = range(math.ceil(low), math.floor(high) + 1)
        return [(stride, [power for power in powers if power % stride == 0])]

    def tickStrings(self, values: list[int], scale: float, spacing: float) -> list[str]:
        return ["10" + str(power).translate(_SUPERSCRIPTS) if power else "1" for power in values]


class Chart(Plot):
    """Step, estimate, bound, tolerance and worst violation against the iteration."""

    def __init__(self) -> None:
        super().__init__(_HELP, left=_DecadeAxis("left"))
        self.stages = Stages(self)
        styles = {"error": Qt.PenStyle.DotLine}
        self.curves = {
            name: pg.PlotCurveItem(
                pen=pg.mkPen(colour, width=2, style=styles.get(name, Qt.PenStyle.SolidLine))
            )
            for name, colour in COLOURS.items()
        }
        # The curves fall from the top left, and leave the other ends free.
        self.tolerance = self._level("tolerance", TOLERANCE_COLOUR, 0)
        self.specimen = self._level("specimen", SPECIMEN_COLOUR, 1)
        # A run may end at its first estimate or bound, and one point draws no line.
        self._ends = {
            "error": pg.ScatterPlotItem(pen=pg.mkPen(COLOURS["error"]), brush=None, size=7),
            "bound": pg.ScatterPlotItem(pen=None, brush=COLOURS["bound"], size=7),
        }
        for item in (*self.curves.values(), self.tolerance, self.specimen, *self._ends.values()):
            self.plot.addItem(item)
        self.marks: list[Any] = []
        self.reset()

    @property
    def length(self) -> int:
        return len(self.shown.values)

    def set_theme(self, name: str) -> None:
        super().set_theme(name)
        self.stages.colours = self.text_colour, self.backgroundBrush().color().name()
        for mark in self.marks:
            mark.label.setColor(self.text_colour)

    def reset(self, tolerance: float = 0.0, curves: Curves | None = None) -> None:
        self.shown = curves or Curves()
        self.stages.clear()
        self.set_across("iteration")
        for mark in self.marks:
            self.plot.removeItem(mark)
        self.marks.clear()
        self.set_tolerance(tolerance)

    def set_tolerance(self, tolerance: float) -> None:
        self._tolerance = tolerance and max(tolerance, SMALLEST_SHOWN)
        self.tolerance.setVisible(tolerance > 0)
        self.tolerance.setValue(math.log10(self._tolerance or 1))
        self._redraw()

    def extend(self, steps: Iterable[Progress]) -> None:
        self.shown.extend(steps)
        self._redraw()

    def show_history(self, tolerance: float, curves: Curves) -> None:
        """Other curves for the same run."""
        self.shown = curves
        self.set_tolerance(tolerance)

    def take_from(self, frame: Result) -> None:
        self.shown.take_from(frame)
        self._redraw()

    def end_stages(self) -> None:
        """Uncover the curves, and keep the time that passed before them."""
        self.stages.end()
        if (seconds := sum(seconds for _, seconds in self.stages.seconds)) >= 0.05:
            self.set_across(f"iteration, after {seconds:.1f} s of preparing")

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        for stages in self.findChildren(Stages):  # pyqtgraph calls this before there are any.
            stages.resize(self.size())

    def mark(self, text: str) -> None:
        """Show that the problem changed here. Only the newest mark keeps its text."""
        self.shown.start = self.length
        if self.marks:
            self.marks[-1].label.hide()
        left_of_line = {"position": 0.9, "anchors": [(1, 0.5)] * 2, "color": self.text_colour}
        pen = pg.mkPen("gray", style=Qt.PenStyle.DotLine)
        self.marks.append(
            pg.InfiniteLine(self.length + 0.5, 90, pen, label=text, labelOpts=left_of_line)
        )
        self.plot.addItem(self.marks[-1])

    def _level(self, label: str, colour: str, end: int) -> Any:
        pen = pg.mkPen(colour, style=Qt.PenStyle.DashLine)
        place = {"position": end, "anchors": [(end, 0)] * 2, "color": colour}
        line = pg.InfiniteLine(angle=0, pen=pen, label=label, labelOpts=place)
        line.label.setFont(self.small_font)
        return line

    def _redraw(self) -> None:
        self.specimen.setVisible(is_known := bool(self.shown.specimen > 0))
        self.specimen.setValue(math.log10(self.shown.specimen) if is_known else 0)
        for name, curve in self.curves.items():
            iterations, values = self.shown.line(name)
            curve.setData(iterations, np.log10(values), connect="finite")
        for name, end in self._ends.items():
            x, y = (values[-1:] for values in self.curves[name].getData())
            end.setData(x[np.isfinite(y)], y[np.isfinite(y)])
        is_saved = self.length and np.isnan(self.shown.values[:, 0]).all()
        labels = [x for x in self.shown.labels.items() if x[0] == "bound" or not is_saved]
        self.set_legend(
            {f"{'┅' if n == 'error' else '━'} {text}": COLOURS[n] for n, text in labels}
        )
        self.plot.setRange(
            xRange=(0, max(self.length, 10) * 1.03),
            yRange=self.shown.span(self._tolerance),
            padding=0,
        )
