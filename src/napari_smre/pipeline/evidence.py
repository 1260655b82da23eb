"""The map of where raw data support a feature, for images, volumes and stacks."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import ndimage

from napari_smre.imaging.measures.evidence import Search, with_thresholds
from napari_smre.imaging.notes import Note
from napari_smre.pipeline.acquisition import Acquisition, Channel, prepare, raw_stack
from napari_smre.pipeline.restore import takes_settings
from napari_smre.pipeline.result import Progress, Run, finish
from napari_smre.pipeline.settings import Settings, make_settings
from napari_smre.pipeline.stack.budget import require_memory
from napari_smre.pipeline.stack.frames import Index
from napari_smre.pipeline.stack.tiles import Region, core_shape, tile_count, tiles

_BYTES_PER_PIXEL = 6


@dataclass(frozen=True, eq=False)
class Evidence:
    """Where an image holds something brighter than its surroundings.

    Attributes
    ----------
    strength
        What `evidence_map` gives: float32 in the image's shape, above 1 where supported.
    scale
        The finest of the `levels` at which each pixel is supported, and 0 where none is.
    confidence
        How often an image with nothing in it has no supported pixel.
    space
        The axes along which a feature extends.
    notes
        What was done to the input and the PSF.
    """

    strength: np.ndarray = field(repr=False)
    scale: np.ndarray = field(repr=False)
    confidence: float
    space: tuple[int, ...]
    notes: tuple[Note, ...] = ()

    def features(self) -> tuple[np.ndarray, np.ndarray]:
        """Touching supported pixels numbered from 1, and the finest scale by number (0 for 0)."""
        touching = np.zeros((3,) * self.scale.ndim, bool)
        touching[tuple(slice(None) if a in self.space else 1 for a in range(touching.ndim))] = True
        labels, count = ndimage.label(self.scale, touching)
        supported = labels > 0
        finest = np.full(count + 1, self.scale.max())
        np.minimum.at(finest, labels[supported], self.scale[supported])
        finest[0] = 0
        return labels, finest


@takes_settings
def evidence_map(image: Any, psf: Any, **options: Any) -> np.ndarray:
    """Where the raw data show something brighter than its surroundings.

    At each pixel and each of the ``levels``, a disc as wide as a blurred structure of that size is
    compared with the ring around it. With ``windows="lines"``, strips at many angles are also
    compared with their flanks. The thresholds hold for all of them at once [1]_.

    Parameters
    ----------
    image : array_like
        The raw line, image, volume or stack, as for `restore`.
    psf : PSF model, array_like, None, or a list of these
        The blur, as for `restore`. If the data show it to be too wide, it is narrowed as it is
        for the default picture.
    **options
        As for `restore`. ``confidence``, ``levels`` and ``windows`` matter here, and those that
        describe the data, such as ``pixel_size``, ``noise`` and ``axes``. ``q`` does not.

    Returns
    -------
    ndarray
        float32, in the image's shape: the contrast over its threshold, so above 1 where a feature
        is supported. An image or stack of flat or sloping fields has no such pixel, with
        probability ``confidence`` at least. A value below 1 does not show that nothing is there.

    Raises
    ------
    ValueError
        If the image is not raw, or it, the PSF or an option is not usable.

    References
    ----------
    .. [1] K. Proksch, F. Werner and A. Munk, "Multiscale scanning in inverse problems" (2018).

    Examples
    --------
    >>> import numpy as np, napari_smre as smre
    >>> y, x = np.mgrid[-32:32, -32:32]
    >>> counts = np.random.default_rng(0).poisson(2 + 15 * np.exp(-(y**2 + x**2) / 4))
    >>> supported = smre.evidence_map(counts, smre.GaussianPSF(3, unit="px")) > 1
    >>> bool(supported[32, 32]), bool(supported[:24].any())
    (True, False)
    """
    return finish(find_evidence(image, make_settings(psf=psf, **options))).strength


def find_evidence(image: Any, settings: Settings, index: Index | None = None) -> Run[Evidence]:
    """Check the image against the settings now, and give the run that maps it tile by tile.

    With the `index` of a slice it maps that frame alone, under the whole stack's noise and PSF.
    """
    stack = raw_stack(image, settings)
    channel, position = (None, None) if index is None else stack.locate(index)
    shape = stack.layout.shape if index is None else stack.frame_shape
    require_memory(
        math.prod(shape) * _BYTES_PER_PIXEL,
        f"The evidence for an image of shape {shape}",
        "Map a region of it, or a slice at a time.",
    )
    return _run(prepare(stack, require_raw=True, only=channel), position, shape)


def _run(preparing: Run[Acquisition], only: Index | None, mapped: tuple[int, ...]) -> Run[Evidence]:
    acquisition = yield from preparing
    stack = acquisition.stack
    shape, confidence = stack.frame_shape, stack.settings.confidence
    positions = list(np.ndindex(stack.grid)) if only is None else [only]
    levels, windows = stack.settings.levels, stack.settings.windows
    channels = list(acquisition.channels.values())
    alone = [Search.of(shape, levels, channel.optics, windows) for channel in channels]
    together = with_thresholds(alone, len(positions) * math.prod(shape), confidence)
    searches = dict(zip(channels, together, strict=True))
    passes = len(positions) * sum(len(search.levels) for search in together)
    core = core_shape(shape, stack.settings, always=True)
    steps, done = passes * tile_count(shape, core), 0

    maps = [np.zeros(mapped, kind) for kind in (np.float32, np.uint16)]
    for (channel, search), position in itertools.product(searches.items(), positions):
        frames = [stack.arranged(m)[channel.index + position] if only is None else m for m in maps]
        for tile in tiles(shape, core, search.margin):
            strongest, finest = (frame[tile.core] for frame in frames)
            for level, scores in _scores(search, channel, position, tile.block):
                strongest[...] = scores[tile.core_in_block]
                finest[(strongest > 1) & (finest == 0)] = level
                done += 1
                yield Progress(stage="Looking for evidence", fraction=done / steps)
    space = stack.layout.space if only is None else tuple(range(len(shape)))
    return Evidence(maps[0], maps[1], confidence, space, acquisition.notes)


def _scores(
    search: Search, channel: Channel, position: Index, block: Region
) -> Iterator[tuple[int, np.ndarray]]:
    """A feature must stand out in the photons, and also with any shading divided out."""
    data = channel.observe(position, block)
    if (flattened := channel.detector_at(position, block).flattened(data)) is None:
        yield from search.best_scores(data)
        return
    flat, excess = flattened
    both = zip(search.best_scores(data), search.best_scores(flat), strict=True)
    for (level, scores), (_, flat_scores) in both:
        yield level, np.minimum(scores, flat_scores / np.sqrt(excess))
