"""A layer's colour and blending, as a result's file keeps them, and its contrast."""

import re
from typing import Any

import numpy as np
from napari.utils.colormaps import AVAILABLE_COLORMAPS

_BLENDINGS = ("translucent", "translucent_no_depth", "additive", "minimum", "opaque")
_CONTRAST_SAMPLE = 100_000


def stored_look(state: dict[str, Any]) -> dict[str, str]:
    """``state`` is from `Layer.as_layer_data_tuple`."""
    colormap = state["colormap"]
    brightest = "#" + bytes(round(255 * share) for share in colormap["colors"][-1][:3]).hex()
    return {"colormap": colormap["name"], "colour": brightest, "blending": str(state["blending"])}


def look_from(stored: Any) -> dict[str, str]:
    """Arguments for a layer. A colour map that this napari lacks becomes its brightest colour."""
    if not isinstance(stored, dict):
        return {}
    name, colour, blending = (str(stored.get(key)) for key in ("colormap", "colour", "blending"))
    look = {"blending": blending} if blending in _BLENDINGS else {}
    if name in AVAILABLE_COLORMAPS:
        return look | {"colormap": name}
    return look | {"colormap": colour} if re.fullmatch("#[0-9a-f]{6}", colour) else look


def bright_level(image: np.ndarray) -> float:
    """What all but the brightest few pixels stay below. Those of a result are far brighter."""
    # An odd step, so that the sample does not keep to a few columns.
    sample = image.flat[:: image.size // _CONTRAST_SAMPLE | 1]
    sample = sample[np.isfinite(sample)]
    return float(np.percentile(sample, 99.95)) if sample.size else 0.0


def opening_contrast(image: Any) -> dict[str, Any]:
    """Arguments for the layer of a saved result. napari's full range would leave it near black."""
    if not isinstance(image, np.ndarray) or not (peak := np.fmax.reduce(image, None)) > 0:
        return {}
    return {"contrast_limits": (0.0, max(bright_level(image), 0.05 * float(peak)))}
