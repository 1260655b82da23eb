"""The period along a strip, from a line in its spectrum that random structure does not explain.

Noise and blurred objects at random places have a spectrum that falls smoothly. That continuum is
fitted to the periodogram with and without a line and its harmonics, by Whittle's likelihood. Each
model is given as an autocovariance, so that it leaks through the taper as the data do.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter1d
from scipy.signal import correlate, detrend, find_peaks
from scipy.signal.windows import tukey
from scipy.special import logsumexp

from napari_smre.imaging.measures.phase import mean_frequency
from napari_smre.imaging.measures.strip import Strip
from napari_smre.imaging.optics import Optics

_FEWEST_CYCLES = 3.5
# In PSF widths: the shortest period that the blur lets through, and the width of a lane.
_SHORTEST, _LANE = 1.1, 1.3
_MOST_LANES = 16
# A Lorentzian line's half width over its frequency. Spacings that vary by 10% give 0.03.
_LINE_WIDTHS = (0.0, 0.02, 0.05)
# The power of harmonic h is exp(-decay * (h² - 1)): from a sine wave to a comb of thin rings.
_HARMONIC_DECAYS = (5.0, 0.4, 0.06)
_HARMONICS = 6
_CANDIDATES = 8
# How far from the best candidate a frequency may lie, as a logarithm.
_REACH = 0.25
_ITERATIONS = 60
_TAPERED = 0.2
_TINY = 1e-9


@dataclass(frozen=True)
class Period:
    """A mean repeat distance and its interval, in the finest pixels.

    `log_odds` is the log of its Bayes factor against the continuum alone.
    """

    value: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    log_odds: float = -math.inf


def measure_period(pixels: np.ndarray, strip: Strip, optics: Optics, confidence: float) -> Period:
    """The likeliest period along the strip, however poor its odds. Missing pixels are NaN.

    Faint, straight rings show best in the mean across the strip. Tilted or broken ones cancel
    there, and show in the mean spectrum of narrow lanes.
    """
    lanes = min(max(round(strip.width / (_LANE * optics.width)), 1), _MOST_LANES)
    step = float(strip.distance[1])
    periods = [
        _period(strip.lane_means(pixels, count), step, _SHORTEST * optics.width, confidence)
        for count in (1, lanes)
    ]
    return max(periods, key=lambda period: period.log_odds)


def _period(lanes: np.ndarray, step: float, shortest: float, confidence: float) -> Period:
    """The likeliest period of these profiles, whose samples are `step` apart."""
    size = lanes.shape[1]
    lowest, highest = _FEWEST_CYCLES / size, step / shortest
    is_usable = np.isfinite(lanes).mean(axis=1) > 0.5
    lanes = lanes[is_usable & (np.fmax.reduce(lanes, 1) > np.fmin.reduce(lanes, 1))]
    if lowest >= highest or not lanes.size:
        return Period()
    spectrum = _Spectrum(lanes)
    tops, _ = find_peaks(spectrum.power)
    tops = tops[(spectrum.frequencies[tops] >= lowest) & (spectrum.frequencies[tops] <= highest)]
    if not tops.size:
        return Period()
    tops = tops[np.argsort(spectrum.power[tops] / spectrum.continuum[tops])[-_CANDIDATES:]]
    candidates = spectrum.frequencies[tops]
    best = candidates[np.argmax(spectrum.log_ratios(candidates).max(axis=0))]
    if spectrum.cycles(best) < _FEWEST_CYCLES:
        return Period()

    # Densest in the middle, where the interval of a regular lattice lies.
    core = 0.2 / (best * size)
    steps = np.linspace(-1, 1, 33) * math.asinh(_REACH / core)
    grid = math.log(best) + core * np.sinh(steps)
    ratios = spectrum.log_ratios(np.exp(grid))
    prior = np.gradient(grid) / max(math.log(highest / lowest), 1) / len(ratios)
    ratios *= spectrum.independent_lanes(best)
    log_odds = logsumexp(ratios, b=prior)
    fine = np.interp(np.arange(0, grid.size - 1, 0.05), np.arange(grid.size), grid)
    posterior = np.exp(np.interp(fine, grid, logsumexp(ratios - ratios.max(), axis=0)))
    below = cumulative_trapezoid(posterior, fine, initial=0)
    shares = np.array([1, 1 + confidence, 1 - confidence]) / 2
    by_power = np.exp(np.interp(shares * below[-1], below, fine))
    by_phase = mean_frequency(spectrum.signals, by_power[0], shares)
    # The spectrum overlooks a drift, and the phase may slip by a cycle, so the interval holds both.
    values, lows, highs = step / np.transpose([by_power, by_phase])
    value = np.average(values, weights=(highs - lows) ** -2)
    return Period(float(value), (float(lows.min()), float(highs.max())), float(log_odds))


class _Spectrum:
    """The lanes' mean periodogram, sampled twice as finely as its values are independent.

    Frequencies are in cycles for each sample.
    """

    def __init__(self, lanes: np.ndarray) -> None:
        size = lanes.shape[1]
        self._lags = np.arange(size)
        self.signals = np.array([_compressed(lane) for lane in lanes])
        taper = tukey(size + 2, _TAPERED)[1:-1]
        self._overlap = correlate(taper, taper)[size - 1 :]
        self.frequencies = np.fft.rfftfreq(2 * size)[2:]
        self._transforms = np.fft.rfft(self.signals * taper, 2 * size)[:, 2:]
        power = np.mean(np.abs(self._transforms) ** 2, axis=0)
        self.power = power / power.mean() + _TINY
        scales = np.geomspace(0.3, size / 2, 10)[:, None]
        self._smooth_terms = self._expected(np.exp(-((self._lags / scales) ** 2)))
        self.continuum = self._fitted(self._smooth_terms[None])[0]

    def log_ratios(self, frequencies: np.ndarray) -> np.ndarray:
        """The log-likelihood that a line gains, for each of its widths and these places."""
        orders = np.arange(1, _HARMONICS + 1)
        powers = np.exp(-np.outer(_HARMONIC_DECAYS, orders**2 - 1))
        phases = 2 * np.pi * np.outer(frequencies, orders)[..., None] * self._lags
        waves = np.cos(phases) * ((phases[..., 1:2] < np.pi) | (orders == 1)[:, None])
        smooth = np.broadcast_to(self._smooth_terms, (len(waves), *self._smooth_terms.shape))
        lines = (self._expected(powers @ (waves * np.exp(-w * phases))) for w in _LINE_WIDTHS)
        fits = np.array([self._fitted(np.hstack([smooth, line])) for line in lines])
        costs = np.log(fits / self.continuum) + self.power * (1 / fits - 1 / self.continuum)
        return -costs.sum(axis=-1) / 2

    def independent_lanes(self, frequency: float) -> float:
        """How many the lanes are worth near a frequency. A filament across them makes them one."""
        near = np.abs(self.frequencies / frequency - 1) < 0.5
        whitened = (self._transforms / np.sqrt(self.continuum))[:, near]
        covariance = (whitened @ whitened.conj().T).real
        return float(np.trace(covariance) ** 2 / np.sum(covariance**2))

    def cycles(self, frequency: float) -> float:
        """Over how many cycles a wave's amplitude is spread. Two peaks are not a lattice."""
        waves = self.signals * np.exp(-2j * np.pi * frequency * self._lags)
        local = gaussian_filter1d(waves, 0.5 / frequency, mode="constant")
        power = np.sum(np.abs(local) ** 2, axis=0)
        return float(frequency * power.sum() ** 2 / np.sum(power**2))

    def _fitted(self, terms: np.ndarray) -> np.ndarray:
        """The likeliest positive sum of each set of terms, by multiplicative updates."""
        weights = np.full((len(terms), 1, terms.shape[1]), 1 / terms.shape[1])
        transposed = terms.swapaxes(1, 2)
        for _ in range(_ITERATIONS):
            inverse = 1 / (weights @ terms)
            weights *= (self.power * inverse**2) @ transposed / (inverse @ transposed)
        return (weights @ terms)[:, 0]

    def _expected(self, autocovariances: np.ndarray) -> np.ndarray:
        """The mean periodograms of such processes, each with a mean of 1."""
        tapered = autocovariances * self._overlap
        spectra = 2 * np.fft.rfft(tapered, 2 * self._lags.size).real[..., 2:] - tapered[..., :1]
        return np.maximum(spectra / spectra.mean(axis=-1, keepdims=True), _TINY)


def _compressed(profile: np.ndarray) -> np.ndarray:
    """On a nearly logarithmic scale, so that one bright spot does not drown the rest."""
    known = np.flatnonzero(np.isfinite(profile))
    filled = np.interp(np.arange(profile.size), known, profile[known])
    filled -= min(filled.min(), 0)
    return detrend(np.log(filled + 0.3 * filled.mean()))
