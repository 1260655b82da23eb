"""Raw against restored, or one result or image against another, on one intensity scale."""

from dataclasses import replace

import numpy as np
from magicgui.widgets import CheckBox
from qtpy.QtWidgets import QDialog, QVBoxLayout, QWidget

from napari_smre.gui.context import Context
from napari_smre.gui.controls import Note, Picker, in_a_row
from napari_smre.gui.view.montage import Montage, cautions, shared_extents
from napari_smre.gui.view.pictures import PicturePair
from napari_smre.gui.view.scenes import Scene, open_scenes, selected
from napari_smre.gui.view.wording import shortened


class Comparison(QDialog):
    """Shows the part of each image that is on screen in the viewer when it opens."""

    def __init__(self, context: Context) -> None:
        scenes = open_scenes(context.viewer, context.layers)
        if not scenes[0].has_raw and not scenes[1:]:
            raise ValueError(
                f"The raw image of {shortened(scenes[0].name)} is not open. "
                "Open it, or another result to compare with."
            )
        super().__init__(context.dock)
        self.setWindowTitle("Compare")
        named = _choices(scenes)
        self.left, self.right = (Picker(lambda: named) for _ in range(2))
        if len(pair := selected(scenes)) < 2 and scenes[0].has_raw:
            self.left.value, self.right.value = (scenes[0], True), (scenes[0], False)
        else:
            self.left.value, self.right.value = (
                (x, False) for x in (pair if pair[1:] else scenes)[:2]
            )
        self.apart = CheckBox(text="Side by side")
        self.pair, self.note = PicturePair(), Note()
        row = QWidget()
        in_a_row(row, self.left, self.apart, self.right)
        layout = QVBoxLayout(self)
        for part in (row, self.pair, self.note):
            layout.addWidget(part)
        for control in (self.left, self.right, self.apart):
            control.changed.connect(self._draw)
        self._draw()

    def _draw(self) -> None:
        (left, is_left_raw), (right, is_right_raw) = self.left.value, self.right.value
        is_same_place = _is_same_image(left, right)
        self.apart.native.setVisible(is_same_place)
        try:
            if is_same_place:
                left, right = left.within(right.cut), right.within(left.cut)
        except ValueError as error:
            self.pair.show_pictures([], np.ones((2, 2)), apart=False)
            self.note.say(str(error), warning=True)
            return
        montage = Montage((left, right))
        panels = [montage.merge(left, is_left_raw), montage.merge(right, is_right_raw)]
        limits = montage.limits(panels)
        pictures = [panel.picture(limits) for panel in panels]
        is_apart = self.apart.value or not is_same_place
        self.pair.show_pictures(pictures, shared_extents(panels), apart=is_apart)
        tops = [f"{high:.3g}" for _, high in limits.values()]
        if tops[1:]:
            tops = [f"{top} ({x.name})" for top, x in zip(tops, left.channels, strict=True)]
        caution = "" if is_same_place or is_left_raw or is_right_raw else cautions([left, right])
        scale = f"Both run from black at 0 to full brightness at {' and '.join(tops)}."
        self.note.say(f"{scale} {caution}".strip(), warning=bool(caution))


def _is_same_image(first: Scene, second: Scene) -> bool:
    own, other = ({x.cut.source.layer for x in scene.channels} for scene in (first, second))
    return bool(own & other)


def _choices(scenes: list[Scene]) -> list[tuple[str, tuple[Scene, bool]]]:
    """Each scene and each of its channels, restored and, once for each image, raw."""
    choices: dict[str, tuple[Scene, bool]] = {}
    seen = []
    for whole in scenes:
        singles = [
            replace(whole, name=f"{whole.name} {x.name}", channels=(x,)) for x in whole.channels
        ]
        for scene in (whole, *singles) if singles[1:] else (whole,):
            layers = [x.cut.source.layer for x in scene.channels]
            for is_raw in (True, False) if scene.has_raw and layers not in seen else (False,):
                text = f"{shortened(scene.name)}, {'raw' if is_raw else 'restored'}"
                choices[text + f" ({len(choices)})" * (text in choices)] = scene, is_raw
            seen.append(layers)
    return list(choices.items())
