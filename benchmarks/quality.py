"""Pictures at default settings, beside Richardson-Lucy (RL) and its gradient-consensus form (RLGC).

Run by compare.py.
"""

import itertools
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import gallery
import numpy as np
from common import distance, print_table, sted_kernel
from gallery import Case, lineness, plain_weights
from numpy.lib.stride_tricks import sliding_window_view
from peers import best_rl, rl, rlgc
from scipy.ndimage import convolve, gaussian_filter
from skimage import data as photographs

import napari_smre as smre
from napari_smre.imaging.specimens import KINDS, simulate

SHAPE, FWHM = (192, 192), 3.0
# No constant was fitted or chosen on these seeds.
FIRST_SEED = 110_000
WRONG = (0.8, 1.2)


def decibels(image: np.ndarray, truth: np.ndarray) -> float:
    """PSNR, with the truth's peak."""
    return float(10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2)))


def restored(counts: np.ndarray, **options: object) -> np.ndarray:
    return smre.restore(counts, smre.StedPSF(FWHM, unit="px"), **options).image


def scores_of(case: Case) -> dict[str, float]:
    counts, truth = case.draw()
    plain, scores = plain_weights(truth, case.fwhm), {}
    for scale in (1, *WRONG):
        kernel = case.kernel(scale)
        images = {
            "ours": smre.restore(counts, case.psf(scale)).image,
            "rl": best_rl(counts, kernel, lambda image: -decibels(image, truth)),
        }
        if scale != 1:
            scores[f"gain {scale}"] = np.subtract(*(decibels(i, truth) for i in images.values()))
            continue
        for name, image in (images | {"rlgc": rlgc(counts, kernel, case.seed)}).items():
            scores[name], scores[f"lines {name}"] = decibels(image, truth), lineness(image)
            error = np.sum(plain * (image - truth) ** 2) * truth.min() / case.fwhm**2
            scores[f"plain {name}"] = np.sqrt(error) / truth.min() if plain.any() else np.nan
    return scores


def simulated(first_seed: int = FIRST_SEED) -> None:
    cases = gallery.cases(gallery.KINDS, first_seed)
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(scores_of, cases))
    scores = {key: np.array([result[key] for result in results]) for key in results[0]}
    kinds = np.array([case.kind for case in cases])

    def spread(gains: np.ndarray) -> str:
        return f"{gains.mean():+.2f} ({gains.min():+.1f})"

    def row(name: str, chosen: np.ndarray) -> list[object]:
        of = {key: values[chosen] for key, values in scores.items()}
        is_plain = ~np.isnan(of["plain ours"])
        plain = [np.median(of[f"plain {n}"][is_plain]) for n in ("ours", "rl") if is_plain.any()]
        return [
            name,
            f"{of['ours'].mean():.1f}",
            *(spread(of["ours"] - of[peer]) for peer in ("rl", "rlgc")),
            f"{np.mean(of['lines ours'] - of['lines rl']):+.3f}",
            ", ".join(f"{error:.0%}" for error in plain),
            *(spread(of[f"gain {scale}"]) for scale in WRONG),
        ]

    groups = {kind: kinds == kind for kind in gallery.KINDS}
    groups["Round things"] = np.isin(kinds, gallery.ROUND)
    for peak in gallery.PEAKS:
        groups[f"Peak {peak}"] = np.array([case.peak == peak for case in cases])
    groups[f"All {len(cases)}"] = kinds != ""
    header = ["Specimen", "PSNR", "Over RL", "Over RLGC", "Line-ness over RL", "Plain error, RL's"]
    print_table([*header, "FWHM ×0.8", "FWHM ×1.2"], (row(*group) for group in groups.items()))


def foreign() -> None:
    """scikit-image's photographs as specimens: the network has seen nothing like them."""

    def row(name: str) -> list[object]:
        rng, whole, gains = (
            np.random.default_rng(FIRST_SEED),
            1.0 * getattr(photographs, name)(),
            [],
        )
        for peak, fwhm in itertools.product(gallery.PEAKS, (3, 5)):
            kernel, (y, x) = sted_kernel(fwhm), rng.integers(np.subtract(whole.shape, 160))
            truth = gaussian_filter(whole, 0.7)[y : y + 160, x : x + 160] ** 2
            truth = peak * truth / truth.max() + 0.5
            counts = rng.poisson(convolve(truth, kernel))
            peer = best_rl(counts, kernel, lambda image, truth=truth: -decibels(image, truth))
            ours = smre.restore(counts, smre.StedPSF(fwhm, unit="px")).image
            gains.append(decibels(ours, truth) - decibels(peer, truth))
        return [name, f"{np.mean(gains):+.2f}", f"{min(gains):+.1f}"]

    names = ("brick", "camera", "coins", "grass", "gravel", "moon", "page", "text")
    print_table(["Photograph", "Over RL", "Worst"], map(row, names))


