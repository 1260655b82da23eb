"""How much brighter a strip is than its two flanks, in standard deviations of the noise."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numba
import numpy as np

from napari_smre.imaging.measures.contrast import contrast_scores
from napari_smre.imaging.noise.observation import MEASURED, Observation
from napari_smre.imaging.threads import in_bands
from napari_smre.imaging.windows.boxes import flat_strides, window_sums
from napari_smre.imaging.windows.shapes import Window

_CHUNK = 512
# An edge lifts a strip above its flanks' mean too. A ridge keeps this share of that excess over
# either flank alone.
_OVER_BOTH = 0.45
# So does a row of spots. Along a ridge the excess varies, beyond its noise, by at most this share.
_UNEVEN = 0.35


class Ridges(NamedTuple):
    """Pixels by flat index, each one's score, and the brightness half-way up from the flanks.

    `spot` is the highest of the spots' scores within each strip.
    """

    pixels: np.ndarray
    scores: np.ndarray
    half_way: np.ndarray
    spot: np.ndarray


def reach(strips: Sequence[Window]) -> np.ndarray:
    """How far these and their flanks extend from their middle pixel, along each axis."""
    flanks = [np.where(np.arange(len(s.box)) == np.argmax(s.box), s.box, 0) for s in strips]
    return np.max(np.floor_divide([strip.sides for strip in strips], 2) + flanks, axis=0)


def find_ridges(
    data: Observation, strips: Sequence[Window], least: float, spots: np.ndarray
) -> Iterator[Ridges]:
    """For each strip, where it scores about `least` or more against flanks as wide as itself.

    Cross-sections count only in pairs that lie opposite each other, and that were measured from
    flank to flank. So a slope cancels at borders and holes too.
    """
    padding = np.repeat(reach(strips)[:, None], 2, axis=1)
    values = np.where(data.state == MEASURED, data.values, np.nan)
    values, spots = np.pad(values, padding, constant_values=np.nan), np.pad(spots, padding).ravel()
    strides = flat_strides(values.shape)
    pixel_at = np.pad(np.arange(data.values.size).reshape(data.values.shape), padding).ravel()
    sums, is_ridge = np.empty((3, values.size)), np.empty(values.size, bool)
    for box in dict.fromkeys(strip.box for strip in strips):
        width, across = max(box), int(strides[np.argmax(box)])
        # Each cross-section's sum lies at its middle pixel, or at the later of two.
        margins = [(side // 2, (side - 1) // 2) for side in box]
        sections = np.pad(window_sums(values, box), margins, constant_values=np.nan).ravel()
        highest = np.max([np.roll(spots, (width // 2 - k) * across) for k in range(width)], axis=0)
        for strip in (strip for strip in strips if strip.box == box):
            path = (np.array(strip.path) - strip.path[len(strip.path) // 2]) @ strides
            is_ridge[:] = False
            arguments = (sections, path, width, across, least, data.counts, *sums, is_ridge)
            in_bands(_sum_pairs, values.size, values.size, *arguments)
            middles = np.flatnonzero(is_ridge)
            inside, around, number = sums[:, middles]
            area = number * width
            scores, half_way = contrast_scores(inside, area, around, 2 * area, data.counts)
            spot = highest[middles[:, None] + path].max(axis=1)
            for shift in range(2 - width % 2):
                yield Ridges(pixel_at[middles - shift * across], scores, half_way, spot)


@numba.njit(nogil=True, cache=True)
def _sum_pairs(
    first: int,
    end: int,
    sections: np.ndarray,
    path: np.ndarray,
    width: int,
    across: int,
    least: float,
    counts: bool,
    insides: np.ndarray,
    arounds: np.ndarray,
    numbers: np.ndarray,
    is_ridge: np.ndarray,
) -> None:
    """The sums of the strip and of its flanks about each pixel, and their number of sections.

    Those that look like a ridge are marked.
    """
    flank = width * across
    rim = np.abs(path).max() + flank
    excesses = np.empty(path.size)
    end = min(end, sections.size - rim)
    for start in range(max(first, rim), end, _CHUNK):
        part = slice(start, min(start + _CHUNK, end))
        inside, around, number = insides[part], arounds[part], numbers[part]
        inside[:] = around[:] = number[:] = 0
        for offset in path[path.size // 2 :]:
            # The middle section is its own opposite.
            weight, one, other = 1.0 if offset else 0.5, start + offset, start - offset
            a, a_left, a_right = sections[one:], sections[one - flank :], sections[one + flank :]
            b, b_left = sections[other:], sections[other - flank :]
            b_right = sections[other + flank :]
            for i in range(inside.size):
                core, beside = a[i] + b[i], a_left[i] + b_left[i] + a_right[i] + b_right[i]
                is_known = not np.isnan(core + beside)
                inside[i] += weight * core if is_known else 0.0
                around[i] += weight * beside if is_known else 0.0
                number[i] += 2 * weight if is_known else 0.0
        for i in range(inside.size):
            excess = inside[i] - around[i] / 2
            variance = (inside[i] + around[i]) / 2 if counts else 1.5 * width * number[i]
            if excess > 0 and excess * excess > least * least * variance:
                found, lean = _profile(excesses, sections, start + i, path, flank)
                is_ridge[start + i] = abs(lean) < (1 - _OVER_BOTH) * excess / number[
                    i
                ] and _is_even(excesses, found, width, variance / number[i])


@numba.njit(nogil=True, cache=True, inline="always")
def _profile(
    out: np.ndarray, sections: np.ndarray, middle: int, path: np.ndarray, flank: int
) -> tuple[int, float]:
    """Write each known section's excess. Returns their number, and half the flanks' difference."""
    found, lean = 0, 0.0
    for offset in path:
        at = middle + offset
        left, right = sections[at - flank], sections[at + flank]
        if not np.isnan(left + sections[at] + right):
            out[found] = sections[at] - (left + right) / 2
            found, lean = found + 1, lean + (left - right) / 2
    return found, lean / found


@numba.njit(nogil=True, cache=True, inline="always")
def _is_even(excesses: np.ndarray, found: int, run: int, noise: float) -> bool:
    """Whether the means of runs as long as a spot vary little more than `noise` makes them."""
    if found <= run:
        return False
    mean, running, squares = excesses[:found].mean(), excesses[found - run : found].sum(), 0.0
    # The runs wrap around, so that each section counts equally.
    for i in range(found):
        running += excesses[i] - excesses[i - run if i >= run else i - run + found]
        squares += (running / run - mean) ** 2
    return squares / found - noise * (1 / run - 1 / found) < (_UNEVEN * mean) ** 2
