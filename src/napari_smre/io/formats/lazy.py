"""Dask arrays over files that any process can read, because they hold no open handle."""

import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

LAZY_BYTES = 128 * 2**20
_CHUNK_BYTES = 4 * 2**20
# Deflate packs no tighter than this. Small images may be emptier still, and do no harm.
_TIGHTEST_PACKING, _HARMLESS_BYTES = 1100, 256 * 2**20


@dataclass(frozen=True)
class _Stored:
    read_part: Callable[[Path, Any, Any], np.ndarray]
    path: Path
    series: Any
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self.read_part(self.path, self.series, key), dtype=self.dtype)


def require_held(size: int, path: Path, *, is_compressed: bool = True) -> None:
    """Refuse a header that claims more bytes than its file can hold, before any are allocated."""
    held = path.stat().st_size
    if size > (max(held * _TIGHTEST_PACKING, _HARMLESS_BYTES) if is_compressed else held):
        raise EOFError(f"it claims {size / 1e6:,.3f} MB of pixels in {held / 1e6:,.3f} MB")


def by_planes(
    read_plane: Callable[[tuple[int, ...], Any], np.ndarray],
    shape: Sequence[int],
    leading: int,
    key: Any,
) -> np.ndarray:
    """Part of an array whose planes ``read_plane(index, slices)`` gives, by the leading axes."""
    spans = [at if isinstance(at, slice) else slice(at, at + 1) for at in key]
    ranges = [range(side)[at] for side, at in zip(shape[:leading], spans, strict=False)]
    part = tuple(spans[leading:])
    planes = np.array([read_plane(index, part) for index in itertools.product(*ranges)])
    planes = planes.reshape(*map(len, ranges), *planes.shape[1:])
    return planes[tuple(slice(None) if isinstance(at, slice) else 0 for at in key)]


def loaded_if_small(
    read_part: Callable[[Path, Any, Any], np.ndarray],
    path: Path,
    series: object,
    sizes: list[tuple[str, int]],
    dtype: Any,
    lazy: bool,
) -> Any:
    """A `lazy_array` if it is large or asked for, else its values."""
    shape, dtype = tuple(length for _, length in sizes), np.dtype(dtype)
    if lazy or math.prod(shape) * dtype.itemsize > LAZY_BYTES:
        return lazy_array(read_part, path, series, sizes, dtype)
    return _Stored(read_part, path, series, shape, dtype)[(slice(None),) * len(shape)]


def array_name(path: Path, series: object) -> str:
    """A dask name that changes when the file, or any file in the folder, does."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    stamps = [(stat.st_size, stat.st_mtime_ns) for stat in map(Path.stat, files)]
    return "file-" + hashlib.sha256(ascii((str(path), series, stamps)).encode()).hexdigest()


def lazy_array(
    read_part: Callable[[Path, Any, Any], np.ndarray],
    path: Path,
    series: object,
    sizes: list[tuple[str, int]],
    dtype: Any,
    stored_chunks: tuple[int, ...] | None = None,
    *,
    chunks: tuple[int, ...] | None = None,
) -> da.Array:
    """An array whose chunks come from ``read_part(path, series, slices)``.

    ``sizes`` has each axis's letter and length. Unless given, chunks follow those stored.
    """
    path = path.resolve()
    shape = tuple(length for _, length in sizes)
    dtype = np.dtype(dtype).newbyteorder("=")
    wanted = tuple(
        "auto" if letter in "ZYXS" else stored
        for (letter, _), stored in zip(sizes, stored_chunks or (1,) * len(shape), strict=True)
    )
    return da.from_array(
        _Stored(read_part, path, series, shape, dtype),
        chunks=chunks
        or da.core.normalize_chunks(wanted, shape, _CHUNK_BYTES, dtype, stored_chunks),
        name=array_name(path, series),
        fancy=False,
        meta=np.empty((0,) * len(shape), dtype),
    )
