"""One image of a batch: whether its output is done, and writing it if not."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_smre.batch.psf import disagreements
from napari_smre.batch.request import Request
from napari_smre.imaging.notes import Kind
from napari_smre.imaging.objectives import is_current
from napari_smre.io.formats.integer_scale import RECORD_KEY
from napari_smre.io.locks import exclusive
from napari_smre.io.protection import Inputs
from napari_smre.io.reading import ImageFile, read_calibration
from napari_smre.io.result_file import FORMAT, read_record, save_result
from napari_smre.io.settings_codec import decode_settings, encode_settings
from napari_smre.io.stores import restore_to_store
from napari_smre.pipeline.restore import run
from napari_smre.pipeline.result import Run, Status
from napari_smre.pipeline.settings import Settings

_SCALE = "Intensity = {offset:.6g} + {scale:.6g} × the stored integer."
_PSF_DISPUTED = {Kind.PSF_NARROWED.name, Kind.PSF_TOO_WIDE.name}


@dataclass
class Job:
    """A raw image with its complete settings, and the path of its result."""

    image: ImageFile
    settings: Settings
    path: Path
    request: Request
    inputs: Inputs
    checks_psf: bool
    notes: list[str] = field(default_factory=list)
    is_new: bool = False
    _record: dict[str, Any] = field(default_factory=dict)

    def write(self) -> Run[dict[str, Any]]:
        """Write the result unless the very same is there, and give its record."""
        if self.existing(self.path, FORMAT):
            self.notes.append("Already done.")
        else:
            yield from self._write()
            self.is_new = True
        record = self._record = read_record(self.path) or {}
        if RECORD_KEY in record:
            self.notes.append(_SCALE.format_map(record[RECORD_KEY]))
        return record

    def _write(self) -> Run[None]:
        image, settings, path, request = self.image, self.settings, self.path, self.request
        how: dict[str, Any] = {"overwrite": request.overwrite, "bits": request.bits}
        notes = list(request.notes)
        if self.checks_psf:
            notes += yield from disagreements(image, settings)
        if path.suffix.lower() == ".zarr" or not isinstance(image.data, np.ndarray):
            yield from restore_to_store(
                image, path, settings, client=request.client, notes=notes, **how
            )
            return
        with exclusive(path, "run"):
            result = yield from run(image.data, settings, client=request.client)
            save_result(
                path,
                replace(result, notes=(*result.notes, *notes)),
                settings,
                pixel_size=image.pixel_size,
                channel_names=image.channel_names,
                source=image,
                **how,
            )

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
        # Where the data agree with the PSF, it changes nothing whether that may be narrowed.
        if not _PSF_DISPUTED & set((self._record or record).get("note_kinds", ())):
            del wanted["narrow_psf"]
        if others := [name for name, value in wanted.items() if saved[name] != value]:
            return f"was made with other settings ({', '.join(others)})"
        if (record["source"] or {}).get("fingerprint") != self.image.fingerprint:
            return "was not made from this input as it is now"
        if record["format"] != FORMAT:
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
