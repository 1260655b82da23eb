"""The two noise models, and the units in which each is solved."""

import math
from dataclasses import astuple, dataclass
from numbers import Real


def _checked(name: str, value: object, *, positive: bool) -> float:
    if isinstance(value, Real) and math.isfinite(value) and (float(value) > 0 or not positive):
        return float(value)
    kind = "a positive number" if positive else "a finite number"
    raise ValueError(f"{name} must be {kind}, not {value!r}. Use noise='auto' to estimate it.")


@dataclass(frozen=True)
class Poisson:
    """Photon counts: ``pixel = gain * photons + offset``.

    Parameters
    ----------
    gain, offset
        What each photon adds to a pixel, and what a dark pixel reads, in the image's units.
    read_noise
        The standard deviation that electronics or rounding add, in the same units.
    """

    gain: float = 1.0
    offset: float = 0.0
    read_noise: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "gain", _checked("gain", self.gain, positive=True))
        object.__setattr__(self, "offset", _checked("offset", self.offset, positive=False))
        read_noise = self.read_noise
        if read_noise != 0:
            read_noise = _checked("read_noise", read_noise, positive=True)
        object.__setattr__(self, "read_noise", float(read_noise))

    def __repr__(self) -> str:
        more = f", read_noise={self.read_noise!r}" if self.read_noise else ""
        return f"Poisson(gain={self.gain!r}, offset={self.offset!r}{more})"


@dataclass(frozen=True)
class Gaussian:
    """Noise of one standard deviation ``sigma`` everywhere, in the image's units."""

    sigma: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma", _checked("sigma", self.sigma, positive=True))


Noise = Poisson | Gaussian


def rounded(noise: Noise) -> Noise:
    """The model with no more digits than a reader needs. An offset may need five."""
    return type(noise)(*(float(f"{value:.5g}") for value in astuple(noise)))


def pedestal(noise: Noise) -> float:
    """The photons whose noise equals the read noise. With them added, variance equals mean."""
    return (noise.read_noise / noise.gain) ** 2 if isinstance(noise, Poisson) else 0.0


def noise_units(noise: Noise) -> tuple[float, float]:
    """Scale and offset that turn pixels into photons or standard deviations."""
    return (noise.gain, noise.offset) if isinstance(noise, Poisson) else (noise.sigma, 0.0)
