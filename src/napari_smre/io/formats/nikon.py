"""Nikon .nd2 files. Stage positions are an axis, P."""

import math
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_smre.io.formats.lazy import by_planes, loaded_if_small, require_held
from napari_smre.io.image_file import (
    ImageFile,
    Microscope,
    UnsupportedError,
    distinct_letters,
    number,
    pixel_sizes,
    positions,
    seconds,
)

# The first ones were JPEG 2000 files with boxes of their own.
_LEGACY = b"\0\0\0\x0cjP  "
SIGNATURES = (b"\xda\xce\xbe\x0a", _LEGACY)
# The last 40 bytes of a finished file start with one of these.
_ENDINGS = (b"ND2 CHUNK MAP SIGNATURE 0000001!", b"LABORATORY IMAGING ND BOX MAP 00")
_LOOPS = {"TimeLoop": "T", "NETimeLoop": "T", "ZStackLoop": "Z", "XYPosLoop": "P"}
# What a frame's own rows or columns may run along, by Nikon's number.
_PICTURE_AXES = {2: "T", 3: "Z"}
_FRAME, _TIMES = b"ImageDataSeq|", b"CustomData|AcqTimesCache!"
_CHUNK = struct.Struct("<4xIQ")


class _Frames(NamedTuple):
    """The lengths of the loops, slowest first; a frame's shape as CYXS; the frames not stored."""

    loops: tuple[int, ...]
    shape: tuple[int, int, int, int]
    missing: frozenset[int]


def read(path: Path, lazy: bool) -> list[ImageFile]:
    import nd2

    _check_whole(path)
    with nd2.ND2File(path) as file:
        places = _frame_places(file)
        if not places:
            return []
        letters, frames, notes = _frames(file, set(places))
        _check_frames(file, path, frames, len(places))
        picture = _picture(file)
        row, column = (_PICTURE_AXES.get(picture.get(f"Picture{a}Axis", 0), a) for a in "YX")
        axes = distinct_letters([*letters, "C", row, column, "S"])
        sizes = list(zip(axes, (*frames.loops, *frames.shape), strict=True))
        dtype = np.result_type(file.dtype, *["f4"] * bool(frames.missing))
        data = loaded_if_small(_read_part, path, frames, sizes, dtype, lazy)
        kept = "".join(axis for axis, side in sizes if side > 1 or axis in axes[-3:-1])
        time_step = None
        if "T" in letters and "T" in kept:
            stride = math.prod(frames.loops[letters.index("T") + 1 :])
            numbers = [stride * n for n in range(frames.loops[letters.index("T")])]
            time_step = _time_step(
                file, path, {n: places[n] for n in numbers if n in places}, notes
            )
        elif "T" in kept:
            time_step = seconds(picture.get("TimeAxisCalibration"), "ms")
        channels = file.metadata.channels or []
        names = tuple(each.channel.name for each in channels)
        is_named = len(channels) == frames.shape[0]
        return [
            ImageFile(
                data[tuple(slice(None) if axis in kept else 0 for axis in axes)],
                kept,
                {axis: nm for axis, nm in _pixel_sizes(file, picture).items() if axis in kept},
                channel_names=names if is_named and "C" in kept else (),
                optics=tuple(map(_optics, channels)) if is_named else (),
                position=_position(file, picture),
                time_step=time_step,
                notes=tuple(notes),
            )
        ]


def _check_whole(path: Path) -> None:
    with path.open("rb") as file:
        start = file.read(len(_LEGACY))
        file.seek(max(path.stat().st_size - 40, 0))
        if file.read().startswith(_ENDINGS):
            return
    if start == _LEGACY and path.suffix.lower() != ".nd2":
        raise UnsupportedError("is a JPEG 2000 image. Export it as OME-TIFF.")
    raise EOFError("it ends before its table of frames")


def _frame_places(file: Any) -> dict[int, int]:
    """The place in the file of each frame that is stored. nd2 gives zeros for the others."""
    if file.is_legacy:
        return dict.fromkeys(range(file.attributes.sequenceCount), 0)
    chunks = file._rdr.chunkmap.items()
    return {int(name[len(_FRAME) : -1]): at for name, (at, _) in chunks if name.startswith(_FRAME)}


def _frames(file: Any, stored: set[int]) -> tuple[list[str | None], _Frames, list[str]]:
    """The loops' letters and lengths as acquired. The experiment gives them as planned."""
    planned = [loop for loop in file.experiment if loop.count > 1]
    letters, loops = [_LOOPS.get(loop.type) for loop in planned], [loop.count for loop in planned]
    notes, count = [], max(stored) + 1
    if count < math.prod(loops):
        notes.append(f"The run was stopped after {count} of {math.prod(loops)} frames.")
    elif count > math.prod(loops) and letters[:1] != ["T"]:
        letters, loops = [None, *letters], [1, *loops]
    for n in range(len(loops)):
        loops[n] = math.ceil(count / math.prod(loops[n + 1 :]))
        if loops[n] > 1:
            break
    if math.prod(loops) > 1000 * len(stored):
        raise EOFError(f"it claims {math.prod(loops):,} frames, and holds {len(stored):,}")
    if missing := frozenset(range(math.prod(loops))) - stored:
        notes.append(f"{len(missing)} frames were not acquired; they are missing data.")
    shown = file.attributes
    samples = 3 if file.components_per_channel == 3 else 1
    shape = shown.componentCount // samples, shown.heightPx, shown.widthPx, samples
    return letters, _Frames(tuple(loops), shape, missing), notes


