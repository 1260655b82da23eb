"""Whether the brightest details are sharper than a PSF allows, and which narrower one fits."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from napari_smre.imaging.nnls import nnls
from napari_smre.imaging.noise.observation import MEASURED, Observation
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.smoothing import difference_weights

# The scales tried. A given PSF that needs to shrink to the last is taken for a mistake.
_STEP = 0.89
_SCALES = tuple(_STEP**n for n in range(5))
# The widest PSF that fits is a little too wide, since things have a size. Too wide is worse.
_MARGIN = 0.92
# Under a PSF narrower than this, in pixels, a point between pixels would pass for a sharper PSF.
# So sources are put there too while the width is measured.
_FINE = 5.0
# Real noise leaves up to this share more χ² than it should.
_MISFIT = 0.2
# A narrower PSF frees more sources, and each takes about this much off χ² by chance.
_CHANCE = 1.2
# Scores of what it takes off beyond that: to reject a given PSF, and to reject any other. Right
# PSFs reach 8 on bright points that lie between pixels.
_TO_NARROW, _TO_REJECT = 10.0, 4.0
_PATCHES, _FEWEST_SOURCES = 6, 20
# In PSF widths: half of a patch's side, and the rim from which light reaches it.
_SMALL, _LARGE, _RIM = 1.2, 2.0, 0.8
# Standard deviations by which a detail must stand out to say anything of the PSF.
_LEAST_CONTRAST = 8.0
# The share of its light by which a patch may differ for reasons that the fit leaves out.
_MODEL_ERROR = 0.01

_Place = tuple[Observation, np.ndarray]


class _Misfit(NamedTuple):
    """The least χ² of any non-negative specimen, and its degrees of freedom."""

    chi_squared: float
    freedom: int


def fitting_scale(
    samples: Iterable[Observation], scaled: Callable[[float], Optics], is_given: bool = True
) -> float:
    """The share of its width at which a PSF, `scaled` by any share, fits the sharpest details.

    It is 1 unless no specimen under the PSF could look so sharp, and a narrower one mends that.
    A PSF that `is_given` has the benefit of the doubt. Patches around the brightest details are
    fitted exactly, by non-negative least squares. See docs/method.md.
    """
    optics = scaled(1.0)
    if math.prod(optics.kernel.shape[-2:]) == 1:
        return 1.0
    places = _brightest_places(samples, optics)
    if optics.kernel.ndim == 3:
        places, optics = [_plane_of(*place) for place in places], _in_focus(optics)
    small, large = (_patches(places, optics, half_side) for half_side in (_SMALL, _LARGE))
    if not (small and large):
        return 1.0

    def fits_of(patches: list[Observation], *shifts: float) -> Callable[[float], _Misfit]:
        @cache
        def misfit(scale: float) -> _Misfit:
            kernel = _in_focus(scaled(scale)).kernel
            shifted = [np.maximum(ndimage.shift(kernel, shift), 0) for shift in shifts]
            return _misfit(patches, optics, [kernel, *shifted])

        return misfit

    # Small patches clear most images at little cost. Larger ones tell more.
    misfit = fits_of(small)
    if _score(misfit(1.0), misfit(_STEP**2), 1) < _TO_REJECT / 2:
        return 1.0
    misfit, noise = fits_of(large), max(_noise_ratio(large), 1)

    def fits(scale: float, narrower: float, limit: float = _TO_REJECT) -> bool:
        is_sound = misfit(scale).chi_squared <= noise * misfit(scale).freedom * (1 + _MISFIT)
        return is_sound and _score(misfit(scale), misfit(narrower), noise) < limit

    if fits(1.0, _STEP**2, _TO_NARROW if is_given else _TO_REJECT):
        return 1.0
    if optics.width < _FINE:
        misfit = fits_of(large, 0.5)
    for n, low in enumerate(_SCALES[1 : -1 if is_given else None], 1):
        if fits(low, _STEP ** (n + 2)):
            # Bisect the last step twice.
            for step in (_STEP**0.5, _STEP**0.25):
                low = low / step if fits(low / step, _STEP ** (n + 2)) else low
            return round(_MARGIN * low / _STEP**0.125, 3)
    # Blinking dyes, which show as excess noise, leave a misfit that no PSF mends.
    chi_squared, freedom = misfit(_SCALES[-2])
    excess = 2 if _noise_ratio(small) > 1 + 2 * _MISFIT else 1 + _MISFIT
    return round(_SCALES[-2], 2) if is_given and chi_squared <= excess * noise * freedom else 1.0


def _score(wide: _Misfit, narrow: _Misfit, noise: float) -> float:
    """How much better than by chance the narrower PSF fits, as in Fisher's F test."""
    freed = max(wide.freedom - narrow.freedom, _FEWEST_SOURCES)
    unit = max(narrow.chi_squared / narrow.freedom, noise)
    return ((wide.chi_squared - narrow.chi_squared) / unit - _CHANCE * freed) / math.sqrt(freed)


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
            weights = difference_weights(order)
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


def _misfit(patches: Sequence[Observation], optics: Optics, kernels: list[np.ndarray]) -> _Misfit:
    """That of the patches, binned to suit the `optics`, under sources with these kernels."""
    bins, shape = _bins(optics), patches[0].values.shape
    design = np.hstack([_design(shape, optics, kernel) for kernel in kernels])
    design, total, freedom = np.c_[design, np.ones(len(design))], 0.0, 1
    for patch in patches:
        split = [part for n, b in zip(shape, bins, strict=True) for part in (n // b, b)]
        sums = patch.values.reshape(split).sum(axis=tuple(range(1, len(split), 2))).ravel()
        noise = np.sqrt((sums + 1 if patch.counts else bins.prod()) + (_MODEL_ERROR * sums) ** 2)
        fit = nnls(design / noise[:, None], sums / noise, 3 * sums.size)
        # A fit that does not end says nothing.
        if fit.converged:
            total += fit.residual @ fit.residual
            freedom += sums.size - np.count_nonzero(fit.x)
    return _Misfit(total, int(freedom))


def _design(shape: tuple[int, ...], optics: Optics, kernel: np.ndarray) -> np.ndarray:
    """The light in each bin from each source near the patch."""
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
    return design / design.max()
