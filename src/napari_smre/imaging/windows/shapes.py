"""The windows of the multiresolution test: squares, and strips along lines."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_smre.imaging.optics import Optics
from napari_smre.imaging.psf.base import PixelSize
from napari_smre.imaging.windows.boxes import (
    Box,
    add_shifted,
    flat_strides,
    relative_spacing,
    window_boxes,
    window_sums,
)

Path = tuple[tuple[int, ...], ...]
Scales = Mapping[float, range]

# A strip's width is the hypotenuse of so many FWHM, and of a thin structure in the finest pixels.
_WIDTH, _THIN = 0.85, 2.5
# A strip's length for each unit of its level, in widths.
_LENGTH = 0.56
# Shorter strips would be squares, and no specimen is straight along longer ones.
_LEAST_LEVEL, _GREATEST_LEVEL = 3, 32
# Each fan's scale, and the levels that have it. Bright filaments gain from the small strips, and
# the outlines of extended objects from the large ones.
_ONE_FAN = {1.0: range(_GREATEST_LEVEL + 1)}
_ALL_FANS = _ONE_FAN | {0.64: range(6, _GREATEST_LEVEL + 1), 1.67: range(13)}


@dataclass(frozen=True)
class Window:
    """The pixels that a `box` covers when it is placed at each offset of a `path`.

    A square is one box. A strip is its cross-section, placed at each pixel of a digital line.
    `level` is the one among the `levels` that it stands for.
    """

    box: Box
    path: Path
    level: int = field(compare=False)

    @classmethod
    def square(cls, box: Box, level: int) -> "Window":
        return cls(box, ((0,) * len(box),), level)

    @property
    def is_strip(self) -> bool:
        return len(self.path) > 1

    @property
    def area(self) -> int:
        return math.prod(self.box) * len(self.path)

    @cached_property
    def _offsets(self) -> np.ndarray:
        return np.array(self.path)

    @cached_property
    def sides(self) -> Box:
        """Those of the least box that holds the window. Its first pixel is the window's corner."""
        return tuple((self._offsets.max(axis=0) + self.box).tolist())

    def mask(self) -> np.ndarray:
        mask = np.zeros(self.sides, np.int8)
        pixels = self._offsets[:, None] + np.argwhere(np.ones(self.box))
        mask[tuple(pixels.T)] = 1
        return mask

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over the window at each corner where it lies wholly inside, in float64."""
        boxes = window_sums(values, self.box)
        if not self.is_strip:
            return boxes
        offsets, sums = self._offsets @ flat_strides(boxes.shape), np.empty(boxes.shape)
        add_shifted(sums.ravel()[: sums.size - offsets.max()], boxes.ravel(), 0, offsets)
        return sums[tuple(map(slice, np.subtract(values.shape, self.sides) + 1))]

    def blurred(self, kernel: np.ndarray) -> np.ndarray:
        """The kernel's sum over the window, at each corner where the two overlap."""
        return self.sums(np.pad(kernel, [(side - 1,) * 2 for side in self.sides]))


def window_shapes(
    shape: Sequence[int], levels: Sequence[int], optics: Optics, kind: str
) -> tuple[Window, ...]:
    """The squares from the finest, and then the strips if `kind` is "lines"."""
    boxes = window_boxes(shape, levels, optics.spacing)
    squares = [Window.square(box, level) for box, level in boxes.items()]
    lines = strips(shape, levels, optics, _WIDTH, _ALL_FANS) if kind == "lines" else ()
    return (*squares, *lines)


def window_count(
    shape: Sequence[int], levels: Sequence[int], pixel_size: PixelSize = None, kind: str = "squares"
) -> int:
    """How many windows lie wholly inside the image, at most.

    So that q does not depend on the PSF, strips count as if there were none: then the most fit.
    """
    sides = list(window_boxes(shape, levels, pixel_size))
    if kind == "lines":
        spacing = relative_spacing(shape, pixel_size)
        fans = _fans(levels, np.zeros(len(shape)), spacing, _ALL_FANS)
        sides += [strip.sides for strip in fans]
    return sum(math.prod(np.maximum(np.subtract(shape, box) + 1, 0).tolist()) for box in sides)


def extent(windows: Sequence[Window]) -> np.ndarray:
    """The longest side among these, along each axis."""
    return np.max([window.sides for window in windows], axis=0)


def strips(
    shape: Sequence[int],
    levels: Sequence[int],
    optics: Optics,
    fwhms: float,
    scales: Scales = _ONE_FAN,
) -> list[Window]:
    """Strips in the plane of the last two axes, where they fit the image."""
    found = dict.fromkeys(_fans(levels, fwhms * np.array(optics.fwhm), optics.spacing, scales))
    return [s for s in found if s.is_strip and np.less_equal(s.sides, shape).all()]


def _fans(
    levels: Sequence[int], blur: np.ndarray, spacing: Sequence[float], scales: Scales
) -> Iterator[Window]:
    """A strip at each angle, size and scale. `blur` is the PSF's part of the widths, in pixels."""
    sizes = _strip_sizes(levels) if len(spacing) > 1 else []
    for scale, served in scales.items():
        widths = scale * np.hypot((blur * spacing)[-2:], _THIN)
        for size, level in (pair for pair in sizes if pair[0] in served):
            # Any line through a strip's middle then stays within one of them to its ends.
            angles, length = 4 * math.ceil(size / 4), _LENGTH * size * widths.min()
            for turn in range(angles):
                yield Window(*_strip(math.pi * turn / angles, length, widths, spacing), level)


def _strip_sizes(levels: Sequence[int]) -> list[tuple[int, int]]:
    """Sizes with their levels. Each is at least twice the last, or it would test much the same."""
    chosen: list[tuple[int, int]] = []
    for level in sorted(levels, reverse=True):
        size = min(level, _GREATEST_LEVEL)
        if size >= _LEAST_LEVEL and (not chosen or 2 * size <= chosen[-1][0]):
            chosen.append((size, level))
    return chosen[::-1]


def _strip(
    angle: float, length: float, widths: np.ndarray, spacing: Sequence[float]
) -> tuple[Box, Path]:
    """Lengths are in the finest pixels. `widths` are those across each of the plane's axes."""
    heading = np.array([math.sin(angle), math.cos(angle)])
    width = math.hypot(*(widths * heading[::-1]))
    # One cross-section for each pixel of the axis along which the line runs the faster.
    pace = np.round(heading / spacing[-2:], 9)
    along, across = (-1, -2) if abs(pace[-1]) >= abs(pace[-2]) else (-2, -1)
    reach = int(length * abs(pace[along]) / 2)
    path = np.zeros((2 * reach + 1, len(spacing)), int)
    path[:, -2:] = np.rint(np.outer(np.arange(-reach, reach + 1), pace / pace[along]))
    section = [1] * len(spacing)
    section[across] = max(1, round(width / abs(heading[along]) / spacing[across]))
    return tuple(section), tuple(map(tuple, (path - path.min(axis=0)).tolist()))
