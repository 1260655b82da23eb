"""Plain functions off the GUI thread."""

import atexit
import threading
import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

from napari.qt.threading import create_worker
from qtpy.QtCore import QObject, Qt, QThreadPool, Signal

from napari_smre.pipeline.result import Progress

# A run, the warm-up, the PSF's thumbnail and a tool must not wait for each other.
_THREADS = 6
_UPDATE_SECONDS = 0.15
_EXIT_MILLISECONDS = 10_000

_Handler = Callable[[Any], None]


@dataclass(eq=False)
class _Task:
    function: Callable[[], Any]
    done: _Handler
    failed: _Handler
    doing: str = ""
    dropped: bool = False
    run: Generator[Progress, None, Any] | None = None


class Tasks(QObject):
    """Runs functions on napari workers and hands their outcomes back on the GUI thread."""

    failed = Signal(object)
    progressed = Signal(str, object)
    state_changed = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)  # type: ignore[arg-type]
        self._waiting: list[_Task] = []
        pool: Any = QThreadPool.globalInstance()
        pool.setMaxThreadCount(max(pool.maxThreadCount(), _THREADS))

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    @property
    def stoppable(self) -> bool:
        return any(task.doing for task in self._waiting)

    def is_waiting(self, task: object) -> bool:
        """Whether a task of `work` has yet to end."""
        return task in self._waiting

    def submit(
        self, function: Callable[[], Any], done: _Handler, failed: _Handler | None = None
    ) -> None:
        """Call ``done(function())``, or ``failed(error)``, which defaults to the signal."""
        self._start(_Task(function, done, failed or self.failed.emit))

    def work(self, doing: str, function: Callable[[], Any], done: _Handler) -> object:
        """`submit` for what the user waits for, and may stop. A generator reports its progress."""
        task = _Task(function, done, self.failed.emit, doing)
        self._start(task)
        self.progressed.emit(f"{doing}…", None)
        self.state_changed.emit()
        return task

    def stop(self, only: object = None) -> bool:
        """Drop what the user waits for, or one task of `work`. False if there was nothing."""
        stopped = [task for task in self._waiting if task.doing and only in (None, task)]
        for task in stopped:
            self._drop(task)
        return bool(stopped)

    def forget(self) -> None:
        """Drop the outcomes of all that is still running."""
        for task in list(self._waiting):
            self._drop(task)

    def _start(self, task: _Task) -> None:
        self._waiting.append(task)
        worker = create_worker(
            _attempt, task, _connect={"yielded": self._hand_back}, _start_thread=False
        )
        # When its window closes, napari abandons a generator. It must tidy up, on its own thread.
        worker.aborted.connect(partial(_close, task), Qt.ConnectionType.DirectConnection)
        worker.start()

    def _drop(self, task: _Task) -> None:
        task.dropped = True
        self._waiting.remove(task)
        if task.doing:
            self.state_changed.emit()

    def _hand_back(self, outcome: tuple[_Task, Any]) -> None:
        task, value = outcome
        if task.dropped:
            return
        if isinstance(value, Progress):
            self.progressed.emit(f"{task.doing}…", value.fraction or None)
            return
        self._drop(task)
        try:
            (task.failed if isinstance(value, Exception) else task.done)(value)
        except Exception as error:
            self.failed.emit(error)


@atexit.register
def _wait_for_workers() -> None:
    """A script may end while they tidy up, and Qt would then delete their signals under them."""
    pool: Any = QThreadPool.globalInstance()
    if pool is not None:
        pool.waitForDone(_EXIT_MILLISECONDS)


def _close(task: _Task) -> None:
    if task.run is not None:
        task.run.close()


def _attempt(task: _Task) -> Generator[tuple[_Task, Any], None, None]:
    try:
        value = task.function()
        if isinstance(value, Generator):
            task.run = value
            value = yield from _follow(task, value)
    except Exception as error:
        value = error
    yield task, value


def _follow(task: _Task, run: Generator[Progress, None, Any]) -> Generator[Any, None, Any]:
    due = 0.0
    with closing(run):
        while not task.dropped and threading.main_thread().is_alive():
            try:
                progress = next(run)
            except StopIteration as end:
                return end.value
            if time.perf_counter() >= due:
                due = time.perf_counter() + _UPDATE_SECONDS
                yield task, Progress(stage=progress.stage, fraction=progress.fraction)
    return None
