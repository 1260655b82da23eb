"""Point spread functions: models, measured arrays, and the kernels that they give."""

from napari_smre.imaging.psf.base import PSF, SampledPSF
from napari_smre.imaging.psf.measured import MeasuredPSF, as_psf
from napari_smre.imaging.psf.models import DepletionPSF, GaussianPSF, StedPSF

__all__ = ["PSF", "DepletionPSF", "GaussianPSF", "MeasuredPSF", "SampledPSF", "StedPSF", "as_psf"]