def _check_frames(file: Any, path: Path, frames: _Frames, stored: int) -> None:
    compression = file.attributes.compressionType
    if compression == "lossy":
        raise UnsupportedError("has lossy compression. Export it as OME-TIFF.")
    size = stored * math.prod(frames.shape) * file.dtype.itemsize
    require_held(size, path, is_compressed=file.is_legacy or compression == "lossless")


def _picture(file: Any) -> dict[str, Any]:
    """Nikon's own record of the first frame."""
    if file.is_legacy:
        return file.frame_metadata(0)
    name = "ImageMetadataSeqLV|0" if file.version >= (3, 0) else "ImageMetadataSeq|0"
    found = file.unstructured_metadata(include={name})[name]
    return found if "Calibration" in found else next(iter(found.values()))


def _pixel_sizes(file: Any, picture: dict[str, Any]) -> dict[str, float]:
    lateral = picture.get("Calibration") if picture.get("Calibrated") else None
    stacks = (loop.parameters.stepUm for loop in file.experiment if loop.type == "ZStackLoop")
    depth = next(stacks, max(number(picture.get("ZAxisCalibration")), 0))
    return pixel_sizes({"X": (lateral, "um"), "Y": (lateral, "um"), "Z": (depth, "um")})


def _position(file: Any, picture: dict[str, Any]) -> dict[str, float]:
    place = [picture.get(f"{axis}Pos") for axis in "XYZ"]
    # nd2 knows where a stack begins, but tells only for a frame that has a time.
    if not file.is_legacy and _TIMES in file._rdr.chunkmap and file._rdr._cached_frame_times():
        place = file.frame_metadata(0).channels[0].position.stagePositionUm
    return positions({axis: (um, "um") for axis, um in zip("XYZ", place, strict=True)})


def _time_step(file: Any, path: Path, places: dict[int, int], notes: list[str]) -> float | None:
    """The usual time between these frames. The period that was asked for may not have been kept."""
    for times in _frame_times(file, path, places):
        gaps = np.diff(times)
        if gaps.size and (gaps > 0).all():
            if np.ptp(gaps) > 0.2 * np.median(gaps):
                shortest, longest = gaps.min() / 1e3, gaps.max() / 1e3
                notes.append(f"The time steps vary from {shortest:.3g} to {longest:.3g} s.")
            return seconds(np.median(gaps), "ms")
    notes.append("The file has no frame times, so the time step is unknown.")
    return None


def _frame_times(file: Any, path: Path, places: dict[int, int]) -> list[list[float]]:
    """The frames' times in ms, from each record of them that the file has."""
    if file.is_legacy:
        return [[number(file.frame_metadata(n).get("TimeMSec")) for n in places]]
    listed = file._rdr._cached_frame_times() if _TIMES in file._rdr.chunkmap else []
    stamps = []
    with path.open("rb") as stream:
        for at in places.values():
            stream.seek(at)
            name_length, _ = _CHUNK.unpack(stream.read(_CHUNK.size))
            stream.seek(name_length, 1)
            stamps.append(struct.unpack("<d", stream.read(8))[0])
    measured = (
        loop.parameters.periodDiff.avg for loop in file.experiment if loop.type == "TimeLoop"
    )
    return [[listed[n] for n in places if n < len(listed)], stamps, [0, number(next(measured, 0))]]


def _optics(described: Any) -> Microscope:
    channel, na = described.channel, described.microscope.objectiveNumericalAperture
    return Microscope(na, channel.excitationLambdaNm, channel.emissionLambdaNm)


def _read_part(path: Path, frames: _Frames, key: Any) -> np.ndarray:
    import nd2

    numbers = np.arange(math.prod(frames.loops)).reshape(frames.loops)
    _, rows, columns, samples = frames.shape
    with nd2.ND2File(path) as file:

        def plane(index: tuple[int, ...], part: Any) -> np.ndarray:
            if numbers[index] in frames.missing:
                return np.full(frames.shape, np.nan, np.float32)[part]
            frame = file.read_frame(int(numbers[index]))
            frame = frame.reshape(file.attributes.channelCount or 1, rows, columns, -1)
            # Components that are not colours are channels.
            frame = np.moveaxis(frame, -1, 1) if samples == 1 else frame
            return np.array(frame.reshape(frames.shape)[part])

        return by_planes(plane, frames.loops, len(frames.loops), key)
