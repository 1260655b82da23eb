"""The profile along a drawn line and what it measures, which follow the line as it is moved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyqtgraph as pg
from napari.layers import Shapes
from qtpy.QtCore import QTimer, Signal

from napari_smre.gui.context import Context
from napari_smre.gui.record import RECORD, Record
from napari_smre.gui.tools.drawn_lines import Line, LineMeasurer, drawn_lines
from napari_smre.gui.view.layers import placement
from napari_smre.gui.view.plot import Plot
from napari_smre.gui.view.profiles import RAW_COLOUR, RESTORED_COLOUR, Profiles, save_profiles

_WATCH_MILLISECONDS = 150
_FIRST_WIDTH = 5
# The line is as wide as the strip that it averages, which must show through it.
_OPACITY = 0.3
_HELP = (
    "The mean across the selected line's edge width. The raw band holds the noise-free raw profile "
    "at the stated confidence. With error bars, the restored band is their mean across the line. "
    "Widths, distances and periods come from the raw pixels. Triangles mark the peaks."
)
PROFILE_METHODS = (
    "Widths, distances and periods along lines were fitted to the raw data, allowing for the point "
    "spread function."
)
_HOW = "Draw a line across a structure, or a path along it. Its edge width is what is averaged."
_LEGEND = {"━ raw": RAW_COLOUR, "━ restored": RESTORED_COLOUR}


@dataclass(frozen=True)
class _Question:
    """All that the plot depends on. The line is the selected one of `lines`, else the last."""

    measurer: LineMeasurer
    lines: tuple[Line, ...]
    chosen: int
    record: Record | None


class ProfilePlot(Plot):
    """Takes the chart's place while it follows the lines of a Shapes layer."""

    switched = Signal(bool)

    def __init__(self, context: Context) -> None:
        super().__init__(_HELP)
        self._context = context
        self._shapes: Shapes | None = None
        self._measurer: LineMeasurer | None = None
        self._asked: _Question | str | None = None
        self._answer: tuple[_Question, Profiles | str] | None = None
        self._is_waiting = False
        self.limits = [pg.PlotDataItem() for _ in range(4)]
        self.raw, self.restored = (
            pg.PlotCurveItem(pen=pg.mkPen(colour, width=2)) for colour in _LEGEND.values()
        )
        self.peaks = pg.ScatterPlotItem(symbol="t", size=7, pen=None, brush=RAW_COLOUR)
        bands = (
            pg.FillBetweenItem(*self.limits[:2], f"{RAW_COLOUR}40"),
            pg.FillBetweenItem(*self.limits[2:], f"{RESTORED_COLOUR}40"),
        )
        for item in (*bands, self.raw, self.restored, self.peaks):
            self.plot.addItem(item)
        self._watch = QTimer(self)
        self._watch.timeout.connect(self._follow)

    @property
    def shown(self) -> Profiles | None:
        """The selected line's profiles, unless anything has changed since they were measured."""
        if self._answer and self._answer[0] == self._question():
            return self._answer[1] if isinstance(self._answer[1], Profiles) else None
        return None

    def start(self) -> None:
        """Follow the selected Shapes layer, or else a new one."""
        source, _ = self._context.prepared()
        source.require_one_colour("Profile")
        viewer = self._context.viewer
        if isinstance(active := viewer.layers.selection.active, Shapes):
            self._shapes = active
        elif self._shapes not in viewer.layers:
            self._shapes = Shapes(
                name="Profile", ndim=source.layer.ndim, opacity=_OPACITY, **placement(source.layer)
            )
            self._shapes.current_edge_width = _FIRST_WIDTH
            self._shapes.current_edge_color = RESTORED_COLOUR
            viewer.add_layer(self._shapes)
        assert self._shapes is not None
        viewer.layers.selection.active = self._shapes
        if not self._shapes.nshapes:
            self._shapes.mode = "add_line"
        self._watch.start(_WATCH_MILLISECONDS)
        self.switched.emit(True)

    def stop(self) -> None:
        self._watch.stop()
        if isinstance(self._asked, _Question) and self._answer is None:
            self._context.status.say("The line was not measured.")
        self._asked = self._answer = self._measurer = None
        self._is_waiting = False
        self._draw(None)
        self.switched.emit(False)

    def all_lines(self) -> Callable[..., list[Profiles | str]] | None:
        """What gives all lines as they are now, with the latest result or with one it is given."""
        if isinstance(question := self._question(), str):
            return None
        return lambda record=question.record: [
            question.measurer.measure(x, record) for x in question.lines
        ]

    def table(self, with_curves: bool) -> Callable[..., None]:
        """What writes all lines as they are now."""
        if (lines := self.all_lines()) is None:
            raise ValueError("There is no profile yet. Press Profile, and draw a line.")

        def write(path: Path, *, overwrite: bool) -> None:
            save_profiles(path, lines(), with_curves=with_curves, overwrite=overwrite)

        return write

    def _question(self) -> _Question | str:
        """What is to be shown now, or why there is nothing."""
        context, shapes = self._context, self._shapes
        if shapes is None or not self._watch.isActive():
            return _HOW
        try:
            source, settings = context.form.image.source(), context.form.settings_for_image()
            source.require_one_colour("Profile")
            lines = drawn_lines(context.viewer, source, shapes)
        except ValueError as error:
            return str(error)
        if not lines:
            return _HOW
        measurer = self._measurer
        if measurer is None or (measurer.source, measurer.settings) != (source, settings):
            self._measurer = measurer = LineMeasurer(source, settings)
        number = max(lines.keys() & set(shapes.selected_data), default=max(lines))
        results = context.layers.results(source.layer)
        record = results[-1].metadata[RECORD] if results else None
        return _Question(measurer, tuple(lines.values()), list(lines).index(number), record)

    def _follow(self) -> None:
        if self._shapes not in self._context.viewer.layers:
            self.stop()
            return
        question, last = self._question(), self._asked
        self._asked = question
        if isinstance(question, str):
            if question != last:
                self._draw(None)
                self._context.status.say(question)
            return
        # A run's next picture changes nothing that was measured.
        if not isinstance(last, _Question) or replace(last, record=question.record) != question:
            self._answer = None
            self._draw(None)
            self._context.status.working(f"Measuring {_name(question).lower() or 'the line'}…")
        if not self._is_waiting and (self._answer is None or self._answer[0] != question):
            self._is_waiting = True
            line, take = question.lines[question.chosen], partial(self._take, question)
            measure = partial(question.measurer.measure, line, question.record)
            self._context.tasks.submit(measure, take, take)

    def _take(self, question: _Question, answer: Profiles | str | Exception) -> None:
        self._is_waiting = False
        now = self._question()
        if isinstance(now, str) or replace(now, record=question.record) != question:
            return
        is_new, status = self._answer is None, self._context.status
        self._answer = question, answer if isinstance(answer, Profiles) else str(answer)
        self._draw(answer if isinstance(answer, Profiles) else None)
        if isinstance(answer, Exception):
            status.fail(answer)
        elif is_new and isinstance(answer, str):
            status.say(answer, warning=True)
        elif is_new and isinstance(answer, Profiles):
            name, message = _name(question), answer.raw.message
            details = filter(None, [name, "irregular shape" * answer.raw.irregular])
            brief = answer.summary and f"{answer.summary}\n{', '.join(details).capitalize()}"
            status.say(f"{name}: {message}" if name else message, brief=brief.strip())

    def _draw(self, profiles: Profiles | None) -> None:
        for curve in (*self.limits, self.raw, self.restored, self.peaks):
            curve.setData([], [])
        self.set_legend(_LEGEND if profiles else {})
        if profiles is None:
            return
        raw = profiles.raw
        for curve, values in zip(
            self.limits, (*profiles.band, *(profiles.limits or ())), strict=False
        ):
            curve.setData(raw.distance, np.nan_to_num(values))
        self.raw.setData(raw.distance, raw.values, connect="finite")
        if profiles.restored is not None:
            self.restored.setData(raw.distance, profiles.restored, connect="finite")
        self.peaks.setData(raw.peaks, np.full(raw.peaks.size, np.nanmax(profiles.band[1])))
        self.set_across(f"distance ({raw.unit})")


def _name(question: _Question) -> str:
    count = len(question.lines)
    return f"Line {question.chosen + 1} of {count}" if count > 1 else ""
