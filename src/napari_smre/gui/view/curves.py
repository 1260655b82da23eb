"""What the convergence chart shows, on screen and on paper."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from napari_smre.pipeline.result import Result

# Okabe and Ito's colours, which colour-blind readers can tell apart on dark and on light.
COLOURS = {"step": "#3d9bd9", "error": "#e69f00", "bound": "#d55e00", "violation": "#cc79a7"}
TOLERANCE_COLOUR, SPECIMEN_COLOUR = "#009e73", "#8c8c8c"
SMALLEST_SHOWN = 1e-14


@dataclass
class Curves:
    """A row for each iteration, with a column for each of `COLOURS`, and NaN where unknown.

    ``is_proved`` says that the error is itself the bound, as for total variation.
    ``specimen`` is the estimated distance to it. ``start`` is the row of the latest live change.
    """

    is_proved: bool = False
    on_gradients: bool = False
    specimen: float = np.nan
    start: int = 0
    values: np.ndarray = field(default_factory=lambda: np.empty((0, len(COLOURS))))

    @classmethod
    def of(cls, result: Result) -> "Curves":
        history, bounds = result.history, dict(result.bound_history)
        curves = cls(result.error_is_bound and not bounds, bool(np.isfinite(result.gradient_bound)))
        columns = (history[name].tolist() for name in ("iteration", "step", "error", "violation"))
        rows = list(zip(*columns, strict=True))
        # A result's file holds its bounds alone.
        rows = rows or [(k + 1, np.nan, np.nan, np.nan) for k in range(max(bounds, default=0))]
        curves._add([(step, error, bounds.get(k, np.inf), over) for k, step, error, over in rows])
        curves.specimen = result.uncertainty
        return curves

    @property
    def labels(self) -> dict[str, str]:
        bound = "gradient bound" if self.on_gradients else "bound"
        return {"step": "step", "error": "estimate", "bound": bound, "violation": "violation"}

    def extend(self, steps: Iterable[Any]) -> None:
        """Add the iterations of a run as they come."""
        rows = []
        for step in steps:
            if np.isfinite(bound := min(step.bound, step.gradient_bound)):
                self.on_gradients = not np.isfinite(step.bound)
            rows.append((step.step, step.error, bound, step.violation))
        self._add(rows)

    def take_from(self, frame: Result) -> None:
        """A picture knows the specimen's level, and the bounds that were worked out afterwards."""
        self.specimen = frame.uncertainty
        for iteration, bound in frame.bound_history:
            if (row := self.start + iteration - 1) < len(self.values) and bound > SMALLEST_SHOWN:
                self.values[row, list(COLOURS).index("bound")] = bound

    def line(self, name: str, most: int = 1000) -> tuple[np.ndarray, np.ndarray]:
        """Iterations and values, thinned: a long run must not slow the GUI."""
        values = self.values[:, list(COLOURS).index(name)]
        if name == "error" and not self.on_gradients:
            values = np.where(values > self._bound_line(), np.nan, values)
        # The bound is worked out now and then, and its points are joined. Other gaps are real.
        at = np.flatnonzero(np.isfinite(values)) if name == "bound" else np.arange(len(values))
        if not np.isfinite(values).any():
            at = at[:0]
        at = at[np.unique(np.linspace(0, len(at) - 1, min(len(at), most)).astype(int))]
        return at + 1, values[at]

    def span(self, tolerance: float) -> tuple[float, float]:
        """The powers of ten to show. A fading violation, or an early bound, may leave the chart."""
        step, error, bound, violation = self.values.T
        limited = (np.maximum(violation, 1e-3), np.minimum(bound, 10))
        shown = np.log10(
            np.concatenate([step, error, *limited, [tolerance or 1e-2, 1, self.specimen or 1]])
        )
        return np.nanmin(shown) - 0.3, np.nanmax(shown) + 0.3

    def _bound_line(self) -> np.ndarray:
        """Its height at every iteration up to the last proof. An estimate above it says nothing."""
        bounds = self.values[:, list(COLOURS).index("bound")]
        if not (at := np.flatnonzero(np.isfinite(bounds))).size:
            return bounds
        return np.exp(np.interp(np.arange(len(bounds)), at, np.log(bounds[at]), np.inf, np.inf))

    def _add(self, rows: Sequence[tuple[float, ...]]) -> None:
        values = np.array(rows, float).reshape(-1, len(COLOURS))
        if self.is_proved:
            values[:, 2] = values[:, 1]
        values[values[:, 1] == values[:, 2], 1] = np.nan
        shown = np.isfinite(values) & (values > SMALLEST_SHOWN)
        self.values = np.vstack([self.values, np.where(shown, values, np.nan)])
