"""Where an image's spectrum sinks into its noise. Lengths are in pixels."""

import math
from typing import Any

import numpy as np
import scipy
from scipy import fft, ndimage

from napari_smre.imaging.noise import Poisson
from napari_smre.imaging.noise.detector import measure_even_detector

_SMALLEST_SIDE, _LARGEST_SIDE, _MOST_PIXELS = 32, 1024, 2**21
_FRC_THRESHOLD = 1 / 7
# A spectrum that falls by less than this factor over its outer half has reached a floor.
_LEVEL = 1.35
# Such a floor lasts over a few pixels, and so is higher at lower frequencies.
_EXCESS = 3.0
_NO_STRUCTURE = "The image shows no structure above its noise. Choose a brighter image."


def frc_resolution(image: Any) -> float:
    """The finest period at which two halves of the photons agree (Fourier ring correlation 1/7).

    A stack's planes are pooled. The result is at least 2, the finest period that pixels hold.
    """
    _, _, cutoff = ring_spectrum(middle_planes(image))
    return 1 / cutoff


def ring_spectrum(planes: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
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
        # Named in full, so that scipy.signal, which is slow to import, is loaded only now.
        self._window = np.outer(*(scipy.signal.windows.tukey(side, 0.3) for side in shape[:2]))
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


def middle_planes(image: Any) -> np.ndarray:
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
    noise = measure_even_detector([planes]).noise
    if isinstance(noise, Poisson):
        return noise.gain * (planes - noise.offset) + noise.read_noise**2
    return np.full_like(planes, noise.sigma**2)
