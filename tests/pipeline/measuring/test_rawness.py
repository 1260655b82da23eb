"""Restored pictures are refused however they were stored, and raw images never are."""

import numpy as np
import pytest
from pipeline.scenes import counts, photons
from scipy import ndimage, signal

import napari_smre as smre
from napari_smre.imaging.measures.rawness import seems_restored

PSF = smre.GaussianPSF(3, unit="px")
KINDS = ["filaments", "rings", "spots", "texture"]
STORED = {
    "floats": lambda picture: picture.astype(np.float32),
    "cropped and scaled": lambda picture: 1e-3 * picture[7:70, 11:],
    "whole photons": lambda picture: picture.astype(np.uint16),
    "16 bits": lambda picture: (picture * 65535 / picture.max()).astype(np.uint16),
}
rng = np.random.default_rng
DETECTED = {
    "counts": lambda raw: raw,
    "a camera": lambda raw: np.rint(rng(0).normal(2.2 * raw + 100, 3)),
    "a low gain": lambda raw: np.rint(0.2 * raw),
    "a floor": lambda raw: np.where(raw < 5, 0, raw),
    "flat-fielded": lambda raw: raw * np.linspace(1, 4, raw.shape[1]),
    "a slow detector": lambda raw: signal.lfilter([0.5], [1, -0.5], raw),
    "registered": lambda raw: ndimage.shift(raw, (2.4, -3.5), order=1),
    "smoothed": lambda raw: ndimage.gaussian_filter(raw, 0.6),
    "with holes": lambda raw: np.where(rng(0).random(raw.shape) < 0.002, np.nan, raw),
}


def richardson_lucy(raw, steps):
    estimate = np.full(raw.shape, raw.mean())
    for _ in range(steps):
        ratio = raw / ndimage.gaussian_filter(estimate, 1.3)
        estimate *= ndimage.gaussian_filter(ratio, 1.3)
    return estimate


@pytest.mark.parametrize("kind", KINDS)
def test_restored_pictures_are_told_however_they_were_stored(kind):
    raw = counts((96, 96), 3, 60, kind)
    for picture in (smre.restore(raw, PSF).image, richardson_lucy(raw, 20)):
        assert [
            name for name, store in STORED.items() if not seems_restored([store(picture)])
        ] == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("peak", [3, 80, 20_000])
def test_raw_images_pass_whatever_the_detector(kind, peak):
    raw = counts((96, 96), 4, peak, kind).astype(float)
    assert [name for name, detect in DETECTED.items() if seems_restored([detect(raw)])] == []


def test_very_bright_points_are_raw():
    truth = np.linspace(1, 30, 128) * np.ones((128, 1))
    truth[8::16, 8::16] += 1e5
    assert not seems_restored([photons(truth)])


def test_lines_and_volumes_are_told_too():
    for shape in [(600,), (6, 48, 48)]:
        raw = photons(2 + 300.0 * (rng(5).random(shape) < 0.02))
        assert not seems_restored([raw])
        assert seems_restored([richardson_lucy(raw, 10)])


def test_a_doubtful_image_is_measured_once_its_noise_is_given():
    raw, labels = counts((64, 64), 6).astype(float), np.ones((64, 64), int)
    smoothed = (ndimage.gaussian_filter(raw, sigma) for sigma in np.arange(0.7, 2, 0.05))
    doubtful = next(image for image in smoothed if seems_restored([image]))
    with pytest.raises(ValueError, match="set its noise model"):
        smre.measure_regions(doubtful, labels, PSF)
    table = smre.measure_regions(doubtful, labels, PSF, noise=smre.Poisson())
    assert table.light[0] == pytest.approx(raw.sum(), rel=0.02)


def test_every_measurement_refuses_a_result_and_a_saved_picture(tmp_path):
    result = smre.restore(counts((64, 64)), PSF)
    np.save(tmp_path / "picture.npy", result.image)
    for image in (result, np.load(tmp_path / "picture.npy")[::-1]):
        for measure in (
            lambda image: smre.find_objects(image, PSF),
            lambda image: smre.measure_regions(image, np.ones((64, 64), int), PSF),
            lambda image: smre.line_profile(image, PSF, (9, 9), (40, 40)),
            lambda image: smre.evidence_map(image, PSF),
        ):
            with pytest.raises(ValueError, match="Give the raw image"):
                measure(image)
