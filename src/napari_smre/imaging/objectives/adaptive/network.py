"""A small network that decides, from place to place, how far to deconvolve and where to smooth.

It is fitted by least squares to simulated specimens, so it gives the mean of those that could have
made the data: what they leave open comes out blurred. training/ makes its weights.
"""

from collections.abc import Iterator
from functools import cache, partial
from importlib.resources import files

import numpy as np

from napari_smre.imaging.objectives.adaptive.clues import Clues, squashed, views
from napari_smre.imaging.objectives.adaptive.layers import add_filtered, add_mixed
from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.smoothing import gaussian
from napari_smre.imaging.threads import side_by_side

# For each round, the gaps in pixels between the taps of each of its layers.
GAPS = ((1, 2, 4, 1), (1, 3, 6, 2), (1, 2, 1))
# Pixels whose clues are stacked at a time, so that they stay in the cache.
_STRIP = 16_000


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

    def steps(self) -> Iterator[None]:
        weights, (planes, rows, columns) = self._weights, self._shape
        state = np.zeros((planes, rows, weights["read"].shape[1], columns), np.float32)
        height = max(_STRIP // columns, 1)
        strips = [(z, slice(y, y + height)) for z in range(planes) for y in range(0, rows, height)]
        layers = zip(weights["taps"], weights["biases"], strict=True)
        for number, gaps in enumerate(GAPS):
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
        """The misfit under each of `views`, in standard deviations of the noise."""
        grid = self._scene.grid
        misfit = self._scene.misfit(grid.blur(self.field()))
        misfit *= self._clues.precision
        transfer = np.ones(1, np.float32) if grid.transfer is None else grid.transfer
        misfit, seen = grid.transfer_of(misfit), []
        for view in views(transfer):
            # A real transform holds all but its first and last columns twice.
            power = np.broadcast_to(np.abs(view) ** 2, misfit.shape)
            once = power[..., :: max(power.shape[-1] - 1, 1)].sum()
            deviation = np.sqrt((2 * power.sum() - once) / grid.size, dtype=np.float32)
            seen.append(grid.kernel_of(misfit * view)[grid.image] / (2 * deviation))
        return seen

    def _changes(self, at: tuple[int, slice]) -> list[np.ndarray]:
        """How the picture differs from the start, and the planes on either side from it."""
        picture, (plane, rows) = self._picture.reshape(self._shape), at
        unit, own = self._part(self._clues.unit, at), picture[at]
        sides = np.clip([plane - self._strides[0], plane + self._strides[0]], 0, len(picture) - 1)
        changes = [own - self._part(self._clues.start, at)]
        changes += [picture[side, rows] - own for side in sides]
        return [squashed(change / unit) for change in changes]

    def _read(
        self, number: int, state: np.ndarray, seen: list[np.ndarray], at: tuple[int, slice]
    ) -> None:
        clues = self._clues
        shown = [self._part(field, at) for field in (*clues.offers, *clues.context)]
        shown += [squashed(self._part(view, at)) for view in seen]
        stack = _stacked(*shown, *self._changes(at), *clues.optics)
        add_mixed(state[at], self._weights["read"][number], stack)

    def _mend(
        self,
        number: int,
        state: np.ndarray,
        seen: list[np.ndarray],
        mended: np.ndarray,
        at: tuple[int, slice],
    ) -> None:
        clues, part = self._clues, partial(self._part, at=at)
        offers = [*map(part, clues.offers), *(squashed(part(v) * part(clues.noise)) for v in seen)]
        stack = _stacked(*offers, *self._changes(at), 0.5)
        shares = np.broadcast_to(self._weights["usual"][number, :, None], stack.shape).copy()
        add_mixed(shares, self._weights["write"][number], state[at])
        picture = part(self._picture) + part(clues.unit) * np.einsum("ycx,ycx->yx", shares, stack)
        mended[at] = (picture + np.sqrt(picture**2 + part(clues.softness) ** 2)) / 2

    def _part(self, field: np.ndarray, at: tuple[int, slice]) -> np.ndarray:
        return field.reshape(self._shape)[at]


def _stacked(*channels: np.ndarray | float) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*channels), 1, dtype=np.float32)
