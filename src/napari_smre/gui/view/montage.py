"""Which pictures stand side by side, and on which intensity scales."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_smre.gui.view.planes import Cut, coloured, matched_limits
from napari_smre.gui.view.scenes import Channel, Scene

# Pictures with the same channel number and word share their intensity limits.
Scale = tuple[int, str]
Limits = dict[Scale, tuple[float, float]]
Words = tuple[str, str, str]
# Flatter pictures than this go one below the other.
_FLATTEST = 0.3
_MOST_COLUMNS = 6


@dataclass(frozen=True, eq=False)
class Panel:
    """One channel or a merge, raw or restored. Its ``words`` name image, kind, and part or time."""

    words: Words
    channels: tuple[Channel, ...]
    scales: tuple[Scale, ...]
    is_raw: bool

    @property
    def title(self) -> str:
        return caption(self.words)

    @property
    def cut(self) -> Cut:
        return self.channels[0].cut

    @cached_property
    def parts(self) -> list[tuple[Scale, Channel, np.ndarray]]:
        pairs = zip(self.scales, self.channels, strict=True)
        return [(scale, channel, channel.plane(self.is_raw)) for scale, channel in pairs]

    def picture(self, limits: Limits) -> np.ndarray:
        """RGB bytes. The channels' light is added, as in napari's additive blending."""
        each = [coloured(plane, limits[scale], x.colours) for scale, x, plane in self.parts]
        return np.minimum(np.sum(each, axis=0), 255).astype(np.uint8)


@dataclass(frozen=True, eq=False)
class Montage:
    """A channel has one intensity scale in all scenes and frames.

    ``is_matched`` puts the raw pictures on that scale too. Several ``frames`` make a strip.
    """

    scenes: tuple[Scene, ...]
    with_raw: bool = True
    is_matched: bool = True
    frames: int = 1

    @property
    def frame_count(self) -> int:
        return min(scene.frame_count for scene in self.scenes)

    def spread(self, count: int) -> list[int]:
        """So many frames, evenly from the first to the last."""
        return np.unique(np.linspace(0, self.frame_count - 1, count).round()).astype(int).tolist()

    def grid(self) -> list[list[Panel]]:
        """The rows of panels."""
        if self.frames > 1:
            columns = [self.at(frame, is_timed=True) for frame in self.spread(self.frames)]
            rows = [list(row) for row in zip(*columns, strict=True)]
        elif any(scene.channels[1:] for scene in self.scenes):
            rows = [self._split(scene, raw) for scene in self.scenes for raw in self._kinds]
        else:
            rows = [[self.merge(scene, raw) for scene in self.scenes] for raw in self._kinds]
            rows = rows if self.scenes[1:] else [[panel for (panel,) in rows]]
        height, width = shared_extents(panel for row in rows for panel in row).max(axis=0)
        most = 1 if height < _FLATTEST * width else _MOST_COLUMNS
        return [row[n : n + most] for row in rows for n in range(0, len(row), most)]

    def at(self, frame: int, *, is_timed: bool = False) -> list[Panel]:
        """One frame of every scene."""
        return [
            self.merge(scene.at(frame), is_raw, scene.time_of(frame) * is_timed)
            for scene in self.scenes
            for is_raw in self._kinds
        ]

    def merge(self, scene: Scene, is_raw: bool, label: str = "") -> Panel:
        scales = tuple(self._scale(number, is_raw) for number in range(len(scene.channels)))
        return Panel(self._words(scene, is_raw, label), scene.channels, scales, is_raw)

    @staticmethod
    def limits(panels: Iterable[Panel]) -> Limits:
        planes = defaultdict(list)
        for panel in panels:
            for scale, _, plane in panel.parts:
                planes[scale].append(plane)
        return {scale: matched_limits(*planes[scale]) for scale in sorted(planes)}

    @property
    def _kinds(self) -> tuple[bool, ...]:
        return (True, False) if self.with_raw else (False,)

    def _split(self, scene: Scene, is_raw: bool) -> list[Panel]:
        panels = [
            Panel(self._words(scene, is_raw, x.name), (x,), (self._scale(n, is_raw),), is_raw)
            for n, x in enumerate(scene.channels)
        ]
        return [*panels, self.merge(scene, is_raw, "merge")] if panels[1:] else panels

    def _scale(self, number: int, is_raw: bool) -> Scale:
        # Among images with different channels, the first of one need not be the first of another.
        is_alike = len({len(scene.channels) for scene in self.scenes}) == 1
        kind = "" if self.is_matched or not self.with_raw else "raw" if is_raw else "restored"
        return number * is_alike, kind

    def _words(self, scene: Scene, is_raw: bool, label: str) -> Words:
        kind = ("raw" if is_raw else "restored") * self.with_raw
        return (scene.name, kind, label) if self.scenes[1:] else ("", kind.capitalize(), label)


def caption(words: Iterable[str], gap: str = ", ") -> str:
    return gap.join(filter(None, words))


def shared_extents(panels: Iterable[Panel]) -> np.ndarray:
    """Each panel's height and width: in nm, or in pixels unless all are calibrated."""
    cuts = [panel.cut for panel in panels]
    if all(cut.sizes for cut in cuts):
        return np.array([cut.extent for cut in cuts])
    return np.array([(cut.shape[0] * cut.aspect, cut.shape[1]) for cut in cuts], float)


def cautions(scenes: Iterable[Scene]) -> str:
    """Why these scenes' brightness or sharpness may differ for other reasons than the specimen."""
    records = [[channel.record for channel in scene.channels] for scene in scenes]
    differing = []
    for alike in zip(*records, strict=False):
        first = alike[0]
        if any(record.result.psf != first.result.psf for record in alike):
            differing.append("PSFs")
        if any(record.settings.objective != first.settings.objective for record in alike):
            differing.append("objectives")
    what = " and ".join(dict.fromkeys(differing))
    return what and f"These were restored with different {what}."
