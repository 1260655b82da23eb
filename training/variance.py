"""Fit `VARIANCE` in imaging/objectives/adaptive/constants.py, after the weights have changed.

    python training/variance.py

Real specimens differ from the simulated ones, so the data should weigh as much as they can without
harm. The factor is the largest that costs simulations, not trained on, under a twentieth of a dB.
"""

import numpy as np
from examples import scan

import napari_smre as smre
from napari_smre.imaging.noise.observation import MISSING
from napari_smre.imaging.objectives.adaptive import pilot

FACTORS = (0.025, 0.05, 0.1, 0.2, 0.4)
SCANS, FIRST_SEED, ALLOWED = 120, 2**30, 0.05


def decibels(seed):
    """Of one scan, for each factor."""
    optics, data, truth = scan(np.random.default_rng(seed), 2)
    pixels = np.where(data.state == MISSING, np.nan, data.values)
    psf = optics.kernel if optics.kernel.size > 1 else None
    noise = smre.Poisson() if data.counts else smre.Gaussian(1)
    scores = []
    for pilot.VARIANCE in FACTORS:
        image = smre.restore(pixels, psf, noise=noise, line_offset=0, max_iter=40).image
        scores.append(-10 * np.log10(np.mean((image - truth) ** 2)))
    return scores


if __name__ == "__main__":
    scores = np.mean([decibels(FIRST_SEED + n) for n in range(SCANS)], axis=0)
    costs = dict(zip(FACTORS, scores.max() - scores, strict=True))
    for factor, cost in costs.items():
        print(f"{factor}: {cost:.3f} dB below the best")
    print("VARIANCE =", max(factor for factor, cost in costs.items() if cost < ALLOWED))
