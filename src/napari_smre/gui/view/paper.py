"""Figures for print: black on white, two columns wide, with text that stays text."""

import io
import threading
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import patheffects, style
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from napari_smre.gui.record import Record
from napari_smre.gui.view.curves import COLOURS, SPECIMEN_COLOUR, TOLERANCE_COLOUR, Curves
from napari_smre.gui.view.montage import Limits, Montage, Panel
from napari_smre.gui.view.page import Place, arrange
from napari_smre.gui.view.planes import Cut
from napari_smre.gui.view.profiles import RAW_COLOUR, RESTORED_COLOUR, Profiles
from napari_smre.gui.view.scenes import Channel
from napari_smre.imaging.noise import Poisson
from napari_smre.io.atomic import atomic_path

_COLUMN_INCHES, _PLOT_INCHES = 3.5, 2.2
_KEY_INCHES = 0.55
_PRINT_DPI = 600
_STYLE = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
}
_RIM = [patheffects.withStroke(linewidth=2, foreground="black")]
# matplotlib's style is global.
_DRAWING = threading.Lock()


@dataclass(frozen=True, eq=False)
class Sheet:
    """What a figure holds.

    ``outlines`` has the colour and the supported pixels of each scale, for each channel.
    ``profiles`` are by the number of their line, which is drawn on the channel ``profiled``.
    """

    montage: Montage | None = None
    outlines: dict[Channel, dict[str, tuple[str, np.ndarray]]] = field(default_factory=dict)
    profiles: dict[int, Profiles] = field(default_factory=dict)
    profiled: Channel | None = None
    charted: Record | None = None

    @cached_property
    def page(self) -> tuple[list[Place], float, float]:
        """The pictures' places, and the width and height of their part of the figure."""
        assert self.montage is not None
        return arrange(self.montage.grid(), fill=len(self.profiles) + bool(self.charted) > 1)


def save_sheet(path: Path, sheet: Sheet, *, overwrite: bool) -> None:
    content = rendered(sheet, path.suffix[1:].lower(), _PRINT_DPI)
    with atomic_path(path, overwrite=overwrite) as unfinished:
        unfinished.write_bytes(content)


def rendered(sheet: Sheet, kind: str, dpi: float) -> bytes:
    with _DRAWING, style.context(["default", _STYLE]), io.BytesIO() as file:
        draw(sheet).savefig(file, format=kind, dpi=dpi)
        return file.getvalue()


