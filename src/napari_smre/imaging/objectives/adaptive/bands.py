"""Where, and at which scales, the raw data hold more detail than their noise would give."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from napari_smre.imaging.objectives.adaptive.cosines import (
    Canvas,
    analyse,
    corner,
    outer,
    resampled,
    synthesise,
)

# Five octaves, as standard deviations in resolved details. The first ends where the optics do.
SCALES = 0.17 * 2.0 ** np.arange(5)
_FINE_BANDS = 2
# No window is wider, so that a tile needs no wider margin.
WIDEST_WINDOW = 4.0
# Photons assumed under any filter, so that darkness has some noise too.
DARK = 0.15
# A band is G(s)·(1 − G(1.5 s))², which is blind to slopes and to even curvature.
_SURROUND, _ENVELOPE, _SIGNAL_WINDOW, _CUT = 1.5, 1.8, 2.7, 2.55
# One bright spot must not vouch for all of a wide window.
_MOST_FROM_A_POINT = 15.0
# The share by which energy must top its threshold to count as half sure.
_DOUBT = 0.07
# The ratio of signal to noise at which half of a band is kept; the signal that a band is expected
# to have, given the next coarser one; and the power of that one's contrast by which this grows.
# They are set by hand: decibels alone would keep in full whatever barely passes.
_HALF_GAIN, _INHERITANCE, _INHERITANCE_POWER = 0.03, 1.9, 1.4


class Band:
    """The data's energy in one octave, in units of the noise's, on a grid that just holds it."""

    def __init__(
        self, data: np.ndarray, counts: bool, canvas: Canvas, widths: np.ndarray, scale: float
    ) -> None:
        """`data` are cosine amplitudes."""
        self._canvas, self._widths, self.sigma = canvas, widths, scale * widths
        self.shape = shape = canvas.grid_for(0.7 * self.sigma)
        self._known: dict[float, np.ndarray] = {}
        centre, surround = (canvas.factors(k * self.sigma) for k in (1, _SURROUND))

        def power(times: int) -> Iterator[tuple[int, list[np.ndarray]]]:
            """The transfer to this power, as a sum of separable terms."""
            for k in range(2 * times + 1):
                pairs = zip(centre, surround, strict=True)
                yield (-1) ** k * math.comb(2 * times, k), [c**times * s**k for c, s in pairs]

        def mean(times: int) -> float:
            return sum(
                sign * math.prod((f.sum() - f[0] / 2) / f.size for f in factors)
                for sign, factors in power(times)
            )

        transfer = sum(
            sign * outer([f[:n] for f, n in zip(factors, shape, strict=True)])
            for sign, factors in power(1)
        )
        self._energy = synthesise(data[corner(shape)] * transfer) ** 2
        gain = sum(sign * outer(canvas.noise_gains(factors, shape)) for sign, factors in power(2))
        self._energy /= np.maximum(gain, 1e-6 * np.max(gain) + 1e-20)
        dark = DARK / canvas.pixels_under(self.sigma, shape)
        if counts:
            self._energy /= np.abs(canvas.smoothed(data, _ENVELOPE * self.sigma, shape)) + dark
        # Independent values of the band in each pixel.
        self._density = mean(2) ** 2 / mean(4) if mean(4) > 1e-14 else 0.0

        window = np.minimum(_SIGNAL_WINDOW * scale, WIDEST_WINDOW) * widths
        self.signal = np.maximum(canvas.smoothed(analyse(self._energy), window, shape) - 1, 0)
        light = np.abs(canvas.smoothed(data, window, shape)) + (dark if counts else np.sqrt(dark))
        # The signal's energy, relative to the square of the local brightness.
        self.contrast = self.signal * np.float32(mean(2)) / (light if counts else light**2)

    def sureness(self, q: float, levels: Sequence[int]) -> np.ndarray:
        """From 0, where no window's energy is q standard deviations above the noise's, to 1."""
        worst = np.ones(self.shape, np.float32)
        for widening, energy in self._mean_energies(_widenings(levels)).items():
            pixels = self._canvas.pixels_under(self._window(widening), energy.shape)
            # Wilson and Hilferty's quantile of χ² over its degrees of freedom.
            spread = np.sqrt(2 / (9 + np.float32(9 * self._density) * pixels))
            root = 1 + spread * (np.float32(q) - spread)
            np.maximum(worst, resampled(energy / (root * root * root), self.shape), out=worst)
        return (worst - 1) / (worst - (1 - _DOUBT))

    def _window(self, widening: float) -> np.ndarray:
        return np.minimum(widening * self.sigma, WIDEST_WINDOW * self._widths)

    def _mean_energies(self, widenings: Sequence[float]) -> dict[float, np.ndarray]:
        """Under each window. They are kept for the next q or levels."""
        canvas, known = self._canvas, self._known
        capped = cache(lambda: analyse(np.minimum(self._energy, _MOST_FROM_A_POINT)))
        for widening in set(widenings) - known.keys():
            energy = analyse(self._energy) if widening == 1 else capped()
            window = self._window(widening)
            shape = tuple(map(min, canvas.grid_for(0.6 * window), self.shape))
            known[widening] = canvas.smoothed(energy, window, shape)
        self._known = {widening: known[widening] for widening in widenings}
        return self._known


def _widenings(levels: Sequence[int]) -> list[float]:
    """Each level's window in units of a band's scale. Windows much alike are tried only once."""
    kept = [max(levels)]
    for level in sorted(levels, reverse=True):
        if 4 * level <= kept[-1] or level == min(levels) < kept[-1]:
            kept.append(level)
    return [level**0.63 for level in kept]


def measure_bands(values: np.ndarray, counts: bool, widths: np.ndarray) -> list[Band]:
    """The bands of an image in noise units, finest first."""
    data, canvas = analyse(values), Canvas(values.shape)
    return [Band(data, counts, canvas, widths, scale) for scale in SCALES]


def opened_upwards(shares: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Where a band is open, so are all coarser ones."""
    return list(
        itertools.accumulate(shares, lambda fine, own: np.maximum(own, resampled(fine, own.shape)))
    )


