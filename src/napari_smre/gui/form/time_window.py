"""How many frames of a movie each one may draw on."""

from typing import Any
from weakref import ref

from napari.layers import Image

from napari_smre.gui.form.memory import entered_for
from napari_smre.gui.form.section import Section
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.neighbours import TIME

# For a file that says that it is a movie. An axis that a user called T may hold unrelated images.
_USUAL_WINDOW = 9


class TimeWindowSection(Section):
    """One row, which shows for an image with a time axis. Each image keeps its own value."""

    def __init__(self) -> None:
        super().__init__()
        self.frames = self.add_number("time_window", unit="frames", empty="off")
        self._shown: Any = lambda: None
        self._applies = True

    def values(self) -> dict[str, Any]:
        number = self.frames.number() if self._applies else None
        return {"time_window": Settings.time_window if number is None else number}

    def set_values(self, settings: Settings) -> None:
        self.frames.set(settings.time_window if settings.time_window > 1 else None)

    def take_up(self, layer: Image | None) -> None:
        """Follow the chosen image."""
        if layer is self._shown():
            return
        self._shown = ref(layer) if layer is not None else lambda: None
        text = None if layer is None else entered_for(layer).time_window
        if text is None and layer is not None and layer.metadata.get("smre_states_time"):
            text = str(_USUAL_WINDOW)
        self.frames.set_quietly(text or None)

    def show_for(self, letters: str, sum_axis: str | None, pools_frames: bool) -> None:
        """A summed time axis leaves one frame, and some objectives take each frame alone."""
        self._applies = pools_frames and sum_axis != TIME
        self.setVisible(TIME in letters or bool(self.frames.text))
        self.setEnabled(self._applies)

    def refresh(self) -> None:
        if (layer := self._shown()) is not None:
            entered_for(layer).time_window = self.frames.text
