"""One image of a batch: whether its output is done, and writing it if not."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from napari_smre.batch.request import Request
from napari_smre.io.formats.integer_scale import RECORD_KEY
from napari_smre.io.locks import exclusive
from napari_smre.io.protection import Inputs
from napari_smre.io.reading import ImageFile, read_calibration
from napari_smre.io.result_file import FORMAT, read_record, save_result
from napari_smre.io.settings_codec import decode_settings, encode_settings
from napari_smre.io.settings_file import predates_method
from napari_smre.io.stores import restore_to_store
from napari_smre.pipeline.restore import run
from napari_smre.pipeline.result import Result, Run, Status
from napari_smre.pipeline.settings import Settings

_SCALE = "Intensity = {offset:.6g} + {scale:.6g} × the stored integer."


@dataclass
class Job:
    """A raw image with its complete settings, and the path of its result."""

    image: ImageFile
    settings: Settings
    path: Path
    request: Request
    inputs: Inputs
    notes: list[str] = field(default_factory=list)
    is_new: bool = False
    _result: Result | None = None

    def write(self) -> Run[dict[str, Any]]:
        """Write the result unless the very same is there, and give its record."""
        if self.existing(self.path, FORMAT):
            self.notes.append("Already done.")
        else:
            yield from self._write()
            self.is_new = True
        record = read_record(self.path) or {}
        if RECORD_KEY in record:
            self.notes.append(_SCALE.format_map(record[RECORD_KEY]))
        return record

    def _write(self) -> Run[None]:
        image, settings, path, request = self.image, self.settings, self.path, self.request
        how: dict[str, Any] = {"overwrite": request.overwrite, "bits": request.bits}
        if path.suffix.lower() == ".zarr" or not isinstance(image.data, np.ndarray):
            stored = restore_to_store(image, path, settings, client=request.client, **how)
            self._result = yield from stored
            return
        with exclusive(path, "run"):
            save_result(
                path,
                (yield from self.restored()),
                settings,
                pixel_size=image.pixel_size,
                channel_names=image.channel_names,
                source=image,
                **how,
            )

    def restored(self) -> Run[Result]:
        """The result. One that an earlier batch wrote is worked out again, as files hold less."""
        if self._result is None:
            self._result = yield from run(
                self.image.data, self.settings, client=self.request.client
            )
        return self._result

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
        if others := [name for name, value in wanted.items() if saved[name] != value]:
            return f"was made with other settings ({', '.join(others)})"
        if (record["source"] or {}).get("fingerprint") != self.image.fingerprint:
            return "was not made from this input as it is now"
        if record["format"] == FORMAT and predates_method(record):
            return "was made by an older method"
        if record["format"] == FORMAT and (RECORD_KEY in record) != (self.request.bits == 16):
            return f"is not in {self.request.bits} bits"
        return ""


def _whole_record(path: Path, format: str) -> dict[str, Any] | None:
    try:
        read_calibration(path)  # A copy that was cut short still has its record.
        record = read_record(path)
    except ValueError:
        return None
    return record if record and record["format"] == format else None
