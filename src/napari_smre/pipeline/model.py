"""From an objective's name to the objective, for a trial crop and for the image alike."""

from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from napari_smre.imaging.adaptive import adapt
from napari_smre.imaging.grid import Grid
from napari_smre.imaging.objectives import Objective, huber, quadratic
from napari_smre.imaging.observation import Observation
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.problem import Problem


@dataclass(frozen=True)
class Model:
    """What an objective depends on besides the pixels. Intensities are in noise units."""

    objective: str
    optics: Optics
    level: float
    huber_alpha: float
    nonnegative: bool

    def build(
        self, grid: Grid, data: Observation, pilot_fit: float
    ) -> Generator[Problem, None, tuple[Objective, Problem | None]]:
        """Yield the pilot, if there is one, as it runs; return the objective and that pilot."""
        if self.objective == "adaptive":
            return (
                yield from adapt(grid, data, self.optics, self.level, pilot_fit, self.nonnegative)
            )
        if self.objective == "huber":
            return huber(grid, self.optics.spacing, self.huber_alpha, self.level), None
        return quadratic(grid, self.optics.spacing), None

    def first_guess(self, grid: Grid, data: Observation) -> np.ndarray:
        """Where a cold run starts: the data, lightly smoothed."""
        return self.optics.smooth(grid.extend(data.filled()), 0.5)
