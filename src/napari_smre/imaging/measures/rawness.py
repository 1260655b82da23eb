"""Whether an image still has the noise that a detector gave it.

A detector's noise reaches down to the single pixel, everywhere, and grows evenly with the light. A
restored picture lacks it in its dim parts, and has detail that is too strong for what noise is
left. No one ratio tells that from a bright image whose noise is correlated, so a small network,
fitted by training/rawness.py, weighs several.
"""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files

import numpy as np
from scipy import ndimage

from napari_smre.imaging.measures.suggestion import scaled
from napari_smre.imaging.smoothing import difference_weights

# The log odds from which an image is refused, since to refuse a raw one is the worse mistake, and
# those from which it is refused though its noise model was given.
_SURE, _CERTAIN = 2.0, 5.0
# The pixels along each side of a block, in a line and in a plane, and those that filters spoil.
_BLOCK, _RIM = {1: 24, 2: 8}, 4
_FEWEST_BLOCKS, _MOST_SAMPLES = 4, 8
# Each pair gives a trait: the power in one band of a block, over that in a coarser one.
_RATIOS = (
    ("eighth", "fourth"),
    ("eighth", "mixed"),
    ("mixed", "first"),
    ("fourth", "second"),
    ("fourth", "laplacian"),
    ("second", "laplacian"),
    ("second", "middle"),
    ("laplacian", "middle"),
    ("middle", "all"),
    ("log fourth", "log first"),
    ("log fourth", "log laplacian"),
    ("log laplacian", "log all"),
)
_TINY = 1e-60


def seems_restored(samples: Sequence[np.ndarray], is_noise_given: bool = False) -> bool:
    """Whether these crops, in which NaN is missing, were restored, denoised or drawn."""
    traits = traits_of(samples)
    return traits is not None and log_odds(traits) > (_CERTAIN if is_noise_given else _SURE)


def log_odds(traits: np.ndarray) -> float:
    """Those of being restored: the mean of a few networks."""
    weights = _weights()
    state = np.tanh(scaled(traits[None], *weights["range"]) @ weights["first"] + weights["bias"])
    return float(np.mean(state @ weights["last"]))


def traits_of(samples: Sequence[np.ndarray]) -> np.ndarray | None:
    """How the bands' powers vary over small blocks, whatever the gain. None if too few vary."""
    samples = [np.where(np.isfinite(sample), sample, np.nan) for sample in samples]
    samples = sorted((s for s in samples if not np.isnan(s).all()), key=np.nanstd)[-_MOST_SAMPLES:]
    axes = [axis for s in samples[:1] for axis, side in enumerate(s.shape) if side >= 18][-2:]
    if not axes:
        return None
    levels = np.unique(np.concatenate([sample[~np.isnan(sample)] for sample in samples]))
    if levels.size < 2:
        return None
    least, span = levels[0], np.ptp(levels)
    step = max(np.diff(levels).min() / span, _TINY**0.5)
    parts = [_blocks((sample - least) / span, axes, step) for sample in samples]
    blocks = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    # Rounding adds white noise to any picture, which is no sign of a detector.
    rounding = step**2 / 12
    power = np.where(np.isnan(blocks["eighth"] + blocks["mixed"]), 0, blocks["laplacian"])
    varies = (blocks["varies"] > 0.4) & (power > max(2 * rounding, 1e-14 * power.max(initial=0)))
    if varies.sum() < _FEWEST_BLOCKS:
        return None
    blocks = {name: values[varies] for name, values in blocks.items()}

    def logarithm(name: str) -> np.ndarray:
        floor = _TINY if name.startswith("log") else rounding
        return np.log10(np.maximum(blocks[name] - floor, 0.15 * floor))

    light, power = blocks["mean"] + _TINY, blocks["laplacian"]
    local = np.array(
        [
            *(logarithm(fine) - logarithm(coarse) for fine, coarse in _RATIOS),
            logarithm("fourth") / 4,
            logarithm("all") / 4,
            blocks["cubes"] / power**1.5,
            np.log(power / blocks["magnitudes"] ** 2),
            np.minimum(logarithm("fourth") - np.log10(rounding), 3),
        ]
    )
    low, middle, high = np.quantile(local, [0.15, 0.5, 0.85], axis=1)
    traits = [*middle, *(middle - low), *(high - middle), *np.average(local, 1, light) - middle]
    for name in ("laplacian", "second", "fourth"):
        # How far the power is from a straight line over the light, and how low in the dim parts.
        fano = logarithm(name) - np.log10(light + light.max() * np.logspace(-4, 0, 5)[:, None])
        low, high = np.quantile(fano, [0.1, 0.9], axis=1)
        traits += [np.min(high - low), low[0] - np.average(fano[0], weights=light)]
    return np.arcsinh([*traits, len(axes), varies.mean(), 10 / varies.sum()])


def _blocks(values: np.ndarray, axes: Sequence[int], step: float) -> dict[str, np.ndarray]:
    """Means over each block. White noise has about the same power in every band."""
    values = np.moveaxis(values, axes, range(-len(axes), 0))
    values = values.reshape(-1, *values.shape[-len(axes) :])
    axes, side = range(1, values.ndim), _BLOCK[len(axes)]
    counts = [(length - 2 * _RIM) // side for length in values.shape[1:]]
    inside = (slice(None), *(slice(_RIM, _RIM + count * side) for count in counts))

    def mean(field: np.ndarray) -> np.ndarray:
        split = field[inside].reshape(len(field), *(n for count in counts for n in (count, side)))
        return split.mean(axis=tuple(range(2, split.ndim, 2))).ravel()

    def filtered(field: np.ndarray, weights: np.ndarray) -> np.ndarray:
        for axis in axes:
            field = ndimage.correlate1d(field, weights, axis)
        return field

    def laplacian(field: np.ndarray) -> np.ndarray:
        bends = np.sum([ndimage.correlate1d(field, [1, -2, 1], axis) for axis in axes], axis=0)
        return bends / np.sqrt(2 * len(axes) * (2 * len(axes) + 1))

    logs, bends = np.log(values + step), laplacian(values)
    # One axis takes the specimen out, and the other shows how the noise correlates.
    mixed = np.gradient(ndimage.correlate1d(values, difference_weights(8), 1), axis=-1)
    bands = {
        "first": filtered(values, difference_weights(1)),
        "second": filtered(values, difference_weights(2)),
        "fourth": filtered(values, difference_weights(4)),
        "eighth": filtered(values, difference_weights(8)),
        "mixed": mixed * 2**0.5,
        "laplacian": bends,
        "middle": filtered(bends, np.array([1, 2, 1]) / 1.7),
        "log first": filtered(logs, difference_weights(1)),
        "log fourth": filtered(logs, difference_weights(4)),
        "log laplacian": laplacian(logs),
    }
    return {name: mean(band * band) for name, band in bands.items()} | {
        "mean": mean(values),
        "all": mean(values**2) - mean(values) ** 2,
        "log all": mean(logs**2) - mean(logs) ** 2,
        "cubes": mean(bends * bends * bends),
        "magnitudes": mean(np.abs(bends)),
        "varies": mean(np.abs(bends) > step / 100),
    }


@cache
def _weights() -> dict[str, np.ndarray]:
    with files(__package__).joinpath("rawness.npz").open("rb") as stored:
        return dict(np.load(stored))
