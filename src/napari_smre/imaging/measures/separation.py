"""Whether a line crosses two peaks and not one, and how far apart they lie.

Two peaks a FWHM apart leave next to no dip between them. They are told from one long or
flat-topped structure by fitting each, since their light lies at the ends and not in the middle.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from napari_smre.imaging.measures.peak_fit import BELL, FLAT_TOP, Peaks, Pixels
from napari_smre.imaging.measures.peak_shapes import Spot

# The deviance by which one model must beat another, for each unit of dispersion.
_SURE_GAIN = 8.0
# The least separation without a dip, in widths of the PSF and in those of the blurred peaks.
_CLOSEST, _LEAST_DISTINCT = 0.8, 0.65
# In pixels: peaks that lie closer have none between them.
_NYQUIST = 2.0
# Without a dip, a second peak lower than this share of the first is only a shoulder.
_LEAST_HEIGHT = 0.2
# In PSF widths: the own width up to which peaks are thin, and what is read beside the line.
_THIN, _REACH = 0.7, 1.25
# In blurred widths: how far the line may miss a spot, and how far it must go beyond a top.
_NEAR = 0.6


@dataclass(frozen=True)
class Pair:
    """Two peaks' places along the line, their distance and its interval, in the finest pixels.

    They `may_be_one` if an even rod or band fits nearly as well.
    """

    centres: tuple[float, ...] = ()
    separation: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    irregular: bool = False
    may_be_one: bool = False


def measure_pair(
    single: Peaks,
    maxima: np.ndarray,
    around: Pixels,
    strip_width: float,
    psf_width: float,
    confidence: float,
) -> Pair | None:
    """The two peaks that replace a single one, if the data demand them.

    The distance is between the centres of spots, or square to ridges, however the line is drawn.
    Its interval comes from the Fisher information, and is widened by the misfit.
    """
    pixels = around.part(np.abs(around.beside) <= max(strip_width / 2, _REACH * psf_width))
    free = ["width", "poses"] if np.ptp(pixels.beside) > psf_width else ["width"]
    single = single.fitted(pixels, free)
    if len(maxima) == 2:
        starts = [replace(single.split(), centres=tuple(maxima), width=w) for w in (0, psf_width)]
    else:
        starts = [single.split(), single.with_another(pixels)]
    fits = [start.fitted(pixels, free) for start in starts]
    crossed = [fit for fit in fits if _is_crossed(fit, pixels, strip_width)]
    if not crossed:
        return None
    pair = min(crossed, key=lambda fit: fit.deviance)
    misfit = pair.misfit(pixels)
    sure = _SURE_GAIN * misfit.dispersion
    lead = math.inf if len(maxima) == 2 else _lead(pair, single, pixels, free, psf_width, sure)
    # A flat top is the nearest rival. Thin peaks get the benefit of the doubt, and flat bands,
    # which are common, get it over wide ridges.
    is_thin, are_spots = pair.width < _THIN * psf_width, isinstance(pair.shape, Spot)
    if lead <= sure * (-1 / 3 if is_thin else 0 if are_spots else 2):
        return None
    error = pair.separation_error(pixels, free) * math.sqrt(misfit.dispersion)
    reach = float(ndtri((1 + confidence) / 2)) * error
    # Close spots tell their distance by their second moment, and ridges only by their fourth. The
    # error is even in that power of the distance, which puts the lower limit further off.
    power, distance = 2 if isinstance(pair.shape, Spot) else 4, pair.separation
    interval = distance * max(1 - power * reach / distance, 0) ** (1 / power), distance + reach
    return Pair(tuple(sorted(pair.centres)), distance, interval, misfit.is_sure, lead < sure / 2)


def _is_crossed(pair: Peaks, pixels: Pixels, strip_width: float) -> bool:
    """Whether the line passes over both peaks, and down their far sides."""
    near = _NEAR * pair.blurred_width
    if pair.separation < 1:
        return False
    is_missed = np.abs(pair.poses).max() > math.hypot(strip_width / 2, near)
    # Spots that lie side by side are one peak of the profile.
    if isinstance(pair.shape, Spot) and (is_missed or np.ptp(pair.centres) < np.ptp(pair.poses)):
        return False
    first, last = pixels.along.min() + near, pixels.along.max() - near
    return all(first <= centre <= last for centre in pair.centres)


def _lead(
    pair: Peaks, single: Peaks, pixels: Pixels, free: list[str], psf_width: float, sure: float
) -> float:
    """The deviance by which peaks with no sure dip between them beat one flat top.

    It is −∞ if they are too close or too uneven, or if one bell fits as well.
    """
    closest = max(_CLOSEST * psf_width, _LEAST_DISTINCT * pair.blurred_width, _NYQUIST)
    evenness = min(pair.heights) / max(pair.heights)
    if pair.separation < closest or evenness < _LEAST_HEIGHT:
        return -math.inf
    # Real structures are often lopsided, so the lower the second peak, the surer it must be.
    needed = sure / (2 * evenness)
    if single.deviance - pair.deviance < max(sure, needed):
        return -math.inf
    bell, flat = (pair.joined(bridge).fitted(pixels, free) for bridge in (BELL, FLAT_TOP))
    return flat.deviance - pair.deviance if bell.deviance - pair.deviance > needed else -math.inf
