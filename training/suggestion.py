"""Fit the networks that suggest a FWHM to simulated scans, and store them in the package.

    python training/suggestion.py

It needs torch, and takes ten minutes.
"""

from concurrent.futures import ProcessPoolExecutor
from importlib.resources import files

import numpy as np
import torch
from ensembles import fitted
from examples import between, kernel_of
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve
from specimens import Painter

from napari_smre.imaging import measures
from napari_smre.imaging.measures.suggestion import traits_of

EXAMPLES, NETWORKS, CHANNELS, BATCH = 20_000, 5, 40, 256


def scan(rng):
    """An image and its PSF's FWHM. Most are sampled as usual, and some far more finely."""
    fwhm = between(rng, 2, 7) if rng.random() < 0.88 else between(rng, 7, 30)
    side = int(rng.choice([128, 160, 192]) * (1 if fwhm < 10 else 1.5))
    tails = rng.choice([0, 1, rng.random()], p=[0.15, 0.7, 0.15])
    kernel = kernel_of(np.full(2, fwhm), tails, 0, np.full(2, side // 2 - 1))
    zoom = between(rng, 0.7, 1.4) * (fwhm / 3.5) ** rng.uniform(0, 1)
    painter = Painter(rng, (side, side), np.ones(2), zoom, rng.uniform(0.25, 1))
    specimen = painter.specimen()
    if rng.random() < 0.2:
        # Many real fields hold a few small things, and nothing else.
        few = painter.points() if rng.random() < 0.5 else painter.groups()
        patches = painter.grain(between(rng, 4, 12))
        specimen = gaussian_filter(few * (patches > np.quantile(patches, 0.95)), painter.blur)
    mean = fftconvolve(np.pad(specimen, len(kernel) // 2, "wrap"), kernel, "valid").clip(0)
    peak = between(rng, 3, 500)
    mean *= peak / max(np.percentile(mean, 99.5), 0.05 * mean.max(), 1e-12)
    if rng.random() < 0.2:
        # Dyes blink, for a pixel or a few of a line.
        steadiness = between(rng, 3, 200)
        blinks = rng.gamma(steadiness, 1 / steadiness, mean.shape)
        mean *= gaussian_filter(blinks, (0, between(rng, 0.2, 2)))
    mean += between(rng, 0.02, 2) if rng.random() < 0.7 else peak * between(rng, 0.02, 0.5)
    return rng.poisson(mean), fwhm


def example(seed):
    """log(FWHM / period) and the traits, or nothing if the image is all noise."""
    image, fwhm = scan(np.random.default_rng(seed))
    try:
        period, traits = traits_of(image)
    except ValueError:
        return None
    return np.array([np.log(fwhm / period), *traits])


def fit(examples):
    """Each network gives a normal distribution, and is fitted by its likelihood."""
    torch.manual_seed(0)
    traits, weights = examples.shape[1] - 1, {}
    sizes = {"first": (traits, CHANNELS), "second": (CHANNELS, CHANNELS), "last": (CHANNELS, 2)}
    for name, (before, after) in sizes.items():
        weights[name] = torch.randn(NETWORKS, before, after) / before**0.5
        weights[f"{name}_bias"] = torch.zeros(NETWORKS, 1, after)

    def loss_of(state, truths):
        for layer in ("first", "second"):
            state = torch.tanh(state @ weights[layer] + weights[f"{layer}_bias"])
        mean, log_doubt = (state @ weights["last"] + weights["last_bias"]).unbind(-1)
        return (log_doubt + 0.5 * ((mean - truths) / log_doubt.exp()) ** 2).mean()

    return fitted(examples, weights, loss_of, BATCH, rate=0.01, decay=0.1)


if __name__ == "__main__":
    with ProcessPoolExecutor() as workers:
        rows = list(workers.map(example, range(EXAMPLES), chunksize=50))
    weights = fit(np.array([row for row in rows if row is not None]))
    np.savez_compressed(files(measures) / "suggestion.npz", **weights)
