"""The sections as one form, which gives and takes a `Settings`."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from napari.layers import Image
from napari.viewer import ViewerModel
from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QAction, QMenu, QToolButton

from napari_smre.gui.controls import button
from napari_smre.gui.form.advanced import AdvancedSection
from napari_smre.gui.form.image import ImageSection
from napari_smre.gui.form.measure import Measure
from napari_smre.gui.form.memory import OwnPsf, entered_for
from napari_smre.gui.form.model import ModelSection
from napari_smre.gui.form.optics import describe_optics, laser_values, offer, optics_of
from napari_smre.gui.form.psf import PsfSection
from napari_smre.gui.form.psf_view import OnImage, PsfView
from napari_smre.gui.form.section import Section
from napari_smre.gui.form.time_window import TimeWindowSection
from napari_smre.gui.run.tasks import Tasks
from napari_smre.gui.sample_menu import KNOWN_PSF
from napari_smre.gui.source import Source
from napari_smre.gui.source.calibration import calibrate
from napari_smre.gui.source.channels import channels_of
from napari_smre.imaging.objectives import OBJECTIVES
from napari_smre.imaging.psf import PSF
from napari_smre.imaging.windows.shapes import window_count
from napari_smre.pipeline.settings import Settings


class Form(Section):
    """Emits ``changed`` once for each change by the user, and once for a whole `set_settings`."""

    def __init__(self, viewer: ViewerModel, tasks: Tasks) -> None:
        super().__init__()
        self._viewer = viewer
        self._filling = 0
        self._sample_psf: PSF | None = None
        self._caveat, self._keeps_psf = "", False
        self.advanced = AdvancedSection()
        self.image = ImageSection(viewer, self._summing)
        self.time = TimeWindowSection()
        self.psf = PsfSection(viewer)
        self.measure = Measure(viewer, self.image, self.psf, tasks)
        self.model = ModelSection(self._count_windows)
        self.measure_menu = QMenu(self)
        self.take_optics = QAction(self)
        tools = button(
            "Estimate", "Estimate the PSF or the resolution from the image.", self.measure_menu
        )
        self.column.addWidget(self.image)
        self.column.addWidget(self.psf)
        self.psf_view = PsfView(tasks, tools)
        self.column.addWidget(self.psf_view)
        self.column.addWidget(self.model)
        self.column.addWidget(self.time)
        self.more = QToolButton()
        self.more.setCheckable(True)
        self.more.setToolTip(
            "Fit, tolerance, noise, scan faults, summing, and the paper's own rules."
        )
        self.more.setStyleSheet("QToolButton { background: none; border: none; padding: 2px 0; }")
        self.more.toggled.connect(self._show_advanced)
        self.column.addWidget(self.more, alignment=Qt.AlignmentFlag.AlignLeft)
        self.column.addWidget(self.model.folded)
        self.column.addWidget(self.advanced)
        self.column.addStretch()
        self.column.setContentsMargins(0, 0, 2, 0)
        self._show_advanced(False)

        self.image.changed.connect(self._image_changed)
        self.image.layer_changed.connect(self._take_own_psf)
        self.psf.layer_chosen.connect(self._leave_psf_layer)
        self.psf.changed.connect(self._psf_changed)
        self.measure.suggested.connect(self.set_caveat)
        for section in (self.model, self.time, self.advanced):
            section.changed.connect(self._control_changed)
        with self._as_one_change():
            self.model.set_values(Settings())
            self.advanced.set_values(Settings())
            self._image_changed()
            if (layer := self.image.layer) is not None and (last := entered_for(layer).settings):
                own = entered_for(layer).own
                self.set_settings(replace(last, pixel_size=None, axes=None))
                entered_for(layer).own = own
            self._take_own_psf()

    @property
    def lacks_fwhm(self) -> bool:
        return not self.model.is_tv and not self.psf.separate.value and self.psf.editor.lacks_fwhm

    @property
    def channels(self) -> list[Image]:
        """The image's layer, among those of its other channels."""
        layer = self.image.layer
        return [] if layer is None else channels_of(layer, self._viewer.layers)

    def settings(self) -> Settings:
        values = self.image.values() | self.model.values() | self.advanced.values()
        values |= self.time.values()
        if values["q_absolute"] is not None:
            values["q"] = None
        values["intervals"] &= OBJECTIVES[values["objective"]].predicts_error
        return Settings(psf=None if self.model.is_tv else self.psf.value(), **values)

    def settings_for_image(self) -> Settings:
        """The settings, if nothing that the chosen image needs is missing."""
        settings = self.settings()
        if self.image.needs_size and settings.pixel_size is None:
            self.image.pixel_size.box.setFocus()
            raise ValueError(self.image.size_question())
        return settings

    def remember(self) -> None:
        """Keep the form with its image, for the next time that either is opened."""
        self.image.remember()
        if (layer := self.image.layer) is not None:
            self._remember_psf()
            with suppress(ValueError):
                entered_for(layer).settings = self.settings()

    def calibrate(self) -> None:
        """Give the layer the pixel size that stands in the form."""
        with QSignalBlocker(self):
            self.image.remember_stated_size()
            calibrate(self._viewer, self.image.source().layer, self.image.sizes_by_axis())

    def use_optics(self) -> str:
        """Take the PSF that the file's optics give, and say what to check."""
        optics = optics_of(self.image.layer)
        if (offered := offer(optics)) is None:
            raise ValueError("The file does not record both NA and a wavelength.")
        with self._as_one_change():
            self.psf.editor.set_value(offered.psf)
            self._caveat = ""
        self._remember_psf()
        return f"Took {describe_optics(optics)} from the file. {offered.caution}"

    def set_settings(self, settings: Settings) -> None:
        with self._as_one_change():
            self.image.set_values(settings)
            self._image_changed()
            caveat = self._caveat if self._shows(OwnPsf(settings.psf)) else ""
            self.psf.set_value(settings.psf)
            self._caveat = caveat
            self._remember_psf()
            self.model.set_values(settings)
            self.time.set_values(settings)
            self.advanced.set_values(settings)
            unusual = self.advanced.values().items()
            is_unusual = any(value != getattr(Settings(), name) for name, value in unusual)
            if is_unusual or self.model.has_unusual_folded(settings):
                self.more.setChecked(True)

    def set_caveat(self, caveat: str) -> None:
        """Say why the FWHM in the form is in doubt, until it is changed."""
        self._caveat = caveat
        self._remember_psf()
        self.refresh()

    def reset_choices(self) -> None:
        for picker in (self.image.picker, *(editor.layer for editor in self.psf.editors)):
            picker.reset_choices()
        self.image.show_questions()

    def refresh(self) -> None:
        is_tv = self.model.is_tv
        self.psf.setVisible(not is_tv)
        self.image.needs_size = not is_tv and any(e.needs_pixel_size for e in self.psf.in_use)
        self.image.show_questions()
        pools_frames = OBJECTIVES[self.model.objective.value].pools_frames
        self.time.show_for(self.image.letters, self.advanced.sum_axis.text.upper(), pools_frames)
        self.model.thresholds.refresh()
        self.model.thresholds.set_overridden(bool(self.advanced.numbers["q_absolute"].text))
        self.model.show_guarantee()
        has_intervals = OBJECTIVES[self.model.objective.value].predicts_error
        self.advanced.rows[self.advanced.intervals].setEnabled(has_intervals)
        self.psf_view.show_psf(self._psf_to_show())
        optics = optics_of(self.image.layer)
        offered = offer(optics)
        self.take_optics.setVisible(offered is not None)
        self.take_optics.setText(offered.title if offered else "")
        recorded = describe_optics(optics) if self.lacks_fwhm else ""
        hint = recorded and f"The file records {recorded}{': see Estimate' * bool(offered)}."
        self.psf_view.remark(self._caveat or hint, warning=bool(self._caveat))

    def _control_changed(self) -> None:
        if not self._filling:
            super()._control_changed()

    @contextmanager
    def _as_one_change(self) -> Iterator[None]:
        self._filling += 1
        try:
            yield
        finally:
            self._filling -= 1
            self._control_changed()

    def _image_changed(self) -> None:
        with self._as_one_change():
            self.time.take_up(self.image.layer)
            self.psf.fit_to(self.image.channel_names, has_depth="Z" in self.image.letters)

    def _psf_changed(self) -> None:
        if not self._filling:
            self._caveat = ""
            self._remember_psf()
        self._control_changed()

    def _remember_psf(self) -> None:
        if (layer := self.image.layer) is not None:
            entered_for(layer).own = None
            with suppress(ValueError):
                entered_for(layer).own = OwnPsf(self.psf.value(), self._caveat)

    def _take_own_psf(self) -> None:
        """An image has the PSF that was entered for it, or else the one that stands in the form."""
        if self._keeps_psf:
            return
        layer, editor = self.image.layer, self.psf.editors[0]
        known = None if layer is None else layer.metadata.get(KNOWN_PSF)
        own = None if layer is None else entered_for(layer).own
        own = own or (OwnPsf(known) if isinstance(known, PSF) else self._psf_of_same_channel())
        with self._as_one_change():
            self._image_changed()
            is_samples = editor.fwhm.text == f"{getattr(self._sample_psf, 'fwhm', -1):g}"
            for name, value in laser_values(optics_of(layer)).items():
                editor.optics[name].set(value)
            if own is not None and not self._shows(own):
                self.psf.set_value(own.psf)
            elif own is None and (is_samples or self._caveat):
                # Neither a sample's width nor a guess says anything about another image.
                editor.fwhm.set(None)
                editor.unit.value = "nm"
            self._caveat = own.caveat if own else ""
        self._sample_psf = known

    def _psf_of_same_channel(self) -> OwnPsf | None:
        """What was entered for this channel of another image with as many."""
        channels = self.channels
        for other in self.image.picker.choices if channels[1:] else ():
            if (own := entered_for(other).own) and not own.caveat:
                theirs = channels_of(other, self._viewer.layers)
                if (
                    len(theirs) == len(channels)
                    and channels[theirs.index(other)] is self.image.layer
                ):
                    return own
        return None

    def _shows(self, own: OwnPsf) -> bool:
        with suppress(ValueError):
            return self.psf.value() == own.psf
        return False

    def _leave_psf_layer(self, layer: object) -> None:
        """Opening the PSF or the beads made them the image. Go back to the one they are for."""
        previous = self.image.previous()
        if layer is self.image.layer and previous in self.image.picker.choices:
            entered_for(layer).own = None  # type: ignore[arg-type]
            self._keeps_psf = True
            self.image.picker.value = previous
            self._keeps_psf = False
            self._remember_psf()

    def _show_advanced(self, shown: bool) -> None:
        self.more.setText(f"{'▾' if shown else '▸'} Advanced")
        self.advanced.setVisible(shown)
        self.model.folded.setVisible(shown)

    def _summing(self) -> dict[str, Any]:
        axis, gate = self.advanced.sum_axis.text or None, self.advanced.sum_range.numbers()
        checked = Settings(sum_axis=axis, sum_range=(tuple(gate) or None) if axis else None)  # type: ignore[arg-type]
        return {"sum_axis": checked.sum_axis, "sum_range": checked.sum_range}

    def _on_frame(self, psf: PSF | None = None) -> tuple[Source, Settings]:
        """The image, and the PSF and pixel size on the axes that the solver sees."""
        source = self.image.source()
        settings = Settings(psf=psf, pixel_size=self.image.size_in_nm())
        return source, source.settings_at(source.whole, settings)

    def _count_windows(self, chosen: Settings) -> int:
        source, settings = self._on_frame()
        return window_count(source.frame_shape, chosen.levels, settings.pixel_size, chosen.windows)

    def _psf_to_show(self) -> OnImage | str:
        editor = self.psf.editor
        if self.model.is_tv:
            return "TV denoises without a PSF."
        if editor.lacks_fwhm:
            return "Enter the FWHM, or estimate it."
        try:
            psf = editor.value()
        except ValueError as error:
            return str(error)
        if psf is None:
            return "Noise is removed, but not blur."
        # The image section asks for what is missing.
        with suppress(ValueError):
            source, on_frame = self._on_frame(psf)
            if isinstance(on_frame.psf, PSF) and (
                on_frame.pixel_size or not editor.needs_pixel_size
            ):
                has_depth = source.axes[source.layout.frame[0]] == "Z"
                return OnImage(on_frame.psf, source.frame_shape, on_frame.pixel_size, has_depth)
        return f"FWHM {psf.fwhm:.3g} {getattr(psf, 'unit', 'nm')}" if hasattr(psf, "fwhm") else ""
