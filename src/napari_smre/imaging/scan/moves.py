"""Putting lines and slices back by whole pixels, which leaves every pixel's noise as it is."""

from dataclasses import dataclass

import numpy as np

Region = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Moves:
    """How far from its place each part of a frame was recorded, in pixels.

    Attributes
    ----------
    offset
        Of the odd lines, along the line.
    lines
        Of each line, along the line, beyond that. It has the frame's shape less the last axis.
    slices
        Of each slice of a volume: a row with Y and X.
    frame
        Of the whole frame, along each axis.
    """

    offset: int = 0
    lines: np.ndarray | None = None
    slices: np.ndarray | None = None
    frame: np.ndarray | None = None

    @property
    def reach(self) -> int:
        """The farthest that a pixel may move."""
        parts = (self.offset, self.lines, self.slices, self.frame)
        return sum(int(np.abs(part).max()) for part in parts if part is not None)

    def apply(self, pixels: np.ndarray, source: Region, region: Region) -> np.ndarray:
        """A region of the corrected frame, from the `source` region of the raw one.

        What was never recorded is NaN.
        """
        if not self.reach:
            pairs = zip(region, source, strict=True)
            return pixels[tuple(slice(r.start - s.start, r.stop - s.start) for r, s in pairs)]
        places = list(np.ogrid[region])
        if self.frame is not None:
            places = [place + move for place, move in zip(places, self.frame, strict=True)]
        if self.slices is not None:
            for axis in (1, 2):
                places[axis] = places[axis] + self.slices[:, axis - 1].take(places[0], mode="clip")
        places[-1] = places[-1] + self.offset * (places[-2] % 2)
        if self.lines is not None:
            line = np.ravel_multi_index(places[:-1], self.lines.shape, mode="clip")
            places[-1] = places[-1] + self.lines.take(line)
        inside, is_known = [], np.True_
        for place, span in zip(places, source, strict=True):
            inside.append(np.clip(place, span.start, span.stop - 1) - span.start)
            is_known = is_known & (span.start <= place) & (place < span.stop)
        return np.where(is_known, pixels[tuple(inside)], np.nan)
