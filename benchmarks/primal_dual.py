"""The Conservative problem, handed to pyproximal's PrimalDual. Run by compare.py."""

import math
import time

import numpy as np
import pylops
import pyproximal
from common import distance, print_table, sted_kernel
from pyproximal.optimization.primaldual import PrimalDual

import napari_smre as smre
from napari_smre.imaging.grid import Grid
from napari_smre.imaging.specimens import simulate
from napari_smre.imaging.windows.boxes import window_sums
from napari_smre.pipeline.frame.choices import choices_for
from napari_smre.pipeline.settings import PRESETS, Settings

SHAPE, TARGET, PATIENCE = (256, 256), 0.01, 6000


class Prox(pyproximal.ProxOperator):
    def __init__(self, prox) -> None:
        super().__init__()
        self.prox = prox

    def __call__(self, x: np.ndarray) -> float:
        return 0.0


class Finished(Exception):
    """PrimalDual has no other way to stop early."""


class Rival:
    """``min f(x) + g(K x)`` with our operators and weights, each block scaled to a norm of 1."""

    def __init__(self, counts: np.ndarray, settings: Settings) -> None:
        choices = choices_for(counts, settings)
        self.data = data = choices.detector.observe(counts)
        self.grid = grid = Grid(counts.shape, choices.objective.optics.kernel, "float32")
        self.penalty = choices.objective.prior(grid, None, choices.q, settings.levels, choices.fit)
        self.start = choices.objective.first_guess(grid, data)
        self.differences = self.penalty.differences
        self.inside = self.differences.inside()
        self.scale = 1 / math.sqrt(self.differences.symbol.max())
        self.boxes = [window.box for window in choices.windows]
        self.limits = [
            [(end / window.area).astype(np.float32).ravel() for end in ends]
            for window in choices.windows
            for ends in [choices.thresholds.intervals(data, window)]
        ]
        sizes = [self.inside.size, *(e[0].size for e in self.limits)]
        self.edges = np.cumsum(sizes)
        self.norm_squared = len(self.boxes) + 1

    def forward(self, x: np.ndarray) -> np.ndarray:
        field = x.reshape(self.grid.shape)
        blurred = self.grid.blur(field)[self.grid.image]
        parts = [self.scale * self.inside * self.differences.forward(field)]
        parts += [window_sums(blurred, box) / math.prod(box) for box in self.boxes]
        return np.concatenate([part.ravel() for part in parts], dtype=np.float32)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        rough, *windows = np.split(y, self.edges[:-1])
        total = np.zeros(SHAPE, np.float32)
        for part, box in zip(windows, self.boxes, strict=True):
            part = np.pad(part.reshape(np.subtract(SHAPE, box) + 1), [(n - 1,) * 2 for n in box])
            total += window_sums(part, box) / math.prod(box)
        field = self.grid.convolve(self.grid.embed(total), self.grid.transfer.conj())
        self.differences.add_adjoint(
            self.scale * self.inside * rough.reshape(self.inside.shape), field
        )
        return field.ravel()

    def prox_g(self, v: np.ndarray, step: float) -> np.ndarray:
        rough, *windows = np.split(v, self.edges[:-1])
        parts = [rough / (1 + step / self.scale**2)]
        parts += [np.clip(part, *ends) for part, ends in zip(windows, self.limits, strict=True)]
        return np.concatenate(parts, dtype=np.float32)

    def race(self, tau: float, solution: np.ndarray, patience: int) -> tuple[float, int, float]:
        """The error reached, the iterations and the seconds."""
        mu = 0.99 / (tau * self.norm_squared)
        operator = pylops.FunctionOperator(
            self.forward, self.adjoint, self.edges[-1], self.grid.size, dtype="float32"
        )
        g = Prox(lambda v, step: self.prox_g(v, np.float32(step)))
        positive, errors = Prox(lambda x, _: np.maximum(x, 0)), []

        def watch(x: np.ndarray) -> None:
            errors.append(distance(x.reshape(self.grid.shape)[self.grid.image], solution))
            if errors[-1] <= TARGET:
                raise Finished

        start = time.perf_counter()
        try:
            x = self.start.ravel()
            PrimalDual(positive, g, operator, x, tau, mu, niter=patience, callback=watch)
        except Finished:
            pass
        return errors[-1], len(errors), time.perf_counter() - start


def our_race(counts: np.ndarray, options: dict, solution: np.ndarray) -> tuple[int, float]:
    """Timed from the end of the automatic choices, which the rival is given for free."""
    start = time.perf_counter()
    for progress in smre.restore_iter(counts, tol=0, **options):
        if not progress.iteration:
            start = time.perf_counter()
        elif distance(progress.snapshot().image, solution) <= TARGET:
            return progress.iteration, time.perf_counter() - start
    raise RuntimeError("The run ended short of its own solution.")


def race() -> None:
    kernel = sted_kernel(3)
    counts, _ = simulate("filaments", SHAPE, kernel, 30, 0.5, seed=1000)

    def row(preset: str) -> list[object]:
        options = {"psf": kernel, "noise": smre.Poisson(), **PRESETS[preset]}
        solution = smre.restore(counts, tol=3e-4, **options).image
        iterations, ours = sorted(our_race(counts, options, solution) for _ in range(5))[2]
        rival, best = Rival(counts, Settings(**options)), (math.inf, PATIENCE, 0.0, 0.0)
        for tau in (1, 0.3, 3, 0.1, 10, 0.03, 30):
            error, needed, taken = rival.race(tau, solution, best[1])
            best = min(best, (max(error, TARGET), needed, taken, tau))
        error, needed, taken, tau = best
        theirs = f"{needed} iterations at τ={tau}, {taken:.2f} s"
        ratio = f"{'over ' * (error > TARGET)}{taken / ours:.0f}"
        return [preset, f"{iterations} iterations, {ours:.3f} s", theirs, ratio]

    print_table(["Preset", "SMRE", "pyproximal", "Times faster"], [row("Conservative")])
