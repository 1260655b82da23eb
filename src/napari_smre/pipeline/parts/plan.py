"""Restoring a stack or a mosaic part by part: each part is one tile of one frame."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import dask
import numpy as np

from napari_smre.imaging.noise import rounded
from napari_smre.imaging.noise.detector import Detector
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.notes import Kind, Note
from napari_smre.pipeline.acquisition import Acquisition, prepare
from napari_smre.pipeline.adapters import map_progress
from napari_smre.pipeline.frame.choices import Choices, choose
from napari_smre.pipeline.frame.solve import solve
from napari_smre.pipeline.parts.scheduling import local_threads, on_cluster, on_threads
from napari_smre.pipeline.parts.tally import Tally
from napari_smre.pipeline.result import Progress, Result, Run, with_pictures
from napari_smre.pipeline.stack.budget import memory_budget, solver_bytes
from napari_smre.pipeline.stack.frames import Index, Stack
from napari_smre.pipeline.stack.inputs import Array, is_lazy, is_persisted
from napari_smre.pipeline.stack.neighbours import neighbours_of, time_notes
from napari_smre.pipeline.stack.scan import Correction
from napari_smre.pipeline.stack.tiles import (
    MAX_TILES,
    Tile,
    core_shape,
    require_block_fits,
    tile_count,
    tiles,
)

# A tile and the untiled image each stop short of the solution, and a seam shows the sum of two
# tiles' errors. Solving tiles more tightly keeps both differences within the tolerance.
_TILE_TOLERANCE = 0.5

# Where a part belongs in an array that is arranged like the stack's.
Target = tuple[int | slice, ...]


@dataclass(frozen=True)
class Source:
    """A frame's raw pixels for a block, perhaps still lazy, and how to make data of them."""

    raw: Array
    correction: Correction
    detector: Detector

    def read(self) -> np.ndarray:
        raw = self.raw
        return np.ascontiguousarray(raw.compute(scheduler="synchronous") if is_lazy(raw) else raw)

    def observe(self, raw: np.ndarray) -> Observation:
        return self.detector.observe(self.correction.apply(raw)[0])


@dataclass(frozen=True)
class Part:
    """One tile of one frame, with all that a worker needs to restore it.

    `sources` are by lag: the frame's own at 0, and the others of its time window.
    """

    number: int
    place: str
    index: Index
    tile: Tile
    sources: dict[int, Source]
    choices: Choices

    @property
    def target(self) -> Target:
        return (*self.index, *self.tile.core)

    def read(self) -> dict[int, np.ndarray]:
        return {lag: source.read() for lag, source in self.sources.items()}

    def solve(self, raw: dict[int, np.ndarray]) -> Run[Result]:
        """The core's result from what `read` gave, with only the part's own notes."""
        block, blanks = self.sources[0].correction.apply(raw[0])
        choices = self.choices.noting(blanks)
        core = self.tile.core_in_block
        neighbours = {lag: partial(self.sources[lag].observe, raw[lag]) for lag in raw if lag}
        result = yield from solve(block, choices, self.tile.origin, core, neighbours)
        notes = tuple(note for note in result.notes if note not in self.choices.notes)
        return with_pictures(replace(result, notes=notes), lambda picture: picture[core])


def solve_part(part: Part) -> Run[Result]:
    return part.solve(part.read())


@dataclass(frozen=True)
class Done:
    """A finished part, without its data."""

    number: int
    place: str
    target: Target
    result: Result


def _job(work: Callable[[Part], Run[Result]], part: Part) -> Run[Done]:
    return Done(part.number, part.place, part.target, (yield from work(part)))


