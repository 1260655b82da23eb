"""A first picture from round blobs of five sizes, which cannot invent a direction."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

import numba
import numpy as np

from napari_smre.imaging.noise.observation import SATURATED
from napari_smre.imaging.objectives.adaptive.constants import FITTED
from napari_smre.imaging.objectives.adaptive.cosines import (
    analyse,
    corner,
    resampled,
    synthesise,
)
from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.threads import T, in_bands, side_by_side

# Standard deviations of all but the finest atom, in resolved details.
_SIZES = (0.33, 0.66, 1.32, 2.64)
STEPS = 26
# Steps longer than 4/3 diverge under this momentum.
_STEP, _MOMENTUM, _LONGEST_MOVE, _LEAST_LOG = 1.25, 0.96, 0.45, -18.0
# Flattens the back-projector's spectrum, so that fine detail converges sooner.
_FLATTENING = 1.9
# The weight of mirrored or filled-in pixels, which only keep unseen atoms from straying.
_GUESSED = 0.02
# An atom of which the data see less than this share may grow only by this logarithm. There the
# back-projector's negative lobes outweigh the guessed pixels, and would feed it without end.
_HARDLY_SEEN, _MOST_UNSEEN_GROWTH = 0.1, 4.5


class _Layer:
    """The logarithms of all atoms of one size, on a grid about as fine as they are."""

    def __init__(self, scene: Scene, sigma: np.ndarray) -> None:
        self.sigma, self.shape = sigma, scene.canvas.grid_for(1.25 * sigma)
        self.part = corner(self.shape)
        self.transfer = scene.canvas.gaussian(sigma, self.shape)
        self._optics = scene.transfer[self.part]

    @property
    def seen(self) -> np.ndarray:
        return self.transfer * self._optics

    def start(self, log: np.ndarray, price: np.ndarray, restraint: np.ndarray) -> None:
        self.ahead, self._log, self._first = log.copy(), log.copy(), log
        self.price, self._restraint = price, restraint

    def amplitudes(self, refund: float) -> np.ndarray:
        atoms = np.exp(self.ahead)
        if refund:
            atoms *= 1 + refund * self.price
        atoms = analyse(atoms, overwrite=True)
        atoms *= self.transfer
        return atoms

    def move(self, misfit: np.ndarray, coverage: np.ndarray, momentum: float) -> None:
        """One step up the likelihood, given the amplitudes of the back-projected misfit."""
        slope = synthesise(misfit[self.part] * self.transfer)
        fields = (self._log, self.ahead, slope, coverage, self.price, self._restraint, self._first)
        limits = (1 / _LONGEST_MOVE, _LEAST_LOG, _HARDLY_SEEN, _MOST_UNSEEN_GROWTH)
        constants = np.array([_STEP, momentum, *limits, 1], np.float32)
        in_bands(_move, slope.size, slope.size, *(f.reshape(-1) for f in fields), constants)


class Atoms:
    """``x = Σ G_k ∗ u_k`` with ``u_k ≥ 0``, by accelerated multiplicative steps.

    An atom grows only while the residual under it tops its price, which is the dual of a
    multiscale test. Evidence in the band of its size lowers the price, and lets it move further.
    """

    def __init__(
        self, scene: Scene, gates: Sequence[np.ndarray], signals: Sequence[np.ndarray]
    ) -> None:
        """`gates` and `signals` are on the image, one for each size but the coarsest."""
        self._scene, widths = scene, scene.optics.widths
        finest = np.minimum(
            3 * FITTED.finest_atom * (widths / 3) ** FITTED.finest_power, 0.28 * widths
        )
        self._layers = [_Layer(scene, s) for s in (finest, *(size * widths for size in _SIZES))]
        self._weights = np.where(scene.is_measured, np.float32(1), np.float32(_GUESSED))
        weights, data = analyse(self._weights), analyse(scene.values)
        self._coverage = [
            np.maximum(synthesise(weights[layer.part] * layer.seen), _GUESSED)
            for layer in self._layers
        ]
        del weights
        self._start(data, gates, signals)

    def _start(
        self, data: np.ndarray, gates: Sequence[np.ndarray], signals: Sequence[np.ndarray]
    ) -> None:
        scene, canvas, count = self._scene, self._scene.canvas, len(self._layers)
        half_width = 0.5 * scene.optics.widths
        opened = [*(scene.extended(gate) for gate in gates), np.ones((1,) * data.ndim, np.float32)]

        def share(k: int, shape: tuple[int, ...]) -> np.ndarray:
            weight = np.float32(FITTED.first_share ** (count - 1 - k))
            return resampled((opened[k] + np.float32(1e-3)) * weight, shape)

        total = reduce(np.add, (share(k, self._layers[0].shape) for k in range(count)))
        norms = [scene.norm_when_blurred(layer.sigma) for layer in self._layers]
        for k, layer in enumerate(self._layers):
            shape = layer.shape
            near = data[layer.part] * layer.seen * canvas.gaussian(half_width, shape)
            price = FITTED.price + FITTED.surcharge * (1 - resampled(opened[k], shape))
            price *= (norms[k] - norms[-1]) * scene.relative_noise(synthesise(near))
            del near
            light = canvas.smoothed(data, 2.4 * np.hypot(layer.sigma, half_width), shape)
            light = np.maximum(light, scene.dark / 100) * share(k, shape)
            restraint = np.zeros(shape, np.float32)
            if k < count - 1:
                signal = resampled(scene.extended(signals[k] * gates[k]), shape) + 0.125
                restraint += signal ** np.float32(-FITTED.restraint_relief)
                restraint *= FITTED.restraint * FITTED.restraint_growth**k
                del signal
            light /= resampled(total, shape)
            layer.start(np.log(light, out=light), np.minimum(price, 1, out=price), restraint)

    def steps(self) -> Iterator[None]:
        scene = self._scene
        back = scene.transfer * (1 + _FLATTENING) / (scene.transfer**2 + _FLATTENING)
        saturated = scene.state == SATURATED if (scene.state == SATURATED).any() else None
        for step in range(1, STEPS + 1):
            expected = scene.blurred(self._amplitudes(refund=0))
            misfit = scene.values - expected
            if saturated is not None:
                misfit[saturated & (misfit < 0)] = 0
            misfit *= self._weights
            np.maximum(expected, 0, out=expected)
            expected += scene.dark / 10 if scene.counts else scene.dark
            misfit /= expected
            misfit = analyse(misfit, overwrite=True)
            misfit *= back
            momentum = _MOMENTUM * step / (step + 2) if step < STEPS else 0.0
            pairs = zip(self._layers, self._coverage, strict=True)
            self._side_by_side([partial(x.move, misfit, cover, momentum) for x, cover in pairs])
            yield

    def field(self) -> np.ndarray:
        """The sum of the atoms, with the light that their prices took given back."""
        amplitudes = self._amplitudes(FITTED.refund)
        return self._scene.relit(synthesise(amplitudes), 2.0)

    def release(self) -> None:
        """Free the atoms, to which a draft may still refer."""
        del self._layers, self._coverage, self._weights

    def _amplitudes(self, refund: float) -> np.ndarray:
        shape = self._scene.canvas.shape
        total, *others = self._side_by_side([partial(x.amplitudes, refund) for x in self._layers])
        if total.shape != shape:
            total = np.pad(total, [(0, n - m) for n, m in zip(shape, total.shape, strict=True)])
        for layer, atoms in zip(self._layers[1:], others, strict=True):
            total[layer.part] += atoms
        return total

    def _side_by_side(self, jobs: list[Callable[[], T]]) -> list[T]:
        """One job for each layer. The two finest cost most, so they go to different threads."""
        order = (0, 3, 1, 2, 4)
        done = side_by_side([jobs[k] for k in order], self._layers[0].ahead.size)
        return [done[order.index(k)] for k in range(len(jobs))]


@numba.njit(nogil=True, cache=True, fastmath=True, error_model="numpy")
def _move(
    first: int,
    end: int,
    log: np.ndarray,
    ahead: np.ndarray,
    slope: np.ndarray,
    coverage: np.ndarray,
    price: np.ndarray,
    restraint: np.ndarray,
    start: np.ndarray,
    constants: np.ndarray,
) -> None:
    step, momentum, damping, least, hardly_seen, most_growth, one = constants
    log, ahead, slope, start = log[first:end], ahead[first:end], slope[first:end], start[first:end]
    coverage, price, restraint = coverage[first:end], price[first:end], restraint[first:end]
    for i in range(log.size):
        force = slope[i] / coverage[i] - price[i] - restraint[i] * (ahead[i] - start[i])
        move = force * step / (one + step * restraint[i])
        new = max(ahead[i] + move / (one + damping * abs(move)), least)
        new = min(new, start[i] + most_growth) if coverage[i] < hardly_seen else new
        ahead[i] = new + momentum * (new - log[i])
        log[i] = new
