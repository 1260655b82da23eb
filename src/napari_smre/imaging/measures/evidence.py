"""Where raw data show something brighter than its surroundings, over several scales at once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter, uniform_filter
from scipy.special import ndtri

from napari_smre.imaging.measures.contrast import Probe, measure_contrast
from napari_smre.imaging.measures.ridges import find_ridges, reach
from napari_smre.imaging.noise.observation import MISSING, Observation
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.windows.shapes import Window, strips

# Standard deviations by which a pixel's own neighbourhood must fall short to be called dark.
_CLEARLY = 2.5
# In FWHM. Narrower strips would leave much of a line's light to their flanks.
_STRIP_WIDTH = 1.2
# Strips of a finer level are little longer than a spot, and would mark a bright one's tails.
_LEAST_STRIP_LEVEL = 6
# The strips' share of the risk. A line has many chances to be marked, and a spot has one.
_STRIPS_SHARE = 0.2


@dataclass(frozen=True)
class Search:
    """The discs and strips for frames of one shape and PSF, and the score that each must top."""

    probes: dict[int, Probe]
    strips: tuple[Window, ...]
    fwhm: tuple[float, ...]
    disc_threshold: float = 1.0
    strip_threshold: float = 1.0

    @classmethod
    def of(
        cls, shape: tuple[int, ...], levels: Sequence[int], optics: Optics, windows: str
    ) -> "Search":
        """Levels whose disc covers the same pixels as a finer one's get none."""
        distinct: dict[bytes, tuple[int, Probe]] = {}
        for level in sorted(levels):
            probe = Probe.matched(level, optics)
            distinct.setdefault(probe.rows(shape).tobytes(), (level, probe))
        lines = strips(shape, levels, optics, _STRIP_WIDTH) if windows == "lines" else ()
        long = (strip for strip in lines if strip.level >= _LEAST_STRIP_LEVEL)
        return cls(dict(distinct.values()), tuple(long), optics.fwhm)

    @property
    def levels(self) -> list[int]:
        return sorted({*self.probes, *(strip.level for strip in self.strips)})

    @property
    def margin(self) -> tuple[int, ...]:
        """The pixels, along each axis, that a tile needs around it to match the whole."""
        margin = np.zeros(len(self.fwhm), int)
        for number, probe in enumerate(self.probes.values()):
            finer = margin + np.array(probe.disc, int) if number else 0
            margin = np.maximum(finer, np.array(probe.ring, int))
        return tuple((margin + (reach(self.strips) if self.strips else 0)).tolist())

    def best_scores(self, data: Observation) -> Iterator[tuple[int, np.ndarray]]:
        """Each level, with each pixel's best score up to that level, over its threshold.

        A bright point lifts every wide disc and every strip that holds it. So that it is not drawn
        as large as those, nor joined to its neighbours, each counts only if it scores higher than
        the finer discs within it (the finest, for a strip), and if its own middle is bright. Both
        rules only remove scores.
        """
        discs, lines, spots = np.zeros((3, *data.values.shape), np.float32)
        nearby, count = _local_mean(data, self.fwhm)
        variance = np.maximum(nearby, 0) + 3 / count if data.counts else 1
        nearby_at_most = nearby + _CLEARLY * np.sqrt(variance / count)
        for level in self.levels:
            if probe := self.probes.get(level):
                contrast = measure_contrast(data, probe)
                spots = contrast.scores if level == min(self.probes) else spots
                finer = maximum_filter(discs, [2 * int(radius) + 1 for radius in probe.disc])
                middle, _ = _local_mean(data, np.maximum(probe.disc, self.fwhm).tolist())
                is_bright = np.minimum(middle, nearby_at_most) >= contrast.half_way
                discs = np.where(is_bright & (contrast.scores > finer), contrast.scores, discs)
            if own := [strip for strip in self.strips if strip.level == level]:
                for found in find_ridges(data, own, self.strip_threshold / 2, spots):
                    is_bright = nearby_at_most.flat[found.pixels] >= found.half_way
                    counts = is_bright & (found.scores > found.spot)
                    np.maximum.at(lines.ravel(), found.pixels[counts], found.scores[counts])
                lines[data.state == MISSING] = 0
            yield level, np.maximum(discs / self.disc_threshold, lines / self.strip_threshold)


def with_thresholds(searches: Sequence[Search], pixels: int, confidence: float) -> list[Search]:
    """The searches, each of so many pixels, with thresholds that hold for all of them at once."""
    tests = [sum(len(s.probes) for s in searches), sum(len(s.strips) for s in searches)]
    share = _STRIPS_SHARE if tests[1] else 0.0
    risks = np.array([1 - share, share or 1.0]) * (1 - confidence) / pixels / np.maximum(tests, 1)
    disc, strip = (-ndtri(np.minimum(risks, 0.25))).tolist()
    return [replace(search, disc_threshold=disc, strip_threshold=strip) for search in searches]


def _local_mean(data: Observation, sides: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the number of the known pixels in a box of about these sides around each."""
    box = [2 * int(side / 2) + 1 for side in sides]
    known = uniform_filter(data.state != MISSING, box, np.float64, mode="constant")
    count = np.maximum(np.rint(known * math.prod(box)), 1)
    return uniform_filter(data.values, box, mode="constant") * math.prod(box) / count, count
