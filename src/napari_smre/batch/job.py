"""One image of a batch: whether its output is done, and writing it if not."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np

from napari_smre.batch.psf import disagreements
from napari_smre.batch.request import Request
from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.objectives import is_current
from napari_smre.io.channel_notes import channel_names, merged
from napari_smre.io.formats.integer_scale import RECORD_KEY
from napari_smre.io.locks import exclusive
from napari_smre.io.protection import Inputs
from napari_smre.io.reading import ImageFile, read_calibration
from napari_smre.io.result_file import (
    FORMAT,
    INTERVAL_FORMAT,
    picture_paths,
    picture_record,
    read_record,
    save_result,
)
from napari_smre.io.settings_codec import decode_settings, encode_settings
from napari_smre.io.stores import restore_to_store
from napari_smre.pipeline.restore import run
from napari_smre.pipeline.result import Result, Run, Status
from napari_smre.pipeline.settings import Settings

_SCALE = "Intensity = {offset:.6g} + {scale:.6g} × the stored integer."
_PSF_DISPUTED = {Kind.PSF_NARROWED.name, Kind.PSF_TOO_WIDE.name}


@dataclass
class Job:
    """A raw image with its complete settings, and the path of its result.

    ``label`` is the file as it was named, and the image's name if the file has several.
    Its row's message begins with ``notes``, and ends with ``written``, on its files.
    """

    label: tuple[str, str]
    image: ImageFile
    settings: Settings
    path: Path
    request: Request
    inputs: Inputs
    checks_psf: bool
    notes: list[str] = field(default_factory=list)
    written: list[str] = field(default_factory=list)
    is_new: bool = False
    _record: dict[str, Any] = field(default_factory=dict)

    def write(self) -> Run[dict[str, Any]]:
        """Write those of the result's files that are not there yet, and give its record."""
        paths = picture_paths(self.path, self.settings.intervals)
        done = [x for x, path in paths.items() if self.existing(path, picture_record(x)["format"])]
        if len(done) == len(paths):
            self.notes.append("Already done.")
        else:
            yield from self._write(paths, done)
        self.is_new = "image" not in done
        record = self._record = read_record(self.path) or {}
        if RECORD_KEY in record:
            self.written.append(_SCALE.format_map(record[RECORD_KEY]))
        if self.settings.intervals:
            self.written.append(f"The interval is in {paths['low'].name} and {paths['high'].name}.")
        return record

    def _write(self, paths: dict[str, Path], done: list[str]) -> Run[None]:
        image, settings, request = self.image, self.settings, self.request
        how: dict[str, Any] = {"overwrite": request.overwrite, "bits": request.bits}
        disputes = (yield from disagreements(image, settings)) if self.checks_psf else []
        amend = partial(self._noted, disputes)
        if self.path.suffix.lower() == ".zarr" or not isinstance(image.data, np.ndarray):
            yield from restore_to_store(
                image, self.path, settings, client=request.client, amend=amend, done=done, **how
            )
            return
        with exclusive(self.path, "run"):
            result = amend((yield from run(image.data, settings, client=request.client)))
            for picture in (picture for picture in paths if picture not in done):
                save_result(
                    paths[picture],
                    result,
                    settings,
                    pixel_size=image.pixel_size,
                    channel_names=image.channel_names,
                    source=image,
                    picture=picture,
                    **how,
                )

    def _noted(self, disputes: list[list[Note]], result: Result) -> Result:
        """With the batch's notes, and with each channel's on its PSF."""
        shared, names = self.request.notes, channel_names(self.image.channel_names, len(disputes))
        pairs = zip(result.channels, chain(disputes, repeat(())), strict=False)
        channels = tuple(replace(x, notes=(*x.notes, *shared, *own)) for x, own in pairs)
        notes = (*result.notes, *shared, *merged(disputes, names))
        return replace(result, notes=notes, channels=channels)

    def note_outdated(self, beside: Iterable[Path]) -> None:
        """Say which of our files beside the result belong to an earlier one. None is deleted."""
        for path in filter(Path.exists, beside):
            with suppress(ValueError, KeyError):
                if not (record := read_record(path)):
                    continue
                if record["format"] != INTERVAL_FORMAT:  # A map may have windows of its own.
                    record["settings"]["windows"] = self.settings.windows
                if self.difference(record):
                    self.notes.append(f"{path.name} is left from an earlier run, and is outdated.")

    def existing(self, path: Path, format: str) -> dict[str, Any] | None:
        """The record at ``path`` if that is done, or None if it may be written. Else raises."""
        if not path.exists():
            return None
        record = _whole_record(path, format)
        if not (difference := self.difference(record)):
            return record
        self.inputs.check(path)
        if not self.request.overwrite:
            raise ValueError(f"{path} exists and {difference}. {self.request.remedies.overwrite}")
        return None

    def difference(self, record: dict[str, Any] | None) -> str:
        """Why an output with this record is not the one asked for; empty if it is."""
        if record is None or record.get("status") == Status.STOPPED:
            return "is not a finished result"
        # Decoding fills in what an older version did not have.
        saved = encode_settings(decode_settings(record["settings"]))
        wanted = encode_settings(self.settings)
        del wanted["intervals"]  # It only adds files.
        # Where the data agree with the PSF, it changes nothing whether that may be narrowed.
        if not _PSF_DISPUTED & set((self._record or record).get("note_kinds", ())):
            del wanted["narrow_psf"]
        if others := [name for name, value in wanted.items() if saved[name] != value]:
            return f"was made with other settings ({', '.join(others)})"
        if (record["source"] or {}).get("fingerprint") != self.image.fingerprint:
            return "was not made from this input as it is now"
        if record["format"] not in (FORMAT, INTERVAL_FORMAT):
            return ""
        if not is_current(record.get("method"), self.settings.objective):
            return "was made by an older method"
        if (RECORD_KEY in record) != (self.request.bits == 16):
            return f"is not in {self.request.bits} bits"
        return ""


def _whole_record(path: Path, format: str) -> dict[str, Any] | None:
    try:
        read_calibration(path)  # A copy that was cut short still has its record.
        record = read_record(path)
    except ValueError:
        return None
    return record if record and record["format"] == format else None
