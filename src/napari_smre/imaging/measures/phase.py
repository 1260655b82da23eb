"""A lattice's mean frequency, from how its phase advances.

The phase is a straight line, plus jitter where single peaks are out of place, plus a random walk
where the spacings themselves vary. One stretch of such a walk has a sharp line in its spectrum, but
not at the mean frequency. The sizes of both are unknown, and are averaged over.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, softmax

# Standard deviations in cycles: of one sample's phase, and of one spacing.
_JITTERS, _DRIFTS = np.geomspace(0.003, 0.3, 14), np.geomspace(0.001, 0.15, 12)
_MOST_SAMPLES = 200
# The standard deviation of the window that gives one phase, in gaps between samples.
_WINDOW = 0.4


def mean_frequency(lanes: np.ndarray, frequency: float, shares: np.ndarray) -> np.ndarray:
    """The posterior's quantiles at these shares, for profiles whose waves are near `frequency`."""
    cycles, phase, weight = _phases(lanes, frequency)
    # In this basis the walk and the jitter are both diagonal.
    walk, basis = np.linalg.eigh(np.minimum.outer(cycles, cycles) * np.outer(weight, weight))
    level, x, y = np.array([np.ones(cycles.size), cycles, phase]) * weight @ basis
    jitter, drift = (sizes.ravel() for sizes in np.meshgrid(_JITTERS, _DRIFTS))
    precision = 1 / (jitter[:, None] ** 2 + np.outer(drift**2, walk))
    total = precision @ level**2
    x, y = (values - np.outer(precision @ (values * level) / total, level) for values in (x, y))
    xx, xy, yy = (np.sum(precision * product, axis=1) for product in (x * x, x * y, y * y))
    evidence = (np.log(precision).sum(axis=1) - np.log(total * xx) - yy + xy**2 / xx) / 2
    # The drift's prior is flat, and its grid is not.
    chances = softmax(evidence + np.log(drift))

    def quantile(share: float) -> float:
        return brentq(lambda slope: chances @ ndtr((slope - xy / xx) * xx**0.5) - share, -99, 99)

    return frequency * np.exp([quantile(share) for share in shares])


def _phases(lanes: np.ndarray, frequency: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """About once a cycle: the place and the phase's lead, both in cycles, and that one's weight."""
    cycles = frequency * np.arange(lanes.shape[1])
    count = int(np.clip(cycles[-1], 4, _MOST_SAMPLES))
    gaps = cycles * count / cycles[-1] - 0.5
    windows = np.exp(-0.5 * ((gaps[:, None] - np.arange(count)) / _WINDOW) ** 2)
    # Tilted rings give each lane its own phase, so the lanes' leading singular vector is taken.
    waves = np.linalg.svd(lanes * np.exp(-2j * np.pi * cycles) @ windows, full_matrices=False)[2][0]
    weight = np.clip(np.abs(waves) * count**0.5, 1e-3, 1)
    return cycles @ windows / windows.sum(axis=0), np.unwrap(np.angle(waves)) / (2 * np.pi), weight