def band_gains(
    bands: Sequence[Band],
    sureness: Sequence[np.ndarray],
    levels: Sequence[int],
    trust: float,
) -> list[np.ndarray]:
    """The share of each band to keep: nearly all where a clear signal passes the test."""
    gains, inherited = [], None
    # A coarser band is a wider window too, so it vouches for nothing at level 1 alone.
    heritable = np.float32(_INHERITANCE * (1 - 1 / max(levels)))
    for band, sure in zip(reversed(bands), reversed(sureness), strict=True):
        signal = sure * band.signal
        # Sharp things with a high contrast have finer detail too, although it may be faint.
        if inherited is not None:
            signal += resampled(inherited, band.shape)
        if band is not bands[0]:
            sharpness = (10 * band.contrast + 1e-6) ** np.float32(_INHERITANCE_POWER)
            inherited = heritable * signal * np.minimum(sharpness, 3)
        odds = np.square(np.minimum(signal * np.float32(trust / _HALF_GAIN), 1e6))
        gains.append(odds / (odds + 1))
    return opened_upwards(gains[::-1])


def filtered(
    picture: np.ndarray, bright: np.ndarray, bands: Sequence[Band], gains: Sequence[np.ndarray]
) -> np.ndarray:
    """The picture with only these shares of its bands.

    Its `bright` part stays out of the coarse bands, whose tails would darken plains far around.
    """
    canvas, kept = Canvas(picture.shape), picture.copy()

    def coarser_than(band: Band, amplitudes: np.ndarray) -> np.ndarray:
        shape = canvas.grid_for(0.5 * _CUT * band.sigma)
        stopped = 1 - canvas.gaussian(_CUT * band.sigma, shape)
        return synthesise(amplitudes[corner(shape)] * (1 - stopped**3), picture.shape)

    amplitudes, finer = analyse(picture), picture
    for number, (band, gain) in enumerate(zip(bands, gains, strict=True)):
        if number == _FINE_BANDS:
            amplitudes = analyse(picture - bright)
            finer = coarser_than(bands[number - 1], amplitudes)
        coarser = coarser_than(band, amplitudes)
        kept -= resampled(1 - gain, picture.shape) * (finer - coarser)
        finer = coarser
    return kept
