"""Runs requests one at a time, and routes what they report to the layers and the chart."""

from functools import partial

import numpy as np
from qtpy.QtCore import QObject, Signal

from napari_smre.gui.chart import Chart
from napari_smre.gui.layers import Restored, ResultLayers
from napari_smre.gui.runs import Request, restore_all, restore_part
from napari_smre.gui.source import Source
from napari_smre.gui.status import StatusPanel
from napari_smre.gui.wording import (
    describe_choices,
    describe_progress,
    describe_result,
    is_iteration,
)
from napari_smre.gui.worker import Job, Update
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.result import Result
from napari_smre.pipeline.settings import OPTIONS

_OPENING_FRAMES = 3


class Session(QObject):
    """A new request waits for the running one to give way, and replaces any that was waiting.

    So a stale run can never draw over a newer one, and only one run uses the warm start.
    """

    state_changed = Signal()
    frame_drawn = Signal(object)

    def __init__(
        self, layers: ResultLayers, chart: Chart, status: StatusPanel, parent: QObject
    ) -> None:
        super().__init__(parent)  # type: ignore[arg-type]
        self._layers, self._chart, self._status = layers, chart, status
        self.request: Request | None = None
        self._job: Job | None = None
        self._waiting: Request | None = None
        self._frame: Result | None = None
        self._preview: tuple[Source, Preview] | None = None

    @property
    def running(self) -> bool:
        return self._job is not None

    @property
    def paused(self) -> bool:
        return self._job is not None and self._job.paused

    def submit(self, request: Request) -> None:
        if self._job is None:
            self._start(request)
        else:
            self._waiting = request
            self._job.give_way()

    def toggle_pause(self) -> None:
        if self._job is not None:
            self._job.paused = not self._job.paused
            self.state_changed.emit()

    def stop(self) -> None:
        """End the run, and keep its last iterate."""
        self._waiting = None
        if self._job is not None:
            self._job.stop()

    def cancel(self, reason: str) -> None:
        """End the run, draw nothing more, and release its memory."""
        self._waiting = self._preview = self.request = None
        if self._job is not None:
            self._job.cancel()
            self._status.say(f"Stopped: {reason}")

    def _start(self, request: Request) -> None:
        previous, self.request, self._frame = self.request, request, None
        if self._preview is None or self._preview[0] is not request.source:
            self._preview = (request.source, Preview(request.source.data))
        tuning = previous and previous.is_preview and previous.source is request.source
        if previous and tuning and request.is_preview:
            self._chart.mark(_what_changed(previous, request))
        else:
            self._chart.reset()
        self._chart.set_tolerance(request.settings.tol)
        self._status.say("Starting…")
        self._status.set_fraction(0)
        make_run = restore_part if request.is_preview else restore_all
        opening_frames = 1 if request.is_preview else _OPENING_FRAMES
        self._job = Job(partial(make_run, request, self._preview[1]), opening_frames)
        self._job.updated.connect(self._show_update)
        self._job.finished.connect(self._finish)
        self.destroyed.connect(self._job.cancel)
        self._job.start()
        self.state_changed.emit()

    def _show_update(self, update: Update) -> None:
        if update.frame is not None:
            self._draw(update.frame)
        self._chart.extend(step for step in update.steps if is_iteration(step))
        self._status.set_fraction(update.steps[-1].fraction)
        words = describe_progress(update.steps[-1], self._frame)
        self._status.say(f"Paused. {words}" if update.is_pause else words)

    def _draw(self, frame: Result) -> None:
        if self.request is not None:
            is_first, self._frame = self._frame is None, frame
            self._layers.show(Restored(self.request, frame), to_front=is_first)
            self.frame_drawn.emit(frame)

    def _finish(self) -> None:
        job, waiting = self._job, self._waiting
        self._job = self._waiting = None
        if job is None:
            return
        self.destroyed.disconnect(job.cancel)
        try:
            if not job.abandoned:
                self._report(job, replaced=waiting is not None)
        finally:
            self._frame = None
            if waiting is not None:
                self._start(waiting)
            self.state_changed.emit()

    def _report(self, job: Job, replaced: bool) -> None:
        result = job.result
        if replaced:
            return
        if job.error is not None:
            self._status.set_fraction(0)
            self._status.fail(job.error)
        elif result is None or self.request is None:
            self._status.say("Stopped." if self._frame else "Stopped before the first iteration.")
        else:
            self._draw(result)
            if not self._chart.length:  # Tiles report no steps; the worst one's history stands in.
                self._chart.extend(result.history.view(np.recarray))
            if result.status != "stopped":
                self._status.set_fraction(1)
            words = ("Preview: " if self.request.is_preview else "") + describe_result(result)
            trouble = result.status in ("infeasible", "max_iter")
            self._status.say(words, *describe_choices(result), warning=trouble)


def _what_changed(old: Request, new: Request) -> str:
    names = [n for n in OPTIONS if getattr(old.settings, n) != getattr(new.settings, n)]
    return ", ".join(OPTIONS[name].label for name in names) or "region"
