"""The layers that the widget adds, each lying exactly on its source."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Image, Layer
from napari.utils import Colormap
from napari.viewer import ViewerModel

from napari_smre.gui.runs import Request
from napari_smre.gui.source import Box
from napari_smre.imaging.noise import noise_units
from napari_smre.pipeline.result import Result

ROLE = "smre_role"
_CONTRAST_SAMPLE = 100_000


@dataclass(frozen=True, eq=False)
class Restored:
    """A picture on screen, with what was asked for."""

    request: Request
    result: Result

    @property
    def box(self) -> Box:
        return self.request.box_of(self.result)


class ResultLayers:
    """One result layer for each source, and the copies that the user keeps."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer = viewer
        self._outputs: dict[Image, Image] = {}
        self._contents: dict[Layer, Restored] = {}
        self._automatic_limits: WeakKeyDictionary[Image, list[float]] = WeakKeyDictionary()
        self._latest: Image | None = None

    def output_of(self, source: Image) -> Image | None:
        return self._outputs.get(source)

    def forget(self, layer: Layer) -> None:
        """Let go of a layer that was deleted."""
        self._contents.pop(layer, None)
        self._outputs = {s: o for s, o in self._outputs.items() if layer not in (s, o)}
        if layer is self._latest:
            self._latest = None

    def chosen(self) -> Restored:
        """The selected result or kept copy, or else the latest result."""
        for layer in (self._viewer.layers.selection.active, self._latest):
            if layer in self._contents:
                return self._contents[layer]
        raise ValueError("There is no result yet. Press Run first.")

    def show(self, restored: Restored, *, to_front: bool) -> None:
        """Draw a frame into its source's result layer, adding that if need be."""
        source, image = restored.request.source, restored.result.image
        placement = _placement(source.layer, restored.box)
        limits = _contrast_limits(restored)
        layer = self._outputs.get(source.layer)
        if layer is None or layer.rgb != source.is_colour or layer.ndim != source.layer.ndim:
            name = f"{source.layer.name} SMRE"
            look = _look(source.layer) | {"rgb": source.is_colour, "contrast_limits": limits}
            layer = _image(image, name, "result", **look, **placement)
            self._outputs[source.layer] = layer
            self._viewer.layers.insert(self._above_images(), layer)
        else:
            layer.data = image
            if to_front or self._contents[layer].box != restored.box:
                for name, value in placement.items():
                    setattr(layer, name, value)
            # Limits that the user has set stay as they are.
            if list(layer.contrast_limits) != self._automatic_limits.get(layer):
                limits = None
        if limits is not None:
            layer.contrast_limits_range = (limits[0], 2 * limits[1] - limits[0])
            layer.contrast_limits = limits
            self._automatic_limits[layer] = list(layer.contrast_limits)
        if to_front:
            layer.visible = True
            self._viewer.layers.move(self._viewer.layers.index(layer), self._above_images())
        self._contents[layer], self._latest = restored, layer

    def keep(self) -> Image:
        """Freeze the latest result as a layer of its own, named after its settings."""
        if self._latest is None:
            raise ValueError("There is no result to keep yet. Press Run first.")
        latest, restored = self._latest, self._contents[self._latest]
        result = restored.result
        parts = [restored.request.settings.objective, f"fit {result.fit:.3g}", f"q {result.q:.3g}"]
        summary = ", ".join(parts if np.isfinite(result.q) else parts[:1])
        name = f"{restored.request.source.layer.name} ({summary})"
        look = _look(latest) | {"rgb": latest.rgb, "contrast_limits": latest.contrast_limits}
        kept = _image(np.array(result.image), name, "kept", **look, **_placement(latest))
        self._viewer.layers.insert(self._viewer.layers.index(latest), kept)
        self._viewer.layers.selection.active = latest
        self._contents[kept] = restored
        return kept

    def add_residual(self, values: np.ndarray, name: str, on: Image, box: Box, q: float) -> Image:
        """Add a map that is pale where windows pass, and deep blue or red beyond ±q."""
        colormap = Colormap(
            ["#053061", "#2166ac", "#c6dfee", "#ffffff", "#fddbc7", "#d6302b", "#67001f"],
            controls=[0, 0.245, 0.25, 0.5, 0.75, 0.755, 1],
            name="SMRE residual",
        )
        look = {"colormap": colormap, "contrast_limits": (-2 * q, 2 * q), "rgb": False}
        layer = _image(values, f"{name} residual", "residual", **look, **_placement(on, box))
        self._viewer.layers.insert(self._above_images(), layer)
        return layer

    def _above_images(self) -> int:
        # Shapes and points stay on top, so that a preview's rectangle remains in sight.
        layers = enumerate(self._viewer.layers, start=1)
        return max((above for above, layer in layers if isinstance(layer, Image)), default=0)


def _image(data: np.ndarray, name: str, role: str, **arguments: Any) -> Image:
    return Image(data, name=name, metadata={ROLE: role}, multiscale=False, **arguments)


def _look(layer: Image) -> dict[str, Any]:
    return {name: getattr(layer, name) for name in ("colormap", "gamma", "interpolation2d")}


def _placement(layer: Image, box: Box | None = None) -> dict[str, Any]:
    names = ("scale", "rotate", "shear", "translate", "units", "axis_labels")
    placement = {name: getattr(layer, name) for name in names}
    placement["affine"] = layer.affine.affine_matrix
    if box is not None and any(corner := [start for start, _ in box[: layer.ndim]]):
        placement["translate"] = layer.affine.inverse(layer.data_to_world(corner))
    return placement


def _contrast_limits(restored: Restored) -> Any:
    image = restored.result.image
    step = int(np.ceil((image.size / _CONTRAST_SAMPLE) ** (1 / 2)))
    sample = np.asarray(image[..., ::step, ::step] if image.ndim > 1 else image)
    sample = sample[np.isfinite(sample)]
    raw_low, raw_high = restored.request.source.layer.contrast_limits
    low = raw_low - noise_units(restored.result.noise)[1]
    brightest = float(np.percentile(sample, 99.95)) if sample.size else low
    # The floor keeps a flat result from being stretched until its ripples look like structure.
    return (low, low + max(brightest - low, 0.4 * (raw_high - raw_low)))
