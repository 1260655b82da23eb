"""How well beads, and an image without beads, give the PSF's FWHM.

python benchmarks/psf_accuracy.py [--seeds 3] [--data FOLDER]
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import gallery
import numpy as np
import tifffile
from scipy.signal import fftconvolve

from napari_smre.imaging.measures.resolution import frc_resolution
from napari_smre.imaging.measures.suggestion import suggest_fwhm
from napari_smre.imaging.psf import DepletionPSF, GaussianPSF, StedPSF
from napari_smre.imaging.psf.beads import psf_from_beads
from napari_smre.pipeline.acquisition import prepare
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.frames import as_stack

FINE = 5
BEAD_PSFS = {
    "STED": StedPSF(60),
    "Gaussian": GaussianPSF(60),
    "CW": DepletionPSF("cw"),
    "Pulsed, 10% pedestal": DepletionPSF("pulsed", pedestal=0.1),
}


def bead_image(
    psf: StedPSF | GaussianPSF | DepletionPSF, pixel: float, diameter: float, peak: float, seed: int
) -> np.ndarray:
    """Forty solid beads at random places, drawn on a finer grid, on 1 count of background."""
    rng, side, step = np.random.default_rng(seed), round(3600 / pixel), pixel / FINE
    points = np.zeros((side * FINE, side * FINE))
    points[tuple(rng.integers(0, side * FINE, (2, 40)))] = rng.uniform(0.6, 1.4, 40)
    y, x = step * np.mgrid[-30:31, -30:31]
    thickness = np.sqrt(np.maximum((diameter / 2) ** 2 - y**2 - x**2, 0))
    spot = fftconvolve(psf.sample(points.shape, step).kernel, thickness)
    fine = fftconvolve(points, spot / spot.max(), "same")
    return rng.poisson(peak * fine.reshape(side, FINE, side, FINE).mean(axis=(1, 3)) + 1)


def bead_rows(seeds: range) -> Iterator[str]:
    yield (
        "| PSF | Pixel | Images | Median error | Worst, dim | Worst, bright |\n" + "|---" * 6 + "|"
    )
    for (name, psf), pixel in product(BEAD_PSFS.items(), (20, 40)):
        errors: dict[int, list[float]] = {30: [], 300: []}
        for peak, diameter, seed in product(errors, (20, 40), seeds):
            fit = psf_from_beads(bead_image(psf, pixel, diameter, peak, seed), pixel, diameter)
            errors[peak].append(fit.fwhm / psf.fwhm - 1)
        both = errors[30] + errors[300]
        dim, bright = (max(group, key=abs) for group in errors.values())
        figures = " | ".join(f"{error:+.1%}" for error in (np.median(both), dim, bright))
        yield f"| {name} | {pixel} nm | {len(both)} | {figures} |"


def narrowing_rows(seeds: range) -> Iterator[str]:
    """The FWHM in force over the true one, for beads under a PSF that is given too wide."""
    errors = (1, 1.2, 1.35)
    yield f"| PSF | Beads | Peak | {' | '.join(f'Given × {e:g}' for e in errors)} |"
    yield "|---" * (3 + len(errors)) + "|"
    for name, diameter, peak in product(("STED", "Gaussian"), (20, 40), (100, 1000)):
        psf, cells = BEAD_PSFS[name], []
        images = [bead_image(psf, 20, diameter, peak, seed) for seed in seeds]
        for error in errors:
            settings = Settings(psf=replace(psf, fwhm=error * psf.fwhm), pixel_size=20)
            found = [finish(prepare(as_stack(image, settings))).psf.fwhm for image in images]
            cells.append(f"{np.median(found) / psf.fwhm:.2f}")
        yield f"| {name} | {diameter} nm | {peak} | {' | '.join(cells)} |"


def suggested(image: np.ndarray) -> float:
    """NaN where the image cannot tell."""
    try:
        return suggest_fwhm(image)
    except ValueError:
        return np.nan


def suggestion_rows(seeds: range) -> Iterator[str]:
    yield "| Specimen | Cannot tell | Median | Range | Within 25% |\n|---|---|---|---|---|"
    for kind in gallery.KINDS:
        grid = enumerate(product((2.5, 3.5, 5), (8, 30, 200), seeds), 80_000)
        cases = [gallery.Case(kind, peak, fwhm, seed, 256) for seed, (fwhm, peak, _) in grid]
        ratios = np.array([suggested(case.draw()[0]) / case.fwhm for case in cases])
        told, cells = ratios[np.isfinite(ratios)], [""] * 3
        if told.size:
            close = np.mean(np.abs(told - 1) <= 0.25)
            cells = [f"{np.median(told):.2f}", f"{min(told):.2f}–{max(told):.2f}", f"{close:.0%}"]
        yield f"| {kind} | {np.isnan(ratios).mean():.0%} | {' | '.join(cells)} |"


def real_rows(folder: Path) -> Iterator[str]:
    yield "| File | Suggested FWHM, px | FRC resolution, px |\n|---|---|---|"
    for path in sorted([*folder.glob("sted/*.tif*"), *folder.glob("beads/*.tif")]):
        image = tifffile.imread(path)
        yield f"| {path.name} | {suggested(image):.1f} | {frc_resolution(image):.1f} |"
    for path in sorted(folder.glob("rulers/*.tif")):
        image = tifffile.imread(path)[:, 1].sum(axis=0)
        yield f"| {path.name} | {suggested(image):.1f} | {frc_resolution(image):.1f} |"
    for path in sorted(folder.glob("beads/*.tif")):
        fit = psf_from_beads(tifffile.imread(path), 40, 20)
        yield f"\n{path.name}: {fit.fwhm:.0f} ± {fit.spread:.0f} nm from {fit.count} beads"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="noise draws for each case")
    parser.add_argument("--data", type=Path, help="a folder with sted/ and beads/ images")
    arguments = parser.parse_args()
    seeds = range(100, 100 + arguments.seeds)
    tables = [bead_rows(seeds), narrowing_rows(seeds[:1]), suggestion_rows(seeds)]
    for table in [*tables, real_rows(arguments.data)] if arguments.data else tables:
        print(*table, "", sep="\n", flush=True)


if __name__ == "__main__":
    main()
