"""Restore a mosaic from TIFF to disk in a process that is killed if it exceeds a memory cap.

python benchmarks/mosaic.py [--side 16384] [--cap-gb 2] [--format ome.zarr]
"""

import argparse
import multiprocessing
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import psutil
from tiled_input import PSF, write_mosaic

import napari_smre as smre
from napari_smre.pipeline.settings import PRESETS


def restore(source: Path, output: Path, threads: int, preset: str, max_iter: int) -> None:
    with dask.config.set(num_workers=threads):
        result = smre.restore_to_file(source, PSF, output, max_iter=max_iter, **PRESETS[preset])
    print(f"{result.message} Worst error {result.error:.2%}. {result.notes[-1:]}")


def peak_memory(process: multiprocessing.process.BaseProcess, cap: float) -> int:
    """The largest resident size seen, sampled every 10 ms until the process ends."""
    watched, peak = psutil.Process(process.pid), 0
    with suppress(psutil.NoSuchProcess):
        while process.is_alive():
            peak = max(peak, watched.memory_info().rss)
            if peak > cap:
                process.kill()
            process.join(0.01)
    process.join()
    return peak


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=16384, help="pixels along each axis")
    parser.add_argument("--cap-gb", type=float, default=2.0, help="limit of resident memory")
    parser.add_argument("--threads", type=int, default=2, help="tiles restored at a time")
    parser.add_argument("--preset", choices=PRESETS, default="Detailed")
    parser.add_argument("--max-iter", type=int, default=20_000, help="fewer, for a quick run")
    parser.add_argument("--format", choices=("ome.zarr", "ome.tif"), default="ome.zarr")
    parser.add_argument("--folder", help="where the temporary files go; 6 bytes a pixel or more")
    options = parser.parse_args()
    with TemporaryDirectory(dir=options.folder) as folder:
        source, output = Path(folder, "mosaic.tif"), Path(folder, f"restored.{options.format}")
        write_mosaic(source, options.side)
        process = multiprocessing.get_context("spawn").Process(
            target=restore, args=(source, output, options.threads, options.preset, options.max_iter)
        )
        start = time.perf_counter()
        process.start()
        peak = peak_memory(process, options.cap_gb * 1e9)
        seconds = time.perf_counter() - start
    print(
        f"{options.side}² to {options.format} on {options.threads} threads: "
        f"{'FAILED' if process.exitcode else 'finished'} after {seconds:.0f} s, peak memory "
        f"{peak / 1e9:.2f} GB of {options.cap_gb:g} GB ({peak / options.side**2:.1f} bytes a pixel)"
    )
    return int(process.exitcode != 0)


if __name__ == "__main__":
    sys.exit(main())
