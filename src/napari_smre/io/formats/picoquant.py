"""PicoQuant .ptu files: photons with their arrival times, as an intensity image."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_smre.io.formats.imspector import letter_of
from napari_smre.io.formats.lazy import by_planes, lazy_array, require_held
from napari_smre.io.formats.ptu_scan import (
    Contents,
    Scan,
    contents_of,
    find_scan,
    is_from_imspector,
    photons_in,
)
from napari_smre.io.image_file import (
    ImageFile,
    UnsupportedError,
    distinct_letters,
    pixel_sizes,
    positions,
    seconds,
)
from napari_smre.pipeline.stack.axes import SPACE

SIGNATURES = (b"PQTTTR\0\0",)
# Each chunk of lifetime bins takes a pass over all photons, so chunks are large.
_CHUNK_BYTES = 128 * 2**20
_RECORD_BYTES, _SHORTEST_HEADER_BYTES = 4, 64
# Imspector records in bins of 1 ps: 25,000 planes, far finer than any detector's timing.
_IMSPECTOR_BIN_SECONDS = 50e-12


class _Decay(NamedTuple):
    """What a worker needs to histogram arrival times. A channel is a line step and a detector."""

    scan: Scan
    channels: list[tuple[int, int]]
    bins: int
    binning: int
    sums_frames: bool


def read(path: Path, lazy: bool) -> list[ImageFile]:
    with _open(path) as file:
        notes = _check(file, path)
        contents = contents_of(file)
        scan = find_scan(file, contents.markers)
        counts, channels = _intensity(file, path, scan, contents)
        tags, period, resolution = file.tags, file.global_resolution, file.tcspc_resolution
        binning = 1
        if is_from_imspector(file) and resolution > 0:
            binning = max(round(_IMSPECTOR_BIN_SECONDS / resolution), 1)

    notes += scan.notes
    if lost := contents.photons - int(counts.sum()):
        notes.append(
            f"{lost:,} of the {contents.photons:,} photons arrived outside the image's lines, "
            "as while the beam flew back, and are left out."
        )
    if scan.steps > 1:
        notes.append(f"Each row was scanned {scan.steps} times. Each step has its own channels.")
    axes = _axes(tags)
    outer, _, row, column = tuple(axes)
    size = tags.get("ImgHdr_PixResol"), "um"
    common = ImageFile(
        None,
        pixel_size=pixel_sizes({axis: size for axis in (row, column) if axis in "YX"}),
        channel_names=tuple(_name(*each, scan.steps) for each in channels if channels[1:]),
        position=positions({a: (tags.get(f"ImgHdr_{a}0"), "um") for a in (row, column)}),
        notes=tuple(notes),
    )
    decay = _Decay(scan, channels, (contents.bins - 1) // binning + 1, binning, outer == "T")
    gated = _image(common, _by_bin(path, decay), f"{outer}CH{row}{column}")
    summed = f", with its {scan.frames} frames summed" * (decay.sums_frames and scan.frames > 1)
    note = f"{decay.bins} lifetime bins of {resolution * binning * 1e9:.3g} ns{summed}."
    gated = replace(gated, notes=(note, *notes))
    image = _image(common, counts, axes)
    if scan.frames > 1 and outer not in SPACE:
        note = f"The file has {scan.frames} frames. If they are repeats, sum the axis {outer}."
        image = replace(image, notes=(note, *notes))
    if "T" in image.axes:
        is_first = scan.number == 0 if outer == "T" else scan.number % scan.steps == 0
        image = replace(image, time_step=seconds(np.median(np.diff(scan.time[is_first])) * period))
    return [replace(image, unsummed={"H": gated})]


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    from ptufile import PqFileError, PtuFile

    if path.stat().st_size < _SHORTEST_HEADER_BYTES:
        raise EOFError("it ends inside its header")
    try:
        file = PtuFile(path)
    except PqFileError as error:
        raise EOFError(f"its header is not whole: {error}") from error
    with file:
        yield file


def _check(file: Any, path: Path) -> list[str]:
    """Refuse what is no scanned image. Returns notes."""
    held = (path.stat().st_size - file.record_offset) // _RECORD_BYTES
    if file.number_records > held:
        raise EOFError("it ends before its last photon")
    if not (file.is_t3 and file.is_image):
        raise UnsupportedError("holds photons, but no scanned image in T3 mode.")
    if not file.number_records:
        raise UnsupportedError("holds no photons. It was saved before anything was acquired.")
    extra = held - file.number_records
    return [f"{extra:,} records follow those that the header counts; they are left out."] * (
        extra > 0
    )


def _intensity(
    file: Any, path: Path, scan: Scan, contents: Contents
) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Counts by frame, channel, row and column, and the step and detector of each channel."""
    detectors = contents.detectors
    shape = (scan.frames, scan.steps * len(detectors), scan.rows, scan.columns)
    require_held(2 * int(np.prod(shape, dtype=float)), path)
    counts = np.zeros(shape, np.uint32)
    for found in photons_in(file, scan):
        channel = found.step * len(detectors) + np.searchsorted(detectors, found.detector)
        _count(counts, found.frame, channel, found.row, found.column)
    used = np.flatnonzero(counts.any(axis=(0, 2, 3)))
    if not used.size:
        raise UnsupportedError(
            f"has {contents.photons:,} photons, and none inside a line of its scan. "
            "Check the detectors and the markers' wiring."
        )
    channels = [(int(n) // len(detectors), int(detectors[n % len(detectors)])) for n in used]
    return counts if len(used) == shape[1] else counts[:, used], channels


def _count(counts: np.ndarray, *index: np.ndarray) -> None:
    np.add.at(counts.reshape(-1), np.ravel_multi_index(index, counts.shape), np.uint32(1))


def _name(step: int, detector: int, steps: int) -> str:
    return f"Step {step + 1} detector {detector + 1}" if steps > 1 else f"Detector {detector + 1}"


def _axes(tags: dict[str, Any]) -> str:
    """The letters of frame, channel, row and column. Imspector labels them, fastest first."""
    labels = tags.get("UsrAIScanAx_Label")
    labels = labels if isinstance(labels, list) and len(labels) > 1 else ["X", "Y"]
    letters = [letter_of(label) for label in labels]
    column, row = (
        letter if letter in tuple("XYZT") else default
        for letter, default in zip(letters, "XY", strict=False)
    )
    # Frames that run through two axes cannot be told apart.
    outer = [letter_of(label) for label in labels[2:] if label not in ("", "None")] or ["T"]
    frame = outer[0] if len(outer) == 1 and outer[0] not in ("C", "H") else None
    return distinct_letters([column, row, "C", frame])[::-1]


def _image(common: ImageFile, data: Any, axes: str) -> ImageFile:
    """Without the first two axes, of frames and channels, where they have length 1."""
    index = tuple(slice(None) if side > 1 else 0 for side in data.shape[:2])
    kept = "".join(axis for axis, at in zip(axes, index, strict=False) if at) + axes[2:]
    return replace(common, data=data[index], axes=kept)


def _by_bin(path: Path, decay: _Decay) -> Any:
    scan = decay.scan
    sides = (1 if decay.sums_frames else scan.frames, len(decay.channels), decay.bins)
    sizes = list(zip("TCHYX", (*sides, scan.rows, scan.columns), strict=True))
    chunks = (1, 1, max(_CHUNK_BYTES // (4 * scan.rows * scan.columns), 1), scan.rows, scan.columns)
    return lazy_array(_read_bins, path, decay, sizes, "uint32", chunks=chunks)


def _read_bins(path: Path, decay: _Decay, key: Any) -> np.ndarray:
    scan = decay.scan

    def volume(index: tuple[int, ...], part: Any) -> np.ndarray:
        (step, detector), bins = decay.channels[index[1]], range(decay.bins)[part[0]]
        counts = np.zeros((len(bins), scan.rows, scan.columns), np.uint32)
        plane_of = np.full(decay.bins, -1)
        plane_of[part[0]] = range(len(bins))
        for found in photons_in(file, scan, None if decay.sums_frames else index[0]):
            plane = plane_of[found.bin // decay.binning]
            own = (plane >= 0) & (found.step == step) & (found.detector == detector)
            _count(counts, plane[own], found.row[own], found.column[own])
        return counts[:, part[1], part[2]]

    with _open(path) as file:
        lengths = 1 if decay.sums_frames else scan.frames, len(decay.channels)
        return by_planes(volume, lengths, 2, key)
