"""The dock's one current table, which is shown and saved only while what it came from stands."""

import time
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from napari.layers import Image
from qtpy.QtCore import QObject, QTimer

from napari_smre.gui.context import Context
from napari_smre.gui.export import TABLE, Export
from napari_smre.gui.source import Source
from napari_smre.gui.view.tallies import Tallies
from napari_smre.io.tables import SPREADSHEET_ENCODING, save_table
from napari_smre.pipeline.settings import Settings

if TYPE_CHECKING:
    import pandas as pd

_WATCH_MILLISECONDS = 300
# Only the picture depends on these.
_OF_THE_PICTURE = {
    *("objective", "fit", "q", "q_absolute", "decay", "huber_alpha", "tv_weight", "tol"),
    *("max_iter", "dtype", "tau", "prove", "intervals", "time_window", "windows"),
}


def raw_input(context: Context, *, is_asked: bool = False) -> tuple[Source, Settings]:
    """The form's image, and the settings that a measurement of it depends on."""
    form = context.form
    source, settings = (
        context.prepared() if is_asked else (form.image.source(), form.settings_for_image())
    )
    source.require_one_colour("Measuring")
    defaults = {f.name: f.default for f in fields(Settings) if f.name in _OF_THE_PICTURE}
    return source, replace(settings, axes=source.axes, **defaults)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Answer:
    """A table of an image, with what draws it, and what the status and the methods say of it."""

    image: Image
    table: "pd.DataFrame"
    draw: Callable[[Tallies], None]
    paragraphs: tuple[str, ...]
    methods: str = ""


@dataclass(frozen=True)
class Request:
    """``question`` gives all that the table depends on, and raises ValueError if there is none.

    ``work`` takes that off the GUI thread, and ``finish`` makes an `Answer` of both. One that
    `follows` is measured anew by itself.
    """

    name: str
    question: Callable[[], Any]
    work: Callable[[Any], Any]
    finish: Callable[[Any, Any], Answer]
    follows: bool = False


class Measurement(QObject):
    def __init__(self, context: Context, export: Export) -> None:
        super().__init__(context.dock)  # type: ignore[arg-type]
        self._context, self._export = context, export
        self._request: Request | None = None
        self._answer: tuple[Any, Answer] | None = None
        self._task: object = None
        self._asked: Any = None
        self._seen: Any = None
        self._watch = QTimer(self)
        self._watch.timeout.connect(self._follow)
        context.plots.changed.connect(self._watch_while_shown)
        context.tasks.state_changed.connect(self._follow_soon)

    @cached_property
    def tallies(self) -> Tallies:
        """Made on demand, as its plots would slow the dock's opening."""
        return Tallies()

    @property
    def current(self) -> Answer | None:
        """None while it is worked out, and once anything that it depends on has changed."""
        return self._answer[1] if self._answer and self._answer[0] == self._question() else None

    def start(self, request: Request) -> None:
        self.stop()
        self._request, self._asked, self._seen = request, None, None
        self._context.plots.take(self.tallies)
        self._watch.start(_WATCH_MILLISECONDS)
        self._follow()
        if not isinstance(self._seen, str):
            self._measure(self._seen)

    def stop(self) -> None:
        self._watch.stop()
        self._drop_task()
        self._request = self._answer = None

    def save(self) -> None:
        if self._request is None:
            raise ValueError("There is no table yet. Under Measure, press Objects or Regions.")
        name = self._request.name
        if (answer := self.current) is None:
            if self._task:
                raise ValueError("The table is still being worked out. Save it when it shows.")
            raise ValueError(f"The table is out of date, or was not finished. Press {name} again.")
        self._export.save(answer.image, name.lower(), TABLE, partial(_write, answer.table))

    def _question(self) -> Any:
        """A string says why there is none."""
        assert self._request is not None
        try:
            return self._request.question()
        except ValueError as error:
            return str(error)

    def _watch_while_shown(self, shown: object) -> None:
        if self._request and shown is not self.tallies:
            self._watch.stop()

    def _follow_soon(self) -> None:
        """A task that failed or was stopped gives no answer."""
        if self._task and not self._context.tasks.is_waiting(self._task):
            self._task = None
            self.tallies.say("Not measured.")

    def _follow(self) -> None:
        assert self._request is not None
        started, question = time.perf_counter(), self._question()
        # Large labels take a while to compare.
        self._watch.setInterval(int(_WATCH_MILLISECONDS + 10_000 * (time.perf_counter() - started)))
        if question == self._seen:
            # It has stood still since the last look, so the user's hand is at rest.
            if self._request.follows and not isinstance(question, str) and question != self._asked:
                self._measure(question)
            return
        self._seen = question
        self._drop_task()
        if self._answer and self._answer[0] == question:
            self._asked = question
            self._show(self._answer[1])
        elif self._request.follows:
            self._asked, is_possible = None, not isinstance(question, str)
            self.tallies.say("Measuring…" if is_possible else "Nothing to measure yet.")
            self._context.status.say("Measuring…" if is_possible else question)
        elif self._asked is not None:
            self.tallies.say(f"Out of date. Press {self._request.name} again.")
            if not self._context.tasks.busy:
                self._context.status.say(
                    "What was measured has changed, so its table is out of date."
                )

    def _measure(self, question: Any) -> None:
        request = self._request
        assert request is not None
        self._asked = question
        self.tallies.say("Measuring…")
        self._task = self._context.tasks.work(
            f"Measuring {request.name.lower()}",
            partial(request.work, question),
            partial(self._take, request, question),
        )

    def _take(self, request: Request, question: Any, outcome: Any) -> None:
        if request is not self._request or question != self._question():
            self._context.status.say("What was being measured has changed, so it is not shown.")
            return
        self._answer = question, request.finish(question, outcome)
        self._show(self._answer[1])

    def _show(self, answer: Answer) -> None:
        answer.draw(self.tallies)
        notes = answer.table.attrs.get("notes", ())
        self._context.status.say(*answer.paragraphs, *notes, notes=len(notes))

    def _drop_task(self) -> None:
        if task := self._task:
            self._task = None
            self._context.tasks.stop(task)


def _write(table: "pd.DataFrame", path: Path, *, overwrite: bool) -> None:
    rows = table.astype(object).where(table.notna(), "").to_numpy().tolist()
    save_table(path, list(table.columns), rows, overwrite=overwrite, encoding=SPREADSHEET_ENCODING)
