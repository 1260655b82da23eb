"""Frames that draw on their neighbours in time."""

import dask.array as da
import numpy as np
import pytest
from pipeline.scenes import PSF, distance, photons
from scipy.ndimage import distance_transform_edt, gaussian_filter

import napari_smre as smre
from napari_smre.imaging.notes import Kind
from napari_smre.imaging.specimens import simulate
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.frames import as_stack
from napari_smre.pipeline.stack.neighbours import neighbours_of


def specimen(shape=(64, 72), seed=0, peak=10):
    return simulate("filaments", shape, PSF.sample(shape).kernel, peak, 0.5, seed)[1]


def filmed(truths):
    return np.array([photons(truth, seed) for seed, truth in enumerate(truths)], np.uint16)


def frame_of(movie, number, window, preview=None, **options):
    settings = Settings(psf=PSF, axes="TYX", time_window=window, **options)
    return finish((preview or Preview(movie)).run(settings, (number,)))


def gain(movie, truth, number):
    alone, pooled = (distance(frame_of(movie, number, w).image, truth) for w in (1, 9))
    return 20 * np.log10(alone / pooled)


def test_a_still_specimen_gains_and_its_error_bars_hold():
    truth = specimen()
    movie = filmed([truth] * 9)
    assert gain(movie, truth, 0) > 2.5
    result = frame_of(movie, 4, 9, intervals=True)
    assert result.status == "converged" and [note.kind for note in result.notes] == [Kind.POOLED]
    assert np.mean((result.low <= truth) & (truth <= result.high)) > 0.88
    assert 0.5 < result.uncertainty / distance(result.image, truth) < 2


def test_unrelated_frames_lose_nothing():
    truths = [specimen(seed=seed) for seed in range(9)]
    assert gain(filmed(truths), truths[5], 5) > -0.1


def test_a_dim_flash_keeps_its_light_in_its_own_frame():
    points = np.zeros((96, 96))
    points[16::32, 16::32] = 1
    near = distance_transform_edt(1 - points) <= 4
    movie = filmed([0.7 + 70 * gaussian_filter(points, 0.7) * (t == 3) for t in range(9)])
    then, after = (np.sum(frame_of(movie, t, 9).image[near] - 0.7) / (70 * 9) for t in (3, 4))
    assert then > 0.75 and abs(after) < 0.1


def test_a_pooled_frame_is_proved_against_its_pool():
    result = frame_of(filmed([specimen((40, 44))] * 5), 2, 5, prove=True)
    assert result.status == "converged" and result.bound <= 0.01


def test_bleached_and_blank_frames_keep_their_own_light():
    movie = filmed([specimen(peak=30) * left for left in (1, 0.7, 0, 0, 0.25)])
    result = smre.restore(movie, PSF, axes="TYX", time_window=5)
    assert result.image.sum((1, 2)) == pytest.approx(movie.sum((1, 2)), rel=0.03, abs=1)
    assert result.status == "converged"


def test_the_window_moves_at_the_ends_and_keeps_to_the_time_axis():
    stack = as_stack(np.zeros((2, 6, 8, 8)), Settings(axes="PTYX", time_window=3))
    assert neighbours_of(stack, (1, 0)) == {1: (1, 1), 2: (1, 2)}
    assert neighbours_of(stack, (0, 3)) == {-1: (0, 2), 1: (0, 4)}
    assert neighbours_of(stack, (0, 5)) == {-2: (0, 3), -1: (0, 4)}


def test_tiles_channels_lazy_data_and_previews_agree():
    movie = filmed([specimen((48, 150))] * 3)
    whole = smre.restore(movie, PSF, axes="TYX", time_window=3).image
    both = da.from_array(np.stack([movie[::-1], movie]).transpose(2, 0, 3, 1), chunks=40)
    tiled = smre.restore(both, PSF, axes="YCXT", time_window=3, tile=75).image
    assert distance(tiled[:, 1].transpose(2, 0, 1), whole) < 0.02
    preview = Preview(movie)
    assert distance(frame_of(movie, 1, 1, preview).image, whole[1]) > 0.1
    assert distance(frame_of(movie, 1, 3, preview).image, whole[1]) < 0.02


def test_volumes_gain_too():
    psf, shape = smre.GaussianPSF(3, 3, unit="px"), (8, 32, 32)
    kernel = psf.sample(shape).kernel
    bright, truth = simulate("spots", shape, kernel, 5000, 500)
    movie = np.random.default_rng(0).poisson(bright / 1000, (5, *shape))
    errors = [
        distance(finish(Preview(movie).run(settings, (2,))).image, truth / 1000)
        for settings in (Settings(psf=psf, axes="TZYX", time_window=w) for w in (1, 5))
    ]
    assert errors[1] < 0.9 * errors[0]


def test_a_file_gets_the_same_frames(tmp_path):
    movie, output = filmed([specimen((32, 36))] * 3), tmp_path / "movie.ome.zarr"
    options = {"axes": "TYX", "time_window": 3}
    first = smre.restore_to_file(movie, PSF, output, **options).image[0].compute()
    assert distance(first, smre.restore(movie, PSF, **options).image[0]) < 0.02


def test_evidence_is_that_of_a_frames_own_photons():
    movie = filmed([specimen()] * 3)
    maps = [smre.evidence_map(movie, PSF, axes="TYX", time_window=w) for w in (1, 3)]
    assert np.array_equal(*maps)


def test_what_cannot_pool_says_so():
    movie = filmed([specimen((24, 24))] * 2)
    with pytest.raises(ValueError, match=r"own photons.*time_window"):
        smre.restore(movie, PSF, axes="TYX", time_window=3, objective="quadratic")
    result = smre.restore(movie, PSF, axes="PYX", time_window=3)
    assert Kind.NO_TIME_AXIS in [note.kind for note in result.notes]
    assert np.array_equal(result.image, smre.restore(movie, PSF, axes="PYX").image)
