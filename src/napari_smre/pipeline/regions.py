"""The table of the light in labels or shapes, for images, volumes and stacks."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage

from napari_smre.imaging.noise.observation import MISSING, SATURATED
from napari_smre.imaging.objects.regions import Sum, make_pilot, margin, with_edges
from napari_smre.pipeline.acquisition import Acquisition, Channel, prepare, raw_stack
from napari_smre.pipeline.adapters import map_progress
from napari_smre.pipeline.restore import takes_settings
from napari_smre.pipeline.result import Progress, Run, finish
from napari_smre.pipeline.settings import Settings, make_settings
from napari_smre.pipeline.stack.frames import Index, Stack
from napari_smre.pipeline.stack.tiles import (
    Region,
    Tile,
    core_shape,
    region_shape,
    require_block_fits,
)
from napari_smre.pipeline.tables import (
    Columns,
    image_index,
    index_columns,
    joined,
    units_per_photon,
)


class Mask(NamedTuple):
    """A region of a frame: its label, its bounding box, and which of that box's pixels it holds."""

    label: int
    box: Region
    inside: np.ndarray


# Gives the masks of the frame that has these indices on the image's other axes.
Masks = Callable[[Stack, dict[int, int]], Sequence[Mask]]


@takes_settings
def measure_regions(image: Any, labels: Any, psf: Any, **options: Any) -> pd.DataFrame:
    """The specimen's light in each labelled region, from the raw photons, with its error.

    Light that the PSF spread out of a region is put back, and that of its surroundings is taken
    out. Unlike a sum over a restored picture, the result is in proportion to the light.

    Parameters
    ----------
    image : array_like
        The raw line, image, volume or stack, as for `restore`.
    labels : array_like of whole numbers
        In the image's shape, or in that of its space axes for all frames and channels. Any other
        axis may have length 1. Values up to 0 are not measured.
    psf : PSF model, array_like, None, or a list of these
        The blur, as for `restore`. With None the pixels are summed.
    **options
        As for `restore`. Those that describe the data matter here, such as ``pixel_size``,
        ``noise`` and ``axes``.

    Returns
    -------
    DataFrame
        One row for each label in each frame and channel, whose indices are under their letters:
        ``label``; ``pixels``; ``light``, with the background, in the image's units less the
        detector offset; ``light_error``, its standard deviation; and ``flag``, which is
        "saturated", "incomplete" or "ok". ``attrs["notes"]`` is as for `find_objects`.

    Raises
    ------
    ValueError
        If the labels do not suit the image, the image is not raw, or an option is not usable.

    Examples
    --------
    >>> import numpy as np, napari_smre as smre
    >>> counts = np.random.default_rng(0).poisson(5, (64, 64))
    >>> labels = np.zeros((64, 64), int)
    >>> labels[20:40, 20:40] = 7
    >>> row = smre.measure_regions(counts, labels, smre.StedPSF(3, unit="px")).iloc[0]
    >>> int(row.label), int(row.pixels), bool(abs(row.light - 2000) < 3 * row.light_error)
    (7, 400, True)
    """
    return finish(label_table(image, labels, make_settings(psf=psf, **options)))


def label_table(image: Any, labels: Any, settings: Settings) -> Run[pd.DataFrame]:
    """Check the labels and the image now, and give the run that measures them."""
    labels = _like_image(labels, raw_stack(image, settings))

    def masks(stack: Stack, index: dict[int, int]) -> list[Mask]:
        key = [slice(None)] * labels.ndim
        for axis, entry in index.items():
            key[axis] = entry if labels.shape[axis] > 1 else 0  # type: ignore[call-overload]
        frame = np.ma.filled(labels[tuple(key)], 0)
        return masks_of(np.transpose(frame, np.argsort(np.argsort(stack.layout.frame))))

    return region_table(image, masks, settings)


def region_table(image: Any, masks: Masks, settings: Settings) -> Run[pd.DataFrame]:
    """The same for masks, which may overlap."""
    return _run(prepare(raw_stack(image, settings), require_raw=True), masks)


def masks_of(labels: np.ndarray) -> list[Mask]:
    """One frame's labels, in order."""
    if labels.dtype.kind == "f" and not np.all(np.isfinite(labels) & (labels == np.rint(labels))):
        raise ValueError(
            "The labels hold values that are not whole numbers. Give one number for each region, "
            "and 0 elsewhere; the image comes first, and the labels second."
        )
    names = np.unique(labels[labels > 0])
    numbers = np.where(labels > 0, np.searchsorted(names, labels) + 1, 0)
    return [
        Mask(int(name), box, numbers[box] == number)
        for number, (name, box) in enumerate(
            zip(names, ndimage.find_objects(numbers), strict=True), 1
        )
    ]


