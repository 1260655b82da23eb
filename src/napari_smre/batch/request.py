"""What is asked of every image of a batch."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from napari_smre.imaging.notes import Note
from napari_smre.io.formats.integer_scale import check_bits
from napari_smre.pipeline.settings import Settings


class Remedies(NamedTuple):
    """How a refusal ends. These suit a form; the command names its flags instead."""

    overwrite: str = "Load… it to go on as before, tick Overwrite, or choose another folder."
    output: str = "Choose a folder for the results."
    axes: str = "Set the axes to {count} letters"
    pixel_size: str = "Enter the pixel size in nm, or give the FWHM in pixels."


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of a batch.

    Attributes
    ----------
    extras
        Names out of `EXTRAS`: what to write beside each result.
    within
        For the table of colours: the distance in nm that counts as close.
    map_windows
        The windows of the evidence map, if not those of the settings.
    overwrite
        Whether to replace outputs that were made in another way.
    bits
        32 for floats, or 16 for integers with a recorded scale.
    one_psf
        Whether several images all take the PSF as given, so that they can be compared. Each is
        then checked against it. Else each may narrow it for itself.
    notes
        These join every result's own.
    lateral_size
        A lone pixel size, which never stands for a volume's Z step.
    client
        A ``distributed.Client`` on which to restore.
    """

    settings: Settings
    extras: tuple[str, ...] = ()
    within: float = 50.0
    map_windows: str | None = None
    overwrite: bool = False
    bits: int = 32
    one_psf: bool = True
    notes: tuple[Note, ...] = ()
    lateral_size: float | None = None
    client: Any = None
    remedies: Remedies = Remedies()  # noqa: RUF009

    def __post_init__(self) -> None:
        check_bits(self.bits)
        if not 0 < self.within < math.inf:
            raise ValueError(f"The distance for colours must be above 0 nm, not {self.within:g}.")
