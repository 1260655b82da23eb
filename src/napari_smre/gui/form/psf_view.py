"""The PSF as the solver will use it: a thumbnail, its width, and what was done to it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from napari.utils.colormaps import ensure_colormap
from qtpy.QtCore import Qt
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel, QPushButton, QVBoxLayout, QWidget

from napari_smre.gui.controls import Brief, Note, in_a_row
from napari_smre.gui.run.tasks import Tasks
from napari_smre.gui.view.wording import describe_error
from napari_smre.imaging.notes import Role, with_role
from napari_smre.imaging.psf import PSF, SampledPSF
from napari_smre.imaging.psf.base import PixelSize, cropped

_SIDE = 34


@dataclass(frozen=True)
class OnImage:
    """A PSF and the grid that it is wanted on. With depth, the first axis is Z."""

    psf: PSF
    shape: tuple[int, ...]
    pixel_size: PixelSize
    has_depth: bool


class PsfView(QWidget):
    """Samples off the GUI thread, one PSF at a time, and only the newest."""

    def __init__(self, tasks: Tasks, tools: QPushButton) -> None:
        super().__init__()
        self._tasks, self.notes = tasks, Brief()
        # The form's remark and the PSF's own notes, each with whether it is a warning.
        self._said = [("", False)] * 2
        self._wanted: OnImage | str = ""
        self._sampling = False
        self.thumbnail = QLabel()
        self.thumbnail.setFixedSize(_SIDE, _SIDE)
        self.thumbnail.setToolTip("The middle of the PSF, on the image's pixels.")
        self.summary = Note()
        row, layout = QWidget(), QVBoxLayout(self)
        in_a_row(row, self.thumbnail, self.summary, tools, stretch=1)
        layout.setContentsMargins(0, 0, 0, 0)
        layout.setSpacing(2)
        layout.addWidget(row)
        layout.addWidget(self.notes)
        self.notes.hide()

    def remark(self, text: str, *, warning: bool) -> None:
        """Say this before the PSF's own notes."""
        self._say(0, text, warning)

    def _say(self, place: int, text: str, warning: bool) -> None:
        self._said[place] = text, warning and bool(text)
        texts, warnings = zip(*self._said, strict=True)
        self.notes.say(" ".join(filter(None, texts)), warning=any(warnings))
        self.notes.setVisible(any(texts))

    def show_psf(self, wanted: OnImage | str) -> None:
        """Show a PSF, or a sentence in its place."""
        if wanted != self._wanted:
            self._wanted = wanted
            self._advance()

    def _advance(self) -> None:
        wanted = self._wanted
        if isinstance(wanted, str):
            self._without_picture(wanted)
        elif not self._sampling:
            self._sampling = True
            done = partial(self._sampled, wanted)
            self._tasks.submit(
                partial(wanted.psf.sample, wanted.shape, wanted.pixel_size), done, done
            )

    def _sampled(self, asked: OnImage, outcome: SampledPSF | Exception) -> None:
        self._sampling = False
        if isinstance(outcome, Exception):
            self._without_picture("", describe_error(outcome))
        else:
            self.thumbnail.setPixmap(_picture(outcome))
            self.thumbnail.show()
            self.summary.setText(_widths(outcome.fwhm, asked))
            is_warning = bool(with_role(outcome.notes, Role.WARNING))
            self._say(1, " ".join(outcome.notes), is_warning)
        if self._wanted != asked:
            self._advance()

    def _without_picture(self, summary: str, problem: str = "") -> None:
        self.thumbnail.hide()
        self.thumbnail.clear()
        self.summary.setText(summary)
        self._say(1, problem, True)


def _widths(fwhm: tuple[float, ...], on: OnImage) -> str:
    def listed(values: Iterable[float], unit: str) -> str:
        texts = dict.fromkeys(f"{value:.{0 if unit == 'nm' else 1}f}" for value in values)
        return f"{' × '.join(texts)} {unit}"

    unit = "pixels" if on.pixel_size is None else "nm"
    widths = np.multiply(fwhm, on.pixel_size or 1)
    if on.has_depth and len(widths) > 1:
        return f"FWHM {listed(widths[1:], unit)}\naxial {listed(widths[:1], unit)}"
    return f"FWHM {listed(widths, unit)}" + (f"\n({listed(fwhm, 'pixels')})" * (unit == "nm"))


def _picture(sampled: SampledPSF) -> QPixmap:
    kernel = cropped(sampled.kernel, [int(np.ceil(2 * max(sampled.fwhm[-2:])))] * len(sampled.fwhm))
    plane = np.atleast_2d(kernel[len(kernel) // 2] if kernel.ndim == 3 else kernel)
    # The square root shows the faint tails, which matter as much as the peak.
    colours = ensure_colormap("magma").map(np.sqrt(plane / plane.max()).ravel())
    pixels = (255 * colours).astype(np.uint8).tobytes()
    height, width = plane.shape
    image = QImage(pixels, width, height, 4 * width, QImage.Format.Format_RGBA8888).copy()
    return QPixmap.fromImage(image).scaled(_SIDE, _SIDE, Qt.AspectRatioMode.KeepAspectRatio)
