"""Generator adapters: a run passed on with its progress, results or pictures changed."""

from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from napari_smre.pipeline.result import Progress, Result, Run, with_pictures

T = TypeVar("T")
Y = TypeVar("Y")


def map_progress(
    run: Generator[Y, None, T],
    change: Callable[[Y], Any] = lambda progress: progress,
    context: Callable[[], AbstractContextManager[object]] = nullcontext,
) -> Run[T]:
    """The same run, yielding ``change`` of each item. It works, but does not wait, in `context`."""
    with closing(run):
        while True:
            try:
                with context():
                    progress = next(run)
            except StopIteration as end:
                return end.value
            yield change(progress)


def map_result(run: Run[Result], change: Callable[[Result], Result]) -> Run[Result]:
    """The same run, with ``change`` applied to its result and to each snapshot."""

    def changed(progress: Progress) -> Progress:
        if (snapshot := progress.snapshot) is None:
            return progress
        return replace(progress, snapshot=lambda: change(snapshot()))

    return change((yield from map_progress(run, changed)))


def map_image(run: Run[Result], change: Callable[[np.ndarray], np.ndarray]) -> Run[Result]:
    """The same run, with ``change`` applied to the pictures of its result and of each snapshot."""
    return map_result(run, lambda result: with_pictures(result, change))
