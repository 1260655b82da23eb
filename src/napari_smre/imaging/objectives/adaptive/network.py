"""A small network that decides, from place to place, how far to deconvolve and where to smooth.

It is fitted by least squares to simulated specimens, so it gives the mean of those that could have
made the data: what they leave open comes out blurred. A head on its last state gives their spread.
training/ makes its weights.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from importlib.resources import files
from typing import NamedTuple

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.objectives.adaptive.cells import Cells
from napari_smre.imaging.objectives.adaptive.excitation import Excitation
from napari_smre.imaging.objectives.adaptive.features import QUANTUM, Features, sharpening, squashed
from napari_smre.imaging.objectives.adaptive.layers import Strip, add_filtered, add_mixed, mixed
from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.threads import side_by_side

# For each round, the dilation in cells of each of its layers.
DILATIONS = ((1, 2, 1, 2), (1, 3, 1, 1), (1, 2, 1, 1))
# Cells whose features are stacked at a time, so that they stay in the cache.
_STRIP = 4000


class Errors(NamedTuple):
    """At each pixel, the specimen's standard deviation about the picture, and its 95% interval."""

    deviation: np.ndarray
    low: np.ndarray
    high: np.ndarray


@cache
def weights_for(ndim: int) -> dict[str, np.ndarray]:
    with (files(__package__) / f"weights_{ndim}d.npz").open("rb") as file, np.load(file) as stored:
        return {name: stored[name].astype(np.float32) for name in stored}


