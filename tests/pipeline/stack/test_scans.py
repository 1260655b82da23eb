"""Faults of a scan are named, and mended where that is asked for or safe."""

import numpy as np
import pytest
from pipeline.scenes import PSF, counts, distance, photons
from scipy import ndimage

import napari_smre as smre
from napari_smre.imaging.scan.blanks import find_blanks
from napari_smre.imaging.specimens import simulate

SHAPE = (96, 104)
INSIDE = np.s_[8:-8, 8:-8]
CLEAN = counts(SHAPE, seed=3, peak=120) + photons(np.full(SHAPE, 15.0))
TRUTH = simulate("filaments", SHAPE, PSF.sample(SHAPE).kernel, 120, 1, 3)[1]


@pytest.fixture(scope="module")
def clean():
    return smre.restore(CLEAN, PSF).image


def notes(image, **options):
    return " ".join(smre.restore(image, PSF, max_iter=1, **options).notes)


@pytest.mark.parametrize("offset", [-3, 1, 6])
def test_a_line_offset_is_undone_unless_that_is_turned_off(clean, offset):
    data = CLEAN.copy()
    data[1::2] = np.roll(data[1::2], offset, axis=1)
    result = smre.restore(data, PSF)
    assert f"line_offset={offset}" in result.notes[0]
    assert distance(result.image[INSIDE], clean[INSIDE]) < 0.03
    assert "Set line_offset to auto" in notes(data, line_offset=0)


def test_jitter_is_named_and_mended_on_request(clean):
    shifts = np.rint(np.random.default_rng(1).normal(0, 1.3, len(CLEAN))).astype(int)
    data = np.array([np.roll(row, shift) for row, shift in zip(CLEAN, shifts, strict=True)])
    left, mended = (smre.restore(data, PSF, align=a, max_iter=200) for a in ("none", "lines"))
    assert "jitter" in left.notes[0] and "PSF is too wide" not in left.message
    errors = [distance(result.image[INSIDE], clean[INSIDE]) for result in (left, mended)]
    assert errors[1] < 0.7 * errors[0]


def test_drift_is_named_and_mended_before_summing():
    frames = np.stack([photons(np.roll(TRUTH, (n, -2 * n), (0, 1)), n) for n in range(5)])
    summing = {"axes": "TYX", "sum_axis": "T"}
    assert "Drift" in notes(frames, **summing)
    image = smre.restore(frames, PSF, align="slices", **summing).image[0] / 5
    places = (np.roll(TRUTH, (n, -2 * n), (0, 1))[12:-12, 12:-12] for n in range(5))
    assert min(distance(image[12:-12, 12:-12], place) for place in places) < 0.15


@pytest.mark.parametrize(
    ("where", "place"),
    [(np.s_[31], "row 31"), (np.s_[-20:], "rows 76 to 95"), (np.s_[:, :7], "columns 0 to 6")],
)
def test_blanks_are_missing_data_with_their_place(where, place):
    zeros, gaps = CLEAN.copy(), CLEAN.astype(float)
    zeros[where], gaps[where] = 0, np.nan
    result = smre.restore(zeros, PSF)
    assert place in result.notes[0]
    assert distance(result.image, smre.restore(gaps, PSF).image) < 0.01


@pytest.mark.parametrize(("zoom", "background"), [(1.5, 0.2), (2, 0.4), (3, 1)])
def test_enlarged_darkness_is_not_blank_but_rotated_corners_are(zoom, background):
    dim = photons(np.full((56, 72), background), seed=5).astype(float)
    assert find_blanks(ndimage.zoom(dim, zoom, order=1), (0, 0), True)[0] is None
    blank, _ = find_blanks(ndimage.rotate(1.0 * CLEAN, 10 * zoom, order=1), (0, 0), True)
    assert blank[0, 0] and blank[-1, -1] and not blank[50:70, 50:70].any()


def test_a_blank_slice_is_named():
    volume = np.random.default_rng(0).poisson(20, (9, 32, 32))
    volume[4] = 0
    assert "slice 4" in notes(volume, axes="ZYX")


def test_flicker_is_named_and_rings_along_the_scan_are_not():
    rng = np.random.default_rng(0)
    mean = ndimage.gaussian_filter(TRUTH, 1.3) + 20
    assert "flicker" in notes(rng.poisson(mean * rng.normal(1, 0.2, (SHAPE[0], 1))))
    rings = 30 + 25 * np.sin(np.arange(SHAPE[0]) * 2 * np.pi / 8)[:, None] + np.zeros(SHAPE)
    assert notes(photons(rings)) == notes(photons(rings.T)) == ""


def test_an_overlay_in_an_empty_channel_ends_at_once():
    overlay = np.zeros(SHAPE, np.uint8)
    overlay[80:84, 60:95] = 255
    result = smre.restore(overlay, PSF)
    assert result.iterations == 0 and "overlay" in result.message


def test_a_gate_sums_its_bins_without_overflow():
    bins = np.stack(
        [counts(seed=0, peak=150).clip(0, 255).astype(np.uint8)] * 2 + [0 * counts()] * 3
    )
    bins = np.random.default_rng(0).poisson(bins).clip(0, 255).astype(np.uint8)
    result = smre.restore(bins, PSF, axes="HYX", sum_axis="H", sum_range=(0, 3), max_iter=9)
    expected = smre.restore(bins[:3].sum(axis=0), PSF, max_iter=9).image
    np.testing.assert_allclose(result.image, expected[None], rtol=1e-4)
    with pytest.raises(ValueError, match="has 5 entries"):
        smre.restore(bins, PSF, axes="HYX", sum_axis="H", sum_range=(0, 9))
