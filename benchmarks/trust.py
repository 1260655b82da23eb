"""False alarms and power of the evidence map; coverage of widths, separations and periods.

python benchmarks/trust.py [TABLE ...] [--draws 200] [--seed 1000] [--data FOLDER]

Specimens are drawn and blurred on a grid five times finer than the pixels, at random places
within a pixel. The noise model is estimated from each image, as it is by default.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from common import print_table
from numpy.typing import ArrayLike
from real_lines import half_rows
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve

import napari_smre as smre

FINE = 5
SIDE = 64
PSF = smre.StedPSF(3, unit="px")
FINE_KERNEL = smre.StedPSF(3 * FINE, unit="px").sample((SIDE * FINE,) * 2).kernel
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


def imaged(specimen: Specimen, centre: np.ndarray, angle: float = 0.0) -> np.ndarray:
    """The specimen, a function of distance along and beside a line, as the pixels see it."""
    margin = FINE_KERNEL.shape[0] // 2
    grid = (np.arange(-margin, SIDE * FINE + margin) - FINE // 2) / FINE
    y, x = grid[:, None] - centre[0], grid - centre[1]
    sine, cosine = np.sin(angle), np.cos(angle)
    sharp = specimen(y * sine + x * cosine, y * cosine - x * sine)
    fine = fftconvolve(sharp, FINE_KERNEL, "valid")
    return fine.reshape(SIDE, FINE, SIDE, FINE).mean(axis=(1, 3)).clip(0)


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


def profile_of(
    rng: np.random.Generator, specimen: Specimen, peak: float, background: float, width: float
) -> tuple[smre.LineProfile, np.ndarray]:
    """Along a line at any angle, with the noise-free profile. The peak is that in the image."""
    centre, angle = rng.uniform(31, 33, 2), rng.uniform(0, np.pi)
    shape = imaged(specimen, centre, angle)
    mean = background + peak * shape / shape.max()
    heading = np.array([np.sin(angle), np.cos(angle)])
    start = centre - 18 * heading
    profile = smre.line_profile(rng.poisson(mean), PSF, start, centre + 18 * heading, width)
    beside = (np.arange(width) - (width - 1) / 2)[:, None] * heading[::-1] * (1, -1)
    places = start + profile.distance[:, None, None] * heading + beside
    return profile, map_coordinates(mean, places.T, order=5).mean(axis=0)


def coverage(intervals: list[tuple[float, float]], truth: ArrayLike) -> list[str]:
    """The share of draws with an interval, the share of those that cover, and their length."""
    low, high = np.transpose(intervals)
    if not (given := np.isfinite(high)).any():
        return ["0%", "", ""]
    covers = np.mean(((low <= truth) & (truth <= high))[given])
    return [f"{given.mean():.0%}", f"{covers:.0%}", f"{np.median((high - low)[given]):.2f}"]


def any_background(rng: np.random.Generator) -> float:
    return np.exp(rng.uniform(np.log(0.5), np.log(10)))


def width_rows(rng: np.random.Generator, draws: int) -> Iterator[list[object]]:
    """An unresolved width has an interval too. The background is 0.5 to 10 counts."""
    ridges = [("Ridge", *case) for case in product((1, 4, 8), (10, 400), [9])]
    others = [("Ridge", 2, 4000, 9), ("Ridge", 4, 40, 1), ("Spot", 4, 40, 3)]
    for kind, fwhm, peak, width in [*ridges, *others]:
        across = np.hypot if kind == "Spot" else lambda along, beside: along
        intervals, bands = [], []
        for _ in range(draws):
            profile, truth = profile_of(
                rng,
                lambda a, b, across=across, fwhm=fwhm: bell(across(a, b), fwhm),
                peak,
                any_background(rng),
                width,
            )
            intervals.append(profile.fwhm_interval)
            bands.append(np.all((profile.low <= truth) & (truth <= profile.high)))
        yield [kind, fwhm, peak, width, *coverage(intervals, fwhm), f"{np.mean(bands):.0%}"]


def separation_rows(rng: np.random.Generator, draws: int) -> Iterator[list[object]]:
    """Two thin peaks, of which the second has 0.5 to 1 times the light of the first."""
    cases = [(3, 40), (3, 400), (4.5, 15), (9, 15)]
    for (kind, width), (gap, peak) in product([("Spots", 1), ("Ridges", 9)], cases):

        def pair(
            along: np.ndarray, beside: np.ndarray, gap: float = gap, spots: bool = kind == "Spots"
        ) -> np.ndarray:
            first, second = (
                bell(np.hypot(along + x, beside * spots), 0.6) for x in (gap / 2, -gap / 2)
            )
            return first + rng.uniform(0.5, 1) * second

        profiles = [
            profile_of(rng, pair, peak, any_background(rng), width)[0] for _ in range(draws)
        ]
        yield [kind, gap, peak, *coverage([p.separation_interval for p in profiles], gap)]


def axon(rng: np.random.Generator, rings: np.ndarray, peak: float) -> smre.LineProfile:
    """Along 120 pixels of an arc, with rings of uneven brightness at these distances."""
    radius, shape = 80, (48, 128)
    y, x = np.indices(shape) - np.array([radius + 12, 64])[:, None, None]
    along, beside = radius * np.arctan2(x, -y) + 60, np.hypot(x, y) - radius
    bands = bell(along[..., None] - rings, 2) @ rng.lognormal(0, 0.35, rings.size)
    mean = fftconvolve(bands * (abs(beside) < 6), PSF.sample(shape).kernel, "same").clip(0)
    turns = np.linspace(-0.75, 0.75, 9)
    start, *via, end = np.c_[radius + 12 - radius * np.cos(turns), 64 + radius * np.sin(turns)]
    counts = rng.poisson(1 + peak * mean / 0.4)
    return smre.line_profile(counts, PSF, start, end, 9, via=via)


def period_rows(rng: np.random.Generator, draws: int) -> Iterator[list[object]]:
    """Periods are 7 to 12 pixels. The truth is the mean spacing of the rings under the path."""
    numbers = np.arange(-2, 20)
    places: dict[str, Callable[[], np.ndarray]] = {
        "Evenly spaced": lambda: numbers + rng.random(),
        "Each 10% out of place": lambda: numbers + rng.random() + rng.normal(0, 0.1, numbers.size),
        "Spacings vary by 10%": lambda: np.cumsum(rng.normal(1, 0.1, numbers.size)) - 3,
        "At random": lambda: np.sort(rng.uniform(-2, 20, numbers.size)),
    }
    for name, peak in product(places, (2, 30)):
        lattices = [rng.uniform(7, 12) * places[name]() for _ in range(draws)]
        truths = [np.diff(rings[(rings > 0) & (rings < 120)]).mean() for rings in lattices]
        figures = coverage([axon(rng, rings, peak).period_interval for rings in lattices], truths)
        yield [name, peak, *([figures[0], "", ""] if name == "At random" else figures)]


def refusal_rows(rng: np.random.Generator, draws: int) -> Iterator[list[str]]:
    specimens: dict[str, Specimen] = {
        "Nothing": lambda a, b: np.ones_like(a),
        "An edge": lambda a, b: 1.0 * (a > 0),
        "A flat band 14 px wide": lambda a, b: 1.0 * (abs(a) < 7),
        "A dark line": lambda a, b: 1 - bell(a, 4),
        "A ridge of no width": lambda a, b: bell(a, 0.3),
        "A spot of 6 by 2 px": lambda a, b: bell(a, 6) * bell(b, 2),
        "Three thin ridges 5 px apart": lambda a, b: bell(a, 1) + bell(abs(a) - 5, 1),
    }
    for name, specimen in specimens.items():
        profiles = [profile_of(rng, specimen, 40, 2, 9)[0] for _ in range(draws)]
        said = Counter(profile.status for profile in profiles).most_common()
        shares = np.isfinite([(profile.separation, profile.period) for profile in profiles]).mean(0)
        words = ", ".join(f"`{word}` {n / draws:.0%}" for word, n in said)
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
    "refusals": (["The line crosses", "Status", "Has a separation", "Has a period"], refusal_rows),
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
