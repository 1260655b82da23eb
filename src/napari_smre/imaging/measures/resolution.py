"""What an image says about its own sharpness, with no beads. Lengths are in pixels."""

import math
from typing import Any

import numpy as np
from scipy import fft, ndimage
from scipy.signal.windows import tukey

from napari_smre.imaging.noise import Poisson
from napari_smre.imaging.noise.detector import measure_noise

_SMALLEST_SIDE, _LARGEST_SIDE, _MOST_PIXELS = 32, 1024, 2**21
_FRC_THRESHOLD = 1 / 7
# A spectrum that falls by less than this factor over its outer half has reached a floor.
_LEVEL = 1.35
# Such a floor lasts over a few pixels, and so is higher at lower frequencies.
_EXCESS = 3.0
# Simulated specimens with this skewness and solidity have a mean period of so many FWHMs.
_PERIOD, _SKEWNESS, _SOLIDITY = 3.4, 1.5, 0.28
# A specimen has nothing thin in it if it is this solid and its detail is less skewed than this,
_SOLID, _LEAST_SKEWNESS = 0.55, 1.4
# or if it is only this solid but its detail is wider than this many pixels.
_HAZY, _WIDEST_DETAIL = 0.3, 8.0
# A guess errs on the narrow side, which only leaves some blur.
_GUESS, _WIDEST_GUESS = 0.8, 4.0
_NO_STRUCTURE = "The image shows no structure above its noise. Choose a brighter image."


class NothingThin(ValueError):
    """The image cannot tell its PSF. `guess` is a width that is unlikely to do harm."""

    def __init__(self, guess: float) -> None:
        super().__init__(
            "The image cannot tell its FWHM: it shows no thin lines or spots, so its softness may "
            "be the specimen's own. Enter the FWHM, or measure it on beads."
        )
        self.guess = guess


def frc_resolution(image: Any) -> float:
    """The finest period at which two halves of the photons agree (Fourier ring correlation 1/7).

    A stack's planes are pooled. The result is at least 2, the finest period that pixels hold.
    """
    _, _, cutoff = _spectrum(_planes(image))
    return 1 / cutoff


def suggest_fwhm(image: Any) -> float:
    """A starting value for `StedPSF`'s FWHM, from the finest detail that is not noise.

    It raises `NothingThin` where a wide PSF and a soft specimen would look alike.
    """
    planes = _planes(image)
    frequencies, power, cutoff = _spectrum(planes)
    # Weighting the power by f³ mutes coarse structure, which says little about the PSF.
    weights = np.maximum(power, 0) * frequencies**3 * (frequencies <= cutoff)
    width = 1 / (_PERIOD * float(np.average(frequencies, weights=weights)))
    # Sparse things, whose detail is skewed, widen the image less than solid ones do.
    fine, coarse = (ndimage.gaussian_filter(planes, (0, k * width, k * width)) for k in (0.4, 0.8))
    detail = fine - coarse
    skewness = np.mean(detail**3) / np.mean(detail**2) ** 1.5
    solid = ndimage.grey_opening(fine, (1, *[int(4 * width) | 1] * 2))
    floor = np.quantile(solid, 0.05)
    solidity = np.maximum(solid - floor, 0).sum() / np.maximum(fine - floor, 0).sum()
    sparseness = float(np.clip(skewness, 0.5, 4) / _SKEWNESS) ** 0.1
    width *= sparseness * math.exp(0.64 * (_SOLIDITY - solidity))
    is_haze = solidity > _HAZY and width > _WIDEST_DETAIL
    if is_haze or (solidity > _SOLID and skewness < _LEAST_SKEWNESS):
        raise NothingThin(min(_GUESS * width, _WIDEST_GUESS))
    return width


