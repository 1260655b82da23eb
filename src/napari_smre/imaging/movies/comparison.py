"""The frames of a time window in bins, each scaled to the light of the own frame."""

from dataclasses import dataclass

import numpy as np

from napari_smre.imaging.movies.bins import Bins

# In PSF widths: the standard deviation of the Gaussian window in which light is matched.
_LIGHT_WINDOW = 8.0
# Between these multiples of q, a cell that changed ceases to count there.
_LIGHT_LIMITS = (0.5, 0.8)
# A far brighter neighbour counts as no more frames than this.
_MOST_EXPOSURE = 4.0
TINY = np.float32(1e-12)


def passing(change: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """A weight that falls from 1 to 0 between the limits."""
    return np.clip((limits[1] - change) / (limits[1] - limits[0]), 0, 1)


@dataclass(frozen=True)
class ChangeTest:
    """For photon `counts` on a `pedestal` of read noise, or else for unit Gaussian noise."""

    counts: bool
    pedestal: float
    q: float

    def variance(self, light: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """That of this much light in so many pixels."""
        return np.maximum(light + self.pedestal * pixels, 0) if self.counts else pixels

    def stabilised(self, means: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """Means over so many pixels, on a scale where one pixel's noise is 1 at any brightness."""
        if not self.counts:
            return means
        # The half keeps single photons from counting.
        return 2 * np.sqrt(np.maximum(means + self.pedestal, 0) + 0.5 / (pixels + TINY))

    def change(self, first: np.ndarray, second: np.ndarray, pixels: np.ndarray) -> np.ndarray:
        """In q standard deviations, where the difference is as noisy as a mean over `pixels`."""
        difference = self.stabilised(first, pixels) - self.stabilised(second, pixels)
        return np.abs(difference) * np.sqrt(pixels) / self.q


class Comparison:
    """Frames without their pedestal, and NaN where missing. All but `pixels` have an axis for them.

    Attributes
    ----------
    pixels, presence
        The own frame's known pixels in each bin, and the share of those that a frame has too.
    scales, exposures
        The smooth factor that gives a frame the own one's light, and the frames' worth of
        precision that it then has.
    sums
        The scaled light in those pixels. What a frame lacks is taken from the own.
    """

    def __init__(
        self, frames: np.ndarray, own: int, bins: Bins, cells: Bins, test: ChangeTest
    ) -> None:
        self.own, self.bins, self.cells, self.test = own, bins, cells, test
        sums, known = bins.known_sums(frames, own)
        self.pixels, self.presence = known[own], known / (known[own] + TINY)
        owns = self.presence * sums[own]
        self.scales, self.exposures = map(
            cells.spread, self._matched(*map(cells.sums, (owns, sums, known)))
        )
        self.sums = self.scales * sums + (sums[own] - owns)

    def means(self, window: float) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's in a Gaussian window, and the number of pixels that it is worth."""
        pixels = self.bins.smooth(self.pixels, window) + np.float32(1e-6)
        return self.bins.smooth(self.sums, window) / pixels, pixels * self.bins.area(window)

    def _matched(
        self, own: np.ndarray, other: np.ndarray, pixels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The scales and exposures, from sums in cells."""
        cells, test = self.cells, self.test

        def measured(where: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
            means = cells.smooth(where * np.array([own, other, pixels]), _LIGHT_WINDOW)
            ours, theirs, count = np.maximum(means, 0) * cells.area(_LIGHT_WINDOW)
            # Light that the read noise hides tells no ratio.
            least = 1e-3 + 3 * np.sqrt(test.variance(np.zeros_like(count), count))
            scales = (ours + least) / (theirs + least)
            variance = test.variance(ours, count)
            exposures = (variance + least) / (test.variance(theirs, count) + least) / scales**2
            # A blank frame stays quite blank.
            return scales * (variance > 0), np.minimum(exposures, _MOST_EXPOSURE)

        # A flash is no bleaching, so the light is measured again without what changed.
        scales, exposures = measured(1.0)
        means = np.array([own, scales * other]) / (pixels + TINY)
        change = test.change(means[0], means[1], pixels * exposures / (1 + exposures))
        return measured(passing(change, _LIGHT_LIMITS) + np.float32(0.01))
