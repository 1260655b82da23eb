"""Choosing `fit`: restore part of the photons, and predict the rest."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import MEASURED, SATURATED, Observation
from napari_smre.imaging.objectives.base import RoughnessObjective
from napari_smre.imaging.threads import side_by_side
from napari_smre.imaging.windows.feasibility import LONE, lone_peaks
from napari_smre.pipeline.result import Progress, Run

_TRAINING_SHARE = 0.6
_ITERATIONS = 40
_RATIO = 2**1.5
_MOST_STEPS = 6
_PROGRESS = Progress(stage="Choosing the fit")


def best_fit(crops: Sequence[Observation], objective: RoughnessObjective) -> Run[float]:
    """The fit whose re-blurred restoration best predicts held-out photons, to three digits."""
    rng = np.random.default_rng(0)
    # A hot pixel is in both parts, and would be rewarded as if it were structure.
    kernel = objective.optics.kernel
    crops = [crop.without(lone_peaks(crop, kernel, sharpest=0.5) > LONE) for crop in crops]
    splits = [_split(crop, rng) for crop in crops]
    counts = crops[0].counts
    dimming = _TRAINING_SHARE if counts else math.sqrt(_TRAINING_SHARE)
    # The same prior on a dimmer image: J is homogeneous of this degree.
    degree = objective.degree
    deviation = math.sqrt(objective.level) if counts else 1.0
    start = 3 * objective.level * deviation ** (degree - 1) * dimming**degree
    objective = replace(objective, level=objective.level * dimming, scale=objective.scale * dimming)

    scores: dict[int, float] = {}
    best = 0
    while pending := [n for n in (best, best - 1, best + 1) if n not in scores]:
        yield _PROGRESS
        jobs = [
            partial(_score, *split, objective, start * _RATIO ** pending[0]) for split in splits
        ]
        scores[pending[0]] = sum(side_by_side(jobs, crops[0].values.size))
        best = min((n for n in scores if abs(n) <= _MOST_STEPS), key=scores.__getitem__)
    below, at, above = (scores[best + n] for n in (-1, 0, 1))
    bend = below - 2 * at + above
    shift = np.clip((below - above) / (2 * bend), -1, 1) if bend > 0 else np.sign(below - above)
    return float(f"{start * _RATIO ** min(best + shift, _MOST_STEPS) / dimming**degree:.3g}")


def _split(data: Observation, rng: np.random.Generator) -> tuple[Observation, np.ndarray]:
    """A dimmer image in its own noise units, and an independent one with the same mean."""
    share = _TRAINING_SHARE
    if data.counts:
        whole = np.rint(data.values.round(6))
        training = rng.binomial(whole.astype(np.int64), share) + share * (data.values - whole)
        held_out = (data.values - training) * share / (1 - share)
        training = np.maximum(training, 0)
        training[data.state == SATURATED] = share * data.values[data.state == SATURATED]
    else:
        noise = rng.standard_normal(data.values.shape) * math.sqrt(1 - share)
        training = math.sqrt(share) * data.values + noise
        held_out = math.sqrt(share) * data.values - noise * share / (1 - share)
    return replace(data, values=training), held_out


def _score(
    training: Observation, held_out: np.ndarray, objective: RoughnessObjective, fit: float
) -> float:
    """The squared error of the prediction. The deviance would over-smooth bright structure."""
    grid = Grid(held_out.shape, objective.optics.kernel, "float32")
    penalty = objective.prior(grid, None, math.nan, (), fit)
    problem = objective.problem(grid, training, penalty, fit, None, None)
    for _ in islice(problem.steps(), _ITERATIONS):
        pass
    miss = grid.blur(problem.field())[grid.image] - held_out
    return float(np.sum(miss[training.state == MEASURED] ** 2))
