"""Runs requests one at a time, and routes what they report to the layers and the chart."""

from functools import partial
from itertools import takewhile
from typing import NamedTuple

from napari.layers import Image, Layer
from qtpy.QtCore import QObject, QTimer, Signal

from napari_smre.gui.record import RECORD
from napari_smre.gui.run.requests import Request, restore_all, restore_region
from napari_smre.gui.run.worker import Job, Update
from napari_smre.gui.source import Source
from napari_smre.gui.view.chart import Chart
from napari_smre.gui.view.curves import Curves
from napari_smre.gui.view.layers import ResultLayers, is_drawn_in
from napari_smre.gui.view.status import StatusPanel
from napari_smre.gui.view.wording import (
    INVITATION,
    describe_error,
    describe_progress,
    describe_result,
    in_brief,
    in_sum,
    is_iteration,
    shortened,
)
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.result import Progress, Result, Status
from napari_smre.pipeline.settings import OPTIONS

_OPENING_FRAMES = 3
# Stop waits this long for the solver's next step, and then leaves the thread to end by itself.
_STOP_MILLISECONDS = 500


class _Ending(NamedTuple):
    paragraphs: tuple[str, ...]
    is_as_asked: bool
    converged: Result | None
    notes: int


class Session(QObject):
    """A new request waits for the running one to give way, and replaces any that was waiting.

    So a stale run can never draw over a newer one, and only one run uses the warm start.
    """

    started = Signal()
    restored = Signal()
    state_changed = Signal()
    frame_drawn = Signal(object)

    def __init__(
        self, layers: ResultLayers, chart: Chart, status: StatusPanel, parent: QObject
    ) -> None:
        super().__init__(parent)  # type: ignore[arg-type]
        self._layers, self._chart, self._status = layers, chart, status
        self.request: Request | None = None
        self._job: Job | None = None
        self._waiting: list[Request] = []
        self._is_replaced = False
        # Of the runs that were submitted with this one.
        self._endings: list[_Ending] = []
        self._charted: Request | None = None
        self._frame: Result | None = None
        self._told: Result | None = None
        self._preview: tuple[Source, Preview] | None = None
        self._patience = QTimer(self)
        self._patience.setSingleShot(True)
        self._patience.timeout.connect(self._leave_job)
        status.say(INVITATION)

    @property
    def running(self) -> bool:
        return self._job is not None

    @property
    def paused(self) -> bool:
        return self._job is not None and self._job.paused

    def submit(self, *requests: Request) -> None:
        """Run these one after another."""
        self._waiting, self._endings = list(requests), []
        if self._job is None:
            self._start(self._waiting.pop(0))
        else:
            self._is_replaced = True
            self._job.give_way()

    def toggle_pause(self) -> None:
        if self._job is not None:
            self._job.paused = not self._job.paused
            self.state_changed.emit()

    def stop(self) -> None:
        """End the run, and keep its last iterate."""
        self._waiting, self._is_replaced = [], False
        if self._job is not None:
            self._job.stop()
            self._patience.start(_STOP_MILLISECONDS)

    def recall(self, layer: Image) -> None:
        """Show the ending and the chart of an earlier result."""
        record = layer.metadata[RECORD]
        if self.running or record.result is self._told:
            return
        self._told, self._charted = record.result, None
        self._status.set_fraction(0)
        self._chart.reset(record.settings.tol, Curves.of(record.result))
        ending, *rest = describe_result(record)
        is_sound = record.result.status == Status.CONVERGED
        self._status.say(
            f"{shortened(layer.name)}: {ending}",
            *rest,
            warning=not is_sound,
            brief=in_brief(record),
            notes=len(record.result.notes),
        )

    def forget(self, deleted: Layer) -> bool:
        """Let go of a layer. True if the latest run read it or drew in it."""
        self._waiting = [x for x in self._waiting if x.source.layer is not deleted]
        shown = getattr(deleted.metadata.get(RECORD), "result", None)
        is_output = shown is not None and shown is self._frame and is_drawn_in(deleted)
        if is_in_use := self.request is not None and (
            deleted is self.request.source.layer or is_output
        ):
            self.cancel(f"the layer {deleted.name} was deleted.")
        return is_in_use

    def cancel(self, reason: str) -> None:
        """End the run, draw nothing more, and forget it."""
        self._charted = self._preview = self._frame = self._told = self.request = None
        self._waiting = []
        if self._job is not None:
            self._job.cancel()
            self._patience.start(_STOP_MILLISECONDS)
        self._chart.reset()
        self._status.set_fraction(0)
        self._status.say(f"Stopped: {reason}" if self.running else INVITATION)

    def _start(self, request: Request) -> None:
        previous, self.request, self._frame = self.request, request, None
        self._is_replaced = False
        if self._preview is None or self._preview[0] is not request.source:
            self._preview = (request.source, Preview(request.source.data))
        is_tuning = previous and previous.is_preview and previous.source is request.source
        # While tuning, every repaint before the first frame would only delay it.
        if not (is_tuning and request.is_preview and self._charted):
            self._charted = None
            self._chart.reset(request.settings.tol)
            self._status.set_fraction(0)
            self._status.working(f"{_title(request)}: Starting…")
        make_run = restore_region if request.is_preview else restore_all
        opening_frames = 1 if request.is_preview else _OPENING_FRAMES
        self._job = Job(partial(make_run, request, self._preview[1]), opening_frames)
        self._job.updated.connect(self._show_update)
        self._job.finished.connect(self._finish)
        self.destroyed.connect(self._job.cancel)
        self._job.start()
        self.started.emit()
        self.state_changed.emit()

    def _show_update(self, update: Update) -> None:
        if (request := self.request) is None:
            return
        if update.frame is not None:
            self._draw(update.frame)
        if self._charted is None:
            for step in takewhile(lambda step: not is_iteration(step), update.steps):
                self._chart.stages.enter(step.stage.rstrip(".…"))
        self._plot([step for step in update.steps if is_iteration(step)])
        if update.frame is not None and self._charted is request and is_iteration(update.steps[-1]):
            self._chart.take_from(update.frame)
        latest = update.steps[-1]
        words = f"{_title(request)}: {describe_progress(latest, self._frame)}"
        if update.is_pause:
            self._status.say(f"Paused. {words}")
            self._status.set_fraction(latest.fraction)
        else:
            self._status.working(words, latest.fraction)

    def _plot(self, steps: list[Progress]) -> None:
        if steps and self.request is not None:
            if self._charted is None:
                self._chart.end_stages()
                self._chart.set_tolerance(self.request.settings.tol)
            elif self._charted is not self.request:
                self._chart.mark(_what_changed(self._charted, self.request))
                self._chart.set_tolerance(self.request.settings.tol)
            self._charted = self.request
            self._chart.shown.is_proved = not self.request.settings.objective_class.has_windows
            self._chart.extend(steps)

    def _draw(self, frame: Result) -> None:
        if (request := self.request) is not None:
            record = request.record(frame)
            is_first, self._frame = self._frame is None, record.result
            role = "preview" if request.is_preview else "result"
            self._layers.show(request.source, record, role, to_front=is_first)
            self.frame_drawn.emit(frame)

    def _leave_job(self) -> None:
        if (job := self._job) is not None:
            job.updated.disconnect(self._show_update)
            job.finished.disconnect(self._finish)
            # Its thread may still be at work on the warm start.
            self._preview = None
            self._finish()
            job.cancel()

    def _finish(self) -> None:
        job = self._job
        assert job is not None
        self._patience.stop()
        if not self._is_replaced:
            self._chart.end_stages()
        self.destroyed.disconnect(job.cancel)
        try:
            if not self._is_replaced and self.request is not None and not job.abandoned:
                self._report(job, self.request)
        finally:
            self._job = None
            if self._waiting and (self._is_replaced or not job.abandoned):
                self._start(self._waiting.pop(0))
            self.state_changed.emit()

    def _report(self, job: Job, request: Request) -> None:
        short, notes, converged = "", 0, None
        if job.error is not None:
            self._status.fail(job.error)
            paragraphs, as_asked = [describe_error(job.error)], False
        elif (result := job.result or self._frame) is None:
            paragraphs, as_asked = ["Stopped before the first iteration."], True
        else:
            self._draw(result)
            self._told, record = self._frame, request.record(result)
            self._finish_chart(request, result)
            by_user = job.stopped and result.status == Status.STOPPED
            # Of a stack that was stopped, the message says which part is missing.
            is_plain_stop = by_user and not request.is_stack
            paragraphs = describe_result(record, by_user=is_plain_stop)
            short, notes = in_brief(record, by_user=is_plain_stop), len(record.result.notes)
            converged = result if result.status == Status.CONVERGED else None
            as_asked = by_user or converged is not None
            if not request.is_preview:
                self.restored.emit()
        ending, *rest = paragraphs
        whole = (f"{_title(request)}: {ending}", *rest)
        self._endings.append(_Ending(whole, as_asked, converged, notes))
        if len(self._endings) > 1:
            self._told = None  # So that selecting it gives its own status.
            self._status.say(
                *(paragraph for each in self._endings for paragraph in each.paragraphs),
                warning=not all(each.is_as_asked for each in self._endings),
                brief=in_sum(
                    [x.converged for x in self._endings if x.converged], len(self._endings)
                ),
                notes=sum(each.notes for each in self._endings),
            )
        else:
            self._status.say(*whole, warning=not as_asked, brief=short, notes=notes)
        self._status.set_fraction(0 if job.stopped or job.error else 1)

    def _finish_chart(self, request: Request, result: Result) -> None:
        # Tiles report no steps. Of them and of a stack, the worst part's history stands.
        if self._charted is None or (request.is_stack and result.history.size):
            self._chart.show_history(request.settings.tol, Curves.of(result))
        elif self._charted is request:
            self._chart.take_from(result)


def _title(request: Request) -> str:
    return "Preview of " * request.is_preview + shortened(request.source.layer.name)


def _what_changed(old: Request, new: Request) -> str:
    names = [n for n in OPTIONS if getattr(old.settings, n) != getattr(new.settings, n)]
    return ", ".join(OPTIONS[name].label for name in names) or "region"
