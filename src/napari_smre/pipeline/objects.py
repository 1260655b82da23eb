"""The table of spots and clusters, for images, volumes and stacks."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from napari_smre.imaging.objects.blur import AXIAL_SIZE, CENTRE, LIGHT, SIZE, Blur
from napari_smre.imaging.objects.candidates import least_significance
from napari_smre.imaging.objects.errors import own_widths
from napari_smre.imaging.objects.scene import PATCH_WIDTHS
from napari_smre.imaging.objects.search import Objects, search
from napari_smre.imaging.optics import FWHM_PER_SIGMA
from napari_smre.pipeline.acquisition import Acquisition, Channel, prepare, raw_stack
from napari_smre.pipeline.adapters import map_progress
from napari_smre.pipeline.restore import takes_settings
from napari_smre.pipeline.result import Progress, Run, finish
from napari_smre.pipeline.settings import Settings, make_settings
from napari_smre.pipeline.stack.frames import Index
from napari_smre.pipeline.stack.tiles import Tile, core_shape, tile_count, tiles
from napari_smre.pipeline.tables import Columns, index_columns, joined, units_per_photon

# An object's own FWHM stays below the larger of these multiples of the widest level and of the PSF.
_OVER_LEVELS, _OVER_PSF = 1.5, 5.0
# The error of the PSF's width, as given and as narrowed, and what that does to an object's light.
_OF_GIVEN, _OF_NARROWED, _IN_LIGHT = 0.01, 0.08, 0.3


@takes_settings
def find_objects(image: Any, psf: Any, **options: Any) -> pd.DataFrame:
    """Spots and clusters, with position, light and size from the raw photons, and their errors.

    Each object is a round Gaussian under the PSF, on a curved background. It is fitted by maximum
    likelihood together with those that it touches. Errors come from the Fisher information, and
    are widened where the shape or the surroundings do not fit, or a neighbour is in doubt.

    Parameters
    ----------
    image : array_like
        The raw line, image, volume or stack, as for `restore`.
    psf : PSF model, array_like, None, or a list of these
        The blur, as for `restore`. With None, sizes are those seen in the image.
    **options
        As for `restore`. ``confidence`` and the largest of the ``levels`` matter here, and those
        that describe the data, such as ``pixel_size``, ``noise`` and ``axes``.

    Returns
    -------
    DataFrame
        One row for each object in each frame and channel. Errors are standard deviations.

        - ``z``, ``y``, ``x`` and their errors, such as ``x_error``, in pixels; the index on each
          other axis, under its letter, such as ``t`` or ``c``.
        - ``light``, ``light_error``: its own, in the image's units; ``background``, per pixel.
        - ``fwhm``, ``fwhm_low``, ``fwhm_high``: its own width without the PSF, and the interval at
          ``confidence``, in ``unit``. A volume has ``axial_fwhm`` and its interval too.
        - ``significance``, in standard deviations. An image or stack of plain fields gives no
          object, with probability ``confidence`` at least.
        - ``flag``: "ridge", "saturated", "incomplete", "irregular", "touching" or "ok". A filament
          is no object, and gives a string of rows of which most are flagged "ridge".

        ``attrs["notes"]`` says what was done to the data and the PSF. ``attrs`` also holds the
        ``pixel_size`` by axis, and the widest lateral ``psf_fwhm`` in pixels.

    Raises
    ------
    ValueError
        If the image is not raw, or it, the PSF or an option is not usable.

    Examples
    --------
    >>> import numpy as np, napari_smre as smre
    >>> y, x = np.mgrid[:64, :64]
    >>> spot = 1000 * np.exp(-((y - 20) ** 2 + (x - 40) ** 2) / 8) / (8 * np.pi)
    >>> counts = np.random.default_rng(0).poisson(2 + spot)
    >>> table = smre.find_objects(counts, smre.GaussianPSF(3, unit="px"))
    >>> table[["y", "x"]].round().to_numpy().tolist()
    [[20.0, 40.0]]
    >>> bool(abs(table.light[0] - 1000) < 3 * table.light_error[0])
    True
    """
    return finish(object_table(image, make_settings(psf=psf, **options)))


def object_table(image: Any, settings: Settings) -> Run[pd.DataFrame]:
    """Check the image against the settings now, and give the run that searches it tile by tile."""
    return _run(prepare(raw_stack(image, settings), require_raw=True))


def _run(preparing: Run[Acquisition]) -> Run[pd.DataFrame]:
    acquisition = yield from preparing
    stack = acquisition.stack
    parts: list[Columns] = []
    shape, settings = stack.frame_shape, stack.settings
    frames = math.prod(stack.grid) * len(acquisition.channels)
    # The margins of a volume's tiles would treble the work.
    core = core_shape(shape, settings, always=len(shape) < 3)
    steps = frames * tile_count(shape, core)

    def progress(done: int, share: float) -> Progress:
        return Progress(stage="Finding objects", fraction=(done + share) / steps)

    for channel in acquisition.channels.values():
        blur, optics = Blur.of(channel.optics), channel.optics
        widest = max(_OVER_LEVELS * max(settings.levels), _OVER_PSF * optics.width)
        threshold = least_significance(shape, blur, (1 - settings.confidence) / frames)
        margin = PATCH_WIDTHS[len(shape)] * np.hypot(widest / np.array(optics.spacing), optics.fwhm)
        for position, tile in itertools.product(
            np.ndindex(stack.grid), tiles(shape, core, margin.astype(int).tolist())
        ):
            data = channel.observe(position, tile.block)
            run = search(data, blur, (widest / FWHM_PER_SIGMA) ** 2, threshold)
            found = yield from map_progress(run, partial(progress, len(parts)))
            parts.append(_columns(found, blur, channel, position, tile))
    table = joined(parts, acquisition)
    table.attrs["psf_fwhm"] = max(c.optics.width for c in acquisition.channels.values())
    return table


def _columns(found: Objects, blur: Blur, channel: Channel, position: Index, tile: Tile) -> Columns:
    """The objects in a tile's core, in the order of the scan and in the user's units."""
    stack, settings, ndim = channel.scan.stack, channel.settings, blur.ndim
    centres = found.parameters[:, CENTRE[-ndim:]] + tile.origin
    pixels = np.clip(np.rint(centres), 0, np.array(stack.frame_shape) - 1).astype(int)
    first, end = np.transpose([(span.start, span.stop) for span in tile.core])
    rows = np.lexsort(pixels.T[::-1])
    rows = rows[np.all((first <= pixels[rows]) & (pixels[rows] < end), axis=1)]
    values, errors = found.parameters[rows], found.errors[rows]
    psf_error = _OF_NARROWED if (channel.psf_scale or 1) < 1 else _OF_GIVEN
    scale = units_per_photon(channel, position, tile.core)[tuple((pixels[rows] - first).T)]

    columns = index_columns(stack, channel.index, position)
    letters = [stack.layout.axes[axis].lower() for axis in stack.layout.frame]
    columns |= zip(letters, centres[rows].T, strict=True)
    for letter, parameter in zip(letters, CENTRE[-ndim:], strict=True):
        columns[f"{letter}_error"] = errors[:, parameter]
    columns |= {
        "light": scale * values[:, LIGHT],
        "light_error": scale * np.hypot(errors[:, LIGHT], _IN_LIGHT * psf_error * values[:, LIGHT]),
        "background": scale * (found.background[rows] - channel.detector.pedestal),
    }
    pixel = np.broadcast_to(settings.pixel_size or 1.0, ndim)
    deviations = ndtri((1 + settings.confidence) / 2)
    sizes = [("fwhm", SIZE, pixel.min()), ("axial_fwhm", AXIAL_SIZE, pixel[0])]
    for name, size, unit in sizes[: 1 + (ndim == 3)]:
        widths = own_widths(values, errors, size, blur, deviations, psf_error)
        columns |= zip((name, f"{name}_low", f"{name}_high"), unit * widths, strict=True)
    return columns | {
        "unit": "nm" if settings.pixel_size else "px",
        "significance": found.significance[rows],
        "flag": found.flags[rows],
    }
