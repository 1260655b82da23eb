"""What ``windows="lines"`` gains over the squares, and what it costs.

python benchmarks/lines.py [pictures] [evidence] [cost] [real] [--data FOLDER] [--figure FILE]

`real` thins FOLDER/sted/tubulin.tiff. The figure shows that image if there is a FOLDER, and
simulated filaments otherwise.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gallery
import numpy as np
from common import distance, print_table, real_counts, sted_kernel
from matplotlib.figure import Figure
from scipy.ndimage import convolve
from trust import DETECTORS, SIDE, bell, imaged

import napari_smre as smre
from napari_smre.imaging.specimens import simulate
from napari_smre.pipeline.settings import PRESETS

# No constant was chosen on these seeds.
FIRST_SEED = 70_000
KINDS = ("squares", "lines")
PSF = smre.StedPSF(3, unit="px")
KEPT, DRAWS = 0.2, 40
COUNTS = {"noise": smre.Poisson(), "line_offset": 0}
conservative = partial(smre.restore, **COUNTS, **PRESETS["Conservative"])
Rows = Iterator[list[object]]


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[list[Any], np.ndarray]:
    """The outcome and the processor time with squares and with lines."""
    outcomes, times = [], []
    for kind in KINDS:
        start = time.process_time()
        outcomes.append(work(*arguments, windows=kind))
        times.append(time.process_time() - start)
    return outcomes, np.array(times)


def picture_rows() -> Rows:
    for number, kind in enumerate(("filaments", "membranes", "organelles", "spots")):
        gains, times = [], np.zeros(2)
        for n, (fwhm, peak) in enumerate([(3, 6), (3, 25), (3, 150), (5, 25)] * 2):
            case = gallery.Case(kind, peak, fwhm, FIRST_SEED + 10 * number + n)
            counts, truth = case.draw()
            results, taken = timed(conservative, counts, case.psf())
            squares, lines = (distance(result.image, truth) for result in results)
            gains.append(20 * np.log10(squares / lines))
            times += taken
        *narrow, wide = np.reshape(gains, (2, -1)).mean(axis=0)
        figures = (f"{gain:+.2f}" for gain in (*narrow, np.mean(narrow), wide))
        yield [kind, *figures, f"{times[1] / times[0]:.1f}"]


def evidence_rows() -> Rows:
    rng = np.random.default_rng(FIRST_SEED)
    y, x = np.indices((SIDE, SIDE)) - SIDE / 2

    def marked(image: np.ndarray, **options: Any) -> list[np.ndarray]:
        return [smre.evidence_map(image, PSF, windows=kind, **options) > 1 for kind in KINDS]

    def row(name: str, shares: list[Any]) -> list[object]:
        return [name, *(f"{share:.0%}" for share in np.mean(shares, axis=0))]

    shares: dict[float, list[Any]] = {1.5: [], 2: [], 2.5: []}
    for angle in rng.uniform(0, np.pi, DRAWS // 4):
        line = imaged(lambda along, beside: bell(beside, 1), np.full(2, SIDE / 2), angle)
        on_it = (np.abs(y * np.cos(angle) - x * np.sin(angle)) < 0.5) & (np.hypot(y, x) < 20)
        for peak, found in shares.items():
            maps = marked(rng.poisson(2 + peak * line / line.max()), **COUNTS)
            found.append([marks[on_it].mean() for marks in maps])
    for peak, found in shares.items():
        yield row(f"Share of a line {peak} counts above a background of 2", found)
    spot = imaged(lambda a, b: bell(np.hypot(a, b), 0.3), np.full(2, SIDE / 2))
    spots = (marked(rng.poisson(2 + 60 * spot / spot.sum()), **COUNTS) for _ in range(DRAWS))
    yield row("Spots of 60 photons found", [[m[30:35, 30:35].any() for m in ms] for ms in spots])
    row_of_spots = sum(np.roll(spot, shift, axis=1) for shift in range(-20, 21, 10)) / spot.sum()
    rows = (marked(rng.poisson(2 + 100 * row_of_spots), **COUNTS) for _ in range(DRAWS // 4))
    gaps = [[marks[32, 17:48:10].mean() for marks in maps] for maps in rows]
    yield row("Gaps marked between spots of 100 photons, 10 pixels apart", gaps)
    alarms = []
    for detector in DETECTORS.values():
        for mean in np.geomspace(0.2, 100, DRAWS):
            slope = rng.uniform(-0.8, 0.8, 2) / SIDE
            maps = marked(detector(rng, mean * (1 + slope[0] * y + slope[1] * x)))
            alarms.append([marks.any() for marks in maps])
    yield row(f"False alarms in {len(alarms)} sloping fields", alarms)


def cost_rows() -> Rows:
    counts, truth = simulate("filaments", (512, 512), sted_kernel(3), 30, 0.5, FIRST_SEED)
    calls = {
        "Conservative": conservative,
        "`evidence_map`": partial(smre.evidence_map, **COUNTS),
        "`residual_map`": lambda image, psf, **kind: smre.residual_map(
            image, truth[tuple(map(slice, image.shape))], psf, **COUNTS, **kind
        ),
    }
    for name, call in calls.items():
        call(counts[:64, :64], PSF, windows="lines")
        squares, lines = timed(call, counts, PSF)[1]
        yield [name, f"{lines / squares:.1f} times the time"]
    peaks = []
    for kind in KINDS:
        tracemalloc.start()
        conservative(counts, PSF, windows=kind, max_iter=30)
        peaks.append(tracemalloc.get_traced_memory()[1] / counts.size)
        tracemalloc.stop()
    yield ["Conservative's peak memory", f"{peaks[1]:.0f} bytes a pixel, against {peaks[0]:.0f}"]


def thinned(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """A share of the tubulin's photons, and the others."""
    counts = real_counts(folder)["tubulin.tiff"]
    kept = np.random.default_rng(FIRST_SEED).binomial(counts, KEPT)
    return kept, counts - kept


