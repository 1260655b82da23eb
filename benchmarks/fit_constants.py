"""Fit the adaptive objective's constants on simulated specimens, and print them.

    python benchmarks/fit_constants.py [STEPS]

Levenberg-Marquardt on their logarithms, from their present values, with new cases at each step.
It uses other seeds than quality.py, and none of the gallery's unseen kinds.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial

import numpy as np
from gallery import FITTED as KINDS
from gallery import ROUND, Case, lineness, plain_weights
from peers import best_rl
from scipy.special import expit

import napari_smre as smre
from napari_smre.imaging.objectives.adaptive.constants import FITTED
from napari_smre.imaging.threads import thread_limit
from napari_smre.pipeline.frame.choices import choose
from napari_smre.pipeline.frame.solve import solve
from napari_smre.pipeline.result import finish
from napari_smre.pipeline.settings import Settings

NAMES, START = list(asdict(FITTED)), np.log(list(asdict(FITTED).values()))
SIDE, CASES, FIRST_SEED, NUDGE = 64, 120, 500_000, 0.04
# In decibels: the cost of joining spots into lines, and of mottle where the specimen is plain.
LINE_COST, MOTTLE_COST, FAINT_MOTTLE = 600, 0.6, 0.1
DECIBEL = 10 / np.log(10)


def draw_cases(rng):
    kinds = np.resize([*KINDS, "islands", "clusters", "droplets"], CASES)
    peaks, widths = np.exp(rng.uniform(np.log([5, 2.4]), np.log([180, 6]), (CASES, 2))).T
    seeds = FIRST_SEED + rng.integers(0, 10**6, CASES)
    drawn = zip(kinds, peaks, widths, seeds, strict=True)
    cases = [Case(str(kind), peak, width, int(seed), SIDE) for kind, peak, width, seed in drawn]
    return [(case, 1.2 if n % 5 == 0 else 1.0) for n, case in enumerate(cases)]


class Trial:
    """One case, with its peer's scores."""

    def __init__(self, case, psf_scale):
        self.counts, self.truth = case.draw()
        self.plain = plain_weights(self.truth, case.fwhm).ravel()
        # The q of a usual image, and not of these small ones.
        options = {"noise": smre.Poisson(), "q": 5.5, "max_iter": 6}
        self.settings = Settings(psf=case.psf(psf_scale), **options)
        self.choices = finish(choose([self.counts], self.settings))
        peer = best_rl(self.counts, case.kernel(psf_scale), self.error)
        self.peer_error = self.error(peer)
        self.peer_lineness = lineness(peer) if case.kind in ROUND and psf_scale == 1 else np.inf

    def error(self, image):
        return float(np.sum((image - self.truth) ** 2))

    def picture(self, logs):
        vars(FITTED).update(zip(NAMES, np.exp(logs).tolist(), strict=True))
        with thread_limit(1):
            return finish(solve(self.counts, self.settings, self.choices)).image.astype(float)

    def scores(self, picture):
        gain = DECIBEL * np.log(self.peer_error / self.error(picture))
        excess = max(lineness(picture) - self.peer_lineness, 0)
        mottle = self.plain @ (picture - self.truth).ravel() ** 2
        # Losing to the peer costs up to twice what winning gains.
        loss = np.logaddexp(0, -3 * gain) / 3 - gain + LINE_COST * excess**2
        loss += MOTTLE_COST * np.log1p(mottle / FAINT_MOTTLE)
        return loss, gain, excess, mottle


def linearised(logs, case):
    """The loss's gradient and Gauss-Newton Hessian on one case."""
    trial = Trial(*case)
    picture = trial.picture(logs)
    nudged = [trial.picture(logs + NUDGE * unit) for unit in np.eye(len(logs))]
    jacobian = np.array([(other - picture).ravel() for other in nudged]) / NUDGE
    _, gain, excess, mottle = trial.scores(picture)
    weight = 2 * DECIBEL * (1 + expit(-3 * gain)) / trial.error(picture)
    weight = weight + 2 * MOTTLE_COST / (FAINT_MOTTLE + mottle) * trial.plain
    gradient = weight * jacobian @ (picture - trial.truth).ravel()
    hessian = weight * jacobian @ jacobian.T
    if excess:
        slope = (np.array([lineness(other) for other in nudged]) - lineness(picture)) / NUDGE
        gradient += 2 * LINE_COST * excess * slope
        hessian += 2 * LINE_COST * np.outer(slope, slope)
    return gradient, hessian


def tried(candidates, case):
    trial = Trial(*case)
    return [trial.scores(trial.picture(logs)) for logs in candidates]


def main(steps):
    rng, logs = np.random.default_rng(round(abs(START.sum()) * 1e6)), START
    visited = []
    with ProcessPoolExecutor() as pool:
        for _ in range(steps):
            cases = draw_cases(rng)
            parts = list(pool.map(partial(linearised, logs), cases))
            gradient, hessian = (np.mean(part, axis=0) for part in zip(*parts, strict=True))
            candidates = [logs]
            for damping, length in ((0.03, 0.5), (0.03, 1.0), (0.2, 1.0)):
                move = length * np.linalg.solve(hessian + damping * np.eye(len(logs)), -gradient)
                candidates.append(logs + np.clip(move, -0.7, 0.7))
            scores = np.array(list(pool.map(partial(tried, candidates), cases)))
            best = int(np.argmin(scores[:, :, 0].mean(axis=0)))
            logs, (_, gains, excess, mottle) = candidates[best], scores[:, best].T
            before, after = scores[:, [0, best], 0].mean(axis=0)
            print(
                f"loss {before:.3f} to {after:.3f}; gain {gains.mean():+.2f} dB, worst "
                f"{gains.min():+.2f}; line-ness {excess.max():.3f}; mottle {mottle.mean():.2g}"
            )
            # Each step follows its own few cases, so the mean of the later ones is printed.
            visited.append(logs)
            values = zip(NAMES, np.exp(np.mean(visited[len(visited) // 3 :], axis=0)), strict=True)
            print(", ".join(f"{name}={value:.3g}" for name, value in values), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 6)
