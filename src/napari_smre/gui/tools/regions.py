"""The light in every drawn shape or painted label, which follows them as they are edited."""

from functools import partial
from typing import TYPE_CHECKING

from napari.layers import Labels, Layer, Shapes

from napari_smre.gui.context import Context
from napari_smre.gui.record import role_of
from napari_smre.gui.source import Source
from napari_smre.gui.source.drawn import Outline, Painted, region_layers, regions_of
from napari_smre.gui.tools.measurement import Answer, Measurement, Request, raw_input
from napari_smre.gui.view.layers import placement
from napari_smre.gui.view.profiles import RESTORED_COLOUR
from napari_smre.gui.view.tallies import Tallies
from napari_smre.pipeline.result import Run
from napari_smre.pipeline.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

_Question = tuple[Source, Settings, Painted | tuple[Outline, ...]]
_MOST_LISTED = 20
_METHODS = (
    "The light in each region was estimated from the raw data, allowing for what the point spread "
    "function moved across its outline, and includes the background."
)


def measure_drawn(context: Context, measurement: Measurement) -> None:
    """Measure the selected labels or shapes, or else the topmost, or else a new Shapes layer."""
    source, _ = raw_input(context, is_asked=True)
    viewer = context.viewer
    layer: Layer | None = viewer.layers.selection.active
    if not isinstance(layer, Labels | Shapes) or role_of(layer) is not None:
        layer = next(iter(region_layers(viewer)), None)
    if layer is None:
        layer = Shapes(name="Regions", ndim=source.layer.ndim, **placement(source.layer))
        layer.current_face_color, layer.current_edge_color = "transparent", RESTORED_COLOUR
        viewer.add_layer(layer)
        layer.mode = "add_ellipse"

    def question() -> _Question:
        source, settings = raw_input(context)
        return source, settings, regions_of(viewer, source, layer)

    measurement.start(Request("Regions", question, _work, _answer, follows=True))


def _work(question: _Question) -> "Run[pd.DataFrame]":
    from napari_smre.pipeline.regions import Mask, label_table, region_table

    source, settings, regions = question
    if isinstance(regions, Painted):
        return label_table(source.data, regions.data, settings)
    masks = [Mask(outline.label, *outline.pixels(source.frame_shape)) for outline in regions]
    return region_table(source.data, lambda *_: [m for m in masks if m.inside.any()], settings)


def _answer(question: _Question, table: "pd.DataFrame") -> Answer:
    image, count = question[0].layer, table.label.nunique()
    if not count:
        draw = partial(Tallies.say, text="Nothing to measure yet.")
        return Answer(image, table, draw, ("No region covers a pixel of the image.",))
    listed = [
        f"{row.label}: {row.light:.5g} ± {float(f'{row.light_error:.2g}'):g} in {row.pixels} pixels"
        + (f", {row.flag}" if row.flag != "ok" else "")
        for row in table[: _MOST_LISTED if count == len(table) else 0].itertuples()
    ]
    paragraphs = (
        f"Light in {count} region{'s' * (count > 1)}{' of each frame' * (count < len(table))}"
        + (":" if listed else "."),
        *listed,
        "It includes the background.",
        "Export > Save > Table writes all the numbers.",
    )
    return Answer(image, table, partial(Tallies.regions, table=table), paragraphs, _METHODS)
