"""Recall, false objects, coverage and time of the measurements.

python benchmarks/measuring.py [objects] [plain] [time] [halves] [colours] [--data FOLDER]
"""

import argparse
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import tifffile
from common import print_table
from scipy import ndimage, signal, spatial, special

import napari_smre as smre
from napari_smre.io.reading import read_images

PSF = smre.StedPSF(3, unit="px")
rng = np.random.default_rng
# Objects are drawn on a grid this many times finer than the pixels, out to this many pixels.
FINE, REACH = 5, 16
SHAPES = {
    "point": lambda y, x: np.hypot(y, x) < 0.1,
    "spot": lambda y, x: np.exp(-(y**2 + x**2) / (2 * 0.8**2)),
    "cluster": lambda y, x: np.exp(-(y**2 + x**2) / (2 * 2.5**2)),
    "disc": lambda y, x: np.hypot(y, x) < 4,
    "wide disc": lambda y, x: np.hypot(y, x) < 8,
    "ellipse": lambda y, x: np.exp(-((y + x) ** 2) / 16 - (y - x) ** 2 / 4),
}
AT = (np.arange((2 * REACH + 1) * FINE) + 0.5) / FINE - REACH - 0.5


@cache
def fine_image(shape: str, psf: object = PSF) -> tuple[np.ndarray, float]:
    """An object's image on the fine grid, and the FWHM of a Gaussian with its spread."""
    own = SHAPES[shape](AT[:, None], AT).astype(float)
    squared = (AT[:, None] ** 2 + AT**2) / psf.fwhm**2
    is_sted = isinstance(psf, smre.StedPSF)
    profile = 2 ** (-0.64 * squared) / (1 + 3.16 * squared) if is_sted else 2 ** (-4 * squared)
    image = signal.fftconvolve(profile, own, "same").clip(0)
    return image / image.sum(), 2.355 * np.sqrt(np.sum(own * AT**2) / own.sum())


def draw(
    side: int, places: np.ndarray, light: object, shape: str = "spot", psf: object = PSF
) -> np.ndarray:
    image, span = np.zeros((side + 2 * REACH,) * 2), 2 * REACH + 1
    for place, photons in zip(places, np.broadcast_to(light, len(places)), strict=True):
        y, x = pixel = np.rint(place).astype(int)
        moved = np.roll(
            fine_image(shape, psf)[0], np.rint((place - pixel) * FINE).astype(int), (0, 1)
        )
        image[y : y + span, x : x + span] += photons * moved.reshape(span, FINE, -1, FINE).sum(
            (1, 3)
        )
    return image[REACH:-REACH, REACH:-REACH]


class Case(NamedTuple):
    """Objects on a grid. Each may have a `neighbour`, at a distance and with some photons."""

    shape: str
    light: float
    background: object = 2
    neighbour: tuple[float, float] | None = None
    psf: object = PSF
    given: object = None
    detect: Callable = lambda draws, mean: draws.poisson(mean)


def scores(table: pd.DataFrame, places: np.ndarray, light: float, fwhm: float) -> list[str]:
    """Recall, the coverage of position, light and size, and the light's bias and error."""
    axes = list("zyx"[-places.shape[1] :])
    distances, nearest = spatial.KDTree(table[axes]).query(places)
    found, truth = table.iloc[nearest[distances < 2.5]], places[distances < 2.5]
    errors = found[[f"{axis}_error" for axis in axes]].to_numpy()
    shares = (
        len(found) / len(places),
        np.mean(np.abs(found[axes].to_numpy() - truth) < 1.96 * errors),
        np.mean(np.abs(found.light - light) < 1.96 * found.light_error),
        np.mean((found.fwhm_low <= fwhm) & (fwhm <= found.fwhm_high)),
    )
    bias, error = found.light.median() / light - 1, found.light_error.median() / light
    return [*(f"{share:.0%}" for share in shares), f"{bias:+.1%}", f"{error:.1%}"]


