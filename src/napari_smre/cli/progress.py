"""A progress bar for a run."""

import math
import sys
from contextlib import closing

from tqdm import tqdm

from napari_smre.pipeline.result import Progress, Run, T

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class Bar:
    """Appears with the first progress, and again after it was closed."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None

    def show(self, progress: Progress, label: str) -> None:
        if self._bar is None:
            # A log file gets the bar too, but seldom.
            pace = {"mininterval": 0.1 if sys.stderr.isatty() else 10.0, "miniters": 0}
            self._bar = tqdm(total=1.0, desc=label, bar_format=_FORMAT, leave=False, **pace)
        error = f", error {progress.error:.1%}" if math.isfinite(progress.error) else ""
        self._bar.set_postfix_str(progress.stage + error, refresh=False)
        self._bar.update(min(progress.fraction, 1.0) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


def with_bar(run: Run[T], label: str) -> T:
    with closing(run), closing(Bar()) as bar:
        while True:
            try:
                bar.show(next(run), label)
            except StopIteration as end:
                return end.value
