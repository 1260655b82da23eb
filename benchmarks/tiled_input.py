"""A simulated mosaic of any size on disk, for the mosaic and cluster benchmarks."""

from pathlib import Path

import numpy as np
import tifffile
from scipy.signal import fftconvolve

import napari_smre as smre
from napari_smre.imaging.specimens import specimen

PSF = smre.StedPSF(3, unit="px")
_FIELD = 512


def write_mosaic(path: Path, side: int, peak: float = 30, background: float = 0.5) -> None:
    """A tiled TIFF of one field of filaments, mirrored over and over, with fresh noise in each."""
    rng = np.random.default_rng(0)
    shape = (_FIELD, _FIELD)
    kernel = PSF.sample(shape).kernel
    padded = np.pad(specimen("filaments", shape, rng), kernel.shape[0] // 2, mode="symmetric")
    field = fftconvolve(padded, kernel, mode="valid")
    field = field * peak / field.max() + background
    signs = [(-1) ** number for number in range(-(-side // _FIELD))]
    tiles = (rng.poisson(field[::y, ::x]).astype(np.uint16) for y in signs for x in signs)
    tifffile.imwrite(path, tiles, shape=(side, side), dtype=np.uint16, tile=shape)
