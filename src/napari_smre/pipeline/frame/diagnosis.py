"""Why no image can meet the windows, in a microscopist's words."""

import math
from typing import NamedTuple

import numpy as np

from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.windows.boxes import confidence_from_q
from napari_smre.pipeline.frame.causes import why_in_conflict, why_not_hot
from napari_smre.pipeline.frame.choices import Choices

_LEAD = "No image agrees with the data in every window."
_UNPROVED = "No image was found that agrees with the data in every window."
_SHOWN = "The image shown misses some windows."
DRAWING = (
    "This looks like an overlay, such as a scale bar or a label, drawn into an empty channel: "
    "strokes of one value, with no blur and no noise. It was only copied. Leave the channel out."
)


class Conflict(NamedTuple):
    """Where the windows could not be met, and whether it is proved that they cannot be."""

    place: tuple[int, ...]
    is_proved: bool


def hot_pixel_message(
    hot: np.ndarray,
    data: Observation,
    origin: tuple[int, ...] | int,
    choices: Choices,
    conflict: Conflict | None,
) -> str:
    """`conflict` is what remained without the `hot` pixels."""
    count = np.count_nonzero(hot)
    brightest = np.unravel_index(np.argmax(np.where(hot, data.values, -np.inf)), hot.shape)
    place = tuple(np.add(brightest, origin).tolist())
    if cause := why_not_hot(hot, data, choices):
        shown = f"The image shown was restored without the {count} sharpest pixels."
    else:
        which = "a hot pixel" if count == 1 else f"{count} hot pixels, the brightest"
        cause = f"Likely cause: {which} at {place}, sharper than the PSF allows."
        shown = "The image shown was restored without those pixels."
    other = _cause(data.without(hot), choices, conflict) if conflict else cause
    more = "" if other == cause else f" It still misses some windows. {other}"
    return f"{_LEAD} {cause} {shown}{more}"


def conflict_message(data: Observation, choices: Choices, conflict: Conflict) -> str:
    lead = _LEAD if conflict.is_proved else _UNPROVED
    return f"{lead} {_cause(data, choices, conflict)} {_SHOWN}"


def _cause(data: Observation, choices: Choices, conflict: Conflict) -> str:
    if setting := _setting_at_fault(data, choices):
        return f"Likely cause: {setting}"
    return why_in_conflict(data, choices, conflict.place)


def _setting_at_fault(data: Observation, choices: Choices) -> str | None:
    if _q_is_small(data, choices):
        return "q is too small, so that noise alone breaks windows. Raise q or the confidence."
    widest = max(choices.windows, key=lambda window: window.area)
    if choices.thresholds.intervals(data, widest)[1].min() < 0:
        return "the data lie below zero. Allow negative values, or set the detector's offset."
    return None


def _q_is_small(data: Observation, choices: Choices) -> bool:
    """Whether the truth itself would be expected to break a window."""
    thresholds, q = choices.thresholds, choices.q
    if thresholds.absolute is not None:
        deviation = math.sqrt(choices.objective.level) if data.counts else 1.0
        q = min(thresholds.half_width(w) / math.sqrt(w.area) for w in choices.windows) / deviation
    return confidence_from_q(q, data.values.size * len(choices.windows)) == 0
