"""The width of the structure that a line crosses, with the PSF taken out, or why there is none."""

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import chdtri

from napari_smre.imaging.measures.peak_fit import FLAT_TOP, Peaks, Pixels
from napari_smre.imaging.measures.peak_shapes import Ridge, Spot
from napari_smre.imaging.measures.strip import Strip, sideways
from napari_smre.imaging.optics import Optics

# Shares of a peak that a bell leaves unexplained: one that is no matter, and the most allowed.
_SLIGHT_MISFIT, _WORST_MISFIT = 0.09, 0.3
# The deviance by which the surroundings must favour a ridge that is not square to the line.
_SURELY_ASKEW = 9.0
# The relative error of a PSF's width that comes from sampling it and cutting off its tails.
_PSF_ERROR = 0.01
_STEEPEST = math.tan(math.radians(60))
# In blurred widths: the surroundings that tell a spot from a ridge, and the line beyond a top.
_SURROUNDINGS = 1.25
_FLANK = 0.9
# In blurred widths from the top: what an irregular peak is fitted to.
_LOCAL = 2.0
# In blurred widths from the top: how far beside the line a spot is read.
_CORE = 0.5
FEWEST_PIXELS = 8


class Verdict(StrEnum):
    """What a line shows. Each member equals its text."""

    MEASURED = "measured"
    UNRESOLVED = "unresolved"
    NO_PEAK = "no_peak"
    TWO_PEAKS = "two_peaks"
    MISFIT = "misfit"
    TOO_SHORT = "too_short"


@dataclass(frozen=True)
class Width:
    """A FWHM and its interval in the finest pixels, NaN where the verdict allows none.

    `askew` is the angle in degrees between the line and the direction that the width is for.
    An `irregular` peak is surely not bell-shaped.
    """

    verdict: Verdict
    fwhm: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    is_spot: bool = False
    askew: float = 0.0
    irregular: bool = False


def surroundings(strip: Strip, optics: Optics) -> float:
    """How far from the strip a fit may look."""
    return min(strip.length / 2, 16 * float(np.max(optics.widths * optics.spacing)))


def posed(peak: Peaks, pixels: Pixels, around: Pixels, strip: Strip, optics: Optics) -> Peaks:
    """The peak as a spot or as a ridge at some angle, whichever its surroundings favour."""
    reach = min(_SURROUNDINGS * peak.blurred_width, surroundings(strip, optics))
    is_near = np.abs(around.along - peak.centres[0]) <= max(2 * reach, FEWEST_PIXELS)
    near = around.part(is_near & (np.abs(around.beside) <= max(reach, strip.width / 2)))
    if near.values.size < FEWEST_PIXELS or np.ptp(near.beside) < 1:
        return peak
    heading = strip.heading(peak.centres[0])
    square = replace(peak, shape=Ridge(optics, heading)).fitted(near, ["width"])
    askew = square.fitted(near, ["width", "poses"])
    spot = replace(peak, shape=Spot(optics, heading)).fitted(near, ["width", "poses"])
    (slant,) = askew.poses
    if spot.deviance < askew.deviance:
        peak = replace(peak, shape=spot.shape, poses=spot.poses)
    elif square.deviance - askew.deviance < _SURELY_ASKEW:
        peak = replace(peak, shape=square.shape)
    else:
        normal = (heading - slant * sideways(heading)) / math.hypot(1, slant)
        peak = replace(peak, shape=Ridge(optics, normal), poses=askew.poses, width=askew.width)
    return peak.fitted(pixels, ["width", *_free(peak, pixels)])


def with_core(peak: Peaks, around: Pixels, strip: Strip, optics: Optics) -> tuple[Peaks, Pixels]:
    """The peak and the pixels that give its width. Those of a spot include all of its core.

    Its breadth is then fitted too, so that the width stays the one along the line.
    """
    in_strip = strip.holds(around.beside)
    if not isinstance(peak.shape, Spot):
        return peak, around.part(in_strip)
    in_core = np.abs(around.beside - peak.poses[0]) <= _CORE * peak.blurred_width
    pixels, heading = around.part(in_strip | in_core), strip.heading(peak.centres[0])

    @cache
    def fit(breadth: float) -> Peaks:
        return replace(peak, shape=Spot(optics, heading, breadth)).fitted(pixels)

    limits, options = (0, 2 * peak.blurred_width), {"xatol": peak.blurred_width / 20}
    best = minimize_scalar(lambda breadth: fit(breadth).deviance, bounds=limits, options=options)
    return fit(best.x), pixels


