"""False alarms and power of the evidence map; coverage of widths, separations and periods.

python benchmarks/trust.py [TABLE ...] [--draws 200] [--seed 1000] [--data FOLDER]

Specimens are drawn and blurred on a grid five times finer than the pixels, at random places
within a pixel. The noise model is estimated from each image, as it is by default. Lines are drawn
as by hand, under one of four PSFs, and their lengths are in FWHM.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from pathlib import Path

import numpy as np
from common import print_table
from numpy.typing import ArrayLike
from real_lines import half_rows
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.signal import fftconvolve, lfilter

import napari_smre as smre
from napari_smre.pipeline.profile import Profiler
from napari_smre.pipeline.settings import make_settings

FINE = 5
SIDE = 64
PSF = smre.StedPSF(3, unit="px")
PSFS = [PSF, smre.StedPSF(4.5, unit="px"), *(smre.GaussianPSF(w, unit="px") for w in (2.5, 4))]
PSF_3D = smre.StedPSF(3, 3, unit="px")
DETECTORS: dict[str, Callable[[np.random.Generator, np.ndarray], np.ndarray]] = {
    "Counts": lambda rng, mean: rng.poisson(mean),
    "Gain 3, offset 100": lambda rng, mean: 3 * rng.poisson(mean) + 100,
    "Camera": lambda rng, mean: 2.3 * rng.poisson(mean) + rng.normal(100, 2, mean.shape),
    "Gaussian": lambda rng, mean: rng.normal(mean, np.sqrt(mean.mean())),
}
Specimen = Callable[[np.ndarray, np.ndarray], np.ndarray]


def bell(distance: np.ndarray, fwhm: float) -> np.ndarray:
    return np.exp2(-4 * np.minimum((distance / fwhm) ** 2, 20))


@cache
def fine_kernel(psf: smre.StedPSF) -> np.ndarray:
    return type(psf)(psf.fwhm * FINE, unit="px").sample((SIDE * FINE,) * 2).kernel.astype("f4")


def imaged(
    specimen: Specimen, centre: np.ndarray, angle: float = 0.0, psf: smre.StedPSF = PSF
) -> np.ndarray:
    """The specimen, a function of distance along and beside a line, as the pixels see it."""
    margin = len(fine_kernel(psf)) // 2
    grid = (np.arange(-margin, SIDE * FINE + margin) - FINE // 2) / FINE
    y, x = np.float32(grid[:, None] - centre[0]), np.float32(grid - centre[1])
    sine, cosine = np.float32([np.sin(angle), np.cos(angle)])
    sharp = specimen(y * sine + x * cosine, y * cosine - x * sine)
    fine = fftconvolve(np.float32(sharp), fine_kernel(psf), "valid")
    return fine.reshape(SIDE, FINE, SIDE, FINE).mean(axis=(1, 3), dtype=float).clip(0)


def alarm_rows(rng: np.random.Generator, draws: int) -> Iterator[list[str]]:
    fields = [(name, (SIDE, SIDE), PSF) for name in DETECTORS] + [("Counts", (16, 32, 32), PSF_3D)]
    for name, shape, psf in fields:
        row = [name, "×".join(map(str, shape))]
        for mean in (0.2, 2, 10, 100):
            alarms = 0
            for draw in range(draws):
                slope = rng.dirichlet([1] * len(shape)) * (draw % 2) * 1.8
                ramp = np.tensordot(slope / shape, np.indices(shape), 1) - slope.sum() / 2
                image = DETECTORS[name](rng, mean * (1 + ramp))
                alarms += smre.evidence_map(image, psf).max() > 1
            row.append(f"{alarms / draws:.1%}")
        yield row


def power_rows(rng: np.random.Generator, draws: int) -> Iterator[list[str]]:
    """A spot is found if a pixel within two of its centre is supported."""
    for side in (SIDE, 256):
        row = [f"{side}×{side}"]
        for photons in (60, 90, 120, 180):
            found = 0
            for _ in range(draws):
                spot = imaged(lambda a, b: bell(np.hypot(a, b), 0.3), rng.uniform(31.5, 32.5, 2))
                mean = np.pad(photons * spot / spot.sum(), (0, side - SIDE)) + 2
                found += smre.evidence_map(rng.poisson(mean), PSF)[30:35, 30:35].max() > 1
            row.append(f"{found / draws:.0%}")
        yield row


def scene(
    rng: np.random.Generator, specimen: Specimen, peak: float, psf: smre.StedPSF
) -> tuple[np.ndarray, np.ndarray]:
    """A noise-free image with this peak, on 0.5 to 10 counts, and a line's ends.

    The line is 7 to 13 FWHM long, and misses the middle by up to a quarter FWHM and 10 degrees.
    """
    centre, angle = rng.uniform(31, 33, 2), rng.uniform(0, np.pi)
    shape = imaged(lambda a, b: specimen(a / psf.fwhm, b / psf.fwhm), centre, angle, psf)
    angle += np.radians(rng.uniform(-10, 10))
    heading = psf.fwhm * np.array([np.sin(angle), np.cos(angle)])
    centre += rng.uniform(-0.25, 0.25) * heading[::-1] * (1, -1)
    ends = centre + np.outer(rng.uniform(3.5, 6.5, 2) * (-1, 1), heading)
    return 0.5 * 20 ** rng.random() + peak * shape / shape.max(), ends


def profiles(
    rng: np.random.Generator, draws: int, specimen: Specimen, peak: float, width: int = 1
) -> tuple[list[smre.LineProfile], np.ndarray, float]:
    """Those of so many scenes, each one's FWHM, and how often the band holds the true profile."""
    found, psfs, bands = [], [PSFS[draw % len(PSFS)] for draw in range(draws)], 0
    for psf in psfs:
        mean, (start, end) = scene(rng, specimen, peak, psf)
        found.append(profile := smre.line_profile(rng.poisson(mean), psf, start, end, width))
        heading = (end - start) / profile.distance[-1]
        beside = (np.arange(width) - (width - 1) / 2)[:, None] * heading[::-1] * (1, -1)
        places = start + profile.distance[:, None, None] * heading + beside
        truth = map_coordinates(mean, places.T, order=5, mode="nearest").mean(axis=0)
        bands += np.all((profile.low <= truth) & (truth <= profile.high))
    return found, np.array([[psf.fwhm] for psf in psfs]), bands / draws


