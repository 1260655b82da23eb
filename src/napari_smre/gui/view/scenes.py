"""Each open image with its channels and their results, as far as it is on screen."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image
from napari.viewer import ViewerModel

from napari_smre.gui.record import RECORD, TIME_STEP, Record, role_of, source_of
from napari_smre.gui.source import Source, layer_array
from napari_smre.gui.source.region import current_slice, visible_field
from napari_smre.gui.view.layers import ResultLayers
from napari_smre.gui.view.planes import Cut, colours_of
from napari_smre.io.result_file import default_axes
from napari_smre.pipeline.stack.axes import CHANNELS, SPACE


@dataclass(frozen=True, eq=False)
class Channel:
    """One result. Where its raw image is not open, the cut lies on the result itself."""

    name: str
    cut: Cut
    record: Record
    colours: np.ndarray
    has_raw: bool

    def plane(self, is_raw: bool) -> np.ndarray:
        return self.cut.raw(self.record) if is_raw else self.cut.restored(self.record)


@dataclass(frozen=True, eq=False)
class Scene:
    """The results of an image's channels, all cut alike. ``time_step`` is in seconds."""

    name: str
    channels: tuple[Channel, ...]
    time_step: float | None = None
    is_selected: bool = False

    @property
    def cut(self) -> Cut:
        return self.channels[0].cut

    @property
    def has_raw(self) -> bool:
        return all(channel.has_raw for channel in self.channels)

    @property
    def frame_count(self) -> int:
        axis = self._time_axis
        return 1 if axis is None else self.channels[0].record.result.image.shape[axis]

    def within(self, cut: Cut) -> "Scene":
        """The part that another cut of the same image covers."""
        parts = (replace(x, cut=x.cut.within(cut.box)) for x in self.channels)
        return replace(self, channels=tuple(parts))

    def around(self, centre: np.ndarray, shape: Any) -> "Scene":
        """Another field of the same image."""
        moved = (replace(x, cut=x.cut.around(centre, shape, x.record.box)) for x in self.channels)
        return replace(self, channels=tuple(moved))

    def at(self, frame: int) -> "Scene":
        box = tuple(
            (frame, frame + 1) if axis == self._time_axis else span
            for axis, span in enumerate(self.cut.box)
        )
        moved = (replace(x, cut=replace(x.cut, box=box)) for x in self.channels)
        return replace(self, channels=tuple(moved))

    def time_of(self, frame: int) -> str:
        if self.time_step is None:
            return f"frame {frame + 1}"
        # The same decimals in every frame, so that the text holds still in a video.
        decimals = len(f"{float(f'{self.time_step:.3g}'):f}".rstrip("0").partition(".")[2])
        return f"{frame * self.time_step:.{decimals}f} s"

    @property
    def _time_axis(self) -> int | None:
        """T, or else the first other series."""
        sides = zip(self.cut.source.axes, self.channels[0].record.result.image.shape, strict=True)
        series = [letter for letter, side in sides if letter not in SPACE + CHANNELS and side > 1]
        return self.cut.source.axes.index("T" if "T" in series else series[0]) if series else None


def _scene(viewer: ViewerModel, layers: ResultLayers, results: list[Image]) -> Scene:
    """``results`` are those of one image's channels."""
    raws = [source_of(layer, viewer.layers) for layer in results]
    name, names = layers.names_of(results)
    channels = tuple(map(_channel, [viewer] * len(results), names, results, raws))
    step, selection = (raws[0] or results[0]).metadata.get(TIME_STEP), viewer.layers.selection
    return Scene(name, channels, step, any(layer in selection for layer in results))


def open_scenes(viewer: ViewerModel, layers: ResultLayers) -> list[Scene]:
    """The chosen result's scene, and then those of all other results that have a picture."""
    chosen, *others = layers.pictures()
    scenes = [_scene(viewer, layers, chosen)]
    for results in others:
        with suppress(ValueError):
            scene = _scene(viewer, layers, results)
            if any(scene.name == other.name for other in scenes):
                kind = "saved" if role_of(results[0]) == "saved" else "not saved"
                scene = replace(scene, name=f"{scene.name} ({kind})")
            scenes.append(_as_large_as(scene, scenes[0]))
    return scenes


def _as_large_as(scene: Scene, chosen: Scene) -> Scene:
    """With a field of the size of the chosen one's, if that is zoomed in on another image."""
    cut, theirs = scene.cut, chosen.cut
    is_whole = all(theirs.box[axis] == theirs.source.whole[axis] for axis in theirs.axes)
    if is_whole or cut.source.layer is theirs.source.layer:
        return scene
    ratios = np.divide(theirs.sizes, cut.sizes) if cut.sizes and theirs.sizes else 1
    return scene.around(cut.centre, np.multiply(theirs.shape, ratios))


def selected(scenes: list[Scene]) -> list[Scene]:
    """Those with a selected result, or else the first."""
    return [scene for scene in scenes if scene.is_selected] or scenes[:1]


def _channel(viewer: ViewerModel, name: str, layer: Image, raw: Image | None) -> Channel:
    record: Record = layer.metadata[RECORD]
    axes = record.axes or default_axes(layer.data.ndim)
    if raw is None:
        source, record = Source(layer, layer.data, axes), replace(record, part=None)
    else:
        source = Source(raw, layer_array(raw), axes).summing(record.settings)
    try:
        region = visible_field(viewer, source)
    except ValueError:  # The view lies on a larger image.
        region = current_slice(viewer, source)
    cut = Cut.on_screen(viewer, source, region, record.settings).within(record.box)
    return Channel(name, cut, record, colours_of(layer), raw is not None)
