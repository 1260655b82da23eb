"""The methods that users compare us with, each given every advantage."""

import itertools
from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import kl_div
from skimage.restoration import richardson_lucy

Loss = Callable[[np.ndarray], float]


def padded(counts: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, tuple[slice, ...]]:
    """The image reflected by a whole kernel on each side, and where the image lies in that."""
    image = np.pad(counts.astype(np.float32), [(n, n) for n in kernel.shape], mode="reflect")
    return image, tuple(slice(n, -n) for n in kernel.shape)


def rl(counts: np.ndarray, kernel: np.ndarray, iterations: int = 50) -> np.ndarray:
    image, inside = padded(counts, kernel)
    return richardson_lucy(image, kernel.astype(np.float32), iterations, clip=False)[inside]


def best_rl(counts: np.ndarray, kernel: np.ndarray, loss: Loss) -> np.ndarray:
    """scikit-image's result at the iteration with the least loss."""
    best, best_at = np.inf, 0
    for iteration, estimate in enumerate(_rl_iterates(counts, kernel), 1):
        if (value := loss(estimate)) < best:
            best, best_at = value, iteration
        if iteration > min(1.3 * best_at + 10, 2000):
            break
    return rl(counts, kernel, best_at)


def _rl_iterates(counts: np.ndarray, kernel: np.ndarray) -> Iterator[np.ndarray]:
    """scikit-image gives only its last iterate, so the search repeats its recursion."""
    image, inside = padded(counts, kernel)
    kernel, estimate = kernel.astype(np.float32), np.full_like(image, 0.5)
    for _ in itertools.count():
        ratio = image / (fftconvolve(estimate, kernel, "same") + 1e-12)
        estimate *= fftconvolve(ratio, np.flip(kernel), "same")
        yield estimate[inside]


def rlgc(counts: np.ndarray, kernel: np.ndarray, seed: int, most: int = 300) -> np.ndarray:
    """Gradient-consensus RL, after York and Manton: update where two halves of the photons agree.

    It ends once both halves are predicted worse than at the step before.
    """
    image, inside = padded(counts, kernel)
    rng, flipped = np.random.default_rng(seed), np.flip(kernel)
    overlap = fftconvolve(kernel, flipped)
    estimate = before = np.full(image.shape, image.mean())
    expected_before = None
    for _ in range(most):
        half = rng.binomial(image.astype(np.int64), 0.5)
        halves = (half, image - half)
        expected = np.maximum(fftconvolve(estimate, kernel, "same"), 1e-9)
        if expected_before is not None and all(
            kl_div(h, expected / 2)[inside].sum() > kl_div(h, expected_before / 2)[inside].sum()
            for h in halves
        ):
            return before[inside]
        first, second = (fftconvolve(2 * h / expected - 1, flipped, "same") for h in halves)
        agree = fftconvolve(first * second, overlap, "same") > 0
        before, expected_before = estimate, expected
        estimate = estimate * np.maximum(1 + agree * (first + second) / 2, 0)
    return estimate[inside]


def bm3d(counts: np.ndarray) -> np.ndarray | None:
    """BM3D under Anscombe's transform. It only denoises. None unless `bm3d` is installed."""
    if not find_spec("bm3d"):
        return None
    import bm3d

    root = np.maximum(bm3d.bm3d(2 * np.sqrt(counts + 3 / 8), 1.0), 2 * np.sqrt(3 / 8))
    # Mäkitalo and Foi's closed form of the unbiased inverse.
    odd = np.sqrt(1.5) * (1 / (4 * root) + 5 / (8 * root**3))
    return root**2 / 4 + odd - 11 / (8 * root**2) - 1 / 8


def best_spitfire(counts: np.ndarray, kernel: np.ndarray, loss: Loss) -> np.ndarray | None:
    """SPITFIR(e) at the best of four strengths. None unless `sdeconv` is installed."""
    if not find_spec("sdeconv"):
        return None
    import torch
    from sdeconv.deconv import Spitfire

    image, inside = padded(counts, kernel)
    runs = (
        Spitfire(torch.tensor(kernel).float(), 0.9, reg=reg) for reg in (0.95, 0.98, 0.99, 0.995)
    )
    return min((run(torch.tensor(image)).detach().numpy()[inside] for run in runs), key=loss)
