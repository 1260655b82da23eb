"""How runs end, and whether the status and the error tell the truth."""

import numpy as np
import pytest
from pipeline.scenes import PSF, counts, distance, photons
from scipy.ndimage import convolve

import napari_smre as smre
from napari_smre.imaging.specimens import simulate
from napari_smre.pipeline.settings import PRESETS

SHAPE = (64, 64)


@pytest.fixture(params=PRESETS)
def preset(request):
    return PRESETS[request.param]


@pytest.mark.parametrize("kind", ["filaments", "texture"])
def test_the_error_covers_the_distance_to_the_solution(kind, preset):
    image = counts(SHAPE, kind=kind)
    solution = smre.restore(image, PSF, tol=1e-4, dtype="float64", **preset).image
    for tol in (1e-1, 1e-2, 1e-3):
        result = smre.restore(image, PSF, tol=tol, **preset)
        assert result.status == "converged" and not result.error_is_bound
        assert distance(result.image, solution) <= result.error <= tol
    size = np.sqrt(np.mean(result.image**2))
    assert result.error_counts == pytest.approx(result.error * size, rel=0.01)


def test_a_short_run_gives_no_number_and_is_a_prefix_of_a_long_one(preset):
    short, long = (smre.restore(counts(), PSF, max_iter=n, tol=0, **preset) for n in (5, 30))
    assert short.status == "max_iter" and np.isnan(short.error)
    assert np.array_equal(short.history["step"], long.history["step"][:5])


def test_float32_says_when_it_can_go_no_further(preset):
    result = smre.restore(counts((32, 32), kind="texture"), PSF, tol=1e-9, **preset)
    assert result.status == "stopped" and "float64" in result.message
    assert result.iterations < 5000 and result.error < 1e-3


def test_a_hot_pixel_is_named_and_harms_only_its_neighbourhood(preset):
    image = counts(SHAPE)
    clean = smre.restore(image, PSF, **preset).image
    image[20, 41] = 3000
    result = smre.restore(image, PSF, **preset)
    assert result.status == "infeasible" and "hot pixel at (20, 41)" in result.message
    assert distance(result.image, clean) < 0.04


@pytest.mark.parametrize(
    ("psf", "q", "cause"),
    [(smre.GaussianPSF(6, unit="px"), None, "PSF is too wide"), (PSF, 1.5, "q is too small")],
)
def test_a_model_that_cannot_fit_ends_with_its_cause_and_a_usable_image(psf, q, cause, preset):
    image = counts(SHAPE, peak=150)
    result = smre.restore(image, psf, q=q, **preset)
    assert result.status == "infeasible" and cause in result.message
    assert result.iterations < 2000 and result.violation > 0.02
    assert result.image.max() < 6 * image.max()
    assert distance(convolve(result.image, psf.sample(SHAPE).kernel), image) < 0.4


@pytest.mark.parametrize(("fwhm", "stated"), [(3, 7), (8, 16), (8, 20)])
def test_windows_that_cannot_be_met_end_the_default_soon_and_draw_no_spikes(fwhm, stated):
    kernel = smre.StedPSF(fwhm, unit="px").sample(SHAPE).kernel
    image, psf = simulate("filaments", SHAPE, kernel, 400, 1)[0], smre.StedPSF(stated, unit="px")
    result, first = smre.restore(image, psf), smre.restore(image, psf, max_iter=1)
    assert result.status != "converged" and "PSF is too wide" in result.message
    assert result.iterations < 300 and result.image.max() < 1.2 * first.image.max()


def test_data_wholly_below_zero_end_soon(preset):
    image = np.random.default_rng(3).normal(counts((40, 48), kind="spots") - 400.0, 5)
    result = smre.restore(image, PSF, max_iter=900, noise=smre.Gaussian(6), **preset)
    assert result.status == "infeasible" and "below zero" in result.message
    assert result.iterations < 500


def test_a_blinking_dye_is_not_called_a_hot_pixel():
    rng, truth = np.random.default_rng(0), np.zeros(SHAPE)
    truth[32, 32] = 9000
    psf = smre.GaussianPSF(14, unit="px")
    light = convolve(truth, psf.sample(SHAPE).kernel)
    image = rng.poisson(0.2 + light * (rng.random(SHAPE) < 0.4))
    result = smre.restore(image, psf, noise=smre.Poisson())
    assert result.status == "infeasible" and "hot pixel" not in result.message


def test_a_hot_pixel_does_not_hide_a_second_cause():
    image = counts(SHAPE, peak=150)
    image[20, 41] = 9000
    message = smre.restore(image, smre.GaussianPSF(6, unit="px")).message
    assert "hot pixel at (20, 41)" in message and "PSF is too wide" in message


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_the_unit_of_intensity_changes_neither_picture_nor_iterations(scale, preset):
    image = np.random.default_rng(0).normal(counts(peak=1000) / 100, 1)
    plain, scaled = (smre.restore(factor * image, PSF, **preset) for factor in (1, scale))
    assert isinstance(plain.noise, smre.Gaussian) and scaled.iterations == plain.iterations
    assert distance(scaled.image / scale, plain.image) < 1e-4


def test_nor_does_the_gain(preset):
    plain, scaled = (smre.restore(gain * counts(), PSF, **preset) for gain in (1, 7.3))
    assert scaled.iterations == plain.iterations
    assert distance(scaled.image / 7.3, plain.image) < 1e-4


@pytest.mark.parametrize("seed", [0, 1])
def test_wide_dim_ground_settles_soon_and_within_the_error(seed):
    truth = np.full((200, 200), 0.5)
    truth[:, 30:50] += simulate("filaments", (200, 200), np.ones((1, 1)), 12, 1, seed)[1][:, :20]
    image, options = photons(truth, seed), PRESETS["Conservative"]
    result, exact = (smre.restore(image, PSF, tol=tol, **options) for tol in (0.01, 1e-4))
    assert exact.status == "converged" and result.iterations < 100
    assert distance(result.image, exact.image) < result.error


def test_a_close_image_does_not_wait_long_for_its_last_windows_nor_claim_to_be_closer():
    image = simulate("texture", (96, 96), PSF.sample((96, 96)).kernel, 100, 0.02, seed=8)[0]
    result = smre.restore(image, PSF, tol=0.03, **PRESETS["Conservative"])
    errors, violations = result.history["error"], result.history["violation"]
    close = np.argmax(errors <= 0.03)
    assert result.status == "converged" and violations[close] > 0.03
    assert result.iterations < close + 30 and result.error >= errors[close]


def test_the_residual_map_passes_our_result_and_finds_an_invented_spot():
    image = counts(SHAPE)
    result = smre.restore(image, PSF, **PRESETS["Conservative"])
    worst = np.abs(smre.residual_map(image, result.image, PSF)[12:-12, 12:-12]).max()
    assert worst == pytest.approx(result.q, rel=0.02)
    result.image[30, 30] += 2000
    assert smre.residual_map(image, result.image, PSF)[30, 30] < -2 * result.q


def test_the_residual_of_gaussian_noise_is_in_standard_deviations():
    residual = smre.residual_map(
        np.full((9, 9), 3.0), np.zeros((9, 9)), None, levels=3, noise=smre.Gaussian(2)
    )
    assert residual[4, 4] == pytest.approx(9 * 1.5 / 3) and residual[8, 8] == pytest.approx(2 * 1.5)