def objects() -> None:
    side, (y, x) = 480, np.mgrid[:480, :480]
    grid = np.mgrid[20:side:40, 20:side:40].reshape(2, -1).T
    gaussian, sted = (
        lambda fwhm, kind=kind: kind(fwhm, unit="px") for kind in (smre.GaussianPSF, smre.StedPSF)
    )
    cells = 2 + ndimage.gaussian_filter(15.0 * ((x + y / 5) % 110 < 55), 1.5)
    shading = 0.3 + 0.7 * np.exp(-((y - 240) ** 2 + (x - 240) ** 2) / 40_000)
    cases = {
        "Spots of 110 on 2": Case("spot", 110),
        "The same, Gaussian PSF of 2.5": Case("spot", 110, psf=gaussian(2.5)),
        "The same, Gaussian PSF of 5": Case("spot", 110, psf=gaussian(5)),
        "The same, STED PSF of 4": Case("spot", 110, psf=sted(4)),
        "The same, STED PSF of 5": Case("spot", 110, psf=sted(5)),
        "Points of 100 on 0.1": Case("point", 100, 0.1),
        "Spots of 500 on a slope to 30": Case("spot", 500, x / 16),
        "Spots of 2000 on waves of 5 to 55": Case("spot", 2000, 30 + 25 * np.sin((x + y) / 17)),
        "Spots of 700 among edges from 2 to 17": Case("spot", 700, cells),
        "Points of 100,000, Gaussian PSF of 2.5": Case("point", 1e5, psf=gaussian(2.5)),
        "Spots of 100,000 on a slope to 480": Case("spot", 1e5, x),
        "Clusters of 1000": Case("cluster", 1000),
        "Pairs of 150, 1.2 FWHM apart": Case("spot", 150, 2, (3.6, 150)),
        "Pairs of 150, 2 FWHM apart": Case("spot", 150, 2, (6, 150)),
        "Pairs of 500, 1.5 FWHM apart": Case("spot", 500, 2, (4.5, 500)),
        "Pairs of 5000, 1.2 FWHM apart": Case("spot", 5000, 2, (3.6, 5000)),
        "150, 2 FWHM from 5000": Case("point", 150, 2, (6, 5000)),
        "Discs of 20,000, radius 4": Case("disc", 2e4),
        "Discs of 20,000, radius 8": Case("wide disc", 2e4),
        "Ellipses of 3000, 2:1": Case("ellipse", 3000),
        "Points of 1000, PSF given 10% too wide": Case("point", 1000, given=sted(3.3)),
        "Points of 1000, PSF given 10% too narrow": Case("point", 1000, given=sted(2.7)),
        "Spots of 500, a camera with read noise": Case(
            "spot", 500, detect=lambda r, mean: r.normal(r.poisson(mean) + 100, 2)
        ),
        "Spots of 500, Gaussian noise": Case("spot", 500, detect=lambda r, mean: r.normal(mean, 3)),
        "Spots of 10,000, saturated at 255": Case(
            "spot", 1e4, detect=lambda r, mean: r.poisson(mean).clip(0, 255).astype("u1")
        ),
        "Spots of 2000 on 20, shading divided out": Case(
            "spot", 2000, 20, detect=lambda r, mean: r.poisson(mean * shading) / shading
        ),
    }
    rows = []
    for seed, (name, case) in enumerate(cases.items(), 100):
        draws = rng(seed)
        places = grid + draws.integers(-2, 3, grid.shape) / FINE
        mean, count = draw(side, places, case.light, case.shape, case.psf), len(places)
        if case.neighbour:
            angles = draws.uniform(0, 2 * np.pi, count)
            beside = places + case.neighbour[0] * np.c_[np.sin(angles), np.cos(angles)]
            mean, count = mean + draw(side, beside, case.neighbour[1], case.shape), 2 * count
        table = smre.find_objects(
            case.detect(draws, mean + case.background), case.given or case.psf
        )
        fwhm = fine_image(case.shape)[1]
        rows.append([name, *scores(table, places, case.light, fwhm), max(len(table) - count, 0)])

    places = np.mgrid[8:48:16, 10:140:20, 10:140:20].reshape(3, -1).T
    places = places + rng(0).uniform(-0.5, 0.5, places.shape)
    sigmas, edges = (
        np.hypot([1.7, 1.3, 1.3], [0.2, 0.6, 0.6]),
        [np.arange(n + 1) - 0.5 for n in (48, 140, 140)],
    )
    lines = [
        np.diff(special.ndtr((edge - at[:, None]) / sigma))
        for edge, at, sigma in zip(edges, places.T, sigmas, strict=True)
    ]
    volume = np.einsum("nz,ny,nx->zyx", *lines, optimize=True)
    psf = smre.GaussianPSF(2.355 * 26, axial_fwhm=2.355 * 102)
    for light in (150, 10_000):
        table = smre.find_objects(
            rng(light).poisson(light * volume + 0.5), psf, pixel_size=(60, 20, 20)
        )
        found = scores(table, places, light, 2.355 * 12)
        rows.append([f"Spots of {light:,} in a volume", *found, max(len(table) - len(places), 0)])
    header = ["Photons", "Found", "Position", "Light", "Size", "Bias", "Error", "Extra rows"]
    print_table(header, rows)


def plain(count: int = 100) -> None:
    slope = np.linspace(1, 60, 128)
    fields = {
        "Poisson, 0.2": lambda r: r.poisson(0.2, (128, 128)),
        "Poisson, 2, in 32²": lambda r: r.poisson(2, (32, 32)),
        "Poisson, 5": lambda r: r.poisson(5, (128, 128)),
        "Poisson, a slope from 1 to 60": lambda r: r.poisson(slope, (128, 128)),
        "Poisson, 1, in 12 × 40²": lambda r: r.poisson(1, (12, 40, 40)),
        "A camera with read noise": lambda r: r.normal(2 * r.poisson(slope, (128, 128)) + 100, 3),
        "Gaussian": lambda r: r.normal(10, 3, (128, 128)),
    }
    rows = []
    for name, field in fields.items():
        images = (field(rng(seed)) for seed in range(count))
        tables = (smre.find_objects(image, PSF, axes="ZYX"[-image.ndim :]) for image in images)
        rows.append([name, sum(len(table) > 0 for table in tables)])
    print_table(["Plain field", f"Images of {count} with any object"], rows)


