"""The layers that the widget adds, each lying exactly on its source."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari.layers import Image, Layer, Shapes
from napari.viewer import ViewerModel

from napari_smre.gui.look import bright_level
from napari_smre.gui.record import (
    RECORD,
    ROLE,
    Record,
    made_from,
    record_of,
    role_of,
    source_of,
)
from napari_smre.gui.source import Bounds, Source
from napari_smre.gui.source.channels import channels_of, is_see_through, names_of
from napari_smre.gui.view.wording import describe_settings
from napari_smre.imaging.noise import noise_units

# What we last gave a layer. Once its name or contrast differs, the user has taken that over.
_NAME, _LIMITS = "smre_name", "smre_contrast_limits"
_SUFFIXES = {"result": "SMRE", "preview": "preview"}
# The roles of the layers that Uncertainty adds, lowest first.
ERROR_BARS = ("lower bound", "uncertainty")
# The contrast holds still through small changes, so that they can be compared.
_CONTRAST_SLACK = 0.1


def users_images(viewer: ViewerModel) -> list[tuple[str, Image]]:
    """The images that are not our work, by name and topmost first."""
    images = (layer for layer in reversed(viewer.layers) if isinstance(layer, Image))
    return [(layer.name, layer) for layer in images if role_of(layer) is None]


class ResultLayers:
    """Each source has a result and a preview layer to draw in, and any number of kept ones.

    All that is known of them is in the layers. ``picked()`` is the image in the form.
    """

    def __init__(self, viewer: ViewerModel, picked: Callable[[], Image | None]) -> None:
        self._viewer, self._layers, self._picked = viewer, viewer.layers, picked
        self.is_arranging = False

    def results(self, source: Image | None = None) -> list[Image]:
        """The layers with a record, of one source or of all. The latest comes last."""
        found = [x for x in (self._made_from(source) if source else self._layers) if record_of(x)]
        return sorted(found, key=lambda x: (x.metadata[RECORD].made, is_drawn_in(x)))  # type: ignore[arg-type]

    def output_of(self, source: Image, role: str = "result") -> Image | None:
        """The layer that the next run, or preview, replaces."""
        drawn_in = (x for x in self.results(source) if is_drawn_in(x))
        return next((layer for layer in drawn_in if layer.metadata[ROLE] == role), None)

    def chosen_layer(self) -> Image:
        """The selected result, or else the latest of the image in the form, or else of any."""
        if record_of(active := self._layers.selection.active):
            return active  # type: ignore[return-value]
        if several := [x for x in self.results() if x in self._layers.selection]:
            return min(several, key=self._layers.index)
        if active is not None and role_of(active) == "saved":
            raise ValueError(f"The record in {active.name} is damaged, or from a newer release.")
        if results := self.results(self._picked()) or self.results():
            return results[-1]
        raise ValueError("There is no result yet. Press Run first.")

    def chosen(self) -> Record:
        return self.chosen_layer().metadata[RECORD]

    def with_channels(self, layer: Image) -> list[Image]:
        """This result, in order among those of its image's other channels."""
        record: Record = layer.metadata[RECORD]
        if role_of(layer) == "saved":
            read = (x for x in (*self.results(), layer) if x.metadata[RECORD].made == record.made)
            numbered = {x.metadata[RECORD].channel: x for x in read}
            return [numbered[number] for number in sorted(numbered)]
        if role_of(layer) == "kept" or (source := source_of(layer, self._layers)) is None:
            return [layer]
        found = []
        for channel in channels_of(source, self._layers):
            made = (x for x in self.results(channel) if role_of(x) != "saved")
            alike = [x for x in made if x.metadata[RECORD].box == record.box]
            found += [layer] if channel is source else alike[-1:]
        return found

    def names_of(self, results: list[Image]) -> tuple[str, list[str]]:
        """The name of these results' image, and of each one's channel."""
        name, names = names_of([source_of(x, self._layers) or x for x in results])
        # A kept layer's name tells it from the image's other results.
        return results[0].name if role_of(results[0]) == "kept" else name, names

    def pictures(self) -> list[list[Image]]:
        """All results, grouped by `with_channels`. The chosen one's group comes first."""
        groups: list[list[Image]] = []
        for layer in (self.chosen_layer(), *self._layers):
            if record_of(layer) and not any(layer in group for group in groups):
                groups.append(self.with_channels(layer))  # type: ignore[arg-type]
        return groups

    def show(self, source: Source, record: Record, role: str, *, to_front: bool) -> None:
        """Draw a frame into the source's result or preview layer, adding that if need be."""
        layer = self.output_of(source.layer, role)
        if layer is None or layer.rgb != source.is_colour or layer.ndim != source.layer.ndim:
            layer, to_front = self._add_output(source, record, role), True
        else:
            self._update(layer, source, record)
        if to_front:
            with self._keeping_selection():
                if role == "result" and (preview := self.output_of(source.layer, "preview")):
                    self._layers.remove(preview)
                self.drop_error_bars(source.layer)
                self._bring_forward(layer, source.layer)
            selection = self._layers.selection
            if len(selection) > 1 and selection & {source.layer, layer}:
                # The results of several images stay selected together, for the next tool.
                selection.add(layer)
                selection.discard(source.layer)
            elif self._picked() is source.layer and not isinstance(selection.active, Shapes):
                selection.active = layer

    def keep(self) -> Image:
        """Freeze the chosen result as a layer of its own, named after its settings."""
        latest = self.chosen_layer()
        source = source_of(latest, self._layers)
        if not is_drawn_in(latest) and source is not None:
            latest = self.results(source)[-1]
        if not is_drawn_in(latest):
            raise ValueError(f"{latest.name} is kept already: no run will replace it.")
        record: Record = latest.metadata[RECORD]
        assert record.source is not None
        name = f"{source.name if source else record.source.name} ({describe_settings(record)})"
        look = _look(latest) | {"rgb": latest.rgb, "contrast_limits": latest.contrast_limits}
        kept = Image(
            record.result.image,
            name=name,
            metadata=latest.metadata | {ROLE: "kept"},
            multiscale=False,
            visible=not is_see_through(latest),
            **look,
            **placement(latest),
        )
        self.insert(kept, self._layers.index(latest))
        return kept

    def drop_error_bars(self, source: Image) -> None:
        """Remove those of an earlier picture, unless the user has renamed them."""
        with self._keeping_selection():
            for layer in self._made_from(source):
                if (role := role_of(layer)) in ERROR_BARS and layer.name.endswith(f" {role}"):
                    self._layers.remove(layer)

    def insert(self, layer: Layer, index: int) -> None:
        """Add a layer, and leave the selection as it is: the user may be drawing."""
        with self._keeping_selection():
            self._layers.insert(index, layer)

    def uncover(self, removed: Layer) -> None:
        """Show again what a deleted result stood in for."""
        source = source_of(removed, self._layers)
        if source is not None and record_of(removed) and is_see_through(removed):
            pile = [source, *self.results(source)]
            if removed.visible and not any(layer.visible for layer in pile):
                pile[-1].visible = True

    @contextmanager
    def _keeping_selection(self) -> Iterator[None]:
        """napari selects whatever is added or moved, and the form must not follow that."""
        selection, before = self._layers.selection, set(self._layers.selection)
        self.is_arranging = True
        try:
            yield
            if (kept := {layer for layer in before if layer in self._layers}) != set(selection):
                selection.clear()
                selection.update(kept)
        finally:
            self.is_arranging = False

    def _made_from(self, source: Image) -> list[Layer]:
        return [layer for layer in self._layers if source_of(layer, [source])]

    def _add_output(self, source: Source, record: Record, role: str) -> Image:
        layer = Image(
            record.result.image,
            name=f"{source.layer.name} {_SUFFIXES[role]}",
            metadata={**made_from(source.layer, role), RECORD: record},
            multiscale=False,
            rgb=source.is_colour,
            **_look(source.layer),
            **placement_on(source, record.box),
        )
        _set_limits(layer, _contrast_limits(source, record))
        self.insert(layer, self._layers.index(source.layer) + 1)
        layer.metadata[_NAME] = layer.name  # napari numbers a name that is taken.
        return layer

    def _update(self, layer: Image, source: Source, record: Record) -> None:
        layer.metadata[RECORD] = record
        layer.data = record.result.image
        place(layer, placement_on(source, record.box))
        shown = list(layer.contrast_limits)
        if shown == layer.metadata[_LIMITS]:
            limits = _contrast_limits(source, record)
            if not np.allclose(limits, shown, rtol=0, atol=_CONTRAST_SLACK * np.ptp(shown)):
                _set_limits(layer, limits)

    def _bring_forward(self, layer: Image, source: Image) -> None:
        """Put the layer in its source's place in the picture, with the other channels around it."""
        layers = self._layers
        pile = [source, *(x for x in self._made_from(source) if isinstance(x, Image))]
        self._raise_above([layer], [x for x in pile if x is not layer])
        channels = channels_of(source, layers)
        family = [x for x in layers if x in channels or source_of(x, channels)]
        above = [x for x in layers[layers.index(layer) :] if isinstance(x, Image) and x.visible]
        if any(x not in family and not is_see_through(x) for x in above):
            self._raise_above(family, [x for x in above if x not in family])
        for other in pile:
            # Light that is added must be added once.
            visible = other is layer or (other.visible and not is_see_through(layer))
            if other.visible != visible:
                other.visible = visible

    def _raise_above(self, moved: list[Any], others: list[Any]) -> None:
        layers = self._layers
        top = max(map(layers.index, others))
        if below := [index for index in map(layers.index, moved) if index < top]:
            layers.move_multiple(below, top + 1)


