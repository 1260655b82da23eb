"""Whether an image still has the noise that a detector gave it."""

import math
from collections.abc import Sequence

import numpy as np

# White noise is as large in fourth differences as in second ones. A smooth image is far smaller.
_SMOOTH = 0.55
# Sharp detail can lift that ratio this far. A quarter of a restored image then has differences
# below this share of their mean, which noise never allows.
_SHARP, _STILL = 0.7, 0.02
_FEWEST_DIFFERENCES = 200


def lacks_noise(samples: Sequence[np.ndarray]) -> bool:
    """Whether these crops, in which NaN is missing, are smooth down to the single pixel."""
    second, fourth = (_differences(samples, order) for order in (2, 4))
    if fourth.size < _FEWEST_DIFFERENCES:
        return False
    uneven = fourth[fourth > 0]
    is_still = uneven.size and np.quantile(uneven, 0.25) < _STILL * uneven.mean()
    return bool(fourth.mean() < (_SHARP if is_still else _SMOOTH) * second.mean())


def _differences(samples: Sequence[np.ndarray], order: int) -> np.ndarray:
    """Magnitudes of differences along a plane's two axes, scaled to keep white noise as it is."""
    found = []
    for sample in samples:
        values = np.where(np.isfinite(sample), sample, np.nan)
        for axis in [axis for axis, side in enumerate(sample.shape) if side > 4][-2:]:
            values = np.diff(values, order, axis) / math.sqrt(math.comb(2 * order, order))
        found.append(np.abs(values[~np.isnan(values)]))
    return np.concatenate(found)
