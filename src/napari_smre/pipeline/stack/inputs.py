"""The checks on an input image, made before any of it is read or copied."""

import math
import sys
from typing import TYPE_CHECKING, Any, TypeGuard, Union

import numpy as np

# dask.array takes a third of the start-up time, so the pipeline imports it only for lazy images.
if TYPE_CHECKING:
    import dask.array as da

Array = Union[np.ndarray, "da.Array"]

MAX_DIMENSIONS = 8
MAX_PIXELS = 2**40


def is_lazy(image: Any) -> TypeGuard["da.Array"]:
    return "dask.array" in sys.modules and isinstance(image, _dask_arrays().Array)


def as_lazy(image: Any, chunks: Any = None) -> "da.Array":
    # name=False spares reading the data to name them.
    return (
        image if is_lazy(image) else _dask_arrays().from_array(image, chunks or "auto", name=False)
    )


def _dask_arrays() -> Any:
    import dask.array

    return dask.array


def as_image(image: Any) -> Array:
    """The input as a numpy or dask array of real numbers, with masked pixels as NaN."""
    if not isinstance(getattr(image, "dtype", None), np.dtype) or not hasattr(image, "shape"):
        image = np.asarray(image)
    _check(image.dtype, tuple(image.shape))
    if not isinstance(image, np.ndarray):
        image = as_lazy(image, getattr(image, "chunks", None))  # zarr, HDF5 and the like.
        is_masked = isinstance(image._meta, np.ma.MaskedArray)
        image = _dask_arrays().ma.filled(image.astype(float), np.nan) if is_masked else image
    else:
        is_masked = np.ma.is_masked(image)
        image = np.asarray(np.ma.filled(image.astype(float), np.nan) if is_masked else image)
    return image.view(np.uint8) if image.dtype == bool else image


def is_persisted(image: Array) -> bool:
    """Whether the pixels live on the workers of a cluster, as futures."""
    layers = image.dask.layers.values() if is_lazy(image) else ()
    tasks = (task for layer in layers if layer.is_materialized() for task in layer.values())
    return any(hasattr(task, "client") for task in tasks)


def _check(dtype: np.dtype, shape: tuple[int, ...]) -> None:
    if dtype.kind not in "biuf":
        raise ValueError(
            f"The image holds {dtype.name} values. Give an array of real numbers: "
            "counts or intensities."
        )
    if not 1 <= len(shape) <= MAX_DIMENSIONS:
        raise ValueError(f"The image has {len(shape)} axes. Give from 1 to {MAX_DIMENSIONS}.")
    pixels = math.prod(shape)
    if math.isnan(pixels):
        raise ValueError("The dask array's shape is unknown. Call compute_chunk_sizes() on it.")
    if pixels == 0:
        raise ValueError(f"The image of shape {shape} is empty. Check the crop or the file.")
    if pixels > MAX_PIXELS:
        raise ValueError(
            f"The image of shape {shape} is above the limit of {MAX_PIXELS:.1e} pixels. "
            "Restore it in parts."
        )
