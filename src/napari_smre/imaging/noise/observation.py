"""Raw pixels as the solver sees them."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from napari_smre.imaging.noise import Noise, Poisson, noise_units, pedestal
from napari_smre.imaging.smoothing import without_dips

MISSING, MEASURED, SATURATED = 0, 1, 2
# In pixels: the standard deviation of the neighbourhood that pays for a negative value.
_PAYING = 3.0


@dataclass(frozen=True)
class Observation:
    """Data in photons (if `counts`) or noise standard deviations, and each pixel's state.

    A missing pixel's value is 0; a saturated one's is a lower limit. Counts include the `pedestal`.
    """

    values: np.ndarray
    state: np.ndarray
    counts: bool
    exposure: np.ndarray | None = None

    @classmethod
    def of(cls, pixels: np.ndarray, noise: Noise, saturation: float | None = None) -> "Observation":
        scale, offset = noise_units(noise)
        values = np.array(pixels, dtype=np.float64, order="C")
        state = np.full(values.shape, MEASURED, np.uint8)
        if saturation is not None:
            state[values >= saturation] = SATURATED
        state[~np.isfinite(values)] = MISSING
        values -= offset - scale * pedestal(noise)
        values /= scale
        values[state == MISSING] = 0
        counts = isinstance(noise, Poisson)
        if counts and (values < 0).any():
            # What lies deeper than read noise reaches is a dead pixel, or a wrong offset.
            np.maximum(values, -4 * pedestal(noise) ** 0.5, out=values)
            if pedestal(noise):
                values = without_dips(values, np.full(values.ndim, _PAYING))
        return cls(values, state, counts)

    def without(self, pixels: np.ndarray) -> "Observation":
        """The same data with these pixels missing."""
        state = np.where(pixels, MISSING, self.state).astype(np.uint8)
        return Observation(np.where(pixels, 0.0, self.values), state, self.counts)

    def crop(self, region: tuple[slice, ...]) -> "Observation":
        return Observation(self.values[region], self.state[region], self.counts)

    def filled(self) -> np.ndarray:
        """The values, with each missing pixel taken from its nearest measured one."""
        missing = self.state == MISSING
        if not missing.any() or missing.all():
            return self.values
        nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
        return self.values[tuple(nearest)]
