"""The evenly spaced values that photon counts and digitised signals take."""

import numpy as np


def exact_step(levels: np.ndarray) -> float | None:
    """The largest step of which all gaps between sorted, distinct values are multiples."""
    gaps = np.diff(levels)
    if not gaps.size:
        return None
    # Few values may have no neighbours among them, so fractions of the least gap are tried too.
    for divisor in range(1, 9 if 2 < levels.size < 32 else 2):
        step = gaps.min() / divisor
        if gaps.max() > 1e9 * step:
            return None
        # Rounding to float32 blurs the least gap; the mean of all single gaps is far sharper.
        singles = gaps[gaps < 1.5 * gaps.min()]
        multiples = np.rint(gaps / (singles.mean() / np.rint(singles / step).mean()))
        step = (levels[-1] - levels[0]) / multiples.sum()
        if np.abs(gaps / step - multiples).max() < (0.02 if levels.size >= 32 else 2e-3):
            return float(step)
    return None


def photon_step(levels: np.ndarray, counts: np.ndarray, quantum: float | None) -> float | None:
    """The spacing of the common values, which a stray value or later rounding does not hide.

    Counts times 2.55, rounded to a ``quantum`` of 1, take the values 0, 3, 5, 8, 10, ...
    """
    is_common = counts >= 8
    breaks = np.flatnonzero(np.diff(is_common, prepend=False, append=False)).reshape(-1, 2)
    if not breaks.size:
        return quantum
    start, end = max(breaks.tolist(), key=lambda run: counts[run[0] : run[1]].sum())
    if end - start < 3:
        return quantum
    run, index = levels[start:end], np.arange(end - start)
    step, first = np.polyfit(index, run, 1)
    miss = np.abs(run - first - step * index).max()
    if miss < 1e-3 * step:
        return float(run[-1] - run[0]) / (run.size - 1)
    if quantum is None or miss > 0.75 * quantum:
        return quantum
    # Rarer values beyond the run pin the step down further, for as long as they fit.
    for level in levels[end : end + 64]:
        photons = round((level - first) / step)
        if photons <= index[-1] or abs(level - first - step * photons) > quantum:
            break
        run, index = np.append(run, level), np.append(index, photons)
        step, first = np.polyfit(index, run, 1)
    return float(step)
