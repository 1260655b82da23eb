"""Simulated specimens, for samples, tests and benchmarks with a known truth."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.signal import fftconvolve

# Structures are drawn as points and blurred by this much (pixels), so that they do not alias.
_LINE_WIDTH = 0.7


def specimen(kind: str, shape: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """A 2D or 3D specimen with a maximum of 1: filaments, rings, spots or texture."""
    if kind not in KINDS:
        raise ValueError(f"Unknown specimen {kind!r}. Choose from {', '.join(KINDS)}.")
    image = KINDS[kind](tuple(shape), rng)
    return image / max(image.max(), 1e-12)


def simulate(
    kind: str,
    shape: Sequence[int],
    kernel: np.ndarray,
    peak: float,
    background: float = 0.0,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Photon counts and their truth. The specimen goes on beyond the border, as real ones do.

    `peak` is the blurred specimen's brightest mean count, to which `background` adds.
    """
    rng = np.random.default_rng(seed)
    whole = specimen(kind, [n + k - 1 for n, k in zip(shape, kernel.shape, strict=True)], rng)
    blurred = np.maximum(fftconvolve(whole, kernel, mode="valid"), 0)
    scale = peak / max(blurred.max(), 1e-12)
    inside = tuple(slice(k // 2, k // 2 + n) for n, k in zip(shape, kernel.shape, strict=True))
    return rng.poisson(scale * blurred + background), scale * whole[inside] + background


def _draw(shape: tuple[int, ...], points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Share each point's weight among the pixels around it."""
    image = np.zeros(shape)
    base = np.floor(points).astype(int)
    for corner in np.ndindex((2,) * len(shape)):
        pixels = base + corner
        share = weights * np.prod(1 - np.abs(points - pixels), axis=1)
        inside = np.all((pixels >= 0) & (pixels < shape), axis=1)
        np.add.at(image, tuple(pixels[inside].T), share[inside])
    return gaussian_filter(image, _LINE_WIDTH)


def _curve(
    shape: tuple[int, ...], rng: np.random.Generator, bend: float
) -> tuple[np.ndarray, np.ndarray]:
    """Points every half pixel along a random path through the field, and the path's heading."""
    steps = 3 * min(max(shape), 200)
    heading = rng.uniform(0, 2 * np.pi) + np.cumsum(gaussian_filter(rng.normal(0, bend, steps), 8))
    moves = np.zeros((steps, len(shape)))
    moves[:, -2], moves[:, -1] = np.sin(heading) / 2, np.cos(heading) / 2
    moves[:, :-2] = rng.normal(0, 0.04)
    path = np.cumsum(moves, axis=0)
    return path - path[steps // 2] + rng.uniform(0, shape), heading


def _how_many(shape: tuple[int, ...], spacing: float) -> int:
    """The number of paths that lie about `spacing` pixels apart."""
    return math.ceil(shape[-2] * shape[-1] / (spacing * min(max(shape), 200)))


def _filaments(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    paths = [_curve(shape, rng, 0.03)[0] for _ in range(_how_many(shape, 11))]
    labelling = [
        rng.uniform(0.4, 1) * np.exp(gaussian_filter(rng.normal(0, 1, len(path)), 6))
        for path in paths
    ]
    return _draw(shape, np.concatenate(paths), np.concatenate(labelling))


def _rings(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Axons seen from above: a bar across the path every 9.5 pixels (190 nm at 20 nm)."""
    points, weights = [], []
    for _ in range(_how_many(shape, 40)):
        path, heading = _curve(shape, rng, 0.012)
        radius, brightness = rng.uniform(4, 9), rng.uniform(0.5, 1)
        for centre, angle in zip(path[::19], heading[::19], strict=True):
            across = radius * np.sin(np.linspace(-1.2, 1.2, 60))
            ring = np.tile(centre, (across.size, 1))
            ring[:, -2:] += np.outer(across, [np.cos(angle), -np.sin(angle)])
            points.append(ring)
            weights.append(brightness * radius * np.exp(gaussian_filter(rng.normal(0, 1, 60), 5)))
    return _draw(shape, np.concatenate(points), np.concatenate(weights))


def _spots(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    count = math.ceil(shape[-2] * shape[-1] / 250)
    return _draw(shape, rng.uniform(0, shape, (count, len(shape))), rng.uniform(0.3, 1, count))


def _texture(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Extended objects with sharp outlines and grain at two scales."""

    def grain(size: float) -> np.ndarray:
        field = gaussian_filter(rng.normal(size=shape), size)
        return (field - field.mean()) / field.std()

    outline = gaussian_filter((grain(9) > 0).astype(float), 1.0)
    return outline * np.exp(0.25 * grain(1.5) + 0.3 * grain(5))


KINDS: dict[str, Callable[[tuple[int, ...], np.random.Generator], np.ndarray]] = {
    "filaments": _filaments,
    "rings": _rings,
    "spots": _spots,
    "texture": _texture,
}
