"""Images whose gain varies, or whose lowest counts or background were taken away."""

import numpy as np
import pytest
from pipeline.scenes import PSF, distance
from scipy import ndimage

import napari_smre as smre
from napari_smre.imaging.notes import Kind
from napari_smre.imaging.specimens import KINDS, simulate
from napari_smre.pipeline.acquisition import prepare
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.frames import as_stack

SHAPE = (150, 170)
KERNEL = PSF.sample(SHAPE).kernel
Y, X = np.meshgrid(*(np.linspace(-1, 1, side) for side in SHAPE), indexing="ij")
SHADES = {"vignette": np.exp(-0.7 * ((Y - 0.1) ** 2 + X**2)), "ramp": 0.6 + 0.25 * X - 0.1 * Y}
rng = np.random.default_rng


def specimen(peak=30, background=4, kind="filaments", shape=SHAPE):
    """The truth and its blurred image."""
    truth = simulate(kind, shape, KERNEL, peak, background, seed=3)[1]
    return truth, ndimage.convolve(truth, KERNEL)


def corrected(mean, shade, seed=0):
    return (rng(seed).poisson(mean * shade) / shade).astype(np.float32)


def channel_of(image, psf=PSF, **options):
    stack = as_stack(image, Settings(psf=psf, **options))
    return finish(prepare(stack, narrow=False)).channels[()]


def kinds(holder):
    return [note.kind for note in holder.notes]


def log_error(scale, truth):
    return np.sqrt(np.mean(np.log(scale / truth) ** 2))


@pytest.mark.parametrize("shade", SHADES)
@pytest.mark.parametrize(("peak", "background"), [(0, 8), (4, 0.2), (600, 30)])
def test_shading_that_was_divided_out_is_found(shade, peak, background):
    channel = channel_of(corrected(specimen(peak, background)[1], SHADES[shade]))
    assert kinds(channel) == [Kind.GAIN_ACROSS_FIELD]
    assert log_error(channel.detector_at(()).scale, 1 / SHADES[shade]) < 0.12


@pytest.mark.parametrize("baseline", [100, 32768])
def test_a_baseline_added_after_the_correction_is_not_scaled(baseline):
    mean, shade = specimen()[1], SHADES["vignette"]
    channel = channel_of(np.rint(10 * corrected(mean, shade)) + baseline)
    detector = channel.detector_at(())
    assert log_error(detector.scale, 10 / shade) < 0.15
    light = detector.in_units(channel.observe(()).values, nonnegative=False)
    assert light.mean() == pytest.approx(10 * mean.mean(), rel=0.15)


def test_depth_that_was_corrected_is_found():
    fade = np.geomspace(1, 0.3, 12)[:, None, None]
    psf = smre.GaussianPSF(3, 3, unit="px")
    channel = channel_of(corrected(np.full((12, 48, 48), 9.0), fade), psf)
    assert log_error(channel.detector_at(()).scale, 1 / fade) < 0.06


@pytest.mark.parametrize("fade", [np.geomspace(1, 0.15, 50), np.array([1, 0.3, 0.9, 0.5])])
def test_each_frame_gets_its_own_gain(fade):
    movie = corrected(specimen(shape=(64, 72))[1], fade[:, None, None])
    movie[2] = 0
    channel = channel_of(movie, axes="TYX")
    assert kinds(channel) == [Kind.GAIN_BETWEEN_FRAMES]
    scales = np.array([channel.detector_at((t,)).scale[0, 0] for t in range(len(fade))])
    assert log_error(np.delete(scales, 2), 1 / np.delete(fade, 2)) < 0.08


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("peak", [3, 3000])
def test_shading_and_bleaching_that_were_left_in_are_no_gain(kind, peak):
    mean = specimen(peak, 0.1 * peak, kind)[1] * SHADES["vignette"]
    counts = rng(1).poisson(mean * np.array([1, 0.5, 0.2])[:, None, None])
    for movie in (counts, rng(2).normal(2.0 * counts + 90, 3)):
        assert kinds(channel_of(movie, axes="TYX")) == []


def test_registered_frames_are_correlated_and_have_one_gain():
    counts = rng(3).poisson(specimen()[1], (4, *SHAPE)).astype(float)
    shifts = [(0, 0), (0.5, 0.5), (0.1, 0), (0.3, 0.2)]
    movie = [
        ndimage.shift(c, s, order=1, mode="mirror") for c, s in zip(counts, shifts, strict=True)
    ]
    assert kinds(channel_of(np.array(movie), axes="TYX")) == [Kind.CORRELATED]


