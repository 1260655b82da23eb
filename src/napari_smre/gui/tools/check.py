"""Checks any restoration of the current slice against the raw data."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from napari.layers import Image
from napari.utils import Colormap
from qtpy.QtWidgets import QMenu

from napari_smre.gui.context import Context
from napari_smre.gui.controls import menu_text
from napari_smre.gui.record import made_from, record_of, role_of
from napari_smre.gui.source import Bounds, Source, layer_array
from napari_smre.gui.source.region import current_slice
from napari_smre.gui.view.layers import placement_on
from napari_smre.gui.view.wording import shortened
from napari_smre.imaging.windows.shapes import extent, window_shapes
from napari_smre.pipeline.acquisition import Channel, prepare
from napari_smre.pipeline.frame.supervisor import WINDOW_SLACK
from napari_smre.pipeline.residual import worst_windows
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.frames import as_stack


@dataclass(frozen=True, eq=False)
class Check:
    """Worst windows in standard deviations, NaN where not judged, and the largest allowed."""

    residual: np.ndarray
    q: float

    @property
    def failing_share(self) -> float:
        judged = self.residual[np.isfinite(self.residual)]
        return float(np.mean(np.abs(judged) > self.q * (1 + WINDOW_SLACK)))

    def describe(self, name: str) -> str:
        verdict, share = f"{name} agrees with the data.", self.failing_share
        if share:
            verdict = f"{name} contradicts the data at {100 * share:.3g}% of the pixels"
            verdict += ", shown in deep red or blue."
        if share > 0.5:
            verdict += " Is it in the raw image's units, less any detector offset?"
        worst = np.nanmax(np.abs(self.residual))
        verdict += f" The worst window is {worst:.1f} σ off, where q allows {self.q:.1f}."
        if np.isnan(self.residual).any():
            verdict += " The border is left out, as light from outside reaches it."
        return verdict


class Checker:
    """Adds a residual layer that is pale where windows pass, and deep blue or red beyond ±q."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def fill(self, menu: QMenu) -> None:
        """List the layers that can be checked."""
        image, guarded = self._context.form.image, self._context.guarded
        menu.clear()
        for layer in reversed(self._context.viewer.layers):
            if not isinstance(layer, Image) or role_of(layer) == "residual":
                continue
            if layer is not image.layer:
                menu.addAction(menu_text(layer.name), guarded(partial(self.check, layer)))
            elif (raw := image.previous()) is not None and raw in image.picker.choices:
                # Opening another program's result has made it the image in the form.
                text = menu_text(f"{layer.name}, against {raw.name}")  # type: ignore[union-attr]
                menu.addAction(text, guarded(partial(self.check, layer, raw)))
        if menu.isEmpty():
            menu.addAction("No result or other image to check yet").setEnabled(False)  # type: ignore[union-attr]

    def check(self, layer: Image, raw: Image | None = None) -> None:
        context = self._context
        if raw is not None:
            context.form.image.picker.value = raw
        source, settings = context.prepared()
        estimate, box = as_estimate(layer, source), current_slice(context.viewer, source)
        if record := record_of(layer):
            # Our own result is judged by the PSF and the scan correction that made it.
            made, psf = record.settings, record.result.psf
            settings = replace(settings, objective=made.objective, psf=psf)
            settings = replace(settings, align=made.align, line_offset=made.line_offset)
        q = context.form.model.thresholds.current_q()
        context.tasks.work(
            f"Checking {shortened(layer.name)} against {shortened(source.layer.name)}",
            partial(check, source, estimate, box, settings, q),
            partial(self._show, layer.name, source, box),
        )

    def _show(self, name: str, source: Source, box: Bounds, outcome: Check) -> None:
        colormap = Colormap(
            ["#053061", "#2166ac", "#c6dfee", "#ffffff", "#fddbc7", "#d6302b", "#67001f"],
            controls=[0, 0.245, 0.25, 0.5, 0.75, 0.755, 1],
            name="SMRE residual",
        )
        residual = Image(
            outcome.residual,
            name=f"{name} residual",
            metadata=made_from(source.layer, "residual"),
            colormap=colormap,
            contrast_limits=(-2 * outcome.q, 2 * outcome.q),
            multiscale=False,
            rgb=False,
            **placement_on(source, box),
        )
        self._context.viewer.add_layer(residual)
        self._context.status.say(outcome.describe(name), warning=outcome.failing_share > 0)


def as_estimate(layer: Image, source: Source) -> Source:
    """A layer with the source's axes, if it has the same pixels."""
    data = layer_array(layer)
    source.require_one_colour("Check")
    if data.shape != source.shape:
        raise ValueError(
            f"{layer.name} has the shape {data.shape}, but the image has {source.shape}. "
            "Check a restoration of the whole image; of a preview, press Apply to all first."
        )
    return Source(layer, data, source.axes)


def check(source: Source, estimate: Source, box: Bounds, settings: Settings, q: float) -> Check:
    """One slice, with the noise and the scan correction of the whole stack."""
    stack = as_stack(source.data, settings)
    index, position = stack.locate(source.split(box)[0])
    channel = finish(prepare(stack, narrow=False, only=index)).channels[index]
    residual = worst_windows(channel, position, estimate.read(box))
    judged, inside = np.full_like(residual, np.nan), _inside(residual.shape, channel)
    judged[inside] = residual[inside]
    return Check(source.unread(judged, box), q)


def _inside(shape: tuple[int, ...], channel: Channel) -> tuple[slice, ...]:
    """Where windows do not depend on the specimen beyond the border, which no layer holds."""
    if channel.psf is None:
        return (slice(None),) * len(shape)
    settings = channel.settings
    windows = window_shapes(shape, settings.levels, channel.optics, settings.windows)
    reach = np.ceil(channel.optics.fwhm + extent(windows) / 2)
    margins = np.minimum(reach, np.floor_divide(shape, 3)).astype(int)
    return tuple(slice(margin, side - margin) for margin, side in zip(margins, shape, strict=True))
