"""Fit `VARIANCE` in imaging/objectives/adaptive/constants.py, after the weights have changed.

    python training/variance.py FOLDER

FOLDER is that of the benchmarks. Real specimens differ from the simulated ones, and so want the
data to weigh more than simulations do. Both scores are added, and real images count four times.
That sum is flat at its top, and a looser prior is slower and suffers more from a wrong PSF, so the
least factor that comes near the top is taken. Half of the real images are left for the benchmarks.
"""

import sys
from pathlib import Path

import numpy as np
from examples import scan

import napari_smre as smre
from napari_smre.imaging.noise.observation import MISSING
from napari_smre.imaging.objectives.adaptive import pilot

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
import real_images

FACTORS = (0.07, 0.1, 0.14, 0.2, 0.28)
SCANS, FIRST_SEED, REAL_WEIGHT, NEAR_DB = 60, 2**30, 4, 0.04


def simulated_error(seed):
    optics, data, truth = scan(np.random.default_rng(seed), 2)
    pixels = np.where(data.state == MISSING, np.nan, data.values)
    psf = optics.kernel if optics.kernel.size > 1 else None
    noise = smre.Poisson() if data.counts else smre.Gaussian(1)
    image = smre.restore(pixels, psf, noise=noise, line_offset=0, max_iter=40).image
    return np.mean((image - truth) ** 2)


def real_error(counts, fwhm):
    kept = np.random.default_rng(FIRST_SEED).binomial(counts, real_images.KEPT)
    result = smre.restore(kept, smre.StedPSF(fwhm, unit="px"))
    blurred = real_images.reblurred(result.image, result.psf.sample(kept.shape).kernel)
    return real_images.thinned_error(counts - kept)(blurred)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    images, scores = list(real_images.images(Path(sys.argv[1])))[::2], {}
    for pilot.VARIANCE in FACTORS:
        simulated = -10 * np.log10([simulated_error(FIRST_SEED + n) for n in range(SCANS)]).mean()
        real = -10 * np.log10([real_error(counts, fwhm) for _, counts, fwhm in images]).mean()
        print(f"{pilot.VARIANCE}: simulated {simulated:.3f} dB, real {real:.3f} dB")
        scores[pilot.VARIANCE] = simulated + REAL_WEIGHT * real
    print("VARIANCE =", min(f for f in FACTORS if scores[f] > max(scores.values()) - NEAR_DB))