class Parts:
    """The plan for a stack. Call `choose`, then `run`; ``tally`` follows the run."""

    acquisition: Acquisition

    def __init__(self, stack: Stack, *, always_tile: bool, client: Any = None) -> None:
        if client is not None and not hasattr(client, "nthreads"):
            raise ValueError(f"client must be a distributed.Client or None, not {client!r}.")
        self.stack, self.client = stack, client
        # Lazy data may live on the cluster, whose client need not be dask's default.
        self._reading = nullcontext if client is None else client.as_current
        self._is_persisted = is_persisted(stack.array)
        self.core = core_shape(stack.frame_shape, stack.settings, always=always_tile)
        self._per_channel = math.prod(stack.grid) * tile_count(stack.frame_shape, self.core)
        self.count = len(stack.channels) * self._per_channel
        if self.count > MAX_TILES:
            raise ValueError(
                f"The image makes {self.count:,} tiles or slices, above the limit of "
                f"{MAX_TILES:,}. Use a larger tile, check the axes, or restore it in parts."
            )
        self._require_fit(self.core)
        self._preparing = prepare(stack, narrow=stack.settings.objective_class.narrows_psf)
        self.is_tiled = self.core != stack.frame_shape
        self.choices: dict[Index, Choices] = {}
        unit = "tiles" if self.is_tiled else "slices"
        whole = "colours" if stack.is_colour else "channels"
        self.tally = Tally(self.count, unit if self._per_channel > 1 else whole)
        letters = [stack.layout.axes[axis] for axis in stack.layout.channels]
        counted = stack.channels if letters == ["C"] and len(stack.channels) > 1 else ()
        self._channel_tallies = {index: Tally(self._per_channel, unit) for index in counted}

    def copies(self) -> Iterator[tuple[Target, np.ndarray]]:
        """The tiles of channels that are no signal, and go to the output as they are."""
        stack, no_margin = self.stack, [0] * len(self.core)
        channels = [channel for channel in stack.channels if channel not in self.choices]
        for channel, position in product(channels, np.ndindex(stack.grid)):
            for tile in tiles(stack.frame_shape, self.core, no_margin):
                target = (*channel, *position, *tile.core)
                with self._reading():
                    pixels = np.asarray(stack.array[target])
                yield target, pixels

    def choose(self) -> Run[None]:
        """Prepare the acquisition, and make each channel's choices for all its frames and tiles."""
        self.acquisition = yield from map_progress(self._preparing, context=self._reading)
        for index, channel in self.acquisition.channels.items():
            self.choices[index] = yield from map_progress(choose(channel), context=self._reading)
        self.tally.total = len(self.choices) * self._per_channel

    def run(self, work: Callable[[Part], Run[Result]], keep: Callable[[Done], None]) -> Run[None]:
        """Do ``work`` on every part where dask puts it, and ``keep`` each outcome here."""
        margin = np.max([choices.margin for choices in self.choices.values()], axis=0)
        block = np.minimum(self.core + 2 * margin, self.stack.frame_shape).tolist()
        self._require_fit(block)
        jobs = (partial(_job, work, part) for part in self._parts())
        tally = self.tally
        if self.client is None:
            fitting = memory_budget() // solver_bytes(block, self.stack.settings)
            reports = on_threads(jobs, min(local_threads(), tally.total, fitting))
        else:
            reports = on_cluster(jobs, self.client)
        with closing(reports):
            for finished, under_way in reports:
                for done in finished:
                    keep(done)
                    tally.add(done.number, done.place, done.result)
                    if self._channel_tallies:
                        own = self._channel_tallies[done.target[:1]]  # type: ignore[index]
                        place = (x for x in done.place.split(", ") if not x.startswith("C="))
                        own.add(done.number, ", ".join(place), done.result)
                yield Progress(
                    stage=f"Restored {tally.done} of {tally.total} {tally.unit}",
                    fraction=min(1.0, (tally.done + under_way) / tally.total),
                    error=tally.figures.get("error", math.nan),
                    error_counts=tally.figures.get("error_counts", math.nan),
                    violation=tally.figures.get("violation", math.nan),
                    iteration=tally.figures.get("iterations", 0),
                )

    def result(self, image: Any, **pictures: Any) -> Result:
        """What is done so far. Noise, fit and q are the first channel's; notes give the rest."""
        first, *others = self.choices.values()
        notes = [*self.acquisition.notes, *time_notes(self.stack)]
        for index, chosen in self.choices.items() if others else ():
            fit = "" if math.isnan(chosen.fit) else f", fit {chosen.fit:.4g}"
            note = Note(Kind.CHANNEL, noise=rounded(chosen.noise), fit=fit)
            notes.append(note.at(self.stack.channel_name(index)))
        if len(self.choices) < len(self.stack.channels):
            notes.append(Note(Kind.ALPHA_COPIED))
        if self.is_tiled:
            notes.append(Note(Kind.TILED, shape=" × ".join(map(str, self.core))))
        shared = {"noise": first.noise, "fit": first.fit, "q": first.q, "psf": self.acquisition.psf}
        channels = self._channel_results()
        return self.tally.result(notes, image=image, channels=channels, **pictures, **shared)

    def _channel_results(self) -> tuple[Result, ...]:
        if not all(tally.done for tally in self._channel_tallies.values()):
            return ()
        results = []
        for index, tally in self._channel_tallies.items():
            channel, chosen = self.acquisition.channels[index], self.choices[index]
            used = {"noise": chosen.noise, "fit": chosen.fit, "q": chosen.q, "psf": channel.psf}
            results.append(tally.result((*channel.notes, *time_notes(self.stack)), **used))
        return tuple(results)

    def _require_fit(self, shape: Any) -> None:
        if self.client is None:
            require_block_fits(shape, self.stack.settings, "Use a smaller tile.")

    def _parts(self) -> Iterator[Part]:
        stack, number = self.stack, 0
        share = _TILE_TOLERANCE if self.is_tiled else 1.0
        tighter = {
            channel: replace(own, settings=replace(own.settings, tol=own.settings.tol * share))
            for channel, own in self.choices.items()
        }
        for position in np.ndindex(stack.grid):
            for channel, choices in tighter.items():
                index = channel + position
                window = {0: position} | neighbours_of(stack, position)
                for tile in tiles(stack.frame_shape, self.core, choices.margin):
                    sources = {lag: self._source(channel, at, tile) for lag, at in window.items()}
                    here = replace(choices, detector=sources[0].detector)
                    yield Part(number, self._place(index, tile), index, tile, sources, here)
                    number += 1

    def _source(self, channel: Index, position: Index, tile: Tile) -> Source:
        raw, correction = self.acquisition.scan.raw(channel + position, tile.block)
        detector = self.acquisition.channels[channel].detector_at(position, tile.block)
        return Source(self._portable(raw), correction, detector)

    def _portable(self, block: Array) -> Array:
        """A block that a task can read by itself: pixels, or a graph cut down to them."""
        if not is_lazy(block):
            return block
        if not self._is_persisted:
            return dask.optimize(block)[0]
        # These data need the scheduler, and a task that waited for it could block its worker.
        with self._reading():
            return block.compute()

    def _place(self, index: Index, tile: Tile) -> str:
        layout = self.stack.layout
        spans = [f"{part.start}:{part.stop}" for part in tile.core] if self.is_tiled else []
        where = sorted(zip(self.stack.order, [*map(str, index), *spans], strict=False))
        names = {a: f"{layout.axes[a]}={at}" for a, at in where if layout.shape[a] > 1}
        if self.stack.is_colour:
            names[layout.channels[0]] = self.stack.channel_name(index)
        return ", ".join(names.values())
