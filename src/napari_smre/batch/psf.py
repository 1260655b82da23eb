"""The PSF of each image of a batch: its channel's, and whether its data agree with it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from napari_smre.imaging.notes import Kind, Note
from napari_smre.io.formats.imspector import measurements
from napari_smre.io.image_file import ImageFile
from napari_smre.pipeline.acquisition import prepare
from napari_smre.pipeline.result import Run
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.frames import as_stack


def psf_of_each(images: Sequence[ImageFile], psf: Any) -> list[Any]:
    """Where a file stores its channels as separate images, each gets its own of several PSFs."""
    psfs = [psf] * len(images)
    described = [
        None if "C" in image.axes else (image.name, (image.data.shape, str(image.pixel_size)))
        for image in images
    ]
    for channels in measurements(described):
        if isinstance(psf, tuple) and len(psf) == len(channels):
            for index, own in zip(channels, psf, strict=True):
                psfs[index] = own
    return psfs


def disagreements(image: ImageFile, settings: Settings) -> Run[list[list[Note]]]:
    """For each channel, a note if its data would have had the PSF narrowed, were that allowed."""
    if settings.psf is None:
        return []
    stack = as_stack(image.data, replace(settings, narrow_psf=True))
    scales = [channel.psf_scale or 1 for channel in (yield from prepare(stack)).channels.values()]
    return [[Note(Kind.PSF_TOO_WIDE, scale=scale)] * (scale < 1) for scale in scales]
