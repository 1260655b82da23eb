"""Time and memory, in units of one Richardson-Lucy iteration. Run by compare.py."""

import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import tifffile
from common import print_table, real_counts, seconds, sted_kernel
from skimage.restoration import richardson_lucy

import napari_smre as smre
from napari_smre.imaging.specimens import simulate
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import PRESETS, Settings

SIDE, DENSE_SIDE, LARGE_SIDE, VIEW = 1024, 700, 3240, 512
PSF = smre.StedPSF(3, unit="px")


def image(side: int, kind: str = "filaments") -> np.ndarray:
    return simulate(kind, (side, side), sted_kernel(3), 30, 0.5, seed=1000)[0].astype(np.uint16)


def fields(folder: Path | None) -> Iterator[tuple[str, np.ndarray]]:
    """Simulations of 1024² pixels, and real files that are mirrored up to their size."""
    for kind in ("filaments", "texture"):
        yield f"Simulated {kind}", image(SIDE, kind)
    rng = np.random.default_rng(1000)
    sparse = rng.poisson(0.05, (SIDE, SIDE))
    for seed, (y, x) in enumerate(rng.integers(0, SIDE - 64, (8, 2))):
        patch = simulate("spots", (64, 64), sted_kernel(3), 150, 0, seed)[0]
        sparse[y : y + 64, x : x + 64] += rng.binomial(patch, np.outer(*[np.hanning(64)] * 2))
    yield "Simulated, nearly empty", sparse
    for name, counts in real_counts(folder).items():
        if side := {"7.tif": SIDE, "tubulin.tiff": SIDE, "actin_1.tiff": DENSE_SIDE}.get(name):
            yield f"Real, {name}, {side}²", np.pad(counts, (0, side - len(counts)), "symmetric")


def unit(counts: np.ndarray, kernel: np.ndarray | None = None) -> float:
    kernel = np.full((15, 15), 1 / 225) if kernel is None else kernel
    pixels, kernel = counts.astype(np.float32), kernel.astype(np.float32)
    return seconds(lambda: richardson_lucy(pixels, kernel, 10, clip=False), 3) / 10


def timed_run(counts: np.ndarray, psf: Any = PSF, **options: Any) -> tuple[float, smre.Result]:
    start = time.perf_counter()
    result = smre.restore(counts, psf, tile=max(*counts.shape, 16), **options)
    return time.perf_counter() - start, result


def peak_bytes(counts: np.ndarray, preset: str) -> int:
    tracemalloc.start()
    timed_run(counts, **PRESETS[preset])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def at_one_megapixel(folder: Path | None) -> None:
    def row(name: str, counts: np.ndarray) -> list[object]:
        one, cells = unit(counts), []
        for options in (*PRESETS.values(), {"prove": True, "tol": 1e-3}):
            runs = (timed_run(counts, **options) for _ in range(2))
            taken, result = min(runs, key=lambda run: run[0])
            cells.append(f"{taken / one:.0f} ({taken:.1f} s, {result.iterations})")
        return [name, f"{1e3 * one:.0f} ms", *cells]

    header = ["Image", "Unit", *PRESETS, "Detailed, proved to 0.1%"]
    print_table(header, (row(*field) for field in fields(folder)))


def volume(folder: Path | None) -> None:
    if folder is None:
        return
    grid = tifffile.imread(next(folder.glob("confocal-3d/Deconvolution*")))
    psf = smre.MeasuredPSF(tifffile.imread(folder / "confocal-3d/psf.tif"))
    one = unit(grid, psf.sample(grid.shape).kernel)
    taken, result = timed_run(grid, psf, pixel_size=(125, 22, 22))
    cells = [f"{1e3 * one:.0f} ms", f"{taken / one:.0f}", f"{taken:.0f}", result.status]
    print_table(["Unit", "Whole run, units", "in seconds", "Status"], [cells])


def live() -> None:
    """A change to a preview, without napari's drawing, in units of that preview's size."""
    counts, settings = image(VIEW), Settings(psf=PSF)
    one, preview = unit(counts), Preview(counts)
    cold = seconds(lambda: finish(Preview(counts).run(settings)), 3)

    def row(name: str, change: dict[str, Any]) -> list[object]:
        times = []
        for _ in range(3):
            finish(preview.run(settings))
            start = time.perf_counter()
            run = preview.run(replace(settings, **change))
            next(progress for progress in run if progress.snapshot).snapshot()
            first = time.perf_counter() - start
            finish(run)
            times.append((first, time.perf_counter() - start))
        first, last = np.median(times, axis=0)
        return [name, f"{first / one:.0f}", f"{last / one:.0f}", f"{last / cold:.2f}"]

    changes = {"q": {"q": 7}, "levels": {"levels": (1, 2, 4)}}
    changes["FWHM"] = {"psf": smre.StedPSF(2.7, unit="px")}
    header = ["Change of", "First frame, units", "Settled, units", "Share of a cold run"]
    print_table(header, (row(*change) for change in changes.items()))


def scaling() -> None:
    small, large = image(SIDE), image(LARGE_SIDE)

    def row(preset: str) -> list[object]:
        runs = [[timed_run(c, **PRESETS[preset])[0] for c in (small, small, large)] for _ in "12"]
        times = np.median(np.array(runs)[:, :2]), np.median(np.array(runs)[:, 2])
        peaks = [peak_bytes(counts, preset) for counts in (small, large)]
        ratios = (f"{after / before:.1f}" for before, after in (times, peaks))
        return [preset, f"{peaks[0] / small.size:.0f}", *ratios]

    header = ["Preset", "Peak bytes a pixel", f"Time ratio at {LARGE_SIDE}²", "Memory ratio"]
    print_table(header, map(row, PRESETS))


def start_up(other: Path | None) -> None:
    """From starting Python to the first iteration, with an empty and then a filled kernel cache.

    `other` is the source folder of another version to time as well.
    """
    script = (
        "import numpy, napari_smre as smre\n"
        "counts = numpy.random.default_rng(0).poisson(numpy.linspace(1, 30, 64), (64, 64))\n"
        "next(p for p in smre.restore_iter(counts, smre.StedPSF(3, unit='px')) if p.iteration)"
    )

    def row(name: str, source: Path | None) -> list[str]:
        with TemporaryDirectory() as cache:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(source or "")}

            def start() -> None:
                subprocess.run([sys.executable, "-c", script], env=environment, check=True)

            return [name, f"{seconds(start):.1f} s", f"{seconds(start, 3):.1f} s"]

    versions = {"This": None} | ({"The other": other} if other else {})
    print_table(["Version", "First-ever start", "Later"], (row(*v) for v in versions.items()))