def cpu_seconds(work: object, *arguments: object) -> tuple[float, object]:
    start, outcome = time.process_time(), work(*arguments)
    return time.process_time() - start, outcome


def timing() -> None:
    rows, restoring = [], None
    for side, count in ((1024, 500), (1024, 2000), (1024, 8000), (2048, 8000)):
        places = rng(count).uniform(0, side - 1, (count, 2))
        counts = rng(0).poisson(draw(side, places, rng(1).uniform(200, 1000, count)) + 2)
        if restoring is None:
            for tool in (smre.find_objects, smre.restore):
                tool(counts[:256, :256], PSF)
            restoring, _ = cpu_seconds(smre.restore, counts, PSF)
        seconds, table = cpu_seconds(smre.find_objects, counts, PSF)
        times = f"{seconds:.1f}", f"{seconds / restoring:.2f}"
        rows.append([f"{count} in {side}²", len(table), *times])
    print_table(["Spots at random", "Rows", "CPU seconds", "Restorations of 1024²"], rows)


def read(path: Path) -> np.ndarray:
    if path.suffix == ".msr":
        return next(np.squeeze(i.data) for i in read_images(path) if "STED" in i.name).astype(int)
    return tifffile.imread(path).astype(np.int64) % 32768


def agreement(first: pd.DataFrame, second: pd.DataFrame, within: float) -> pd.DataFrame:
    """For each first object, whether the second table has it, and which numbers agree."""
    distances, nearest = spatial.KDTree(second[["y", "x"]]).query(first[["y", "x"]])
    other = second.iloc[nearest].set_axis(first.index)
    agree = {
        c: abs(first[c] - other[c]) < 1.96 * np.hypot(first[f"{c}_error"], other[f"{c}_error"])
        for c in ("y", "x", "light")
    }
    sizes = (first.fwhm_low <= other.fwhm_high) & (other.fwhm_low <= first.fwhm_high)
    error = first.light_error / first.light
    return pd.DataFrame(agree).assign(fwhm=sizes, is_matched=distances < within, error=error)


def halves(folder: Path) -> None:
    """The constants were chosen on the parts marked *, and on no other."""
    part, rows = np.s_, []
    for name, label, where, fwhm in (
        ("origami/sted.ome.tif", "*", ..., 5),
        ("beads/M01_20nm_crimson_beads.tif", "*", ..., 2),
        ("mitochondria/two-colours.tif", "0, right *", part[0, :, -500:], 4),
        ("mitochondria/two-colours.tif", "0, left", part[0, :, :-500], 4),
        ("mitochondria/two-colours.tif", "1, left", part[1, :, :-500], 4),
        ("mitochondria/tom20-sted.tif", "right", part[:, 500:], 3.5),
        ("mitochondria/tom40-cbp3.tif", "1", 1, 3.3),
        ("mitochondria/tom40-twice.tif", "0", 0, 3.3),
        ("imspector/10micros_1.msr", "", ..., 3),
        ("sted/07_Glu-Gly_1.tif", "", ..., 3),
        ("sted/7.tif", "", ..., 3),
        ("sted/tubulin.tiff", "", ..., 3),
    ):
        counts, psf = read(folder / name)[where], smre.StedPSF(fwhm, unit="px")
        half = rng(7).binomial(counts, 0.5)
        a, b = (smre.find_objects(photons, psf) for photons in (half, counts - half))
        every = pd.concat([agreement(a, b, fwhm), agreement(b, a, fwhm)])
        both = every[every.is_matched]
        shares = (
            len(both) / len(every),
            both[["y", "x"]].mean(axis=None),
            both.light.mean(),
            both.fwhm.mean(),
            both[["y", "x", "light"]].all(axis=1).mean(),
            both.light.sum() / len(every),
            every.error.median(),
        )
        rows.append([f"{Path(name).name} {label}", len(every) // 2, *(f"{s:.0%}" for s in shares)])
    header = ["In both", "Position", "Light", "Size", "y, x and light", "Light, of all", "Error"]
    print_table(["File and channel", "Objects", *header], rows)


def colours(folder: Path) -> None:
    rows = []
    for name in ("tom40-twice.tif", "tom40-cbp3.tif"):
        image = read(folder / "mitochondria" / name)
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
    parts = {"objects": objects, "plain": plain, "time": timing}
    if options.data:
        parts |= {"halves": lambda: halves(options.data), "colours": lambda: colours(options.data)}
    for part in options.parts or parts:
        parts[part]()
