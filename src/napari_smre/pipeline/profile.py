"""Profiles along lines in a raw image, with the width, distance or period that they show."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from napari_smre.imaging.measures.crossing import measure_crossing
from napari_smre.imaging.measures.crossing_message import describe
from napari_smre.imaging.measures.strip import Strip
from napari_smre.imaging.measures.width import Verdict, surroundings
from napari_smre.imaging.noise.observation import MISSING, Observation
from napari_smre.imaging.notes import Kind
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.windows.boxes import relative_spacing
from napari_smre.pipeline.acquisition import Acquisition, prepare, raw_stack
from napari_smre.pipeline.restore import takes_settings
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings, make_settings
from napari_smre.pipeline.stack.budget import require_memory
from napari_smre.pipeline.stack.frames import Index
from napari_smre.pipeline.stack.inputs import as_image
from napari_smre.pipeline.stack.tiles import Region, region_shape

_BYTES_PER_PIXEL = 200
_BYTES_PER_SAMPLE = 400
# In pixels: coordinates that differ by less are the same.
_SAME = 1e-6
# Notes on the acquisition that bear on a measurement.
_TOLD = (Kind.PSF_NARROWED, Kind.CLIPPED)


@dataclass(frozen=True, eq=False, kw_only=True)
class LineProfile:
    """The raw profile along a line, and the width, distance or period that it shows.

    Attributes
    ----------
    distance
        From the start of the line, in `unit`. Points are at most a pixel apart.
    values
        The mean across the strip, in the image's units less the detector offset, like a
        restored image. NaN where all its pixels are missing.
    low, high
        A band that holds the noise-free, still blurred profile at all points at once.
        `high` is infinite where pixels are saturated.
    fwhm
        The structure's own width in `unit`, with the PSF taken out. NaN unless "measured".
    fwhm_interval
        Its confidence interval. It starts at 0 if "unresolved", and is NaN for the other statuses.
    peaks
        The distances along the line of the peaks that stand out, in order.
    separation, separation_interval
        With exactly two peaks, the distance between them in `unit`, and its interval. Else NaN.
    period, period_interval
        Along a periodic structure, the mean repeat distance in `unit`, and its interval. Else NaN.
    irregular
        Whether the width or separation is of peaks that are surely not bell-shaped. Its interval
        is then wider by the misfit.
    unit
        "nm", or "px" when no pixel size is known.
    status
        About the width: "measured", "unresolved", "no_peak", "two_peaks" (or more), "misfit" or
        "too_short".
    message
        What was measured, or why nothing was, in plain words.
    """

    distance: np.ndarray = field(repr=False)
    values: np.ndarray = field(repr=False)
    low: np.ndarray = field(repr=False)
    high: np.ndarray = field(repr=False)
    fwhm: float
    fwhm_interval: tuple[float, float]
    peaks: np.ndarray
    separation: float
    separation_interval: tuple[float, float]
    period: float
    period_interval: tuple[float, float]
    irregular: bool
    unit: str
    status: Verdict
    message: str


@takes_settings
def line_profile(
    image: Any, psf: Any, start: Any, end: Any, width: float = 1, *, via: Any = (), **options: Any
) -> LineProfile:
    """The raw profile along a line with its confidence band, and a width, distance or period.

    Blurred ridges or spots of Gaussian cross-section, on a sloping background, are fitted to
    the raw pixels. One gives its own FWHM, and two their separation. A period comes from a line in
    the profile's spectrum.

    Parameters
    ----------
    image : array_like
        The raw line, image, volume or stack, as for `restore`.
    psf : PSF model, array_like, None, or a list of these
        The blur, as for `restore`. With None the width is that in the image. A PSF that the
        data show to be too wide is narrowed as for the default picture, and ``message`` says so.
    start, end : sequence of float
        (row, column) in pixels. In a volume or stack, one coordinate for each axis; the line
        must lie in one plane.
    width : float
        The pixels over which to average across the line; the finer ones, if they are not square.
        A spot's width, a separation and a period also draw on what lies just beside a thin line.
    via : sequence of points
        The corners of a bent path between `start` and `end`, in order. Distances follow the path.
    **options
        As for `restore`. ``confidence`` matters here, and those that describe the data, such as
        ``pixel_size``, ``noise`` and ``axes``. ``q`` does not.

    Returns
    -------
    LineProfile
        Where there is no peak, more than one, or no resolved width, ``fwhm`` is NaN and
        ``status`` and ``message`` say which.

    Raises
    ------
    ValueError
        If the line leaves the image or has no length, if the image is not raw, or if it, the PSF
        or an option is not usable.

    Examples
    --------
    >>> import numpy as np, napari_smre as smre
    >>> ridge = 2 + 40 * 2 ** (-4 * ((np.arange(64) - 32) / 5) ** 2)  # 4 wide, blurred by 3
    >>> counts = np.random.default_rng(0).poisson(ridge, (64, 64))
    >>> profile = smre.line_profile(counts, smre.GaussianPSF(3, unit="px"), (32, 16), (32, 48), 9)
    >>> profile.status == "measured", round(profile.fwhm), profile.unit
    (True, 4, 'px')
    >>> wave = 9 + 6 * np.sin(np.arange(96) * np.pi / 4)
    >>> rings = np.random.default_rng(0).poisson(wave, (64, 96))
    >>> round(smre.line_profile(rings, None, (32, 0), (32, 95), 5).period)
    8
    """
    if not isinstance(via, Iterable):
        raise ValueError(f"via must be a list of points, each as (row, column), not {via!r}.")
    return Profiler(image, make_settings(psf=psf, **options)).profile([start, *via, end], width)


@dataclass(frozen=True)
class _Line:
    """Where a line lies: a box of one frame, the axes of its plane, and the strip in that plane."""

    channel: Index
    frame: Index
    region: Region
    plane: tuple[int, ...]
    strip: Strip

    def flat(self, box: np.ndarray) -> np.ndarray:
        """A box that is one pixel thick off the plane, with two axes."""
        return box.reshape(-1, box.shape[self.plane[-1]])


class Profiler:
    """Many profiles of one image. A channel's noise is measured once, when it is first needed.

    A path is the start, corners and end of `line_profile`.
    """

    def __init__(self, image: Any, settings: Settings) -> None:
        self._stack = raw_stack(image, settings)
        self._acquisitions: dict[Index, Acquisition] = {}

    def profile(self, path: Sequence[Any], width: float = 1) -> LineProfile:
        """What `line_profile` gives. Only the pixels near the line are read."""
        channel = self._locate(path, width).channel
        if channel not in self._acquisitions:
            last = next(iter(self._acquisitions.values()), None)
            preparing = prepare(self._stack, require_raw=True, only=channel, previous=last)
            self._acquisitions[channel] = finish(preparing)
        raw = self._acquisitions[channel].channels[channel]
        line = self._locate(path, width, raw.optics)
        box = raw.observe(line.frame, line.region)
        data = Observation(line.flat(box.values), line.flat(box.state), box.counts)

        detector = raw.detector_at(line.frame, line.region)
        gains = line.flat(np.broadcast_to(detector.scale, box.values.shape))
        scale, pedestal = line.strip.mean(gains), detector.pedestal
        values = line.strip.mean(np.where(data.state == MISSING, np.nan, data.values))
        if np.isnan(values).all():
            raise ValueError("All pixels along the line are missing. Draw it where there are data.")
        settings = self._stack.channels[channel]
        low, high = line.strip.band(data, settings.confidence)
        optics = _in_plane(raw.optics, line.plane)
        found = measure_crossing(data, line.strip, optics, settings.confidence)

        sizes = settings.pixel_size
        pixel, unit = (1.0, "px") if sizes is None else (float(np.min(sizes)), "nm")
        notes = [note for note in raw.notes if note.kind in _TOLD]
        return LineProfile(
            distance=line.strip.distance * pixel,
            values=(values - pedestal) * scale,
            low=(low - pedestal) * scale,
            high=(high - pedestal) * scale,
            fwhm=found.width.fwhm * pixel,
            fwhm_interval=_scaled(found.width.interval, pixel),
            peaks=np.array(found.peaks, float) * pixel,
            separation=found.pair.separation * pixel,
            separation_interval=_scaled(found.pair.interval, pixel),
            period=found.period.value * pixel,
            period_interval=_scaled(found.period.interval, pixel),
            irregular=found.irregular,
            unit=unit,
            status=found.width.verdict,
            message=" ".join([describe(found, pixel, unit, settings.confidence), *notes]),
        )

    def sample(self, restored: Any, path: Sequence[Any], width: float = 1) -> np.ndarray:
        """Another image of the same shape along the same strip, at the profile's distances."""
        other, shape = as_image(restored), self._stack.layout.shape
        if other.shape != shape:
            raise ValueError(
                f"The raw image has shape {shape} and the other {other.shape}. "
                "Give a restoration of the whole raw image."
            )
        line = self._locate(path, width)
        box = self._stack.arranged(other)[(*line.channel, *line.frame, *line.region)]
        return line.strip.mean(line.flat(np.asarray(box, np.float64)))

    def _locate(self, path: Sequence[Any], width: float, optics: Optics | None = None) -> _Line:
        """Check a line. With `optics`, its box has room for the surroundings that a fit reads."""
        stack, shape = self._stack, self._stack.frame_shape
        names = ["start", *["corner"] * (len(path) - 2), "end"]
        given = [_point(*pair, stack.layout.shape) for pair in zip(names, path, strict=True)]
        points = np.array(given)[:, list(stack.order)]
        points = points[np.r_[True, np.abs(np.diff(points, axis=0)).max(axis=1) >= _SAME]]
        plane = _plane(points, len(shape))
        index = np.clip(np.rint(points[0]), 0, np.array(stack.array.shape) - 1).astype(int).tolist()
        channel = tuple(index[: len(stack.layout.channels)])
        spacing = relative_spacing(shape, stack.channels[channel].pixel_size)
        sides = _pair(shape, plane, 1)
        strip = Strip(
            np.array([_pair(point[-len(shape) :], plane, 0.0) for point in points]),
            _checked_width(width, math.hypot(*np.multiply(sides, _pair(spacing, plane, 1.0)))),
            _pair(spacing, plane, 1.0),
        )
        part = strip.region(sides, surroundings(strip, optics) if optics else 0)
        require_memory(
            math.prod(region_shape(part)) * _BYTES_PER_PIXEL
            + int(strip.length * strip.width) * _BYTES_PER_SAMPLE,
            f"A line {strip.length:.0f} pixels long",
            "Draw a shorter or narrower one.",
        )
        spans = dict(zip(plane, part[-len(plane) :], strict=True))
        region = tuple(
            spans.get(axis, slice(place, place + 1))
            for axis, place in enumerate(index[-len(shape) :])
        )
        frame = tuple(index[len(channel) : -len(shape)])
        return _Line(channel, frame, region, plane, strip.within(part))


