"""Where a figure's pictures and their labels lie on the page, in inches from its top left."""

from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from napari_smre.gui.view.montage import Panel, caption, shared_extents

PAGE_WIDTH = 7.0
_TALLEST, _TALLEST_ROW, _NARROWEST = 8.0, 4.0, 3.5
_GAP, _LINE = 0.04, 0.17


@dataclass(frozen=True)
class Place:
    """A panel's rectangle. ``title`` stands above it, and ``side`` to its left."""

    panel: Panel
    left: float
    top: float
    width: float
    height: float
    title: str
    side: str


def arrange(grid: list[list[Panel]], *, fill: bool) -> tuple[list[Place], float, float]:
    """The places, and the width and height of all. Equal lengths are equal on paper.

    A row's shared words stand beside it, and a title is not repeated down its column. Unless it is
    to ``fill`` the page's width, a tall figure is narrower.
    """
    sides, titles = _labels(grid)
    extents = dict(zip(chain(*grid), shared_extents(chain(*grid)), strict=True))
    columns = range(max(map(len, grid)))
    heights = np.array([max(extents[panel][0] for panel in row) for row in grid])
    widths = np.array([max(extents[row[n]][1] for row in grid if row[n:]) for n in columns])
    margin = _GAP + _LINE * max(len(side.splitlines()) for side in sides)
    above = np.array([_GAP + _LINE * any(row) for row in titles])
    zoom = min(
        (PAGE_WIDTH - margin - _GAP * len(widths)) / widths.sum(),
        max(_TALLEST - above.sum(), _TALLEST / 2) / heights.sum(),
        _TALLEST_ROW / heights.max(),
    )
    rights, bottoms = np.cumsum(zoom * widths + _GAP), np.cumsum(zoom * heights + above)
    width = PAGE_WIDTH if fill else max(margin + rights[-1], _NARROWEST)
    lefts = rights - zoom * widths - _GAP + (width + margin - rights[-1]) / 2
    places = [
        Place(panel, lefts[n], top, zoom * wide, zoom * tall, own[n], side * (n == 0))
        for row, top, side, own in zip(grid, bottoms - zoom * heights, sides, titles, strict=True)
        for n, (panel, (tall, wide)) in enumerate((x, extents[x]) for x in row)
    ]
    return places, width, bottoms[-1] + _GAP


def _labels(grid: list[list[Panel]]) -> tuple[list[str], list[list[str]]]:
    """Each row's label, and the titles of its panels."""
    is_table = len(grid) > 1 and len(grid[0]) > 1
    # The words that no row varies.
    shared = [
        is_table and all(len({panel.words[n] for panel in row}) == 1 for row in grid)
        for n in range(len(grid[0][0].words))
    ]
    sides = [caption(np.compress(shared, row[0].words), "\n") for row in grid]
    own = [[caption(np.compress(np.invert(shared), x.words)) for x in row] for row in grid]
    is_repeated = [False, *(is_table and row == last for last, row in pairwise(own))]
    return sides, [[""] * len(row) if x else row for row, x in zip(own, is_repeated, strict=True)]