def _spectrum(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Ring frequencies, the specimen's power over the noise's, and where that ends."""
    rings = _Rings(planes.shape[1:])
    frequencies, power = rings.frequencies, rings.mean(np.abs(rings.transform(planes)) ** 2)
    noise = rings.white_power(_variances(planes))
    # Blinking dyes and scan patterns add a floor, which two halves of the photons share.
    middle, outer = power[(frequencies > 0.27) & (frequencies < 0.37)], power[frequencies > 0.4]
    if middle.mean() < _LEVEL * outer.mean():
        noise += _EXCESS * max(float(power[frequencies > 0.27].mean()) - noise, 0)
    signal = power / noise - 1
    # What two halves with independent noise would give, without the chance of one split.
    correlation = ndimage.gaussian_filter1d(signal / (signal + 2), 0.7)
    chance = 3.5 / np.sqrt(rings.counts * len(planes))
    clear = np.flatnonzero(correlation > np.maximum(_FRC_THRESHOLD, chance))
    if not clear.size:
        raise ValueError(_NO_STRUCTURE)
    # A periodic specimen leaves gaps in its spectrum. What lies beyond a wide one is scan pattern.
    last = clear[np.argmax(np.append(clear[1:] > 2 * clear[:-1] + 6, True))]
    below = last + np.flatnonzero(correlation[last:] < _FRC_THRESHOLD)
    pair = [below[0], below[0] - 1] if below.size else [-1]
    cutoff = np.interp(_FRC_THRESHOLD, correlation[pair], frequencies[pair])
    return frequencies, signal, float(cutoff)


class _Rings:
    """Rings of equal spatial frequency, up to half a cycle a pixel."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        count = min(min(shape) // 2, 64)
        frequency = np.hypot(fft.fftfreq(shape[0])[:, None], fft.rfftfreq(shape[1]))
        self._ring = np.rint(2 * count * frequency).astype(int).ravel()
        self._window = np.outer(tukey(shape[0], 0.3), tukey(shape[1], 0.3))
        self._kept = slice(1, count + 1)
        self.counts = np.bincount(self._ring)[self._kept]
        self.frequencies = np.arange(1, count + 1) / (2 * count)

    def transform(self, planes: np.ndarray) -> np.ndarray:
        # Without the window, the borders would add a spectrum of their own.
        return fft.rfft2((planes - planes.mean(axis=(1, 2), keepdims=True)) * self._window)

    def white_power(self, variances: np.ndarray) -> float:
        return float(np.mean(variances, axis=0).ravel() @ self._window.ravel() ** 2)

    def mean(self, spectra: np.ndarray) -> np.ndarray:
        return np.bincount(self._ring, spectra.mean(axis=0).ravel())[self._kept] / self.counts


def _planes(image: Any) -> np.ndarray:
    """A bounded middle part as a stack of planes, with missing and hot pixels filled in."""
    image = image if hasattr(image, "shape") else np.asarray(image)
    image = image[tuple(0 if side == 1 else slice(None) for side in image.shape)]
    if len(image.shape) not in (2, 3) or min(image.shape[-2:]) < _SMALLEST_SIDE:
        raise ValueError(
            f"Measuring sharpness needs a 2D or 3D image at least {_SMALLEST_SIDE} pixels high and "
            f"wide, not one of shape {image.shape}."
        )
    sides = [min(side, _LARGEST_SIDE) for side in image.shape[-2:]]
    wanted = [_MOST_PIXELS // math.prod(sides), *sides][-len(image.shape) :]
    starts = [max(side - part, 0) // 2 for side, part in zip(image.shape, wanted, strict=True)]
    middle = image[tuple(map(slice, starts, np.add(starts, wanted).tolist()))]
    planes = np.array(middle, dtype=float).reshape(-1, *sides)
    is_missing = ~np.isfinite(planes)
    if is_missing.all():
        raise ValueError(_NO_STRUCTURE)
    if is_missing.any():
        nearest = ndimage.distance_transform_edt(is_missing, (1e4, 1, 1), False, True)
        planes = planes[tuple(nearest)]
    # A hot pixel would pass for the finest detail.
    ring = np.pad([[[False]]], ((0, 0), (1, 1), (1, 1)), constant_values=True)
    around = ndimage.maximum_filter(planes, footprint=ring, mode="mirror")
    planes = np.where(planes - around > np.ptp(np.minimum(planes, around)), around, planes)
    if np.ptp(planes) == 0:
        raise ValueError(_NO_STRUCTURE)
    return planes


def _variances(planes: np.ndarray) -> np.ndarray:
    """Each pixel's noise variance, without bias."""
    noise, _ = measure_noise([planes])
    if isinstance(noise, Poisson):
        return noise.gain * (planes - noise.offset) + noise.read_noise**2
    return np.full_like(planes, noise.sigma**2)
