"""The one model of a measurement, from which every tool works: frames, noise and PSF."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter

from napari_smre.imaging.measures.rawness import seems_restored
from napari_smre.imaging.noise.detector import Detector, measure_detector
from napari_smre.imaging.noise.gain_map import GainMap, measure_gain_map
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.noise.patches import Crop
from napari_smre.imaging.notes import Kind, Note, Role, with_role
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.psf import PSF
from napari_smre.imaging.psf.sharpness import fitting_scale
from napari_smre.imaging.windows.boxes import relative_spacing
from napari_smre.imaging.windows.feasibility import LONE, lone_peaks
from napari_smre.pipeline.result import Progress, Result, Run
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.channels import narrowed_psf, psf_on_frame
from napari_smre.pipeline.stack.crops import middle_crop, sample_places
from napari_smre.pipeline.stack.frames import Index, Stack, as_stack
from napari_smre.pipeline.stack.scan import Scan, correct_scan
from napari_smre.pipeline.stack.tiles import Region, Tile, whole

# The samples of a lone frame up to this size cover most of it, so it is read in one piece.
_READ_WHOLE = 2**22
_GIVE_RAW = (
    "Give the raw image, as it came from the microscope: only its noise is known, and the "
    "confidence rests on that."
)


@dataclass(frozen=True, eq=False)
class Channel:
    """One channel's corrected frames, and what is measured once for all of them.

    Attributes
    ----------
    index, scan
        The channel's place on the channel axes, and the source of its frames.
    settings
        Its own: one PSF, as given, and the pixel size on a frame's axes.
    detector
        The noise model and the saturation. Pixels need it at their place: `detector_at`.
    level
        The typical brightness of the structure, in noise units.
    psf, psf_scale
        The PSF in force, of the kind given, and the share of the given width that it has. That
        is None where it was not checked against the data.
    optics
        That PSF on a frame's pixels, with the detector's smear.
    notes
        On the scan, the noise and the PSF.
    """

    index: Index
    scan: Scan
    settings: Settings
    detector: Detector
    level: float
    psf: PSF | None
    psf_scale: float | None
    optics: Optics
    notes: tuple[Note, ...]

    def read(self, position: Index, region: Region | None = None) -> np.ndarray:
        """Corrected pixels in the input's units, NaN where missing. `position` is in the grid."""
        return self.scan.read((*self.index, *position), region)[0]

    def detector_at(self, position: Index, region: Region | None = None) -> Detector:
        """The detector for what `read` gives, whose gain may depend on the place."""
        stack = self.scan.stack
        return self.detector.at(_number(stack, position), region or whole(stack.frame_shape))

    def observe(self, position: Index, region: Region | None = None) -> Observation:
        """The same in noise units. Pixels too sharp to have come through the PSF are left out."""
        shape = self.scan.stack.frame_shape
        tile = Tile.around(region or whole(shape), (1,) * len(shape), shape)
        data = self.detector_at(position, tile.block).observe(self.read(position, tile.block))
        if self.optics.kernel.size > 1:
            data = data.without(lone_peaks(data, self.optics.kernel) > LONE)
        return data.crop(tile.core_in_block)

    def samples(self) -> list[Observation]:
        """A bounded set of crops from all over the frames."""
        return list(_observed(self.detector, _samples(self.scan, self.index)))


@dataclass(frozen=True, eq=False)
class Acquisition:
    """An image's layout, its scan correction, and its channels. An opaque alpha is not one."""

    stack: Stack
    scan: Scan
    channels: Mapping[Index, Channel]

    @property
    def psf(self) -> PSF | list[PSF | None] | None:
        """The PSF in force, as the functions take it: a list if there are channels."""
        stack, given = self.stack, self.stack.settings.psf
        psfs = [
            self.channels[index].psf if index in self.channels else stack.psfs[index]
            for index in stack.channels
        ]
        return psfs if isinstance(given, tuple) or (given and len(psfs) > 1) else psfs[0]

    @property
    def notes(self) -> tuple[Note, ...]:
        """The scan's notes, and then each channel's own."""
        is_alone, shared = len(self.channels) == 1, self.scan.notes
        return shared + tuple(
            note.at("" if is_alone else self.stack.channel_name(index))
            for index, channel in self.channels.items()
            for note in channel.notes
            if note not in shared
        )


def prepare(
    stack: Stack,
    *,
    narrow: bool = True,
    require_raw: bool = False,
    only: Index | None = None,
    previous: Acquisition | None = None,
) -> Run[Acquisition]:
    """Check the PSFs now, and give the run that corrects the scan and measures noise and PSF.

    Parameters
    ----------
    stack
        The image with its settings. A bounded part of it is read.
    narrow
        Whether to narrow a PSF that the data show to be too wide, as the default picture does,
        if the settings allow that.
    require_raw
        Whether to refuse an image that seems restored, as a measurement must.
    only
        The one channel to prepare, in place of all.
    previous
        An acquisition of the same pixels. What still holds of it is not measured again.
    """
    may_narrow = narrow and stack.settings.narrow_psf and stack.settings.nonnegative
    given = {
        index: _sample(stack, index, stack.psfs[index])
        for index in (stack.channels if only is None else [only])
    }

    def run() -> Run[Acquisition]:
        if previous and previous.scan.serves(stack):
            scan, known = replace(previous.scan, stack=stack), previous.channels
        else:
            scan, known = (yield from correct_scan(stack)), {}
        # An artefact that is left in the scan looks like sharp detail.
        checks = may_narrow and not with_role(scan.notes, Role.ARTEFACT)
        channels = {}
        for index, sampled in given.items():
            if only is not None or not stack.is_opaque_alpha(index):
                last = known.get(index)
                channels[index] = yield from _measure(
                    scan, index, sampled, last, checks, require_raw
                )
        return Acquisition(stack, scan, channels)

    return run()


