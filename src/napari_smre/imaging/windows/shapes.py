"""The windows of the multiresolution test: squares, and strips along lines."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_smre.imaging.optics import Optics
from napari_smre.imaging.windows.boxes import Box, window_boxes, window_sums

# A strip's width in FWHM, which gathers a blurred line's light at the best signal to noise.
_WIDTH = 1.2
# A strip's length for each unit of its level, in FWHM.
_LENGTH = 2 / 3
# Shorter strips add nothing to the squares, and no specimen is straight along longer ones.
_LEVELS = range(4, 33)
_ANGLES = 1.0


@dataclass(frozen=True)
class Window:
    """The pixels that a `box` covers when it is placed at each offset of a `path`.

    A square is one box. A strip is its cross-section, placed at each pixel of a digital line.
    `level` is the one among the `levels` that it stands for.
    """

    box: Box
    path: tuple[tuple[int, ...], ...]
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
    def sides(self) -> Box:
        """Those of the least box that holds the window. Its first pixel is the window's corner."""
        return tuple((np.max(self.path, axis=0) + self.box).tolist())

    def mask(self) -> np.ndarray:
        mask = np.zeros(self.sides, np.int8)
        for offset in self.path:
            mask[tuple(slice(o, o + n) for o, n in zip(offset, self.box, strict=True))] = 1
        return mask

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sum over the window at each corner where it lies wholly inside, in float64."""
        boxes = window_sums(values, self.box)
        if not self.is_strip:
            return boxes
        sums = np.zeros(np.maximum(np.subtract(values.shape, self.sides) + 1, 0))
        for offset in self.path:
            sums += boxes[tuple(slice(o, o + n) for o, n in zip(offset, sums.shape, strict=True))]
        return sums

    def blurred(self, kernel: np.ndarray) -> np.ndarray:
        """The kernel's sum over the window, at each corner where the two overlap."""
        return self.sums(np.pad(kernel, [(side - 1,) * 2 for side in self.sides]))


def window_shapes(
    shape: Sequence[int], levels: Sequence[int], optics: Optics, kind: str = "squares"
) -> tuple[Window, ...]:
    """The squares from the finest, and then the strips if `kind` is "lines"."""
    boxes = window_boxes(shape, levels, optics.spacing)
    squares = [Window.square(box, level) for box, level in boxes.items()]
    return (*squares, *(strips(shape, levels, optics) if kind == "lines" else ()))


def count_windows(shape: Sequence[int], windows: Sequence[Window]) -> int:
    """How many of these lie wholly inside the image, at any position."""
    return sum(
        math.prod(n - side + 1 for n, side in zip(shape, window.sides, strict=True))
        for window in windows
    )


def strips(shape: Sequence[int], levels: Sequence[int], optics: Optics) -> list[Window]:
    """Strips in the plane of the last two axes, from the shortest, where they fit the image."""
    if len(shape) < 2:
        return []
    found = (
        _strip(math.pi * turn / angles, level, optics)
        for level in _strip_levels(levels)
        for angles in [4 * math.ceil(_ANGLES * level / 4)]
        for turn in range(angles)
    )
    return [s for s in dict.fromkeys(found) if s.is_strip and np.less_equal(s.sides, shape).all()]


def _strip_levels(levels: Sequence[int]) -> Iterator[int]:
    """Each is at most half of the next, since strips of nearly one length test the same."""
    chosen: list[int] = []
    for level in sorted(levels, reverse=True):
        if level in _LEVELS and (not chosen or 2 * level <= chosen[-1]):
            chosen.append(level)
    return reversed(chosen)


def _strip(angle: float, level: int, optics: Optics) -> Window:
    """`angle` is measured in nm, and not in pixels."""
    spacing = np.array(optics.spacing[-2:])
    fwhm = optics.widths[-2:] * spacing
    heading = np.array([math.sin(angle), math.cos(angle)])
    length, width = _LENGTH * level * fwhm.min(), _WIDTH * math.hypot(*(fwhm * heading[::-1]))
    # One cross-section for each pixel of the axis along which the line runs the faster.
    pace = np.round(heading / spacing, 9)
    along = int(abs(pace[1]) >= abs(pace[0]))
    reach = int(length * abs(pace[along]) / 2)
    path = np.rint(np.outer(np.arange(-reach, reach + 1), pace / pace[along])).astype(int)
    section = [1, 1]
    section[1 - along] = max(1, round(width / abs(heading[along]) / spacing[1 - along]))
    lift = len(optics.spacing) - 2
    offsets = np.pad(path - path.min(axis=0), [(0, 0), (lift, 0)])
    return Window((*(1,) * lift, *section), tuple(map(tuple, offsets.tolist())), level)
