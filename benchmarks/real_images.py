"""Real images, scored against a reference that the restoration has not seen. Run by compare.py."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import peers
import tifffile
from common import distance, print_table, real_counts, sted_kernel
from scipy.ndimage import gaussian_filter
from scipy.signal import correlate, fftconvolve

import napari_smre as smre

SEED = 110_000
# The share of the photons that is restored. The rest is the reference.
KEPT = 0.25
# A result lacks the light from beyond its border, so its re-blur is not scored there.
INSIDE = np.s_[8:-8, 8:-8]
# Confocal, STED, and the part that is used.
TWINS = {
    "Tom20": ("mitochondria/tom20-confocal.tif", "mitochondria/tom20-sted.tif", np.s_[:, 700:]),
    "Origami": ("origami/confocal.ome.tif", "origami/sted.ome.tif", np.s_[:, :]),
}


def images(folder: Path) -> Iterator[tuple[str, np.ndarray, float]]:
    """Name, counts, and the pixels in 60 nm."""
    for name, counts in real_counts(folder).items():
        yield name, counts, 3.0
    for channel, counts in enumerate(tifffile.imread(folder / "mitochondria/two-colours.tif")):
        yield f"two-colours.tif, channel {channel}", counts[:, 800:1200].astype(np.int64), 4.0


def thinned_error(rest: np.ndarray) -> Callable[[np.ndarray], float]:
    """A blurred estimate's mean squared error against the noise-free image, without bias."""
    scale = KEPT / (1 - KEPT)
    reference, noise = scale * rest[INSIDE], scale**2 * rest[INSIDE].mean()
    return lambda estimate: float(np.mean((estimate[INSIDE] - reference) ** 2) - noise)


def reblurred(image: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return fftconvolve(np.pad(image, len(kernel) // 2, "symmetric"), kernel, "valid")


def thinning(folder: Path) -> None:
    """Decibels over Richardson-Lucy at its best, and how far q and levels move the picture."""
    gains = []

    def row(name: str, counts: np.ndarray, fwhm: float) -> list[object]:
        kept, kernel = np.random.default_rng(SEED).binomial(counts, KEPT), sted_kernel(fwhm)
        psf, error_of = smre.StedPSF(fwhm, unit="px"), thinned_error(counts - kept)

        def error(image: np.ndarray) -> float:
            return error_of(reblurred(image, kernel))

        result = smre.restore(kept, psf)
        errors = [
            error_of(reblurred(result.image, result.psf.sample(kept.shape).kernel)),
            error_of(image) if (image := peers.bm3d(kept)) is not None else np.nan,
            error(image)
            if (image := peers.best_spitfire(kept, kernel, error)) is not None
            else np.nan,
        ]
        gains.append(10 * np.log10(error(peers.best_rl(kept, kernel, error)) / np.array(errors)))
        usual, strict, single = (
            smre.restore(counts, psf, **options).image for options in ({}, {"q": 8}, {"levels": 1})
        )
        roughness = [np.linalg.norm(np.gradient(image)) for image in (usual, strict, single)]
        moves = zip((strict, single), np.divide(roughness[1:], roughness[0]), strict=True)
        return [
            name,
            *(f"{gain:+.2f}" for gain in gains[-1]),
            *(f"{distance(image, usual):.1%}, {rough:.2f}" for image, rough in moves),
        ]

    rows = [row(*image) for image in images(folder)]
    rows.append(["Mean", *(f"{gain:+.2f}" for gain in np.mean(gains, axis=0)), "", ""])
    print_table(["File", "SMRE", "BM3D", "SPITFIR(e)", "q=8", "levels=1"], rows)


def matched(confocal: np.ndarray, sted: np.ndarray) -> tuple[np.ndarray, float]:
    """The STED image moved onto the confocal one, and the FWHM of the blur between them."""
    overlap = correlate(confocal - confocal.mean(), gaussian_filter(sted - sted.mean(), 6), "same")
    shift = np.subtract(
        np.unravel_index(overlap.argmax(), sted.shape), np.floor_divide(sted.shape, 2)
    )
    sted = np.roll(sted, shift, (0, 1))

    def likeness(fwhm: float) -> float:
        return np.corrcoef(gaussian_filter(sted, fwhm / 2.355).ravel(), confocal.ravel())[0, 1]

    return sted, max(range(10, 28), key=likeness)


def twins(folder: Path) -> None:
    """A confocal image restored by the blur that its STED twin lacks, with that as the truth."""

    def row(name: str, first: str, second: str, part: tuple[slice, ...]) -> list[object]:
        confocal, sted = (tifffile.imread(folder / n)[part].astype(float) for n in (first, second))
        sted, fwhm = matched(confocal, sted)
        gain, psf = confocal.sum() / sted.sum(), smre.GaussianPSF(fwhm, unit="px")
        truth = gain * sted

        def error(image: np.ndarray) -> float:
            return float(np.sum((image - truth)[INSIDE] ** 2 - gain * truth[INSIDE]))

        result = smre.restore(confocal, psf, intervals=True)
        peer = peers.best_rl(confocal, psf.sample(truth.shape).kernel, error)
        # The STED image's own noise widens each side of the interval.
        image, noise = result.image, 1.96 * np.sqrt(gain * result.image)
        low, high = np.hypot(image - result.low, noise), np.hypot(result.high - image, noise)
        holds = ((image - low <= truth) & (truth <= image + high))[INSIDE]
        is_bright = image[INSIDE] >= np.quantile(image[INSIDE], 0.9)
        actual = np.sqrt(error(image) / error(np.zeros_like(image)))
        return [
            name,
            fwhm,
            f"{10 * np.log10(error(peer) / error(image)):+.2f}",
            f"{holds.mean():.1%}",
            f"{holds[is_bright].mean():.1%}",
            f"{result.uncertainty:.0%}, {actual:.0%}",
        ]

    header = ["Field", "Blur, pixels", "Over RL", "Intervals hold", "In the brightest tenth"]
    print_table([*header, "Uncertainty, and true"], (row(n, *twin) for n, twin in TWINS.items()))
