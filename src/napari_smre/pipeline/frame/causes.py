"""Checking the data for what could have put the windows in conflict. Nothing is named unchecked."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from napari_smre.imaging.noise import Gaussian, Poisson
from napari_smre.imaging.noise.estimation import estimate_noise
from napari_smre.imaging.noise.observation import MEASURED, Observation
from napari_smre.imaging.notes import Role, with_role
from napari_smre.imaging.windows.feasibility import LONE, lone_peaks
from napari_smre.pipeline.frame.choices import Choices

# A variance this many times the model's is more than an error of measurement.
_NOISIER = 1.4
_ORDER = 6
# The share of the local contrast that a difference of that order keeps of an abrupt step.
_ABRUPT = 0.1
# Noise alone tops 2.5 standard deviations in one pixel of eighty, and not in this share.
_RESTLESS = 0.07
_UNKNOWN = (
    "The data change more abruptly than light through a PSF can, and no cause was found in q, the "
    "noise or the scan. Look for dyes that blink or move, seams, overlays or compression, and set "
    "such pixels to NaN."
)


def why_in_conflict(data: Observation, choices: Choices, place: tuple[int, ...]) -> str:
    """Sentences on why the windows around a place cannot all be met."""
    if cause := _all_over(data, choices):
        return cause
    near = _around(data, place, np.ceil(3 * choices.objective.optics.widths).astype(int) + _ORDER)
    lone = lone_peaks(near, choices.objective.optics.kernel) > LONE - 1
    if 0 < np.count_nonzero(lone) <= 2 and _are_hot(lone, near):
        return "Likely cause: a hot pixel. Set it to NaN, or ignore its neighbourhood."
    if choices.objective.optics.kernel.size == 1 or _is_abrupt(near):
        return _UNKNOWN
    return _too_wide()


def why_not_hot(peaks: np.ndarray, data: Observation, choices: Choices) -> str | None:
    """What else made pixels too sharp for the PSF, unless they are hot."""
    are_hot = _are_hot(peaks, data)
    if are_hot and np.count_nonzero(peaks) <= 2 and not with_role(choices.notes, Role.ARTEFACT):
        return None
    if cause := _all_over(data, choices):
        return cause
    if are_hot:
        return None
    return _UNKNOWN if _stand_alone(peaks, data) or _is_abrupt(data) else _too_wide()


def _too_wide() -> str:
    return (
        "Likely cause: the PSF is too wide for the finest detail, which is smooth from pixel to "
        "pixel and more than noise. Try a smaller FWHM, and check the pixel size."
    )


def _all_over(data: Observation, choices: Choices) -> str | None:
    """A fault of the whole scan, or of the noise model."""
    if artefacts := with_role(choices.notes, Role.ARTEFACT):
        return f"Likely cause: the scan. {' '.join(artefacts)}"
    if (ratio := _variance_ratio(data)) > _NOISIER:
        is_set = not isinstance(choices.settings.noise, str)
        remedy = "Set the noise to auto, or correct it." if is_set else "Set the noise by hand."
        return (
            f"Likely cause: the noise is {math.sqrt(ratio):.2g} times as large as assumed. {remedy}"
        )
    return None


def _variance_ratio(data: Observation) -> float:
    """The variance that the data show over what the model gives them, at their mean."""
    values = np.where(data.state == MEASURED, data.values, np.nan)
    if np.isnan(values).all():
        return 0.0
    mean = float(np.nanmean(values))
    match estimate_noise([values]):
        case Poisson(gain, offset, read_noise):
            variance = gain * (mean - offset) + read_noise**2
        case Gaussian(sigma):
            variance = sigma**2
    return variance / max(mean, 1e-9) if data.counts else variance


def _around(data: Observation, place: tuple[int, ...], reach: np.ndarray | int) -> Observation:
    first, end = np.maximum(np.subtract(place, reach), 0), np.add(place, reach) + 1
    return data.crop(tuple(map(slice, first, end)))


def _are_hot(peaks: np.ndarray, data: Observation) -> bool:
    """Whether they stand alone, and the brightest among calm pixels. A blinking dye stirs many."""
    if not _stand_alone(peaks, data):
        return False
    brightest = np.unravel_index(np.argmax(np.where(peaks, data.values, -np.inf)), peaks.shape)
    near = _around(data.without(peaks), tuple(map(int, brightest)), _ORDER)
    stirred = (np.mean(rough > 2.5 * noise + edge) for rough, noise, edge in _steps(near))
    return all(share < _RESTLESS for share in stirred)


def _stand_alone(peaks: np.ndarray, data: Observation) -> bool:
    """Whether most of these pixels top every neighbour by far, as no line or spot does."""
    ring = ndimage.generate_binary_structure(peaks.ndim, 1)
    ring[(1,) * peaks.ndim] = False
    values = data.filled()
    floor = 0.0 if data.counts else float(np.median(values))
    beside = ndimage.maximum_filter(values, footprint=ring, mode="mirror")[peaks]
    return bool(np.mean(values[peaks] - floor > 2 * (beside - floor)) >= 0.5)


def _is_abrupt(data: Observation) -> bool:
    """Whether there are steps from one pixel to the next, beyond the noise, that no optics pass."""
    return any(np.any(rough > 4 * noise + edge) for rough, noise, edge in _steps(data))


def _steps(data: Observation) -> Iterator[tuple[np.ndarray, np.ndarray | float, np.ndarray]]:
    """Along each axis: differences of high order, their noise, and what a soft edge may add."""
    values = data.filled()
    size = math.sqrt(math.comb(2 * _ORDER, _ORDER))
    for axis in [axis for axis, side in enumerate(values.shape) if side > _ORDER][-2:]:
        rough = np.abs(np.diff(values, _ORDER, axis)) / size
        inner = (slice(None),) * axis + (slice(_ORDER // 2, -_ORDER // 2),)
        top = ndimage.maximum_filter1d(values, _ORDER + 1, axis)[inner]
        low = ndimage.minimum_filter1d(values, _ORDER + 1, axis)[inner]
        yield rough, np.sqrt((top + low) / 2 + 1) if data.counts else 1.0, _ABRUPT * (top - low)