def coverage(intervals: list[tuple[float, float]], truth: ArrayLike) -> list[str]:
    """The share of draws with an interval, the share of those that cover, and their length."""
    low, high = np.transpose(intervals)
    if not (given := np.isfinite(high)).any():
        return ["0%", "", ""]
    covers = np.mean(((low <= truth) & (truth <= high))[given])
    return [f"{given.mean():.0%}", f"{covers:.0%}", f"{np.median((high - low)[given]):.2f}"]


def one(kind: str, fwhm: float) -> Specimen:
    breadth = {"Ridge": np.inf, "Spot": fwhm, "Spot, a third as broad": fwhm / 3}[kind]
    return lambda along, beside: bell(along, fwhm) * bell(beside, breadth)


def two(kind: str, gap: float) -> Specimen:
    """Thin peaks, of which the second has 0.7 times the light of the first."""
    peak = one(kind, 0.3)
    return lambda a, b: peak(a + gap / 2, b) + 0.7 * peak(a - gap / 2, b)


def width_rows(rng: np.random.Generator, draws: int) -> Iterator[list[object]]:
    """An unresolved width has an interval too."""
    for kind, fwhm, peak, width in [
        ("Ridge", 1.3, 10, 9),
        ("Ridge", 1.3, 40, 1),
        ("Ridge", 0.4, 400, 5),
        ("Ridge", 2, 5000, 9),
        ("Spot", 1, 20, 1),
        ("Spot", 0.5, 5000, 1),
        ("Spot, a third as broad", 1.5, 50, 1),
    ]:
        found, fwhms, bands = profiles(rng, draws, one(kind, fwhm), peak, width)
        figures = coverage([profile.fwhm_interval for profile in found] / fwhms, fwhm)
        yield [kind, fwhm, peak, width, *figures, f"{bands:.0%}"]


