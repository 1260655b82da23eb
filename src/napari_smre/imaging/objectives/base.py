"""What every objective provides: its problem, a bound on its error, and its description."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.solver.duality import Ball
from napari_smre.imaging.solver.problem import Problem
from napari_smre.imaging.windows.constraints import WindowConstraints


class Draft(NamedTuple):
    """What a slow build is doing, and how to get its picture so far."""

    stage: str
    picture: Callable[[], np.ndarray] | None = None


@dataclass(frozen=True)
class Objective:
    """J, with all that it may depend on besides the pixels. Intensities are in noise units.

    Attributes
    ----------
    optics, level
        The PSF, and the typical brightness of the structure.
    scale
        The value of the setting named by `parameter`; else 0.
    nonnegative
        Whether x ≥ 0 is imposed.
    pedestal
        The even light that stands for read noise, and is taken off the result.
    is_clipped
        Whether the data's lowest counts were cut off, so that none lie under the pedestal.
    """

    optics: Optics
    level: float
    scale: float
    nonnegative: bool
    pedestal: float
    is_clipped: bool = False

    # Its name in the form, what follows that in the help, and its words in a methods text.
    label: ClassVar[str]
    help: ClassVar[str]
    description: ClassVar[str]
    # The sentences of a methods text on what comes before the minimisation.
    preparation: ClassVar[tuple[str, ...]] = ()
    # The setting that holds its own intensity scale, which is the noise's where that is unset.
    parameter: ClassVar[str | None] = None
    # Without windows it only denoises: it has no PSF, q or fit, and stops on its bound.
    has_windows: ClassVar[bool] = True
    # Whether fit="auto" is found by cross-validation. Else it is 1.
    searches_fit: ClassVar[bool] = False
    # The paper's objectives take the PSF as it is given.
    narrows_psf: ClassVar[bool] = False
    # Whether it can `contribute` error bars on the specimen.
    predicts_error: ClassVar[bool] = False
    # Whether `build` can use data that were pooled over time, and so have an exposure.
    pools_frames: ClassVar[bool] = False
    # Raise it when the code comes to give other pictures, so that batches know their old results.
    revision: ClassVar[int] = 1

    @classmethod
    def describe(cls, value: float | None) -> str:
        """Its words in a methods text, given the setting named by `parameter`."""
        return cls.description

    def provable(self, fit: float) -> Literal["image", "gradient"] | None:
        """Of what `certify` can bound the distance to the exact solution's."""
        return None

    def certify(self, problem: Any, observe: Callable[[], Observation], effort: int) -> Any:
        """A `Ball` that holds the solution, or None if `effort` iterations find none.

        Where only the gradient is `provable`, it is the relative bound on that.
        """
        raise NotImplementedError

    def bound(self, ball: Ball, image: np.ndarray, kept: tuple[slice, ...]) -> float:
        """On the relative distance from the part of an image that is kept to the solution's."""
        return Ball(self.shown(ball.centre), ball.radius).bound(self.shown(image), kept)

    def shown(self, image: np.ndarray) -> np.ndarray:
        """The image without the pedestal. Clipping it lengthens no distance."""
        if not self.pedestal:
            return image
        return np.maximum(image - self.pedestal, 0 if self.nonnegative else -math.inf)

    def contribute(
        self, prior: Any, image: np.ndarray, kept: tuple[slice, ...], intervals: bool
    ) -> dict[str, Any]:
        """Further fields of a result with this image. Pictures are new arrays, in noise units."""
        return {}


class WindowedObjective(Objective, ABC):
    """One that is minimised, with the likelihood, under the windows."""

    # J is homogeneous of this degree in the intensity. At 0 it is in the likelihood's own units.
    degree: ClassVar[int]

    def build(
        self, grid: Grid, data: Observation, origin: Sequence[int]
    ) -> Generator[Draft, None, Any]:
        """The slow step: a pilot that serves every q, levels and fit. Most objectives need none.

        `origin` is where the data start in their frame.
        """
        yield from ()

    @abstractmethod
    def prior(self, grid: Grid, pilot: Any, q: float, levels: Sequence[int], fit: float) -> Any:
        """The cheap step: J on this grid, as data."""

    @abstractmethod
    def problem(
        self,
        grid: Grid,
        data: Observation,
        prior: Any,
        fit: float,
        windows: WindowConstraints,
        last: object,
    ) -> Any:
        """The problem for PAPC. It starts from the `last` one on these data, and uses that up."""


class RoughnessObjective(WindowedObjective):
    """One whose `prior` is a `Penalty` on differences."""

    searches_fit = True

    def problem(
        self,
        grid: Grid,
        data: Observation,
        prior: Any,
        fit: float,
        windows: WindowConstraints | None,
        last: object,
    ) -> Problem:
        widths = self.optics.widths
        problem = Problem(grid, data, prior, fit, self.level, widths, self.nonnegative, windows)
        problem.start_from(last if isinstance(last, Problem) else self.first_guess(grid, data))
        return problem

    def first_guess(self, grid: Grid, data: Observation) -> np.ndarray:
        """Where a cold run starts: the data, lightly smoothed."""
        return self.optics.smooth(grid.extend(data.filled()), 0.5)
