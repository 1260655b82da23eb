"""Intensities as 16-bit integers, for programs that take nothing else, and back."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import dask
import numpy as np

RECORD_KEY = "integer_scale"
_LARGEST = 65535


class IntegerScale(NamedTuple):
    """``intensity = offset + scale * stored``."""

    scale: float
    offset: float

    @classmethod
    def spanning(cls, image: Any) -> "IntegerScale":
        """The finest that clips nothing. Zero stays zero, unless there are negative values."""
        known = np.where(np.isfinite(image), image, 0)
        low, high = map(float, dask.compute(known.min(), known.max()))
        offset = min(low, 0.0)
        return cls((high - offset) / _LARGEST or 1.0, offset)

    def stored(self, image: Any) -> Any:
        """Pixels that have no value become 0."""
        steps = np.rint((image - self.offset) / self.scale)
        return np.where(np.isfinite(steps), steps, 0).clip(0, _LARGEST).astype(np.uint16)


def check_bits(bits: Any) -> None:
    if bits not in (16, 32):
        raise ValueError(f"bits must be 32 (floats) or 16 (scaled integers), not {bits!r}.")


def intensities(stored: Any, record: Any) -> Any:
    """What the pixels of an image with this record stand for. Other images stay as they are."""
    with suppress(KeyError, TypeError, ValueError):
        scale, offset = (float(record[RECORD_KEY][name]) for name in IntegerScale._fields)
        # Another program may have converted the pixels and kept the record.
        if stored.dtype.kind + str(stored.dtype.itemsize) == "u2" and math.isfinite(scale + offset):
            return stored.astype(np.float32) * np.float32(scale) + np.float32(offset)
    return stored