def separation_rows(rng: np.random.Generator, draws: int) -> Iterator[list[object]]:
    for kind, (gap, peak) in product(["Spot", "Ridge"], [(1, 40), (1, 400), (1.5, 15)]):
        found, fwhms, _ = profiles(rng, draws, two(kind, gap), peak)
        yield [
            f"{kind}s",
            gap,
            peak,
            *coverage([p.separation_interval for p in found] / fwhms, gap),
        ]


def detector_rows(rng: np.random.Generator, draws: int) -> Iterator[list[object]]:
    """Each measure's scenes lie side by side in one image, which is large enough for a gain map."""
    side = round(draws**0.5)
    gain = np.linspace(1, 3, side * SIDE)
    detectors = {name: DETECTORS[name] for name in ("Camera", "Gaussian")} | {
        "Flat-fielded, 1 to 3": lambda rng, mean: gain * rng.poisson(mean / gain),
        "Slow along the line": lambda rng, mean: lfilter([0.6], [1, -0.4], rng.poisson(mean)),
        "Smoothed by 0.6 px": lambda rng, mean: gaussian_filter(1.0 * rng.poisson(mean), 0.6),
    }
    rows, corners = [[name] for name in detectors], SIDE * np.array(list(np.ndindex(side, side)))
    for measure, specimen, truth in [
        ("fwhm", one("Spot", 1.3), 1.3),
        ("separation", two("Spot", 1.5), 1.5),
        ("period", lambda a, b: bell(a % 2.4 - 1.2, 0.7) * (abs(b) < 2), 2.4),
    ]:
        means, lines = zip(*(scene(rng, specimen, 40, PSF) for _ in corners), strict=True)
        if measure == "period":
            lines = [ends.mean(0) + np.outer([-27, 27], unit(*ends)) for ends in lines]
        mean = np.block([list(means[row * side :][:side]) for row in range(side)])
        for row, detector in zip(rows, detectors.values(), strict=True):
            profiler = Profiler(detector(rng, mean), make_settings(psf=PSF))
            found = [profiler.profile(ends) for ends in np.add(lines, corners[:, None])]
            intervals = [getattr(profile, f"{measure}_interval") for profile in found]
            row += coverage(intervals, truth * PSF.fwhm)[:2]
    yield from rows


