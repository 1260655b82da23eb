"""The PSF as the solver will use it: a thumbnail, its width, and what was done to it."""

from collections.abc import Callable

import numpy as np
from napari.utils.colormaps import ensure_colormap
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel, QPushButton, QWidget

from napari_smre.gui.form.fields import Note, side_by_side
from napari_smre.gui.tasks import Tasks
from napari_smre.gui.wording import describe_error
from napari_smre.imaging.psf import SampledPSF
from napari_smre.imaging.psf.base import cropped
from napari_smre.pipeline.channels import PixelSize

_SIDE = 44

Sampler = Callable[[], tuple[SampledPSF, PixelSize]]


class PsfView(QWidget):
    """Samples off the GUI thread, one PSF at a time, and only the newest."""

    def __init__(self, tasks: Tasks, tools: QPushButton, notes: Note) -> None:
        super().__init__()
        self._tasks, self.notes = tasks, notes
        self._next: Sampler | str | None = None
        self._sampling = False
        self.thumbnail = QLabel()
        self.thumbnail.setFixedSize(_SIDE, _SIDE)
        self.thumbnail.setToolTip("The middle of the PSF, on the image's pixels.")
        self.summary = Note()
        side_by_side(self, self.thumbnail, self.summary, tools, stretch=1)

    def show_psf(self, wanted: Sampler | str) -> None:
        """Show what the sampler gives, or a sentence in its place."""
        self._next = wanted
        if not self._sampling:
            self._advance()

    def _advance(self) -> None:
        wanted, self._next = self._next, None
        self._sampling = callable(wanted)
        if callable(wanted):
            self._tasks.submit(wanted, self._draw, self._refuse)
        elif wanted is not None:
            self._without_picture(wanted)

    def _without_picture(self, summary: str, problem: str = "") -> None:
        self.thumbnail.hide()
        self.thumbnail.clear()
        self.summary.setText(summary)
        self.notes.say(problem, warning=True)

    def _refuse(self, error: Exception) -> None:
        self._without_picture("", describe_error(error))
        self._advance()

    def _draw(self, outcome: tuple[SampledPSF, PixelSize]) -> None:
        sampled, pixel_size = outcome
        self.thumbnail.setPixmap(_picture(sampled))
        self.thumbnail.show()
        self.summary.setText(_widths(sampled.fwhm, pixel_size))
        notes = " ".join(sampled.notes)
        self.notes.say(notes, warning="undersample" in notes or "assumed" in notes)
        self._advance()


def _widths(fwhm: tuple[float, ...], pixel_size: PixelSize) -> str:
    def listed(values: np.ndarray, digits: int) -> str:
        texts = [f"{value:.{digits}f}" for value in values]
        return " × ".join(texts if len(set(texts)) > 1 else texts[:1])

    pixels = listed(np.array(fwhm), 1)
    if pixel_size is None:
        return f"FWHM {pixels} pixels"
    return f"FWHM {listed(np.multiply(fwhm, pixel_size), 0)} nm\n({pixels} pixels)"


def _picture(sampled: SampledPSF) -> QPixmap:
    kernel = cropped(sampled.kernel, [int(np.ceil(2 * max(sampled.fwhm[-2:])))] * len(sampled.fwhm))
    plane = np.atleast_2d(kernel[len(kernel) // 2] if kernel.ndim == 3 else kernel)
    # The square root shows the faint tails, which matter as much as the peak.
    colours = ensure_colormap("magma").map(np.sqrt(plane / plane.max()).ravel())
    pixels = (255 * colours).astype(np.uint8).tobytes()
    height, width = plane.shape
    image = QImage(pixels, width, height, 4 * width, QImage.Format.Format_RGBA8888).copy()
    return QPixmap.fromImage(image).scaled(_SIDE, _SIDE, Qt.AspectRatioMode.KeepAspectRatio)
