"""Each pixel's error bar as a layer, and its lower end as a picture."""

from dataclasses import replace
from functools import partial

import numpy as np
from napari.layers import Image

from napari_smre.gui.context import Context
from napari_smre.gui.record import RECORD, Record, made_from, source_of
from napari_smre.gui.run.requests import Request, restore_region
from napari_smre.gui.source import Source, layer_array
from napari_smre.gui.view.layers import ERROR_BARS, placement
from napari_smre.gui.view.planes import matched_limits
from napari_smre.gui.view.wording import CALIBRATED, shortened
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.restore import run
from napari_smre.pipeline.result import Result, Run

# Two runs of one problem differ by no more than their distances to its solution.
_TOLERANCES_APART = 3


def show_uncertainty(context: Context) -> None:
    """Of the chosen result. One that was made without intervals is worked out again."""
    layer = context.layers.chosen_layer()
    record: Record = layer.metadata[RECORD]
    raw = source_of(layer, context.viewer.layers)
    if not record.settings.objective_class.predicts_error:
        raise ValueError("Only the preset Detailed has error bars. Choose it, and press Run.")
    if raw is None:
        raise ValueError(f"The raw image of {shortened(layer.name)} is not open. Open it first.")
    source = Source(raw, layer_array(raw), record.axes).summing(record.settings)
    context.tasks.work(
        "Working out the error bars",
        partial(_with_intervals, source, record),
        partial(_show, context, layer, raw, record),
    )


def _with_intervals(source: Source, record: Record) -> Run[Result]:
    if record.result.low is not None:
        return record.result
    settings = replace(record.settings, intervals=True)
    if record.part:
        again = restore_region(Request(source, settings, record.part), Preview(source.data))
    else:
        again = run(source.data, settings)
    result = yield from again
    apart = np.linalg.norm(np.nan_to_num(result.image - np.asarray(record.result.image)))
    allowed = _TOLERANCES_APART * max(settings.tol, 0.01) * np.linalg.norm(result.image)
    if apart > allowed:
        raise ValueError(
            "This result was cut short, or made in another way than a run now would. "
            "Press Run, and then Uncertainty."
        )
    return result


def _show(context: Context, layer: Image, raw: Image, record: Record, result: Result) -> None:
    layers = context.viewer.layers
    if layer not in layers or raw not in layers or layer.metadata[RECORD] is not record:
        raise ValueError("The result has changed meanwhile. Press Uncertainty again.")
    assert result.low is not None and result.high is not None
    context.layers.drop_error_bars(raw)
    half_width = (result.high - result.low) / 2
    like_result = {name: getattr(layer, name) for name in ("colormap", "gamma", "contrast_limits")}
    in_heat = {"colormap": "inferno", "contrast_limits": matched_limits(half_width)}
    pictures = ((result.low, like_result), (half_width, in_heat))
    for role, (pixels, look) in zip(ERROR_BARS, pictures, strict=True):
        added = Image(
            pixels,
            name=f"{raw.name} {role}",
            metadata=made_from(raw, role),
            multiscale=False,
            rgb=layer.rgb,
            **look,
            **placement(layer),
        )
        context.layers.insert(added, len(layers))
    context.status.say(
        "The layer uncertainty is half the width of each pixel's 95% interval for the specimen, "
        "in the result's units.",
        "Hide it to see the lower bound, at the result's contrast: the light that is surely there.",
        CALIBRATED,
        brief="95% error bars for single pixels,\nfrom simulations and not proved.",
    )
