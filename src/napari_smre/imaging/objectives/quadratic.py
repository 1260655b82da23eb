"""``½‖∇x‖²`` with Neumann differences."""

from collections.abc import Sequence
from typing import Literal

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.objectives.base import RoughnessObjective
from napari_smre.imaging.solver.differences import Differences
from napari_smre.imaging.solver.duality import gradient_bound
from napari_smre.imaging.solver.problem import Penalty, Problem


class Quadratic(RoughnessObjective):
    label, help, description = "Quadratic", "smooths evenly", "the squared gradient"
    degree = 2

    def prior(
        self, grid: Grid, pilot: None, q: float, levels: Sequence[int], fit: float
    ) -> Penalty:
        return Penalty(Differences(grid, self.optics.spacing), spread=1.0, step=1.0)

    def provable(self, fit: float) -> Literal["gradient"] | None:
        return None if fit else "gradient"

    def certify(self, problem: Problem, observe: object, effort: int) -> float:
        return gradient_bound(problem, self.optics.spacing)
