"""Everything that is decided once for a whole image or movie, and shared by its parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from napari_smre.imaging.noise import Noise, Poisson, noise_units
from napari_smre.imaging.noise.detector import Detector, correlation_note, measure_noise
from napari_smre.imaging.noise.estimation import find_saturation
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives import OBJECTIVES
from napari_smre.imaging.objectives.adaptive import PILOT_REACH
from napari_smre.imaging.objectives.base import Model
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.psf.sharpness import fitting_scale, narrowed
from napari_smre.imaging.windows.boxes import (
    Box,
    q_from_confidence,
    relative_spacing,
    window_boxes,
    window_count,
)
from napari_smre.imaging.windows.intervals import Thresholds
from napari_smre.pipeline.frame.auto_fit import best_fit
from napari_smre.pipeline.frame.crops import each_sample, informative_crops, read_samples
from napari_smre.pipeline.result import Progress, Run
from napari_smre.pipeline.settings import Settings

_NARROWED = (
    "The brightest details are sharper than the PSF allows, so it was narrowed to {:.0%} of its "
    "width. Check the FWHM and the pixel size."
)


@dataclass(frozen=True)
class Choices:
    """The automatic choices. `auto_fit` is NaN where no search was needed.

    `evidence_q` is q, or the confidence's q where the windows have an absolute one.
    `faults` are the notes on what is wrong with the scan and was not corrected.
    `psf_scale` is the share to which `given_optics` were narrowed, if they were checked.
    """

    detector: Detector
    model: Model
    boxes: dict[Box, int]
    thresholds: Thresholds
    evidence_q: float
    auto_fit: float
    fit: float
    notes: tuple[str, ...]
    faults: tuple[str, ...] = ()
    given_optics: Optics | None = None
    psf_scale: float = 1.0

    def noting(self, notes: Sequence[str]) -> "Choices":
        """The same choices with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    @property
    def noise(self) -> Noise:
        return self.detector.noise

    @property
    def q(self) -> float:
        return self.thresholds.q

    @property
    def margin(self) -> tuple[int, ...]:
        """The pixels, along each axis, that a part needs around it to match the whole."""
        optics = self.model.optics
        # Without the likelihood, only the widest windows pin a smooth background.
        windows = np.max(list(self.boxes), axis=0) * (1 if self.fit else 3)
        reach = np.maximum(PILOT_REACH * optics.widths, np.floor_divide(optics.kernel.shape, 2))
        return tuple(np.ceil(np.maximum(reach, windows)).astype(int).tolist())


def choose(
    frames: Sequence[Any],
    settings: Settings,
    previous: Choices | None = None,
    dtype: np.dtype | None = None,
    faults: tuple[str, ...] = (),
) -> Run[Choices]:
    """Choose for same-shaped frames with space axes only, reading a bounded part of them.

    What still holds of `previous`, made for the same frames, is not worked out again.
    `dtype` is that of the raw pixels, if the frames no longer have it.
    """
    shape = tuple(frames[0].shape)
    optics, notes = sample_optics(shape, settings)
    samples = None
    if previous and previous.detector.asked == (settings.noise, settings.saturation):
        detector, level = previous.detector, previous.model.level
    else:
        samples = []
        for sample in each_sample(frames):
            samples.append(sample)
            yield Progress(stage="Measuring the noise")
        detector = measure_detector(samples, dtype or frames[0].dtype, settings)
        level = _level([detector.observe(sample) for sample in samples])

    optics = optics.smeared(detector.smear)
    # The paper's objectives take the PSF as it is given.
    may_narrow = settings.objective == "adaptive" and settings.nonnegative and not faults
    given, psf_scale = optics if may_narrow else None, 1.0
    if previous and (previous.detector, previous.given_optics) == (detector, given):
        psf_scale = previous.psf_scale
    elif may_narrow:
        samples = samples or read_samples(frames)
        psf_scale = fitting_scale(map(detector.observe, samples), optics)
    if psf_scale < 1:
        optics, notes = narrowed(optics, psf_scale), (*notes, _NARROWED.format(psf_scale))

    scale, _ = noise_units(detector.noise)
    deviation = math.sqrt(level) if isinstance(detector.noise, Poisson) else 1.0
    alpha = settings.huber_alpha / scale if settings.huber_alpha else deviation
    alpha = alpha if settings.objective == "huber" else 0.0
    model = Model(
        OBJECTIVES[settings.objective],
        optics,
        level,
        alpha,
        settings.nonnegative,
        detector.pedestal,
    )

    searches = settings.fit == "auto" and settings.objective not in ("adaptive", "tv")
    auto_fit = math.nan
    if previous and (previous.detector, previous.model) == (detector, model):
        auto_fit = previous.auto_fit
    if searches and math.isnan(auto_fit):
        crops = informative_crops([detector.observe(s) for s in samples or read_samples(frames)])
        del samples
        auto_fit = yield from best_fit(crops, model)
    fit = (auto_fit if searches else 1.0) if isinstance(settings.fit, str) else settings.fit

    boxes = window_boxes(shape, settings.levels, settings.pixel_size)
    thresholds = choose_thresholds(shape, settings, detector.noise)
    evidence_q = choose_thresholds(shape, replace(settings, q_absolute=None), detector.noise).q
    notes = (*detector.notes, *notes)
    return Choices(
        detector,
        model,
        boxes,
        thresholds,
        evidence_q,
        auto_fit,
        fit,
        notes,
        faults,
        given,
        psf_scale,
    )


