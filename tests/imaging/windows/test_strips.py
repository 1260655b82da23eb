"""The strips' geometry, and the search for violated ones against every strip's own interval."""

import numpy as np
import pytest
from scipy.signal import correlate

import napari_smre as smre
from napari_smre.imaging import threads
from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.windows.intervals import Thresholds
from napari_smre.imaging.windows.operator import WindowOperator
from napari_smre.imaging.windows.shapes import window_count, window_shapes
from napari_smre.imaging.windows.strip_search import StripSearch
from napari_smre.imaging.windows.worst import Worst

LEVELS = (1, 2, 4, 8, 16)


def strips_for(shape, fwhm, spacing=None, levels=LEVELS):
    spacing = spacing or (1,) * len(shape)
    optics = Optics(np.ones((1,) * len(shape)), tuple(fwhm / np.array(spacing)), spacing)
    return [window for window in window_shapes(shape, levels, optics, "lines") if window.is_strip]


def measured(strip, spacing=(1, 1)):
    """Width, length and angle of the rectangle with the same moments."""
    points = np.argwhere(strip.mask()) * spacing
    moments, axes = np.linalg.eigh(np.cov(points.T, bias=True) + np.diag(np.square(spacing)) / 12)
    return *np.sqrt(12 * moments), np.degrees(np.arctan2(*axes[:, 1])) % 180


@pytest.mark.parametrize(("fwhm", "spacing"), [(3, (1, 1)), (8, (1, 1)), (8, (2, 1))])
def test_strips_fan_out_evenly_in_nm_and_are_as_wide_as_the_psf(fwhm, spacing):
    longest = [s for s in strips_for((200, 200), fwhm, spacing) if s.level == 16][:16]
    widths, lengths, angles = np.transpose([measured(strip, spacing) for strip in longest])
    assert (angles + 1) % 180 - 1 == pytest.approx(np.arange(16) * 180 / 16, abs=2)
    assert widths == pytest.approx(1.1 * fwhm, rel=0.3)
    assert lengths == pytest.approx(9 * widths.mean(), rel=0.12)
    assert all(np.array_equal(strip.mask(), np.flip(strip.mask())) for strip in longest)


@pytest.mark.parametrize(
    ("levels", "expected"),
    [(LEVELS, {4, 8, 16}), (range(1, 11), {5, 10}), ((1, 2), set()), ((1, 100), {100})],
)
def test_lengths_follow_the_levels(levels, expected):
    assert {strip.level for strip in strips_for((200, 200), 3, levels=levels)} == expected


@pytest.mark.parametrize("shape", [(300,), (1, 90), (5, 90), (20, 24), (90, 70), (3, 40, 40)])
@pytest.mark.parametrize("fwhm", [1, 3, 9])
def test_the_count_behind_q_is_never_too_low(shape, fwhm):
    spacing = (4, 1.5, 1)[-len(shape) :]
    strips = strips_for(shape, fwhm, spacing)
    assert all(side == 1 for strip in strips for side in strip.sides[:-2])
    there = sum(strip.sums(np.zeros(shape)).size for strip in strips)
    counted = np.subtract(*(window_count(shape, LEVELS, spacing, k) for k in ("lines", "squares")))
    assert there <= counted <= 64 * np.prod(shape) * (len(shape) > 1)


@pytest.mark.parametrize("shape", [(37, 45), (3, 22, 26)], ids=str)
@pytest.mark.parametrize(
    ("noise", "level", "thresholds"),
    [
        (smre.Poisson(), 0.2, Thresholds(3.0)),
        (smre.Poisson(), 500, Thresholds(3.0)),
        (smre.Poisson(), 9, Thresholds(np.nan, 2.0, 0.95)),
        (smre.Gaussian(3), 9, Thresholds(3.0)),
    ],
)
def test_the_search_finds_the_worst_strip_about_each_pixel(
    shape, noise, level, thresholds, monkeypatch
):
    monkeypatch.setattr(threads, "_PIXELS_PER_THREAD", 500)
    rng = np.random.default_rng(0)
    pixels = rng.poisson(level, shape).astype(float)
    pixels[..., 9, 11], pixels[..., 15, 20] = np.nan, level + 6 * level**0.5 + 5
    data = Observation.of(pixels, noise, saturation=np.nanmax(pixels))
    grid, strips = Grid(shape, np.ones((3,) * len(shape)), "float64"), strips_for(shape, 3)
    mean = data.filled().mean()
    deviation = mean**0.5 if data.counts else 1
    field = mean + 0.45 * deviation * np.sin(np.indices(grid.shape)[-1] / 4)
    operator = WindowOperator(grid, strips)

    misses, ends = np.zeros((len(strips), *shape)), np.zeros((2, *operator.shape))
    for kind, strip in enumerate(strips):
        sums = correlate(field[grid.image], strip.mask(), "valid")
        low, high = thresholds.intervals(data, strip)
        ends[(slice(None), kind, *map(slice, sums.shape))] = low, high
        plain = Observation(data.values, np.ones_like(data.state), data.counts)
        width = np.subtract(*thresholds.intervals(plain, strip)[::-1]) / 2
        middles = (slice(s // 2, s // 2 + n) for s, n in zip(strip.sides, sums.shape, strict=True))
        misses[(kind, *middles)] = np.maximum(low - sums, sums - high).clip(0) / width

    search, worst = StripSearch(operator, data, thresholds), Worst(operator)
    search.note(field, -np.inf, worst)
    index = np.sort(worst.windows())
    kinds, *corners = np.unravel_index(index, operator.shape)
    middles = tuple(corners + np.array([strip.sides for strip in strips])[kinds].T // 2)
    found = np.zeros(shape)
    found[middles] = misses[(kinds, *middles)]
    assert 0 < index.size == np.count_nonzero(found)
    assert found == pytest.approx(misses.max(axis=0), abs=1e-6)
    intervals = search.intervals(operator.subset(index))
    assert np.array(intervals) == pytest.approx(ends.reshape(2, -1)[:, index], abs=1e-6)
