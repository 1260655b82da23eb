"""What a detector, and whatever was done to its images since, makes of the light."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_smre.imaging.noise import Gaussian, Noise, Poisson, noise_units, pedestal
from napari_smre.imaging.noise.correlation import Correlation, measure_correlation
from napari_smre.imaging.noise.estimation import estimate_noise, find_saturation, subsample
from napari_smre.imaging.noise.lattice import exact_step
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.notes import Kind, Note

# Neighbours that correlate less change little. Whole photons need stronger evidence against them.
_LEAST_CORRELATION, _LEAST_FOR_COUNTS = 0.02, 0.35
# Many a sound analogue detector has less, which is modelled but is no fault.
_WORTH_A_NOTE = 0.1


@dataclass(frozen=True)
class Detector:
    """The noise and the saturation.

    What `observe` gives may be treated as independent noise. Where the noise is correlated, the
    model holds its long-run size, that of sums over many pixels: right for wide windows and
    filters, and on the safe side for narrow ones. `smear` is then the variance, in pixels² along
    each axis, of the blur that correlated it.

    Read noise is held as `pedestal` photons more in every pixel. Take it off, or use
    `in_units`, before showing an intensity.

    Blanks and displaced lines are corrected before this: take pixels from an `Acquisition`.
    """

    noise: Noise
    saturation: float | None
    notes: tuple[Note, ...] = ()
    smear: tuple[float, ...] = ()

    @property
    def pedestal(self) -> float:
        return pedestal(self.noise)

    def in_units(self, values: np.ndarray, nonnegative: bool) -> np.ndarray:
        """Turn observed values, in place, into the input's units less the offset."""
        if self.pedestal:
            values -= self.pedestal
            np.maximum(values, 0 if nonnegative else -np.inf, out=values)
        values *= noise_units(self.noise)[0]
        return values

    def observe(self, pixels: np.ndarray) -> Observation:
        return Observation.of(pixels, self.noise, self.saturation)


def measure_detector(
    samples: Sequence[np.ndarray], dtype: np.dtype, noise: Noise | str, saturation: float | None
) -> Detector:
    """The noise and saturation as they are set, or else as these crops show them."""
    if saturation is None:
        saturation = find_saturation(samples, dtype)
    if not isinstance(noise, str):
        return Detector(noise, saturation)
    noise, axes = measure_noise(samples, saturation)
    return Detector(noise, saturation, _correlation_note(axes), tuple(a.smear for a in axes))


def measure_noise(
    samples: Sequence[np.ndarray], saturation: float | None = None
) -> tuple[Noise, list[Correlation]]:
    """The noise's long-run model, and its correlation along each axis."""
    noise = estimate_noise(samples, saturation)
    strips = [strip for strip in subsample(samples, squeeze=False) if strip.size]
    if not strips:
        return noise, []
    if saturation is not None:
        strips = [np.where(strip < saturation, strip, np.nan) for strip in strips]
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