def measure_width(peak: Peaks, pixels: Pixels, confidence: float) -> Width:
    """The width of one fitted peak. The interval is the profile likelihood's, widened by misfit."""
    free = _free(peak, pixels)
    peak = _refitted(peak, pixels, free)
    irregular = peak.misfit(pixels).is_sure
    across = peak.shape.across(pixels.along - peak.centres[0], pixels.beside, peak.poses[0])
    near = pixels.part(np.abs(across) <= _LOCAL * peak.blurred_width)
    top = peak.expected(pixels).max() - np.quantile(pixels.values, 0.2)
    if irregular and near.values.size >= FEWEST_PIXELS and peak.heights[0] > top / 2:
        # It is no mere bump on something larger, so what lies further off only tilts the fit.
        peak, pixels = _refitted(peak, near, free), near
    is_spot = isinstance(peak.shape, Spot)
    slant = 0.0 if is_spot else abs(peak.poses[0])
    if slant > _STEEPEST:
        return Width(Verdict.MISFIT)
    flank = _FLANK * peak.blurred_width * math.hypot(1, slant)
    if not pixels.along.min() + flank <= peak.centres[0] <= pixels.along.max() - flank:
        return Width(Verdict.TOO_SHORT)
    misfit = peak.misfit(pixels)
    if misfit.is_sure and not _is_roughly_a_bell(peak, pixels, misfit.share):
        return Width(Verdict.MISFIT)
    rise = float(chdtri(1, 1 - confidence))
    # Widths add in squares, so the PSF's own error moves the square.
    square, doubt = peak.width**2, math.sqrt(rise) * 2 * _PSF_ERROR * peak.shape.finest**2
    low, high = (
        math.sqrt(max(square + side * math.hypot(limit**2 - square, doubt), 0))
        for side, limit in zip(
            (-1, 1), _interval(peak, pixels, free, misfit.dispersion * rise), strict=True
        )
    )
    if math.isinf(high):
        return Width(Verdict.TOO_SHORT)
    verdict, fwhm = (Verdict.MEASURED, peak.width) if low else (Verdict.UNRESOLVED, math.nan)
    askew = math.degrees(math.atan(slant))
    return Width(verdict, fwhm, (low, high), is_spot, askew, irregular)


def _refitted(peak: Peaks, pixels: Pixels, free: list[str]) -> Peaks:
    """The best fit whose width is not negative."""
    peak = peak.fitted(pixels, ["width", *free])
    return peak if peak.width >= 0 else replace(peak, width=0.0).fitted(pixels, free)


def _is_roughly_a_bell(peak: Peaks, pixels: Pixels, unexplained: float) -> bool:
    """Real structures are lumpy. A flat band is another shape, whose FWHM a bell gets wrong."""
    if isinstance(peak.shape, Spot) or not _SLIGHT_MISFIT < unexplained < _WORST_MISFIT:
        return unexplained < _WORST_MISFIT
    flat = replace(peak.split(), width=peak.width / 2).joined(FLAT_TOP).fitted(pixels, ["width"])
    return flat.misfit(pixels).share > 0.6 * unexplained


def _free(peak: Peaks, pixels: Pixels) -> list[str]:
    """A narrow strip cannot tell how the structure lies, so its surroundings have the last word."""
    return ["poses"] if np.ptp(pixels.beside) + 1 > _SURROUNDINGS * peak.blurred_width else []


def _interval(peak: Peaks, pixels: Pixels, free: list[str], rise: float) -> tuple[float, float]:
    """The widths at which the best fit's deviance has risen by this much; else 0 or infinity."""
    fits = {peak.width: peak}

    def beyond(width: float) -> float:
        if width not in fits:
            nearest = fits[min(fits, key=lambda tried: abs(tried - width))]
            fits[width] = replace(nearest, width=width).fitted(pixels, free)
        # The root is nearly linear in the width, so few fits find the crossing.
        return math.sqrt(max(fits[width].deviance - peak.deviance, 0)) - math.sqrt(rise)

    def limit(end: float, otherwise: float) -> float:
        inside, step = peak.width, math.copysign(peak.blurred_width / 6, end - peak.width)
        while inside != end:
            trial = inside + step if abs(step) < abs(end - inside) else end
            if beyond(trial) > 0:
                return brentq(beyond, inside, trial, xtol=0.01 * abs(trial - inside))
            inside, step = trial, 2 * step
        return otherwise

    return limit(0.0, 0.0), limit(pixels.length, math.inf)
