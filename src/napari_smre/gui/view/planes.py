"""The plane on screen, cut alike from a raw image and from its results."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image
from napari.viewer import ViewerModel

from napari_smre.gui.record import Record
from napari_smre.gui.source import Bounds, Source, box_shape, slices
from napari_smre.gui.source.calibration import calibration_of
from napari_smre.gui.source.region import shown_axes, slider_pixel
from napari_smre.imaging.noise import noise_units
from napari_smre.io.result_file import sizes_by_axis
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import SPACE

_BRIGHTEST_PERCENTILE = 99.95


@dataclass(frozen=True)
class Cut:
    """A box of a source that is flat but for the ``axes`` down and across the screen.

    ``sizes`` are the pixel's along these, in nm if both are known.
    """

    source: Source
    box: Bounds
    axes: tuple[int, int]
    sizes: tuple[float, float] | None

    @classmethod
    def on_screen(
        cls, viewer: ViewerModel, source: Source, region: Bounds, settings: Settings
    ) -> "Cut":
        """The pixel size is the layer's, or else that of the settings."""
        axes = shown_axes(viewer, source.layer)[-2:]
        if len(axes) < 2 or any(source.axes[axis] not in SPACE for axis in axes):
            raise ValueError("This needs a picture on screen: show two of the axes Z, Y and X.")
        box = [(at, at + 1) for at in slider_pixel(viewer, source)]
        for axis in axes:
            box[axis] = region[axis]
        if source.is_colour:
            box[-1] = source.whole[-1]
        stated = calibration_of(source.layer).sizes
        typed = sizes_by_axis(settings.pixel_size, source.axes)
        down, across = (stated[axis] or typed.get(source.axes[axis]) for axis in axes)
        sizes = (down, across) if down and across else None
        return cls(source, tuple(box), (axes[0], axes[1]), sizes)

    @property
    def aspect(self) -> float:
        """A pixel's height over its width."""
        down, across = self.sizes or np.abs(self.source.layer.scale[list(self.axes)])
        return float(down / across)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(box_shape(self.box)[axis] for axis in self.axes)

    @property
    def centre(self) -> np.ndarray:
        return np.mean([self.box[axis] for axis in self.axes], axis=1)

    @property
    def extent(self) -> tuple[float, float]:
        """Height and width, in nm if the sizes are known and else in pixels across."""
        across = self.sizes[1] if self.sizes else 1.0
        return self.shape[0] * self.aspect * across, self.shape[1] * across

    @property
    def scale_bar(self) -> tuple[float, str]:
        """A round length of at most a quarter of the width, in the extent's unit and as text."""
        longest = self.extent[1] / 4
        decade = 10.0 ** math.floor(math.log10(longest))
        length = max(step * decade for step in (1, 2, 5) if step * decade <= longest * (1 + 1e-9))
        if not self.sizes:
            return length, f"{length:g} px"
        return length, f"{length / 1000:g} µm" if length >= 1000 else f"{length:g} nm"

    def within(self, box: Bounds) -> "Cut":
        """The part that a preview's box covers."""
        pairs = zip(self.box, box, strict=True)
        shared = tuple((max(own[0], other[0]), min(own[1], other[1])) for own, other in pairs)
        if min(box_shape(shared)) < 1:
            raise ValueError(
                "A preview lies outside the part or slice on screen. Move to it, or press Run."
            )
        return replace(self, box=shared)

    def around(self, centre: Any, shape: Any, limits: Bounds) -> "Cut":
        """So many pixels down and across, as near to this centre as the limits allow."""
        box = list(self.box)
        for axis, middle, wanted in zip(self.axes, centre, shape, strict=True):
            first, end = limits[axis]
            side = int(np.clip(round(wanted), 1, end - first))
            start = int(np.clip(round(middle - side / 2), first, end - side))
            box[axis] = start, start + side
        return replace(self, box=tuple(box))

    def raw(self, record: Record) -> np.ndarray:
        """Less the detector's offset, like the result."""
        pixels = self.source.pixels(self.box).astype(np.float32)
        result, axes = record.result, self.source.axes
        own = result.channels[self.box[axes.index("C")][0]] if result.channels else result
        return self._flat(pixels - noise_units(own.noise)[1])

    def restored(self, record: Record) -> np.ndarray:
        return self.of(record.result.image, record.box)

    def of(self, image: Any, box: Bounds) -> np.ndarray:
        """This plane of an image that fills ``box``."""
        pairs = zip(self.box, box, strict=True)
        inside = tuple((start - first, end - first) for (start, end), (first, _) in pairs)
        return self._flat(np.asarray(image[slices(inside)]))

    def _flat(self, pixels: np.ndarray) -> np.ndarray:
        colours = (-1,) * self.source.is_colour
        return np.moveaxis(pixels, self.axes, (0, 1)).reshape(self.shape + colours)


def matched_limits(*planes: np.ndarray) -> tuple[float, float]:
    """One contrast for all, so that equal brightness is equal light."""
    finite = [plane[np.isfinite(plane)] for plane in planes]
    tops = [float(np.percentile(x, _BRIGHTEST_PERCENTILE)) for x in finite if x.size]
    top = max(tops, default=0) or max((float(x.max()) for x in finite if x.size), default=0)
    return 0.0, top if top > 0 else 1.0


def colours_of(layer: Image) -> np.ndarray:
    """The layer's colour map as 256 opaque RGB rows from 0 to 1, without its gamma."""
    return layer.colormap.map(np.linspace(0, 1, 256))[:, :3]


def coloured(plane: np.ndarray, limits: tuple[float, float], colours: np.ndarray) -> np.ndarray:
    """RGB bytes."""
    shares = np.nan_to_num(np.clip((plane - limits[0]) / (limits[1] - limits[0]), 0, 1))
    rgb = shares if plane.ndim == 3 else colours[np.rint(255 * shares).astype(int)]
    return np.ascontiguousarray(np.rint(255 * rgb), np.uint8)
