"""Outlines of the features that the raw data support, coloured by their finest scale."""

from dataclasses import replace
from functools import partial

import numpy as np
from napari.layers import Labels
from napari.utils import DirectLabelColormap

from napari_smre.gui.context import Context
from napari_smre.gui.record import made_from, role_of, source_of
from napari_smre.gui.source import Bounds, Source
from napari_smre.gui.source.region import current_slice
from napari_smre.gui.view.layers import placement_on
from napari_smre.gui.view.planes import Cut
from napari_smre.gui.view.wording import shortened
from napari_smre.pipeline.evidence import Evidence, find_evidence
from napari_smre.pipeline.settings import Settings

# From the finest scale up. All further scales share the last.
_COLOURS = {
    "yellow": "#f0e442",
    "orange": "#e69f00",
    "pink": "#cc79a7",
    "green": "#009e73",
    "blue": "#56b4e9",
}
EVIDENCE_WINDOWS = "lines"
_BOX, _KEY = "smre_box", "smre_key"


class Outliner:
    """Adds a Labels layer in which a feature's label is its finest scale, in pixels."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def outline(self) -> None:
        source, settings = self._context.prepared()
        settings = replace(settings, windows=EVIDENCE_WINDOWS)
        source.require_one_colour("Evidence")
        box = current_slice(self._context.viewer, source)
        self._context.tasks.work(
            f"Looking for evidence in {shortened(source.layer.name)}",
            partial(find_evidence, source.data, settings, source.split(box)[0]),
            partial(self._show, source, box, settings),
        )

    def on(self, cut: Cut) -> dict[str, tuple[str, np.ndarray]]:
        """For a figure: the colour and the pixels of each scale whose outline shows on this cut."""
        layer = self._layer_of(cut.source)
        if layer is None or not layer.visible:
            return {}
        box = layer.metadata[_BOX]
        if any(a < start or b > end for (a, b), (start, end) in zip(cut.box, box, strict=True)):
            return {}
        scales, key = cut.of(layer.data, box), layer.metadata[_KEY]
        return {
            size: (_COLOURS[colour], scales == level)
            for level, (size, colour) in key.items()
            if level in scales
        }

    def _layer_of(self, source: Source) -> Labels | None:
        layers = (x for x in self._context.viewer.layers if isinstance(x, Labels))
        ours = (x for x in layers if role_of(x) == "evidence" and source_of(x, [source.layer]))
        return next((x for x in ours if x.name == f"{source.layer.name} evidence"), None)

    def _show(self, source: Source, box: Bounds, settings: Settings, found: Evidence) -> None:
        features, finest = found.features()
        colours, pixel = list(_COLOURS), settings.pixel_size and np.min(settings.pixel_size)
        key = {
            level: (f"{level * pixel:.3g} nm" if pixel else f"{level} px", colours[min(n, 4)])
            for n, level in enumerate(settings.levels)
        }
        by_label: dict[int | None, str] = {level: _COLOURS[hue] for level, (_, hue) in key.items()}
        layer = Labels(
            source.unread(finest[features], box),
            name=f"{source.layer.name} evidence",
            metadata={**made_from(source.layer, "evidence"), _BOX: box, _KEY: key},
            colormap=DirectLabelColormap(color_dict={None: "transparent", **by_label}),
            opacity=1,
            **placement_on(source, box),
        )
        layer.contour = 1
        layers = self._context.viewer.layers
        if (earlier := self._layer_of(source)) is not None:
            layers.remove(earlier)
        self._context.layers.insert(layer, len(layers))
        counts = {level: np.count_nonzero(finest == level) for level in key}
        scales = [f"{counts[n]} at {size} ({hue})" for n, (size, hue) in key.items() if counts[n]]
        self._context.status.say(
            f"Features that the raw data support at {100 * found.confidence:.10g}% confidence: "
            f"{len(finest) - 1}.",
            f"By finest scale: {', '.join(scales)}." if scales else "",
            "What has no outline may still be real, but these data do not show it.",
            *(f"Note: {note}" for note in found.notes),
        )
