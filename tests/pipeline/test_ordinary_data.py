"""The kinds of input that microscopists really have, each through `restore`."""

from functools import cache

import dask.array as da
import numpy as np
import pytest
from pipeline.scenes import PSF, counts, distance

import napari_smre as smre
from napari_smre.imaging.specimens import simulate

SHAPE = (64, 72)
KERNEL = PSF.sample(SHAPE).kernel
COUNTS, TRUTH = simulate("filaments", SHAPE, KERNEL, peak=40, background=1, seed=0)
COUNTS.flags.writeable = False


@cache
def plain():
    return smre.restore(COUNTS, PSF)


def restored(image, psf=PSF, **options):
    """The result, once it is seen to be sound and to have left its input alone."""
    before = np.array(image)
    result = smre.restore(image, psf, **options)
    np.testing.assert_array_equal(image, before)
    assert result.status == "converged", result.message
    assert (result.image.shape, result.image.dtype) == (before.shape, np.float32)
    assert np.isfinite(result.image).all()
    assert result.image.min() >= 0 or options.get("nonnegative") is False
    return result


def far_from(pixels, reach=10):
    y, x = np.indices(pixels.shape)
    return np.all([np.hypot(y - row, x - column) > reach for row, column in np.argwhere(pixels)], 0)


@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "<i2", ">i4", "u8", "f2", ">f4", "f8", "g"])
def test_the_type_of_counts_does_not_matter(dtype):
    np.testing.assert_array_equal(restored(COUNTS.astype(dtype)).image, plain().image)


@pytest.mark.parametrize(
    "view",
    [np.asfortranarray(COUNTS), COUNTS.repeat(2, 1)[:, ::2], COUNTS[::-1].copy()[::-1]],
    ids=["fortran", "strided", "reversed"],
)
def test_the_layout_in_memory_does_not_matter(view):
    np.testing.assert_array_equal(restored(view).image, plain().image)


def test_dask_chunks_do_not_matter():
    np.testing.assert_array_equal(restored(da.from_array(COUNTS, (23, 31))).image, plain().image)


@pytest.mark.parametrize(
    ("gain", "offset", "dtype"),
    [(1, 32768, "u2"), (1, 100, "u2"), (16, 400, "u2"), (3.7, 0, "f4"), (1e-3, 0, "f8")],
)
def test_gain_and_offset_are_taken_out(gain, offset, dtype):
    result = restored((gain * COUNTS + offset).astype(dtype))
    assert (result.noise.gain, result.noise.offset) == pytest.approx((gain, offset), rel=1e-5)
    assert distance(result.image / gain, plain().image) < 0.01


@pytest.mark.parametrize("gain", [1.3, 2.55, 255 / COUNTS.max()])
def test_the_gain_survives_rounding_to_8_bits(gain):
    result = restored(np.rint(gain * COUNTS).astype(np.uint8))
    assert result.noise.gain == pytest.approx(gain, rel=0.05)
    assert distance(result.image / gain, plain().image) < 0.05


def test_a_camera_with_read_noise():
    result = restored(np.rint(np.random.default_rng(0).normal(2 * COUNTS + 100, 2)).astype("u2"))
    assert result.noise.gain == pytest.approx(2, rel=0.1)
    image = (result.image + result.noise.offset - 100) / 2
    assert distance(image, TRUTH) < 1.2 * distance(plain().image, TRUTH)


@pytest.mark.parametrize("frames", [3, 8])
def test_averaged_frames_count_all_their_photons(frames):
    summed, truth = simulate("filaments", SHAPE, KERNEL, 40 * frames, background=frames, seed=0)
    result = restored(np.float32(summed / frames))
    assert (result.noise.gain, result.noise.offset) == pytest.approx((1 / frames, 0), abs=1e-6)
    assert distance(result.image, truth / frames) < distance(plain().image, TRUTH)


@pytest.mark.parametrize("ground", [2.5, 20])
@pytest.mark.parametrize("subtracted", ["constant", "uneven", "dark frame"])
def test_background_subtracted_data_keep_their_structure(ground, subtracted):
    raw, truth = simulate("filaments", SHAPE, KERNEL, 60, background=ground, seed=0)
    background = {
        "constant": ground,
        "uneven": ground * np.linspace(0.95, 1.05, raw.size).reshape(SHAPE),
        "dark frame": np.random.default_rng(1).poisson(ground, SHAPE),
    }[subtracted]
    image = raw - background
    assert image.min() < 0
    result = restored(image)
    # The result is less the offset, which for these data is negative.
    signal = result.image + getattr(result.noise, "offset", 0)
    assert signal.mean() == pytest.approx(image.mean(), rel=0.05)
    assert distance(signal, truth - ground) < 0.8 * distance(image, truth - ground)


