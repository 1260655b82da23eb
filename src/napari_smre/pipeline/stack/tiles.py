"""The geometry of overlapping tiles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from napari_smre.pipeline.settings import Settings
from napari_smre.pipeline.stack.budget import memory_budget, require_memory, solver_bytes

Region = tuple[slice, ...]

# By a frame's dimensions: large enough that margins cost little, small enough for any laptop.
DEFAULT_SIDES = {1: 2**20, 2: 1024, 3: 128}
MAX_TILES = 1_000_000


@dataclass(frozen=True)
class Tile:
    """The part of a frame that is kept (``core``), and the larger part solved for it."""

    core: Region
    block: Region

    @classmethod
    def around(cls, core: Region, margin: Sequence[int], shape: Sequence[int]) -> "Tile":
        parts = zip(core, margin, shape, strict=True)
        return cls(core, tuple(slice(max(0, c.start - m), min(n, c.stop + m)) for c, m, n in parts))

    @property
    def origin(self) -> tuple[int, ...]:
        return tuple(part.start for part in self.block)

    @property
    def core_in_block(self) -> Region:
        pairs = zip(self.core, self.block, strict=True)
        return tuple(slice(c.start - b.start, c.stop - b.start) for c, b in pairs)


def whole(shape: Sequence[int]) -> Region:
    return tuple(slice(0, side) for side in shape)


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def core_shape(shape: tuple[int, ...], settings: Settings, *, always: bool) -> tuple[int, ...]:
    """The size of a frame's tiles, as even as they can be. The frame's own if it needs none.

    Unless a side is given or ``always`` is set, a frame that fits in memory stays whole.
    """
    if settings.tile is None and not always and solver_bytes(shape, settings) <= memory_budget():
        return shape
    side = settings.tile or DEFAULT_SIDES[len(shape)]
    return tuple(math.ceil(size / math.ceil(size / side)) for size in shape)


def tile_count(shape: Sequence[int], core: Sequence[int]) -> int:
    return math.prod(math.ceil(size / side) for size, side in zip(shape, core, strict=True))


def tiles(shape: Sequence[int], core: Sequence[int], margin: Sequence[int]) -> Iterator[Tile]:
    """Tiles whose cores cover the frame exactly once."""
    cuts = [
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, core, strict=True)
    ]
    return (Tile.around(region, margin, shape) for region in product(*cuts))


def require_block_fits(shape: Sequence[int], settings: Settings, remedy: str) -> None:
    size = " × ".join(map(str, shape))
    require_memory(solver_bytes(shape, settings), f"Restoring {size} pixels at once", remedy)
