"""``½‖∇x‖²`` with Neumann differences."""

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.base import Building, Model, Objective
from napari_smre.imaging.solver.differences import Differences
from napari_smre.imaging.solver.penalty import Penalty


def _build(grid: Grid, data: Observation, model: Model) -> Building:
    yield from ()
    differences = Differences(grid, model.optics.spacing)
    return Penalty(differences, spread=1.0, step=1.0)


OBJECTIVE = Objective("smooths evenly", "the squared gradient", 2, _build)
