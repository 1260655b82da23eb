"""Smooth fields, held at evenly spaced knots and linear between them."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.sparse import csr_array


def interpolation(size: int, gap: float) -> csr_array:
    """From knots at most `gap` apart to an axis's pixels. Its transpose gives sums at the knots."""
    gaps = max(math.ceil((size - 1) / gap), 1)
    pixels, places = np.arange(size), np.linspace(0, gaps, size)
    before = np.minimum(places.astype(int), gaps - 1)
    shares = np.r_[1 + before - places, places - before].astype(np.float32)
    return csr_array((shares, (np.r_[pixels, pixels], np.r_[before, before + 1])))


def along(axis: int, matrix: csr_array, field: np.ndarray) -> np.ndarray:
    """The matrix times one axis of the field."""
    field = field.swapaxes(0, axis)
    product = matrix @ field.reshape(len(field), -1)
    return product.reshape(-1, *field.shape[1:]).swapaxes(0, axis)


class Knots:
    """A grid of knots over fields of one shape, at most `gaps` pixels apart along each axis."""

    def __init__(self, shape: Sequence[int], gaps: Iterable[float]) -> None:
        self._spreads = [interpolation(size, gap) for size, gap in zip(shape, gaps, strict=True)]

    def sums(self, field: np.ndarray) -> np.ndarray:
        """Each pixel shared among the knots around it."""
        for axis, spread in enumerate(self._spreads):
            field = along(axis, spread.T, field)
        return field

    def interpolated(self, values: np.ndarray) -> np.ndarray:
        """The field with these values at the knots."""
        for axis, spread in reversed(list(enumerate(self._spreads))):
            values = along(axis, spread, values)
        return np.ascontiguousarray(values)
