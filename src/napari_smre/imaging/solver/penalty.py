"""An objective's J on one grid, as data."""

import math
from dataclasses import dataclass, replace

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.solver.differences import Differences


@dataclass(frozen=True, eq=False)
class Penalty:
    """The parameters of a `Roughness`, in noise units.

    `step` is a typical value of 1/`spread`, from which the dual steps follow.
    """

    differences: Differences
    spread: float
    step: float
    slope: float = math.inf

    def moved_to(self, grid: Grid) -> "Penalty":
        """The same penalty on the grid of another PSF."""
        return replace(self, differences=Differences(grid, self.differences.spacing))
