import numpy as np
import pytest
from pipeline.scenes import PSF, counts, distance

import napari_smre as smre
from napari_smre.pipeline.frame.choices import choices_for
from napari_smre.pipeline.frame.solve import solve
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.tiles import core_shape, tiles

KNOWN = {"fit": 1.0, "noise": smre.Poisson()}


def test_each_channel_has_its_own_psf_and_noise():
    planes = [counts((96, 96)), 7.0 * counts((96, 96), seed=1) + 100]
    psfs = [PSF, smre.GaussianPSF(2, unit="px")]
    result = smre.restore(np.stack(planes, axis=1), psfs, axes="YCX", fit=1.0)
    alone = [smre.restore(plane, psf, fit=1.0) for plane, psf in zip(planes, psfs, strict=True)]
    for channel, expected in enumerate(alone):
        assert distance(result.image[:, channel], expected.image) < 1e-5
        assert f"Channel {channel}: {expected.noise}, fit 1." in result.notes
    assert result.noise == alone[0].noise != alone[1].noise
    assert result.error == pytest.approx(max(each.error for each in alone))


def test_time_points_share_their_choices():
    # A movie that bleaches, and in which the first frame comes back.
    movie = np.stack([counts(peak=peak) for peak in (160, 40, 10, 160)])
    result, settings = smre.restore(movie, PSF, axes="TYX"), Settings(psf=PSF)
    shared = choices_for(movie, Settings(psf=PSF, axes="TYX"))
    assert (result.noise, result.fit) == (shared.noise, shared.fit)
    for frame, restored in zip(movie, result.image, strict=True):
        assert distance(restored, finish(solve(frame, shared)).image) < 1e-5
    assert choices_for(movie[2], settings).objective.level != shared.objective.level


def test_a_volume_may_have_z_anywhere():
    volume = np.random.default_rng(0).poisson(20, (6, 14, 16))
    options = {"psf": smre.GaussianPSF(50, 250), "max_iter": 5, **KNOWN}
    expected = smre.restore(volume, pixel_size=(100, 20, 25), **options).image
    moved = smre.restore(np.moveaxis(volume, 0, 1), pixel_size=(20, 100, 25), axes="YZX", **options)
    assert distance(np.moveaxis(moved.image, 1, 0), expected) < 1e-5


def test_a_snapshot_holds_the_slices_finished_so_far():
    movie = np.stack([counts()] * 200)
    run = smre.restore_iter(movie, PSF, axes="TYX", **KNOWN)
    early = next(progress for progress in run if progress.snapshot).snapshot()
    run.close()
    finished = early.image.any(axis=(1, 2))
    assert early.status == "stopped"
    assert f"after {finished.sum()} of 200 slices" in early.message
    assert not finished[-1]
    expected = smre.restore(counts(), PSF, **KNOWN).image
    assert all(distance(frame, expected) < 0.02 for frame in early.image[finished])


def test_the_worst_tile_is_reported():
    image = counts((32, 192))
    image[20, 180] = 5000
    result = smre.restore(image, PSF, tile=96, **KNOWN)
    assert result.status == "infeasible"
    assert "1 of 2 tiles converged. The worst is at Y=0:32, X=96:192" in result.message
    assert "hot pixel at (20, 180)" in result.message
    assert result.violation > 1


@pytest.mark.parametrize(
    "options", [{}, {"objective": "quadratic", "fit": 0}], ids=["detailed", "conservative"]
)
def test_tiles_agree_with_the_whole_and_show_no_seam(options):
    image = counts((192, 192))
    whole = smre.restore(image, PSF, **options)
    tiled = smre.restore(image, PSF, tile=96, **options)
    assert (tiled.status, tiled.noise, tiled.fit) == ("converged", whole.noise, whole.fit)
    assert 0 < distance(tiled.image, whole.image) < 0.01
    seam = np.zeros(image.shape, bool)
    seam[94:98] = seam[:, 94:98] = True
    squared = (tiled.image - whole.image) ** 2
    assert np.sqrt(squared[seam].mean() / squared[~seam].mean()) < 2


def test_tiles_cover_every_pixel_once():
    rng = np.random.default_rng(0)
    for _ in range(30):
        shape = tuple(rng.integers(1, 70, rng.integers(1, 4)).tolist())
        core = core_shape(shape, Settings(tile=int(rng.integers(16, 40))), always=False)
        numbered = np.arange(np.prod(shape)).reshape(shape)
        covered = np.zeros(shape, int)
        for tile in tiles(shape, core, rng.integers(0, 9, len(shape))):
            covered[tile.core] += 1
            assert np.array_equal(numbered[tile.block][tile.core_in_block], numbered[tile.core])
        assert (covered == 1).all()


@pytest.mark.parametrize(("budget", "core"), [(4e9, (3240, 3240)), (1e9, (810, 810))])
def test_a_frame_is_tiled_only_if_memory_demands_it(monkeypatch, budget, core):
    monkeypatch.setattr("napari_smre.pipeline.stack.tiles.memory_budget", lambda: budget)
    assert core_shape((3240, 3240), Settings(), always=False) == core
