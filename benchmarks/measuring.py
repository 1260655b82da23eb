"""Recall, false objects, coverage and time of the measurements.

python benchmarks/measuring.py [objects] [plain] [regions] [time] [real] [--data FOLDER]
"""

import argparse
import time
from functools import cache
from pathlib import Path

import numpy as np
import tifffile
from common import print_table
from scipy import ndimage, signal, spatial

import napari_smre as smre

PSF = smre.StedPSF(3, unit="px")
rng = np.random.default_rng
# Objects are drawn on a grid this many times finer than the pixels, out to this many pixels.
FINE, REACH = 5, 16
SHAPES = {
    "point": lambda y, x: np.hypot(y, x) < 0.1,
    "spot": lambda y, x: np.exp(-(y**2 + x**2) / (2 * 0.8**2)),
    "cluster": lambda y, x: np.exp(-(y**2 + x**2) / (2 * 2.5**2)),
    "disc": lambda y, x: np.hypot(y, x) < 4,
    "ellipse": lambda y, x: np.exp(-((y + x) ** 2) / 16 - (y - x) ** 2 / 4),
}
AT = (np.arange((2 * REACH + 1) * FINE) + 0.5) / FINE - REACH - 0.5


@cache
def fine_image(shape: str) -> tuple[np.ndarray, float]:
    """An object's image on the fine grid, and the FWHM of a Gaussian with its spread."""
    own = SHAPES[shape](AT[:, None], AT).astype(float)
    squared = (AT[:, None] ** 2 + AT**2) / 9
    image = signal.fftconvolve(2 ** (-0.64 * squared) / (1 + 3.16 * squared), own, "same").clip(0)
    return image / image.sum(), 2.355 * np.sqrt(np.sum(own * AT**2) / own.sum())


def draw(side: int, places: np.ndarray, light: object, shape: str = "spot") -> np.ndarray:
    image, span = np.zeros((side + 2 * REACH,) * 2), 2 * REACH + 1
    for place, photons in zip(places, np.broadcast_to(light, len(places)), strict=True):
        y, x = pixel = np.rint(place).astype(int)
        moved = np.roll(fine_image(shape)[0], np.rint((place - pixel) * FINE).astype(int), (0, 1))
        image[y : y + span, x : x + span] += photons * moved.reshape(span, FINE, -1, FINE).sum(
            (1, 3)
        )
    return image[REACH:-REACH, REACH:-REACH]


def objects() -> None:
    side, (y, x) = 480, np.mgrid[:480, :480]
    grid = np.mgrid[16:side:32, 16:side:32].reshape(2, -1).T
    scenes = [
        # Name, shape, photons, background, and a neighbour's distance and photons.
        ("Spots of 110 on 2", "spot", 110, 2, None),
        ("Points of 100 on 0.1", "point", 100, 0.1, None),
        ("Spots of 500 on a slope to 30", "spot", 500, x / 16, None),
        ("Spots of 2000 on waves of 5 to 55", "spot", 2000, 30 + 25 * np.sin((x + y) / 17), None),
        ("Points of 100,000", "point", 1e5, 2, None),
        ("Spots of 100,000 on a slope to 480", "spot", 1e5, x, None),
        ("Clusters of 1000", "cluster", 1000, 2, None),
        ("Pairs of 150, 2 FWHM apart", "spot", 150, 2, (6, 150)),
        ("Pairs of 500, 1.5 FWHM apart", "spot", 500, 2, (4.5, 500)),
        ("Pairs of 5000, 1.2 FWHM apart", "spot", 5000, 2, (3.6, 5000)),
        ("150, 2 FWHM from 5000", "point", 150, 2, (6, 5000)),
        ("Discs of 20,000", "disc", 2e4, 2, None),
        ("Ellipses of 3000, 2:1", "ellipse", 3000, 2, None),
    ]
    rows = []
    for seed, (name, shape, light, background, neighbour) in enumerate(scenes, 100):
        draws = rng(seed)
        places = grid + draws.integers(-2, 3, grid.shape) / FINE
        mean, count = draw(side, places, light, shape) + background, len(places)
        if neighbour:
            angles = draws.uniform(0, 2 * np.pi, count)
            beside = places + neighbour[0] * np.c_[np.sin(angles), np.cos(angles)]
            mean, count = mean + draw(side, beside, neighbour[1], shape), 2 * count
        table = smre.find_objects(draws.poisson(mean), PSF)
        distances, nearest = spatial.KDTree(table[["y", "x"]]).query(places)
        is_found, fwhm = distances < 2, fine_image(shape)[1]
        found = table.iloc[nearest[is_found]]
        off = (
            np.abs(found[["y", "x"]] - places[is_found]) / found[["y_error", "x_error"]].to_numpy()
        )
        shares = (
            is_found.mean(),
            np.mean(off.to_numpy() < 1.96),
            np.mean(np.abs(found.light - light) < 1.96 * found.light_error),
            np.mean((found.fwhm_low <= fwhm) & (fwhm <= found.fwhm_high)),
        )
        bias, error = found.light.median() / light - 1, found.light_error.median() / light
        extra = max(len(table) - count, 0)
        rows.append([name, *(f"{s:.0%}" for s in shares), f"{bias:+.1%}", f"{error:.1%}", extra])
    header = ["Photons", "Found", "Position", "Light", "Size", "Bias", "Error", "Extra rows"]
    print_table(header, rows)


