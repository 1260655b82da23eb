"""Settings among which each option differs from its default at least once."""

import numpy as np

import napari_smre as smre
from napari_smre.pipeline.settings import Settings

EVERY_SETTING = [
    Settings(
        psf=smre.GaussianPSF(3.123456789, 7, "px"),
        pixel_size=(20.000001, 25),
        objective="huber",
        fit=1e-7,
        levels=(4,),
        windows="lines",
        confidence=1 - 1e-9,
        q=4.56789,
        huber_alpha=1e-12,
        noise=smre.Poisson(2.5, -100, 1.5),
        saturation=65535,
        nonnegative=False,
        tol=1e-7,
        max_iter=10**8,
        dtype="float64",
        tau=0.02,
        tile=512,
        axes="ZX",
        line_offset=-3,
        align="both",
        sum_axis="Z",
        sum_range=(10, 200),
        prove=True,
        narrow_psf=False,
    ),
    Settings(objective="tv", tv_weight=0.05, noise=smre.Gaussian(0.03), pixel_size=(20, 20)),
    Settings(
        psf=smre.DepletionPSF("gated", 561, 1.3, 9, 0.1, 1.5),
        pixel_size=20,
        levels=3,
        time_window=5,
    ),
    Settings(intervals=True, pixel_size=20),
    Settings(psf=np.eye(5), pixel_size=20, q_absolute=0.07, decay=0.93, levels=(1,), fit=0),
]
