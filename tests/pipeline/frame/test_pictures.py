"""Default results, against a known truth and on real files."""

import numpy as np
import pytest
import reference
import tifffile
from pipeline.scenes import PSF, counts, distance, photons
from scipy.ndimage import convolve, gaussian_filter
from scipy.signal import fftconvolve
from skimage.restoration import richardson_lucy

import napari_smre as smre
from napari_smre.imaging.specimens import simulate, specimen


@pytest.mark.parametrize("shape", [(96, 96), (12, 40, 40)])
def test_filaments_come_out_closer_to_the_truth_than_with_richardson_lucy(shape):
    kernel = smre.GaussianPSF(3, unit="px").sample(shape).kernel
    counts, truth = simulate("filaments", shape, kernel, 30, background=1, seed=7)
    padded, inside = np.pad(counts.astype("f4"), 6, "reflect"), (slice(6, -6),) * len(shape)
    rivals = (richardson_lucy(padded, kernel, n, clip=False)[inside] for n in (4, 7, 12, 20))
    best = min(distance(rival, truth) for rival in rivals)
    assert distance(smre.restore(counts, kernel).image, truth) < best


@pytest.mark.parametrize("level", [0.3, 5, 200])
@pytest.mark.parametrize("shape", [(400,), (96, 96), (16, 40, 40)])
def test_noise_alone_gives_no_structure(shape, level):
    image = smre.restore(
        np.random.default_rng(3).poisson(level, shape), PSF, axes="ZYX"[-len(shape) :]
    ).image
    # Less than a mean over 25 pixels would leave.
    assert image.std() < np.sqrt(level / 25)


@pytest.mark.parametrize("level", [2, 30])
def test_bright_structure_leaves_a_plain_region_as_it_was(level):
    plain, far = photons(np.full((80, 160), float(level))), np.s_[:, 110:]
    filaments = specimen("filaments", (80, 60), np.random.default_rng(1))
    bright = photons(np.pad(1000 * filaments / filaments.max(), ((0, 0), (0, 100))), seed=1)
    alone, beside = (smre.restore(data, PSF).image[far] for data in (plain, plain + bright))
    assert np.std(beside - level) < 1.2 * np.std(alone - level)


def test_bright_structure_leaves_dim_haze_as_it_was():
    errors, far = [], np.s_[:, 90:]
    for seed in range(4):
        rng = np.random.default_rng(seed)
        waves = gaussian_filter(rng.normal(size=(96, 140)), 10)
        truth, filaments = np.exp(0.4 * waves / waves.std()), specimen("filaments", (96, 60), rng)
        haze = photons(truth, seed=seed)
        bright = photons(np.pad(1000 * filaments / filaments.max(), ((0, 0), (0, 80))), seed=seed)
        pictures = (smre.restore(data, PSF).image for data in (haze, haze + bright))
        errors.append([distance(picture[far], truth[far]) for picture in pictures])
    alone, beside = np.mean(errors, axis=0)
    assert beside < 1.2 * alone


@pytest.mark.parametrize(("level", "most"), [(0.5, 1.3), (5, 1.12), (50, 1.04)])
def test_a_plain_field_has_no_peak(level, most):
    data = np.random.default_rng(8).poisson(level, (200, 200))
    assert smre.restore(data, smre.StedPSF(3, unit="px")).image.max() < most * level


def spots(light, shift=0):
    """25 of them, 22 pixels apart."""
    points = np.zeros((110, 110))
    points[9::22, 9 + shift :: 22] = light
    return gaussian_filter(points, 0.7)


def light_of_spots(image, shift=0):
    y, x = np.mgrid[-3:4, -3:4]
    return convolve(image, 1.0 * (np.hypot(y, x) < 3))[9::22, 9 + shift :: 22]


def test_faint_spots_that_the_evidence_map_marks_are_kept():
    kept = []
    for light, level in ((45, 1), (75, 4), (140, 20)):
        data = photons(spots(light) + level, seed=light)
        is_marked = light_of_spots(1.0 * (smre.evidence_map(data, PSF) > 1)) > 0
        kept += (light_of_spots(smre.restore(data, PSF).image - level) / light)[is_marked].tolist()
    assert 30 < len(kept) < 75 and np.mean(np.less(kept, 1 / 3)) <= 0.1


