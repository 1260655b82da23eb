"""Checking any restoration, ours or another tool's, against the raw data."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.signal import fftconvolve
from scipy.special import gammainc, gammaincc, ndtri

from napari_smre.imaging.noise.observation import MEASURED, MISSING, Observation
from napari_smre.imaging.windows.boxes import Box, window_boxes, window_sums
from napari_smre.pipeline.acquisition import Channel, prepare
from napari_smre.pipeline.restore import takes_settings
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import make_settings
from napari_smre.pipeline.stack.axes import SPACE, evident_axes
from napari_smre.pipeline.stack.budget import require_memory
from napari_smre.pipeline.stack.frames import Index, as_stack
from napari_smre.pipeline.stack.inputs import as_image
from napari_smre.pipeline.stack.tiles import require_block_fits

# Tail probabilities underflow a little beyond this many standard deviations.
_LARGEST = 37.0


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
        As for `restore`. ``pixel_size``, ``levels``, ``noise`` and ``saturation`` matter here,
        and the scan is corrected and summed as it is there.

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

    worst = np.zeros(estimate.shape, np.float32)
    for box in window_boxes(estimate.shape, settings.levels, settings.pixel_size):
        scores = _standardised(data, expected, box)
        centres = worst[
            tuple(slice(s // 2, s // 2 + n) for s, n in zip(box, scores.shape, strict=True))
        ]
        np.copyto(centres, scores, where=np.abs(scores) > np.abs(centres))
    return worst


def _standardised(data: Observation, expected: np.ndarray, box: Box) -> np.ndarray:
    """The q at which each window's interval would just hold the expected sum."""
    seen, mean = window_sums(data.values, box), window_sums(expected, box)
    if data.counts:
        seen, mean = np.maximum(seen, 0), np.maximum(mean, 1e-12)
        at_least = np.where(seen > 1e-9, gammainc(np.maximum(seen, 1e-9), mean), 1.0)
        at_most = gammaincc(seen + 1, mean)
        scores = np.clip(-ndtri(at_least), 0, _LARGEST) - np.clip(-ndtri(at_most), 0, _LARGEST)
    else:
        scores = (seen - mean) / math.sqrt(math.prod(box))
    scores[(scores < 0) & (window_sums(data.state != MEASURED, box) > 0)] = 0
    scores[window_sums(data.state == MISSING, box) > 0] = 0
    return scores
