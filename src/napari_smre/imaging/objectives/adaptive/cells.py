"""Space to depth: each 2×2 cell of a plane as one position with four channels.

The layers then run on a quarter of the positions.
"""

from collections.abc import Sequence

import numpy as np


class Cells:
    """Between an image and an array with axes (planes, rows, a cell's pixels, columns).

    Cells start at the even pixels of the frame, so that a tile gets those of the whole.
    """

    def __init__(self, shape: tuple[int, ...], origin: Sequence[int]) -> None:
        """`origin` is where the image starts in its frame."""
        is_long = np.array(shape) > 1
        self.ndim, self._shape = max(int(is_long.sum()), 1), shape
        self._planes, *sides = (1, 1, 1, *np.compress(is_long, shape).tolist())[-3:]
        leads = (0, 0, *(np.compress(is_long, origin) % 2).tolist())[-2:]
        self._inside = [slice(lead, lead + side) for lead, side in zip(leads, sides, strict=True)]
        self.grid = (self._planes, *((span.stop + 1) // 2 for span in self._inside))

    def of(self, image: np.ndarray) -> np.ndarray:
        planes, rows, columns = self.grid
        image = image.reshape(planes, *(span.stop - span.start for span in self._inside))
        widths = [(0, 0), *((span.start, span.stop % 2) for span in self._inside)]
        padded = np.pad(image, widths, "edge") if np.any(widths) else image
        cells = np.empty((planes, rows, 4, columns), image.dtype)
        for channel, (y, x) in enumerate(np.ndindex(2, 2)):
            cells[:, :, channel] = padded[:, y::2, x::2]
        return cells

    def image(self, cells: np.ndarray) -> np.ndarray:
        planes, rows, columns = self.grid
        padded = np.empty((planes, 2 * rows, 2 * columns), cells.dtype)
        for channel, (y, x) in enumerate(np.ndindex(2, 2)):
            padded[:, y::2, x::2] = cells[:, :, channel]
        return np.ascontiguousarray(padded[:, *self._inside]).reshape(self._shape)
