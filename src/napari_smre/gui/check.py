"""Checks any restoration of the current slice against the raw data."""

from dataclasses import dataclass

import numpy as np
from napari.layers import Image

from napari_smre.gui.source import Box, Source, layer_array
from napari_smre.pipeline.residual import residual_map
from napari_smre.pipeline.settings import Settings

# A converged run meets its windows to this share of an interval's half-width.
_SLACK = 1.02


@dataclass(frozen=True, eq=False)
class Check:
    """Worst windows in standard deviations, and the largest that the settings allow."""

    residual: np.ndarray
    q: float

    @property
    def failing(self) -> np.ndarray:
        return np.abs(self.residual) > self.q * _SLACK

    def describe(self, name: str) -> str:
        worst = f"The worst window is {np.nanmax(np.abs(self.residual)):.1f} standard deviations"
        worst += f" off, where q allows {self.q:.1f}."
        if not self.failing.any():
            return f"{name} agrees with the data. {worst}"
        share = f"{100 * self.failing.mean():.3g}% of the pixels, in deep red or blue"
        return f"{name} contradicts the data at {share}. {worst}"


def as_estimate(layer: Image, source: Source) -> Source:
    """A layer with the source's axes, if it has the same pixels."""
    data = layer_array(layer)
    if source.is_colour:
        raise ValueError("Check one colour at a time: right-click the layer and choose Split RGB.")
    if data.shape != source.data.shape:
        raise ValueError(
            f"{layer.name} has the shape {data.shape}, but the image has {source.data.shape}. "
            "Check a restoration of the whole image; of a preview, press Apply to all first."
        )
    return Source(layer, data, source.axes)


def check(source: Source, estimate: Source, box: Box, settings: Settings, q: float) -> Check:
    settings = source.settings_at(box, settings)
    shared = ("pixel_size", "levels", "noise", "saturation")
    options = {name: getattr(settings, name) for name in shared}
    residual = residual_map(source.read(box), estimate.read(box), settings.psf, **options)
    return Check(source.unread(residual, box), q)
