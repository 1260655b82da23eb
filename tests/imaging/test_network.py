"""The adaptive objective's network: its layers, and what must hold whatever its weights."""

import numpy as np
import pytest
from pipeline.scenes import PSF, counts, distance
from scipy.fft import dct
from scipy.ndimage import correlate, distance_transform_edt, gaussian_filter

import napari_smre as smre
from napari_smre.imaging import threads
from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.adaptive import Adaptive
from napari_smre.imaging.objectives.adaptive import pilot as pilot_module
from napari_smre.imaging.objectives.adaptive.excitation import RARE, Excitation
from napari_smre.imaging.objectives.adaptive.layers import add_filtered, add_mixed
from napari_smre.imaging.objectives.adaptive.network import weights_for
from napari_smre.imaging.objectives.adaptive.ripples import without_ripples
from napari_smre.imaging.optics import Optics
from napari_smre.pipeline.result import finish


@pytest.mark.parametrize("pixels_per_thread", [1, 10**6])
@pytest.mark.parametrize("dilation", [1, 2, 6])
@pytest.mark.parametrize("shape", [(1, 1, 9), (1, 17, 600), (3, 5, 4)])
def test_a_layer_is_scipys_correlation_on_any_number_of_threads(
    shape, dilation, pixels_per_thread, monkeypatch
):
    for name in ("_PIXELS_PER_THREAD", "_PIXELS_PER_JOB"):
        monkeypatch.setattr(threads, name, pixels_per_thread)
    rng = np.random.default_rng(0)
    state, kernels, biases = (
        rng.standard_normal(size, np.float32)
        for size in [(*shape[:2], 8, shape[2]), (8, 8, 3, 3), 8]
    )
    spaced = np.zeros((8, 8, 1, 2 * dilation + 1, 2 * dilation + 1))
    spaced[..., 0, ::dilation, ::dilation] = kernels
    expected = state + biases[:, None]
    for target, source in np.ndindex(8, 8):
        positive = state[:, :, source].clip(0)
        expected[:, :, target] += correlate(positive, spaced[target, source], mode="constant")
    with threads.thread_limit(4):
        add_filtered(state, kernels, biases, dilation)
    assert state == pytest.approx(expected, abs=1e-4)


def test_mixing_is_a_matrix_product():
    rng = np.random.default_rng(0)
    target, weights, source = (
        rng.random(size, np.float32) for size in [(3, 6, 600), (6, 5), (3, 5, 600)]
    )
    expected = target + weights @ source
    add_mixed(target, weights, source)
    assert target == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("height", [1, 7, 200])
def test_the_excitation_is_a_function_of_gaussian_means(height):
    rng, shape = np.random.default_rng(0), (2, 150, 170)
    ramps = np.add.outer(np.sin(np.arange(150) / 25), np.cos(np.arange(170) / 30))[:, None]
    state = (rng.normal(size=(2, 150, 4, 170)) + ramps * [[1], [-1], [2], [0]]).astype("f4")
    squeeze, gate, excite = (rng.standard_normal(size, "f4") for size in [(3, 4), (5, 4), (4, 5)])

    def wide(field):
        return gaussian_filter(field, (8.7, 8.7, 0, 8.7), mode="constant")

    means = wide((squeeze @ state).clip(0)) / wide(np.ones((2, 150, 1, 170)))
    expected = excite @ (gate[:, 1:] @ np.log(means + RARE) + gate[:, :1]).clip(0)
    strips = [(z, slice(y, y + height)) for z in range(2) for y in range(0, 150, height)]
    after = state.copy()
    Excitation(shape, strips).add(after, squeeze, gate, excite)
    assert distance(after - state, expected) < 0.04


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_layers_give_what_torch_gave_in_training(ndim, monkeypatch):
    stored = {name.removeprefix("replay_"): part for name, part in weights_for(ndim).items()}
    optics = Optics(stored["kernel"], tuple(stored["fwhm"]), tuple(stored["spacing"]))
    data = Observation(stored["values"], stored["state"].astype("u1"), bool(stored["counts"]))
    grid = Grid(data.values.shape, optics.kernel, "float32")
    monkeypatch.setattr(pilot_module, "without_ripples", lambda picture, contrast: picture)
    pilot = finish(Adaptive(optics, 1.0, 0.0, True, 0.0).build(grid, data, (0,) * ndim))
    assert data.values.ndim == ndim and distance(pilot.picture, data.values) > 0.05
    for ours, theirs in zip((pilot.picture, *pilot.errors), stored["outputs"], strict=True):
        assert np.abs(ours - theirs).max() < 2e-3 * theirs.max()


@pytest.mark.parametrize("turn", [np.transpose, np.flipud, np.fliplr])
def test_no_direction_is_much_preferred(turn):
    data = counts((80, 80))
    assert distance(turn(smre.restore(turn(data), PSF).image), smre.restore(data, PSF).image) < 0.08


@pytest.mark.parametrize("fwhm", [9, 16])
def test_a_psf_wider_than_any_that_was_learned_gives_the_picture_of_binned_data(fwhm):
    rng, step = np.random.default_rng(2), 4
    truth = 0.2 + 1500 * gaussian_filter(1.0 * (rng.random((160, 160)) < 0.001), fwhm / 4)
    data = rng.poisson(gaussian_filter(truth, fwhm / 2.355))

    def binned(image):
        return image.reshape(-1, step, 160 // step, step).sum(axis=(1, 3))

    fine = smre.restore(data, smre.GaussianPSF(fwhm, unit="px")).image
    coarse = smre.restore(binned(data), smre.GaussianPSF(fwhm / step, unit="px")).image
    assert distance(binned(fine), binned(truth)) < 1.3 * distance(coarse, binned(truth))
    # The bins must leave no grid.
    amplitudes = dct(fine, norm="ortho")
    assert np.linalg.norm(amplitudes[:, 100:]) < 0.01 * np.linalg.norm(fine)


@pytest.mark.parametrize("shape", [(40,), (30, 1, 26), (3, 30, 26)])
def test_ripples_go_while_edges_and_light_stay(shape):
    places = np.indices(shape)
    edge = np.where(places[-1] < 13, 1, 100).astype("f4")
    rippled = (edge + 0.5 * (-1) ** places[-1] + 0.3 * (-1) ** places.sum(0)).astype("f4")
    smooth = without_ripples(rippled, np.full(shape, 100, "f4"))
    assert np.abs(smooth - edge).mean() < 0.1 * np.abs(rippled - edge).mean() + 0.02
    assert smooth.sum(dtype=float) == pytest.approx(rippled.sum(dtype=float), rel=1e-6)


@pytest.mark.parametrize("photons", [2e4, 1e5])
def test_the_dark_beside_bright_spots_has_no_grid_and_no_speckle(photons):
    points = np.zeros((72, 72))
    points[15::21, 14::22] = photons
    truth = gaussian_filter(points, 0.8) + 3
    kernel = PSF.sample(truth.shape).kernel
    image = smre.restore(np.random.default_rng(4).poisson(correlate(truth, kernel)), PSF).image
    is_dark = distance_transform_edt(points == 0) > 7
    roughness = np.abs(np.diff(image, 2, axis=1, prepend=3, append=3))[is_dark]
    assert np.quantile(roughness, 0.75) < np.sqrt(3) / 2 and image[is_dark].max() < 3 * 3