def test_a_dim_spot_keeps_its_light_beside_a_bright_one():
    dim = spots(200, shift=7) + 1
    alone, beside = (smre.restore(photons(truth), PSF).image for truth in (dim, dim + spots(4000)))
    assert light_of_spots(beside - 1, 7).mean() > 0.8 * light_of_spots(alone - 1, 7).mean()


def test_points_on_coarse_pixels_are_as_sharp_as_with_richardson_lucy():
    rng, psf = np.random.default_rng(3), smre.GaussianPSF(1.7, unit="px")
    fine = 0.01 + 1500 * gaussian_filter(1.0 * (rng.random((256, 256)) < 0.0005), 1.0)
    truth, mean = (
        each.reshape(64, 4, 64, 4).sum(axis=(1, 3))
        for each in (fine, gaussian_filter(fine, 4 * 1.7 / 2.355))
    )
    data = rng.poisson(mean)
    peer = richardson_lucy(
        np.pad(1.0 * data, 8, "reflect"), psf.sample(data.shape).kernel, 50, False
    )
    assert distance(smre.restore(data, psf).image, truth) < 1.12 * distance(peer[8:-8, 8:-8], truth)


@pytest.mark.parametrize(("kind", "peak"), [("spots", 2e5), ("filaments", 3e4)])
def test_a_very_bright_image_converges_under_its_own_psf(kind, peak):
    data, truth = simulate(kind, (64, 64), PSF.sample((64, 64)).kernel, peak, background=2, seed=4)
    result = smre.restore(data, PSF)
    assert result.status == "converged" and distance(result.image, truth) < 0.15


@pytest.mark.parametrize(("slices", "axial"), [(2, 3), (3, 6), (4, 4)])
def test_a_thin_volume_keeps_its_light(slices, axial):
    data = np.random.default_rng(1).poisson(counts((48, 48), peak=4000) / 100, (slices, 48, 48))
    result = smre.restore(data, smre.GaussianPSF(3, axial_fwhm=axial, unit="px"), axes="ZYX")
    assert result.image.sum() == pytest.approx(data.sum(), rel=0.03)


def test_crowded_spots_do_not_become_lines():
    def lineness(image):
        dy, dx = np.gradient(image)
        yy, xx, xy = (gaussian_filter(product, 2) for product in (dy * dy, dx * dx, dx * dy))
        return np.hypot(yy - xx, 2 * xy).sum() / (yy + xx).sum()

    points = np.random.default_rng(4).random((128, 128)) < 0.03
    data = photons(0.5 + 250 * gaussian_filter(1.0 * points, 0.8))
    peer = richardson_lucy(
        np.pad(1.0 * data, 8, "reflect"), PSF.sample(data.shape).kernel, 20, False
    )
    assert lineness(smre.restore(data, PSF).image) < lineness(peer[8:-8, 8:-8]) + 0.02


def test_q_and_levels_govern_the_picture():
    data = counts((96, 96), peak=12)
    loose, usual, strict = (smre.restore(data, PSF, q=q).image for q in (4, None, 8))
    roughness = [np.linalg.norm(np.gradient(image)) for image in (loose, usual, strict)]
    assert roughness == sorted(roughness, reverse=True)
    assert distance(strict, usual) > 0.03
    assert distance(smre.restore(data, PSF, levels=1).image, usual) > 0.03


def test_a_psf_that_is_too_wide_is_narrowed_and_a_right_one_is_not():
    kernel = PSF.sample((96, 96)).kernel
    data, truth = simulate("spots", (96, 96), kernel, 1000, background=1, seed=2)
    right, wide = (smre.restore(data, smre.GaussianPSF(w, unit="px")) for w in (3, 4))
    assert not right.notes and "narrowed" in wide.notes[0] and wide.status == "converged"
    assert wide.psf.fwhm == pytest.approx(3, rel=0.1)
    assert distance(wide.image, truth) < 0.7 * distance(data, truth)
    points = 1 + 3e4 * (np.random.default_rng(0).random((96, 96)) < 0.002)
    assert not smre.restore(photons(points), PSF, max_iter=1).notes