def placement(layer: Layer) -> dict[str, Any]:
    names = ("scale", "rotate", "shear", "translate", "units", "axis_labels")
    return {name: getattr(layer, name) for name in names} | {"affine": layer.affine.affine_matrix}


def placement_on(source: Source, box: Bounds) -> dict[str, Any]:
    """The arguments that lay a layer of this box on the source."""
    layer, placed = source.layer, placement(source.layer)
    corner = np.array([start for start, _ in box[: layer.ndim]], float)
    if source.sum_axis and source.sum_axis in source.axes[: layer.ndim]:
        # A sum is one slice as thick as the whole axis, so it shows wherever the slider stands.
        summed = source.axes.index(source.sum_axis)
        length = source.data.shape[summed]
        corner[summed] = (length - 1) / 2
        placed["scale"] = layer.scale * np.where(np.arange(layer.ndim) == summed, length, 1)
    if corner.any():
        placed["translate"] = layer.affine.inverse(layer.data_to_world(corner))
    return placed


def is_drawn_in(layer: Layer) -> bool:
    """Whether the next run replaces the layer: not once the user has renamed it."""
    return layer.metadata[ROLE] in _SUFFIXES and layer.metadata.get(_NAME) == layer.name


def place(layer: Layer, placed: dict[str, Any]) -> None:
    # Setting any of these costs napari as much as a repaint, even to the same value.
    now = placement(layer)
    for name, value in placed.items():
        if not np.array_equal(value, now[name]):
            setattr(layer, name, value)


def _look(layer: Image) -> dict[str, Any]:
    names = ("colormap", "gamma", "interpolation2d", "blending")
    return {name: getattr(layer, name) for name in names}


def _set_limits(layer: Image, limits: Any) -> None:
    layer.contrast_limits_range = (limits[0], 2 * limits[1] - limits[0])
    layer.contrast_limits = limits
    layer.metadata[_LIMITS] = list(layer.contrast_limits)


def _contrast_limits(source: Source, record: Record) -> tuple[float, float]:
    raw_low, raw_high = source.layer.contrast_limits
    low = 0.0 if source.sum_axis else raw_low - noise_units(record.result.noise)[1]
    # The floor keeps a flat result from being stretched until its ripples look like structure.
    return (low, low + max(bright_level(record.result.image) - low, 0.4 * (raw_high - raw_low)))
