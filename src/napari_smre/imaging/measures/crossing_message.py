"""What a line crosses, in plain words."""

import math

from napari_smre.imaging.measures.crossing import Crossing
from napari_smre.imaging.measures.width import Verdict

# Degrees from square at which a width differs by 3% from the distance along the line.
_ASKEW = 14
_NO_WIDTH = {
    Verdict.NO_PEAK: "No peak stands out from the noise. Draw the line across a structure and "
    "into the background on both sides, or widen it to gather more light.",
    Verdict.TWO_PEAKS: "The line crosses two peaks or more, with no sure distance or period. Draw "
    "it across one for a width, or through two for their distance. For a period, follow the "
    "structure over five repeats or more.",
    Verdict.MISFIT: "One bell-shaped peak on an even background does not fit, so no width is "
    "given. There may be overlapping structures, a flat top or an edge, or the PSF may be wrong.",
    Verdict.TOO_SHORT: "The line does not show the background on both sides of a peak, so no "
    "width is given. Lengthen it, or centre it on the structure.",
}


def describe(found: Crossing, pixel: float, unit: str, confidence: float) -> str:
    """The number that the line gives, or why there is none. A pixel is `pixel` of the unit."""
    level, width, pair = f"{100 * confidence:.10g}%", found.width, found.pair

    def figures(value: float, interval: tuple[float, float]) -> tuple[str, str]:
        value_text, low, high = rounded(value * pixel, (interval[0] * pixel, interval[1] * pixel))
        return f"{value_text} {unit} ({level} interval {low} to {high})", f"{high} {unit}"

    if math.isfinite(found.period.value):
        return f"The peaks repeat every {figures(found.period.value, found.period.interval)[0]}."
    if math.isfinite(pair.separation):
        text = f"Two peaks lie {figures(pair.separation, pair.interval)[0]} apart."
        if pair.may_be_one:
            text += " One even rod or band would fit about as well; more light would tell."
    elif width.verdict in _NO_WIDTH:
        return _NO_WIDTH[width.verdict]
    else:
        what, (fwhm, most) = (
            "spot" if width.is_spot else "ridge",
            figures(width.fwhm, width.interval),
        )
        if width.verdict == Verdict.UNRESOLVED:
            text = f"Not resolved: the {what} is under {most} wide, at {level} confidence."
        else:
            text = f"The {what}'s own FWHM is {fwhm}."
        if width.askew > _ASKEW:
            text += f" That is square to the ridge, which the line misses by {width.askew:.0f}°."
    if found.irregular:
        text += " The profile is irregular, so the interval is widened by the misfit."
    return text


def rounded(value: float, interval: tuple[float, float]) -> list[str]:
    """A value and its limits as text: to three digits, or as many as tell the limits apart."""
    low, high = interval
    decimals = max(2 - math.floor(math.log10(high)), -math.floor(math.log10(high - low)), 0)
    return [f"{size:.{decimals}f}" for size in (value, low, high)]
