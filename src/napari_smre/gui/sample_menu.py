"""The images under File > Open Sample."""

from dataclasses import replace

from napari_smre.gui.file_layers import LayerData, layers_of
from napari_smre.io.examples import ASSUMED_PIXEL_SIZE, CREDIT, fetch_sample, simulated_sample
from napari_smre.io.reading import ImageFile, read_images

# Keys of a layer's metadata, from which the form fills itself in.
KNOWN_PSF = "smre_psf"
ASSUMED_SIZE = "smre_assumed_pixel_size"


def filaments() -> list[LayerData]:
    return _simulated("filaments", "filaments")


def rings() -> list[LayerData]:
    return _simulated("rings", "rings")


def beads() -> list[LayerData]:
    return _simulated("spots", "beads")


def tubulin() -> list[LayerData]:
    return _fetched("tubulin")


def actin() -> list[LayerData]:
    return _fetched("actin")


def _simulated(kind: str, name: str) -> list[LayerData]:
    sample = simulated_sample(kind)
    shared = {"scale": (sample.pixel_size,) * 2, "units": "nm", "axis_labels": ("Y", "X")}
    return [
        (sample.truth, shared | {"name": f"{name} truth", "visible": False}, "image"),
        (sample.counts, shared | {"name": name, "metadata": {KNOWN_PSF: sample.psf}}, "image"),
    ]


def _fetched(name: str) -> list[LayerData]:
    image: ImageFile = read_images(fetch_sample(name))[0]
    image = replace(image, pixel_size=dict.fromkeys("YX", ASSUMED_PIXEL_SIZE))
    metadata = {"credit": CREDIT, ASSUMED_SIZE: ASSUMED_PIXEL_SIZE}
    return [
        (data, arguments | {"name": name, "metadata": metadata}, kind)
        for data, arguments, kind in layers_of(image)
    ]
