"""Lines on real files, each measured on two halves of the photons. trust.py prints the table."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter, maximum_filter

import napari_smre as smre
from napari_smre.pipeline.profile import Profiler
from napari_smre.pipeline.settings import make_settings

AXONS = {
    "sted/7.tif": [
        [(2, 72), (85, 79)],
        [(77, 2), (95, 60)],
        [(135, 130), (210, 220)],
        [(77, 2), (95, 60), (120, 100), (142, 140), (175, 180), (208, 220)],
    ],
    "sted/3.tif": [
        [(25, 142), (80, 127)],
        [(130, 110), (220, 72)],
        [(25, 142), (80, 127), (125, 113), (170, 87), (220, 72)],
    ],
}


def lines_through_objects(image: np.ndarray, fwhm: float, least: float) -> list[np.ndarray]:
    """Along the long axis of each isolated object that is this bright once smoothed."""
    smooth, reach = gaussian_filter(image * 1.0, 0.7 * fwhm), round(3.5 * fwhm)
    tops = np.argwhere((smooth == maximum_filter(smooth, 2 * reach)) & (smooth > least))
    offsets, lines = np.indices((2 * reach + 1,) * 2).reshape(2, -1) - reach, []
    for top in tops[(tops.min(1) > reach + 2) & ((image.shape - tops).min(1) > reach + 3)]:
        around = smooth[tuple(top[:, None] + offsets)]
        if np.quantile(around, 0.7) < 0.25 * around.max():
            weights = np.maximum(around - around.max() / 2, 0)
            axis = np.linalg.eigh(np.cov(offsets, aweights=weights))[1][:, 1]
            centre = top + np.average(offsets, axis=1, weights=weights)
            ends = centre + np.outer([-reach, reach], axis)
            lines.append(np.clip(ends, 0, np.subtract(image.shape, 1)))
    return lines


def cases(folder: Path) -> Iterator[tuple[str, str, np.ndarray, float, list]]:
    """The file, what is measured, its counts, the PSF's FWHM, and the paths."""
    for name, measure, pick, fwhm, least in [
        *(
            (f"rulers/ruler-{x}.tif", "separation", lambda stack: stack[:, 1].sum(0), 7, 3)
            for x in "abc"
        ),
        ("origami/sted.ome.tif", "separation", np.squeeze, 5, 5),
        ("mitochondria/two-colours.tif", "fwhm", lambda stack: stack[0], 3.5, 5),
        ("beads/M01_20nm_crimson_beads.tif", "fwhm", np.squeeze, 2, 5),
    ]:
        image = pick(tifffile.imread(folder / name)).astype(np.int64) % 32768
        yield name, measure, image, fwhm, lines_through_objects(image, fwhm, least)
    for name, paths in AXONS.items():
        yield name, "period", tifffile.imread(folder / name).astype(np.int64), 3, paths


def half_rows(folder: Path, rng: np.random.Generator, draws: int) -> Iterator[list[object]]:
    """Halves agree if they differ by less than their intervals' near arms, added in squares."""
    for name, measure, image, fwhm, paths in cases(folder):
        settings = make_settings(psf=smre.StedPSF(fwhm, unit="px"))

        def measured(counts, paths=paths, settings=settings, measure=measure):
            profiler = Profiler(counts, settings)
            profiles = [profiler.profile(path) for path in paths]
            return np.array(
                [(getattr(p, measure), *getattr(p, f"{measure}_interval")) for p in profiles]
            )

        whole, agree = measured(image), []
        for _ in range(max(draws // (4 * len(paths)), 1)):
            half = rng.binomial(image, 0.5)
            # An unresolved width counts as 0.
            for pair in np.stack([measured(half), measured(image - half)], axis=1):
                if np.isfinite(pair[:, 2]).all():
                    (a, _, a_high), (b, b_low, _) = sorted(np.nan_to_num(pair).tolist())
                    agree.append(b - a <= np.hypot(a_high - a, b - b_low))
        given = np.isfinite(whole[:, 2])
        median = np.median(np.nan_to_num(whole[given, 0]))
        figures = f"{given.mean():.0%}", f"{median:.2f}", len(agree), f"{np.mean(agree):.0%}"
        yield [f"`{name}`", f"`{measure}`", len(paths), *figures]
