"""The methods that users compare us with, each given every advantage."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy.signal import fftconvolve
from skimage.restoration import richardson_lucy, wiener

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


def best_wiener(counts: np.ndarray, kernel: np.ndarray, loss: Loss) -> np.ndarray:
    image, inside = padded(counts, kernel)
    results = (wiener(image, kernel, b, clip=False)[inside] for b in np.geomspace(1e-4, 100, 37))
    return min(results, key=loss)
