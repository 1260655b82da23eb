"""Complete the settings with what a file says about its axes and pixels."""

import math
from dataclasses import replace
from typing import Any

from napari_smre.batch.request import Remedies, Request
from napari_smre.imaging.psf import MeasuredPSF
from napari_smre.io.image_file import ImageFile
from napari_smre.io.result_file import sizes_by_axis
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import SPACE, axes_from_names


def calibrated(
    request: Request, image: ImageFile, psf: Any
) -> tuple[Settings, ImageFile, list[str]]:
    """Settings and image that agree on axes and pixel size, and notes on what was overruled."""
    settings, remedies = replace(request.settings, psf=psf), request.remedies
    image = image.for_summing(settings.sum_axis)
    axes = _axes(settings.axes, image, remedies)
    space = [axis for axis in axes if axis in SPACE]
    given = sizes_by_axis(settings.pixel_size, axes)
    if request.lateral_size is not None:
        given.pop("Z", None)
    sizes = sizes_by_axis(image.pixel_size, axes) | given
    notes = [
        f"The file gives {nm:g} nm along {axis}; {given[axis]:g} nm was used."
        for axis, nm in image.pixel_size.items()
        if not math.isclose(nm, given.get(axis, nm), rel_tol=0.01)
    ]
    if image.axes not in ("", axes):
        notes.append(f"The file gives the axes {image.axes}; {axes} was used.")
    lengths = dict(zip(axes, image.data.shape, strict=True))
    unknown = [axis for axis in space if axis not in sizes and lengths[axis] > 1]
    if unknown and _needs_nanometres(settings):
        remedy = remedies.pixel_size.format(form=",".join(space) if "Z" in space else "NM")
        raise ValueError(f"The file gives no pixel size along {', '.join(unknown)}. {remedy}")
    # The size along an axis of length one changes nothing.
    pixel_size = (
        tuple(sizes.get(a, max(sizes.values())) for a in space) if sizes and not unknown else None
    )
    settings = replace(settings, axes=axes, pixel_size=pixel_size)
    return settings, replace(image, axes=axes, pixel_size=sizes), notes


def _axes(given: str | None, image: ImageFile, remedies: Remedies) -> str:
    shape = image.data.shape
    # In a mixed batch, the given axes are meant for the stacks that they fit.
    if given and len(given) == len(shape):
        return given
    axes = axes_from_names(image.axes or [""] * len(shape), shape)
    if axes is None:
        example = "ZYX for a volume, TYX for a time series or CYX for channels"
        raise ValueError(
            f"The file does not say what the axes of its {' × '.join(map(str, shape))} stack are. "
            f"{remedies.axes.format(count=len(shape))}: for a stack of planes, {example}."
        )
    return axes


def _needs_nanometres(settings: Settings) -> bool:
    psfs = settings.psf if isinstance(settings.psf, tuple) else (settings.psf,)
    models = [psf for psf in psfs if psf is not None and not isinstance(psf, MeasuredPSF)]
    return any(getattr(psf, "unit", "nm") == "nm" for psf in models)
