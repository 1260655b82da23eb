"""What the XML of an OME-TIFF says about each of its series."""

import json
from contextlib import suppress
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import tifffile

from napari_smre.io.image_file import Microscope, nanometres, positions, seconds
from napari_smre.pipeline.stack.axes import SPACE


def images_of(file: tifffile.TiffFile, root: Element) -> list[Element]:
    """Each series' ``<Image>``, or an empty one. Not every ``<Image>`` has its pixels here."""
    unused, found = root.findall("{*}Image"), []
    for series in file.series:
        page = next((page for page in series if page), None) if series.kind == "ome" else None
        holders = (image for image in unused if page and _holds(image, page, file, root))
        found.append(next(holders, Element("Image")))
        unused = [image for image in unused if image is not found[-1]]
    return found


def root_of(file: tifffile.TiffFile) -> Element:
    return fromstring(file.ome_metadata or "") if file.is_ome else Element("OME")


def _holds(image: Element, page: Any, file: tifffile.TiffFile, root: Element) -> bool:
    for data in image.iterfind("{*}Pixels/{*}TiffData"):
        if int(data.get("IFD", 0)) != page.index:
            continue
        owner = data.find("{*}UUID")
        if owner is None or (owner.text or "").strip() == root.get("UUID"):
            if page.parent is file:
                return True
        elif owner.get("FileName", "").lower().endswith(page.parent.filename.lower()):
            return True
    return False


def lengths(element: Element, prefix: str, unit: str | None) -> dict[str, tuple[Any, Any]]:
    """``unit`` is the one that the schema gives these attributes by default."""
    return {a: (element.get(prefix + a), element.get(f"{prefix}{a}Unit", unit)) for a in SPACE}


def position(image: Element) -> dict[str, float]:
    """With no unit, a position is in the stage's own "reference frame", and so unknown."""
    plane, label = image.find("{*}Pixels/{*}Plane"), image.find("{*}StageLabel")
    found = {} if plane is None else positions(lengths(plane, "Position", None))
    return found or ({} if label is None else positions(lengths(label, "", None)))


def record(image: Element) -> Any:
    """The description as JSON, which is how our images have theirs; else None."""
    with suppress(ValueError, RecursionError):
        return json.loads(image.findtext("{*}Description", ""))
    return None


def time_step(image: Element) -> float | None:
    pixels = image.find("{*}Pixels")
    if pixels is None:
        return None
    return seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))


def optics(root: Element, image: Element) -> tuple[Microscope, ...]:
    lenses = root.findall("{*}Instrument/{*}Objective")
    if (chosen := image.find("{*}ObjectiveSettings")) is not None:
        lenses = [lens for lens in lenses if lens.get("ID") == chosen.get("ID")]
    na: Any = lenses[0].get("LensNA") if len(lenses) == 1 else None

    def wavelength(channel: Element, kind: str) -> float:
        name = f"{kind}Wavelength"
        return nanometres(channel.get(name), channel.get(f"{name}Unit", "nm"))

    return tuple(
        Microscope(na, wavelength(channel, "Excitation"), wavelength(channel, "Emission"))
        for channel in image.iterfind("{*}Pixels/{*}Channel")
    )
