"""The PSF's width as an image without beads suggests it. Lengths are in pixels.

A few small networks, fitted by training/suggestion.py, turn statistics of the image into a width
and into how far that may be off.
"""

import math
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
from scipy import fft, ndimage

from napari_smre.imaging.measures.resolution import middle_planes, ring_spectrum
from napari_smre.imaging.noise.detector import measure_even_detector
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.psf import StedPSF
from napari_smre.imaging.psf.sharpness import fitting_scale

# Beyond this standard deviation of its logarithm, a width is too often more than 25% off.
_MOST_DOUBT = 0.2
# A guess errs on the narrow side, which only leaves some blur.
_WIDEST_GUESS = 4.0
# The area, in squares of the FWHM, that a handful of spots and their halos cover.
_HANDFUL = 30
# The spectrum is read at these multiples of the detail's frequency,
_FREQUENCIES = (0.2, 0.35, 0.5, 0.7, 1.0, 1.3, 1.7, 2.2, 3.0)
# and the image is smoothed over these shares of the detail's period.
_SMOOTHINGS = (0.04, 0.075, 0.13, 0.24, 0.45)


class CannotTell(ValueError):
    """The image cannot tell its PSF. `guess` is a width that is unlikely to do harm."""

    def __init__(self, guess: float) -> None:
        super().__init__(
            "The image cannot tell its FWHM: it shows too few clear, thin lines or spots, so its "
            "softness may be the specimen's own. Enter the FWHM, or measure it on beads."
        )
        self.guess = guess


def suggest_fwhm(image: Any) -> float:
    """A starting value for the PSF's FWHM.

    It raises `CannotTell` where a wide PSF and a soft specimen would look alike.
    """
    period, traits = traits_of(image)
    means, doubts = _predictions(traits)
    width, doubt = period * math.exp(means.mean()), math.sqrt(np.mean(doubts**2) + means.var())
    if doubt > _MOST_DOUBT:
        raise CannotTell(min(width * math.exp(-doubt / 2), _WIDEST_GUESS))
    return _from_points(middle_planes(image), width)


def _from_points(planes: np.ndarray, width: float) -> float:
    """The networks' width, unless there is only a handful of spots, which gives them no statistics.

    Those are taken for points, and give the width to which a run would narrow too wide a PSF.
    """
    light = ndimage.gaussian_filter(planes.sum(axis=0), width / 2)
    light -= np.median(light)
    if np.count_nonzero(light > light.max() / 4) > _HANDFUL * width**2:
        return width

    def optics(share: float) -> Optics:
        psf = StedPSF(2 * width * share, unit="px").sample(planes.shape[1:])
        return Optics(psf.kernel, psf.fwhm, (1.0, 1.0))

    detector = measure_even_detector([planes])
    share = fitting_scale(map(detector.observe, planes), optics, is_given=False)
    return 2 * width * share if share < 1 else width


def scaled(traits: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The networks' input: each trait's usual range, from −2 to 2."""
    return 4 * (traits.clip(low, high) - low) / (high - low) - 2


def _predictions(traits: np.ndarray) -> np.ndarray:
    """Each network's mean and standard deviation of log(FWHM / period)."""
    weights = _weights()
    state = scaled(traits[None], *weights["range"])
    for layer in ("first", "second"):
        state = np.tanh(state @ weights[layer] + weights[f"{layer}_bias"])
    mean, log_doubt = (state @ weights["last"] + weights["last_bias"])[:, 0].T
    return np.array([mean, np.exp(log_doubt)])


def traits_of(image: Any) -> tuple[float, np.ndarray]:
    """The mean period of the finest detail that is not noise, and statistics at that scale."""
    planes = middle_planes(image)
    frequencies, power, cutoff = ring_spectrum(planes)
    power = np.maximum(power, 0)
    # Weighting the power by f³ mutes coarse structure, which says little about the PSF.
    weights = power * frequencies**3 * (frequencies <= cutoff)
    period = 1 / float(np.average(frequencies, weights=weights))
    spectrum = np.interp(np.divide(_FREQUENCIES, period), frequencies, np.log1p(power))
    smoothed = _smoothed(planes, period)
    scales = [math.log(period), math.log(cutoff * period), spectrum[4], *np.diff(spectrum)]
    solidities = [_solidity(smoothed[2], share * period) for share in (0.6, 1.2)]
    shapes = _shapes(-np.diff(smoothed, axis=0))
    return period, np.array([*scales, *solidities, _lineness(smoothed[2], period), *shapes])


def _smoothed(planes: np.ndarray, period: float) -> np.ndarray:
    """Cosine transforms mirror the borders, and cost the same at any width."""
    rows, columns = (np.pi * np.arange(side) / side for side in planes.shape[1:])
    exponent = -0.5 * period**2 * np.add.outer(rows**2, columns**2)
    spectrum = fft.dctn(planes, axes=(1, 2))
    return np.array(
        [fft.idctn(spectrum * np.exp(exponent * share**2), axes=(1, 2)) for share in _SMOOTHINGS]
    )


def _solidity(planes: np.ndarray, size: float) -> float:
    """The share of the light in things wider than `size`."""
    solid = ndimage.grey_opening(planes, (1, *[int(size) | 1] * 2))
    floor = np.quantile(solid, 0.05)
    return float(np.maximum(solid - floor, 0).sum() / np.maximum(planes - floor, 0).sum())


def _lineness(planes: np.ndarray, period: float) -> float:
    dy, dx = np.gradient(planes, axis=(1, 2))
    window = (0, 1, *[int(period) | 1] * 2)
    yy, xx, xy = ndimage.uniform_filter(np.array([dy * dy, dx * dx, dx * dy]), window)
    return float(np.hypot(yy - xx, 2 * xy).sum() / (yy + xx).sum())


def _shapes(bands: np.ndarray) -> list[float]:
    """How sparse each band is, and what the next ones hold where it peaks."""
    flat, shapes = bands.reshape(len(bands), -1), []
    for number, band in enumerate(flat):
        squares = band * band
        skewness = np.mean(squares * band) / squares.mean() ** 1.5
        kurtosis = np.mean(squares * squares) / squares.mean() ** 2
        at_peaks = flat @ np.where(band > 0, squares * squares, 0)
        others = np.delete(at_peaks, number) / max(at_peaks[number], np.finfo(float).tiny)
        shapes += [np.arcsinh(skewness), np.log(kurtosis), *np.arcsinh(2 * others)]
    return shapes


@cache
def _weights() -> dict[str, np.ndarray]:
    with files(__package__).joinpath("suggestion.npz").open("rb") as stored:
        return dict(np.load(stored))
