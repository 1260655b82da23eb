"""Objects as a Points layer whose features are their table."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import scipy
from napari.layers import Points

from napari_smre.gui.context import Context
from napari_smre.gui.record import made_from, role_of, source_of
from napari_smre.gui.source import Source
from napari_smre.gui.tools.measurement import Answer, Measurement, Request, raw_input
from napari_smre.gui.view.layers import placement_on
from napari_smre.gui.view.tallies import Histogram, Tallies
from napari_smre.gui.view.wording import shortened
from napari_smre.pipeline.result import Run
from napari_smre.pipeline.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

_COLOURS = {
    "ok": ("green", "#00d9a3"),
    "touching": ("yellow", "#f0e442"),
    "irregular": ("orange", "#e69f00"),
    "incomplete": ("blue", "#56b4e9"),
    "saturated": ("red", "#ff5030"),
    "ridge": ("pink", "#cc79a7"),
}
# A ring's diameter in FWHM of the object's image, so that it hides none of it.
_RING = 1.6


def measure_objects(context: Context, measurement: Measurement) -> None:
    raw_input(context, is_asked=True)
    finish = partial(_answer, context)
    measurement.start(Request("Objects", partial(raw_input, context), objects_of, finish))


def objects_of(question: tuple[Source, Settings]) -> "Run[pd.DataFrame]":
    # pandas and the fitting kernels load off the GUI thread.
    from napari_smre.pipeline.objects import object_table

    return object_table(question[0].data, question[1])


def show_points(context: Context, source: Source, table: "pd.DataFrame") -> None:
    """Add the layer, in place of the last one of this image unless that was renamed."""
    name, layers = f"{source.layer.name} objects", context.viewer.layers
    for earlier in [x for x in layers if role_of(x) == "objects" and x.name == name]:
        if source_of(earlier, [source.layer]):
            layers.remove(earlier)
    pixel = (table.attrs["pixel_size"] or {"x": 1.0}).values()
    widths = np.hypot(table.fwhm.to_numpy() / min(pixel), table.attrs["psf_fwhm"])
    layer = Points(
        table[list(source.axes.lower())].to_numpy(float),
        ndim=source.layer.ndim,
        name=name,
        features=table.reset_index(drop=True),
        metadata=made_from(source.layer, "objects"),
        size=_RING * widths if len(table) else 1,
        face_color="transparent",
        border_color=[_COLOURS[flag][1] for flag in table.flag] or "white",
        border_width=0.05,
        **placement_on(source, source.whole),
    )
    # A point that was moved or added would carry numbers that nobody measured.
    layer.editable = False
    context.layers.insert(layer, len(layers))


def objects_methods(settings: Settings) -> str:
    return (
        "Spots and clusters were found in the raw data, and fitted by maximum likelihood as "
        "Gaussians under the point spread function. They were kept if significant at a confidence "
        f"of {100 * settings.confidence:.10g}% for the whole image."
    )


def _answer(context: Context, question: tuple[Source, Settings], table: "pd.DataFrame") -> Answer:
    source, settings = question
    show_points(context, source, table)
    flags = table.flag.value_counts()
    kinds = [
        f"{flags[flag]} {flag} ({hue})" for flag, (hue, _) in _COLOURS.items() if flag in flags
    ]
    paragraphs = (
        f"{shortened(source.layer.name)}: {len(table)} object{'s' * (len(table) != 1)}.",
        f"{', '.join(kinds)}." if kinds else "",
        f"All are significant at {100 * settings.confidence:.10g}% confidence." * bool(kinds),
        "A ridge is part of a filament or of a dense string, and is left out of the histograms."
        * ("ridge" in flags),
        "A grain without a ring may still be real, but these data do not show it. The numbers are "
        "the features of the Points layer.",
    )
    methods = objects_methods(settings)
    return Answer(source.layer, table, partial(_draw, source, table), paragraphs, methods)


def _draw(source: Source, table: "pd.DataFrame", tallies: Tallies) -> None:
    objects = table[table.flag != "ridge"]
    if objects.empty:
        tallies.say("No objects.")
        return
    space = [source.axes[axis].lower() for axis in source.layout.frame]
    others = [letter for letter in source.axes.lower() if letter not in space]
    sizes = [(table.attrs["pixel_size"] or {}).get(letter, 1.0) for letter in space]
    frames = [frame for _, frame in objects.groupby(others)] if others else [objects]
    places = [frame[space].to_numpy() * sizes for frame in frames]
    nearest = [scipy.spatial.KDTree(points).query(points, 2)[0][:, 1] for points in places]
    unit = objects.unit.iloc[0]
    tallies.histograms(
        [
            Histogram(f"FWHM ({unit})", objects.fwhm.to_numpy()),
            Histogram("light", objects.light.to_numpy()),
            Histogram(f"nearest ({unit})", np.concatenate(nearest)),
        ]
    )
