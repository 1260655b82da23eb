"""A layer's colour and blending, as a result's file keeps them."""

import re
from typing import Any

from napari.utils.colormaps import AVAILABLE_COLORMAPS

_BLENDINGS = ("translucent", "translucent_no_depth", "additive", "minimum", "opaque")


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
