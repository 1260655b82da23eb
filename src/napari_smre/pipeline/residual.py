"""Checking any restoration, ours or another tool's, against the raw data."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.signal import fftconvolve

from napari_smre.imaging.windows.residuals import worst_residuals
from napari_smre.imaging.windows.shapes import window_shapes
from napari_smre.pipeline.acquisition import Channel, prepare
from napari_smre.pipeline.restore import takes_settings
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import make_settings
from napari_smre.pipeline.stack.axes import SPACE, evident_axes
from napari_smre.pipeline.stack.budget import require_memory
from napari_smre.pipeline.stack.frames import Index, as_stack
from napari_smre.pipeline.stack.inputs import as_image
from napari_smre.pipeline.stack.tiles import require_block_fits


@takes_settings
def residual_map(image: Any, estimate: Any, psf: Any, **options: Any) -> np.ndarray:
    """The worst standardised residual among the windows centred on each pixel.

    Parameters
    ----------
    image : array_like
        The raw line, image, volume or stack, as for `restore`, except that three axes are a
        volume unless something says otherwise.
    estimate : array_like
        A restoration of it: the same shape and units, less the detector offset.
    psf : PSF model, array_like, None, or a list of these
        The blur. It is never narrowed, so give ``result.psf`` to check a result of `restore`.
    **options
        As for `restore`. ``pixel_size``, ``levels``, ``windows``, ``noise`` and ``saturation``
        matter here, and the scan is corrected and summed as it is there.

    Returns
    -------
    ndarray
        In standard deviations; positive where the data are brighter than the re-blurred estimate.
        A magnitude above q marks a window that the data reject. The estimate is mirrored
        beyond the border, so values within a PSF's width of the border are approximate.

    Examples
    --------
    >>> import numpy as np, napari_smre as smre
    >>> counts = np.random.default_rng(0).poisson(10, (32, 32))
    >>> bool(smre.residual_map(counts, np.full((32, 32), 5.0), None).max() > 10)
    True
    """
    settings = make_settings(psf=psf, **options)
    image, restored = as_image(image), as_image(estimate)
    if image.ndim == 3 and not evident_axes(image.shape, settings):
        settings = replace(settings, axes=settings.axes or SPACE)
    stack = as_stack(image, settings)
    if stack.layout.shape != restored.shape:
        raise ValueError(
            f"The image has shape {image.shape} and the estimate {restored.shape}. "
            "Give a restoration of the whole image."
        )
    require_memory(4 * stack.array.size, "The residual map", "Check a slice at a time.")
    worst = np.zeros(stack.layout.shape, np.float32)
    for index, channel in finish(prepare(stack, narrow=False)).channels.items():
        for position in np.ndindex(stack.grid):
            frame = stack.arranged(restored)[index + position]
            stack.arranged(worst)[index + position] = worst_windows(channel, position, frame)
    return worst


def worst_windows(channel: Channel, position: Index, estimate: np.ndarray) -> np.ndarray:
    """`residual_map` of one frame."""
    require_block_fits(estimate.shape, channel.settings, "Check a smaller region.")
    estimate = np.asarray(estimate, np.float64)
    if not np.isfinite(estimate).all():
        raise ValueError("The estimate has NaN or infinite pixels. Crop or replace them.")
    detector, settings = channel.detector_at(position), channel.settings
    kernel = channel.optics.kernel
    data = detector.observe(channel.read(position))
    margins = [(side // 2,) * 2 for side in kernel.shape]
    extended = np.pad(estimate / detector.scale, margins, mode="symmetric")
    expected = fftconvolve(extended, kernel, mode="valid") + detector.pedestal
    windows = window_shapes(estimate.shape, settings.levels, channel.optics, settings.windows)
    return worst_residuals(data, expected, windows)
