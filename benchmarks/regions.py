"""Bias and coverage of `measure_regions`.

python benchmarks/regions.py [specimens] [detectors]
"""

import sys
from collections.abc import Iterator

import numpy as np
from common import print_table
from scipy import ndimage, signal, stats

import napari_smre as smre
from napari_smre.imaging.specimens import specimen

PSFS = [smre.GaussianPSF(2.5, unit="px"), smre.StedPSF(3, unit="px"), smre.StedPSF(4.5, unit="px")]
CELLS = 8


def blurred(image: np.ndarray, psf: smre.StedPSF) -> np.ndarray:
    kernel = psf.sample(image.shape).kernel
    padded = np.pad(image, [(side // 2,) * 2 for side in kernel.shape], "symmetric")
    return signal.fftconvolve(padded, kernel, "valid").clip(1e-9)


def scenes(rng: np.random.Generator, fwhm: float) -> dict[str, tuple]:
    """Each one's specimen, its background and its labels. Those above 1000 are not scored."""
    side = round(8 * fwhm)
    y, x = np.indices((CELLS * side,) * 2)
    cells = y // side * CELLS + x // side + 1
    y, x = (np.array([y, x]) % side - side / 2 + rng.random((2, CELLS**2 + 1))[:, cells]) / fwhm
    r, square = np.hypot(y, x), np.maximum(abs(y), abs(x)) < 1.7

    def spot(light: float, sigma: float = 0.25, at: float = 0.0) -> np.ndarray:
        shape = np.exp(-(y**2 + (x - at) ** 2) / (2 * sigma**2))
        return light * CELLS**2 * shape / shape.sum()

    filaments = specimen("filaments", r.shape, rng)
    filaments *= 4 / filaments.mean()
    halves = square * np.where(x < 0, cells, 1000 + cells)
    return {
        "Spots of 50 on 3, radius 1": (spot(50), 3, cells * (r < 1)),
        "Spots of 50 on 3, radius 1.3": (spot(50), 3, cells * (r < 1.3)),
        "Spots of 10,000 on 1, radius 1": (spot(1e4), 1, cells * (r < 1)),
        "Spots of 200 on 1, radius 0.7": (spot(200), 1, cells * (r < 0.7)),
        "100 at 2.3 from 3000, radius 1": (spot(100) + spot(3000, at=2.3), 0.5, cells * (r < 1)),
        "The cores of soft blobs of 3000": (spot(3000, 0.8), 1, cells * (r < 1.3)),
        "Discs of 2 a pixel on 0.3, radius 1.3": (2.0 * (r < 1.3), 0.3, cells * (r < 1.3)),
        "Discs of 100 on 1": (100.0 * (r < 1.3), 1, cells * (r < 1.3)),
        "The same, outlined at 1.7": (100.0 * (r < 1.3), 1, cells * (r < 1.7)),
        "Holes of 4 in 20, radius 2.3": (-16.0 * (r < 2.3), 20, cells * (r < 2.3)),
        "Boxes of 2 that touch boxes of 40": (square * np.where(x < 0, 2.0, 40), 0.5, halves),
        "Squares that tile filaments": (filaments, 0.5, cells),
        "Filaments above a threshold": (filaments, 0.5, cells * (filaments > 6)),
        "Radius 0.4 on filaments": (filaments, 0.5, cells * (r < 0.4)),
    }


def figures(table, truth: np.ndarray) -> list[float]:
    """The bias, the median error, and how often ±1.96 errors hold."""
    off = table.light - truth
    holds = np.mean(abs(off) < 1.96 * table.light_error)
    return [off.sum() / truth.sum(), np.median(table.light_error / truth), holds]


def specimen_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    """Each scene is drawn twice, from opposite quantiles, which takes the noise out of the bias."""
    found: dict[str, list] = {}
    for psf in PSFS:
        for name, (light, background, labels) in scenes(rng, psf.fwhm).items():
            mean, quantiles = blurred(light + background, psf), rng.random(labels.shape)
            counts = stats.poisson.ppf([quantiles, 1 - quantiles], mean)
            table = smre.measure_regions(counts, labels, psf, axes="TYX").query("label < 1000")
            truth = ndimage.sum_labels(light + background, labels, table.label)
            summed = ndimage.sum_labels(mean, labels, table.label).sum() / truth.sum() - 1
            found.setdefault(name, []).append([summed, *figures(table, truth)])
    for name, rows in found.items():
        summed, bias, error, holds = np.transpose(rows)
        biases = [f"{share:+.1%}" for share in bias]
        yield [name, f"{summed[1]:+.0%}", *biases, f"{error[1]:.0%}", f"{holds.mean():.0%}"]


def detector_rows(rng: np.random.Generator) -> Iterator[list[str]]:
    """Discs and balls of radius 5 pixels, of about 5 photons a pixel, on 1."""
    z, y, x = np.mgrid[:20, :264, :264]
    cells, r = y // 22 * 12 + x // 22 + 1, np.hypot(y % 22 - 11, x % 22 - 11)
    levels, gain = rng.lognormal(1.5, 1, 300), np.linspace(1, 4, 264)
    discs, balls = cells[0] * (r[0] < 5), (cells + z // 10 * 144) * (np.hypot(r, z % 10 - 4.5) < 5)
    camera = smre.Poisson(2, 100, 3)
    for name, labels, scale, detect, options in [
        ("Counts", discs, 1, rng.poisson, {}),
        ("Gain 3, offset 100", discs, 3, lambda m: 3 * rng.poisson(m) + 100, {}),
        (
            "A camera, given",
            discs,
            2,
            lambda m: rng.normal(2 * rng.poisson(m) + 100, 3),
            {"noise": camera},
        ),
        ("Gaussian", discs, 1, lambda m: rng.normal(m, 2), {}),
        ("Flat-fielded, 1 to 4", discs, 4, lambda m: gain * rng.poisson(4 * m / gain), {}),
        (
            "Smoothed by 0.6 px",
            discs,
            1,
            lambda m: ndimage.gaussian_filter(1.0 * rng.poisson(m), 0.6),
            {},
        ),
        ("Counts, in a volume", balls[:, :176, :176], 1, rng.poisson, {"axes": "ZYX"}),
    ]:
        light, psf = 1 + levels[labels] * (labels > 0), smre.StedPSF(3, 3, unit="px")
        table = smre.measure_regions(detect(blurred(light, psf)), labels, psf, **options)
        bias, error, holds = figures(table, scale * ndimage.sum_labels(light, labels, table.label))
        yield [name, f"{bias:+.1%}", f"{error:.0%}", f"{holds:.0%}"]


TABLES = {
    "specimens": (
        ["Regions", "Raw sum", "Gaussian 2.5", "STED 3", "STED 4.5", "Error", "Holds"],
        specimen_rows,
    ),
    "detectors": (["Detector", "Bias", "Error", "Holds"], detector_rows),
}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        header, rows = TABLES[table]
        print_table(header, rows(np.random.default_rng(2000)))