def plain(count: int = 100) -> None:
    slope = np.linspace(1, 60, 128)
    fields = {
        "Poisson, 0.2": lambda r: r.poisson(0.2, (128, 128)),
        "Poisson, 5": lambda r: r.poisson(5, (128, 128)),
        "Poisson, a slope from 1 to 60": lambda r: r.poisson(slope, (128, 128)),
        "A camera with read noise": lambda r: r.normal(2 * r.poisson(slope, (128, 128)) + 100, 3),
        "Gaussian": lambda r: r.normal(10, 3, (128, 128)),
    }
    rows = [
        [name, sum(len(smre.find_objects(field(rng(seed)), PSF)) > 0 for seed in range(count))]
        for name, field in fields.items()
    ]
    print_table(["Plain field", f"Images of {count} with any object"], rows)


def regions() -> None:
    y, x = np.mgrid[:336, :336]
    cells, radius = y // 24 * 14 + x // 24 + 1, np.hypot(y % 24 - 12, x % 24 - 12)
    spot = np.exp(-(radius**2) / 1.28) / (1.28 * np.pi)
    specimens = {
        "Spots of 50 on 3, radius 4": (50 * spot + 3, radius <= 4),
        "Spots of 10,000 on 1, radius 3": (1e4 * spot + 1, radius <= 3),
        "100 beside 3000, radius 3": (100 * spot + 3000 * np.roll(spot, 7, 1) + 0.5, radius <= 3),
        "Discs of 2 a pixel on 0.3, radius 4": (0.3 + 2 * (radius <= 4), radius <= 4),
        "Discs of 100 on 1, radius 4": (1 + 100 * (radius <= 4), radius <= 4),
        "The same, outlined a pixel wider": (1 + 100 * (radius <= 4), radius <= 5),
        "Holes of 4 in 20, radius 7": (20 - 16 * (radius <= 7), radius <= 7),
        "Squares of 12 on stripes": (10 + 9 * np.sin(y / 2 + x / 3), (y % 24 < 12) & (x % 24 < 12)),
    }
    kernel, rows = draw(2 * REACH + 1, np.array([[REACH, REACH]]), 1, "point"), []
    for seed, (name, (specimen, inside)) in enumerate(specimens.items(), 200):
        mean = signal.fftconvolve(np.pad(specimen, REACH, "symmetric"), kernel, "valid")
        counts, labels = rng(seed).poisson(mean), cells * inside
        table = smre.measure_regions(counts, labels, PSF)
        truth = ndimage.sum_labels(specimen, labels, table.label)
        biases = (light / truth.sum() - 1 for light in (counts[inside].sum(), table.light.sum()))
        holds = np.mean(np.abs(table.light - truth) < 1.96 * table.light_error)
        error = np.median(table.light_error / truth)
        rows.append([name, *(f"{bias:+.1%}" for bias in biases), f"{error:.1%}", f"{holds:.0%}"])
    print_table(["Regions", "Bias of the raw sum", "Bias", "Error", "Holds"], rows)


