import dask.array as da
import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

from napari_smre.imaging.measures.resolution import frc_resolution
from napari_smre.imaging.measures.suggestion import CannotTell, suggest_fwhm
from napari_smre.imaging.psf import StedPSF
from napari_smre.imaging.specimens import simulate


def filaments(fwhm, peak=50):
    kernel = StedPSF(fwhm, unit="px").sample((160, 160)).kernel
    return simulate("filaments", (160, 160), kernel, peak, 1, seed=7)[0]


@pytest.mark.parametrize("noise", ["poisson", "gaussian"])
def test_frc_crosses_where_theory_says(noise):
    # White structure under a Gaussian blur: each half has FRC = S / (S + 2 N).
    rng, sigma, strength = np.random.default_rng(0), 1.5, 40
    squared = np.add.outer(*[np.fft.fftfreq(384) ** 2] * 2)
    spectrum = np.fft.fft2(rng.normal(0, strength, squared.shape))
    mean = 100 + np.fft.ifft2(spectrum * np.exp(-2 * np.pi**2 * sigma**2 * squared)).real
    image = rng.poisson(mean) if noise == "poisson" else rng.normal(mean, 10)
    crossing = np.sqrt(np.log(strength**2 * 3 / 100)) / (2 * np.pi * sigma)
    assert frc_resolution(image) == pytest.approx(1 / crossing, rel=0.06)


@pytest.mark.parametrize("fwhm", [2.5, 4, 6])
def test_the_suggestion_follows_the_psf(fwhm):
    assert suggest_fwhm(filaments(fwhm)) == pytest.approx(fwhm, rel=0.2)


def test_storage_defects_and_scan_lines_do_not_change_the_answer():
    counts = filaments(4)
    expected = frc_resolution(counts)
    flawed = 2.5 * counts + 100
    flawed[5, 5], flawed[80, 80] = np.nan, 65535
    lines = counts + np.arange(160)[:, None] % 2
    for image in (flawed, lines, da.from_array(counts[None])):
        assert frc_resolution(image) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (np.zeros((64, 64)), "no structure"),
        (np.pad([[9.0]], 32), "no structure"),
        (np.random.default_rng(0).poisson(5, (128, 128)), "no structure"),
        (np.ones((8, 8)), "at least 32"),
        (np.ones(100), "2D or 3D"),
    ],
)
def test_images_that_cannot_tell_are_refused(image, cause):
    with pytest.raises(ValueError, match=cause):
        suggest_fwhm(image)


def test_the_suggestion_suits_spots():
    kernel = StedPSF(4, unit="px").sample((192, 192)).kernel
    image = simulate("spots", (192, 192), kernel, 50, 1, seed=8)[0]
    assert suggest_fwhm(image) == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize(("fwhm", "gap"), [(5, 6), (8, 9)])
def test_a_lone_pair_of_dyes_gives_its_width(fwhm, gap):
    dyes = np.zeros((112, 112))
    dyes[50, 45], dyes[52, 45 + gap] = 120 * fwhm**2, 90 * fwhm**2
    mean = fftconvolve(dyes, StedPSF(fwhm, unit="px").sample(dyes.shape).kernel, "same")
    image = np.random.default_rng(2).poisson(mean + 0.5)
    assert suggest_fwhm(image) == pytest.approx(fwhm, rel=0.2)


@pytest.mark.parametrize("kind", ["texture", "haze"])
def test_a_specimen_with_nothing_thin_cannot_tell(kind):
    rng, kernel = np.random.default_rng(9), StedPSF(4, unit="px").sample((192, 192)).kernel
    haze = rng.poisson(30 * np.exp(14 * gaussian_filter(rng.normal(size=(192, 192)), 10)))
    image = haze if kind == "haze" else simulate(kind, (192, 192), kernel, 50, 1, seed=9)[0]
    with pytest.raises(CannotTell, match="cannot tell") as doubt:
        suggest_fwhm(image)
    assert 2.5 < doubt.value.guess <= 4


def test_blinking_in_an_oversampled_image_is_not_taken_for_detail():
    rng, kernel = np.random.default_rng(0), StedPSF(12, unit="px").sample((256, 256)).kernel
    mean = fftconvolve(4e4 * (rng.random((256, 256)) < 4e-4), kernel, "same").clip(0) + 0.2
    steady, blinking = (rng.poisson(mean * rng.gamma(k, 1 / k, mean.shape)) for k in (1e6, 60))
    assert frc_resolution(blinking) > 0.8 * frc_resolution(steady)
    assert suggest_fwhm(blinking) == pytest.approx(suggest_fwhm(steady), rel=0.2)


def test_real_origami_gives_its_stated_width(data_dir):
    sted, confocal = (
        10 * suggest_fwhm(tifffile.imread(data_dir / f"origami/{name}.ome.tif"))
        for name in ("sted", "confocal")
    )
    assert sted == pytest.approx(50, rel=0.25) and confocal > 150


def test_real_actin_resolves_its_rings(data_dir):
    assert 3 < frc_resolution(tifffile.imread(data_dir / "sted/actin_1.tiff")) < 9
