"""Restoring one region of one slice again and again, as its settings are tuned."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.notes import Note
from napari_smre.pipeline.acquisition import Acquisition, Channel, prepare
from napari_smre.pipeline.adapters import map_image
from napari_smre.pipeline.frame.choices import Choices, choose
from napari_smre.pipeline.frame.solve import State, iterate, set_up
from napari_smre.pipeline.result import Progress, Result, Run
from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.axes import Layout
from napari_smre.pipeline.stack.frames import Index, Stack, as_stack
from napari_smre.pipeline.stack.inputs import as_image
from napari_smre.pipeline.stack.neighbours import neighbours_of
from napari_smre.pipeline.stack.tiles import Region, Tile, region_shape, require_block_fits

# A slightly wider PSF then still fits the block, and so keeps its warm start.
_SPARE_MARGIN = 1.25
_SKETCH_ITERATIONS = 12


@dataclass
class _Block:
    """The pixels last solved, and the solver's state on them."""

    index: Index
    tile: Tile
    pixels: np.ndarray
    notes: list[Note]
    state: State | None = None

    def serves(self, index: Index, tile: Tile) -> bool:
        pairs = zip(self.tile.block, tile.block, strict=True)
        covers = all(have.start <= need.start and need.stop <= have.stop for have, need in pairs)
        return covers and self.shows(index, tile.core)

    def shows(self, index: Index, core: Region) -> bool:
        return (self.index, self.tile.core) == (index, core)

    def solve(self, channel: Channel, choices: Choices) -> Run[Result]:
        """Restore the core, starting from the last solve."""
        position, block = self.index[len(channel.index) :], self.tile.block
        choices = replace(choices, detector=channel.detector_at(position, block)).noting(self.notes)

        def observe(at: Index) -> Observation:
            return channel.detector_at(at, block).observe(channel.read(at, block))

        others = neighbours_of(channel.scan.stack, position)
        neighbours = {lag: partial(observe, at) for lag, at in others.items()}
        core = self.tile.core_in_block
        self.state = yield from set_up(
            self.pixels,
            choices,
            core,
            self.state,
            keep_pilot=True,
            origin=self.tile.origin,
            neighbours=neighbours,
        )
        return (yield from iterate(self.state, self.tile.origin))

    def crop(self, image: np.ndarray) -> np.ndarray:
        return image[self.tile.core_in_block]


class Preview:
    """Previews of one image, each reusing what it can of the last. One run at a time."""

    def __init__(self, image: Any) -> None:
        self._image = as_image(image)
        self._acquisitions: dict[Index, Acquisition] = {}
        self._choices: dict[Index, Choices] = {}
        self._block: _Block | None = None

    def run(
        self, settings: Settings, index: Index = (), region: Region | None = None
    ) -> Run[Result]:
        """Restore a region (slices over the space axes) of a slice (ints over the other axes).

        The choices are the whole stack's. The result has the region's shape.
        """
        stack = as_stack(self._image, settings)
        layout = stack.layout
        spans = _spans(region, layout, settings.sum_axis)
        number, position = stack.locate(index)
        core = tuple(spans[axis] for axis in layout.frame)
        _require_fit(core, settings)
        order, shape = np.argsort(layout.frame), region_shape(tuple(spans.values()))
        return map_image(
            self._run(stack, number, number + position, core),
            lambda image: image.transpose(order).reshape(shape),
        )

    def _run(self, stack: Stack, number: Index, index: Index, core: Region) -> Run[Result]:
        settings = stack.settings
        any_last = next(iter(self._acquisitions.values()), None)
        if any_last and not any_last.scan.serves(stack):
            self._acquisitions, self._choices, self._block = {}, {}, None
        acquisition = self._acquisitions[number] = yield from prepare(
            stack,
            narrow=settings.objective_class.narrows_psf,
            only=number,
            previous=self._acquisitions.get(number, any_last),
        )
        channel, last, block = acquisition.channels[number], self._choices.get(number), self._block
        if last and block and block.shows(index, core):
            yield from _sketch(block, channel, last)
        choices = self._choices[number] = yield from choose(channel, last)

        needed = Tile.around(core, choices.margin, stack.frame_shape)
        if block is None or not block.serves(index, needed):
            margin = [math.ceil(_SPARE_MARGIN * width) for width in choices.margin]
            tile = Tile.around(core, margin, stack.frame_shape)
            _require_fit(tile.block, settings)
            block = self._block = _Block(index, tile, *acquisition.scan.read(index, tile.block))
        return (yield from map_image(block.solve(channel, choices), block.crop))


def _sketch(block: _Block, channel: Channel, last: Choices) -> Run[None]:
    """Show at once what a new PSF does, at the last fit, if its own has to be searched for."""
    old, new = last.settings, channel.settings
    if last.fit != last.auto_fit or old.psf == new.psf or replace(old, psf=new.psf) != new:
        return
    choices = replace(
        last, psf=channel.psf, objective=replace(last.objective, optics=channel.optics)
    )
    with closing(map_image(block.solve(channel, choices), block.crop)) as run:
        for progress in islice(run, 3, _SKETCH_ITERATIONS, 4):
            yield Progress(stage="Trying the PSF", snapshot=progress.snapshot)


def _require_fit(region: Region, settings: Settings) -> None:
    require_block_fits(region_shape(region), settings, "Preview a smaller region.")


def _spans(region: Region | None, layout: Layout, summed: str | None) -> dict[int, slice]:
    """The region by axis, clipped to the image."""
    sizes = layout.sizes(layout.space)
    region = (slice(None),) * len(sizes) if region is None else region
    if summed and len(region) == len(sizes):
        pairs = zip(region, layout.space, strict=True)
        region = tuple(slice(None) if layout.axes[axis] == summed else at for at, axis in pairs)
    spans = [range(size)[part] for part, size in zip(region, sizes, strict=False)]
    if len(region) != len(sizes) or not all(span and span.step == 1 for span in spans):
        raise ValueError(
            f"The region {region} is no rectangle inside the image of size {sizes}. "
            "Move it onto the image."
        )
    return {axis: slice(s.start, s.stop) for axis, s in zip(layout.space, spans, strict=True)}
