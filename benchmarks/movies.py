"""What `time_window` gains, what it invents and what it costs.

python benchmarks/movies.py [PART ...] [--data FOLDER] [--seed 100]

A real movie is made of a bright real image: each frame gets other photons of it, and a flow moves
them. The result is blurred again, and scored, inside a margin, against the photons that no frame
got. `rulers` are real movies, whose photons are halved at random, several times.
"""

import argparse
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import dask
import dask.array as da
import numpy as np
import tifffile
from common import distance, print_table, real_counts
from scipy import ndimage
from scipy.signal import fftconvolve
from scipy.stats import norm

import napari_smre as smre
from napari_smre.imaging.smoothing import gaussian
from napari_smre.imaging.specimens import simulate
from napari_smre.pipeline.preview import Preview
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings

FRAMES, SIDE, MARGIN = 9, 160, 10
# These frames stand for a movie.
SCORED = (1, 4, 8)
PSF = smre.StedPSF(3, unit="px")
KERNEL = PSF.sample((SIDE, SIDE)).kernel
# The root mean square of the motion, in pixels a frame.
SPEEDS = {"still": 0.0, "slow": 0.4, "fast": 2.0}


def blurred(image: np.ndarray, kernel: np.ndarray = KERNEL) -> np.ndarray:
    padded = np.pad(image.astype(float), len(kernel) // 2, "symmetric")
    return fftconvolve(padded, kernel, "valid").clip(0)


def restored(movie: np.ndarray, window: int, frames=SCORED, psf=PSF) -> list[smre.Result]:
    """Some of a movie's frames, as `restore` gives them."""
    settings = Settings(psf=psf, axes="TYX", time_window=window, intervals=True)
    preview = Preview(movie)
    return [finish(preview.run(settings, (frame,))) for frame in frames]


def flows(speed: float, rng: np.random.Generator) -> np.ndarray:
    """For each frame, where the middle one's pixels are, under a smooth flow that keeps changing.

    The flow only swirls. One that converged would make a real image sharper than its PSF.
    """

    def swirl() -> np.ndarray:
        stream = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 24, mode="wrap", truncate=6)
        down, across = np.gradient(stream)
        return np.array([across, -down]) / np.sqrt(np.mean(down**2 + across**2))

    velocities = [swirl()]
    for _ in range(FRAMES - 1):
        velocities.append(0.7 * velocities[-1] + 0.71 * swirl())
    shifts = speed * np.cumsum(velocities, axis=0)
    return np.indices((SIDE, SIDE)) + shifts - shifts[FRAMES // 2]


def carried(counts: np.ndarray, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each photon moved on its own, so that the noise stays Poisson and white."""
    start = np.repeat(np.indices(counts.shape).reshape(2, -1), counts.ravel(), axis=1)
    within = rng.uniform(-0.5, 0.5, start.shape)
    shifts = places - np.indices(counts.shape)
    end = (
        start
        + within
        + [ndimage.map_coordinates(s, start + within, order=1, mode="nearest") for s in shifts]
    )
    return np.histogram2d(*end, bins=SIDE, range=[(-0.5, SIDE - 0.5)] * 2)[0].astype(int)


def errors_of(movie: np.ndarray, rest: np.ndarray, scale: float, frames, psf=PSF) -> np.ndarray:
    """The squared errors of frame by frame, of pooling, and of each Gaussian blur.

    `rest` are other photons of the same frames, and as bright once multiplied by `scale`.
    """
    shape, inside = movie.shape[1:], np.s_[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
    reference = scale * rest[list(frames)][inside]
    runs = (restored(movie, window, frames, psf) for window in (1, FRAMES))
    pictures = [
        np.array([blurred(r.image, r.psf.sample(shape).kernel) for r in run]) for run in runs
    ]
    for width in (0, 0.45, 0.6, 0.8, 1.1, 1.6, 2.5, 4, 8):
        stack = ndimage.gaussian_filter(movie.astype(np.float32), (width, 0, 0))[list(frames)]
        pictures += [gaussian(stack, (0, sigma, sigma)) for sigma in np.geomspace(0.6, 5, 13)]
    return np.array([np.mean((p[inside] - reference) ** 2 - scale * reference) for p in pictures])


def gains_of(errors: np.ndarray) -> np.ndarray:
    """In dB, over frame by frame and over the best blur."""
    alone, pooled, *blurs = errors
    return 10 * np.log10(np.array([alone, min(blurs)]) / pooled)


def shown(gains: np.ndarray) -> str:
    return ", ".join(f"{gain:+.2f}" for gain in gains)


def real_movies(folder: Path, rng: np.random.Generator) -> Iterator[list]:
    share = 0.08
    left, table = 1 - FRAMES * share, []
    images = [
        (name, image[:SIDE, -SIDE:], PSF)
        for name, image in real_counts(folder).items()
        if image.mean() > 3
    ]
    mitochondria = tifffile.imread(folder / "mitochondria/two-colours.tif").astype(int)
    images.append(
        ("two-colours.tif", mitochondria[1, :SIDE, 1300 : 1300 + SIDE], smre.StedPSF(4, unit="px"))
    )
    for name, image, psf in images:
        *kept, rest = np.moveaxis(rng.multinomial(image, [share] * FRAMES + [left]), -1, 0)
        table.append([])
        for speed in SPEEDS.values():
            places = flows(speed, rng)
            movie = np.array([carried(k, at, rng) for k, at in zip(kept, places, strict=True)])
            others = np.array([carried(rest, at, rng) for at in places])
            table[-1].append(gains_of(errors_of(movie, others, share / left, SCORED, psf)))
        yield [name, *map(shown, table[-1])]
    yield ["Mean", *map(shown, np.mean(table, axis=0))]


def rulers(folder: Path, rng: np.random.Generator) -> Iterator[list]:
    psf = smre.StedPSF(7, unit="px")
    for path in sorted(folder.glob("rulers/ruler-?.tif")):
        # Sums of six frames hold enough photons to be halved.
        counts = tifffile.imread(path)[:54, 1].reshape(FRAMES, 6, 100, 100).sum(1).astype(int)
        halves = rng.binomial(counts, 0.5, (4, *counts.shape))
        errors = [errors_of(half, counts - half, 1, range(0, FRAMES, 2), psf) for half in halves]
        yield [path.name, shown(gains_of(np.sum(errors, axis=0)))]


def simulated_movies(rng: np.random.Generator) -> Iterator[list]:
    for kind, peak in (("filaments", 8), ("spots", 12), ("texture", 40)):
        truths = [
            simulate(kind, (SIDE, SIDE), KERNEL, peak, 0.5, int(rng.integers(2**31)))[1]
            for _ in range(FRAMES)
        ]
        first = truths[0]
        movies = {
            name: [
                ndimage.map_coordinates(first, at, mode="reflect").clip(0)
                for at in flows(speed, rng)
            ]
            for name, speed in SPEEDS.items()
        }
        movies["drifting 1.3 px"] = [
            ndimage.shift(first, (0.5 * frame, 1.2 * frame), mode="reflect").clip(0)
            for frame in range(FRAMES)
        ]
        movies["bleaching to 30%"] = [first * left for left in np.geomspace(1, 0.3, FRAMES)]
        movies["unrelated"] = truths
        for name, frames in movies.items():
            movie, truth = rng.poisson([blurred(f) for f in frames]), np.array(frames)[list(SCORED)]
            alone, pooled = (restored(movie, window) for window in (1, FRAMES))
            errors = [distance(np.array([r.image for r in run]), truth) for run in (alone, pooled)]
            held = [(r.low <= t) & (t <= r.high) for r, t in zip(pooled, truth, strict=True)]
            light = [r.image.sum() / movie[t].sum() for r, t in zip(pooled, SCORED, strict=True)]
            yield [
                f"{kind}, {name}",
                f"{20 * np.log10(errors[0] / errors[1]):+.2f}",
                f"{np.mean(held):.0%}",
                f"{np.mean([r.uncertainty for r in pooled]) / errors[1]:.2f}",
                f"{np.abs(np.subtract(light, 1)).max():.1%}",
            ]


def vesicles(rng: np.random.Generator) -> Iterator[list]:
    """Spots that each go their own way, which no smooth flow follows."""
    for photons in (50, 150, 400):
        gains = []
        for step in (1, 2.5, 5):
            start = rng.uniform(0, SIDE, (60, 2))
            walks = start + np.cumsum(rng.normal(0, step / np.sqrt(2), (FRAMES, 60, 2)), axis=0)
            distances = walks[..., None] % SIDE - np.arange(SIDE)
            down, across = np.moveaxis(norm.pdf(distances, scale=0.8), 2, 0)
            truth = 1 + photons * np.einsum("tny,tnx->tyx", down, across)
            movie = rng.poisson([blurred(frame) for frame in truth])
            alone, pooled = (
                distance(np.array([r.image for r in restored(movie, w)]), truth[list(SCORED)])
                for w in (1, FRAMES)
            )
            gains.append(f"{20 * np.log10(alone / pooled):+.2f}")
        yield [photons, *gains]


def history(rng: np.random.Generator) -> Iterator[list]:
    centres = np.mgrid[16:SIDE:32, 20:SIDE:40].reshape(2, -1)

    def spots(shift: int) -> np.ndarray:
        points = np.zeros((SIDE, SIDE))
        points[centres[0], centres[1] + shift] = 1
        return points

    discs = ndimage.distance_transform_edt(1 - spots(0)) <= 4
    for photons, background in ((60, 1), (100, 1), (300, 1), (200, 5)):
        flash = [spots(0) * (frame == 4) for frame in range(FRAMES)]
        moving = [spots(8 * (frame - 4)) if 1 < frame < 7 else 0 * discs for frame in range(FRAMES)]
        blinking = [spots(0) - frame for frame in flash]
        row = []
        for frames, views in (
            (flash, ((1, 4), (9, 4), (9, 5))),
            (moving, ((9, 5),)),
            (blinking, ((9, 4),)),
        ):
            truth = photons * ndimage.gaussian_filter(np.array(frames), (0, 0.8, 0.8)) + background
            movie = rng.poisson([blurred(frame) for frame in truth])
            for window, frame in views:
                image = restored(movie, window, [frame])[0].image
                row.append(np.sum(image[discs] - background) / photons / centres.shape[1])
        yield [f"{photons} on {background}", *(f"{share:.0%}" for share in row)]


def cost(rng: np.random.Generator) -> Iterator[list]:
    for side, drift in ((128, 0), (128, 1), (384, 0), (384, 1)):
        mean = blurred(simulate("filaments", (side, side), KERNEL, 10, 0.5)[1])
        movie = rng.poisson([np.roll(mean, drift * frame, 1) for frame in range(FRAMES)])
        spent: dict[int, float] = {}
        for window in 2 * (1, FRAMES):
            start = time.process_time()
            smre.restore(movie, PSF, axes="TYX", time_window=window)
            spent[window] = min(time.process_time() - start, spent.get(window, np.inf))
        yield [f"{side}², {'drifting' if drift else 'still'}", f"{spent[FRAMES] / spent[1]:.2f}"]


def memory(rng: np.random.Generator) -> Iterator[list]:
    """The peak of all allocations, from a lazy movie to a file, on one thread."""
    mean = blurred(simulate("filaments", (128, 128), KERNEL, 10, 0.5)[1])

    def peak(length: int, window: int) -> float:
        with TemporaryDirectory() as folder, dask.config.set(num_workers=1):
            source, output = Path(folder, "movie.npy"), Path(folder, "restored.ome.zarr")
            np.save(source, rng.poisson(mean, (length, 128, 128)).astype(np.uint16))
            movie = da.from_array(np.load(source, "r"), (1, 128, 128))
            tracemalloc.start()
            smre.restore_to_file(movie, PSF, output, axes="TYX", time_window=window)
            most = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return most / 1e6

    # The first run also imports and compiles.
    peak(2, 2)
    for length, window in ((40, 1), (40, 9), (120, 9), (40, 39)):
        yield [length, window, f"{peak(length, window):.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help="all, unless some are named")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--seed", type=int, default=100)
    arguments = parser.parse_args()
    tables = {
        "real": (
            ["Image", *map(str.capitalize, SPEEDS)],
            lambda rng: real_movies(arguments.data, rng) if arguments.data else [],
        ),
        "rulers": (
            ["Movie", "Gains"],
            lambda rng: rulers(arguments.data, rng) if arguments.data else [],
        ),
        "simulated": (
            [
                "Movie",
                "dB over frame by frame",
                "Intervals hold",
                "Uncertainty over error",
                "Light off by",
            ],
            simulated_movies,
        ),
        "vesicles": (["Photons", "1 px a frame", "2.5", "5"], vesicles),
        "history": (
            ["Photons", "Flash, frame by frame", "Flash", "In the next frame", "Trail", "Gap"],
            history,
        ),
        "cost": (["Movie", "CPU time over frame by frame"], cost),
        "memory": (["Frames", "Window", "Peak, MB"], memory),
    }
    for part in arguments.parts or tables:
        header, rows = tables[part]
        print_table(header, rows(np.random.default_rng(arguments.seed)))


if __name__ == "__main__":
    main()
