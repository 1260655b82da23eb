"""measure_regions against known specimens."""

import numpy as np
import pytest
from pipeline.measuring.emitters import held, image_of
from scipy import ndimage, signal, stats

import napari_smre as smre

PSF = smre.StedPSF(3, unit="px")
rng = np.random.default_rng
Y, X = np.mgrid[:154, :154]
CELLS, RADIUS = Y // 22 * 7 + X // 22 + 1, np.hypot(Y % 22 - 11, X % 22 - 11)
SPOT = np.exp(-(RADIUS**2)) / np.pi
SPECIMENS = {
    "dim spots": (70 * SPOT + 1, RADIUS < 5),
    "bright spots": (20_000 * SPOT + 1, RADIUS < 3.5),
    "dim discs": (0.3 + 2 * (RADIUS < 5), RADIUS < 5),
    "bright discs": (1 + 80 * (RADIUS < 5), RADIUS < 5),
    "holes": (30 - 22 * (RADIUS < 7), RADIUS < 7),
    "stripes": (10 + 9 * np.sin((Y + 2 * X) / 4), np.maximum(Y % 22, X % 22) < 13),
}


def blurred(specimen):
    kernel = image_of(29, np.array([[14.0, 14.0]]), 1)
    return signal.fftconvolve(np.pad(specimen, 14, "symmetric"), kernel, "valid")


@pytest.mark.parametrize("name", SPECIMENS)
def test_light_is_unbiased_and_its_error_holds(name):
    specimen, inside = SPECIMENS[name]
    table = smre.measure_regions(rng(1).poisson(blurred(specimen)), CELLS * inside, PSF)
    truth = ndimage.sum_labels(specimen, CELLS * inside, table.label)
    assert table.light.sum() == pytest.approx(truth.sum(), rel=0.05)
    assert held(table, "light", truth) >= 0.87
    assert np.median(table.light_error / np.sqrt(truth)) < 6


SMALL = np.s_[:88, :88]
LEFT, RIGHT = ((abs(Y % 22 - 11) < 6) & (abs(X % 22 - x) < 3) for x in (8, 13))


@pytest.mark.parametrize(
    ("specimen", "background", "labels"),
    [
        (60 * SPOT, 2, CELLS * (RADIUS < 3.5)),
        (120 * SPOT + 2500 * np.roll(SPOT, 8, 0), 0.5, CELLS * (RADIUS < 3.5)),
        (2000 * np.exp(-(RADIUS**2) / 10), 1, CELLS * (RADIUS < 4)),
        (3.0 * LEFT + 30 * RIGHT, 0.5, CELLS * LEFT + (100 + CELLS) * RIGHT),
        (8.0 * (RADIUS < 5), 1, np.where(RADIUS < 5, CELLS, 100)),
    ],
    ids=["tight", "beside a bright spot", "soft", "touching a bright region", "within a region"],
)
def test_the_light_above_the_background_is_unbiased(specimen, background, labels):
    # Draws from opposite quantiles cancel the noise, and leave the bias.
    quantiles, mean = rng(9).random((88, 88)), blurred(specimen[SMALL] + background)
    draws = stats.poisson.ppf([quantiles, 1 - quantiles], mean)
    options = {"axes": "TYX", "noise": smre.Poisson(), "narrow_psf": False}
    table = smre.measure_regions(draws, labels[SMALL], PSF, **options).query("label < 100")
    truth = ndimage.sum_labels(specimen, labels, table.label).mean()
    assert np.mean(table.light - background * table.pixels) == pytest.approx(truth, rel=0.05)


def test_a_flat_fielded_image_is_measured_in_its_own_units():
    specimen, inside = SPECIMENS["holes"]
    gain = 1 + 3 * (X / 154) ** 2
    image = gain * rng(10).poisson(blurred(specimen) / gain)
    table = smre.measure_regions(image, CELLS * inside, PSF)
    assert held(table, "light", 8 * table.pixels) >= 0.87
    assert table.light_error[6::7].mean() > 1.5 * table.light_error[::7].mean()


def test_stray_photons_at_the_border_leave_the_error_small():
    labels = (np.minimum(Y, X)[SMALL] < 6) * CELLS[SMALL]
    table = smre.measure_regions(
        rng(11).poisson(0.2, (88, 88)), labels, smre.GaussianPSF(3, unit="px")
    )
    assert np.all(table.light_error < 3 * np.sqrt(0.2 * table.pixels))


def test_without_a_psf_it_is_the_sum_less_the_offset():
    counts = rng(2).poisson(20, CELLS.shape)
    image = rng(3).normal(3 * counts + 100, 5)
    table = smre.measure_regions(image, CELLS, None, noise=smre.Poisson(3, 100, 5))
    np.testing.assert_allclose(table.light, ndimage.sum_labels(image - 100, CELLS, table.label))
    np.testing.assert_allclose(table.light_error, np.sqrt(484 * (9 * 20 + 25)), rtol=0.03)


def test_gaussian_noise_about_zero():
    specimen, inside = SPECIMENS["dim discs"]
    image = rng(4).normal(blurred(specimen) - 1, 1.5)
    table = smre.measure_regions(image, CELLS * inside, PSF, noise=smre.Gaussian(1.5))
    assert held(table, "light", 1.3 * table.pixels) >= 0.87


def test_labels_of_a_plane_serve_each_frame_and_keep_their_numbers():
    labels = np.zeros((40, 50), np.int64)
    labels[:20, :10], labels[25:, 30:], labels[22] = 2**40, 3, -1
    stack = rng(5).poisson(np.array([5, 50])[:, None, None], (2, 40, 50)).astype(float)
    stack[1, 30:32, 35:38] = np.nan
    table = smre.measure_regions(stack, labels, PSF, axes="TYX")
    assert table[["t", "label", "pixels", "flag"]].to_numpy().tolist() == [
        [0, 3, 300, "ok"],
        [0, 2**40, 200, "ok"],
        [1, 3, 300, "incomplete"],
        [1, 2**40, 200, "ok"],
    ]
    assert np.all(np.abs(table.light - [1500, 1000, 15_000, 10_000]) < 3 * table.light_error)
    own = smre.measure_regions(stack, np.array([0 * labels, labels]), PSF, axes="TYX")
    assert own.light.tolist() == table.light[2:].tolist()


def test_a_volume_whose_depth_comes_last():
    specimen = np.ones((30, 36, 12))
    specimen[8:20, 10:28, 3:9] = 12
    counts = rng(6).poisson(ndimage.gaussian_filter(specimen, (1.3, 1.3, 1.0)))
    psf = smre.GaussianPSF(63, axial_fwhm=225)
    table = smre.measure_regions(counts, specimen > 1, psf, axes="YXZ", pixel_size=(20, 20, 100))
    assert table.light[0] == pytest.approx(12 * table.pixels[0], rel=0.04)


def test_no_labels_give_an_empty_table():
    table = smre.measure_regions(rng(7).poisson(5, (32, 32)), np.zeros((32, 32), int), PSF)
    assert table.empty and {"label", "pixels", "light", "light_error"} <= set(table.columns)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (np.ones((32, 31), int), r"shape \(32, 31\), but the image has shape \(32, 32\)"),
        (np.ones((1, 32), int), "Give labels of that shape"),
        (np.full((32, 32), 0.5), "not whole numbers"),
        (np.full((32, 32), np.nan), "not whole numbers"),
        (np.full((32, 32), "a"), "array of whole numbers"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=message):
        smre.measure_regions(rng(8).poisson(5, (32, 32)), labels, PSF)