def real_rows(folder: Path | None) -> Rows:
    """The re-blurred result's squared error, from the other photons less their own noise."""
    if folder is None:
        return
    kept, others = thinned(folder)
    for kind, result in zip(KINDS, timed(conservative, kept, PSF)[0], strict=True):
        blurred = convolve(result.image, sted_kernel(3)) * (1 - KEPT) / KEPT
        error = np.mean((blurred - others) ** 2 - others) / np.mean(others**2 - others)
        yield [kind, f"{-10 * np.log10(error):.2f} dB"]


def draw(path: Path, folder: Path | None) -> None:
    simulated = simulate("filaments", (160, 160), sted_kernel(3), 14, 1.5, FIRST_SEED)
    counts, reference = thinned(folder) if folder else simulated
    panels = {"Raw": counts}
    for kind, result in zip(KINDS, timed(conservative, counts, PSF)[0], strict=True):
        panels[f"Conservative, {kind}"] = result.image
    top = max(np.quantile(image, 0.998) for image in list(panels.values())[1:])
    figure = Figure((12, 3.3), layout="constrained")
    panels["The other photons" if folder else "Truth"] = reference
    for axes, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        brightest = top if title.startswith("Conservative") else np.quantile(image, 0.998)
        axes.imshow(image, cmap="magma", vmin=0, vmax=brightest)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--figure", type=Path)
    options = parser.parse_args()
    tables = {
        "pictures": (["Specimen", "Peak 6", "25", "150", "Mean", "FWHM 5", "Time"], picture_rows),
        "evidence": (["Evidence", *KINDS], evidence_rows),
        "cost": (["At 512²", "Lines take"], cost_rows),
        "real": (["Windows", "Signal to error"], partial(real_rows, options.data)),
    }
    conservative(np.random.default_rng(0).poisson(np.eye(40) * 30 + 2), PSF, windows="lines")
    if options.figure:
        draw(options.figure, options.data)
    for name in options.tables or ([] if options.figure else tables):
        print_table(tables[name][0], tables[name][1]())