@pytest.mark.parametrize("preset", [{}, {"objective": "quadratic", "fit": 0}], ids=["auto", "fit0"])
@pytest.mark.parametrize("value", [0, 1, 7, 0.003, 40000])
def test_a_constant_stays_that_constant(value, preset):
    image = restored(np.full((24, 29), value), **preset).image
    np.testing.assert_allclose(image, value, rtol=0.01, atol=1e-6)


def test_flat_noise_is_flat_up_to_the_border():
    image = restored(np.random.default_rng(0).poisson(20, SHAPE)).image
    rim = np.concatenate([image[0], image[-1], image[:, 0], image[:, -1]])
    assert rim.mean() == pytest.approx(20, rel=0.03)
    np.testing.assert_allclose(image, 20, rtol=0.1)


def test_a_patch_of_zeros_is_missing_and_spares_the_rest():
    # As at the corner of a rotated or stitched image: an edge sharper than any specimen's.
    image = COUNTS.copy()
    image[:, :30] = 0
    result = smre.restore(image, PSF)
    assert result.noise == smre.Poisson()
    assert np.isfinite(result.image).all()
    assert "columns 0 to 29" in " ".join(result.notes)
    assert distance(result.image[:, 40:], plain().image[:, 40:]) < 0.1


@pytest.mark.parametrize("photons", [1, 3, 20])
def test_a_few_photons_are_spread_and_not_multiplied(photons):
    image = np.zeros(SHAPE, np.uint8)
    image.flat[np.random.default_rng(0).choice(image.size, photons, replace=False)] = 1
    result = restored(image)
    assert result.noise == smre.Poisson()
    assert 0.3 * photons < result.image.sum() < 1.1 * photons
    assert result.image.max() < 1


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", [np.s_[20, 30], np.s_[0, 0], np.s_[30:36, 40:46], np.s_[9]])
def test_missing_pixels_are_reported_and_do_not_spread(where, value):
    image = COUNTS.astype(float)
    image[where] = value
    missing = ~np.isfinite(image)
    result = restored(image, fit=plain().fit)
    assert any("Missing" in note and str(missing.sum()) in note for note in result.notes)
    assert result.noise == smre.Poisson()
    assert distance(result.image[far_from(missing)], plain().image[far_from(missing)]) < 0.03
    assert result.image.max() < 1.2 * plain().image.max()


@pytest.mark.parametrize(("ceiling", "dtype"), [(255, "u1"), (255, "f4")])
def test_saturated_pixels_are_lower_limits(ceiling, dtype):
    bright, truth = simulate("filaments", SHAPE, KERNEL, 400, background=10, seed=0)
    clipped = bright >= ceiling
    result = restored(np.minimum(bright, ceiling).astype(dtype))
    assert any("Saturated" in note and str(clipped.sum()) in note for note in result.notes)
    assert result.noise == smre.Poisson()
    # Taking them at face value would dim the brightest structures.
    literal = smre.restore(np.minimum(bright, ceiling), PSF, saturation=1e9, max_iter=100).image
    assert distance(result.image[clipped], truth[clipped]) < distance(
        literal[clipped], truth[clipped]
    )
    whole, far = smre.restore(bright, PSF).image, far_from(clipped)
    assert distance(result.image[far], whole[far]) < 0.05


@pytest.mark.parametrize(
    "shape",
    [(37, 41), (53,), (1, 67), (67, 1), (1, 31, 1, 33), (2, 59), (7, 5), (2, 2), (1, 1), (1,)],
)
def test_any_size_keeps_its_light(shape):
    image = np.random.default_rng(0).poisson(50, shape)
    result = restored(image)
    assert result.image.mean() == pytest.approx(image.mean(), rel=0.03)
    assert np.abs(result.image - 50).max() <= np.abs(image - 50).max() + 5


def test_grey_saved_as_rgb_is_restored_as_grey():
    result = restored(np.dstack([COUNTS] * 3).astype(np.uint8))
    np.testing.assert_array_equal(result.image, np.dstack([plain().image] * 3))


def test_true_colour_is_restored_channel_by_channel():
    red, green = COUNTS, 3 * counts(SHAPE, seed=1)
    result = restored(np.dstack([red, green, 0 * red]).astype(np.uint8))
    expected = [plain().image, smre.restore(green, PSF).image, 0 * red]
    np.testing.assert_allclose(result.image, np.dstack(expected), atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "options", "limit"),
    [
        ((2**21, 2**21), {}, "above the limit"),
        (SHAPE, {"psf": smre.StedPSF(1e4, unit="px")}, "limit is 1025"),
        (SHAPE, {"levels": 33}, "from 1 to 32"),
        (SHAPE, {"levels": (1, 257)}, "from 1 to 256"),
    ],
)
def test_limits_are_stated_before_any_work(shape, options, limit):
    with pytest.raises(ValueError, match=limit):
        smre.restore_iter(np.broadcast_to(0, shape), **{"psf": PSF} | options)
