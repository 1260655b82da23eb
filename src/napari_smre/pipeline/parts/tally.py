"""One result for many slices or tiles: the worst of each figure, and the whole's uncertainty."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_smre.imaging.notes import Kind, Note
from napari_smre.papc.convergence import norm
from napari_smre.pipeline.result import Result, Status, without_pictures

_BEST_TO_WORST = (Status.CONVERGED, Status.MAX_ITER, Status.STOPPED, Status.INFEASIBLE)
_FIGURES = ("error", "error_counts", "violation", "iterations", "bound", "gradient_bound")
_MOST_OF_A_KIND = 10


def _badness(result: Result) -> tuple[int, float]:
    error = math.inf if math.isnan(result.error) else result.error
    return _BEST_TO_WORST.index(result.status), error


class Tally:
    """Collects the results of ``total`` parts, in any order, without keeping them."""

    def __init__(self, total: int, unit: str) -> None:
        self.total, self.unit = total, unit
        self.statuses: Counter[Status] = Counter()
        self.figures: dict[str, Any] = {}
        self._notes: dict[int, tuple[str, tuple[Note, ...]]] = {}
        self._worst: tuple[Any, str, Result] | None = None
        # The squared distance to the specimen, and the squared norm of the image.
        self._squares = np.zeros(2)

    @property
    def done(self) -> int:
        return self.statuses.total()

    def add(self, number: int, place: str, result: Result) -> None:
        self.statuses[result.status] += 1
        for name in _FIGURES:
            value = getattr(result, name)
            # An unknown figure in one part leaves that of the whole unknown.
            self.figures[name] = np.maximum(self.figures.get(name, value), value).item()
        if (share := result.uncertainty**2) < 1:
            self._squares += norm(result.image) ** 2 * np.array([share / (1 - share), 1])
        if result.notes:
            self._notes[number] = place, result.notes
        rank = (*_badness(result), -number)
        if self._worst is None or rank > self._worst[0]:
            self._worst = rank, place, without_pictures(result)

    def result(self, notes: Sequence[Note], **shared: Any) -> Result:
        """The whole, with the worst part's status and history. Stopped if parts are missing."""
        assert self._worst is not None
        _, place, worst = self._worst
        if self.done < self.total:
            status = Status.STOPPED
            message = f"Stopped after {self.done} of {self.total} {self.unit}; the rest is zero."
        elif self.total == 1:
            status, message = worst.status, worst.message
        else:
            status = worst.status
            count = f"{self.statuses[Status.CONVERGED]} of {self.total} {self.unit} converged."
            message = f"{count} The worst is at {place}: {worst.message}"
        notes = (*notes, *self._part_notes())
        if self._squares.any():
            worst = replace(worst, uncertainty=math.sqrt(self._squares[0] / self._squares.sum()))
        return replace(worst, status=status, message=message, notes=notes, **self.figures, **shared)

    def _part_notes(self) -> list[Note]:
        by_kind: dict[Kind, list[Note]] = {}
        for _, (place, notes) in sorted(self._notes.items()):
            for note in notes:
                by_kind.setdefault(note.kind, []).append(note.at(place and f"At {place}"))
        for alike in by_kind.values():
            if rest := alike[_MOST_OF_A_KIND:]:
                alike[_MOST_OF_A_KIND:] = [rest[0].and_more(len(rest))]
        return [note for alike in by_kind.values() for note in alike]
