"""The tests by which proposed objects are kept, removed or split."""

import math
from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np
import scipy

from napari_smre.imaging.objects.blur import (
    AXIAL_SIZE,
    CENTRE,
    LIGHT,
    SIZE,
    add_image,
)
from napari_smre.imaging.objects.errors import Estimate, Linearised, estimate
from napari_smre.imaging.objects.likelihood import total_widths
from napari_smre.imaging.objects.scene import WIDER, Group, Scene

# Gaps are in FWHM of the images. Objects within the first are fitted together, and within the last
# are one.
_TOUCHING, _MOST_TOUCHING, _RESOLVED = 2.0, 4, 0.7
# Within this gap of a known object there are few places to look, so less significance will do.
CLOSE, _BESIDE = 1.5, 4.3
# A pair must gain this many times the χ² that it leaves.
_EXPLAINED = 2.0
# A second object of this significance may be there. This share of its effect joins the errors.
_POSSIBLE, _OF_SECOND = 3.8, 0.6
# A pair is one if a third between them has this significance and share of the dimmer's light.
_BRIDGE_SIGNIFICANCE, _BRIDGE_SHARE = 2.0, 0.5
# Within this gap a pair looks like one long object, and the data must speak against that third.
_OVERLAPPING = 0.93
# An object lower than this share of a neighbour's tail may be an error of the PSF.
_ABOVE_TAILS = 0.25
_MOST_TESTS = 3


