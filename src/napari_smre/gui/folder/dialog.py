"""Restore folder: the form's settings on every file, in the background."""

from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QApplication, QDialog, QFormLayout, QVBoxLayout, QWidget

from napari_smre.batch.engine import Batch
from napari_smre.batch.extras import EXTRAS
from napari_smre.gui.context import Context
from napari_smre.gui.controls import Note, Scroller, button, in_a_row, tooltip
from napari_smre.gui.folder.opener import Opener
from napari_smre.gui.folder.table import OutcomeTable, describe_status
from napari_smre.gui.form.transfer import notes_on, settings_for_files
from napari_smre.gui.record import RECORD
from napari_smre.gui.run.tasks import Tasks
from napari_smre.gui.view.status import ThinBar
from napari_smre.gui.view.wording import CALIBRATED, describe_error, describe_psf
from napari_smre.pipeline.result import Progress, Run, Status
from napari_smre.pipeline.settings import Settings

_RESULTS_FOLDER = "restored"
_FOLDERS = FileDialogMode.EXISTING_DIRECTORY
_MOST_OPEN = 8
_DETAIL_HEIGHT = 76


class FolderDialog(QDialog):
    """Closing it leaves the batch running. The rest of the dock stays free meanwhile."""

    def __init__(self, context: Context) -> None:
        super().__init__(context.dock)
        self.setWindowTitle("Restore folder")
        self._context, self._opener, self._tasks = context, Opener(context.viewer), Tasks(self)
        self._batch: Batch | None = None
        self._is_stopping, self._doing = False, ""
        self.folder = FileEdit(mode=_FOLDERS, tooltip="The raw files. Subfolders are not searched.")
        self.output = FileEdit(mode=_FOLDERS, tooltip="Where the results and the tables go.")
        self.extras = {
            name: CheckBox(text=name.capitalize(), tooltip=tooltip(extra.help))
            for name, extra in EXTRAS.items()
        }
        self.intervals = _option(
            "Error bars", f"Also write both ends of each pixel's 95% interval. {CALIBRATED}"
        )
        self.one_psf = _option(
            "One PSF for all",
            "For images that will be compared. The table says where the data disagree with it. "
            "Off, each image may narrow the PSF by itself.",
            True,
        )
        self.sixteen = _option("16-bit", "Write whole numbers, with their scale recorded.")
        self.overwrite = _option("Overwrite", "Replace results that were made with other settings.")
        self.start = button("Start", "Restore each file that is not done yet, as the form says.")
        self.stop = button("Stop", "What is finished stays, and Start goes on from there.")
        self.table, self.bar, self.note, self.detail = OutcomeTable(), ThinBar(), Note(), Note()
        self._lay_out()
        self.resize(820, 520)
        self.folder.changed.connect(self._suggest_output)
        self.start.clicked.connect(lambda: self._guarded(self._start))
        self.stop.clicked.connect(self.halt)
        application: Any = QApplication.instance()
        application.aboutToQuit.connect(self.halt)
        for chosen in (self.table.clicked, self.table.activated):
            chosen.connect(lambda _: self._guarded(self._open_rows))
        self._tasks.progressed.connect(self._show_progress)
        self._tasks.failed.connect(self._fail)
        self._tasks.state_changed.connect(self._show_state)
        self._show_state()
        if (layer := context.form.image.layer) is not None and layer.source.path:
            self.folder.value = Path(layer.source.path).parent
        self.note.say("Tune the form on one image, choose a folder of its like, and press Start.")

    @property
    def running(self) -> bool:
        return self._tasks.busy

    def halt(self) -> None:
        self._is_stopping = True

    def _lay_out(self) -> None:
        extras, options, buttons = QWidget(), QWidget(), QWidget()
        written = (self.intervals, *self.extras.values())
        in_a_row(extras, *written, QWidget(), stretch=len(written))
        in_a_row(options, self.one_psf, self.sixteen, self.overwrite, QWidget(), stretch=3)
        in_a_row(buttons, self.note, self.start, self.stop, stretch=0)
        self._choices = QWidget()
        form = QFormLayout(self._choices)
        form.setContentsMargins(0, 0, 0, 0)
        form.addRow("Raw files", self.folder.native)
        form.addRow("Results", self.output.native)
        form.addRow("Also write", extras)
        form.addRow("Options", options)
        layout = QVBoxLayout(self)
        self.detail.setAlignment(Qt.AlignmentFlag.AlignTop)
        detail = Scroller(self.detail)
        detail.setFixedHeight(_DETAIL_HEIGHT)
        for part in (self._choices, buttons, self.bar, self.table, detail):
            layout.addWidget(part, stretch=int(part is self.table))
        self.start.setDefault(True)

    def _suggest_output(self) -> None:
        if text := self.folder.line_edit.value:
            self.output.value = Path(text) / _RESULTS_FOLDER

    def _start(self) -> None:
        form = self._context.form
        folder, output = (field.line_edit.value for field in (self.folder, self.output))
        if not folder or not Path(folder).expanduser().is_dir():
            raise ValueError("Choose the folder that holds the raw files.")
        if not output:
            raise ValueError("Choose a folder for the results.")
        if form.lacks_fwhm:
            raise ValueError("Enter the FWHM in the form, or press Run on one image to guess it.")
        settings = settings_for_files(form)
        settings = replace(settings, intervals=settings.intervals or self.intervals.value)
        if self.one_psf.value:
            settings = self._as_tuned(settings)
        make = partial(
            Batch,
            [Path(folder).expanduser()],
            f"{Path(output).expanduser()}/",
            settings,
            also_read=self._context.read_files(),
            extras=tuple(name for name, box in self.extras.items() if box.value),
            overwrite=self.overwrite.value,
            bits=16 if self.sixteen.value else 32,
            one_psf=self.one_psf.value,
            notes=notes_on(form, form.channels),
        )
        if self.overwrite.value:
            self._opener.forget_results(self.table.rows)
        self._batch, self._is_stopping, self._doing = None, False, "Looking for files"
        self.table.show_rows([])
        self.detail.say(f"Settings: {describe_psf(settings.psf)}, {settings.objective}.")
        self._tasks.work("Restoring", partial(self._restore, make), self._finish)

    def _as_tuned(self, settings: Settings) -> Settings:
        """With the PSF that the form's image was really restored with, which may be narrower."""
        channels, given = self._context.form.channels, settings.psf
        psfs = given if isinstance(given, tuple) and channels[1:] else (given,) * len(channels)
        used: list[Any] = []
        for layer, psf in zip(channels, psfs, strict=True):
            records = [x.metadata[RECORD] for x in self._context.layers.results(layer)]
            # A batch's own results must not move its PSF from one Start to the next.
            alike = (x for x in reversed(records) if x.settings.psf == psf and not x.release)
            used.append(next((Settings(psf=x.result.psf).psf for x in alike), psf))
        if not used:
            return settings
        return replace(settings, psf=used[0] if len(set(used)) == 1 else tuple(used))

    def _restore(self, make: Callable[[], Batch]) -> Run[None]:
        """On the worker. Closing napari closes this too, which writes the tables."""
        self._batch = batch = make()
        count = len(batch.inputs)
        with closing(batch.run()) as updates:
            for update in updates:
                if self._is_stopping:
                    return
                self._doing = f"{update.number + 1} of {count}: {update.file.name}"
                share = update.progress.fraction if update.progress else 1
                yield Progress(stage="", fraction=(update.number + share) / count)

    def _show_progress(self, _: str, fraction: float | None) -> None:
        self.note.say(f"{self._doing}…")
        self.bar.set_fraction(fraction or 0)
        self._show_rows()

    def _show_rows(self) -> None:
        if self._batch is not None:
            self.table.show_rows(self._batch.rows)

    def _finish(self, _: None) -> None:
        assert self._batch is not None
        self._show_rows()
        counts = Counter(row.status for row in self.table.rows)
        outcome = ", ".join(f"{n} {describe_status(status)}" for status, n in counts.items())
        tables = [path.name for path in (self._batch.summary, *self._batch.tables.values()) if path]
        ending = "Start goes on from here." if self._is_stopping else f"See {', '.join(tables)}."
        is_sound = self._is_stopping or set(counts) == {Status.CONVERGED}
        self.note.say(f"{outcome}. {ending}", warning=not is_sound)
        if not self._is_stopping:
            self.bar.set_fraction(1)
        if not self.isVisible():
            self._context.status.say(f"Restore folder: {outcome}.", warning=not is_sound)

    def _open_rows(self) -> None:
        if rows := self.table.selected:
            self.detail.say(f"{rows[-1].psf} {rows[-1].message}".strip())
            if len(rows) > _MOST_OPEN:
                raise ValueError(f"Select at most {_MOST_OPEN} rows to open them.")
            self._opener.show(rows)

    def _show_state(self) -> None:
        for part in (self._choices, self.start):
            part.setEnabled(not self.running)
        self.stop.setEnabled(self.running)

    def _guarded(self, action: Callable[[], None]) -> None:
        try:
            action()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        self._show_rows()
        self.note.say(describe_error(error), warning=True)


def _option(text: str, help: str, value: bool = False) -> CheckBox:
    return CheckBox(text=text, value=value, tooltip=tooltip(help))
