"""Images as real detectors, and later processing, leave them."""

import numpy as np
import pytest
from pipeline.scenes import PSF, distance
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

import napari_smre as smre
from napari_smre.imaging.specimens import KINDS, simulate

SHAPE = (120, 104)
KERNEL = PSF.sample(SHAPE).kernel
SMEARS = {
    "slow": lambda a: ndimage.convolve1d(a, [0.25, 0.5, 0.25]),
    "decaying": lambda a: signal.filtfilt([0.75], [1, -0.25], a, padlen=0),
    "smoothed": lambda a: ndimage.gaussian_filter(a, 0.7),
    "much smoothed": lambda a: ndimage.gaussian_filter(a, 1.0),
    "smoothed and rounded": lambda a: np.rint(ndimage.gaussian_filter(a, 0.7)),
}


def drawn(peak, seed=5, kind="filaments", background=1.0):
    return simulate(kind, SHAPE, KERNEL, peak, background, seed)


@pytest.mark.parametrize("smear", SMEARS)
def test_correlated_noise_is_named_and_beats_richardson_lucy(smear):
    counts, truth = drawn(40)
    data = SMEARS[smear](counts.astype(float))
    result = smre.restore(data, PSF)
    assert result.status == "converged" and "correlated" in result.notes[0]
    assert result.noise.gain == pytest.approx(1, abs=0.4)
    padded = np.pad(data, 8, "reflect")
    peers = (richardson_lucy(padded, KERNEL, n, clip=False)[8:-8, 8:-8] for n in (5, 10, 20, 40))
    assert distance(result.image, truth) < min(distance(peer, truth) for peer in peers)


def test_correlated_noise_is_no_evidence():
    rng = np.random.default_rng(0)
    fields = (SMEARS["smoothed"](rng.poisson(20.0, SHAPE) * 1.0) for _ in range(10))
    assert sum(smre.evidence_map(field, PSF).max() > 1 for field in fields) <= 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("peak", [5, 500])
def test_a_clean_image_gets_no_note(kind, peak):
    counts, _ = drawn(peak, kind=kind)
    analogue = np.random.default_rng(0).normal(3.0 * counts + 50, 2)
    for image in (counts, counts.T, analogue):
        assert smre.restore(image, PSF, max_iter=1).notes == ()


@pytest.mark.parametrize("level", [0.3, 20])
def test_an_even_field_that_was_rotated_stays_even_and_keeps_its_light(level):
    counts = np.random.default_rng(1).poisson(level, (160, 160)).astype(float)
    data = ndimage.rotate(counts, 12, reshape=False, order=1, mode="mirror")
    image = smre.restore(data, PSF).image
    assert image.mean() == pytest.approx(level, rel=0.05)
    assert image.std() < 0.1 * data.std()


@pytest.mark.parametrize("background", [0.01, 0.5])
def test_the_ringing_of_cubic_interpolation_is_little_read_noise_and_no_light(background):
    data = ndimage.rotate(
        drawn(8, background=background)[0] * 1.0, 12, reshape=False, mode="mirror"
    )
    result = smre.restore(data, PSF)
    assert result.noise.read_noise < 0.6
    assert result.image.sum() == pytest.approx(data.sum(), rel=0.05)


@pytest.mark.parametrize("is_given", [True, False])
@pytest.mark.parametrize("read_noise", [0.3, 1, 2])
def test_read_noise_on_a_nearly_empty_field_hides_no_gain_and_adds_no_light(read_noise, is_given):
    rng, truth = np.random.default_rng(0), np.full((160, 160), 0.1)
    truth[8::32, 8::32] = 400
    data = rng.poisson(ndimage.convolve(truth, KERNEL)) + rng.normal(0, read_noise, truth.shape)
    result = smre.restore(data, PSF, noise=smre.Poisson(1, 0, read_noise) if is_given else "auto")
    assert result.status == "converged" and result.noise.gain == pytest.approx(1, abs=0.3)
    assert result.noise.read_noise == pytest.approx(read_noise, rel=0.2)
    assert result.image.sum() == pytest.approx(data.sum(), rel=0.03)


def test_one_photon_in_200_pixels_keeps_its_light_under_read_noise():
    rng = np.random.default_rng(3)
    data = rng.poisson(0.005, (256, 256)) + rng.normal(0, 0.15, (256, 256))
    result = smre.restore(data, PSF, noise=smre.Poisson(read_noise=0.15))
    assert result.image.sum() == pytest.approx(data.sum(), rel=0.05)


@pytest.mark.parametrize("kind", ["texture", "filaments"])
def test_a_very_bright_specimen_is_not_taken_for_correlated_noise(kind):
    psf = smre.StedPSF(2.3, unit="px")
    counts, _ = simulate(kind, SHAPE, psf.sample(SHAPE).kernel, 3e6, 1e5)
    result = smre.restore(counts, psf, max_iter=1)
    assert result.noise == smre.Poisson() and result.notes == ()


@pytest.mark.parametrize("rounding", [np.floor, np.rint])
@pytest.mark.parametrize(("lines", "peak"), [(2, 3), (4, 10), (16, 6)])
def test_averaged_lines_keep_their_light(lines, peak, rounding):
    rng, mean = np.random.default_rng(1), ndimage.convolve(drawn(peak, background=0.1)[1], KERNEL)
    data = rounding(rng.poisson(lines * mean) / lines).astype(np.uint8)
    result = smre.restore(data, PSF)
    assert getattr(result.noise, "offset", 0) == 0 and result.status == "converged"
    assert result.image.sum() == pytest.approx(data.sum(), rel=0.05)


@pytest.mark.parametrize("gain", [17, 25.5, 51, 85])
def test_multiplied_counts_that_were_clipped_give_their_gain(gain):
    data = np.minimum(np.rint(gain * drawn(10)[0]), 255).astype(np.uint8)
    noise = smre.restore(data, PSF, max_iter=1).noise
    assert (noise.gain, noise.offset) == pytest.approx((gain, 0), rel=0.01)


@pytest.mark.parametrize("mean", [0.005, 0.05])
def test_a_nearly_empty_image_keeps_its_light(mean):
    data = np.random.default_rng(2).poisson(mean, SHAPE)
    assert smre.restore(data, PSF).image.sum() == pytest.approx(data.sum(), rel=0.05)


def test_the_variance_of_a_real_analogue_detector(data_dir):
    from napari_smre.io.reading import read_images

    first, second = (read_images(path)[0].data * 1.0 for path in data_dir.glob("nikon/FRC*.nd2"))
    noise = smre.restore(first, None, max_iter=1).noise
    assumed = noise.gain * (first.mean() - noise.offset) + noise.read_noise**2
    assert assumed == pytest.approx(np.var(first - second) / 2, rel=0.1)
