"""The folder in which the tiles of an unfinished result collect, and from which a rerun resumes."""

import json
import math
import shutil
from contextlib import suppress
from dataclasses import dataclass, fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.base import tokenize

from napari_smre.imaging.notes import kinds_of, stored_notes
from napari_smre.imaging.objectives import method_of
from napari_smre.io.formats.lazy import array_name
from napari_smre.io.formats.ome_layout import OME_AXES, to_ome
from napari_smre.io.settings_codec import encode_settings
from napari_smre.io.zarr_arrays import open_level
from napari_smre.papc.convergence import norm
from napari_smre.pipeline.parts.plan import Part, Parts, Target
from napari_smre.pipeline.result import HISTORY_DTYPE, PICTURES, Result, Run, Status, with_pictures

_UNRECORDED = (*PICTURES, "noise", "psf", "history", "channels")
_RECORDED = [f.name for f in fields(Result) if f.name not in _UNRECORDED]


@dataclass(frozen=True)
class TileStore:
    """For each picture a zarr array with OME's axes, and for each tile a chunk and a record.

    ``axes`` and ``shape`` are in the order of the stack's array, which is that of a target.
    """

    folder: Path
    axes: str
    shape: tuple[int, ...]
    pictures: tuple[str, ...]

    @classmethod
    def create(cls, output: Path, parts: Parts, axes: str) -> "TileStore":
        """Make or reopen the store for this output. Other settings get a folder of their own."""
        stack = parts.stack
        method = version("napari-smre"), method_of(stack.settings.objective)
        run = method, encode_settings(stack.settings), stack.layout, parts.core
        folder = output.absolute().with_name(f"{output.name}.partial") / f"run-{tokenize(run)}"
        pictures = PICTURES if stack.settings.intervals else ("image",)
        store = cls(folder, "".join(axes[a] for a in stack.order), stack.array.shape, pictures)
        (folder / "records").mkdir(parents=True, exist_ok=True)
        sizes = to_ome(np.broadcast_to(0, store.shape), store.axes).shape
        chunks = dict(zip(store.axes[-len(parts.core) :], parts.core, strict=True))
        if len(parts.core) == 3:
            # Viewers and TIFF take a plane at a time.
            chunks["Z"] = 1
        stored = store.stored_axes
        shape = [sizes[OME_AXES.index(letter)] for letter in stored]
        for picture in pictures:
            # A future OME-Zarr. It lacks the metadata that make it one until it is complete.
            sides = [chunks.get(axis, 1) for axis in stored]
            open_level(folder / picture / "0", "a", shape, sides, stored)
        return store

    @property
    def stored_axes(self) -> str:
        present = {letter if letter in OME_AXES else "T" for letter in self.axes} | set("YX")
        return "".join(letter for letter in OME_AXES if letter in present)

    def array(self, picture: str = "image") -> zarr.Array:
        return zarr.open_array(str(self.folder / picture / "0"), mode="r+")

    def restore_part(self, part: Part) -> Run[Result]:
        """Restore and write a part, unless it is there already.

        The result's pictures are cut down to their norm, which is all that the tally needs.
        """
        raw = part.read()
        record = self.folder / "records" / f"{part.number}.json"
        # The seal ties a record to the very pixels that went in and came out, so neither
        # changed data nor a chunk lost in a crash can pass for done.
        inputs = tokenize(raw, part.choices)
        with suppress(OSError, ValueError, KeyError, TypeError, RuntimeError):
            saved = json.loads(record.read_text())
            if saved.pop("seal") == self._seal(inputs, part):
                return _as_norms(_from_record(saved, part, self.array()[self._key(part.target)]))
        result = yield from part.solve(raw)
        for picture in self.pictures:
            self.write(picture, part.target, getattr(result, picture))
        values = {name: getattr(result, name) for name in _RECORDED}
        values |= {"history": result.history.tolist(), "seal": self._seal(inputs, part)}
        values["note_kinds"] = kinds_of(result.notes)
        record.write_text(json.dumps(values, default=np.generic.item))
        return _as_norms(result)

    def write(self, picture: str, target: Target, pixels: np.ndarray) -> None:
        key = self._key(target)
        spanned = self.axes[-pixels.ndim :]
        kept = [letter for letter in self.stored_axes if letter in spanned]
        self.array(picture)[key] = pixels.transpose([spanned.index(letter) for letter in kept])

    def read(self, image: Path) -> da.Array:
        """The array in ``image``, lazily, in the order of the stack's array."""
        stored = sorted(self.axes, key=OME_AXES[1:].find)
        array = da.from_zarr(
            zarr.open_array(str(image / "0"), mode="r"), name=array_name(image, None)
        )
        array = array.reshape([self.shape[self.axes.index(letter)] for letter in stored])
        return array.transpose([stored.index(letter) for letter in self.axes])

    def remove(self) -> None:
        """Delete this and earlier attempts at the same output, and nothing else."""
        for attempt in self.folder.parent.glob("run-" + "[0-9a-f]" * 32):
            shutil.rmtree(attempt, ignore_errors=True)
        with suppress(OSError):
            self.folder.parent.rmdir()

    def _seal(self, inputs: str, part: Part) -> str:
        key = self._key(part.target)
        return tokenize(inputs, *(self.array(picture)[key] for picture in self.pictures))

    def _key(self, target: Target) -> tuple[Any, ...]:
        where: dict[str, Any] = dict(zip(self.axes, target, strict=True))
        folded = [axis for axis, letter in enumerate(self.axes) if letter not in OME_AXES[1:]]
        where["T"] = sum(
            where[self.axes[axis]] * math.prod(self.shape[later] for later in folded[n + 1 :])
            for n, axis in enumerate(folded)
        )
        return tuple(where.get(letter, 0) for letter in self.stored_axes)


def _as_norms(result: Result) -> Result:
    return with_pictures(result, lambda picture: np.array([norm(picture)]))


def _from_record(values: dict[str, Any], part: Part, image: Any) -> Result:
    values["status"] = Status(values["status"])
    values["notes"] = stored_notes(values["notes"], values.pop("note_kinds"))
    values["bound_history"] = tuple(map(tuple, values["bound_history"]))
    values["history"] = np.array(list(map(tuple, values["history"])), HISTORY_DTYPE)
    return Result(image=image, noise=part.choices.noise, **values)
