"""Layers that are the channels of one image."""

from collections.abc import Iterable
from itertools import takewhile
from typing import TYPE_CHECKING

import numpy as np

from napari_smre.gui.record import role_of

if TYPE_CHECKING:
    from napari.layers import Image, Layer

# The key of a layer's metadata that is equal for the channels of one image in a file.
CHANNEL_OF = "smre_channel_of"


def is_see_through(layer: "Layer") -> bool:
    """Whether the layer is mixed with those below it, and does not cover them."""
    return not str(layer.blending).startswith(("translucent", "opaque"))


def channels_of(layer: "Image", layers: "Iterable[Layer]") -> "list[Image]":
    """The raw layers that make one picture with this one, itself included, lowest first."""
    alike = [x for x in layers if x is layer or (role_of(x) is None and _lie_alike(x, layer))]
    if CHANNEL_OF in layer.metadata:
        return alike  # type: ignore[return-value]
    # Other readers, and Split Stack, leave the first channel opaque and add the others to it.
    starts = [n for n, other in enumerate(alike) if not is_see_through(other)]
    position = alike.index(layer)
    first = max((n for n in starts if n <= position), default=0)
    return alike[first : min((n for n in starts if n > position), default=None)]  # type: ignore[return-value]


def names_of(channels: "list[Image]") -> tuple[str, list[str]]:
    """The name of the image, and what each channel's layer adds to it."""
    names = [layer.name for layer in channels]
    if len(names) == 1:
        return names[0], [""]
    columns = zip(*(name.split(" ")[:-1] for name in names), strict=False)
    start = " ".join(words[0] for words in takewhile(lambda x: len(set(x)) == 1, columns))
    for shared in (channels[0].metadata.get(CHANNEL_OF), start):
        if shared and all(name.startswith(f"{shared} ") for name in names):
            return shared, [name.removeprefix(f"{shared} ") for name in names]
    return names[0], names


def _lie_alike(other: "Layer", layer: "Image") -> bool:
    return (
        type(other) is type(layer)
        and other.source.path == layer.source.path
        and other.metadata.get(CHANNEL_OF) == layer.metadata.get(CHANNEL_OF)
        and other.data.shape == layer.data.shape
        and np.array_equal(other.scale, layer.scale)
    )