@pytest.mark.parametrize(("typed", "ripple"), [(3, 0.12), (3.6, 0.15)])
def test_solid_bodies_do_not_break_into_beads(typed, ripple):
    y, x = np.mgrid[:96, :96] % 32 - 15.5
    radius = np.hypot(y, x)
    truth = 0.5 + 25 * gaussian_filter(1.0 * (radius < 8), 0.8)
    data = np.random.default_rng(4).poisson(
        convolve(truth, smre.StedPSF(3, unit="px").sample((96, 96)).kernel)
    )
    image = smre.restore(data, smre.StedPSF(typed, unit="px")).image
    rim = image[np.abs(radius - 5.5) < 0.5]
    assert rim.std() < ripple * rim.mean()


def test_a_psf_a_fifth_too_wide_does_not_bead_filaments():
    kernel = smre.StedPSF(3, unit="px").sample((128, 128)).kernel
    data, truth = simulate("filaments", (128, 128), kernel, 200, background=1, seed=1)
    right, wide = (smre.restore(data, smre.StedPSF(w, unit="px")) for w in (3, 3.6))
    assert not right.notes and "narrowed" in wide.notes[0] and wide.iterations < 50
    assert wide.image.max() < 1.25 * truth.max()


@pytest.mark.parametrize(("gap", "typed"), [(6, 4), (6, 4.8), (8, 4.8)])
def test_a_bright_edge_near_the_border_puts_no_light_beyond_it(gap, typed):
    truth = np.full((64, 64), 0.05)
    truth[20:44, gap : gap + 12] = 40
    kernel = smre.GaussianPSF(4, unit="px").sample(truth.shape).kernel
    data = np.random.default_rng(0).poisson(convolve(truth, kernel, mode="constant"))
    result = smre.restore(data, smre.GaussianPSF(typed, unit="px"), max_iter=60)
    assert result.status == "converged" and result.image[:, 0].max() < 1


def test_a_volume_has_its_lateral_width_checked():
    shape = (10, 56, 56)
    right, wide = (smre.GaussianPSF(w, axial_fwhm=3, unit="px") for w in (3, 4))
    data, truth = simulate("spots", shape, right.sample(shape).kernel, 1000, background=1, seed=2)
    assert not smre.restore(data, right, axes="ZYX").notes
    result = smre.restore(data, wide, axes="ZYX")
    assert "narrowed" in result.notes[0] and result.status == "converged"
    assert result.psf.fwhm == pytest.approx(3, rel=0.1)
    assert distance(result.image, truth) < 0.7 * distance(data, truth)


def test_the_bound_holds_in_tiles():
    data, options = counts((96, 96), peak=300), {"tile": 48, "q": 3.2}
    solution = smre.restore(data, PSF, tol=1e-5, dtype="float64", **options).image
    for stop in (8, 60):
        result = smre.restore(data, PSF, max_iter=stop, tol=0, **options)
        assert distance(result.image, solution) <= result.bound
    assert result.bound < 0.2


def test_real_origami_converges_at_its_stated_width(data_dir):
    stored = tifffile.imread(data_dir / "origami/sted.ome.tif")
    result = smre.restore(stored, smre.StedPSF(50), pixel_size=10)
    assert result.status == "converged" and result.bound < 0.05


@pytest.mark.parametrize("fwhm", [50, 60])
def test_real_files_converge_meet_their_windows_and_keep_their_light(data_dir, fwhm):
    paths = sorted(data_dir.glob("sted/*.tif*"))
    assert paths
    for path in paths:
        stored, psf = tifffile.imread(path), smre.StedPSF(fwhm)
        result, counts = smre.restore(stored, psf, pixel_size=20), stored.astype(int) % 32768
        assert result.status == "converged" and result.bound < 0.05 and not result.notes
        assert result.image.sum() == pytest.approx(counts.sum(), rel=0.02)
        kernel = psf.sample(counts.shape, 20).kernel
        # The border sees light from outside, which the result does not hold.
        rim = len(kernel) // 2
        blurred, counts = fftconvolve(result.image, kernel, "valid"), counts[rim:-rim, rim:-rim]
        for side in (1, 2, 4, 8, 16):
            seen, ours = (fftconvolve(a, np.ones((side, side)), "valid") for a in (counts, blurred))
            low, high = reference.intervals(seen.round(), side**2, result.q, counts=True)
            assert np.all(np.maximum(low - ours, ours - high) <= 0.01 * (high - low)), path.name
