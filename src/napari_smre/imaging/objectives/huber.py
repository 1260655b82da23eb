"""Huber's function of each Neumann difference."""

from collections.abc import Sequence

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.objectives.base import RoughnessObjective
from napari_smre.imaging.solver.differences import Differences
from napari_smre.imaging.solver.problem import Penalty


class Huber(RoughnessObjective):
    label, help = "Huber", "keeps edges"
    description = "a Huber function of the gradient"
    parameter, degree = "huber_alpha", 1

    @classmethod
    def describe(cls, value: float | None) -> str:
        return cls.description + (f" (α = {value:.3g})" if value else "")

    def prior(
        self, grid: Grid, pilot: None, q: float, levels: Sequence[int], fit: float
    ) -> Penalty:
        # Beyond α the curvature is nil, and the secant 1/|difference| sets the pace instead.
        step = 1 / (self.scale + self.level / 30)
        return Penalty(Differences(grid, self.optics.spacing), self.scale, step, slope=1.0)
