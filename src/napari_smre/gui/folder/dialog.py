"""Restore folder: the form's settings on every file, in the background."""

from collections import Counter
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path, PureWindowsPath
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDialog, QFormLayout, QVBoxLayout, QWidget

from napari_smre.batch.engine import Batch
from napari_smre.batch.extras import EXTRAS
from napari_smre.batch.request import Request
from napari_smre.batch.summary import NOT_DONE, Row, read_summary
from napari_smre.gui.context import Context
from napari_smre.gui.controls import Note, Scroller, button, in_a_row, tooltip
from napari_smre.gui.folder.opener import Opener
from napari_smre.gui.folder.table import OutcomeTable, describe_status
from napari_smre.gui.form.field import Field
from napari_smre.gui.form.transfer import notes_on, settings_for_files
from napari_smre.gui.record import RECORD
from napari_smre.gui.run.tasks import Tasks
from napari_smre.gui.tools.outline import EVIDENCE_WINDOWS
from napari_smre.gui.view.status import ThinBar
from napari_smre.gui.view.wording import CALIBRATED, describe_error, describe_psf
from napari_smre.pipeline.result import Progress, Run, Status
from napari_smre.pipeline.settings import Settings

_RESULTS_FOLDER = "restored"
_FOLDERS = FileDialogMode.EXISTING_DIRECTORY
_MOST_OPEN = 8
_DETAIL_HEIGHT = 92
_INVITATION = "Tune the form on one image, choose a folder of its like, and press Start."


class FolderDialog(QDialog):
    """Closing it leaves the batch running. The rest of the dock stays free meanwhile."""

    def __init__(self, context: Context) -> None:
        super().__init__(context.dock)
        self.setWindowTitle("Restore folder")
        self._context, self._opener, self._tasks = context, Opener(context.viewer), Tasks(self)
        self._batch: Batch | None = None
        self._at_work: Row | None = None
        self._is_stopping, self._doing = False, ""
        self.folder = FileEdit(mode=_FOLDERS, tooltip="The raw files. Subfolders are not searched.")
        self.output = FileEdit(mode=_FOLDERS, tooltip="Where the results and the tables go.")
        self.extras = {
            name: CheckBox(text=name.capitalize(), tooltip=tooltip(extra.help))
            for name, extra in EXTRAS.items()
        }
        self.within = Field("The distance for colours", "nm")
        self.within.setToolTip("The distance between centres that counts as close.")
        self.within.setMaximumWidth(90)
        self.within.set(Request.within)
        self.extras["colours"].text = "Colours within"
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
        self.resize(900, 480)
        self.folder.changed.connect(self._suggest_output)
        self.output.changed.connect(self._show_earlier)
        self.start.clicked.connect(lambda: self._guarded(self._start))
        self.stop.clicked.connect(self.halt)
        for chosen in (self.table.clicked, self.table.activated):
            chosen.connect(lambda _: self._guarded(self._open_rows))
        self._tasks.progressed.connect(self._show_progress)
        self._tasks.failed.connect(self._fail)
        self._tasks.state_changed.connect(self._show_state)
        self._show_state()
        self.note.say(_INVITATION)
        if (layer := context.form.image.layer) is not None and layer.source.path:
            self.folder.value = Path(layer.source.path).parent

    @property
    def running(self) -> bool:
        return self._tasks.busy

    def halt(self) -> None:
        self._is_stopping = True

    def _lay_out(self) -> None:
        extras, options, buttons = QWidget(), QWidget(), QWidget()
        written = (self.intervals, *self.extras.values(), self.within)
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

    def _show_earlier(self) -> None:
        """The rows that the chosen folders have from another day."""
        folder, output = (Path(x.line_edit.value).expanduser() for x in (self.folder, self.output))
        rows = []
        with suppress(OSError, ValueError):
            # The folders may have been moved since, or reached from another system.
            for row in read_summary(output)[1] if self.output.line_edit.value else ():
                raw, result = folder / PureWindowsPath(row.input).name, output / row.output_name
                if raw.exists():
                    is_there = bool(row.output) and result.exists()
                    found = row._replace(input=str(raw), output=str(result) * is_there)
                    rows.append(Row(str(raw), row.image) if row.output and not is_there else found)
        self.table.show_rows([])
        self.table.show_rows(rows)
        self.bar.set_fraction(0)
        self.detail.say("")
        self.note.say(f"{_outcome(rows)} so far. Click a row to open it." if rows else _INVITATION)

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
        given = settings.psf
        if self.one_psf.value:
            settings = self._as_tuned(settings)
        make = partial(
            Batch,
            [Path(folder).expanduser()],
            f"{Path(output).expanduser()}/",
            settings,
            also_read=self._context.read_files(),
            extras=tuple(name for name, box in self.extras.items() if box.value),
            within=self.within.required() if self.extras["colours"].value else Request.within,
            map_windows=EVIDENCE_WINDOWS,
            overwrite=self.overwrite.value,
            bits=16 if self.sixteen.value else 32,
            one_psf=self.one_psf.value,
            notes=notes_on(form, form.channels),
        )
        if self.overwrite.value:
            self._opener.forget_results(self.table.rows)
        self._batch, self._is_stopping, self._doing = None, False, "Looking for files"
        self.table.show_rows([])
        narrowed = "" if settings.psf == given else ", as narrowed in the form's latest run"
        preset = form.model.preset.value
        self.detail.say(f"{preset}, with {describe_psf(settings.psf)}{narrowed}.")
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
                if update.progress:
                    self._doing += f". {update.progress.stage.rstrip('.…')}"
                self._at_work = next((x for x in update.rows if x.status == NOT_DONE), None)
                share = update.progress.fraction if update.progress else 1
                yield Progress(stage="", fraction=(update.number + share) / count)

    def _show_progress(self, _: str, fraction: float | None) -> None:
        self.note.say(f"{self._doing}…")
        self.bar.set_fraction(fraction or 0)
        self._show_rows()

    def _show_rows(self) -> None:
        if self._batch is not None:
            self.table.show_rows(self._batch.rows, self._at_work if self.running else None)

    def _finish(self, _: None) -> None:
        assert self._batch is not None
        self._show_rows()
        outcome, statuses = _outcome(self.table.rows), {row.status for row in self.table.rows}
        tables = [path.name for path in (self._batch.summary, *self._batch.tables.values()) if path]
        ending = "Start goes on from here." if self._is_stopping else f"See {', '.join(tables)}."
        is_sound = self._is_stopping or statuses == {Status.CONVERGED}
        self.note.say(f"{outcome}. {ending}", warning=not is_sound)
        if not self._is_stopping:
            self.bar.set_fraction(1)
        if not self.isVisible():
            self._context.status.say(f"Restore folder: {outcome}.", warning=not is_sound)

    def _open_rows(self) -> None:
        if rows := self.table.selected:
            self.detail.say(rows[-1].message)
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


def _outcome(rows: list[Row]) -> str:
    counts = Counter(row.status for row in rows)
    return ", ".join(f"{count} {describe_status(status)}" for status, count in counts.items())


def _option(text: str, help: str, value: bool = False) -> CheckBox:
    return CheckBox(text=text, value=value, tooltip=tooltip(help))
