"""Widths, separations and periods along lines, against known specimens. See benchmarks/trust.py."""

import numpy as np
import pytest
from pipeline.scenes import PSF, counts, photons
from scipy.ndimage import convolve

import napari_smre as smre

Y, X = np.mgrid[-24:24, -24:24]
LINE = (24, 6), (24, 42)
KNOWN = {"noise": smre.Poisson(), "narrow_psf": False}


def bell(distance, fwhm):
    return np.exp2(-4 * (distance / fwhm) ** 2)


def turned(angle):
    """Distances along and beside a line through the middle at this angle, and its ends."""
    heading = np.array([np.sin(angle), np.cos(angle)])
    along, beside = Y * heading[0] + X * heading[1], Y * heading[1] - X * heading[0]
    return along, beside, (24 - 16 * heading, 24 + 16 * heading)


def profiles(specimen, line, width, draws):
    images = (photons(specimen, seed) for seed in range(draws))
    return [smre.line_profile(image, PSF, *line, width, **KNOWN) for image in images]


def covered(intervals, truth):
    return sum(low <= truth <= high for low, high in intervals)


@pytest.mark.parametrize(("angle", "peak"), [(0, 50), (0.6, 3000)])
def test_the_interval_covers_a_ridges_own_width(angle, peak):
    along, _, line = turned(angle)
    intervals = [p.fwhm_interval for p in profiles(2 + peak * bell(along, 4), line, 9, 16)]
    assert covered(intervals, 4) >= 13
    assert np.nanmedian(np.diff(intervals)) < 1.5


def test_the_band_holds_a_bright_ridge_between_pixels():
    def blurred(x):
        return 2 + 2000 * bell(x, 3.5)

    image = np.random.default_rng(0).poisson(blurred(X))
    profile = smre.line_profile(image, PSF, (24, 6.5), (24, 42.5), 9, **KNOWN)
    truth = blurred(profile.distance - 17.5)
    assert np.all((profile.low <= truth) & (truth <= profile.high))
    assert np.max(profile.high - profile.low) < 0.2 * truth.max()


def test_the_band_holds_a_bright_spot_that_the_line_passes_between_rows():
    def blurred(y, x):
        return 2 + 8000 * bell(np.hypot(y - 0.5, x), 3.2)

    image = np.random.default_rng(0).poisson(blurred(Y, X))
    profile = smre.line_profile(image, PSF, (24.5, 6), (24.5, 42), **KNOWN)
    truth = blurred(0.5, profile.distance - 18)
    assert np.all((profile.low <= truth) & (truth <= profile.high))


@pytest.mark.parametrize(("along", "beside", "peak"), [(3, 3, 30), (6, 2, 150), (2.5, 5, 400)])
def test_a_thin_line_gives_a_spots_width_along_it(along, beside, peak):
    found = profiles(2 + peak * bell(X, along) * bell(Y - 0.6, beside), LINE, 1, 6)
    assert all(profile.status == "measured" for profile in found)
    assert covered([profile.fwhm_interval for profile in found], along) >= 5


def test_a_thin_line_finds_a_spot_that_one_row_hardly_shows():
    found = profiles(2 + 13 * bell(np.hypot(X, Y), 3), LINE, 1, 8)
    assert sum(np.isfinite(profile.fwhm_interval[1]) for profile in found) >= 7


def test_lengths_are_in_nanometres_and_the_band_holds_the_values():
    data = photons(2 + 50 * bell(X, 4))
    pixels, nm = (smre.line_profile(data, PSF, *LINE, width=5, pixel_size=p) for p in (None, 20))
    assert nm.fwhm == pytest.approx(20 * pixels.fwhm) and nm.distance[-1] == pytest.approx(720)
    assert nm.peaks == pytest.approx([360], abs=5) and not nm.irregular
    assert np.isnan([nm.separation, nm.period, *nm.separation_interval, *nm.period_interval]).all()
    np.testing.assert_allclose(pixels.values, data[22:27, 6:43].mean(axis=0))
    assert np.all((pixels.low <= pixels.values) & (pixels.values <= pixels.high))


def test_a_cameras_profile_is_in_its_units_less_the_offset():
    rng = np.random.default_rng(0)
    image = 2 * rng.poisson(np.full((128, 128), 6.0)) + rng.normal(100, 4, (128, 128))
    noise = smre.Poisson(gain=2, offset=100, read_noise=4)
    profile = smre.line_profile(image, PSF, (64, 0), (64, 127), 21, noise=noise)
    assert profile.values.mean() == pytest.approx(12, abs=0.5)


def test_a_lumpy_peak_gets_a_wider_interval_and_a_flag():
    smooth, lumpy = (
        profiles(2 + 400 * (bell(X, 4) + skirt * bell(X - 2, 9)), LINE, 9, 1)[0]
        for skirt in (0, 0.25)
    )
    assert lumpy.status == "measured" and lumpy.irregular and "irregular" in lumpy.message
    assert np.ptp(lumpy.fwhm_interval) > 2 * np.ptp(smooth.fwhm_interval)


@pytest.mark.parametrize(
    ("specimen", "status"),
    [
        (5.0 + 0 * X, "no_peak"),
        (2 + 150.0 * (X == 0), "unresolved"),
        (2 + 60.0 * (abs(X) <= 7), "misfit"),
        (2 + 60.0 * (X > 0), "too_short"),
        (2 + 200.0 * np.isin(X, (-5, 0, 7)), "two_peaks"),
    ],
)
def test_no_number_is_given_where_there_is_none(specimen, status):
    (profile,) = profiles(specimen, LINE, 9, 1)
    assert profile.status == status
    assert np.isnan([profile.fwhm, profile.separation, profile.period]).all()


