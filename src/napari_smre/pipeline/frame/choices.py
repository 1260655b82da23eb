"""How to restore a channel: decided once for a whole image or movie, and shared by its parts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_smre.imaging.noise import Noise, Poisson, noise_units
from napari_smre.imaging.noise.detector import Detector
from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.objectives.adaptive import PILOT_REACH
from napari_smre.imaging.objectives.base import Objective, RoughnessObjective
from napari_smre.imaging.psf import PSF
from napari_smre.imaging.windows.boxes import q_from_confidence
from napari_smre.imaging.windows.intervals import Thresholds
from napari_smre.imaging.windows.shapes import Window, extent, window_count, window_shapes
from napari_smre.pipeline.acquisition import Channel, prepare
from napari_smre.pipeline.frame.auto_fit import best_fit
from napari_smre.pipeline.result import Run, finish
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.crops import informative_crops
from napari_smre.pipeline.stack.frames import as_stack
from napari_smre.pipeline.stack.neighbours import time_notes


@dataclass(frozen=True)
class Choices:
    """All that a solve needs besides pixels. It holds none, so it can be sent to a worker.

    `evidence_q` is q, or the confidence's q where the windows have an absolute one.
    `auto_fit` is NaN where no search was needed. `q` and `fit` are NaN without windows.
    """

    settings: Settings
    detector: Detector
    psf: PSF | None
    objective: Objective
    windows: tuple[Window, ...]
    thresholds: Thresholds
    evidence_q: float
    auto_fit: float
    fit: float
    notes: tuple[Note, ...]

    def noting(self, notes: Sequence[Note]) -> "Choices":
        """The same choices with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    @property
    def noise(self) -> Noise:
        return self.detector.noise

    @property
    def q(self) -> float:
        return self.thresholds.q if self.objective.has_windows else math.nan

    @property
    def margin(self) -> tuple[int, ...]:
        """The pixels, along each axis, that a part needs around it to match the whole."""
        optics = self.objective.optics
        # Without the likelihood, only the widest squares pin a smooth background.
        squares = extent([window for window in self.windows if not window.is_strip])
        windows = np.maximum(squares * (1 if self.fit else 3), extent(self.windows))
        reach = np.maximum(PILOT_REACH * optics.widths, np.floor_divide(optics.kernel.shape, 2))
        return tuple(np.ceil(np.maximum(reach, windows)).astype(int).tolist())


def choose(channel: Channel, previous: Choices | None = None) -> Run[Choices]:
    """Choose objective, fit and windows. A fit that `previous` found is kept while it holds."""
    settings, detector, level = channel.settings, channel.detector, channel.level
    kind, scale = settings.objective_class, 0.0
    if kind.parameter:
        deviation = math.sqrt(level) if isinstance(detector.noise, Poisson) else 1.0
        value = getattr(settings, kind.parameter)
        scale = value / noise_units(detector.noise)[0] if value else deviation
    is_clipped = any(note.kind is Kind.CLIPPED for note in detector.notes)
    objective = kind(
        channel.optics, level, scale, settings.nonnegative, detector.pedestal, is_clipped
    )

    fit, auto_fit = 1.0, math.nan
    if previous and (previous.detector, previous.objective) == (detector, objective):
        auto_fit = previous.auto_fit
    if not isinstance(settings.fit, str):
        fit = settings.fit
    elif isinstance(objective, RoughnessObjective):
        if math.isnan(auto_fit):
            auto_fit = yield from best_fit(informative_crops(channel.samples()), objective)
        fit = auto_fit

    shape = channel.scan.stack.frame_shape
    return Choices(
        settings,
        detector,
        channel.psf,
        objective,
        window_shapes(shape, settings.levels, channel.optics, settings.windows),
        choose_thresholds(shape, settings, detector.noise),
        choose_thresholds(shape, replace(settings, q_absolute=None), detector.noise).q,
        auto_fit,
        fit if objective.has_windows else math.nan,
        channel.notes + time_notes(channel.scan.stack),
    )


def choices_for(image: np.ndarray, settings: Settings) -> Choices:
    """Those that `restore` makes for an image without channels."""
    preparing = prepare(as_stack(image, settings), narrow=settings.objective_class.narrows_psf)
    channel = finish(preparing).channels[()]
    first = (0,) * len(channel.scan.stack.grid)
    return replace(finish(choose(channel)), detector=channel.detector_at(first))


def choose_thresholds(shape: tuple[int, ...], settings: Settings, noise: Noise) -> Thresholds:
    """The rule for the intervals: the paper's, a q by hand, or the q of the confidence."""
    if settings.q_absolute is not None:
        return Thresholds(math.nan, settings.q_absolute / noise_units(noise)[0], settings.decay)
    count = window_count(shape, settings.levels, settings.pixel_size, settings.windows)
    return Thresholds(settings.q or q_from_confidence(settings.confidence, count))
