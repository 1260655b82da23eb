"""The lens and lasers of each channel of a Leica series."""

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from napari_smre.io.image_file import Microscope, number

_SETTING = "ATLConfocalSettingDefinition"


def optics_of(image: Element, channels: int) -> tuple[Microscope, ...]:
    """Channels follow the sequences of a scan, and within each its active detectors.

    Where those do not add up to the channels, each gets only what holds for all.
    """
    settings = image.findall(f".//LDM_Block_Sequential_List/{_SETTING}")
    settings = settings or image.findall(f".//{_SETTING}")[:1]
    found = [_optics(setting, edge) for setting in settings for edge in _band_edges(setting)]
    if len(found) == channels:
        return tuple(found)
    shared = set.intersection(*(set(each.known.items()) for each in found)) if found else set()
    return (Microscope(**dict(shared)),) * channels


def _band_edges(setting: Element) -> list[float]:
    """The blue edge in nm of each active detector's band, NaN if unknown."""
    edges = {band.get("Channel"): band.get("LeftWorld") for band in setting.iter("MultiBand")}
    active = (each for each in setting.iter("Detector") if each.get("IsActive") == "1")
    return [number(edges.get(detector.get("Channel"))) for detector in active] or [math.nan]


def _optics(setting: Element, edge: float) -> Microscope:
    stated = {number(line.get("Wavelength")) for line in setting.iter("STED_DepletionLine")}
    stated = {nm for nm in stated if nm > 0}
    lines = list(_laser_lines(setting))
    sted = {nm for nm, source, _ in lines if "sted" in source.lower()} or stated
    lit = {nm for nm, _, is_lit in lines if is_lit}
    # A depletion laser that is listed, but at no power, leaves the scan confocal.
    depleting = sted - ({nm for nm, _, _ in lines} - lit)
    depleting = depleting & stated or depleting
    # Fluorescence is redder than its excitation, and bluer than its depletion.
    exciting = {nm for nm in lit - sted if not nm > edge}
    depleting = {nm for nm in depleting if setting.get("IsSTEDActive") == "1" and not nm < edge}
    is_evident = len(exciting) == 1 or (exciting and edge > 0)
    return Microscope(
        number(setting.get("NumericalAperture")),
        max(exciting) if is_evident else None,
        depletion=depleting.pop() if len(depleting) == 1 else None,
    )


def _laser_lines(setting: Element) -> Iterator[tuple[float, str, bool]]:
    """Each line's wavelength, its source's name, and whether it was on."""
    for source in setting.iterfind(".//LaserLineSetting/.."):
        for line in source.iterfind("LaserLineSetting"):
            is_lit = number(line.get("IntensityDev")) > 0 and line.get("IsVisible") != "0"
            yield number(line.get("LaserLine")), source.get("LightSourceName", ""), is_lit