def test_a_bright_even_field_that_was_corrected_holds_no_evidence():
    images = (corrected(np.full(SHAPE, 300.0), SHADES["vignette"], seed) for seed in range(6))
    assert sum(smre.evidence_map(image, PSF).max() > 1 for image in images) <= 1


def test_every_tool_follows_the_gain():
    truth, mean = specimen(background=8)
    image = corrected(mean, SHADES["vignette"] ** 1.5)
    result, corner = smre.restore(image, PSF), np.s_[:40, :40]
    assert result.status == "converged" and Kind.GAIN_ACROSS_FIELD in kinds(result)
    assert distance(result.image, truth) < 0.5 * distance(image, truth)
    assert result.image[corner].sum() == pytest.approx(image[corner].sum(), rel=0.04)
    residuals = np.abs(smre.residual_map(image, result.image, result.psf))[8:-8, 8:-8]
    assert residuals.max() < 1.05 * result.q
    assert distance(smre.restore(image, PSF, tile=96).image, result.image) < 0.02
    region = np.s_[90:140, 120:170]
    preview = finish(Preview(image).run(Settings(psf=PSF), region=region))
    assert distance(preview.image, result.image[region]) < 0.03


def adaptive_illumination(mean, draw):
    first = draw.poisson(0.3 * mean)
    return np.where(first >= 2, first + draw.poisson(0.7 * mean), 0)


CLIPS = {
    "adaptive illumination": adaptive_illumination,
    "subtracted scan": lambda m, draw: (draw.poisson(m + 5) - draw.poisson(5, m.shape)).clip(0),
    "display floor": lambda m, draw: (draw.poisson(m + 4) - 8).clip(0),
}


@pytest.mark.parametrize("clip", CLIPS)
@pytest.mark.parametrize("peak", [50, 200])
def test_clipped_counts_are_named_and_stay_photons(clip, peak):
    mean = specimen(peak, 1)[1]
    mean[:, 100:] = 1
    image = CLIPS[clip](mean, rng(4))
    channel = channel_of(image)
    assert kinds(channel) == [Kind.CLIPPED] and isinstance(channel.detector.noise, smre.Poisson)
    assert smre.evidence_map(image, PSF)[:, 115:].max() < 1


def test_a_high_floor_under_bright_spots_leaves_room_for_their_skirts():
    image = (rng(8).poisson(specimen(170, 2, "spots", (360, 360))[1]) - 25).clip(0)
    noise = channel_of(image).detector.noise
    # The counts were photons. The floor's noise is 5, of which a straight line keeps a part.
    assert noise.gain < 1.6 and 1.5 < noise.read_noise < 6


def test_mild_shading_is_found_in_a_small_field():
    shade = 1.6 ** -np.linspace(0, 1, 128)
    images = (corrected(np.full((128, 128), 12.0), shade, seed) for seed in range(8))
    assert sum(kinds(channel_of(image)) == [Kind.GAIN_ACROSS_FIELD] for image in images) >= 6


@pytest.mark.parametrize("peak", [2, 60])
def test_sparse_photons_of_any_size_are_not_clipped(peak):
    counts = rng(5).poisson(specimen(peak, 0.02, "spots")[1])
    for image in (counts, np.rint(2.55 * counts), np.rint(rng(6).gamma(counts, 8)), counts // 4):
        assert Kind.CLIPPED not in kinds(channel_of(image))


@pytest.mark.parametrize(
    ("subtracted", "kind", "put_back"),
    [(25, Kind.BACKGROUND_SUBTRACTED, 0), (35, Kind.BACKGROUND_PUT_BACK, 35)],
)
def test_a_subtracted_background_stays_out_unless_a_note_says_so(subtracted, kind, put_back):
    image = rng(7).poisson(specimen(60, 26, shape=(80, 90))[1]) - float(subtracted)
    result = smre.restore(image, PSF)
    assert kinds(result) == [kind]
    assert result.image.mean() == pytest.approx(image.mean() + put_back, rel=0.04)


def test_real_files(data_dir):
    from napari_smre.io.reading import read_images

    analogue = read_images(data_dir / "imspector/data_analysis_example.msr")[0].data
    assert channel_of(analogue).detector.noise.offset == 0
    floored = read_images(data_dir / "mitochondria/tom20-sted.tif")[0].data
    assert Kind.CLIPPED in kinds(channel_of(floored))
