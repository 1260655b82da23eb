"""Smoothing along filaments and membranes, only where there is evidence of a direction."""

import itertools
from collections.abc import Iterator

import numpy as np

from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.adaptive.constants import FITTED
from napari_smre.imaging.objectives.adaptive.scene import Scene
from napari_smre.imaging.objectives.adaptive.shapes import coherence
from napari_smre.imaging.objectives.base import Model
from napari_smre.imaging.solver.differences import Differences, second_differences
from napari_smre.imaging.solver.penalty import Penalty
from napari_smre.imaging.solver.pixelwise import Anchor
from napari_smre.imaging.solver.problem import Problem
from napari_smre.imaging.solver.roughness import packed_entries

ROUNDS, STEPS = 2, 10
# In resolved details: the blur that keeps pixel noise out of derivatives.
_DERIVATIVE_BLUR = 0.22
# Squared signal-to-noise ratios at which the powers in `Constants` change nothing.
_USUAL_CURVATURE, _USUAL_CONTRAST = 100.0, 30.0


class Steering:
    """Short solves of ``NLL + ½ Σ zᵀC⁻¹z + ½ Σ μ·(x − atoms)²``, for the second differences z.

    Each takes C from the picture before it. Where `gate`, the evidence for fine detail, is
    closed, C is round and μ holds the atoms, so that noise is never combed into lines.
    """

    def __init__(self, scene: Scene, model: Model, atoms: np.ndarray, gate: np.ndarray) -> None:
        self._scene, self._model, self._atoms, self._gate = scene, model, atoms, gate
        self._optics, grid = scene.optics, scene.grid
        self._differences = Differences(grid, second_differences(self._optics.spacing))
        self._variance = np.ones(1, np.float32)
        if scene.counts:
            self._variance = np.abs(grid.blur(atoms)) + scene.dark

    def steps(self, data: Observation) -> Iterator[Problem]:
        grid, model = self._scene.grid, self._model
        problem = None
        for _ in range(ROUNDS):
            penalty = self._penalty(problem)
            previous, problem = problem, Problem(grid, data, penalty, 1.0, model.level, True)
            problem.start_from(previous or self._atoms)
            del previous, penalty
            for _ in itertools.islice(problem.steps(), STEPS):
                yield problem
            problem.roughness.release()

    def _penalty(self, last: Problem | None) -> Penalty:
        optics, scene = self._optics, self._scene
        picture = last.field() if last else self._atoms
        cost = self._cost(last, picture) if last and scene.counts else None
        smooth = optics.smooth(picture, _DERIVATIVE_BLUR)
        is_line = coherence(smooth, optics.widths, FITTED.coherence_window)
        roundness = 1 - self._gate * is_line ** np.float32(FITTED.coherence_power)
        del is_line
        per_variance = optics.area / self._variance

        spread, energy = self._moments(smooth, per_variance)
        del smooth
        diagonal = np.diag(packed_entries(len(self._differences.stencils)))
        trace = sum(spread[row] for row in diagonal) / len(diagonal)
        floor = (FITTED.line_isotropy + FITTED.round_isotropy * roundness**2) * trace + 1
        for row in diagonal:
            spread[row] += floor
        # The moments give C its shape, and this its size.
        contrast = (picture - scene.background) ** 2 * per_variance + 1
        size = (energy / _USUAL_CURVATURE) ** np.float32(FITTED.curvature_power)
        size *= (contrast / _USUAL_CONTRAST) ** np.float32(FITTED.contrast_power)
        del contrast, energy, per_variance
        size *= 1 + FITTED.round_freedom * roundness
        weight = FITTED.stiffness * (optics.width / 3) ** FITTED.stiffness_power
        spread *= size * self._variance / (weight * (trace + floor))
        del size, trace, floor

        hold = FITTED.hold * (1 + roundness) + FITTED.blind_hold * np.square((1 - self._gate) ** 2)
        hold /= self._variance
        if scene.counts:
            hold *= np.sqrt(np.sqrt(self._variance / (self._atoms + scene.dark)))
        level = self._model.level
        variance = level if scene.counts else 1.0
        step = (
            FITTED.pace * weight / variance * (1 + level**2 * optics.area / variance / 100) ** -0.6
        )
        anchor = Anchor(self._atoms.ravel(), hold.ravel())
        spread = spread.reshape(len(spread), -1)
        return Penalty(self._differences, spread, step, cost=cost, anchor=anchor)

    def _moments(self, smooth: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The local mean of each product of two second differences, and of their squares nearby."""
        curvature = self._curvature(smooth)
        curvature *= np.float32(self._optics.width**2)
        pairs = np.transpose(np.triu_indices(len(curvature)))
        moments = np.empty((len(pairs), *smooth.shape), smooth.dtype)
        for moment, (a, b) in zip(moments, pairs, strict=True):
            np.multiply(curvature[a], curvature[b], out=moment)
            np.multiply(self._optics.smooth(moment, FITTED.direction_window), unit, out=moment)
        energy = np.einsum("i...,i...->...", curvature, curvature) / len(curvature)
        del curvature
        energy = self._optics.smooth(energy, _DERIVATIVE_BLUR)
        return moments, energy * unit + 1

    def _curvature(self, picture: np.ndarray) -> np.ndarray:
        curvature = self._differences.forward(picture)
        curvature *= self._differences.inside()
        return curvature.reshape(-1, *picture.shape)

    def _cost(self, last: Problem, picture: np.ndarray) -> np.ndarray:
        """A quadratic penalty removes ``2J`` photons; a rebate returns them where it did."""
        multipliers = last.roughness.y.reshape(-1, *picture.shape)
        lost = self._optics.smooth(np.sum(multipliers * self._curvature(picture), axis=0), 1.0)
        present = self._optics.smooth(picture, 1.0) + self._scene.dark
        return 1 - np.clip(lost / present, 0, 0.5).ravel()
