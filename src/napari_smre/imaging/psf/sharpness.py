"""Whether the brightest details are sharper than a PSF allows, and which narrower one fits."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_smre.imaging.noise.observation import MEASURED, Observation
from napari_smre.imaging.optics import Optics

# A PSF that needs to shrink further is taken for a mistake, and not for a rough value.
_STEP, _SCALES = 0.89, (1.0, 0.89, 0.79, 0.7)
# The widest PSF that fits is still too wide, if things have any size. Slight errors never show.
_LEAST_NARROWING = 0.83
# Real noise leaves up to this share more χ² than it should.
_MISFIT = 0.2
# A narrower PSF frees more sources, and each takes about this much off χ² by chance.
_CHANCE = 1.2
# Scores of what it takes off beyond that. Right PSFs reach 8 on bright, sparse spots. A PSF that
# was found too wide is narrowed until little doubt is left, since blur is the lesser harm.
_TELLING, _DOUBTFUL = 10.0, 2.0
_PATCHES, _FEWEST_SOURCES = 6, 20
# In PSF widths: half of a patch's side, and the rim from which light reaches it.
_SMALL, _LARGE, _RIM = 1.2, 2.0, 0.8
# Standard deviations by which a detail must stand out to say anything of the PSF.
_LEAST_CONTRAST = 8.0
# The share of its light by which a patch may differ for reasons that the fit leaves out.
_MODEL_ERROR = 0.01

_Place = tuple[Observation, np.ndarray]


def fitting_scale(samples: Iterable[Observation], scaled: Callable[[float], Optics]) -> float:
    """1, unless no specimen under this PSF could look so sharp and a narrower PSF mends that.

    Patches around the brightest details are fitted exactly, by non-negative least squares.
    """
    optics = scaled(1.0)
    if math.prod(optics.kernel.shape[-2:]) == 1:
        return 1.0
    places = _brightest_places(samples, optics)
    if optics.kernel.ndim == 3:
        places, optics = [_plane_of(*place) for place in places], _in_focus(optics)
    # Small patches clear most images at little cost. Larger ones tell more.
    small, patches = (_patches(places, optics, half_side) for half_side in (_SMALL, _LARGE))
    if not (small and patches) or _score(partial(_misfit, small, optics, scaled), 1.0) < _DOUBTFUL:
        return 1.0
    misfit_at = cache(partial(_misfit, patches, optics, scaled))
    noise = max(_noise_ratio(patches), 1)

    def is_sound(scale: float) -> bool:
        misfit, freedom = misfit_at(scale)
        return misfit <= noise * freedom * (1 + _MISFIT)

    for scale in _SCALES:
        allowed = _TELLING if scale == 1 else _DOUBTFUL
        if _score(misfit_at, scale, noise) < allowed and is_sound(scale):
            return scale if scale == 1 else min(scale, _LEAST_NARROWING)
    # Blinking dyes, which show as excess noise, leave a misfit that no PSF mends.
    misfit, freedom = misfit_at(_SCALES[-1])
    excess = 2 if _noise_ratio(small) > 1 + 2 * _MISFIT else 1 + _MISFIT
    return _SCALES[-1] if misfit <= excess * noise * freedom else 1.0


def _score(
    misfit_at: Callable[[float], tuple[float, int]], scale: float, noise: float = 1
) -> float:
    """How much better than by chance a PSF two steps narrower fits, as in Fisher's F test."""
    (wide, freedom), (narrow, left) = misfit_at(scale), misfit_at(round(scale * _STEP**2, 2))
    freed = max(freedom - left, _FEWEST_SOURCES)
    return ((wide - narrow) / max(narrow / left, noise) - _CHANCE * freed) / math.sqrt(freed)


def _in_focus(optics: Optics) -> Optics:
    """A 3D PSF's brightest plane. The others are blurrier, so no plane of a volume is sharper."""
    if optics.kernel.ndim < 3:
        return optics
    plane = optics.kernel[np.argmax(optics.kernel.max(axis=(1, 2)))]
    return Optics(plane / plane.sum(), optics.fwhm[1:], optics.spacing[1:])


def _plane_of(around: Observation, top: np.ndarray) -> _Place:
    return replace(around, values=around.values[top[0]], state=around.state[top[0]]), top[1:]


