"""`confidence` is how often the truth meets all windows at once."""

import numpy as np
import pytest
from pipeline.scenes import PSF
from scipy.signal import fftconvolve
from scipy.stats import binom

import napari_smre as smre
from napari_smre.imaging.noise.detector import Detector, measure_even_detector
from napari_smre.imaging.optics import Optics
from napari_smre.imaging.specimens import simulate, specimen
from napari_smre.imaging.windows.boxes import q_from_confidence
from napari_smre.imaging.windows.shapes import window_count, window_shapes
from napari_smre.pipeline.frame.choices import choose_thresholds
from napari_smre.pipeline.settings import PRESETS, Settings

SHAPE, DRAWS = (64, 64), 400
KERNEL = PSF.sample(SHAPE).kernel
PATTERN = 0.05 + fftconvolve(specimen("filaments", SHAPE, np.random.default_rng(0)), KERNEL, "same")


def times_met(draw, mean, noise, confidence=0.95, windows="squares"):
    """`mean` is the noiseless image, in the pixels' own units."""
    settings = Settings(noise=noise, confidence=confidence, windows=windows)
    shapes = window_shapes(SHAPE, settings.levels, Optics(KERNEL, (3, 3), (1, 1)), windows)
    thresholds = choose_thresholds(SHAPE, settings, smre.Poisson())
    rng, met = np.random.default_rng(1), 0
    for _ in range(DRAWS):
        pixels = draw(rng)
        detector = measure_even_detector([pixels]) if noise == "auto" else Detector(noise, None)
        data, truth = detector.observe(pixels), detector.observe(mean).values
        met += all(
            np.all((low <= sums) & (sums <= high))
            for window in shapes
            for low, high in [thresholds.intervals(data, window)]
            for sums in [window.sums(truth)]
        )
    return met


def fewest(confidence):
    """What sampling error allows, one time in a hundred."""
    return binom.ppf(0.01, DRAWS, confidence)


@pytest.mark.parametrize("noise", [smre.Poisson(3, 100), "auto"], ids=["known", "estimated"])
@pytest.mark.parametrize("counts", [0.1, 1, 10, 100])
def test_counts(counts, noise):
    mean = counts * PATTERN / PATTERN.mean()
    met = times_met(lambda rng: 3.0 * rng.poisson(mean) + 100, 3 * mean + 100, noise)
    print(f"{met / DRAWS:.1%}")
    assert met >= fewest(0.95)


@pytest.mark.parametrize(
    ("noise", "confidence"), [(smre.Gaussian(2), 0.95), ("auto", 0.95), (smre.Gaussian(2), 0.5)]
)
def test_gaussian_noise_is_covered_without_waste(noise, confidence):
    met = times_met(lambda rng: rng.normal(30 * PATTERN, 2), 30 * PATTERN, noise, confidence)
    print(f"{met / DRAWS:.1%}")
    assert fewest(confidence) <= met <= 0.99 * DRAWS


@pytest.mark.parametrize("noise", [smre.Poisson(), smre.Gaussian(2)], ids=["counts", "gaussian"])
def test_q_covers_the_strips_too(noise):
    mean = 30 * PATTERN

    def draw(rng):
        return rng.poisson(mean) if noise == smre.Poisson() else rng.normal(mean, 2)

    met = times_met(draw, mean, noise, windows="lines")
    print(f"{met / DRAWS:.1%}")
    assert met >= fewest(0.95)


def test_known_counts_and_thresholds():
    assert window_count((512,), range(1, 11)) == 5075
    count = window_count((256, 256), (1, 2, 4, 8, 16))
    assert q_from_confidence(0.9, count) == pytest.approx(5.11, abs=0.005)


@pytest.mark.parametrize("kind", ["filaments", "rings", "spots", "texture"])
@pytest.mark.parametrize("peak", [8, 200])
def test_conservative_is_no_rougher_than_the_truth(kind, peak):
    counts, truth = simulate(kind, SHAPE, KERNEL, peak, background=1, seed=3)
    result = smre.restore(counts, PSF, noise=smre.Poisson(), **PRESETS["Conservative"])

    def roughness(image):
        return sum(np.sum(np.diff(image, axis=axis) ** 2) for axis in (0, 1))

    assert result.status == "converged"
    assert roughness(result.image) <= roughness(truth)
