"""find_objects against known specimens."""

import numpy as np
import pandas as pd
import pytest
from pipeline.measuring.emitters import held, image_of, matched, scattered, sted
from scipy import ndimage

import napari_smre as smre

PSF = smre.StedPSF(3, unit="px")
rng = np.random.default_rng


def assert_errors_hold(table, places, light, fwhm=None, recall=0.9):
    rows, found = matched(table, places)
    assert found.mean() >= recall and len(table) <= len(places) + 1
    truths = {"y": places[found, 0], "x": places[found, 1]}
    truths["light"] = np.broadcast_to(light, len(places))[found]
    for column, truth in truths.items():
        assert held(rows, column, truth) >= 0.86, column
        # Errors that are merely wide would hold too.
        assert np.std((rows[column] - truth) / rows[f"{column}_error"]) > 0.45, column
    if fwhm is not None:
        assert np.mean((rows.fwhm_low <= fwhm) & (fwhm <= rows.fwhm_high)) >= 0.86


@pytest.mark.parametrize(("light", "sigma"), [(110, 0.7), (2000, 0), (2000, 1.5), (100_000, 0.7)])
def test_errors_hold_on_a_slope(light, sigma):
    places = scattered(200, 24, rng(1))
    mean = image_of(200, places, light, sigma) + np.linspace(1, 3, 200) * (1 + light // 200)
    table = smre.find_objects(rng(2).poisson(mean), PSF)
    assert_errors_hold(table, places, light, 2.355 * sigma)
    assert np.mean(table.flag == "ok") > 0.9


@pytest.mark.parametrize(("apart", "dimmer"), [(3.3, 4000), (6.5, 200)])
def test_neighbours_are_fitted_together(apart, dimmer):
    places, angles = scattered(190, 30, rng(3)), rng(4).uniform(0, 7, 36)
    places = np.r_[places, places + apart * np.c_[np.sin(angles), np.cos(angles)]]
    light = np.repeat([4000, dimmer], 36)
    table = smre.find_objects(rng(5).poisson(image_of(190, places, light, 0.5) + 1), PSF)
    assert_errors_hold(table, places, light)


def test_plain_fields_give_nothing():
    fields = [0.05, 2, np.linspace(1, 80, 96), 500 + 400 * np.sin(np.arange(96) / 30)]
    tables = [
        smre.find_objects(rng(seed).poisson(field, (96, 96)), PSF)
        for seed, field in enumerate(5 * fields)
    ]
    assert sum(len(table) > 0 for table in tables) <= 1
    assert {"y", "x_error", "light", "fwhm_high", "flag"} <= set(tables[0].columns)


@pytest.mark.parametrize("noise", [smre.Poisson(2.5, 100, 4), smre.Gaussian(12)], ids=repr)
def test_light_is_in_the_images_units(noise):
    places = scattered(160, 22, rng(6))
    mean = image_of(160, places, 1200, 0.6) + 4
    if isinstance(noise, smre.Gaussian):
        image = rng(7).normal(2.5 * mean, 12)
    else:
        image = rng(7).normal(2.5 * rng(8).poisson(mean) + 100, 4)
    table = smre.find_objects(image, smre.StedPSF(60), noise=noise, pixel_size=20)
    assert_errors_hold(table, places, 3000, 20 * 2.355 * 0.6)
    assert table.background.mean() == pytest.approx(10, abs=0.7) and set(table.unit) == {"nm"}


def test_a_lopsided_measured_psf():
    def profile(y, x):
        return sted(0.8 * (y + x / 2), x) + 0.1 * sted(y - 3, x) + 0.1 * sted(y + 3, x)

    places = scattered(160, 26, rng(9))
    psf = image_of(29, np.array([[14.0, 14.0]]), 1, profile=profile)
    counts = rng(10).poisson(image_of(160, places, 20_000, profile=profile) + 2)
    table = smre.find_objects(counts, psf)
    assert_errors_hold(table, places, 20_000, 0)
    assert np.mean(table.flag == "ok") > 0.9


def test_without_a_psf_the_size_is_that_seen():
    places = scattered(160, 22, rng(11))
    mean = image_of(160, places, 20_000, profile=lambda y, x: np.exp(-(y**2 + x**2) / 2))
    assert_errors_hold(smre.find_objects(rng(12).poisson(mean + 3), None), places, 20_000, 2.355)


def test_saturated_missing_and_cut_objects_are_flagged_and_right():
    places = scattered(150, 24, rng(13))
    places[:6, 0] -= 11.4
    light = np.where(np.arange(36) >= 24, 9000, 2500)
    image = np.minimum(rng(14).poisson(image_of(150, places, light, 0.6) + 2), 200).astype(float)
    for y, x in np.rint(places[6:12]).astype(int):
        image[y : y + 2, x - 1 : x + 2] = np.nan
    table = smre.find_objects(image, PSF, saturation=200)
    assert_errors_hold(table, places, light, recall=1)
    flags = matched(table, places)[0].flag.to_numpy()
    assert set(flags[:12]) == {"incomplete"} and set(flags[24:]) == {"saturated"}


@pytest.mark.parametrize(
    ("long", "short", "light"), [(4.5, 4.5, 60_000), (9, 9, 4000), (5, 2, 30_000)]
)
def test_a_solid_body_is_one_irregular_object_with_its_light(long, short, light):
    y, x = np.mgrid[-40:40, -40:40]
    body = np.hypot((y + x) / long, (y - x) / short) < 2**0.5
    mean = ndimage.convolve(body / body.sum(), image_of(29, np.array([[14.0, 14.0]]), light))
    table = smre.find_objects(rng(15).poisson(mean + 2), PSF)
    assert table.flag.tolist() == ["irregular"] and held(table, "light", light)
    assert table.light_error[0] < (0.05 if light > 10_000 else 0.2) * light


def test_dim_points_keep_their_mean_light():
    places = scattered(300, 20, rng(26))
    table = smre.find_objects(rng(27).poisson(image_of(300, places, 160) + 2), PSF)
    assert matched(table, places)[0].light.mean() == pytest.approx(160, rel=0.04)


def test_a_narrowed_psf_still_lets_points_be_points():
    places = scattered(80, 26, rng(28))
    counts = rng(29).poisson(image_of(80, places, 20_000) + 2)
    table = smre.find_objects(counts, smre.StedPSF(3.7, unit="px"))
    assert "narrowed" in table.attrs["notes"][0] and len(table) == len(places)
    assert np.all(table.fwhm_low == 0) and held(table, "light", 20_000) == 1


def test_shading_that_was_divided_out():
    places, (y, x) = scattered(200, 24, rng(30)), np.mgrid[:200, :200]
    shading = 0.3 + 0.7 * np.exp(-((y - 100) ** 2 + (x - 100) ** 2) / 7000)
    image = rng(31).poisson(shading * (image_of(200, places, 2000, 0.7) + 20)) / shading
    table = smre.find_objects(image, PSF)
    assert_errors_hold(table, places, 2000)
    is_inner = np.hypot(table.y - 100, table.x - 100) < 60
    assert table.light_error[~is_inner].median() > 1.15 * table.light_error[is_inner].median()


def test_a_filament_is_flagged():
    y, x = np.mgrid[:96, :96]
    ridge = 40 * np.exp(-((y - 0.6 * x - 15) ** 2) / 8)
    table = smre.find_objects(rng(16).poisson(ridge + 1), PSF)
    assert len(table) and np.mean(table.flag == "ridge") > 0.7 and "ok" not in set(table.flag)


def test_a_volume():
    shape, sigmas = (24, 60, 60), np.array([1.7, 1.3, 1.3])
    places = np.mgrid[7:20:10, 10:60:20, 10:60:20].reshape(3, -1).T + rng(17).uniform(
        -1, 1, (18, 3)
    )
    apart = np.moveaxis(np.indices(shape), 0, -1)[..., None, :] - places
    variances = sigmas**2 + 1 / 12
    mean = np.exp(-0.5 * np.sum(apart**2 / variances, -1)).sum(-1)
    mean *= 1500 / np.sqrt(np.prod(2 * np.pi * variances))
    psf = smre.GaussianPSF(2.355 * 26, axial_fwhm=2.355 * 170)
    table = smre.find_objects(rng(18).poisson(mean + 0.5), psf, pixel_size=(100, 20, 20))
    rows, found = matched(table, places, "zyx")
    assert found.all() and len(table) == 18
    holds = [held(rows, c, truth) for c, truth in zip("zyx", places.T, strict=True)]
    assert np.mean([*holds, held(rows, "light", 1500)]) > 0.88
    assert np.mean(rows.axial_fwhm_low == 0) > 0.85


def test_a_line():
    mean = 3 + 100 * np.exp(-((np.arange(400) - 123.4) ** 2) / 8)
    table = smre.find_objects(rng(19).poisson(mean), smre.GaussianPSF(3, unit="px"))
    assert len(table) == 1 and table.x[0] == pytest.approx(123.4, abs=0.4)


def test_frames_channels_and_tiles():
    places = scattered(90, 22, rng(20))
    stack = rng(21).poisson(image_of(90, places, 800)[..., None] * [1, 3] + 2, (2, 90, 90, 2))
    before = stack.copy()
    table = smre.find_objects(stack, [PSF, PSF], axes="TYXC", noise=smre.Poisson())
    assert table.groupby(["t", "c"]).size().tolist() == [len(places)] * 4
    assert table.groupby("c").light.mean().tolist() == pytest.approx([800, 2400], rel=0.04)
    tiled = smre.find_objects(stack[1, ..., 0], PSF, tile=33, noise=smre.Poisson())
    alone = table[(table.t == 1) & (table.c == 0)]
    pd.testing.assert_frame_equal(
        *(
            matched(t, places)[0][["y", "x", "light"]].reset_index(drop=True)
            for t in (tiled, alone)
        ),
        rtol=0.01,
    )
    assert len(tiled) == len(alone) and np.array_equal(stack, before)


def test_a_cell_is_background_to_its_spots():
    places, (y, x) = scattered(128, 30, rng(24)), np.mgrid[:128, :128]
    cell = ndimage.gaussian_filter(15.0 * (np.hypot(y - 60, x - 66) < 42), 1.5) + 1
    table = smre.find_objects(rng(25).poisson(image_of(128, places, 700, 0.6) + cell), PSF)
    rows, found = matched(table, places)
    assert found.all() and held(rows, "light", 700) > 0.8
    assert len(table) == len(places)


def test_the_corners_of_a_cell_are_no_objects():
    y, x = np.mgrid[:128, :128]
    cell = 1 + 40.0 * ((np.abs(y - 60) < 40) & (np.abs(x + y / 4 - 80) < 35))
    table = smre.find_objects(rng(32).poisson(ndimage.gaussian_filter(cell, 1.4)), PSF)
    assert set(table.flag) <= {"ridge"}