def unit(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    return (end - start) / np.linalg.norm(end - start)


def axon(rng: np.random.Generator, rings: np.ndarray, peak: float) -> smre.LineProfile:
    """Along 120 pixels of an arc, with rings of uneven brightness at these distances."""
    radius, shape, psf = 80, (48, 128), PSFS[rng.integers(len(PSFS))]
    y, x = np.indices(shape) - np.array([radius + 12, 64])[:, None, None]
    along, beside = radius * np.arctan2(x, -y) + 60, np.hypot(x, y) - radius
    bands = bell(along[..., None] - rings, 2) @ rng.lognormal(0, 0.35, rings.size)
    mean = fftconvolve(bands * (abs(beside) < 6), psf.sample(shape).kernel, "same").clip(0)
    turns = np.linspace(-0.75, 0.75, 9)
    start, *via, end = np.c_[radius + 12 - radius * np.cos(turns), 64 + radius * np.sin(turns)]
    counts = rng.poisson(1 + peak * mean / 0.4)
    return smre.line_profile(counts, psf, start, end, via=via)


def period_rows(rng: np.random.Generator, draws: int) -> Iterator[list[object]]:
    """Periods are 8 to 12 pixels. The truth is that of the lattice, not of this stretch."""
    numbers = np.arange(-2, 20)
    places: dict[str, Callable[[], np.ndarray]] = {
        "Evenly spaced": lambda: numbers + rng.random(),
        "Each 10% out of place": lambda: numbers + rng.random() + rng.normal(0, 0.1, numbers.size),
        "Spacings vary by 5%": lambda: np.cumsum(rng.normal(1, 0.05, numbers.size)) - 3,
        "Spacings vary by 10%": lambda: np.cumsum(rng.normal(1, 0.1, numbers.size)) - 3,
        "At random": lambda: np.sort(rng.uniform(-2, 20, numbers.size)),
    }
    for name, peak in product(places, (3, 30)):
        periods = rng.uniform(8, 12, draws)
        found = [axon(rng, period * places[name](), peak) for period in periods]
        figures = coverage([profile.period_interval for profile in found], periods)
        yield [name, peak, *([figures[0], "", ""] if name == "At random" else figures)]


def refusal_rows(rng: np.random.Generator, draws: int) -> Iterator[list[str]]:
    specimens: dict[str, Specimen] = {
        "Nothing": lambda a, b: np.ones_like(a),
        "An edge": lambda a, b: 1.0 * (a > 0),
        "A flat band 4.5 FWHM wide": lambda a, b: 1.0 * (abs(a) < 2.25),
        "A dark line": lambda a, b: 1 - bell(a, 1.3),
        "A ridge of no width": one("Ridge", 0.1),
        "An even rod 1.8 FWHM long": lambda a, b: (abs(a) < 0.9) * bell(b, 0.4),
        "Three thin ridges 1.7 FWHM apart": lambda a, b: bell(a, 0.3) + bell(abs(a) - 1.7, 0.3),
    }
    for name, specimen in specimens.items():
        found = profiles(rng, draws // 2, specimen, 40, 5)[0]
        said = Counter(profile.status for profile in found).most_common()
        is_given = np.isfinite([(profile.separation, profile.period) for profile in found]).T
        is_sure = is_given[0] & ["One even rod" not in profile.message for profile in found]
        shares = np.mean([is_given[0], is_sure, is_given[1]], axis=1)
        words = ", ".join(f"`{word}` {n / len(found):.0%}" for word, n in said)
        yield [name, words, *(f"{share:.0%}" for share in shares)]


COVERAGE = ["Has an interval", "Covers", "Length"]
TABLES = {
    "alarms": (["Detector", "Pixels", "0.2 counts", "2", "10", "100"], alarm_rows),
    "power": (["Pixels", "60 photons", "90", "120", "180"], power_rows),
    "widths": (
        ["Shape", "FWHM", "Peak", "Strip", *COVERAGE, "Band covers"],
        width_rows,
    ),
    "separations": (["Two", "Apart", "Peak", *COVERAGE], separation_rows),
    "periods": (["Rings", "Peak", *COVERAGE], period_rows),
    "refusals": (
        ["The line crosses", "Status", "Has a separation", "With no doubt stated", "Has a period"],
        refusal_rows,
    ),
    "detectors": (
        ["Detector", *(x for m in ("Width", "Separation", "Period") for x in (m, "Covers"))],
        detector_rows,
    ),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join([*TABLES, "halves"]))
    parser.add_argument("--draws", type=int, default=200, help="images for each figure")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--data", type=Path, help="the folder of real files, for the halves")
    arguments = parser.parse_args()
    if arguments.data:
        columns = ["Real file", "Measure", "Lines", "Have it", "Median", "Halves", "Agree"]
        TABLES["halves"] = (columns, partial(half_rows, arguments.data))
    for table in arguments.tables or TABLES:
        header, rows = TABLES[table]
        print_table(header, rows(np.random.default_rng(arguments.seed), arguments.draws))
