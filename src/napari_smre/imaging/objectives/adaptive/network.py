"""A small network that decides, from place to place, how far to deconvolve and where to smooth.

It is fitted by least squares to simulated specimens, so it gives the mean of those that could have
made the data: what they leave open comes out blurred. training/ makes its weights.
"""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from importlib.resources import files

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.objectives.adaptive.clues import QUANTUM, Clues, sharpening, squashed
from napari_smre.imaging.objectives.adaptive.layers import Strip, add_filtered, add_mixed
from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.objectives.adaptive.survey import Survey
from napari_smre.imaging.smoothing import gaussian
from napari_smre.imaging.threads import side_by_side

# For each round, the gaps in pixels between the taps of each of its layers.
GAPS = ((1, 2, 4, 1), (1, 3, 6, 2), (1, 2, 1))
# Pixels whose clues are stacked at a time, so that they stay in the cache.
_STRIP = 32_000


@cache
def weights_for(ndim: int) -> dict[str, np.ndarray]:
    with (files(__package__) / f"weights_{ndim}d.npz").open("rb") as file, np.load(file) as stored:
        return {name: stored[name].astype(np.float32) for name in stored}


class Network:
    """Each round reads the picture's misfit, passes it through its layers, and mends the picture.

    The layers work within planes. Planes meet through the blur, and see their neighbours' picture.
    """

    def __init__(self, scene: Scene, clues: Clues) -> None:
        self._scene, self._clues, self._picture = scene, clues, clues.start
        self._surround = clues.surround
        is_long = np.array(clues.start.shape) > 1
        self._weights = weights_for(max(int(is_long.sum()), 1))
        self._shape = (1, 1, 1, *np.compress(is_long, clues.start.shape).tolist())[-3:]
        self._strides = (1, 1, 1, *clues.strides[is_long].tolist())[-3:]
        gain = scene.grid.gain
        self._deviations = [_deviation(p, scene.grid) for p in (gain, gain * sharpening(gain) ** 2)]

    def steps(self) -> Iterator[None]:
        weights, (planes, rows, columns) = self._weights, self._shape
        state = np.zeros((planes, rows, weights["read"].shape[1], columns), np.float32)
        height = max(_STRIP // columns, 1)
        strips = [(z, slice(y, y + height)) for z in range(planes) for y in range(0, rows, height)]
        layers = zip(weights["taps"], weights["biases"], strict=True)
        survey = Survey(self._shape, self._strides, strips)
        for number, gaps in enumerate(GAPS):
            if number:
                survey.add(state, *(weights[n][number - 1] for n in ("notice", "weigh", "tell")))
            seen, pixels = self._misfit_views(), self._picture.size
            side_by_side([partial(self._read, number, state, seen, at) for at in strips], pixels)
            for gap in gaps:
                add_filtered(state, *next(layers), (gap * self._strides[1], gap * self._strides[2]))
                yield
            mended = np.empty(self._shape, np.float32)
            jobs = [partial(self._mend, number, state, seen, mended, at) for at in strips]
            side_by_side(jobs, pixels)
            self._picture = mended.reshape(self._picture.shape)
            del seen, jobs
        # Pixels a stride apart go through the layers together, and would differ from the next set.
        self._picture = gaussian(self._picture, 0.5 * (self._clues.strides - 1) ** 0.75)
        del self._clues  # A draft may still refer to this network.

    def field(self) -> np.ndarray:
        """The picture so far, on the whole grid."""
        field = self._surround.copy()
        field[self._scene.grid.image] = self._picture
        return field

    def _misfit_views(self) -> list[np.ndarray]:
        """Both views of the misfit, in units of two standard deviations of the noise."""
        grid, (plain, sharp) = self._scene.grid, self._deviations
        misfit = self._scene.misfit(grid.blur(self.field()))
        misfit *= self._clues.precision
        misfit = grid.transfer_of(misfit)
        if grid.transfer is not None:
            misfit *= grid.transfer.conj()
        sharper = grid.kernel_of(misfit * sharpening(grid.gain))[grid.image] / (2 * sharp)
        return [grid.kernel_of(misfit)[grid.image] / (2 * plain), sharper]

    def _changes(self, at: Strip) -> list[np.ndarray]:
        """How the picture differs from the start, and the planes on either side from it."""
        picture, (plane, rows) = self._picture.reshape(self._shape), at
        unit, own = self._part(self._clues.unit, at), picture[at]
        sides = np.clip([plane - self._strides[0], plane + self._strides[0]], 0, len(picture) - 1)
        changes = [own - self._part(self._clues.start, at)]
        changes += [picture[side, rows] - own for side in sides]
        return [squashed(change / unit) for change in changes]

    def _read(self, number: int, state: np.ndarray, seen: list[np.ndarray], at: Strip) -> None:
        clues = self._clues
        news = [*(squashed(self._part(view, at)) for view in seen), *self._changes(at)]
        stack = self._stacked([*clues.offers, *clues.context], [*news, *clues.optics], at)
        add_mixed(state[at], self._weights["read"][number], stack)

    def _mend(
        self, number: int, state: np.ndarray, seen: list[np.ndarray], mended: np.ndarray, at: Strip
    ) -> None:
        clues, part = self._clues, partial(self._part, at=at)
        news = [*(squashed(part(view) * part(clues.noise)) for view in seen), *self._changes(at)]
        stack = self._stacked(clues.offers, [*news, 0.5], at)
        shares = np.broadcast_to(self._weights["usual"][number, :, None], stack.shape).copy()
        add_mixed(shares, self._weights["write"][number], state[at])
        picture = part(self._picture) + part(clues.unit) * np.einsum("ycx,ycx->yx", shares, stack)
        mended[at] = (picture + np.sqrt(picture**2 + part(clues.softness) ** 2)) / 2

    def _stacked(
        self, packed: Sequence[np.ndarray], others: Sequence[np.ndarray | float], at: Strip
    ) -> np.ndarray:
        """A strip of the clues' own fields, and then the others, as channels."""
        rows, columns = self._part(packed[0], at).shape
        stack = np.empty((rows, len(packed) + len(others), columns), np.float32)
        for channel, field in enumerate(packed):
            np.multiply(self._part(field, at), QUANTUM, out=stack[:, channel])
        for channel, other in enumerate(others, len(packed)):
            stack[:, channel] = other
        return stack

    def _part(self, field: np.ndarray, at: Strip) -> np.ndarray:
        return field.reshape(self._shape)[at]


def _deviation(power: np.ndarray, grid: Grid) -> np.float32:
    """That of unit noise under a filter with this squared transfer."""
    # A real transform holds all but its first and last columns twice.
    once = power[..., :: max(power.shape[-1] - 1, 1)].sum()
    return np.float32(np.sqrt((2 * power.sum() - once) / grid.size))
