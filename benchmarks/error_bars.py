"""Whether the error bars on the specimen hold, and whether faint spots stay. Run by compare.py."""

import itertools
from collections.abc import Iterator

import gallery
import numpy as np
from common import distance, print_table, sted_kernel
from quality import FIRST_SEED
from scipy.ndimage import convolve, gaussian_filter, maximum_filter

import napari_smre as smre
from napari_smre.imaging.specimens import KINDS, simulate


def judged(counts: np.ndarray, truth: np.ndarray, psf: object, **options: object) -> list[float]:
    """The share that the intervals hold, that in the brightest tenth, and predicted over true."""
    result = smre.restore(counts, psf, intervals=True, **options)
    holds = (result.low <= truth) & (truth <= result.high)
    is_bright = truth >= np.quantile(truth, 0.9)
    return [
        holds.mean(),
        holds[is_bright].mean(),
        result.uncertainty / distance(result.image, truth),
    ]


def lines(cases: list[gallery.Case]) -> Iterator[list[float]]:
    """Eight rows of each specimen, end to end."""
    for case in cases:
        truth = case.draw()[1][::16].ravel()
        mean = convolve(truth, case.psf().sample(truth.shape).kernel)
        yield judged(np.random.default_rng(case.seed).poisson(mean), truth, case.psf())


def volumes() -> Iterator[list[float]]:
    shape, psf = (16, 64, 64), smre.GaussianPSF(3, axial_fwhm=3, unit="px")
    for kind, peak in itertools.product(KINDS, (10, 100)):
        yield judged(*simulate(kind, shape, psf.sample(shape).kernel, peak, 0.5, FIRST_SEED), psf)


def coverage() -> None:
    cases = gallery.cases(gallery.KINDS, FIRST_SEED)
    scores = np.array([judged(*case.draw(), case.psf()) for case in cases])
    kinds = np.array([case.kind for case in cases])
    groups = {kind: scores[kinds == kind] for kind in gallery.KINDS} | {"All of these": scores}
    wide = [gallery.Case(case.kind, case.peak, 13, case.seed) for case in cases[::5]]
    groups |= {
        "At q=8": [judged(*case.draw(), case.psf(), q=8) for case in cases[::5]],
        "PSF 13 pixels wide": [judged(*case.draw(), case.psf()) for case in wide],
        "Lines": list(lines(cases[::5])),
        "Volumes": list(volumes()),
    }

    def row(name: str, of: np.ndarray) -> list[object]:
        holds, bright, ratios = np.transpose(of)
        return [
            name,
            len(ratios),
            f"{holds.mean():.1%}",
            f"{bright.mean():.0%}",
            f"{np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f})",
            f"{np.mean((ratios > 0.5) & (ratios < 2)):.0%}",
        ]

    header = ["Specimen", "Cases", "Intervals hold", "In the brightest tenth"]
    header += ["Uncertainty over true", "Within a factor of 2"]
    print_table(header, (row(*group) for group in groups.items()))


def faint_spots() -> None:
    """Spots at the limit of detection: how many the evidence map marks, and the light they keep."""
    psf, points = smre.StedPSF(3, unit="px"), np.zeros((270, 270))
    points[13::27, 13::27] = 1
    y, x = np.mgrid[-3:4, -3:4]

    def row(photons: int, background: int) -> list[object]:
        mean = convolve(gaussian_filter(photons * points, 0.8), sted_kernel(3)) + background
        counts = np.random.default_rng(FIRST_SEED + photons).poisson(mean)
        is_marked = maximum_filter(smre.evidence_map(counts, psf), 5)[points > 0] > 1
        excess = smre.restore(counts, psf).image - background
        kept = convolve(excess, 1.0 * (np.hypot(y, x) <= 3.5))[points > 0] / photons
        erased = np.count_nonzero(kept[is_marked] < 1 / 3)
        return [photons, background, is_marked.sum(), erased, f"{kept.mean():.0%}"]

    header = ["Photons", "Background", "Marked, of 100", "Of those, erased", "Light kept, of all"]
    pairs = ((50, 2), (65, 2), (80, 2), (250, 2), (140, 10), (170, 10))
    print_table(header, itertools.starmap(row, pairs))