class Network:
    """Each round reads the picture's residual, passes it through its layers, and mends the picture.

    The layers work within planes. Planes meet through the blur, and see their neighbours' picture.
    """

    def __init__(self, scene: Scene, features: Features, origin: Sequence[int]) -> None:
        """`origin` is where the scene starts in its frame."""
        self._scene, self._cells = scene, Cells(features.start.shape, origin)
        self._weights = weights_for(self._cells.ndim)
        self._optics, self._precision = features.optics, features.precision
        self._field, self._details = features.surround, len(features.details)
        self._fixed = np.concatenate([*map(self._cells.of, features.details + features.context)], 2)
        self._start, self._unit, self._noise, self._softness = map(
            self._cells.of, (features.start, features.unit, features.noise, features.softness)
        )
        self._picture = self._start
        self._field[scene.grid.image] = features.start
        gain = scene.grid.gain
        self._deviations = [_deviation(p, scene.grid) for p in (gain, gain * sharpening(gain) ** 2)]
        planes, rows, columns = self._cells.grid
        self._state = np.zeros((planes, rows, self._weights["read"].shape[1], columns), np.float32)
        height = max(_STRIP // columns, 1)
        self._strips = [
            (z, slice(y, y + height)) for z in range(planes) for y in range(0, rows, height)
        ]

    def steps(self) -> Iterator[None]:
        weights, state, pixels = self._weights, self._state, self._picture.size
        layers = zip(weights["kernels"], weights["biases"], strict=True)
        excitation = Excitation(self._cells.grid, self._strips)
        for number, dilations in enumerate(DILATIONS):
            if number:
                excitation.add(
                    state, *(weights[n][number - 1] for n in ("squeeze", "gate", "excite"))
                )
            views = self._residual_views()
            side_by_side([partial(self._read, number, views, at) for at in self._strips], pixels)
            for dilation in dilations:
                add_filtered(state, *next(layers), dilation)
                yield
            mended = np.empty_like(self._picture)
            jobs = [partial(self._mend, number, views, mended, at) for at in self._strips]
            side_by_side(jobs, pixels)
            self._picture = mended
            self._field[self._scene.grid.image] = self._cells.image(mended)
            self._scene.mirror(self._field)

    def field(self) -> np.ndarray:
        """The picture so far, on the whole grid. The next step changes it."""
        return self._field

    def contrast(self) -> np.ndarray:
        """The size of the local contrast and noise together, on the image."""
        return self._cells.image(self._unit)

    def errors(self) -> Errors:
        """Those of the picture after the last step."""
        fields = [np.empty_like(self._picture) for _ in Errors._fields]
        jobs = [partial(self._predict_errors, fields, at) for at in self._strips]
        side_by_side(jobs, self._picture.size)
        return Errors(*map(self._cells.image, fields))

    def _residual_views(self) -> list[np.ndarray]:
        """Both views of the residual, in units of two standard deviations of the noise."""
        grid = self._scene.grid
        residual = self._scene.residual(grid.blur(self._field))
        residual *= self._precision
        spectrum = grid.transfer_of(residual)
        if grid.transfer is not None:
            spectrum *= grid.transfer.conj()
        sharper = spectrum * sharpening(grid.gain)
        return [
            self._cells.of(grid.kernel_of(view)[grid.image]) / (2 * deviation)
            for view, deviation in zip((spectrum, sharper), self._deviations, strict=True)
        ]

    def _changes(self, at: Strip) -> list[np.ndarray]:
        """How the picture differs from the start, and the planes on either side from it."""
        (plane, rows), own, last = at, self._picture[at], len(self._picture) - 1
        changes = [own - self._start[at]]
        if last:
            sides = max(plane - 1, 0), min(plane + 1, last)
            changes += [self._picture[side, rows] - own for side in sides]
        return [squashed(change / self._unit[at]) for change in changes]

    def _read(self, number: int, views: list[np.ndarray], at: Strip) -> None:
        news = [*(squashed(view[at]) for view in views), *self._changes(at)]
        state, fixed, stack = self._state[at], self._fixed[at], np.concatenate(news, 1)
        of_fixed, of_news = np.hsplit(self._weights["read"][number], [fixed.shape[1]])
        biases = self._weights["read_optics"][number] @ self._optics
        add_mixed(state, of_fixed * QUANTUM, fixed, biases)
        add_mixed(state, of_news[:, : stack.shape[1]], stack)

    def _mend(self, number: int, views: list[np.ndarray], mended: np.ndarray, at: Strip) -> None:
        news = [*(squashed(view[at] * self._noise[at]) for view in views), *self._changes(at)]
        stack = np.concatenate([self._fixed[at][:, : 4 * self._details] * QUANTUM, *news], 1)
        used = np.r_[: stack.shape[1], -4:0]
        weights, biases = (self._weights[name][number, used] for name in ("write", "write_biases"))
        shares = _by_field(mixed(weights, biases, self._state[at]))
        change = np.einsum("yfcx,yfcx->ycx", shares[:, :-1], _by_field(stack)) + shares[:, -1] / 2
        picture = self._picture[at] + self._unit[at] * change
        mended[at] = (picture + np.sqrt(picture**2 + self._softness[at] ** 2)) / 2

    def _predict_errors(self, fields: list[np.ndarray], at: Strip) -> None:
        weights, picture, unit = self._weights, self._picture[at], self._unit[at]
        local = [
            squashed((picture - self._start[at]) / unit),
            np.minimum(np.log(picture / unit + 0.1), 5) / 2,
            np.log(self._noise[at]) / 2,
        ]
        hidden = mixed(weights["head_state"], weights["head_biases"], self._state[at])
        add_mixed(hidden, weights["head_local"], np.concatenate(local, 1))
        np.maximum(hidden, 0, out=hidden)
        logs = mixed(weights["head_write"], weights["head_write_biases"], hidden)
        size, down, up = _by_field(np.exp(logs.clip(-6, 6))).swapaxes(0, 1)
        reach = unit * size
        fields[0][at] = reach / 2
        fields[1][at] = picture * np.exp(-reach * down / (picture + 1e-6 * unit))
        fields[2][at] = picture + reach * up


def _by_field(channels: np.ndarray) -> np.ndarray:
    """A strip with axes (rows, fields, a cell's pixels, columns)."""
    return channels.reshape(len(channels), -1, 4, channels.shape[-1])


def _deviation(power: np.ndarray, grid: Grid) -> np.float32:
    """That of unit noise under a filter with this squared transfer."""
    # A real transform holds all but its first and last columns twice.
    once = power[..., :: max(power.shape[-1] - 1, 1)].sum()
    return np.float32(np.sqrt((2 * power.sum() - once) / grid.size))
