"""What the benchmarks share: real files, timing, distances and Markdown tables."""

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import tifffile

import napari_smre as smre


def sted_kernel(fwhm: float) -> np.ndarray:
    return smre.StedPSF(fwhm, unit="px").sample((1024, 1024)).kernel


def real_counts(folder: Path | None) -> dict[str, np.ndarray]:
    """The photon counts of each file in FOLDER/sted, less ImageJ's offset of 32768."""
    paths = sorted(folder.glob("sted/*.tif*")) if folder else []
    return {path.name: tifffile.imread(path).astype(np.int64) % 32768 for path in paths}


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The median time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def distance(image: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(image - reference) / np.linalg.norm(reference))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()
