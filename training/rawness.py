"""Fit the networks that tell restored pictures from raw images, and store them in the package.

    python training/rawness.py

It needs torch, and takes five minutes.
"""

from importlib.resources import files

import numpy as np
import torch
from ensembles import fitted
from examples import between, kernel_of
from scipy import fft, ndimage, signal
from specimens import Painter

import napari_smre as smre
from napari_smre.imaging import measures
from napari_smre.imaging.measures.rawness import traits_of

SPECIMENS, RAW_EACH, SIDE = 700, 22, 80
NETWORKS, CHANNELS, BATCH = 3, 40, 512


def blurred(image, kernel):
    return signal.fftconvolve(np.pad(image, len(kernel) // 2, "symmetric"), kernel, "valid").clip(0)


def brightness(rng, image, most):
    """The image at any brightness, on any background."""
    peak = between(rng, 2, 300) if rng.random() < 0.6 else between(rng, 100, most)
    image = image * peak / max(np.percentile(image, 99.5), 0.05 * image.max(), 1e-12)
    slope = np.linspace(rng.random(), 1, SIDE) ** (rng.random() < 0.3)
    return image + slope * rng.choice([0, between(rng, 0.01, 10), peak * between(rng, 0.01, 1)])


def raw(rng, image):
    """What a detector gives, and what is commonly done to that before anyone measures it."""

    def chance(share):
        return rng.random() < share

    mean = brightness(rng, image, 1e5)
    if chance(0.1):
        # Dyes blink, for a pixel or a few of a line.
        steadiness = between(rng, 2, 200)
        blinks = rng.gamma(steadiness, 1 / steadiness, mean.shape)
        mean = mean * ndimage.gaussian_filter(blinks, (0, between(rng, 0.2, 2)))
    pixels = rng.poisson(mean).astype(float)
    if chance(0.1):
        pixels = rng.normal(mean, np.ptp(mean) * between(rng, 0.003, 1))
    elif chance(0.1):
        pixels = rng.gamma(pixels * 2 + 1e-9, 0.5)
    elif chance(0.05):
        pixels = np.max([pixels, *rng.poisson(mean, (4, *mean.shape))], axis=0)
    if chance(0.15):
        floor = np.quantile(pixels, rng.uniform(0.2, 0.95))
        pixels = np.where(pixels > floor, pixels - floor * chance(0.5), 0)
    if chance(0.25):
        pixels += rng.normal(0, between(rng, 0.2, 5), pixels.shape)
    if chance(0.05):
        pixels += rng.normal(0, between(rng, 0.2, 3), (len(pixels), 1))
    if chance(0.15):
        memory = rng.uniform(0.1, 0.7)
        pixels = signal.lfilter([1 - memory], [1, -memory], pixels)
    if chance(0.4):
        order = int(rng.choice([1, 3]))
        pixels = rng.choice(
            [
                lambda: ndimage.gaussian_filter(pixels, rng.uniform(0.4, 0.9)),
                lambda: ndimage.gaussian_filter(pixels, (0, rng.uniform(0.4, 1.3))),
                lambda: ndimage.shift(pixels, rng.uniform(0, 4, 2), order=order),
                lambda: ndimage.shift(pixels, 0.5, order=order, mode="mirror"),
                lambda: ndimage.rotate(pixels, rng.uniform(0, 90), order=order, reshape=False),
                lambda: ndimage.zoom(pixels, rng.uniform(0.7, 1.5), order=order)[:SIDE, :SIDE],
            ]
        )()
    if chance(0.15):
        y, x = np.indices(pixels.shape) / SIDE - rng.random((2, 1, 1))
        pixels = pixels * (1 + between(rng, 0.3, 5) * (y**2 + x**2))
    if chance(0.1):
        pixels = np.minimum(pixels, np.quantile(pixels, rng.uniform(0.7, 1)))
    if chance(0.5):
        pixels = np.rint(pixels * rng.choice([1, between(rng, 0.1, 30)]))
    if chance(0.1):
        pixels = pixels + 100
        places = tuple(rng.integers(0, min(pixels.shape), (2, rng.integers(1, 12))))
        pixels[places] = rng.choice([0, 30 * pixels.max()])
    if chance(0.08):
        pixels[:, : rng.integers(SIDE // 2)] = 0
    return pixels


def restored(rng, specimen, kernel, psf):
    """By ourselves, by Richardson-Lucy, by a Wiener filter and by smoothing, and the truth."""
    mean = brightness(rng, blurred(specimen, kernel), 5000)
    counts, stated = rng.poisson(mean).astype(float), psf.sample(mean.shape).kernel
    options = {"psf": psf, "noise": smre.Poisson(), "narrow_psf": False, "max_iter": 100}
    yield from [smre.restore(counts, **options).image] * 4
    if rng.random() < 0.3:
        conservative = {"objective": "quadratic", "fit": 0}
        others = [{"objective": "quadratic"}, {"objective": "huber"}, conservative, {"psf": None}]
        yield from [smre.restore(counts, **options | rng.choice(others)).image] * 3
    estimate, stops = np.full(counts.shape, counts.mean()), between(rng, 3, 100, 3).astype(int)
    for step in range(1, max(stops) + 1):
        estimate = estimate * blurred(counts / (blurred(estimate, stated) + 1e-12), stated)
        if step in stops:
            yield estimate
    transfer = np.abs(fft.rfft2(stated, counts.shape))
    gain = transfer / (transfer**2 + between(rng, 0.003, 0.1))
    yield rng.choice(
        [
            fft.irfft2(fft.rfft2(counts) * gain, counts.shape),
            ndimage.gaussian_filter(counts, between(rng, 1.2, 4)),
            mean,
        ]
    )


def stored(rng, picture):
    """As floats, as whole photons, or stretched to 8 or 16 bits."""
    picture = np.asarray(picture, float)
    stretched = picture / max(picture.max(), 1e-12) * rng.choice([255, 4095, 65535])
    return rng.choice([picture, picture.astype("f4"), np.floor(picture), np.rint(stretched)])


def examples(seed):
    """Whether an image is restored, and its traits, for many images of one specimen."""
    rng = np.random.default_rng(seed)
    fwhm = between(rng, 2.2, 6) if rng.random() < 0.8 else between(rng, 1.3, 12)
    tails = rng.choice([0, 1])
    kernel = kernel_of(np.full(2, fwhm), tails, 0, np.full(2, SIDE // 2 - 1))
    psf = (smre.StedPSF if tails else smre.GaussianPSF)(max(fwhm, 2), unit="px")
    zoom = between(rng, 0.7, 1.4) * (fwhm / 3.5) ** rng.random()
    painter = Painter(rng, (SIDE, SIDE), np.ones(2), zoom, rng.uniform(0.25, 1))
    specimen = painter.specimen().astype(float)
    if rng.random() < 0.3:
        points = np.zeros((SIDE, SIDE))
        points[tuple(rng.integers(0, SIDE, (2, int(between(rng, 1, 60)))))] = 1
        specimen = ndimage.gaussian_filter(points, between(rng, 0.3, 1.5))
    images = [(0, raw(rng, blurred(specimen, kernel))) for _ in range(RAW_EACH)]
    for picture in restored(rng, specimen, kernel, psf):
        images += [(1, stored(rng, picture)) for _ in range(2)]
    for label, image in images:
        first = rng.integers(0, np.subtract(image.shape, 30)) * (rng.random() < 0.3)
        samples = [image[first[0] :, first[1] :]]
        if rng.random() < 0.08:
            samples = list(image[rng.integers(len(image), size=rng.integers(2, 9))])
        if (traits := traits_of(samples)) is not None:
            yield np.r_[label, traits]


def fit(rows):
    torch.manual_seed(0)
    traits = rows.shape[1] - 1
    weights = {
        "first": torch.randn(NETWORKS, traits, CHANNELS) / traits**0.5,
        "bias": torch.zeros(NETWORKS, 1, CHANNELS),
        "last": torch.randn(NETWORKS, CHANNELS, 1) / CHANNELS**0.5,
    }

    def loss_of(state, labels):
        odds = torch.tanh(state @ weights["first"] + weights["bias"]) @ weights["last"]
        return torch.nn.functional.binary_cross_entropy_with_logits(odds[..., 0], labels)

    return fitted(rows, weights, loss_of, BATCH, rate=0.02, decay=0.03)


if __name__ == "__main__":
    found = np.array([row for seed in range(SPECIMENS) for row in examples(seed)])
    np.savez_compressed(files(measures) / "rawness.npz", **fit(found))
