"""The optics that a file records, offered as a PSF."""

from dataclasses import dataclass

from napari.layers import Image

from napari_smre.imaging.psf import PSF, DepletionPSF, GaussianPSF
from napari_smre.io.image_file import Microscope


@dataclass(frozen=True)
class Offer:
    """A PSF, its entry in the menu, and what the user has to check after taking it."""

    psf: PSF
    title: str
    caution: str


def optics_of(layer: Image | None) -> Microscope:
    return Microscope(**({} if layer is None else layer.metadata.get("smre_optics", {})))


def describe_optics(optics: Microscope) -> str:
    return ", ".join(
        f"NA {value:.3g}" if name == "na" else f"{name} {value:.0f} nm"
        for name, value in optics.known.items()
    )


def laser_values(optics: Microscope) -> dict[str, float]:
    """The laser models' fields that the file can fill."""
    values = {"wavelength": optics.excitation or optics.emission, "na": optics.na}
    return {name: value for name, value in values.items() if value}


def offer(optics: Microscope) -> Offer | None:
    """None unless the file gives both NA and a wavelength."""
    if len(values := laser_values(optics)) < 2:
        return None
    if optics.depletion:
        return Offer(
            DepletionPSF("pulsed", values["wavelength"], values["na"]),
            "STED PSF from the file's optics",
            "The file does not say how strong the depletion was, nor whether it was pulsed: "
            "set both.",
        )
    confocal = DepletionPSF("pulsed", values["wavelength"], values["na"], saturation=0)
    return Offer(
        GaussianPSF(round(confocal.fwhm)),
        "Confocal PSF from the file's optics",
        "The file records no depletion laser. For a STED image this is far too wide.",
    )
