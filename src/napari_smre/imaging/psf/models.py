"""PSFs from a formula: a round profile across the beam, times a Gaussian along it."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.psf.base import (
    PSF,
    PixelSize,
    SampledPSF,
    axis_sizes,
    check_kernel_size,
    checked_number,
    cropped,
    trimmed,
)

DEPLETION_MODES = ("pulsed", "cw", "gated")

LIGHT_KEPT = 0.995
# Between the Gaussian of pulsed depletion and the long tails of CW. Tails that are too heavy
# over-deconvolve, which does more harm than tails that are too light.
_ENVELOPE_WIDTHS = 2.5
# A Gaussian has fallen to 0.02% of its peak this many FWHM from the centre.
_REACH = 1.75
_OIL_INDEX = 1.518
_MOST_SATURATION = 1e4

Profile = Callable[[np.ndarray], np.ndarray]


def gaussian_profile(squared: np.ndarray) -> np.ndarray:
    """A Gaussian of peak 1 at a squared distance from its centre, in units of its FWHM."""
    return np.exp2(-4 * squared)


def sted_profile(squared: np.ndarray) -> np.ndarray:
    """A Lorentzian under a Gaussian envelope, as `gaussian_profile` is a Gaussian."""
    envelope_at_half = gaussian_profile(np.array(0.25 / _ENVELOPE_WIDTHS**2))
    steepness = 4 * (2 * envelope_at_half - 1)
    return gaussian_profile(squared / _ENVELOPE_WIDTHS**2) / (1 + steepness * squared)


def pixel_averages(profile: Profile, fwhm: Sequence[float], radii: Sequence[int]) -> np.ndarray:
    """The mean of a round profile over each pixel, with its FWHM and radii in pixels per axis."""
    squares, shape = [], []
    for width, radius in zip(fwhm, radii, strict=True):
        points = min(math.ceil(24 / width), 49) if radius else 1
        positions = (np.arange((2 * radius + 1) * points) + 0.5) / points - radius - 0.5
        squares.append((positions / width) ** 2)
        shape += [2 * radius + 1, points]
    fine = profile(np.asarray(sum(np.ix_(*squares))))
    return fine.reshape(shape).mean(axis=tuple(range(1, len(shape), 2)))


class PSFModel(PSF):
    """A subclass gives the lateral profile and the widths; sampling is shared."""

    unit: str = "nm"
    axial_fwhm: float | None

    @abstractmethod
    def _profile(self, squared: np.ndarray) -> np.ndarray:
        """The lateral profile at a squared distance in units of the lateral FWHM."""

    @abstractmethod
    def _widths(self) -> tuple[float, float, float]:
        """The lateral FWHM, that of the Gaussian above its tails, and the usual axial one."""

    @abstractmethod
    def narrowed(self, scale: float, keep_depth: bool) -> "PSFModel":
        """The same model with this share of its lateral FWHM."""

    def sample(self, shape: Sequence[int], pixel_size: PixelSize = None) -> SampledPSF:
        """The kernel for an image of this shape (X, YX or ZYX) and pixel size in nm."""
        sizes = self._pixel_in_own_unit(pixel_size, len(shape))
        lateral, envelope, axial = self._widths()
        axial = self.axial_fwhm or axial
        fwhm = np.array([axial, lateral, lateral])[-len(shape) :] / sizes
        reach = _REACH * np.array([axial, envelope, envelope])[-len(shape) :] / sizes
        is_long = np.array(shape) > 1
        sides = np.where(is_long, 2 * np.ceil(reach) + 1, 1)
        check_kernel_size(sides.tolist())

        radii = [int(side) // 2 for side in sides]
        kernel = pixel_averages(self._profile, fwhm[-2:].tolist(), radii[-2:])
        if len(shape) == 3:
            along_z = pixel_averages(gaussian_profile, fwhm[:1].tolist(), radii[:1])
            kernel = np.multiply.outer(along_z, kernel)
        kernel = cropped(trimmed(kernel, LIGHT_KEPT), [side - 1 for side in shape])

        notes = []
        if len(shape) == 3 and is_long[0] and self.axial_fwhm is None:
            notes.append(Note(Kind.AXIAL_ASSUMED, fwhm=axial, unit=self.unit))
        narrowest = fwhm[is_long].min(initial=math.inf)
        if narrowest < 2:
            notes.append(Note(Kind.UNDERSAMPLED, fwhm=narrowest))
        return SampledPSF(kernel / kernel.sum(), tuple(notes), tuple(fwhm.tolist()))

    def _pixel_in_own_unit(self, pixel_size: PixelSize, ndim: int) -> np.ndarray:
        sizes = axis_sizes(pixel_size, ndim)
        if self.unit == "px":
            return np.ones(ndim)
        if sizes is None:
            raise ValueError(
                "The PSF is in nm, but the pixel size is unknown. "
                "Give the pixel size in nm, or the FWHM in pixels (unit='px')."
            )
        return sizes

    def _check(self, name: str, **limits: float) -> None:
        if name != "axial_fwhm" or self.axial_fwhm is not None:
            object.__setattr__(self, name, checked_number(name, getattr(self, name), **limits))


@dataclass(frozen=True)
class _WidthModel(PSFModel):
    fwhm: float
    axial_fwhm: float | None = None
    unit: str = "nm"

    def __post_init__(self) -> None:
        for name in ("fwhm", "axial_fwhm"):
            self._check(name, low=1e-3, high=1e9)
        if self.unit not in ("nm", "px"):
            raise ValueError(f"unit must be 'nm' or 'px', not {self.unit!r}.")

    def narrowed(self, scale: float, keep_depth: bool) -> PSFModel:
        # An axial FWHM that is unset would follow the lateral one.
        axial = self.axial_fwhm or (self.fwhm if keep_depth else None)
        return replace(self, fwhm=float(f"{scale * self.fwhm:.4g}"), axial_fwhm=axial)


@dataclass(frozen=True)
class StedPSF(_WidthModel):
    """A STED PSF from its width alone: a Lorentzian under a Gaussian 2.5 times as wide.

    Parameters
    ----------
    fwhm
        Lateral full width at half maximum.
    axial_fwhm
        The width along Z, for volumes. Unset, it is the lateral one.
    unit
        ``"nm"``, or ``"px"`` for pixels of each axis.
    """

    def _profile(self, squared: np.ndarray) -> np.ndarray:
        return sted_profile(squared)

    def _widths(self) -> tuple[float, float, float]:
        return self.fwhm, _ENVELOPE_WIDTHS * self.fwhm, self.fwhm


@dataclass(frozen=True)
class GaussianPSF(_WidthModel):
    """A Gaussian PSF, as for a confocal image. The parameters are those of `StedPSF`."""

    def _profile(self, squared: np.ndarray) -> np.ndarray:
        return gaussian_profile(squared)

    def _widths(self) -> tuple[float, float, float]:
        return self.fwhm, self.fwhm, self.fwhm


@dataclass(frozen=True)
class DepletionPSF(PSFModel):
    """A STED PSF from the microscope's settings.

    Parameters
    ----------
    mode
        The depletion laser: ``"pulsed"``, ``"cw"`` or ``"gated"`` (CW with a detection gate).
    wavelength, na
        Excitation wavelength in nm and numerical aperture; they set the confocal width.
    saturation
        Depletion intensity over the dye's saturation intensity. Pulsed depletion narrows the
        confocal spot by ``sqrt(1 + saturation)``.
    pedestal
        The share of the peak that comes from dye that is not depleted.
    gate
        The delay of the detection gate, in fluorescence lifetimes. For ``"gated"`` only.
    axial_fwhm
        The width along Z in nm, for volumes. Unset, it is the confocal one in oil.
    """

    mode: str = "pulsed"
    wavelength: float = 640.0
    na: float = 1.4
    saturation: float = 15.0
    pedestal: float = 0.0
    gate: float = 0.5
    axial_fwhm: float | None = None

    def __post_init__(self) -> None:
        if self.mode not in DEPLETION_MODES:
            raise ValueError(f"mode must be one of {DEPLETION_MODES}, not {self.mode!r}.")
        self._check("wavelength", low=100, high=3000)
        self._check("na", low=0.01, high=2)
        self._check("saturation", low=0, high=_MOST_SATURATION)
        self._check("pedestal", low=0, high=1)
        self._check("gate", low=0, high=100)
        self._check("axial_fwhm", low=1e-3, high=1e9)

    @property
    def fwhm(self) -> float:
        """The resulting lateral full width at half maximum, in nm."""
        half_width = scipy.optimize.brentq(
            lambda r: self._at(np.array(r * r)) - 0.5, 0, self._confocal_fwhm
        )
        return 2 * float(half_width)

    def narrowed(self, scale: float, keep_depth: bool) -> PSFModel:
        """By more saturation, which is the setting that is least well known."""
        fwhm = scale * self.fwhm

        def excess(saturation: float) -> float:
            return replace(self, saturation=saturation).fwhm - fwhm

        saturation = _MOST_SATURATION
        if excess(saturation) < 0:
            saturation = scipy.optimize.brentq(excess, self.saturation, saturation, rtol=1e-5)
        return replace(self, saturation=float(f"{saturation:.4g}"))

    @property
    def _confocal_fwhm(self) -> float:
        return 0.51 * self.wavelength / self.na

    def _at(self, squared_nm: np.ndarray) -> np.ndarray:
        squared = squared_nm / self._confocal_fwhm**2
        depletion = self.saturation * 4 * math.log(2) * squared
        if self.mode == "pulsed":
            left = np.exp(-depletion)
        else:
            left = np.exp(-depletion * (self.gate if self.mode == "gated" else 0)) / (1 + depletion)
        return gaussian_profile(squared) * (self.pedestal + (1 - self.pedestal) * left)

    def _profile(self, squared: np.ndarray) -> np.ndarray:
        return self._at(squared * self.fwhm**2)

    def _widths(self) -> tuple[float, float, float]:
        index = max(_OIL_INDEX, self.na)
        axial = 0.88 * self.wavelength / (index - math.sqrt(index**2 - self.na**2))
        return self.fwhm, self._confocal_fwhm, axial
