"""The square windows of the multiresolution test, sums over them, and the threshold q."""

from collections.abc import Sequence

import numba
import numpy as np
from scipy.special import ndtr, ndtri

from napari_smre.imaging.psf.base import PixelSize

Box = tuple[int, ...]


def relative_spacing(shape: Sequence[int], pixel_size: PixelSize) -> tuple[float, ...]:
    """Each axis's pixel size in units of the finest one."""
    if not isinstance(pixel_size, Sequence):
        return (1.0,) * len(shape)
    if len(pixel_size) != len(shape):
        raise ValueError(
            f"pixel_size has {len(pixel_size)} entries for {len(shape)} space axes. "
            "Give one number, or one for each space axis."
        )
    return tuple(size / min(pixel_size) for size in pixel_size)


def window_boxes(
    shape: Sequence[int], levels: Sequence[int], pixel_size: PixelSize = None
) -> dict[Box, int]:
    """The window shapes, each with its level: square in nm, and cut to fit a thin image.

    A level that exceeds the image on every axis is dropped, unless no other is left.
    """
    spacing = relative_spacing(shape, pixel_size)
    boxes: dict[Box, int] = {}
    for level in levels:
        sides = [max(1, round(level / step)) for step in spacing]
        fits = any(side <= n > 1 for side, n in zip(sides, shape, strict=True))
        if fits or not boxes:
            boxes.setdefault(tuple(map(min, sides, shape)), level)
    return boxes


def q_from_confidence(confidence: float, count: int) -> float:
    """The q at which, by the union bound, the truth passes `count` two-sided tests at once."""
    return float(-ndtri((1 - confidence) / (2 * count)))


def confidence_from_q(q: float, count: int) -> float:
    """The inverse of `q_from_confidence`; 0 where q is too small to guarantee anything."""
    return max(0.0, float(1 - 2 * count * ndtr(-q)))


def window_sums(values: np.ndarray, box: Box) -> np.ndarray:
    """The sum over every window that lies wholly inside, in float64."""
    sums = np.asarray(values, np.float64)
    for axis, side in enumerate(box):
        # Each binary digit of the side doubles the run. That is faster than running sums.
        sums = single = sums.swapaxes(0, axis)
        run = 1
        for digit in f"{side:b}"[1:]:
            sums, run = sums[:-run] + sums[run:], 2 * run
            if digit == "1":
                sums, run = sums[:-1] + single[run:], run + 1
        sums = sums.swapaxes(0, axis)
    return sums


def flat_strides(shape: Sequence[int]) -> np.ndarray:
    """What a step along each axis adds to a flat index."""
    return np.cumprod((1, *shape[:0:-1]))[::-1]


@numba.njit(nogil=True, cache=True)
def add_shifted(out: np.ndarray, source: np.ndarray, start: int, offsets: np.ndarray) -> None:
    """``out[i] = Σ source[start + offset + i]``, four at a time to spare stores."""
    out[:] = 0
    whole = offsets.size // 4 * 4
    for k in range(0, whole, 4):
        a, b = source[start + offsets[k] :], source[start + offsets[k + 1] :]
        c, d = source[start + offsets[k + 2] :], source[start + offsets[k + 3] :]
        for i in range(out.size):
            out[i] += (a[i] + b[i]) + (c[i] + d[i])
    for k in range(whole, offsets.size):
        a = source[start + offsets[k] :]
        for i in range(out.size):
            out[i] += a[i]