def beside_bright() -> None:
    """The error in haze and in a flat field, alone and with bright structure in the other half."""
    kernel, far = sted_kernel(FWHM), np.s_[:, SHAPE[1] // 2 + 24 :]

    def row(name: str, level: float) -> list[object]:
        errors = []
        for seed in range(FIRST_SEED, FIRST_SEED + 4):
            rng = np.random.default_rng(seed)
            truth = level * (gallery.haze(SHAPE[0], rng) if name == "Haze" else np.ones(SHAPE))
            bright = gallery.KINDS["filaments"](SHAPE[0], rng)
            bright[:, SHAPE[1] // 2 :] = 0
            alone = rng.poisson(convolve(truth, kernel))
            added = rng.poisson(convolve(500 * bright / bright.max(), kernel))
            errors.append([distance(restored(c)[far], truth[far]) for c in (alone, alone + added)])
        alone, beside = np.mean(errors, axis=0)
        return [name, level, f"{alone:.1%}", f"{beside:.1%}", f"{beside / alone:.2f}"]

    rows = (row(name, level) for name in ("Flat", "Haze") for level in (2, 20))
    print_table(["Region", "Counts", "Alone", "Beside bright structure", "Ratio"], rows)


def figure() -> None:
    """Draw docs/images/comparison.png: raw, the peers and ours, with an empty region enlarged."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Rectangle

    case, side = Case("filaments", 25, 3, FIRST_SEED + 1), 28
    counts, truth = case.draw()
    kernel = case.kernel()
    images = {
        "Raw": counts,
        "RL, stopped at its best": best_rl(counts, kernel, lambda image: -decibels(image, truth)),
        "RLGC": rlgc(counts, kernel, case.seed),
        "SMRE": smre.restore(counts, case.psf()).image,
        "Truth": truth,
    }
    light = sliding_window_view(truth, (side, side)).sum(axis=(2, 3))
    top, left = np.unravel_index(np.argmin(light), light.shape)
    sheet = Figure(figsize=(12, 5.1), layout="constrained")
    for (name, image), (whole, near) in zip(images.items(), sheet.subplots(2, 5).T, strict=True):
        whole.imshow(image, "magma", vmin=0, vmax=np.percentile(truth, 99.7))
        whole.add_patch(Rectangle((left, top), side, side, fill=False, color="white"))
        near.imshow(
            image[top : top + side, left : left + side], "magma", vmin=0, vmax=3 * truth.min()
        )
        whole.set_title(name)
        whole.set_axis_off()
        near.set_axis_off()
    sheet.savefig(Path(__file__).parents[1] / "docs/images/comparison.png", dpi=90)


def background() -> None:
    def row(mean: float) -> list[object]:
        counts = np.random.default_rng(FIRST_SEED).poisson(mean, SHAPE)
        images = (restored(counts) / mean, rl(counts, sted_kernel(FWHM)) / mean)
        return [mean, *(f"{image.std():.1%}, {image.max():.2f}" for image in images)]

    header = ["Background", "SMRE: spread, peak/mean", "RL 50: spread, peak/mean"]
    print_table(header, map(row, (0.5, 5, 50)))


def volumes() -> None:
    shape, psf = (24, 96, 96), smre.GaussianPSF(3, axial_fwhm=3, unit="px")
    kernel = psf.sample(shape).kernel

    def row(kind: str) -> list[object]:
        counts, truth = simulate(kind, shape, kernel, 30, 0.5, FIRST_SEED)
        best = best_rl(counts, kernel, lambda image: -decibels(image, truth))
        images = (smre.restore(counts, kernel).image, best, rl(counts, kernel))
        return [kind, *(f"{decibels(image, truth):.2f}" for image in images)]

    print_table(["Volume", "SMRE", "RL best", "RL 50"], map(row, KINDS))


def wide() -> None:
    """Under PSFs that are binned for the network."""

    def row(fwhm: float) -> list[object]:
        gains = []
        for number, kind in enumerate(gallery.KINDS):
            case = Case(kind, gallery.PEAKS[number % 3], fwhm, FIRST_SEED + number // 2, 160)
            counts, truth = case.draw()
            peer = best_rl(
                counts, case.kernel(), lambda image, truth=truth: -decibels(image, truth)
            )
            ours = smre.restore(counts, case.psf()).image
            gains.append(decibels(ours, truth) - decibels(peer, truth))
        return [fwhm, f"{np.mean(gains):+.2f}", f"{np.median(gains):+.2f}", f"{min(gains):+.1f}"]

    print_table(["FWHM, pixels", "Over RL", "Median", "Worst"], map(row, (10, 16)))