def _like_image(labels: Any, stack: Stack) -> Any:
    """The labels with the image's axes, still lazy if they were."""
    if not isinstance(getattr(labels, "dtype", None), np.dtype):
        labels = np.asarray(labels)
    if labels.dtype.kind not in "biuf":
        raise ValueError(
            f"The labels hold {labels.dtype.name} values. Give an array of whole numbers, "
            "with one for each region and 0 elsewhere."
        )
    layout, shape = stack.layout, tuple(labels.shape)
    for axes in (layout.space, sorted(layout.frame)):
        if shape == layout.sizes(axes):
            sides = [side if axis in axes else 1 for axis, side in enumerate(layout.shape)]
            return np.asanyarray(labels).reshape(sides)
    if len(shape) != len(layout.shape) or any(
        side != layout.shape[axis] and (side != 1 or axis in layout.space)
        for axis, side in enumerate(shape)
    ):
        space = layout.sizes(layout.space)
        other = f", or {space} for all its frames and channels" if space != layout.shape else ""
        raise ValueError(
            f"The labels have shape {shape}, but the image has shape {layout.shape}. "
            f"Give labels of that shape{other}."
        )
    return labels


def _run(preparing: Run[Acquisition], masks: Masks) -> Run[pd.DataFrame]:
    acquisition = yield from preparing
    stack, parts = acquisition.stack, []
    steps = math.prod(stack.grid) * len(acquisition.channels)

    def progress(done: int, _: None) -> Progress:
        return Progress(stage="Measuring regions", fraction=done / steps)

    for done, (channel, position) in enumerate(
        itertools.product(acquisition.channels.values(), np.ndindex(stack.grid))
    ):
        own = masks(stack, image_index(stack, channel.index, position))
        columns = yield from map_progress(_measure(channel, position, own), partial(progress, done))
        parts.append(index_columns(stack, channel.index, position) | columns)
    return joined(parts, acquisition)


def _measure(
    channel: Channel, position: Index, masks: Sequence[Mask]
) -> Generator[None, None, Columns]:
    """Masks that start in the same tile share a pilot."""
    stack = channel.scan.stack
    core = core_shape(stack.frame_shape, stack.settings, always=True)
    boxes = np.array([[(span.start, span.stop) for span in mask.box] for mask in masks])
    groups = defaultdict(list)
    for number, box in enumerate(boxes):
        groups[tuple(box[:, 0] // core)].append(number)

    sums, flags = [Sum(0, 0)] * len(masks), np.full(len(masks), "ok", "U10")
    for numbers in groups.values():
        first, end = boxes[numbers, :, 0].min(axis=0), boxes[numbers, :, 1].max(axis=0)
        reach = [2 * pixels for pixels in margin(channel.optics)]
        tile = Tile.around(
            tuple(map(slice, first.tolist(), end.tolist())), reach, stack.frame_shape
        )
        require_block_fits(region_shape(tile.block), stack.settings, "Measure smaller regions.")
        data = channel.observe(position, tile.block)
        scale = units_per_photon(channel, position, tile.block)
        pilot = yield from make_pilot(data, channel.optics)
        labels = _painted(masks, boxes, tile.block)
        for number in numbers:
            first, end = boxes[number].T - tile.origin
            box, inside = tuple(map(slice, first, end)), masks[number].inside
            weights, state = scale[box] * inside, data.state[box][inside]
            found = pilot.sum(weights, first, labels)
            light = found.light - channel.detector.pedestal * weights.sum()
            sums[number] = found._replace(light=light if np.any(state != MISSING) else math.nan)
            if np.any(state == SATURATED) or np.any(state == MISSING):
                flags[number] = "saturated" if np.any(state == SATURATED) else "incomplete"
            yield
    light, error = with_edges(sums)
    return {
        "label": np.array([mask.label for mask in masks], np.int64),
        "pixels": np.array([mask.inside.sum() for mask in masks], np.int64),
        "light": light,
        "light_error": np.where(np.isnan(light), np.nan, error),
        "flag": flags,
    }


def _painted(masks: Sequence[Mask], boxes: np.ndarray, block: Region) -> np.ndarray:
    """The masks within a block, numbered from 1. Of those that overlap, the last lies on top."""
    labels = np.zeros(region_shape(block), np.int32)
    origin = np.array([span.start for span in block])
    first = np.maximum(boxes[..., 0], origin)
    end = np.minimum(boxes[..., 1], origin + labels.shape)
    for number in np.flatnonzero(np.all(first < end, axis=1)).tolist():
        here, there = (
            tuple(map(slice, first[number] - corner, end[number] - corner))
            for corner in (origin, boxes[number, :, 0])
        )
        labels[here][masks[number].inside[there]] = number + 1
    return labels
