"""An objective J as data, and the paper's two."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from napari_smre.imaging.differences import Differences, first_differences
from napari_smre.imaging.grid import Grid
from napari_smre.imaging.pixelwise import Anchor


@dataclass(frozen=True, eq=False)
class Objective:
    """The parameters of a `Roughness` and an optional anchor, in noise units.

    `step` is a typical value of 1/`spread`, from which the dual steps follow. `cost` is
    the Poisson likelihood's linear coefficient at each pixel, where that is not 1.
    """

    differences: Differences
    spread: float | np.ndarray
    step: float
    slope: float = math.inf
    cost: np.ndarray | None = None
    anchor: Anchor | None = None

    def moved_to(self, grid: Grid) -> "Objective":
        """The same weights on the grid of another PSF."""
        move = partial(grid.adopt_flat, other=self.differences.grid, fill="edge")
        return replace(
            self,
            differences=Differences(grid, self.differences.stencils),
            spread=move(self.spread) if isinstance(self.spread, np.ndarray) else self.spread,
            cost=None if self.cost is None else move(self.cost),
            anchor=self.anchor and Anchor(*map(move, self.anchor)),
        )


def quadratic(grid: Grid, spacing: tuple[float, ...]) -> Objective:
    """``½‖∇x‖²`` with Neumann differences."""
    return Objective(Differences(grid, first_differences(spacing)), spread=1.0, step=1.0)


def huber(grid: Grid, spacing: tuple[float, ...], alpha: float, level: float) -> Objective:
    """Huber's function of each Neumann difference, for an image of about this brightness."""
    # Beyond α the curvature is nil, and the secant 1/|difference| sets the pace instead.
    step = 1 / (alpha + level / 30)
    return Objective(Differences(grid, first_differences(spacing)), alpha, step, slope=1.0)
