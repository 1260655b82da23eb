"""Pictures at default settings, beside Richardson-Lucy (RL) and Wiener. Run by compare.py."""

from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from common import print_table, sted_kernel
from peers import best_rl, best_wiener, rl
from scipy.ndimage import convolve
from scipy.special import kl_div
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import napari_smre as smre
from napari_smre.imaging.specimens import KINDS, simulate

SHAPE, FWHM, PEAKS, BORDER = (192, 192), 3.0, (8, 30, 200), 4
FIRST_SEED = 1000


def psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return peak_signal_noise_ratio(truth, image.astype(float), data_range=truth.max())


def restored(counts: np.ndarray, fwhm: float = FWHM) -> np.ndarray:
    return smre.restore(counts, smre.StedPSF(fwhm, unit="px")).image


def simulated_case(case: tuple[str, int, float, int]) -> dict[str, float]:
    kind, peak, background, seed = case
    kernel = sted_kernel(FWHM)
    counts, truth = simulate(kind, SHAPE, kernel, peak, background * peak, seed)

    def loss(image: np.ndarray) -> float:
        return float(np.sum((image - truth) ** 2))

    images = {"ours": restored(counts), "rl": best_rl(counts, kernel, loss)}
    images |= {"rl50": rl(counts, kernel), "wiener": best_wiener(counts, kernel, loss)}
    for scale in (0.8, 1.2):
        images[f"ours {scale}"] = restored(counts, scale * FWHM)
        images[f"rl {scale}"] = best_rl(counts, sted_kernel(scale * FWHM), loss)
    scores = {name: psnr(image, truth) for name, image in images.items()}
    inner = np.pad(np.ones(np.subtract(SHAPE, 2 * BORDER), bool), BORDER)
    for name in ("ours", "rl"):
        image = images[name].astype(float)
        scores[f"ssim {name}"] = structural_similarity(truth, image, data_range=truth.max())
        for zone, mask in (("inner", inner), ("border", ~inner)):
            scores[f"{zone} {name}"] = np.sum((image - truth)[mask] ** 2) / peak**2
            scores[f"{zone} truth"] = np.sum(truth[mask] ** 2) / peak**2
    return scores


def simulated(seeds: int) -> None:
    grid = product(KINDS, PEAKS, (0.0, 0.1), range(seeds))
    cases = [(*case[:3], FIRST_SEED + n) for n, case in enumerate(grid)]
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(simulated_case, cases))
    scores = {key: np.array([result[key] for result in results]) for key in results[0]}
    gain = scores["ours"] - scores["rl"]

    def row(kind: str, peak: object, chosen: object) -> list[object]:
        means = [f"{scores[key][chosen].mean():.2f}" for key in ("ours", "rl", "rl50", "wiener")]
        gains = [f"{value:+.2f}" for value in (gain[chosen].mean(), gain[chosen].min())]
        ssim = [f"{scores[f'ssim {key}'][chosen].mean():.3f}" for key in ("ours", "rl")]
        return [kind, peak, *means, *gains, *ssim]

    header = ["Specimen", "Peak", "SMRE", "RL best", "RL 50", "Wiener", "Gain", "Worst gain"]
    rows = [row(*key, [case[:2] == key for case in cases]) for key in product(KINDS, PEAKS)]
    print_table([*header, "SSIM", "SSIM, RL"], [*rows, row(f"All {len(cases)}", "", slice(None))])
    print_table(
        ["PSF width", "SMRE", "RL best"],
        [
            [f"×{scale}", *(f"{scores[f'{key} {scale}'].mean():.2f}" for key in ("ours", "rl"))]
            for scale in (0.8, 1.2)
        ],
    )

    def relative(zone: str, name: str) -> str:
        return f"{np.sqrt(scores[f'{zone} {name}'].sum() / scores[f'{zone} truth'].sum()):.1%}"

    print_table(
        ["Relative error", "SMRE", "RL best"],
        [[zone, relative(zone, "ours"), relative(zone, "rl")] for zone in ("inner", "border")],
    )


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
        best = best_rl(counts, kernel, lambda image: -psnr(image, truth))
        images = (smre.restore(counts, kernel).image, best, rl(counts, kernel))
        return [kind, *(f"{psnr(image, truth):.2f}" for image in images)]

    print_table(["Volume", "SMRE", "RL best", "RL 50"], map(row, KINDS))


def real(files: dict[str, np.ndarray]) -> None:
    """Restore half of the photons, and score the other half's deviance under the re-blur."""
    kernel = sted_kernel(FWHM)

    def row(name: str) -> list[object]:
        half = np.random.default_rng(FIRST_SEED).binomial(files[name], 0.5)

        def deviance(image: np.ndarray) -> float:
            expected = convolve(image.astype(float), kernel, mode="mirror")
            return 2 * float(kl_div(files[name] - half, np.maximum(expected, 1e-3)).mean())

        ours, best = deviance(restored(half)), deviance(best_rl(half, kernel, deviance))
        fifty = deviance(rl(half, kernel))
        return [name, f"{ours:.4f}", f"{ours / best - 1:+.2%}", f"{ours / fifty - 1:+.2%}"]

    print_table(["File", "Deviance", "Against RL best", "Against RL 50"], map(row, files))
