"""The bounded set of crops from which whole-image choices are made."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from napari_smre.imaging.noise.observation import Observation

_SAMPLE_PIXELS = 256**2
_MOST_SAMPLES = 36
_TRIAL_PIXELS = 128**2
_TRIALS = 4


def sample_places(
    grid: tuple[int, ...], shape: tuple[int, ...]
) -> list[tuple[tuple[int, ...], tuple[slice, ...]]]:
    """Frames of a grid, and regions of them, spread evenly over both; all of a small image."""
    frames = math.prod(grid)
    regions = _regions(shape, _SAMPLE_PIXELS, _MOST_SAMPLES)
    total = frames * len(regions)
    count = min(total, _MOST_SAMPLES)
    # Stepping through frames and regions at once meets as many of both as there are samples.
    picks = [
        (n * frames // count, n % len(regions)) if total > count else divmod(n, len(regions))
        for n in range(count)
    ]
    return [(tuple(map(int, np.unravel_index(n, grid))), regions[region]) for n, region in picks]


def middle_crop(shape: tuple[int, ...]) -> tuple[slice, ...]:
    """A region of a sample's size in the middle of a frame."""
    sides = [span.stop for span in _regions(shape, _SAMPLE_PIXELS, 1)[0]]
    return tuple(slice((n - s) // 2, (n + s) // 2) for n, s in zip(shape, sides, strict=True))


def informative_crops(samples: Sequence[Observation]) -> list[Observation]:
    """A few crops that stand for the image's structure: the more one has, the likelier it is."""
    if sum(sample.values.size for sample in samples) <= _TRIALS * _TRIAL_PIXELS:
        return list(samples)
    crops = [
        sample.crop(region)
        for sample in samples
        for region in _regions(sample.values.shape, _TRIAL_PIXELS, _MOST_SAMPLES)
    ]
    structure = np.array([crop.values.std() for crop in crops]) + 1e-30
    order = np.argsort(-structure.round(6), kind="stable")
    shares = np.cumsum(structure[order] ** 2) / np.sum(structure**2)
    picks = np.searchsorted(shares, np.arange(_TRIALS) / _TRIALS)
    distinct = itertools.accumulate(picks, lambda before, pick: max(pick, before + 1))
    return [crops[order[pick]] for pick in distinct if pick < len(crops)]


def _regions(shape: tuple[int, ...], pixels: int, most: int) -> list[tuple[slice, ...]]:
    """Up to `most` evenly spaced boxes of about this many pixels, as near to cubes as fit."""
    # Volumes need room for the PSF along three axes.
    pixels *= 2 if len(shape) == 3 else 1
    sides = list(shape)
    for done, axis in enumerate(np.argsort(shape)):
        sides[axis] = min(shape[axis], round(pixels ** (1 / (len(shape) - done))))
        pixels = max(pixels // sides[axis], 1)
    counts = [math.ceil(n / side) for n, side in zip(shape, sides, strict=True)]
    while math.prod(counts) > most:
        counts[int(np.argmax(counts))] -= 1
    spans = [
        [
            slice(start, start + side)
            for start in np.linspace(0, n - side, count).astype(int).tolist()
        ]
        for n, side, count in zip(shape, sides, counts, strict=True)
    ]
    return list(itertools.product(*spans))
