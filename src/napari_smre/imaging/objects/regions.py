"""The specimen's light in a region: a deconvolved sum, corrected by what the data still say.

With weights w, data b and a pilot x, the estimate is ⟨w, x⟩ + ⟨u, b − A·x⟩. It is off by
⟨u, noise⟩ + ⟨w − Aᵀu, x − specimen⟩, so it is linear and unbiased as far as Aᵀu = w. No u achieves
that at a sharp outline. The one used has the least mean square error, if the pilot is as
uncertain at each place as it is rough there.

What that leaves of an edge along the outline is put back by `outlines`.
"""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import MEASURED, SATURATED, Observation
from napari_smre.imaging.objects.outlines import Edges, Weighing, averaged, fit_edges
from napari_smre.imaging.optics import Optics

_PILOT_STEPS = 20
# The variance of the pilot's error, in units of its squared roughness.
_ROUGHNESS = 3.0
# The same in units of the noise's variance: as the weights assume it, which keeps them nearly
# unbiased for what is too dim to be seen, and as the error counts it.
_UNSEEN, _UNSEEN_ERROR = 100.0, 2.0
# The light that is put back or taken out is known no better than the PSF's tails.
_LIGHT_TOLERANCE = 0.02
_MOST_STEPS, _CONVERGED = 60, 0.003
# In FWHM: how far outside a region the data are weighed.
_REACH = 2.5
# A pixel's variance is taken to be at least this many photons in a PSF's area.
_LEAST_PHOTONS = 0.3


def margin(optics: Optics) -> tuple[int, ...]:
    """The pixels around a region, along each axis, that its estimate needs."""
    return tuple(math.ceil(_REACH * width) for width in optics.fwhm)


class Sum(NamedTuple):
    """A region's light and its variance, and what each kind of edge would add to them."""

    light: float
    variance: float
    edges: Edges = Edges()


def with_edges(sums: Sequence[Sum]) -> tuple[np.ndarray, np.ndarray]:
    """Each region's light and standard deviation."""
    light, variance = averaged([found.edges for found in sums])
    light += [found.light for found in sums]
    return light, np.sqrt(variance + [found.variance for found in sums])


@dataclass(frozen=True)
class Pilot:
    """A Richardson-Lucy estimate, with its image and the noise's variance. All is in noise units.

    `specimen` and its `roughness` include the rim from which light reaches the frame.
    """

    data: Observation
    optics: Optics
    specimen: np.ndarray
    roughness: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    def sum(self, weights: np.ndarray, corner: np.ndarray, labels: np.ndarray) -> Sum:
        """The weighted sum of the specimen in a box that starts at this pixel.

        `labels` numbers all regions that are measured, in the shape of the data.
        """
        optics = self.optics
        first = np.maximum(corner - margin(optics), 0)
        end = np.minimum(corner + weights.shape + margin(optics), self.mean.shape)
        near = tuple(map(slice, first, end))
        grid = Grid((end - first).tolist(), optics.kernel, "float64")
        with_rim = tuple(map(slice, first, first + grid.extent))
        wanted, rough, specimen = np.zeros((3, *grid.shape))
        start = corner - first + grid.rim
        wanted[tuple(map(slice, start, start + weights.shape))] = weights
        rough[grid.domain] = self.roughness[with_rim]
        specimen[grid.domain] = self.specimen[with_rim]
        data, noise = self.data.crop(near), grid.extend(self.variance[near])
        seen = grid.embed(data.state == MEASURED)
        # Weights that followed the noise would favour the pixels that read low.
        even = optics.smooth(noise, 1.5)

        used = _data_weights(grid, wanted, rough + _UNSEEN * even, even, seen)
        missed = wanted - grid.blur_adjoint(used)
        light = np.vdot(wanted, specimen)
        light += np.sum(used[grid.image] * (data.values - self.mean[near]))
        variance = np.sum(used**2 * noise + missed**2 * (rough + _UNSEEN_ERROR * noise))
        variance += (_LIGHT_TOLERANCE * np.vdot(used - wanted, grid.embed(self.mean[near]))) ** 2
        if grid.transfer is None:
            return Sum(light, variance)
        values = np.where(seen, grid.embed(data.values), np.nan)
        weighing = Weighing(values, noise, used, missed, specimen)
        edges = fit_edges(wanted[grid.image] > 0, labels[near], weighing, grid, optics)
        return Sum(light, variance, edges)


def make_pilot(data: Observation, optics: Optics) -> Generator[None, None, Pilot]:
    """Richardson-Lucy with Nesterov's momentum. Yields after each step."""
    grid = Grid(data.values.shape, optics.kernel, "float64")
    values, measured = data.filled(), data.state == MEASURED
    # Even noise is lifted clear of zero, where it looks like that of a few photons.
    level = 0.0 if data.counts else optics.smooth(values, 1.0).min() - 3
    values = np.maximum(values - level, 0)
    specimen = last = optics.smooth(values, 0.5) + 1e-9
    for step in range(_PILOT_STEPS if optics.kernel.size > 1 else 0):
        ahead = specimen * (specimen / last) ** (step / (step + 3))
        ratio = values / np.maximum(grid.blur(grid.extend(ahead))[grid.image], 1e-9)
        ratio = np.where(measured, ratio, np.maximum(ratio * (data.state == SATURATED), 1))
        factor = np.maximum(grid.blur_adjoint(grid.extend(ratio))[grid.image], 0.05)
        last, specimen = specimen, ahead * factor + 1e-12
        yield
    # The rim is mirrored. A free one is barely held by the data, and momentum blows it up.
    specimen = grid.extend(specimen)
    mean = grid.blur(specimen)[grid.image]
    specimen = specimen[grid.domain]
    roughness = _ROUGHNESS * optics.smooth((specimen - optics.smooth(specimen, 0.5)) ** 2, 0.3)
    variance = np.maximum(mean, _LEAST_PHOTONS / optics.area) if data.counts else np.ones_like(mean)
    return Pilot(data, optics, specimen + level, roughness, mean + level, variance)


def _data_weights(
    grid: Grid, wanted: np.ndarray, doubt: np.ndarray, noise: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Solve (V + A·C·Aᵀ)·u = A·C·w on the pixels seen, by preconditioned conjugate gradients.

    V is the diagonal matrix of `noise`, and C that of `doubt`.
    """
    used = wanted * seen
    if grid.transfer is None:
        return used
    scale = seen / (noise + np.maximum(grid.blur(doubt), 0) * grid.kernel.max())
    missed = wanted - grid.blur_adjoint(used)
    rest = grid.blur(doubt * missed) - noise * used
    error = np.sum(noise * used**2 + doubt * missed**2)
    direction, size, quiet = np.zeros_like(used), 1.0, 0
    for _ in range(_MOST_STEPS):
        last, size = size, np.vdot(rest, scale * rest)
        if size <= 0:
            break
        direction = scale * rest + size / last * direction
        change = noise * direction + grid.blur(doubt * grid.blur_adjoint(direction))
        length = size / np.vdot(direction, change)
        used += length * direction
        rest -= length * change
        # The mean square error is the very quantity that each step lowers.
        error -= length * size
        quiet = quiet + 1 if length * size < _CONVERGED * error else 0
        if quiet == 3:
            break
    return used