def cpu_seconds(work: object, *arguments: object) -> tuple[float, object]:
    start, outcome = time.process_time(), work(*arguments)
    return time.process_time() - start, outcome


def timing() -> None:
    rows, tools = [], (smre.find_objects, smre.restore)
    for count in (500, 2000, 8000):
        places = rng(count).uniform(0, 1023, (count, 2))
        counts = rng(0).poisson(draw(1024, places, rng(1).uniform(200, 1000, count)) + 2)
        if not rows:
            for tool in tools:
                tool(counts[:256, :256], PSF)
            restoring, _ = cpu_seconds(smre.restore, counts, PSF)
        seconds, table = cpu_seconds(smre.find_objects, counts, PSF)
        rows.append([count, len(table), f"{seconds:.1f}", f"{seconds / restoring:.2f}"])
    print_table(["Spots at random in 1024²", "Rows", "CPU seconds", "Restorations"], rows)


def real(folder: Path) -> None:
    def read(name: str) -> np.ndarray:
        return tifffile.imread(folder / name).astype(np.int64) % 32768

    rows = []
    for name, counts, fwhm in (
        ("origami/sted.ome.tif", read("origami/sted.ome.tif"), 5),
        ("beads/M01_20nm_crimson_beads.tif", read("beads/M01_20nm_crimson_beads.tif"), 2),
        ("mitochondria/tom20-sted.tif", read("mitochondria/tom20-sted.tif")[:, :500], 3.5),
        ("mitochondria/two-colours.tif", read("mitochondria/two-colours.tif")[0, :, -500:], 4),
    ):
        half, psf = rng(0).binomial(counts, 0.5), smre.StedPSF(fwhm, unit="px")
        first, second = (smre.find_objects(part, psf) for part in (half, counts - half))
        distances, nearest = spatial.KDTree(second[["y", "x"]]).query(first[["y", "x"]])
        a, b = first[distances < fwhm], second.iloc[nearest[distances < fwhm]]
        agree = [
            np.abs(a[c] - b[c].to_numpy())
            < 1.96 * np.hypot(a[f"{c}_error"], b[f"{c}_error"].to_numpy())
            for c in ("y", "x", "light")
        ]
        sizes = (a.fwhm_low <= b.fwhm_high.to_numpy()) & (b.fwhm_low.to_numpy() <= a.fwhm_high)
        shares = (len(a) / len(first), np.mean(agree[:2]), np.mean(agree[2]), np.mean(sizes))
        rows.append([name, len(first), *(f"{share:.0%}" for share in shares)])
    print_table(["File", "Objects in one half", "In both", "Position", "Light", "Size"], rows)

    rows = []
    for name in ("tom40-twice.tif", "tom40-cbp3.tif"):
        image = read(f"mitochondria/{name}")
        table = smre.find_objects(image, smre.StedPSF(50), axes="CYX", pixel_size=15)
        tables = table[table.c == 0], table[table.c == 1]
        found = smre.colocalise(*tables, 45)
        masked = smre.colocalise(*tables, 45, mask=ndimage.gaussian_filter(1.0 * image[0], 5) > 1)
        shift = ", ".join(
            f"{a:.1f} ± {b:.1f}" for a, b in zip(found.shift, found.shift_error, strict=True)
        )
        shares = (f"{s:.0%}" for s in (found.share, found.chance, masked.share, masked.chance))
        rows.append([name, len(found.table), *shares, shift])
    print_table(
        ["File", "Objects", "Within 45 nm", "Chance", "In a mask", "Chance there", "Shift, nm"],
        rows,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--data", type=Path, help="the folder of real files")
    options = parser.parse_args()
    parts = {"objects": objects, "plain": plain, "regions": regions, "time": timing}
    if options.data:
        parts["real"] = lambda: real(options.data)
    for part in options.parts or parts:
        parts[part]()
