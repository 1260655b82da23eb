"""What a ridge or a spot of Gaussian cross-section looks like through the PSF.

The two differ where the PSF has tails, which a ridge gathers from its whole length. Lengths are
in the finest pixels, and directions are those of a line: along it, and beside it.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from scipy.ndimage import laplace, map_coordinates

from napari_smre.imaging.measures.strip import sideways
from napari_smre.imaging.optics import FWHM_PER_SIGMA, Optics

_STEPS_PER_FWHM = 12
_MOST_STEPS = 120
# A Gaussian narrower than this many grid steps falls between the points of the grid.
_LEAST_SIGMA = 0.7


class Shape(ABC):
    """A blurred peak of height 1, for any width of the structure.

    Its `pose` is one number that says how it lies to the line, and is 0 if the line is well drawn.
    A negative width shrinks the PSF itself, so that a fit is free to disagree with it.
    """

    def __init__(self, optics: Optics, heading: np.ndarray) -> None:
        self._grid, self._kernel = _turned_kernel(optics, heading)
        self._table = lru_cache(maxsize=4)(self._tabulate)
        self.finest = self.blurred_width(0)

    @abstractmethod
    def values(
        self, along: np.ndarray, beside: np.ndarray, width: float, pose: float
    ) -> np.ndarray:
        """The peak at these distances from where the line passes its top."""

    @abstractmethod
    def across(self, along: np.ndarray, beside: np.ndarray, pose: float) -> np.ndarray:
        """The same places, as distances in the direction in which the width is measured."""

    @abstractmethod
    def separation(self, gap: float, poses: tuple[float, ...]) -> float:
        """The distance between two such peaks, whose tops lie this far apart along the line."""

    @abstractmethod
    def _blurred(self, places: np.ndarray, width: float) -> np.ndarray:
        """The image of a structure of this width at these places, along each axis that matters."""

    def blurred_width(self, width: float) -> float:
        """The FWHM that a structure of this width shows in the raw image."""
        places, table = self._table(width)
        section = table if table.ndim == 1 else table.max(axis=1)
        return float(np.count_nonzero(section > 0.5) * (places[1] - places[0]))

    def _tabulate(self, width: float) -> tuple[np.ndarray, np.ndarray]:
        if width < 0:
            places, table = self._table(0)
            return places / math.hypot(1, width / self.finest), table
        reach = self._grid[-1] + 2 * width
        places = np.linspace(-reach, reach, 2 * self._grid.size - 1)
        table = np.maximum(self._blurred(places, width), 0)
        return places, table / table.max()

    def _gaussians(self, places: np.ndarray, width: float) -> np.ndarray:
        """One around each place, on the kernel's grid."""
        sigma = math.hypot(width / FWHM_PER_SIGMA, _LEAST_SIGMA * (self._grid[1] - self._grid[0]))
        return np.exp(-0.5 * np.minimum(((places[:, None] - self._grid) / sigma) ** 2, 100))


class Ridge(Shape):
    """A straight filament. The pose is the tangent of its angle to the line's normal."""

    def values(
        self, along: np.ndarray, beside: np.ndarray, width: float, pose: float
    ) -> np.ndarray:
        return np.interp(self.across(along, beside, pose), *self._table(width))

    def across(self, along: np.ndarray, beside: np.ndarray, pose: float) -> np.ndarray:
        return (along - pose * beside) / math.hypot(1, pose)

    def separation(self, gap: float, poses: tuple[float, ...]) -> float:
        return abs(gap) / math.hypot(1, sum(poses) / 2)

    def _blurred(self, places: np.ndarray, width: float) -> np.ndarray:
        return self._gaussians(places, width) @ self._kernel.sum(axis=1)


class Spot(Shape):
    """The pose is how far beside the line its centre lies.

    It is round, unless it is given a `breadth`: its own FWHM square to the line.
    """

    def __init__(self, optics: Optics, heading: np.ndarray, breadth: float | None = None) -> None:
        self._breadth = breadth
        super().__init__(optics, heading)

    def values(
        self, along: np.ndarray, beside: np.ndarray, width: float, pose: float
    ) -> np.ndarray:
        places, table = self._table(width)
        indices = (np.array([along, beside - pose]) - places[0]) / (places[1] - places[0])
        return map_coordinates(table, indices, order=1)

    def across(self, along: np.ndarray, beside: np.ndarray, pose: float) -> np.ndarray:
        return along

    def separation(self, gap: float, poses: tuple[float, ...]) -> float:
        return math.hypot(gap, poses[1] - poses[0])

    def _blurred(self, places: np.ndarray, width: float) -> np.ndarray:
        along = self._gaussians(places, width)
        beside = along if self._breadth is None else self._gaussians(places, self._breadth)
        return along @ self._kernel @ beside.T


def _turned_kernel(optics: Optics, heading: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A fine square grid, and the kernel on it with its first axis along the heading."""
    spacing, radii = np.array(optics.spacing), np.array(optics.kernel.shape) // 2
    reach = float(np.max((radii + 2) * spacing))
    step = max(np.min(np.maximum(optics.fwhm, 2) * spacing) / _STEPS_PER_FWHM, reach / _MOST_STEPS)
    steps = math.ceil(reach / step)
    grid = np.arange(-steps, steps + 1) * step
    points = grid[:, None, None] * heading + grid[:, None] * sideways(heading)
    indices = np.moveaxis(points / spacing + radii, -1, 0)
    kernel = map_coordinates(optics.kernel, indices, order=3, mode="grid-constant")
    # Sharpened by as much as the narrowest Gaussian will blur it.
    return grid, kernel - _LEAST_SIGMA**2 / 2 * laplace(kernel)
