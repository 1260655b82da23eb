"""Live tuning: solve a preview again whenever the form or its region changes."""

from collections.abc import Callable

from magicgui.widgets import CheckBox
from napari.layers import Shapes
from napari.viewer import ViewerModel
from qtpy.QtCore import QTimer, Signal
from qtpy.QtWidgets import QWidget

from napari_smre.gui.controls import Picker, button, in_a_row, tooltip
from napari_smre.gui.source import Bounds, Source
from napari_smre.gui.source.region import drawn_rectangle, visible_field

_VISIBLE_FIELD = "Visible field"
# Panning, zooming, the sliders and drawing all move the region; one timer sees them all.
_WATCH_MILLISECONDS = 200


class LiveTuning(QWidget):
    """Emits ``wanted`` whenever a new preview is due."""

    wanted = Signal()

    def __init__(self, viewer: ViewerModel, source: Callable[[], Source]) -> None:
        super().__init__()
        self._viewer, self._source = viewer, source
        self.switch = CheckBox(
            text="Live",
            tooltip=tooltip("Restore a preview, and update it as soon as you change a setting."),
        )
        self.region = Picker(
            self._regions,
            tooltip=tooltip(
                "What Live previews: the part of the image on screen, or a rectangle that you "
                "draw in a Shapes layer. A smaller region answers faster."
            ),
        )
        self.apply = button("Apply to all", "Restore the whole image with these settings.")
        in_a_row(self, self.switch, self.region, self.apply, stretch=1)
        self._previewed: Bounds | str | None = None
        self._watch = QTimer(self)
        self._watch.setInterval(_WATCH_MILLISECONDS)
        self._watch.timeout.connect(self._follow_region)
        self.switch.changed.connect(self._switched)
        self.region.changed.connect(self._follow_region)
        self._switched(False)

    @property
    def on(self) -> bool:
        return self.switch.value

    def turn_off(self) -> None:
        self.switch.value = False

    def box(self) -> Bounds:
        if isinstance(shapes := self.region.value, Shapes):
            return drawn_rectangle(self._viewer, self._source(), shapes)
        return visible_field(self._viewer, self._source())

    def _regions(self) -> list[tuple[str, object]]:
        drawn = [(layer.name, layer) for layer in self._viewer.layers if isinstance(layer, Shapes)]
        return [(_VISIBLE_FIELD, _VISIBLE_FIELD), *drawn]

    def _switched(self, on: bool) -> None:
        self.apply.setEnabled(on)
        self._previewed = None
        if on:
            self._watch.start()
            self._follow_region()
        else:
            self._watch.stop()

    def _follow_region(self) -> None:
        if not self.on:
            return
        try:
            region: Bounds | str = self.box()
        except ValueError as error:
            region = str(error)
        if region != self._previewed:
            self._previewed = region
            self.wanted.emit()
