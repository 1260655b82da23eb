"""The evidence map and the line profile, against known specimens. See benchmarks/trust.py."""

import numpy as np
import pytest
from pipeline.scenes import PSF, counts, photons
from scipy.stats import binom

import napari_smre as smre

Y, X = np.mgrid[-24:24, -24:24]
LINE = (24, 6), (24, 42)


def bell(distance, fwhm):
    return np.exp2(-4 * (distance / fwhm) ** 2)


@pytest.mark.parametrize("mean", [0.2, 3, 100])
@pytest.mark.parametrize("noise", ["counts", "gaussian"])
def test_sloping_fields_seldom_raise_an_alarm(mean, noise):
    rng, field = np.random.default_rng(0), mean * (1 + (X + Y / 2) / 50)
    draws = (
        rng.poisson(field) if noise == "counts" else rng.normal(field, mean**0.5) for _ in range(40)
    )
    assert sum(smre.evidence_map(draw, PSF).max() > 1 for draw in draws) <= binom.ppf(
        0.99, 40, 0.05
    )


@pytest.mark.parametrize(("shape", "light"), [((48, 48), 120), ((16, 32, 32), 300)])
def test_a_faint_spot_is_found_in_its_place(shape, light):
    truth, middle = np.full(shape, 2.0), tuple(side // 2 for side in shape)
    truth[middle] += light
    maps = [
        smre.evidence_map(photons(truth, seed), PSF, axes="ZYX"[-len(shape) :])
        for seed in range(15)
    ]
    assert sum(strength[middle] > 1 for strength in maps) >= 12
    assert sum((strength[..., :5] > 1).any() for strength in maps) <= 1


def test_tiles_give_the_same_evidence():
    image = counts((96, 96))
    whole, tiled = (smre.evidence_map(image, PSF, tile=side) for side in (96, 32))
    np.testing.assert_allclose(tiled, whole, atol=1e-3)
    assert whole.max() > 1


@pytest.mark.parametrize("angle", [0, 0.6])
def test_the_interval_covers_a_ridges_own_width(angle):
    direction = np.array([np.sin(angle), np.cos(angle)])
    ridge = 2 + 50 * bell(Y * direction[0] + X * direction[1], 4)
    line = 24 - 16 * direction, 24 + 16 * direction
    profiles = [smre.line_profile(photons(ridge, seed), PSF, *line, width=9) for seed in range(20)]
    low, high = np.transpose([profile.fwhm_interval for profile in profiles])
    assert np.sum((low <= 4) & (high >= 4)) >= 16
    assert np.median(high - low) < 1.5


def test_lengths_are_in_nanometres_and_the_band_holds_the_values():
    data = photons(2 + 50 * bell(X, 4))
    pixels, nm = (smre.line_profile(data, PSF, *LINE, width=5, pixel_size=p) for p in (None, 20))
    assert nm.fwhm == pytest.approx(20 * pixels.fwhm) and nm.distance[-1] == pytest.approx(720)
    np.testing.assert_allclose(pixels.values, data[22:27, 6:43].mean(axis=0))
    assert np.all((pixels.low <= pixels.values) & (pixels.values <= pixels.high))


@pytest.mark.parametrize(
    ("specimen", "words"),
    [
        (5.0 + 0 * X, "no peak"),
        (2 + 80 * bell(abs(X) - 5, 1.5), "two peaks"),
        (2 + 150.0 * (X == 0), "not resolved"),
    ],
)
def test_no_width_is_given_where_there_is_none(specimen, words):
    profile = smre.line_profile(photons(specimen), PSF, *LINE, width=9)
    assert np.isnan(profile.fwhm) and words in profile.message.lower()


@pytest.mark.parametrize(
    ("line", "cause"), [(((5, 5), (5, 5)), "no length"), (((5, 5), (5, 500)), "outside")]
)
def test_a_bad_line_is_refused(line, cause):
    with pytest.raises(ValueError, match=cause):
        smre.line_profile(counts(), PSF, *line)


@pytest.mark.parametrize("kind", ["filaments", "texture"])
def test_a_restored_image_is_refused(kind):
    result = smre.restore(counts(kind=kind), PSF)
    for image in (result, result.image):
        with pytest.raises(ValueError, match="raw image"):
            smre.evidence_map(image, PSF)
        with pytest.raises(ValueError, match="raw image"):
            smre.line_profile(image, PSF, *LINE)
