"""What a run reads is never replaced or deleted, under whatever name it is reached."""

import gc
import mmap
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import psutil
import zarr

from napari_smre.io.formats.ome_zarr import is_store
from napari_smre.io.reading import companions, read_calibration
from napari_smre.io.result_file import read_record

_Identity = tuple[int, int | str]
# References that lead from an array to its file number about ten. Further ones lead anywhere.
_DEEPEST = 16


class Inputs:
    """Files and stores that no output may be, hold or lie in."""

    def __init__(self, paths: Iterable[str | os.PathLike[str]]) -> None:
        self._paths = set(map(Path, paths))
        self._own: dict[_Identity, Path] = {}
        self._holding: dict[_Identity, Path] = {}

    def check(self, output: Path) -> None:
        """Raise if replacing what is at ``output`` would cost an input."""
        if (identity := _identity(output)) is None:
            return
        while self._paths:
            self._add(self._paths.pop())
        around = (self._own.get(_identity(folder) or identity) for folder in _folders(output))
        if identity in self._own:
            relation = "is an input"
        elif identity in self._holding:
            relation = f"holds the input {self._holding[identity]}"
        elif store := next(filter(None, around), None):
            relation = f"is part of the input {store}"
        else:
            return
        raise _refusal(output, relation)

    def _add(self, path: Path) -> None:
        linked = filter(Path.is_symlink, path.rglob("*")) if path.is_dir() else companions(path)
        for place in (path, *linked):
            if identity := _identity(place):
                self._own[identity] = path
                self._holding |= dict.fromkeys(filter(None, map(_identity, _folders(place))), path)


def check_not_copied_from(output: Path, image: Any) -> None:
    """Raise if the file holds this image. A copy in memory, as dask makes, forgets its file."""
    try:
        # A blank image is its own result, and a result can be made again.
        stored = [] if read_record(output) else [x.data.squeeze() for x in read_calibration(output)]
    except ValueError:
        return
    image = image.squeeze()
    middle = tuple(slice(max(side // 2 - 32, 0), side // 2 + 32) for side in image.shape[-2:])
    sample = (*[0] * (image.ndim - 2), *middle)
    for pixels in (each for each in stored if each.shape == image.shape):
        # The sample spares reading a large file that is another.
        if all(_are_equal(pixels[part], image[part]) for part in (sample, ...)):
            raise _refusal(output, "holds the input's pixels")


def _are_equal(first: Any, second: Any) -> bool:
    return bool(((first == second) | ((first != first) & (second != second))).all())


def _refusal(output: Path, relation: str) -> ValueError:
    return ValueError(f"{output} {relation}, and inputs are never replaced. Choose another name.")


def _identity(path: Path) -> _Identity | None:
    """The same for all names of a file. Some network drives number no files."""
    with suppress(OSError):
        stat = path.stat()
        return stat.st_dev, stat.st_ino or os.path.normcase(path.resolve())
    return None


def _folders(path: Path) -> set[Path]:
    """Those that hold the file itself, or a link on the way to it."""
    names = [path.absolute()]
    for name in names:
        for link in filter(Path.is_symlink, (name, *name.parents)):
            if (target := link.parent.resolve() / link.readlink()) not in names:
                names.append(target)
    return {folder for name in names for folder in _real_parents(name)}


def _real_parents(name: Path) -> Iterator[Path]:
    for step in (name, *name.parents):
        if step.name not in ("", ".."):
            folder = step.parent.resolve()
            yield from (folder, *folder.parents)


def files_behind(*arrays: Any) -> set[Path]:
    """The files and stores that open arrays read: memmap, zarr, HDF5, dask, and their wrappers.

    Libraries keep a file's name in ways of their own, so every reference is followed.
    """
    found: set[Path] = set()
    seen: dict[int, Any] = {}
    level = list(arrays)
    for _ in range(_DEEPEST):
        fresh = {id(each): each for each in level if id(each) not in seen}
        seen |= fresh
        level = []
        for each in fresh.values():
            if isinstance(each, str | os.PathLike):
                found.update(_as_input(each))
            else:
                level.extend(_references(each))
    return found


def _as_input(name: Any) -> Iterator[Path]:
    with suppress(OSError, TypeError, ValueError):
        path = Path(os.fsdecode(name).removeprefix("file://"))
        if path.name and (path.is_file() or (path.is_dir() and is_store(path))):
            yield path


def _references(holder: Any) -> Iterable[Any]:
    if isinstance(holder, type | ModuleType | CodeType):
        return ()
    if isinstance(holder, FunctionType):
        named = [holder.__globals__.get(name) for name in holder.__code__.co_names]
        data = [each for each in named if not callable(each)]
        return *data, holder.__closure__, holder.__defaults__, holder.__kwdefaults__
    if isinstance(holder, np.ndarray):
        return getattr(holder, "filename", None), holder.base
    if isinstance(holder, mmap.mmap):
        return _mapped_files(holder)
    if isinstance(holder, zarr.Array):
        # Only this array is read, and not its neighbours in the store.
        store = holder.store
        root = str(getattr(store, "root", None) or getattr(store, "path", ""))
        is_folder = root and Path(root).is_dir()
        return [Path(root, holder.path)] if is_folder else [store]
    package = type(holder).__module__.partition(".")[0]
    if package == "h5py":
        return [getattr(getattr(holder, "file", None), "filename", None)]
    if package in ("logging", "distributed", "asyncio", "threading"):
        return ()
    return gc.get_referents(holder)


def _mapped_files(memory: mmap.mmap) -> list[str]:
    """A bare mapping does not know its file. Linux does, and Windows replaces no mapped file."""
    with suppress(AttributeError, ValueError, psutil.Error):
        start = np.frombuffer(memory, np.uint8).ctypes.data
        maps = psutil.Process().memory_maps(grouped=False)
        return [each.path for each in maps if int(each.addr.partition("-")[0], 16) == start]
    return []