def _noise_ratio(patches: Sequence[Observation]) -> float:
    """The variance from pixel to pixel over the model's. Noisier data are not sharper."""
    ratios = []
    for patch in patches:
        noise = patch.values
        variance = noise + 1 if patch.counts else np.ones_like(noise)
        for axis in np.argsort(noise.shape)[-2:]:
            order = min(4 if noise.ndim > 1 else 6, noise.shape[axis] - 1)
            weights = np.diff(np.eye(order + 1), order)[:, 0]
            noise = sliding_window_view(noise, order + 1, axis) @ weights
            variance = sliding_window_view(variance, order + 1, axis) @ weights**2
        ratios.append(np.mean(noise**2 / variance))
    return float(np.mean(ratios))


def _bins(optics: Optics) -> np.ndarray:
    return np.maximum(optics.widths // 2.5, 1).astype(int)


def _sides(optics: Optics, half_side: float) -> np.ndarray:
    bins = _bins(optics)
    return bins * np.ceil((2 * half_side * optics.widths + 1) / bins).astype(int)


def _brightest_places(samples: Iterable[Observation], optics: Optics) -> list[_Place]:
    """The surroundings of the details that stand out most, with where in them each lies."""
    found: list[tuple[float, int, _Place]] = []
    sides, box = _sides(optics, _LARGE), optics.widths.astype(int) | 1
    for sample in samples:
        values = sample.values.astype(np.float32)
        near = ndimage.uniform_filter(values, box)
        contrast = (near - ndimage.uniform_filter(values, 2 * box + 1)) * math.sqrt(box.prod())
        if sample.counts:
            contrast /= np.sqrt(np.abs(near) + 1)
        for _ in range(_PATCHES):
            top = np.array(np.unravel_index(np.argmax(contrast), contrast.shape))
            if (height := float(contrast[tuple(top)])) < _LEAST_CONTRAST:
                break
            first = np.maximum(top - sides, 0)
            around = tuple(map(slice, first, top + sides))
            found.append((-height, len(found), (sample.crop(around), top - first)))
            contrast[around] = 0
        found = [(key, n, place) for n, (key, _, place) in enumerate(sorted(found)[:_PATCHES])]
    return [place for *_, place in found]


def _patches(places: Sequence[_Place], optics: Optics, half_side: float) -> list[Observation]:
    sides, patches = _sides(optics, half_side), []
    for around, top in places:
        if np.all(sides <= around.values.shape):
            first = np.clip(top - sides // 2, 0, around.values.shape - sides)
            patches.append(around.crop(tuple(map(slice, first, first + sides))))
    return [patch for patch in patches if np.all(patch.state == MEASURED)]


def _misfit(
    patches: Sequence[Observation], optics: Optics, scaled: Callable[[float], Optics], scale: float
) -> tuple[float, int]:
    """The least χ² of the binned patches under the scaled PSF, and its degrees of freedom."""
    bins, shape = _bins(optics), patches[0].values.shape
    design, total, freedom = _design(shape, optics, _in_focus(scaled(scale)).kernel), 0.0, 1
    for patch in patches:
        split = [part for n, b in zip(shape, bins, strict=True) for part in (n // b, b)]
        sums = patch.values.reshape(split).sum(axis=tuple(range(1, len(split), 2))).ravel()
        noise = np.sqrt((sums + 1 if patch.counts else bins.prod()) + (_MODEL_ERROR * sums) ** 2)
        # A fit that does not end says nothing.
        with suppress(RuntimeError):
            sources, miss = scipy.optimize.nnls(
                design / noise[:, None], sums / noise, maxiter=30 * sums.size
            )
            total, freedom = total + miss**2, freedom + sums.size - np.count_nonzero(sources)
    return total, int(freedom)


def _design(shape: tuple[int, ...], optics: Optics, kernel: np.ndarray) -> np.ndarray:
    """The light in each bin from each source near the patch, and from an even background."""
    bins, rim = _bins(optics), np.ceil(_RIM * optics.widths).astype(int)
    reach = rim + shape + bins
    kernel = np.pad(kernel, [(n, n) for n in reach])
    binned = ndimage.uniform_filter(kernel, bins, origin=-(bins // 2))
    index = []
    for axis, (n, b, r) in enumerate(zip(shape, bins, rim, strict=True)):
        sources = np.arange(-r, n + r, max(int(optics.widths[axis] // 5), 1))
        lags = np.arange(0, n, b)[:, None] - sources + kernel.shape[axis] // 2
        others = [a for a in range(2 * len(shape)) if a % len(shape) != axis]
        index.append(np.expand_dims(lags, others))
    design = binned[tuple(index)].reshape(math.prod(np.floor_divide(shape, bins)), -1)
    return np.c_[design / design.max(), np.ones(len(design))]
