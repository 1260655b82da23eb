"""What a detector, and whatever was done to its images since, makes of the light."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter

from napari_smre.imaging.noise import Gaussian, Noise, Poisson, noise_units, pedestal
from napari_smre.imaging.noise.clipping import clipped_noise
from napari_smre.imaging.noise.correlation import Correlation, measure_correlation
from napari_smre.imaging.noise.estimation import estimate_noise, find_saturation, subsample
from napari_smre.imaging.noise.gain_map import GainMap
from napari_smre.imaging.noise.lattice import exact_step
from napari_smre.imaging.noise.observation import MEASURED, MISSING, SATURATED, Observation
from napari_smre.imaging.noise.patches import Crop
from napari_smre.imaging.noise.subtraction import without_negative_offset
from napari_smre.imaging.notes import Kind, Note

# Neighbours that correlate less change little. Whole photons need stronger evidence against them.
_LEAST_CORRELATION, _LEAST_FOR_COUNTS = 0.02, 0.35
# Many a sound analogue detector has less, which is modelled but is no fault.
_WORTH_A_NOTE = 0.1
# The side, in pixels, of a box that tells photon noise from read noise.
_NEARBY = 9


@dataclass(frozen=True)
class Detector:
    """The noise and the saturation.

    What `observe` gives may be treated as independent noise. Where the noise is correlated, the
    model holds its long-run size, that of sums over many pixels: right for wide windows and
    filters, and on the safe side for narrow ones. `smear` is then the variance, in pixels² along
    each axis, of the blur that correlated it.

    Read noise is held as `pedestal` photons more in every pixel. Take it off, or use
    `in_units`, before showing an intensity.

    With a `gain_map`, the model holds where that is 1. Pixels need the detector `at` their place.

    Blanks and displaced lines are corrected before this: take pixels from an `Acquisition`.
    """

    noise: Noise
    saturation: float | None
    notes: tuple[Note, ...] = ()
    smear: tuple[float, ...] = ()
    gain_map: GainMap | None = None
    place: tuple[int, tuple[slice, ...]] | None = None

    def at(self, frame: int, region: tuple[slice, ...]) -> "Detector":
        """The detector for the pixels in a region of the frame with this number."""
        return replace(self, place=(frame, region)) if self.gain_map else self

    @property
    def pedestal(self) -> float:
        return pedestal(self.noise)

    @property
    def scale(self) -> np.ndarray | float:
        """The input's units in one noise unit: for each pixel, if the gain varies."""
        scale = noise_units(self.noise)[0]
        return scale * self.gain_map.at(*self._place) if self.gain_map else scale

    def in_units(self, values: np.ndarray, nonnegative: bool) -> np.ndarray:
        """Turn observed values, in place, into the input's units less the offset."""
        if self.pedestal:
            values -= self.pedestal
            np.maximum(values, 0 if nonnegative else -np.inf, out=values)
        values *= self.scale
        return values

    def observe(self, pixels: np.ndarray) -> Observation:
        if self.gain_map is None:
            return Observation.of(pixels, self.noise, self.saturation)
        data = Observation.of(self.gain_map.evened(Crop(pixels, *self._place)), self.noise)
        if self.saturation is not None:
            data.state[(pixels >= self.saturation) & (data.state == MEASURED)] = SATURATED
        return data

    def flattened(self, data: Observation) -> tuple[Observation, np.ndarray] | None:
        """Observed data with the shading divided out again, and their variance over the model's.

        An even field is even in these, and curved in photons. None if there is no shading.
        """
        if not (self.gain_map and self.gain_map.terms):
            return None
        shading, pedestal = self.gain_map.shading_in(self._place[1]), self.pedestal
        values = np.where(data.state == MISSING, 0, (data.values - pedestal) * shading + pedestal)
        excess = shading**2
        if data.counts:
            light = np.maximum(uniform_filter(data.values, _NEARBY) - pedestal, 1e-9)
            excess *= (light + pedestal) / (shading * light + pedestal)
        return replace(data, values=values), excess

    @property
    def _place(self) -> tuple[int, tuple[slice, ...]]:
        assert self.place, "The gain varies: say where the pixels are, with `at`."
        return self.place


