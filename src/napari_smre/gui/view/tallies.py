"""Plots of measured tables, for the chart's place."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyqtgraph as pg
from qtpy.QtWidgets import QHBoxLayout, QWidget

from napari_smre.gui.view.plot import Plot
from napari_smre.gui.view.profiles import RAW_COLOUR, RESTORED_COLOUR

if TYPE_CHECKING:
    import pandas as pd

_MOST_PLOTS, _MOST_CURVES = 3, 10
_HELP = "What was measured, from the raw photons. Export > Save > Table writes all its numbers."


class Histogram(NamedTuple):
    """`by_chance` is a sample of what chance would give, drawn as a line of the same total."""

    label: str
    values: np.ndarray
    by_chance: np.ndarray | None = None
    upper: float | None = None


class Tallies(QWidget):
    """Up to three plots side by side, or a few words in their place."""

    def __init__(self) -> None:
        super().__init__()
        # pyqtgraph misplaces an axis that was hidden for a while, so each plot keeps its own.
        self._alone, *self._narrow = (Plot(_HELP) for _ in range(1 + _MOST_PLOTS))
        self.plots = [self._alone]
        layout = QHBoxLayout(self)
        layout.setContentsMargins(12, 0, 0, 0)  # Room for the button that closes it.
        layout.setSpacing(0)
        for plot in (self._alone, *self._narrow):
            layout.addWidget(plot, stretch=1)
            plot.plot.showAxis("left", plot is self._alone)

    def say(self, text: str) -> None:
        (plot,) = self._cleared(1)
        plot.plot.hide()
        plot.set_legend({text: plot.text_colour})

    def histograms(self, histograms: Sequence[Histogram]) -> None:
        histograms = [x for x in histograms if np.isfinite(x.values).any()]
        if not histograms:
            self.say("Nothing to show.")
            return
        for plot, histogram in zip(self._cleared(len(histograms)), histograms, strict=True):
            values = histogram.values[np.isfinite(histogram.values)]
            plot.set_across(histogram.label)
            # A few large values would squeeze all the others into one bar.
            upper = histogram.upper or 1.2 * np.quantile(values, 0.97, method="higher") or 1.0
            edges = np.linspace(0, upper, int(np.clip(2 * values.size**0.5, 8, 30)) + 1)
            counts = np.histogram(values, edges)[0]
            plot.plot.addItem(
                pg.BarGraphItem(
                    x0=edges[:-1], x1=edges[1:], height=counts, brush=RAW_COLOUR, pen=pg.mkPen(None)
                )
            )
            plot.plot.getAxis("bottom").setTicks([_ticks(upper, 2 if len(histograms) > 1 else 5)])
            if (sample := histogram.by_chance) is None:
                plot.set_legend({f"median {_brief(np.median(values))}": plot.text_colour})
                continue
            expected = np.histogram(sample, edges)[0] * histogram.values.size / sample.size
            plot.plot.plot(
                edges, expected, stepMode="center", pen=pg.mkPen(RESTORED_COLOUR, width=2)
            )
            plot.set_legend({"■ found": RAW_COLOUR, "━ by chance": RESTORED_COLOUR})

    def regions(self, table: "pd.DataFrame") -> None:
        """The light per pixel with its 95% interval: by label, or for a stack along its frames."""
        (plot,) = self._cleared(1)
        rows = list(table.groupby("label").indices.values())
        is_stack = len(rows) < len(table)
        for number, own in enumerate(rows[:_MOST_CURVES] if is_stack else [np.arange(len(table))]):
            part = table.iloc[own].fillna(0)
            mean, error = part[["light", "light_error"]].to_numpy().T / part.pixels.to_numpy()
            x = np.arange(len(part)) if is_stack else part.label.to_numpy(float)
            colour = pg.intColor(number, _MOST_CURVES) if is_stack else RAW_COLOUR
            plot.plot.addItem(pg.ErrorBarItem(x=x, y=mean, height=2 * 1.96 * error, pen=colour))
            plot.plot.plot(
                x, mean, pen=colour if is_stack else None, symbolBrush=colour, symbolSize=5
            )
        whole = np.unique(np.rint(np.linspace(x.min(), x.max(), 6)))
        plot.plot.getAxis("bottom").setTicks([[(tick, f"{tick:.0f}") for tick in whole]])
        plot.set_across("frame" if is_stack else "region")
        plot.set_legend({"light per pixel, with its 95% interval": plot.text_colour})

    def _cleared(self, count: int) -> list[Plot]:
        self.plots = self._narrow[:count] if count > 1 else [self._alone]
        for plot in (self._alone, *self._narrow):
            plot.plot.clear()
            plot.plot.show()
            plot.plot.enableAutoRange()
            plot.set_legend({})
            plot.setVisible(plot in self.plots)
        return self.plots


def _ticks(upper: float, most: int) -> list[tuple[float, str]]:
    steps = np.outer(10 ** (np.floor(np.log10(upper)) + np.array([-1, 0, 1])), [1, 2, 5]).ravel()
    step = steps[np.argmax(upper / steps < most + 1)]
    return [(tick, _brief(tick)) for tick in np.arange(0, 0.97 * upper, step)]


def _brief(value: float) -> str:
    return f"{_brief(value / 1000)}k" if value >= 1000 else f"{float(f'{value:.3g}'):g}"
