"""Making arrays with either zarr 2 or zarr 3, whichever a lab's napari came with."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import zarr

# Only zarr 3 has the format of OME-Zarr 0.5.
HAS_FORMAT_3 = int(zarr.__version__.split(".")[0]) >= 3


def open_level(
    path: Path,
    mode: Any,
    shape: Sequence[int],
    chunks: Sequence[int],
    axes: str,
    dtype: Any = "float32",
) -> zarr.Array:
    """An array, made if `mode` is "w" or there is none."""
    options: dict[str, Any] = {"dimension_separator": "/"}
    if HAS_FORMAT_3:
        options = {"dimension_names": tuple(axes.lower())}
    return zarr.open_array(
        str(path), mode=mode, shape=tuple(shape), chunks=tuple(chunks), dtype=dtype, **options
    )