def _point(name: str, point: Any, shape: tuple[int, ...]) -> np.ndarray:
    """A coordinate for each axis. Those of axes of length 1 may be left out."""
    try:
        given = np.array(point, float, ndmin=1)
    except (TypeError, ValueError):
        given = np.array([math.nan])
    if given.ndim > 1 or not np.isfinite(given).all():
        raise ValueError(f"The line's {name} must be (row, column) in pixels, not {point!r}.")
    axes = [axis for axis, side in enumerate(shape) if side > 1 or given.size == len(shape)]
    if given.size != len(axes):
        raise ValueError(
            f"The line's {name} has {given.size} coordinate(s), but the image has shape {shape}. "
            "Give one for each axis, such as (row, column) or (slice, row, column)."
        )
    place = np.zeros(len(shape))
    place[axes] = given
    if np.any((place < -0.5) | (place > np.array(shape) - 0.5)):
        raise ValueError(
            f"The line's {name} ({', '.join(f'{value:g}' for value in given)}) is outside the "
            f"image of shape {shape}. Keep all its points inside, as (row, column) in pixels."
        )
    return place


def _plane(points: np.ndarray, dimensions: int) -> tuple[int, ...]:
    """The frame's axes that span the line's plane, from points in the order of a stack's array."""
    is_level = np.ptp(points, axis=0) < _SAME
    if is_level.all():
        raise ValueError("The line has no length. Give a start and an end that differ.")
    level = np.flatnonzero(is_level[-dimensions:])
    if not is_level[:-dimensions].all() or (dimensions == 3 and not level.size):
        raise ValueError(
            "The line must lie in one plane of one frame and channel. "
            "Let its points differ along two space axes at most."
        )
    return tuple(axis for axis in range(dimensions) if dimensions < 3 or axis != level[0])


def _checked_width(width: Any, largest: float) -> float:
    if isinstance(width, Real) and not isinstance(width, bool) and 1 <= float(width) <= largest:
        return float(width)
    raise ValueError(f"width must be a number of pixels from 1 to {int(largest)}, not {width!r}.")


def _pair(values: Any, plane: tuple[int, ...], row: Any) -> tuple[Any, Any]:
    """The entries for a plane's two axes. A 1D image is a plane's only row."""
    return values[plane[0]] if len(plane) == 2 else row, values[plane[-1]]


def _in_plane(optics: Optics, plane: tuple[int, ...]) -> Optics:
    """The PSF's section through its centre, as for a structure in focus."""
    sides = enumerate(optics.kernel.shape)
    section = optics.kernel[tuple(slice(None) if a in plane else side // 2 for a, side in sides)]
    fwhm, spacing = _pair(optics.fwhm, plane, max(optics.fwhm)), _pair(optics.spacing, plane, 1.0)
    return Optics(np.atleast_2d(section), fwhm, spacing)


def _scaled(interval: tuple[float, float], pixel: float) -> tuple[float, float]:
    return float(interval[0] * pixel), float(interval[1] * pixel)
