"""What every objective provides, and what it may depend on besides the pixels."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.solver.penalty import Penalty
from napari_smre.imaging.solver.pixelwise import Anchor


class Draft(NamedTuple):
    """What a slow build is doing, and how to get its picture so far."""

    stage: str
    picture: Callable[[], np.ndarray] | None = None


class Pilot(Protocol):
    """An estimate from which J follows at little cost."""

    def anchor(self, q: float, levels: Sequence[int], fit: float) -> Anchor:
        """J, as a pull towards the part of the estimate that passes this test."""


Building = Generator[Draft, None, Penalty | Pilot]


@dataclass(frozen=True)
class Objective:
    """`help` follows the name in the form, and `description` goes into a methods text.

    J is homogeneous of `degree` in the intensity; at 0 it is in the likelihood's own units, and
    `fit` needs no search. One with no `build` is a problem of its own.
    """

    help: str
    description: str
    degree: int
    build: Callable[[Grid, Observation, "Model"], Building] | None = None


@dataclass(frozen=True)
class Model:
    """An objective with its parameters. Intensities are in noise units.

    `pedestal` is the even light that stands for read noise, and is taken off the result.
    """

    objective: Objective
    optics: Optics
    level: float
    huber_alpha: float
    nonnegative: bool
    pedestal: float = 0.0

    def build(self, grid: Grid, data: Observation) -> Building:
        assert self.objective.build
        return self.objective.build(grid, data, self)

    def first_guess(self, grid: Grid, data: Observation) -> np.ndarray:
        """Where a cold run starts: the data, lightly smoothed."""
        return self.optics.smooth(grid.extend(data.filled()), 0.5)