def sample_optics(shape: tuple[int, ...], settings: Settings) -> tuple[Optics, tuple[str, ...]]:
    """The PSF on this image's grid, with notes on what was done to it."""
    spacing = relative_spacing(shape, settings.pixel_size)
    if settings.psf is None:
        return Optics(np.ones((1,) * len(shape)), (1.0,) * len(shape), spacing), ()
    if isinstance(settings.psf, tuple):
        raise ValueError("Several PSFs were given for one channel. Give one, or name an axis C.")
    psf = settings.psf.sample(shape, settings.pixel_size)
    return Optics(psf.kernel, psf.fwhm, spacing), psf.notes


def measure_detector(samples: list[np.ndarray], dtype: np.dtype, settings: Settings) -> Detector:
    """The noise and saturation as set, or else as measured."""
    saturation = settings.saturation
    if saturation is None:
        saturation = find_saturation(samples, dtype)
    asked = settings.noise, settings.saturation
    if not isinstance(settings.noise, str):
        return Detector(settings.noise, saturation, asked)
    noise, axes = measure_noise(samples, saturation)
    return Detector(noise, saturation, asked, correlation_note(axes), tuple(a.smear for a in axes))


def choose_thresholds(shape: tuple[int, ...], settings: Settings, noise: Noise) -> Thresholds:
    """The rule for the intervals: the paper's, a q by hand, or the q of the confidence."""
    if settings.q_absolute is not None:
        return Thresholds(math.nan, settings.q_absolute / noise_units(noise)[0], settings.decay)
    count = window_count(shape, settings.levels, settings.pixel_size)
    return Thresholds(settings.q or q_from_confidence(settings.confidence, count))


def _level(samples: Sequence[Observation]) -> float:
    """The typical brightness of the structure, in noise units: of a photon's pixel, for counts."""
    blurred = np.concatenate([_despeckled(sample.filled()).ravel() for sample in samples])
    if samples[0].counts:
        mean = float(np.mean([sample.values.mean() for sample in samples]))
        return max(float(np.sum(blurred**2) / max(blurred.sum(), 1e-9)), min(mean, 0.5), 0.01)
    excess = np.maximum(blurred - np.quantile(blurred[::7], 0.1), 0)
    return max(float(np.sum(excess**2) / max(excess.sum(), 1e-9)), 1.0)


def _despeckled(values: np.ndarray) -> np.ndarray:
    """The median of three along each row, which drops hot pixels, and then a local mean."""
    left, right = np.roll(values, 1, axis=-1), np.roll(values, -1, axis=-1)
    return uniform_filter(np.clip(values, np.minimum(left, right), np.maximum(left, right)), 3)
