"""Pooling photons along time, judged against the expected values of the frames."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

from napari_smre.imaging.movies import pooling
from napari_smre.imaging.movies.pooling import pool_frames
from napari_smre.imaging.noise import Gaussian, Poisson, pedestal
from napari_smre.imaging.noise.observation import Observation

SHAPE, FWHM, Q = (96, 110), np.array([3.0, 3.0]), 5.4
SCENE = 2 + 150 * gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 2).clip(0) ** 2
DETECTORS = {
    Poisson(): lambda rng, mean: rng.poisson(mean),
    Poisson(read_noise=2): lambda rng, mean: rng.normal(rng.poisson(mean), 2),
    Gaussian(1): lambda rng, mean: rng.normal(mean),
}


def pooled(movie, number, noise=None, saturation=None, region=np.s_[0:, 0:]):
    noise = noise or Poisson()
    frames = {t - number: Observation.of(f[region], noise, saturation) for t, f in enumerate(movie)}
    origin = [span.start for span in region]
    return pool_frames(frames.pop(0), frames, FWHM, Q, pedestal(noise), origin)


def spot(y, x, light):
    point = np.zeros(SHAPE)
    point[y, x] = light
    return gaussian_filter(point, 1.4)


@pytest.mark.parametrize("noise", DETECTORS)
@pytest.mark.parametrize("last", [1, 0.3])
def test_the_exposure_gives_the_variance_also_under_bleaching(noise, last):
    means = SCENE * np.geomspace(1, last, 9)[:, None, None]
    data = pooled(DETECTORS[noise](np.random.default_rng(1), means), 4, noise)
    expected = means[4] + pedestal(noise)
    variance = (expected if data.counts else 1) / data.exposure
    assert np.mean((data.values - expected) ** 2 / variance) == pytest.approx(1, abs=0.2)
    assert np.median(data.exposure) > 7


@pytest.mark.parametrize("window", [3, 9])
def test_a_flash_stays_in_its_frame_and_a_moving_spot_leaves_no_trail(window):
    rows, now = range(12, 96, 24), window // 2
    flash = sum(spot(y, 20, 120) for y in rows)
    moving = [sum(spot(y, 45 + 7 * t, 120) for y in rows) for t in range(window)]
    means = np.array([1 + moving[t] + flash * (t == now) for t in range(window)])
    movie = np.random.default_rng(2).poisson(means)
    then, after = (pooled(movie, t).values - 1 for t in (now, now + 1))
    for shape in (flash, moving[now]):
        assert np.sum(then * shape) / np.sum(shape**2) > 0.85
        assert abs(np.sum(after * shape) / np.sum(shape**2)) < 0.1


def test_missing_and_saturated_pixels_stay_and_spoil_no_neighbour():
    movie = np.random.default_rng(3).poisson(10.0, (5, *SHAPE)).astype(float)
    movie[1, 30:50], movie[3], movie[2, 5, 5], movie[2, 70:] = np.nan, np.nan, 99, np.nan
    data, own = pooled(movie, 2, saturation=99), Observation.of(movie[2], Poisson(), 99)
    assert np.array_equal(data.state, own.state) and data.values[5, 5] == 99
    assert data.values[30:50].mean() == pytest.approx(10, rel=0.02)
    assert np.median(data.exposure[30:50]) == pytest.approx(3, abs=0.3)
    assert np.median(data.exposure[10:25]) == pytest.approx(4, abs=0.3)


def test_a_block_at_an_odd_place_gets_what_the_frame_does():
    means = [np.roll(SCENE, t // 2, 0) for t in range(5)]
    movie = np.random.default_rng(4).poisson(means)
    whole, part = pooled(movie, 2).values, pooled(movie, 2, region=np.s_[0:, 13:]).values
    assert np.abs(part[:, 40:] - whole[:, 53:]).mean() < 0.01 * np.abs(movie[2] - whole).mean()


def error_of(data, mean):
    """Over that of one frame, away from the border."""
    inside = np.s_[12:-12, 12:-12]
    return np.mean((data.values - mean)[inside] ** 2) / mean[inside].mean()


@pytest.mark.parametrize(("now", "step"), [(4, (0, 1)), (0, (0.4, -0.3)), (8, (-1.5, 0.7))])
def test_drift_and_shear_are_followed(now, step):
    y, x = np.indices(SHAPE)
    places = [(y + t * step[0], x + t * (step[1] + y / 200)) for t in range(-now, 9 - now)]
    means = np.array([map_coordinates(SCENE, at, mode="reflect") for at in places])
    data = pooled(np.random.default_rng(5).poisson(means), now)
    # Unmoved, the best weights leave over 0.4.
    assert error_of(data, means[now]) < 0.25
    assert data.values.sum() == pytest.approx(means[now].sum(), rel=0.02)


def test_noise_moves_nothing_in_a_still_specimen():
    mean = 0.2 + sum(spot(y, x, 80) for y in range(14, 90, 17) for x in range(14, 100, 17))
    movie = np.random.default_rng(6).poisson(mean, (9, *SHAPE))
    # Any move would smear photons into the pixels that never got one.
    assert np.mean(pooled(movie, 4).values[movie.sum(axis=0) == 0] > 0) < 0.2


@pytest.mark.parametrize("shape", [(200,), (1, 200), (3, 2, 200)])
def test_lines_and_volumes_follow_their_drift_too(shape, monkeypatch):
    # Every pixel changes, so little can be pooled unless the drift is followed.
    line = 100 * np.exp(2 * gaussian_filter(np.random.default_rng(8).normal(size=204), 2))
    means = [np.broadcast_to(line[t : t + 200], shape) for t in range(5)]
    movie = np.random.default_rng(7).poisson(means)
    frames = {t - 2: Observation.of(frame, Poisson()) for t, frame in enumerate(movie)}
    own = frames.pop(0)

    def error():
        data = pool_frames(own, frames, np.full(len(shape), 3.0), Q)
        return np.mean((data.values - means[2]) ** 2 / means[2])

    followed = error()
    monkeypatch.setattr(pooling, "moved_back", lambda frames, *_: frames)
    assert followed < 0.6 * error()
