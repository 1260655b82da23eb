"""The region in view at several values of one setting. A click on a picture takes its value."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QSize, Qt
from qtpy.QtGui import QIcon, QPixmap
from qtpy.QtWidgets import QDialog, QGridLayout, QToolButton

from napari_smre.gui.context import Context
from napari_smre.gui.controls import Note
from napari_smre.gui.run.requests import Request, restore_region
from napari_smre.gui.source import Bounds
from napari_smre.gui.source.region import visible_field
from napari_smre.gui.view.pictures import as_qimage
from napari_smre.gui.view.planes import Cut, coloured, colours_of, matched_limits
from napari_smre.gui.view.wording import describe_psf
from napari_smre.imaging.psf import GaussianPSF, StedPSF
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.result import Result, Status
from napari_smre.pipeline.settings import OPTIONS, Settings

# A picture that follows the data changes little below q = 6. At fit 0 it rests on the windows.
_WIDE_QS = (4, 7, 9, 12, 17, 25)
_FACTORS = {"q": (0.5, 0.7, 1, 1.4, 2, 2.8), "FWHM": (0.7, 0.8, 0.9, 1, 1.1, 1.2)}
_COLUMNS, _SIDE = 3, 256
# A value that suits the data badly must not hold up the others.
_MOST_ITERATIONS = 400


class Sweep(QDialog):
    """The pictures come in one by one, and share one contrast."""

    def __init__(self, context: Context, name: str) -> None:
        source, settings = context.prepared()
        source.require_one_colour("A sweep")
        self._box = _middle(visible_field(context.viewer, source))
        self._cut = Cut.on_screen(context.viewer, source, self._box, settings)
        self._trials = _trials(name, settings, context.form.model.thresholds.current_q())
        super().__init__(context.dock)
        self.setWindowTitle(f"Sweep of {name}")
        self._context, self._name, self._preview = context, name, Preview(source.data)
        self._planes: list[np.ndarray] = []
        self._size = QSize(*self._fitted())
        self.buttons = [self._button(*trial) for trial in self._trials.items()]
        grid, note = QGridLayout(self), Note()
        for number, button in enumerate(self.buttons):
            grid.addWidget(button, *divmod(number, _COLUMNS))
        grid.addWidget(note, 2, 0, 1, _COLUMNS)
        note.say("Click a picture to take its value.")
        self._next()
        self.finished.connect(lambda _: context.tasks.stop(self._task))

    def _fitted(self) -> list[int]:
        sides = np.array([self._cut.shape[1], self._cut.shape[0] * self._cut.aspect])
        return np.ceil(sides * _SIDE / sides.max()).astype(int).tolist()

    def _button(self, title: str, settings: Settings) -> QToolButton:
        button = QToolButton()
        button.setText(title)
        button.setToolButtonStyle(Qt.ToolButtonStyle.ToolButtonTextUnderIcon)
        button.setIconSize(self._size)
        button.setMinimumSize(self._size + QSize(12, 32))
        button.clicked.connect(self._context.guarded(partial(self._take, title, settings)))
        return button

    def _next(self) -> None:
        title, settings = list(self._trials.items())[len(self._planes)]
        settings = replace(settings, max_iter=min(settings.max_iter, _MOST_ITERATIONS))
        request = Request(self._cut.source, settings, self._box, is_preview=True)
        work = partial(restore_region, request, self._preview)
        self._task = self._context.tasks.work(f"Trying {title}", work, self._show)

    def _show(self, result: Result) -> None:
        if result.status != Status.CONVERGED:
            button = self.buttons[len(self._planes)]
            remark = "infeasible" if result.status == Status.INFEASIBLE else "not converged"
            button.setText(f"{button.text()} ({remark})")
        self._planes.append(self._cut.of(result.image, self._box))
        limits, colours = matched_limits(*self._planes), colours_of(self._cut.source.layer)
        for button, plane in zip(self.buttons, self._planes, strict=False):
            picture = as_qimage(coloured(plane, limits, colours)).scaled(self._size)
            button.setIcon(QIcon(QPixmap.fromImage(picture)))
        if len(self._planes) < len(self.buttons):
            self._next()
        else:
            self._context.status.say("The sweep is complete. Click a picture to take its value.")

    def _take(self, title: str, trial: Settings) -> None:
        self.accept()
        form = self._context.form
        names = ("q", "q_absolute") if self._name == "q" else ("psf",)
        taken: dict[str, Any] = {name: getattr(trial, name) for name in names}
        form.set_settings(replace(form.settings(), **taken))
        self._context.status.say(f"Took {title}. Press Run to restore the image with it.")


def _trials(name: str, settings: Settings, q: float) -> dict[str, Settings]:
    if not settings.objective_class.has_windows:
        raise ValueError("TV has neither q nor a PSF. Choose another objective for a sweep.")
    if name == "q":
        least, most = OPTIONS["q"].limits or (0, np.inf)
        qs = np.multiply(q, _FACTORS[name]) if settings.fit == 0 else np.array(_WIDE_QS, float)
        qs[np.argmin(np.abs(qs - q))] = q
        values = (float(f"{value:.2g}") for value in np.clip(qs, least, most))
        return {f"q {value:g}": replace(settings, q=value, q_absolute=None) for value in values}
    psf = settings.psf
    if not isinstance(psf, StedPSF | GaussianPSF):
        raise ValueError("This PSF is not given by one FWHM. Choose the STED or Gaussian model.")
    psfs = (replace(psf, fwhm=float(f"{psf.fwhm * factor:.3g}")) for factor in _FACTORS[name])
    return {describe_psf(trial): replace(settings, psf=trial) for trial in psfs}


def _middle(box: Bounds) -> Bounds:
    """No more pixels than a picture can show."""
    spares = (max(end - start - _SIDE, 0) // 2 for start, end in box)
    return tuple((start + n, end - n) for (start, end), n in zip(box, spares, strict=True))
