"""Two sets of points: the shift between them, and places at which to see what chance gives."""

import numpy as np
import scipy

# In units of the distance that counts as close: how large a shift is sought, and how far points
# are displaced. That is beyond their partners, and yet mostly within the same organelle.
SHIFT_REACH = 5.0
_DISPLACED = (2.0, 4.0)
# Coupled pairs crowd this many times more at the shift than around it, and not by this chance.
_LEAST_CROWDING, _CHANCE = 1.5, 0.01


def differences(first: np.ndarray, second: np.ndarray, reach: float) -> np.ndarray:
    """Second less first, for all pairs within reach."""
    trees = [scipy.spatial.KDTree(points) for points in (first, second)]
    pairs = trees[0].sparse_distance_matrix(trees[1], reach, output_type="ndarray")
    return second[pairs["j"]] - first[pairs["i"]]


def common_shift(pairs: np.ndarray, within: float) -> tuple[np.ndarray, np.ndarray]:
    """The mode of the pairs' differences, and its standard deviation. NaN if they have none.

    The mode is found by mean shift, an M-estimator, whose variance is the sandwich formula's.
    """
    ndim = pairs.shape[1]
    unknown = np.full(ndim, np.nan)
    if len(pairs) < 3:
        return unknown, unknown
    starts = pairs[:: len(pairs) // 2000 + 1]
    crowds = scipy.spatial.KDTree(pairs).query_ball_point(starts, within, return_length=True)
    shift, bandwidth = starts[crowds.argmax()], within / 1.5
    for _ in range(100):
        apart = (pairs - shift) / bandwidth
        weights = np.exp(-0.5 * np.sum(apart**2, axis=1))
        shift = weights @ pairs / weights.sum()

    distances = np.linalg.norm(pairs - shift, axis=1) / within
    close, around = np.sum(distances < 1), np.sum((distances >= 1) & (distances < 2))
    share = SHIFT_REACH**-ndim
    is_crowded = close > _LEAST_CROWDING * around / (2**ndim - 1)
    curvature = weights @ (1 - apart**2)
    is_significant = scipy.special.bdtrc(close - 1, len(pairs), share) / share < _CHANCE
    if not (is_crowded and is_significant and np.all(curvature > 0)):
        return unknown, unknown
    return shift, bandwidth * np.sqrt(weights**2 @ apart**2 * close / (close - 1)) / curvature


def displaced(
    points: np.ndarray, within: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """At least `count` places, the same number at random around each point.

    A volume's points stay in their plane, since most volumes are thin.
    """
    places = np.repeat(points, -(-count // len(points)), axis=0)
    steps = rng.normal(size=places[:, -2:].shape)
    steps *= rng.uniform(*_DISPLACED, (len(steps), 1)) / np.linalg.norm(steps, axis=1)[:, None]
    places[:, -2:] += within * steps
    return places


def scattered(mask: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Places spread evenly at random over a mask, in pixels."""
    pixels = np.unravel_index(rng.choice(np.flatnonzero(mask), count), mask.shape)
    return np.transpose(pixels) + rng.uniform(-0.5, 0.5, (count, mask.ndim))