class Selection:
    """Keeps only objects that are significant and distinct, and each one's latest estimate."""

    def __init__(self, scene: Scene, threshold: float) -> None:
        self._scene, self._threshold = scene, threshold
        self._beside = min(threshold, _BESIDE)
        self._proposed: dict[int, np.ndarray] = {}
        self._split: set[int] = set()
        self._estimates: dict[int, Estimate] = {}
        self.significance: dict[int, float] = {}
        # What to add to the errors of an object that may well be two.
        self.doubt: dict[int, np.ndarray] = {}

    def estimate(self, number: int) -> Estimate:
        if number not in self._estimates:
            self._estimates[number] = estimate(self._scene, number)
        return self._estimates[number]

    def untried(
        self, peaks: Iterable[np.ndarray]
    ) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
        """The peaks that are new, and not merely finer ones seen at a wider scale.

        Those on the flank of an object come apart, each with that object's number.
        """
        scene, free = self._scene, np.empty((0, 6))
        flanking: list[tuple[int, np.ndarray]] = []
        for scale, found in enumerate(peaks):
            if not len(found):
                continue
            widths = total_widths(found[0], scene.blur)
            before = self._proposed.get(scale, np.empty((0, 6)))
            ratios = scene.widths[:, 2] / widths[2]
            finer = scene.objects[scene.alive & (ratios * WIDER <= 1)]
            others = scipy.spatial.KDTree(np.concatenate([free, before, finer])[:, CENTRE] / widths)
            found = found[others.query(found[:, CENTRE] / widths)[0] > _RESOLVED]
            self._proposed[scale] = np.concatenate([before, found])
            is_free = np.ones(len(found), bool)
            alike = np.flatnonzero(scene.alive & (ratios < WIDER) & (ratios * WIDER > 1))
            if alike.size:
                centres = scene.objects[alike][:, CENTRE]
                _, nearest = scipy.spatial.KDTree(centres / widths).query(found[:, CENTRE] / widths)
                apart = (found[:, CENTRE] - centres[nearest]) / (
                    widths + scene.widths[alike[nearest]]
                )
                is_free = 2 * np.linalg.norm(apart, axis=1) > CLOSE
                flanking += zip(alike[nearest][~is_free].tolist(), found[~is_free], strict=True)
            free = np.concatenate([free, found[is_free]])
        return free, flanking

    def settle(self, added: np.ndarray) -> Iterator[float]:
        """Fit new objects from the strongest, then test them from the weakest."""
        for done, number in enumerate(added.tolist()):
            self._refit(number)
            yield done / len(added) / 2
        scene = self._scene
        heights = scene.objects[added, LIGHT] / np.sqrt(scene.widths[added].prod(axis=1))
        queue = deque(added[np.argsort(heights)].tolist())
        waiting, tested = set(queue), dict.fromkeys(queue, 0)
        while queue:
            number = queue.popleft()
            waiting.remove(number)
            tested[number] = tested.get(number, 0) + 1
            for other in self._test(number):
                if other not in waiting and tested.get(other, 0) < _MOST_TESTS:
                    queue.append(other)
                    waiting.add(other)
            yield 1 - min(len(queue) / len(added), 1) / 2

    def split(self, flanking: list[tuple[int, np.ndarray]]) -> Iterator[None]:
        """Try two objects for each with a peak on its flank, and for each that is not round."""
        scene = self._scene
        for number, peak in flanking:
            yield
            if scene.alive[number]:
                self._try_pair(number, np.array([scene.objects[number], peak]))
        for number in np.flatnonzero(scene.alive).tolist():
            yield
            if number in self._split or not scene.alive[number]:
                continue
            if (axis := self._long_axis(self.estimate(number))) is not None:
                self._split.add(number)
                pair = np.tile(scene.objects[number], (2, 1))
                pair[:, CENTRE] += np.outer([-0.35, 0.35], axis * scene.widths[number])
                pair[:, [LIGHT, SIZE, AXIAL_SIZE]] /= 2
                self._try_pair(number, pair)

    def _long_axis(self, found: Estimate) -> np.ndarray | None:
        """In a volume it may be Z, where the free axial size hides a pair."""
        blur = self._scene.blur
        excess = found.parameters[AXIAL_SIZE] - found.parameters[SIZE] * blur.axial_stretch
        if blur.ndim == 3 and excess > (_RESOLVED * blur.fwhm[0] / 2) ** 2:
            return np.array([1.0, 0.0, 0.0])
        return found.long_axis

    def _try_pair(self, number: int, pair: np.ndarray) -> None:
        """Two objects must explain most of what one did not. Else a disc would fall to pieces."""
        scene = self._scene
        members, _, patch = scene.group(number, _TOUCHING, _MOST_TOUCHING)
        single = scene.objects[members]
        double = np.concatenate([pair, single[1:]])
        deviance, background = scene.fit(patch, double)
        gain = scene.fit(patch, single)[0] - deviance
        if gain < _POSSIBLE**2:
            return
        linear = Linearised.of(scene, patch, double, background, spare=1)
        profiles = linear.jacobian[[0, scene.limits.shape[1]]]
        under = np.any(profiles > profiles.max(axis=1, keepdims=True) / 10, axis=0)
        excess = linear.excess(under)
        if gain < _POSSIBLE**2 + excess / _EXPLAINED:
            return
        add_image(linear.jacobian[-1:], patch.box, double[:2].mean(axis=0), 1.0, scene.blur)
        root, gradient = linear.step(scene, double)
        dimmer = int(double[1, LIGHT] < double[0, LIGHT])
        error = root[-1, -1] / double[dimmer, LIGHT]
        share, widths = gradient[-1] * error, [total_widths(row, scene.blur) for row in double[:2]]
        if _gaps(double[:2], np.array(widths))[0] < _OVERLAPPING:
            is_pair = share + error < 2 * _BRIDGE_SHARE
        else:
            is_pair = gradient[-1] < _BRIDGE_SIGNIFICANCE or share < _BRIDGE_SHARE
        if gradient[-1] < 2 * _BRIDGE_SIGNIFICANCE:
            doubt = np.zeros(6)
            doubt[LIGHT] = double[dimmer, LIGHT]
            doubt[CENTRE] = (
                np.abs(double[0, CENTRE] - double[1, CENTRE])
                * doubt[LIGHT]
                / double[:2, LIGHT].sum()
            )
            self.doubt[number] = _OF_SECOND * doubt
        if is_pair and gain > self._beside**2 + _EXPLAINED * excess:
            known = len(scene.alive)
            self._update(members, np.delete(double, dimmer, axis=0))
            deque(self.settle(scene.add(double[dimmer : dimmer + 1])), maxlen=0)
            if scene.alive[known] and scene.alive[number]:
                self.doubt.pop(number, None)

    def _update(self, members: np.ndarray, objects: np.ndarray) -> None:
        self._scene.update(members, objects)
        for member in members.tolist():
            self._estimates.pop(member, None)

    def _refit(self, number: int) -> tuple[Group, float, np.ndarray]:
        """Fit an object with those that it touches, in a patch that follows its size."""
        scene = self._scene
        for _ in range(4):
            group, width = scene.group(number, _TOUCHING, _MOST_TOUCHING), scene.widths[number, 2]
            objects = scene.objects[group.members]
            deviance, background = scene.fit(group.patch, objects)
            scene.update(group.members, objects)
            if 0.7 < scene.widths[number, 2] / width < 1.3:
                break
        return group, deviance, background

    def _test(self, number: int) -> list[int]:
        """Keep or remove an object. Gives the neighbours for which that changes things."""
        scene, is_new = self._scene, number not in self.significance
        group, deviance, background = self._refit(number)
        members, patch = group.members, group.patch
        objects, without = scene.objects[members], scene.objects[members[1:]]
        linear = Linearised.of(scene, patch, objects, background)
        gain = scene.fit(patch, without)[0] - deviance
        significance = math.sqrt(max(gain, 0) / linear.dispersion())
        is_beside = len(members) > 1 and group.gaps[1] < CLOSE
        needed = self._beside if is_beside else self._threshold
        if significance >= needed and self._is_distinct(members, linear):
            self.significance[number] = significance
            self._estimates.pop(number, None)
            earlier = [k for k in members[1:].tolist() if k in self._estimates]
            return earlier if is_new else []
        scene.alive[number] = False
        self._update(members[1:], without)
        return members[1:].tolist()

    def _is_distinct(self, members: np.ndarray, linear: Linearised) -> bool:
        """Whether the first object is more than a part of a neighbour."""
        if len(members) == 1:
            return True
        scene, each = self._scene, self._scene.limits.shape[1]
        objects, widths = scene.objects[members], scene.widths[members]
        profiles = linear.jacobian[: len(members) * each : each]
        heights = objects[:, LIGHT] * profiles[:, profiles[0].argmax()]
        is_resolved = _gaps(objects, widths).min() >= _RESOLVED
        return bool(is_resolved and heights[0] >= _ABOVE_TAILS * heights[1:].sum())


def _gaps(objects: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """From the first object to each other one, in the mean FWHM of their images."""
    apart = (objects[1:, CENTRE] - objects[0, CENTRE]) / (widths[1:] + widths[0])
    return 2 * np.linalg.norm(apart, axis=1)
