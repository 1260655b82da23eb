"""What a line crosses: one peak and its width, two and their distance, or many and their period."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from napari_smre.imaging.measures.maxima import find_maxima
from napari_smre.imaging.measures.peak_fit import Peaks, Pixels
from napari_smre.imaging.measures.peak_shapes import Ridge
from napari_smre.imaging.measures.period import Period, measure_period
from napari_smre.imaging.measures.separation import Pair, measure_pair
from napari_smre.imaging.measures.strip import Strip
from napari_smre.imaging.measures.width import (
    FEWEST_PIXELS,
    Verdict,
    Width,
    measure_width,
    posed,
    with_core,
)
from napari_smre.imaging.noise.observation import MISSING, SATURATED, Observation
from napari_smre.imaging.optics import Optics

# How often noise alone may pass for a peak.
_FALSE_PEAK = 0.01
# In PSF widths: the least that is read across a line. One row of pixels misses most of a dim spot,
# and the rings at an axon's sides.
_FOR_A_PEAK, _FOR_A_PERIOD = 1.3, 5.5
# The Bayes factor that a period needs.
_SURE_PERIOD = 60.0


@dataclass(frozen=True)
class Crossing:
    """All in the finest pixels. `peaks` are distances along the line."""

    width: Width
    peaks: tuple[float, ...] = ()
    pair: Pair = field(default_factory=Pair)
    period: Period = field(default_factory=Period)

    @property
    def irregular(self) -> bool:
        return self.width.irregular or self.pair.irregular


def measure_crossing(
    data: Observation, strip: Strip, optics: Optics, confidence: float
) -> Crossing:
    """Decide what the strip holds, and measure that."""
    known = data.state != MISSING
    along, beside = strip.coordinates(np.argwhere(known))
    clipped = data.state[known] == SATURATED
    around = Pixels(data.values[known], clipped, along, beside, strip.length, data.counts)
    around = around.part(strip.spans(along))
    pixels = around.part(strip.holds(around.beside))
    if pixels.values.size < FEWEST_PIXELS:
        return Crossing(Width(Verdict.TOO_SHORT))

    several, wide = Width(Verdict.TWO_PEAKS), strip.at_least(_FOR_A_PERIOD * optics.width)
    period = measure_period(np.where(known, data.values, np.nan), wide, optics, confidence)
    if period.log_odds > math.log(_SURE_PERIOD):
        _, likely = find_maxima(around.part(wide.holds(around.beside)), optics.width)
        return Crossing(several, tuple(likely), period=period)

    near = around.part(strip.at_least(_FOR_A_PEAK * optics.width).holds(around.beside))
    slope = Peaks(Ridge(optics, strip.heading(0)), (float(near.values.mean()),) * 2).fitted(near)
    peak = slope.with_another(near).fitted(near, ["width"])
    places = max(strip.length / slope.shape.finest, 1)
    maxima, likely = find_maxima(pixels, optics.width)
    gain = slope.deviance - peak.deviance
    if maxima.size < 2 and gain <= chdtri(2, _FALSE_PEAK / places):
        return Crossing(Width(Verdict.NO_PEAK))
    if maxima.size > 2:
        return Crossing(several, tuple(likely))

    peak = posed(peak, pixels, around, strip, optics)
    pair = measure_pair(peak, maxima, around, strip.width, optics.width, confidence)
    if likely.size > 2 and (pair.irregular if pair else peak.misfit(pixels).is_sure):
        return Crossing(several, tuple(likely))
    if pair:
        return Crossing(several, pair.centres, pair)
    if maxima.size == 2:
        return Crossing(several, tuple(maxima))
    width = measure_width(*with_core(peak, around, strip, optics), confidence)
    return Crossing(width, peak.centres if math.isfinite(width.interval[1]) else tuple(maxima))