@pytest.mark.parametrize(("are_spots", "gap"), [(True, 3.2), (False, 3.2), (True, 11)])
def test_the_interval_covers_the_separation(are_spots, gap):
    along, beside, line = turned(0.5)
    first, second = (
        bell(np.hypot(along + x, beside * are_spots), 1.8) for x in (gap / 2, -gap / 2)
    )
    found = profiles(2 + 400 * (first + 0.7 * second), line, 1 if are_spots else 7, 10)
    assert covered([p.separation_interval for p in found], gap) >= 8
    assert np.ptp(found[0].separation_interval) < 1 and "apart" in found[0].message
    assert found[0].peaks == pytest.approx([16 - gap / 2, 16 + gap / 2], abs=0.4)
    assert found[0].status == "two_peaks" and np.isnan(found[0].fwhm)


def test_ridges_are_measured_square_however_the_line_is_drawn():
    image = photons(2 + 300.0 * (abs(X) == 3))
    profile = smre.line_profile(image, PSF, (14, 9), (34, 39), 5, pixel_size=20)
    assert profile.separation == pytest.approx(120, abs=3)


def test_an_even_rod_is_never_surely_two_peaks():
    for profile in profiles(2 + 60 * (abs(X) <= 2) * bell(Y, 1.5), LINE, 1, 6):
        assert profile.status == "measured" or "One even rod" in profile.message
    (pair,) = profiles(2 + 300 * (abs(X) == 2) * bell(Y, 1.5), LINE, 1, 1)
    assert "apart" in pair.message and "rod" not in pair.message


def around_a_bend(rings, seed, lit=lambda beside: abs(beside) < 5):
    """The profile along 110 pixels of a circle, with rings at these distances."""
    y, x = np.mgrid[:84, :84]
    along, beside = 70 * np.arctan2(y, x), np.hypot(y, x) - 70
    truth = 1 + 15 * bell(along[..., None] - rings, 2.5).sum(axis=-1) * lit(beside)
    turns = np.linspace(0, np.pi / 2, 8)
    start, *via, end = 70 * np.c_[np.sin(turns), np.cos(turns)]
    return smre.line_profile(photons(truth, seed), PSF, start, end, via=via, **KNOWN)


def test_the_interval_covers_the_period_along_a_bent_path():
    rng = np.random.default_rng(0)
    found = [around_a_bend(rng.normal(9.3 * np.arange(13), 0.7), seed) for seed in range(10)]
    assert covered([profile.period_interval for profile in found], 9.3) >= 8
    assert np.ptp(found[0].period_interval) < 1.5 and 10 <= found[0].peaks.size <= 12
    assert found[0].distance[-1] == pytest.approx(110, abs=0.5)


def test_a_thin_line_down_a_hollow_axon_gives_its_period():
    profile = around_a_bend(8.6 * np.arange(14), 0, lambda beside: abs(abs(beside) - 6) < 1.5)
    assert profile.period == pytest.approx(8.6, rel=0.02)


def test_the_interval_covers_the_mean_of_spacings_that_vary():
    rng, x = np.random.default_rng(1), np.arange(150)
    lattices = np.cumsum(rng.normal(10, 0.7, (20, 20)), axis=1) - 20
    images = (photons(1 + 40 * bell(x[:, None] - rings, 2).sum(1)) for rings in lattices)
    intervals = [smre.line_profile(image, PSF, 0, 149, **KNOWN).period_interval for image in images]
    assert covered(intervals, 10) >= 17 and np.nanmedian(np.diff(intervals)) < 1.3


def test_peaks_at_random_have_no_period():
    rng = np.random.default_rng(0)
    found = [around_a_bend(rng.uniform(0, 110, 13), seed) for seed in range(12)]
    assert sum(np.isfinite(profile.period) for profile in found) <= 1


def test_a_comb_of_thin_peaks_gives_its_period_and_no_harmonic():
    mean = convolve(1 + 300.0 * (np.arange(200) % 21 == 4), PSF.sample((200,)).kernel)
    profile = smre.line_profile(np.random.default_rng(0).poisson(mean), PSF, 0, 199, pixel_size=10)
    assert profile.period == pytest.approx(210, rel=0.01) and profile.peaks.size == 10


def test_the_interval_holds_over_hundreds_of_cycles():
    image = np.random.default_rng(1).poisson(30 + 20 * np.sin(np.arange(1500) * 2 * np.pi / 7.13))
    low, high = smre.line_profile(image, PSF, 0, 1499, **KNOWN).period_interval
    assert 7.1 < low < 7.13 < high < 7.16


def test_a_path_reads_the_pixels_under_it_and_may_repeat_a_corner():
    image = counts()
    profile = smre.line_profile(image, PSF, (5, 5), (30, 20), via=[(5, 20), (5, 20)], **KNOWN)
    np.testing.assert_allclose(profile.values, np.r_[image[5, 5:20], image[5:31, 20]], atol=1e-9)


@pytest.mark.parametrize(
    ("end", "via", "cause"),
    [
        ((5, 5), (), "no length"),
        ((5, 500), (), "outside"),
        ((5, 30), [(-9, 9)], "corner .* outside"),
        ((5, 30), (9, 9), "one for each axis"),
        ((5, 30), 9, "list of points"),
    ],
)
def test_a_bad_line_is_refused(end, via, cause):
    with pytest.raises(ValueError, match=cause):
        smre.line_profile(counts(), PSF, (5, 5), end, via=via)
