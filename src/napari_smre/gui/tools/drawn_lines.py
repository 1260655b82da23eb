"""The lines and paths of a Shapes layer, and their profiles."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
from napari.layers import Shapes
from napari.viewer import Viewer

from napari_smre.gui.record import Record
from napari_smre.gui.source import Source, slices
from napari_smre.gui.source.region import on_source, shown_axes
from napari_smre.gui.view.profiles import Profiles
from napari_smre.pipeline.profile import Profiler
from napari_smre.pipeline.settings import Settings

_KINDS = ("line", "path")


@dataclass(frozen=True)
class Line:
    """Its points and width, in the source's pixels."""

    points: tuple[tuple[float, ...], ...]
    width: float


def drawn_lines(viewer: Viewer, source: Source, shapes: Shapes) -> dict[int, Line]:
    """By their numbers in the layer. Each lies in the slice in which it was drawn."""
    lines, last = {}, np.array(source.shape) - 1
    is_hidden = ~np.isin(np.arange(last.size), shown_axes(viewer, source.layer))
    for number, (kind, width) in enumerate(zip(shapes.shape_type, shapes.edge_width, strict=True)):
        if kind in _KINDS:
            points = on_source(viewer, source, shapes, number)
            is_slice = is_hidden & (np.ptp(points, axis=0) < 0.5)
            points = np.where(is_slice, np.clip(np.rint(points[0]), 0, last), points)
            lines[number] = Line(tuple(map(tuple, points.tolist())), max(float(width), 1.0))
    return lines


class LineMeasurer:
    """Measures each line once, on one image with one set of settings, off the GUI thread."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source, self.settings = source, settings
        self._known: dict[Line, Profiles | str] = {}
        self._profiler: Profiler | None = None

    def measure(self, line: Line, record: Record | None) -> Profiles | str:
        """The raw profile with that of any result, or why the line has none."""
        self._profiler = profiler = self._profiler or Profiler(self.source.data, self.settings)
        if (found := self._known.get(line)) is None:
            try:
                raw = profiler.profile(line.points, line.width)
                found = Profiles(raw, line.points, line.width, self.settings.confidence)
            except ValueError as error:
                found = str(error)
            self._known[line] = found
        if record is None or isinstance(found, str):
            return found

        def sample(picture: np.ndarray) -> np.ndarray:
            return profiler.sample(self._in_place(picture, record), line.points, line.width)

        low, high = record.result.low, record.result.high
        limits = None if low is None or high is None else (sample(low), sample(high))
        return replace(found, restored=sample(record.result.image), limits=limits)

    def _in_place(self, picture: np.ndarray, record: Record) -> object:
        """A result's picture in the source's shape: a preview gets NaN around it, lazily."""
        if record.part is None:
            return picture
        spans = zip(slices(record.box), self.source.shape, strict=True)
        around = [(at.start, side - at.stop) for at, side in spans]
        return da.pad(da.asarray(picture), around, constant_values=np.nan)
