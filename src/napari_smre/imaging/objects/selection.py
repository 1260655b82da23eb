"""The order in which proposed objects are fitted, and then kept, removed or split."""

import itertools
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from napari_smre.imaging.objects.blur import AXIAL_SIZE, CENTRE, LIGHT, SIZE
from napari_smre.imaging.objects.errors import Estimate, estimate, is_rough
from napari_smre.imaging.objects.likelihood import total_widths
from napari_smre.imaging.objects.scene import WIDER, Group, Scene
from napari_smre.imaging.objects.significance import BESIDE, CLOSE, judge

# Gaps are in FWHM of the images. So many objects within this one are fitted together.
_TOUCHING, _MOST_TOUCHING = 2.0, 4
# Proposals within this gap lead to the same fit.
_SAME = 0.7
# Beyond this gap, peaks of the data themselves stay two whatever their shapes. Later ones may only
# make up for a misfit.
_PLAIN = 1.05
# A pair of less significance is too far from passing to raise a doubt.
_POSSIBLE = BESIDE - 2
_MOST_TESTS = 3


class Fit(NamedTuple):
    group: Group
    objects: np.ndarray
    deviance: float
    background: np.ndarray


class Selection:
    """Keeps only objects that are significant and distinct, and each one's latest estimate."""

    def __init__(self, scene: Scene, threshold: float) -> None:
        self._scene, self._threshold = scene, threshold
        self._proposed: dict[int, np.ndarray] = {}
        self._first_peaks = 0
        self._split: set[int] = set()
        self._estimates: dict[int, Estimate] = {}
        self.significance: dict[int, float] = {}
        # For each object, the errors that come of the tests of others, by those others' numbers.
        # Splits that failed have negative ones.
        self._doubts: defaultdict[int, dict[int, np.ndarray]] = defaultdict(dict)
        self._failed = itertools.count(-1, -1)

    def doubt(self, number: int) -> np.ndarray:
        """The standard deviations that come of other noise keeping other neighbours."""
        return np.max([np.zeros(6), *self._doubts[number].values()], axis=0)

    def estimate(self, number: int) -> Estimate:
        if number not in self._estimates:
            self._estimates[number] = estimate(self._scene, number)
        return self._estimates[number]

    def untried(
        self, peaks: Iterable[tuple[np.ndarray, np.ndarray]]
    ) -> tuple[np.ndarray, list[tuple[int, np.ndarray]]]:
        """The peaks that are new, and not merely finer ones seen at a wider scale.

        Those on the flank of an object come apart, each with that object's number.
        """
        scene, free = self._scene, np.empty((0, 6))
        flanking: list[tuple[int, np.ndarray]] = []
        for scale, (found, is_summit) in enumerate(peaks):
            if not len(found):
                continue
            widths = total_widths(found[0], scene.blur)
            before = self._proposed.get(scale, np.empty((0, 6)))
            ratios = scene.widths[:, 2] / widths[2]
            # One that grew into the light around it may still be there, on top of that.
            before = before[self._hosts(before, widths, ratios >= WIDER) < 0]
            finer = scene.objects[scene.alive & (ratios * WIDER <= 1)]
            others = scipy.spatial.KDTree(np.concatenate([free, before, finer])[:, CENTRE] / widths)
            is_new = others.query(found[:, CENTRE] / widths)[0] > _SAME
            found, is_summit = found[is_new], is_summit[is_new]
            self._proposed[scale] = np.concatenate([before, found])
            hosts = self._hosts(found, widths, (ratios < WIDER) & (ratios * WIDER > 1))
            # The rim of a solid body has peaks too, but no summits.
            wider = self._hosts(found, widths, (ratios >= WIDER) & ~scene.is_haze)
            hosts = np.where(is_summit | (hosts >= 0), hosts, wider)
            flanking += zip(hosts[hosts >= 0].tolist(), found[hosts >= 0], strict=True)
            free = np.concatenate([free, found[hosts < 0]])
        return free, flanking

    def _hosts(self, peaks: np.ndarray, widths: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """For each peak, the number of the nearest allowed object if that is close, or else -1."""
        scene = self._scene
        numbers = np.flatnonzero(scene.alive & allowed)
        if not numbers.size:
            return np.full(len(peaks), -1)
        centres = scene.objects[numbers][:, CENTRE]
        _, nearest = scipy.spatial.KDTree(centres / widths).query(peaks[:, CENTRE] / widths)
        apart = (peaks[:, CENTRE] - centres[nearest]) / (widths + scene.widths[numbers[nearest]])
        return np.where(2 * np.linalg.norm(apart, axis=1) < CLOSE, numbers[nearest], -1)

    def settle(self, added: np.ndarray) -> Iterator[float]:
        """Fit new objects from the strongest, then test them from the weakest."""
        self._first_peaks = self._first_peaks or len(added)
        for done, number in enumerate(added.tolist()):
            self._refit(number, checks_background=True)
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
        scene, whole = self._scene, set()
        for number, peak in flanking:
            yield
            is_open = scene.alive[number] and number not in whole
            if is_open and not self._try_pair(number, np.array([scene.objects[number], peak])):
                whole.add(number)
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
        if blur.ndim == 3 and excess > (_SAME * blur.fwhm[0] / 2) ** 2:
            return np.array([1.0, 0.0, 0.0])
        return found.long_axis

    def _try_pair(self, number: int, pair: np.ndarray) -> bool:
        """Put these two in an object's place, if they pass."""
        scene = self._scene
        members, _, patch = scene.group(number, _TOUCHING, _MOST_TOUCHING)
        single = scene.objects[members]
        double = np.concatenate([pair, single[1:]])
        deviance, background = scene.fit(patch, double)
        gain = scene.fit(patch, single)[0] - deviance
        if gain < _POSSIBLE**2:
            return False
        double[:2] = double[np.argsort(double[:2, LIGHT])]
        verdict = judge(scene, patch, double, background, gain, self._threshold, CLOSE)
        if verdict.margin < 0:
            self._set_doubts(members, next(self._failed), verdict.doubt * (double[1:] - single))
            return False
        self._doubts.pop(number, None)
        self._update(members, double[1:])
        added = scene.add(double[:1])
        deque(self.settle(added), maxlen=0)
        if not scene.alive[added[0]]:
            self._update(members, single)
        return bool(scene.alive[added[0]])

    def _set_doubts(self, members: np.ndarray, cause: int, changes: np.ndarray) -> None:
        for member, change in zip(members.tolist(), np.abs(changes), strict=True):
            self._doubts[member][cause] = change

    def _update(self, members: np.ndarray, objects: np.ndarray) -> None:
        self._scene.update(members, objects)
        for member in members.tolist():
            self._estimates.pop(member, None)

    def _refit(self, number: int, checks_background: bool) -> Fit:
        """Fit an object with those that it touches, in a patch that follows its size."""
        scene = self._scene
        for _ in range(4):
            width = scene.widths[number, 2]
            if checks_background:
                scene.on_rough.discard(number)
            found = self._fit_group(number)
            patch = found.group.patch
            if checks_background and is_rough(scene, patch, found.objects, found.background):
                scene.on_rough.add(number)
                found = self._fit_group(number)
            self._update_untested(found.group.members, found.objects, number)
            if 0.7 < scene.widths[number, 2] / width < 1.3:
                break
        return found

    def _update_untested(self, members: np.ndarray, objects: np.ndarray, own: int) -> None:
        """A trial that may yet fail must not draw the objects that have passed from their fits."""
        rows = [k == own or k not in self.significance for k in members.tolist()]
        self._scene.update(members[rows], objects[rows])

    def _fit_group(self, number: int) -> Fit:
        group = self._scene.group(number, _TOUCHING, _MOST_TOUCHING)
        objects = self._scene.objects[group.members]
        return Fit(group, objects, *self._scene.fit(group.patch, objects))

    def _test(self, number: int) -> list[int]:
        """Keep or remove an object. Gives the neighbours for which that changes things."""
        scene, is_new = self._scene, number not in self.significance
        # Neighbours that were not yet fitted may have passed for a rough background.
        may_be_smooth = is_new and number in scene.on_rough
        group, objects, deviance, background = self._refit(number, may_be_smooth)
        members, patch = group.members, group.patch
        without = (scene.objects[members] if is_new else objects)[1:].copy()
        gain = max(scene.fit(patch, without)[0] - deviance, 0)
        plain_gap = _PLAIN if number < self._first_peaks or not is_new else CLOSE
        verdict = judge(scene, patch, objects, background, gain, self._threshold, plain_gap)
        changes = np.concatenate([np.zeros((1, 6)), objects[1:] - without])
        if len(members) > 1 and group.gaps[1] < CLOSE:
            # Under other noise it would be a part of that neighbour.
            changes[0] = objects[0] - without[0]
            changes[0, LIGHT] = objects[0, LIGHT]
        self._set_doubts(members, number, verdict.doubt * changes)
        if verdict.margin >= 0:
            scene.update(members, objects)
            self.significance[number] = verdict.significance
            self._estimates.pop(number, None)
            earlier = [k for k in members[1:].tolist() if k in self._estimates]
            return earlier if is_new else []
        scene.alive[number] = False
        if is_new:
            self._update_untested(members[1:], without, number)
            return [k for k in members[1:].tolist() if k not in self.significance]
        self._update(members[1:], without)
        return members[1:].tolist()
