"""Measuring the PSF's width, from beads or from the image itself."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
from napari.viewer import ViewerModel
from qtpy.QtCore import QObject, Signal

from napari_smre.gui.form.image import ImageSection
from napari_smre.gui.form.psf import PsfSection
from napari_smre.gui.run.tasks import Tasks
from napari_smre.gui.source import layer_array
from napari_smre.gui.source.calibration import layer_sizes
from napari_smre.gui.source.region import current_slice
from napari_smre.gui.view.wording import shortened
from napari_smre.imaging.measures.resolution import frc_resolution
from napari_smre.imaging.measures.suggestion import CannotTell, suggest_fwhm
from napari_smre.imaging.psf.beads import BeadFit, psf_from_beads

T = TypeVar("T")

# The middle of a mosaic says as much about the resolution as all of it.
_LONGEST_SIDE = 2048
_SUGGESTED = "This FWHM is a rough guess from the image."
_GUESSED = "The image cannot tell its FWHM, so this is a cautious guess. Enter the real one."


class Measure(QObject):
    """Each measurement runs off the GUI thread, and reports through ``said``."""

    said = Signal(str)
    suggested = Signal(str)

    def __init__(
        self, viewer: ViewerModel, image: ImageSection, psf: PsfSection, tasks: Tasks
    ) -> None:
        super().__init__()
        self._viewer, self._image, self._psf, self._tasks = viewer, image, psf, tasks

    def suggest_fwhm(self, then: Callable[[], None] | None = None) -> None:
        """If a run waits in `then`, an image that cannot tell gets a cautious guess, marked so."""
        editor = self._psf.editor

        def measure(image: np.ndarray) -> tuple[float, bool]:
            try:
                return suggest_fwhm(image), True
            except CannotTell as doubt:
                if then is None:
                    raise
                return doubt.guess, False

        def fill_in(found: tuple[float, bool], pixel: float, unit: str) -> None:
            width, can_tell = found
            editor.set_fwhm(width * pixel, unit)
            self.suggested.emit(_SUGGESTED if can_tell else _GUESSED)
            if can_tell:
                self.said.emit(f"The image suggests a FWHM of about {editor.fwhm.text} {unit}.")
            if then:
                then()

        self._on_current_slice(measure, fill_in)

    def resolution(self) -> None:
        def report(width: float, pixel: float, unit: str) -> None:
            self.said.emit(
                f"The raw data resolve about {width * pixel:.3g} {unit} (Fourier ring "
                "correlation). This depends on the specimen and the counts, and is not the FWHM."
            )

        self._on_current_slice(frc_resolution, report)

    def beads(self) -> None:
        editor = self._psf.editor
        layer = editor.chosen_layer("beads")
        diameter, data = editor.bead_size.number() or 0, layer_array(layer)
        # Beads with no calibration of their own were presumably scanned like the image.
        own_size = layer_sizes(layer)
        size = own_size or self._image.size_in_nm()
        assumed = (
            " The beads' pixels were taken to be the image's." if size and not own_size else ""
        )

        def take(fit: BeadFit) -> None:
            editor.set_beads(fit.psf)
            unit = "nm" if size else "px"
            axial = f", axial {fit.axial_fwhm:.0f} {unit}" if fit.axial_fwhm else ""
            width = f"FWHM {fit.fwhm:.3g} ± {fit.spread:.2g} {unit}"
            self.said.emit(f"{fit.count} beads: {width}{axial}.{assumed}")

        self._tasks.work(
            "Measuring the beads", lambda: psf_from_beads(np.asarray(data), size, diameter), take
        )

    def _on_current_slice(
        self, measure: Callable[[np.ndarray], T], report: Callable[[T, float, str], None]
    ) -> None:
        """`report` gets what was measured in pixels, and a pixel's size in the form's unit."""
        source = self._image.source()
        box = list(current_slice(self._viewer, source))
        for axis, (start, end) in enumerate(box):
            spare = max(end - start - _LONGEST_SIDE, 0) // 2
            box[axis] = (start + spare, end - spare)
        if self._psf.separate.value and source.layout.channels:
            box[source.layout.channels[0]] = (self._psf.channel.value, self._psf.channel.value + 1)
        lateral = self._image.lateral_size()
        in_nm = lateral is not None and self._psf.editor.unit.value == "nm"
        scale, unit = (lateral, "nm") if in_nm and lateral else (1.0, "px")
        read = partial(source.read, tuple(box))

        def take(found: T) -> None:
            if self._image.layer is not source.layer:
                raise ValueError("Another image was chosen during the measurement. Try again.")
            report(found, scale, unit)

        self._tasks.work(f"Measuring {shortened(source.layer.name)}", lambda: measure(read()), take)