def measure_detector(
    crops: Sequence[Crop],
    dtype: np.dtype,
    noise: Noise | str,
    saturation: float | None,
    find_gain_map: Callable[[Sequence[Crop], float | None], GainMap | None],
) -> Detector:
    """The noise and saturation as they are set, or else as these crops show them.

    `find_gain_map` takes the crops and the saturation, and may read more of the image.
    """
    samples = [crop.pixels for crop in crops]
    if saturation is None:
        saturation = find_saturation(samples, dtype)
    if not isinstance(noise, str):
        return Detector(noise, saturation)
    detector = measure_even_detector(samples, saturation)
    # Interpolation damps the noise by an amount that varies with place and frame, but is no gain.
    if any(detector.smear[-2:-1]) or not (gain_map := find_gain_map(crops, saturation)):
        return detector
    evened = [gain_map.evened(crop.below(saturation)) for crop in crops]
    detector = measure_even_detector(evened)
    notes = (*_gain_notes(gain_map), *detector.notes)
    return replace(detector, saturation=saturation, notes=notes, gain_map=gain_map)


def measure_even_detector(
    samples: Sequence[np.ndarray], saturation: float | None = None
) -> Detector:
    """The long-run noise model of crops that have one gain."""
    noise = estimate_noise(samples, saturation)
    strips = [strip for strip in subsample(samples, squeeze=False) if not np.isnan(strip).all()]
    if saturation is not None:
        strips = [np.where(strip < saturation, strip, np.nan) for strip in strips]
    if not strips:
        return Detector(noise, saturation)
    notes: tuple[Note, ...] = ()
    if clipped := clipped_noise(strips, noise):
        noise, notes = clipped, (Note(Kind.CLIPPED),)
    noise, axes = _long_run(noise, samples, strips, saturation)
    noise, subtracted = without_negative_offset(noise, strips)
    notes += (*_correlation_note(axes), *subtracted)
    return Detector(noise, saturation, notes, tuple(axis.smear for axis in axes))


def _long_run(
    noise: Noise,
    samples: Sequence[np.ndarray],
    strips: Sequence[np.ndarray],
    saturation: float | None,
) -> tuple[Noise, list[Correlation]]:
    """The model for sums over many pixels, and the noise's correlation along each axis."""
    step = exact_step(np.unique(np.concatenate([strip[~np.isnan(strip)] for strip in strips])))
    is_counts = isinstance(noise, Poisson) and noise.gain > 0.99 * (step or math.inf)
    is_counts = is_counts and _is_on_lattice(strips, noise)
    # Only whole numbers were rounded; other steps are those of an interpolation's weights.
    least = _LEAST_FOR_COUNTS if is_counts else _LEAST_CORRELATION
    axes = measure_correlation(strips, 1.0 if step == 1 else 0.0, least)
    if all(axis == Correlation() for axis in axes):
        return noise, axes
    in_plane = [Correlation()] * (len(axes) - 2) + axes[-2:]
    strides = [axis.stride for axis in in_plane]
    if max(strides) > 1:
        starts = itertools.product(*map(range, strides))
        parts = [tuple(map(slice, start, [None] * len(axes), strides)) for start in starts]
        noise = estimate_noise([sample[part] for sample in samples for part in parts], saturation)
    factor = math.prod(axis.run for axis in axes) / math.prod(axis.seen for axis in in_plane)
    if isinstance(noise, Gaussian):
        return Gaussian(noise.sigma * math.sqrt(factor)), axes
    # Rounding came last, and is not correlated.
    rounding = min(noise.read_noise**2, 1 / 12) if step == 1 else 0.0
    read_noise = math.sqrt(factor * (noise.read_noise**2 - rounding) + rounding)
    return Poisson(factor * noise.gain, noise.offset, read_noise), axes


def _is_on_lattice(strips: Sequence[np.ndarray], noise: Noise) -> bool:
    gain, offset = noise_units(noise)
    photons = (strips[0][~np.isnan(strips[0])] - offset) / gain
    return bool(np.all(np.abs(photons - np.rint(photons)) < 0.02))


def _correlation_note(axes: Sequence[Correlation]) -> tuple[Note, ...]:
    named = zip("ZYX"[-len(axes) :], axes, strict=False)
    found = {
        name: axis.lags[0] for name, axis in named if max(axis.lags, default=0) > _WORTH_A_NOTE
    }
    if not found:
        return ()
    shares = ", ".join(f"{share:.2f} along {name}" for name, share in found.items())
    detector = "a slow detector, " * (list(found) == ["X"])
    return (Note(Kind.CORRELATED, shares=shares, detector=detector),)


def _gain_notes(gain_map: GainMap) -> list[Note]:
    ratios = {
        Kind.GAIN_ACROSS_FIELD: gain_map.ratio_across_field,
        Kind.GAIN_BETWEEN_FRAMES: gain_map.ratio_between_frames,
    }
    return [Note(kind, ratio=ratio) for kind, ratio in ratios.items() if ratio > 1]
