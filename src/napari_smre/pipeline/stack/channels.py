"""The settings of one channel's frames, from the settings of the whole image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from napari_smre.imaging.psf import PSF, MeasuredPSF, SampledPSF
from napari_smre.imaging.psf.base import PixelSize
from napari_smre.imaging.psf.measured import shrunk
from napari_smre.imaging.psf.models import PSFModel
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import Layout
from napari_smre.pipeline.stack.inputs import Array

Sizes = float | tuple[float, ...] | None


def channel_settings(settings: Settings, layout: Layout, channel: tuple[int, ...]) -> Settings:
    """Settings with a single PSF, and with PSF and pixel size on the axes of a frame."""
    psf = psf_of_channel(settings, layout, channel)
    psf = psf and psf_on_frame(psf, layout)
    pixel_size = _pixel_size_on_frame(settings.pixel_size, layout)
    done = {"axes": None, "tile": None, "sum_axis": None, "sum_range": None}
    return replace(settings, psf=psf, pixel_size=pixel_size, **done)  # type: ignore[arg-type]


def psf_of_channel(settings: Settings, layout: Layout, channel: tuple[int, ...]) -> PSF | None:
    """The one of the given PSFs that is this channel's."""
    psfs, sizes = settings.psf, layout.sizes(layout.channels) or (1,)
    if not isinstance(psfs, tuple):
        return psfs
    if len(psfs) == 1:
        return psfs[0]
    if len(psfs) in sizes:
        return psfs[channel[sizes.index(len(psfs))]]
    if len(psfs) == math.prod(sizes):
        return psfs[np.ravel_multi_index(channel, sizes)]
    raise ValueError(
        f"There are {len(psfs)} PSFs, but the image with axes {layout.axes} has "
        f"{max(sizes)} channel(s). Give one PSF, or one for each entry of axis C."
    )


def psf_on_frame(psf: PSF, layout: Layout) -> PSF:
    """A PSF as the frames of this layout see it."""
    if isinstance(psf, MeasuredPSF):
        return _measured_on_frame(psf, layout)
    is_axial = len(layout.frame) < 3 and layout.axes[layout.frame[0]] == "Z"
    return _AxialSection(psf) if is_axial else psf


def narrowed_psf(psf: PSF, scale: float, kernel: np.ndarray, layout: Layout) -> PSF:
    """A PSF, whose `kernel` on a frame is known, at a share of its width. Its depth stays."""
    letters = [layout.axes[axis] for axis in layout.frame]
    if isinstance(psf, PSFModel):
        return psf.narrowed(scale, keep_depth="Z" in letters)
    array = shrunk(kernel, [1.0 if letter == "Z" else scale for letter in letters])
    return MeasuredPSF(array.transpose(np.argsort(layout.frame)))


def is_grey_as_rgb(image: Array, layout: Layout, settings: Settings) -> bool:
    """Whether this is a grey image that was saved as RGB. Lazy data are not read to find out."""
    is_rgb = layout.axes.endswith("S") and layout.shape[-1] == 3 and settings.sum_axis != "S"
    if not is_rgb or not isinstance(image, np.ndarray) or isinstance(settings.psf, tuple):
        return False
    return all(np.array_equal(image[..., 0], image[..., sample]) for sample in (1, 2))


def _pixel_size_on_frame(sizes: Sizes, layout: Layout) -> Sizes:
    if not isinstance(sizes, tuple):
        return sizes
    unstacked = [a for a, size in enumerate(layout.shape) if size == 1 or a in layout.space]
    for axes in (layout.space, sorted(layout.frame), unstacked):
        if len(sizes) == len(axes):
            return tuple(sizes[axes.index(axis)] for axis in layout.frame)
    raise ValueError(
        f"pixel_size has {len(sizes)} entries, but the image has {len(layout.space)} space axes "
        f"(its axes are {layout.axes}). Give one number, or one for each space axis."
    )


def _measured_on_frame(psf: MeasuredPSF, layout: Layout) -> MeasuredPSF:
    """A PSF array lies along the image's own axes, with or without the singletons."""
    array, frame = psf.array, layout.frame
    if array.ndim == len(frame):
        order = [sorted(frame).index(axis) for axis in frame]
    elif array.ndim == len(layout.space):
        order = [layout.space.index(axis) for axis in frame]
    elif array.squeeze().ndim == len(frame):
        long = [axis for axis, size in enumerate(array.shape) if size > 1]
        order = [long[sorted(frame).index(axis)] for axis in frame]
    else:
        return psf
    if order == list(range(array.ndim)):
        return psf
    # Across an axis on which the image is one pixel thick, keep the section through the peak.
    peak = np.unravel_index(np.argmax(array), array.shape)
    others = [axis for axis in range(array.ndim) if axis not in order]
    array = array.transpose(others + order)[tuple(peak[axis] for axis in others)]
    sizes = psf.pixel_size
    return MeasuredPSF(array, tuple(sizes[a] for a in order) if isinstance(sizes, tuple) else sizes)


@dataclass(frozen=True)
class _AxialSection(PSF):
    """A 3D model as an XZ scan or a line along Z sees it."""

    model: PSF

    def sample(self, shape: Sequence[int], pixel_size: PixelSize = None) -> SampledPSF:
        as_volume = (0, -1, -1)
        if isinstance(pixel_size, tuple):
            pixel_size = tuple(pixel_size[axis] for axis in as_volume)
        sampled = self.model.sample(tuple(shape[axis] for axis in as_volume), pixel_size)
        kernel = sampled.kernel
        while kernel.ndim > len(shape):
            kernel = kernel[:, kernel.shape[1] // 2]
        return replace(sampled, kernel=kernel / kernel.sum(), fwhm=sampled.fwhm[: len(shape)])
