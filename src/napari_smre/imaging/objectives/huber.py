"""Huber's function of each Neumann difference."""

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.base import Building, Model, Objective
from napari_smre.imaging.solver.differences import Differences
from napari_smre.imaging.solver.penalty import Penalty


def _build(grid: Grid, data: Observation, model: Model) -> Building:
    yield from ()
    differences = Differences(grid, model.optics.spacing)
    # Beyond α the curvature is nil, and the secant 1/|difference| sets the pace instead.
    step = 1 / (model.huber_alpha + model.level / 30)
    return Penalty(differences, model.huber_alpha, step, slope=1.0)


OBJECTIVE = Objective("keeps edges", "a Huber function of the gradient", 1, _build)
