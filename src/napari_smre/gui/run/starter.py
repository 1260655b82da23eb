"""From the form to requests: the selected images, all their channels, or a preview."""

from functools import partial

from napari.layers import Image

from napari_smre.gui.context import Context
from napari_smre.gui.form.memory import entered_for
from napari_smre.gui.form.transfer import notes_on
from napari_smre.gui.record import source_of
from napari_smre.gui.run.live import LiveTuning
from napari_smre.gui.run.requests import Request
from napari_smre.gui.session import Session
from napari_smre.gui.source.calibration import calibration_of
from napari_smre.gui.source.channels import channels_of
from napari_smre.gui.source.region import current_slice


class Starter:
    def __init__(self, context: Context, session: Session, live: LiveTuning) -> None:
        self._context, self._session, self._live = context, session, live
        self._form = context.form

    def run(self) -> None:
        """Restore the image in the form, or all that are selected."""
        self._run_like_first(self._selected())

    def run_channels(self) -> None:
        layers, selected = self._context.viewer.layers, self._selected()
        channels = (channel for layer in selected for channel in channels_of(layer, layers))
        self._run_like_first(list(dict.fromkeys([selected[0], *channels])))

    def preview(self) -> None:
        if self._live.on:
            source, settings = self._context.prepared()
            source.require_one_colour("Live")
            notes = notes_on(self._form, [source.layer])
            self._session.submit(Request(source, settings, self._live.box(), True, notes))

    def _selected(self) -> list[Image]:
        """The raw images of the selected layers, with the form's first."""
        layers, picker = self._context.viewer.layers, self._form.image.picker
        raws = (source_of(x, layers) or x for x in layers if x in layers.selection)
        selected = [x for x in dict.fromkeys(raws) if isinstance(x, Image) and x in picker.choices]
        if len(layers.selection) > 1 and selected and picker.value not in selected:
            picker.value = selected[0]
        first = self._form.image.source().layer
        return list(dict.fromkeys([first, *selected])) if first in selected else [first]

    def _run_like_first(self, layers: list[Image]) -> None:
        """What was typed for the first serves its channels, and images that do not say."""
        self._form.remember()
        typed, channels = entered_for(layers[0]).typed, self._form.channels
        for layer in layers[1:]:
            if not any(entered_for(layer).typed) and layer.ndim == layers[0].ndim:
                stated = calibration_of(layer)
                known = (stated.axes, stated.sizes[-1], all(stated.sizes))
                pairs = zip(typed, known, strict=True)
                entered_for(layer).typed = tuple(
                    text if layer in channels or not is_known else "" for text, is_known in pairs
                )
        self._run(layers)

    def _run(self, layers: list[Image], ready: tuple[Request, ...] = ()) -> None:
        """Read the form for each layer before any starts, so that it is free during the runs."""
        self._live.turn_off()
        form = self._form
        for layer in layers[len(ready) :]:
            form.image.picker.value = layer
            if form.lacks_fwhm:
                go_on = self._context.guarded(partial(self._run, layers, ready))
                form.measure.suggest_fwhm(then=go_on)
                return
            source, settings = self._context.prepared()
            box = current_slice(self._context.viewer, source)
            ready += (Request(source, settings, box, notes=notes_on(form, [layer])),)
            self._share_guess(layer, layers)
            # A channel with no PSF of its own takes that of the one that was chosen.
            form.image.picker.value = layers[0]
        self._session.submit(*ready)

    def _share_guess(self, layer: Image, layers: list[Image]) -> None:
        """Images that are restored together are compared: a channel gets one PSF in all."""
        if (own := entered_for(layer).own) is not None and own.caveat:
            viewed = self._context.viewer.layers
            places = {x: channels_of(x, viewed).index(x) for x in layers}
            for other in (x for x in layers if places[x] == places[layer]):
                entered_for(other).own = entered_for(other).own or own
