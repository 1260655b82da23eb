"""The preset, and the settings that are worth tuning."""

from collections.abc import Callable
from typing import Any

from magicgui.widgets import ComboBox

from napari_smre.gui.controls import button
from napari_smre.gui.form.section import Section
from napari_smre.gui.form.thresholds import ThresholdSection
from napari_smre.imaging.objectives import OBJECTIVES
from napari_smre.pipeline.result import Result
from napari_smre.pipeline.settings import OPTIONS, PRESETS, Settings

_CUSTOM = "Custom"
_PRESET_HELP = (
    "Detailed follows the data closely and gives the sharpest picture. Conservative gives the "
    "smoothest image that the data allow. Both agree with the data in every window, but only "
    "Conservative is guaranteed, at the stated confidence, to be no rougher than the specimen."
)


class ModelSection(Section):
    """The preset sets objective, fit and windows. It is Custom if the first two match none."""

    def __init__(self, count_windows: Callable[[Settings], int]) -> None:
        super().__init__()
        self.load = button("Load…", "Take all settings from a settings file or a saved result.")
        self.preset = ComboBox(choices=[*PRESETS, _CUSTOM])
        self.preset.changed.connect(self._apply_preset)
        self.add("Preset", _PRESET_HELP, self.preset, self.load)
        self.note = self.add_note()
        names = [(objective.label, name) for name, objective in OBJECTIVES.items()]
        self.objective = self.add_setting("objective", ComboBox(choices=names))
        self.huber_alpha = self.add_number("huber_alpha", empty="auto")
        self.tv_weight = self.add_number("tv_weight", empty="auto")
        # The form shows these under Advanced.
        self.folded = Section()
        self.folded.longest_label = OPTIONS["max_iter"].label
        self.folded.changed.connect(self._control_changed)
        self.fit = self.folded.add_number("fit", empty="auto", slider=(1e-2, 1e3))
        self.thresholds = ThresholdSection(count_windows, self.folded)
        self.thresholds.changed.connect(self.changed)
        self.column.addWidget(self.thresholds)
        self.tol = self.folded.add_number("tol")

    @property
    def is_tv(self) -> bool:
        return not OBJECTIVES[self.objective.value].has_windows

    def values(self) -> dict[str, Any]:
        return self.thresholds.values() | {
            "objective": self.objective.value,
            "fit": self._fit(),
            "huber_alpha": self.huber_alpha.number(),
            "tv_weight": self.tv_weight.number(),
            "tol": self.tol.required(),
        }

    def set_values(self, settings: Settings) -> None:
        self.objective.value = settings.objective
        self._set_fit(settings.fit)
        for name in ("huber_alpha", "tv_weight", "tol"):
            getattr(self, name).set(getattr(settings, name))
        self.thresholds.set_values(settings)
        self.refresh()

    def has_unusual_folded(self, settings: Settings) -> bool:
        usual = (Settings.tol, Settings.confidence)
        is_preset_fit = any(settings.fit == preset["fit"] for preset in PRESETS.values())
        return (settings.tol, settings.confidence) != usual or not is_preset_fit

    def refresh(self) -> None:
        for name in ("huber_alpha", "tv_weight"):
            self.show_row(getattr(self, name), name == OBJECTIVES[self.objective.value].parameter)
        for field in (self.fit, self.thresholds.confidence):
            self.folded.show_row(field, not self.is_tv)
        self.thresholds.setVisible(not self.is_tv)
        self.thresholds.refresh()
        try:
            chosen = {"objective": self.objective.value, "fit": self._fit()}
        except ValueError:
            chosen = {}
        preset = next((name for name, values in PRESETS.items() if values == chosen), _CUSTOM)
        with self.preset.changed.blocked():
            self.preset.value = preset
        self.show_guarantee()

    def show_guarantee(self) -> None:
        holds = self.preset.value == "Conservative" and self.thresholds.has_confidence
        confidence = self.thresholds.confidence.text
        self.note.say(f"No rougher than the truth, at confidence {confidence}." if holds else "")

    def show_chosen_fit(self, result: Result) -> None:
        """Put the slider at the automatic fit, so that tuning starts from there."""
        if not self.fit.text:
            self.fit.move_slider(result.fit)

    def _fit(self) -> float | str:
        return "auto" if self.fit.text.lower() in ("", "auto") else self.fit.required()

    def _set_fit(self, fit: float | str) -> None:
        self.fit.set_quietly(None if fit == "auto" else fit)

    def _apply_preset(self, name: str) -> None:
        if name in PRESETS:
            with self.objective.changed.blocked():
                self.objective.value = PRESETS[name]["objective"]
            with self.thresholds.windows.changed.blocked():
                self.thresholds.windows.value = "lines" if name == "Conservative" else "squares"
            self._set_fit(PRESETS[name]["fit"])
