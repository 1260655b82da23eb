"""What the user entered for each image. It lasts as long as the layer, and outlasts the dock."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

from napari.layers import Image

from napari_smre.imaging.psf import PSF
from napari_smre.pipeline.settings import Settings


@dataclass(frozen=True)
class OwnPsf:
    psf: PSF | tuple[PSF | None, ...] | None
    # Why the width is in doubt, if it came from the image.
    caveat: str = ""


@dataclass
class Entered:
    """``typed`` has the texts of axes, pixel size and Z step, empty where the layer's own stand.

    ``stated_size`` is the pixel size that the layer had, once it ``is_resized`` to a typed one.
    ``time_window`` is that field's text, or None if it was never changed.
    """

    typed: tuple[str, ...] = ()
    stated_size: float | None = None
    is_resized: bool = False
    own: OwnPsf | None = None
    settings: Settings | None = None
    time_window: str | None = None


# Not in the layer's metadata, which napari passes on to every crop and copy.
_ENTERED: WeakKeyDictionary[Image, Entered] = WeakKeyDictionary()


def entered_for(layer: Image) -> Entered:
    return _ENTERED.setdefault(layer, Entered())
