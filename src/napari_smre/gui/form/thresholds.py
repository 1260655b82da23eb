"""The windows and their threshold: levels, shapes, and q linked both ways with confidence."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from magicgui.widgets import ComboBox

from napari_smre.gui.controls import tooltip
from napari_smre.gui.form.field import Field
from napari_smre.gui.form.section import Section
from napari_smre.imaging.windows.boxes import confidence_from_q, q_from_confidence
from napari_smre.pipeline.settings import OPTIONS, Settings


class ThresholdSection(Section):
    """Whichever of q and confidence was set last counts, and the other follows it.

    ``count_windows(settings)`` is the number of windows in the chosen image.
    """

    def __init__(self, count_windows: Callable[[Settings], int], folded: Section) -> None:
        super().__init__()
        self._count_windows = count_windows
        self.windows = ComboBox(choices=OPTIONS["windows"].choices)
        self.windows.native.setToolTip(tooltip(OPTIONS["windows"].help))
        self.windows.changed.connect(self._control_changed)
        self.levels = self.add_setting("levels", Field(OPTIONS["levels"].label), self.windows)
        self.confidence = folded.add_number("confidence")
        self.rows[self.confidence] = folded.rows[self.confidence]
        self.q = self.add_number("q", unit="σ", slider=(1.0, 10.0))
        self.note = self.add_note()
        self._q_counts = False
        self._confidence_before_q = Settings.confidence
        self.q.edited.connect(self._lead_by_q)
        self.confidence.edited.connect(self._lead_by_confidence)

    def values(self) -> dict[str, Any]:
        sides = [int(side) if side.is_integer() else side for side in self.levels.numbers()]
        is_count = len(sides) == 1 and not self.levels.text.endswith(",")
        q = self.q.number() if self._q_counts else None
        confidence = self._confidence_before_q if self._q_counts else self.confidence.required()
        levels = sides[0] if is_count else sides
        return {"levels": levels, "windows": self.windows.value, "q": q, "confidence": confidence}

    def set_values(self, settings: Settings) -> None:
        levels = settings.levels
        if levels == tuple(range(1, len(levels) + 1)):
            self.levels.set(len(levels))
        else:  # A lone side needs its comma, or it would mean every side up to it.
            self.levels.set(levels if len(levels) > 1 else f"{levels[0]},")
        self.windows.value = settings.windows
        self.confidence.set(settings.confidence)
        if settings.q is not None:
            self.q.set(settings.q)
        self._q_counts, self._confidence_before_q = settings.q is not None, settings.confidence
        self.refresh()

    @property
    def has_confidence(self) -> bool:
        return self.confidence.isEnabled() and self.confidence.text != "0"

    def set_overridden(self, overridden: bool) -> None:
        for field in (self.confidence, self.q):
            self.rows[field].setEnabled(not overridden)

    def current_q(self) -> float:
        settings = Settings(**self.values())
        count = self._count_windows(settings)
        return settings.q or q_from_confidence(settings.confidence, count)

    def refresh(self) -> None:
        self.note.say("")
        # What cannot be worked out yet is reported on Run, not while it is being typed.
        with suppress(ValueError):
            q = self.current_q()
            if not self._q_counts:
                self.q.set_quietly(round(q, 2))
                return
            count = self._count_windows(Settings(**self.values()))
            confidence = confidence_from_q(q, count)
            # Rounded down, so that it is never overstated.
            self.confidence.set_quietly(min(int(confidence * 1e4 + 1e-6), 9999) / 1e4)
            if confidence == 0:
                self.note.say("At this q the true image may well fail some windows.", warning=True)

    def _lead_by_q(self) -> None:
        self._q_counts = True

    def _lead_by_confidence(self) -> None:
        self._q_counts = False