def draw(sheet: Sheet) -> Figure:
    is_numbered = any(number > 1 for number in sheet.profiles)
    plots: list[Any] = [
        partial(_draw_profiles, profiles=profiles, name=f"Line {number}" * is_numbered)
        for number, profiles in sheet.profiles.items()
    ]
    plots += [partial(_draw_chart, record=sheet.charted)] if sheet.charted else []
    across = min(len(plots), 2)
    down = -(-len(plots) // 2)
    heights, width = [_PLOT_INCHES * down] * bool(plots), _COLUMN_INCHES * across
    if sheet.montage:
        places, width, height = sheet.page
        heights = [height, _KEY_INCHES + 0.25 * bool(sheet.outlines), *heights]
    figure = Figure((width, sum(heights)), layout="constrained")
    rows = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    if sheet.montage:
        panels, whole = [place.panel for place in places], np.tile(figure.get_size_inches(), 2)
        limits = sheet.montage.limits(panels)
        rows[0].set_facecolor("none")
        for x in places:
            corner = x.left, whole[1] - x.top - x.height
            axes = figure.add_axes(tuple((*corner, x.width, x.height) / whole), in_layout=False)
            _draw_picture(axes, x, sheet, limits)
            for number, profiles in sheet.profiles.items():
                if sheet.profiled in x.panel.channels:
                    _add_line(axes, profiles, x.panel.cut, str(number) * is_numbered)
        _draw_keys(rows[1], sheet, panels, limits)
    for place, painter in enumerate(plots, 1):
        painter(rows[-1].add_subplot(down, across, place))
    return figure


def _draw_picture(axes: Any, place: Place, sheet: Sheet, limits: Limits) -> None:
    panel = place.panel
    axes.imshow(panel.picture(limits), aspect="auto", interpolation="none")
    axes.set(autoscale_on=False, xticks=[], yticks=[], frame_on=False, label=panel.title)
    for write, text, room in (
        (partial(axes.set_title, loc="left", pad=3), place.title, place.width),
        (partial(axes.set_ylabel, labelpad=2), place.side, place.height),
    ):
        letters = max(map(len, text.split("\n")))
        write(text, fontsize=min(9, 115 * room / max(letters, 1)), parse_math=False)
    _add_scale_bar(axes, panel.cut)
    if not panel.is_raw and len(panel.channels) == 1:
        for colour, inside in sheet.outlines.get(panel.channels[0], {}).values():
            # The padding closes outlines at the border.
            y, x = (np.arange(-1, side + 1) for side in inside.shape)
            axes.contour(x, y, np.pad(inside, 1), [0.5], colors=[colour], linewidths=0.6)


def _add_line(axes: Any, profiles: Profiles, cut: Cut, name: str) -> None:
    points = np.array(profiles.points) - [start for start, _ in cut.box]
    if np.abs(np.delete(points, cut.axes, axis=1)).min(axis=0, initial=np.inf).round().any():
        return  # It lies in another slice.
    y, x = points.T[list(cut.axes)]
    axes.plot(x, y, "o-", color="white", lw=0.8, ms=2.5, markevery=[0], path_effects=_RIM)
    look = {"color": "white", "path_effects": _RIM, "ha": "right", "annotation_clip": True}
    axes.annotate(name, (x[0], y[0]), (-2, 2), textcoords="offset points", **look)


def _add_scale_bar(axes: Any, cut: Cut) -> None:
    (length, text), (height, width) = cut.scale_bar, cut.shape
    bar = AnchoredSizeBar(
        axes.transData,
        length / cut.extent[1] * width,
        text,
        "lower right",
        pad=0.2,
        borderpad=0.2,
        sep=2,
        color="white",
        frameon=False,
        label_top=True,
        size_vertical=0.012 * min(width / cut.aspect, 2 * height),
        bbox_to_anchor=(width - 0.5, height - 0.5),
        bbox_transform=axes.transData,
    )
    for part in (*bar.size_bar.get_children(), *bar.txt_label.get_children()):
        part.set_path_effects(_RIM)
    axes.add_artist(bar)


def _draw_keys(row: Any, sheet: Sheet, panels: list[Panel], limits: Limits) -> None:
    """A colour bar for each intensity scale, and the colours of the outlines."""
    places = row.subplots(1, len(limits), squeeze=False)[0]
    for axes, (scale, span) in zip(places, limits.items(), strict=True):
        shown = [(c, x) for panel in panels for key, c, x in panel.parts if key == scale]
        channel = shown[0][0]
        noises = [other.record.result.noise for other, _ in shown]
        unit = "photons" if all(isinstance(x, Poisson) and x.gain == 1 for x in noises) else ""
        colours = "gray" if channel.cut.source.is_colour else ListedColormap(channel.colours)
        axes.set_axis_off()
        half = min(0.1 * len(limits) + 0.05, 0.42)
        bar = row.colorbar(
            ScalarMappable(Normalize(*span), colours),
            cax=axes.inset_axes((0.5 - half, 0.3, 2 * half, 0.7)),
            orientation="horizontal",
            extend="max" if max(np.nanmax(x) for _, x in shown) > span[1] else "neither",
        )
        words = ", ".join(filter(None, (channel.name, scale[1], unit or "intensity")))
        bar.set_label(words if channel.name else words.capitalize(), parse_math=False)
    keys = {size: x[0] for outlines in sheet.outlines.values() for size, x in outlines.items()}
    if keys:
        handles = [Line2D([], [], color=colour) for colour in ("none", *keys.values())]
        entries = handles, ["Finest supported scale:", *keys]
        row.legend(*entries, loc="outside lower center", ncols=6, handlelength=1, columnspacing=1)


def _draw_profiles(axes: Any, profiles: Profiles, name: str) -> None:
    raw = profiles.raw
    band = f"{100 * profiles.confidence:.10g}% band"
    axes.plot(raw.distance, raw.values, color=RAW_COLOUR, label="raw")
    axes.fill_between(raw.distance, *profiles.band, color=RAW_COLOUR, alpha=0.2, lw=0, label=band)
    if profiles.restored is not None:
        axes.plot(raw.distance, profiles.restored, color=RESTORED_COLOUR, label="restored")
    if profiles.limits:
        axes.fill_between(raw.distance, *profiles.limits, color=RESTORED_COLOUR, alpha=0.2, lw=0)
    axes.set(xlabel=f"Distance ({raw.unit})", ylabel="Intensity")
    axes.set_title(": ".join(filter(None, (name, profiles.summary))))
    # Room for the legend above the curves.
    low, high = axes.get_ylim()
    axes.set(xmargin=0, ylim=(low, high + 0.15 * (high - low)))
    axes.legend(handlelength=1.2, loc="upper center", ncols=3, borderaxespad=0, columnspacing=1)


def _draw_chart(axes: Any, record: Record) -> None:
    curves, tolerance = Curves.of(record.result), record.settings.tol
    for name, label in curves.labels.items():
        iterations, values = curves.line(name)
        if iterations.size:
            look = {"error": ":o", "bound": "-o"}.get(name, "-")
            axes.plot(iterations, values, look, c=COLOURS[name], label=label, ms=3, markevery=[-1])
    if curves.specimen > 0:
        axes.axhline(curves.specimen, color=SPECIMEN_COLOUR, linestyle="--", lw=1, label="specimen")
    if tolerance:
        axes.axhline(tolerance, color=TOLERANCE_COLOUR, linestyle="--", lw=1, label="tolerance")
    axes.set(xlabel="Iteration", ylabel="Relative size", yscale="log")
    axes.set(xlim=(0, None), ylim=np.power(10.0, curves.span(tolerance)))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    axes.legend(ncols=3, handlelength=1.6, columnspacing=1, **above)