def raw_stack(image: Any, settings: Settings) -> Stack:
    """`as_stack`, for what must not be a result."""
    if isinstance(image, Result):
        raise ValueError(f"This is a restored result. {_GIVE_RAW}")
    return as_stack(image, settings)


def _measure(
    scan: Scan,
    index: Index,
    given: tuple[Optics, tuple[Note, ...]],
    last: Channel | None,
    checks_psf: bool,
    require_raw: bool,
) -> Run[Channel]:
    stack, (optics, psf_notes) = scan.stack, given
    settings, psf = stack.channels[index], stack.psfs[index]
    checks_psf = checks_psf and psf is not None
    if last and not _agree(last.settings, settings, "noise", "saturation"):
        last = None
    is_alike = last and checks_psf == (last.psf_scale is not None)
    if last and is_alike and _agree(last.settings, settings, "psf", "pixel_size"):
        return replace(last, scan=scan, settings=settings)

    crops = []
    for crop in _samples(scan, index) if checks_psf or not last else ():
        crops.append(crop)
        yield Progress(stage="Measuring the noise")
    if last:
        detector, level = last.detector, last.level
    else:
        _check([crop.pixels for crop in crops], stack, settings, require_raw)
        detector = measure_detector(
            crops,
            stack.array.dtype,
            settings.noise,
            settings.saturation,
            partial(_gain_map, scan, index),
        )
        level = _level(list(_observed(detector, crops)))

    @cache
    def scaled(scale: float) -> tuple[PSF | None, Optics]:
        if psf is None or scale == 1:
            return psf, optics.smeared(detector.smear)
        # Sampled anew, so that passing it back in gives the very same kernel.
        narrower = narrowed_psf(psf, scale, optics.kernel, stack.layout)
        return narrower, _sample(stack, index, narrower)[0].smeared(detector.smear)

    scale, notes = None, (*scan.notes, *detector.notes, *psf_notes)
    if checks_psf:
        scale = fitting_scale(_observed(detector, crops), lambda share: scaled(share)[1])
        notes += (Note(Kind.PSF_NARROWED, scale=scale),) if scale < 1 else ()
    in_force, its_optics = scaled(scale or 1.0)
    return Channel(index, scan, settings, detector, level, in_force, scale, its_optics, notes)


def _agree(first: Settings, second: Settings, *names: str) -> bool:
    return all(getattr(first, name) == getattr(second, name) for name in names)


def _samples(scan: Scan, channel: Index) -> Iterator[Crop]:
    grid, shape = scan.stack.grid, scan.stack.frame_shape
    is_small = math.prod(grid) == 1 and math.prod(shape) <= _READ_WHOLE
    frame = scan.read(channel + (0,) * len(grid))[0] if is_small else None
    for position, region in sample_places(grid, shape):
        crop = scan.read(channel + position, region)[0] if frame is None else frame[region]
        yield Crop(np.array(crop, np.float64), _number(scan.stack, position), region)


def _number(stack: Stack, position: Index) -> int:
    return int(np.ravel_multi_index(position, stack.grid))


def _observed(detector: Detector, crops: Iterable[Crop]) -> Iterator[Observation]:
    return (detector.at(crop.frame, crop.region).observe(crop.pixels) for crop in crops)


def _gain_map(
    scan: Scan, channel: Index, crops: Sequence[Crop], saturation: float | None
) -> GainMap | None:
    stack = scan.stack
    region = middle_crop(stack.frame_shape)
    each_frame = (
        Crop(scan.read(channel + position, region)[0], number, region).below(saturation)
        for number, position in enumerate(np.ndindex(stack.grid))
    )
    crops = [crop.below(saturation) for crop in crops]
    return measure_gain_map(crops, stack.frame_shape, each_frame, stack.psfs[channel] is not None)


def _check(
    crops: Sequence[np.ndarray], stack: Stack, settings: Settings, require_raw: bool
) -> None:
    if not (any(np.isfinite(crop).any() for crop in crops) or np.isfinite(stack.array).any()):
        raise ValueError(
            "Every pixel of the image is missing: NaN, infinite or masked. Check the mask, the "
            "crop or the file."
        )
    is_noise_given = not isinstance(settings.noise, str)
    if require_raw and seems_restored(crops, is_noise_given):
        otherwise = " If it is raw, and was only resampled or smoothed, set its noise model."
        raise ValueError(
            "The image lacks a detector's noise from pixel to pixel, so it seems to be restored, "
            f"denoised or drawn. {_GIVE_RAW}{'' if seems_restored(crops, True) else otherwise}"
        )


def _sample(stack: Stack, channel: Index, psf: PSF | None) -> tuple[Optics, tuple[Note, ...]]:
    """A PSF on a frame's pixels, with notes on what was done to it."""
    shape, pixel_size = stack.frame_shape, stack.channels[channel].pixel_size
    spacing = relative_spacing(shape, pixel_size)
    if psf is None:
        return Optics(np.ones((1,) * len(shape)), (1.0,) * len(shape), spacing), ()
    sampled = psf_on_frame(psf, stack.layout).sample(shape, pixel_size)
    return Optics(sampled.kernel, sampled.fwhm, spacing), sampled.notes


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
