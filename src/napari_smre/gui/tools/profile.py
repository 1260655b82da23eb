"""The profile and the width along a drawn line, which follow the line as it is moved."""

from dataclasses import dataclass
from functools import partial

import dask.array as da
import numpy as np
import pyqtgraph as pg
from napari.layers import Shapes
from qtpy.QtCore import QTimer, Signal

from napari_smre.gui.context import Context
from napari_smre.gui.record import RECORD, Record
from napari_smre.gui.source import Source, slices
from napari_smre.gui.source.region import on_source, shown_axes, slider_pixel
from napari_smre.gui.view.layers import placement
from napari_smre.gui.view.plot import Plot
from napari_smre.gui.view.profiles import RAW_COLOUR, RESTORED_COLOUR, Profiles
from napari_smre.pipeline.profile import Profiler
from napari_smre.pipeline.settings import Settings

_WATCH_MILLISECONDS = 150
_FIRST_WIDTH = 5
_HELP = (
    "The mean across the line's edge width. The band holds the noise-free raw profile at the "
    "stated confidence. The width is fitted to the raw pixels, with the PSF taken out."
)
_HOW = "Draw a line across a structure. Its edge width sets how many pixels are averaged."


@dataclass(frozen=True)
class _Question:
    source: Source
    settings: Settings
    record: Record | None
    ends: tuple[tuple[float, ...], ...]
    width: float


class ProfilePlot(Plot):
    """Takes the chart's place while it follows a line."""

    switched = Signal(bool)

    def __init__(self, context: Context) -> None:
        super().__init__(_HELP)
        self._context = context
        self.shown: Profiles | None = None
        self._shapes: Shapes | None = None
        self._asked: _Question | str | None = None
        self._profiler: tuple[Source, Settings, Profiler] | None = None
        self._is_waiting = False
        self._low, self._high = pg.PlotDataItem(), pg.PlotDataItem()
        self.raw, self.restored = (
            pg.PlotCurveItem(pen=pg.mkPen(colour, width=2))
            for colour in (RAW_COLOUR, RESTORED_COLOUR)
        )
        band = pg.FillBetweenItem(self._low, self._high, f"{RAW_COLOUR}40")
        for item in (band, self.raw, self.restored):
            self.plot.addItem(item)
        self.set_legend({"━ raw, with its band": RAW_COLOUR, "━ restored": RESTORED_COLOUR})
        self._watch = QTimer(self)
        self._watch.timeout.connect(self._follow)

    def start(self) -> None:
        """Follow the selected Shapes layer, or else a new one."""
        source, _ = self._context.prepared()
        source.require_one_colour("Profile")
        viewer = self._context.viewer
        if isinstance(active := viewer.layers.selection.active, Shapes):
            self._shapes = active
        elif self._shapes not in viewer.layers:
            self._shapes = Shapes(name="Profile", ndim=source.layer.ndim, **placement(source.layer))
            self._shapes.current_edge_width = _FIRST_WIDTH
            self._shapes.current_edge_color = RESTORED_COLOUR
            viewer.add_layer(self._shapes)
        assert self._shapes is not None
        viewer.layers.selection.active = self._shapes
        if not self._shapes.nshapes:
            self._shapes.mode = "add_line"
        self._asked = None
        self._watch.start(_WATCH_MILLISECONDS)
        self.switched.emit(True)

    def stop(self) -> None:
        self._watch.stop()
        self.shown = self._profiler = None
        self._is_waiting = False
        self.switched.emit(False)

    def _follow(self) -> None:
        if self._shapes is None or self._shapes not in self._context.viewer.layers:
            self.stop()
            return
        try:
            question: _Question | str = self._question(self._shapes)
        except ValueError as error:
            question = str(error)
        if self._is_waiting or question == self._asked:
            return
        self._asked = question
        if isinstance(question, str):
            self._show(None, question)
        else:
            self._is_waiting = True
            self._context.tasks.submit(partial(self._measure, question), self._show, self._fail)

    def _question(self, shapes: Shapes) -> _Question:
        lines = [n for n, vertices in enumerate(shapes.data) if len(vertices) == 2]
        if not lines:
            raise ValueError(_HOW)
        number = max(set(lines) & set(shapes.selected_data), default=lines[-1])
        context = self._context
        source, settings = context.form.image.source(), context.form.settings_for_image()
        shown = shown_axes(context.viewer, source.layer)
        ends = np.array([slider_pixel(context.viewer, source)] * 2, float)
        ends[:, shown] = on_source(context.viewer, source, shapes, number)[:, shown]
        results = context.layers.results(source.layer)
        record = results[-1].metadata[RECORD] if results else None
        width = max(float(shapes.edge_width[number]), 1.0)
        return _Question(source, settings, record, tuple(map(tuple, ends.tolist())), width)

    def _measure(self, question: _Question) -> Profiles:
        source, settings, record = question.source, question.settings, question.record
        known = self._profiler
        if known is None or known[:2] != (source, settings):
            self._profiler = known = (source, settings, Profiler(source.data, settings))
        line = (question.ends, question.width)
        raw, restored = known[2].profile(*line), None
        if record is not None:
            restored = known[2].sample(_in_place(record, source), *line)
        return Profiles(raw, restored, question.ends, settings.confidence)

    def _fail(self, error: Exception) -> None:
        self._show(None)
        self._context.status.fail(error)

    def _show(self, profiles: Profiles | None, hint: str = "") -> None:
        self._is_waiting = False
        if not self._watch.isActive():
            return
        self.shown = profiles
        for curve in (self._low, self._high, self.raw, self.restored):
            curve.setData([], [])
        if profiles is not None:
            raw = profiles.raw
            for curve, values in zip((self._low, self._high), profiles.band, strict=True):
                curve.setData(raw.distance, np.nan_to_num(values))
            self.raw.setData(raw.distance, raw.values, connect="finite")
            if profiles.restored is not None:
                self.restored.setData(raw.distance, profiles.restored, connect="finite")
            self.set_across(f"distance ({raw.unit})")
        self._context.status.say(profiles.raw.message if profiles else hint)


def _in_place(record: Record, source: Source) -> object:
    """A result in the source's shape: a preview gets NaN around it, lazily."""
    if record.part is None:
        return record.result.image
    around = [
        (at.start, n - at.stop) for at, n in zip(slices(record.box), source.shape, strict=True)
    ]
    return da.pad(da.asarray(record.result.image), around, constant_values=np.nan)
