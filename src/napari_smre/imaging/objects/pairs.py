"""Two sets of points: the shift between them, and places at which to see what chance gives."""

import numpy as np
import scipy

# In units of the distance that counts as close: how large a shift is sought, and how far points
# are displaced, which is beyond their partners.
SHIFT_REACH = 5.0
_DISPLACED = (2.0, 4.0)
# They move towards one of the few nearest that they cannot come close to, sought among so many.
_FEW, _SOUGHT = 4, 32
# In a narrow organelle, strangers crowd up to this many times more at some shift than around it.
# Coupled pairs exceed that by so many standard deviations, and all pairs not by this chance.
_OF_STRANGERS, _DEVIATIONS, _CHANCE = 1.5, 3.0, 0.01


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
    strangers = _OF_STRANGERS * around / (2**ndim - 1)
    is_crowded = close > strangers + _DEVIATIONS * np.sqrt(strangers)
    curvature = weights @ (1 - apart**2)
    is_significant = scipy.special.bdtrc(close - 1, len(pairs), share) / share < _CHANCE
    if not (is_crowded and is_significant and np.all(curvature > 0)):
        return unknown, unknown
    # Few pairs tell their own scatter poorly: widen it so that 1.96 errors are Student's interval.
    few = scipy.special.stdtrit(close - 1, 0.975) / 1.96 * np.sqrt(close / (close - 1))
    return shift, few * bandwidth * np.sqrt(weights**2 @ apart**2) / curvature


def displaced(
    points: np.ndarray, within: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """`count` places, each a short way from a point towards another, and so in their organelle."""
    distances, others = scipy.spatial.KDTree(points).query(
        points, np.arange(min(len(points), _SOUGHT)) + 1
    )
    too_near = np.sum(distances < (_DISPLACED[1] + 1) * within, axis=1)
    own = np.resize(rng.permutation(len(points)), count)
    rank = np.minimum(too_near[own] + rng.integers(_FEW, size=count), others.shape[1] - 1)
    # A lone point goes anywhere.
    steps = (
        points[others[own, rank]]
        - points[own]
        + rng.normal(0, within / 100, (count, points.shape[1]))
    )
    lengths = within * rng.uniform(*_DISPLACED, count)
    return points[own] + steps * (lengths / np.linalg.norm(steps, axis=1))[:, None]


def scattered(mask: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Places spread evenly at random over a mask, in pixels."""
    pixels = np.unravel_index(rng.choice(np.flatnonzero(mask), count), mask.shape)
    return np.transpose(pixels) + rng.uniform(-0.5, 0.5, (count, mask.ndim))
