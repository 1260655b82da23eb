"""One convex problem on a grid, assembled for PAPC, together with its current iterate."""

from collections.abc import Iterator

import numpy as np

from napari_smre.imaging.constraints import WindowConstraints
from napari_smre.imaging.grid import Grid
from napari_smre.imaging.objectives import Objective
from napari_smre.imaging.observation import Observation
from napari_smre.imaging.pixelwise import Likelihood, Positivity
from napari_smre.imaging.roughness import Roughness
from napari_smre.imaging.terms import FieldBlock, Term
from napari_smre.papc.blocks import Smooth
from napari_smre.papc.iteration import papc, total_stiffness

_RELAXATION = 1.7
T = dict(sL=.7, sP=.03, sP0=.03, wL=.1, wR=1., eR=1., sR0=1., lim=10., w0=3.)


class Problem:
    """``min J(x)/fit + NLL(A x)``, or ``min J(x)`` if `fit` is 0, under windows and ``x ≥ 0``.

    Dual steps follow from `level`, the image's typical brightness in noise units.
    """

    def __init__(
        self,
        grid: Grid,
        data: Observation,
        objective: Objective,
        fit: float,
        level: float,
        nonnegative: bool,
        windows: WindowConstraints | None = None,
    ) -> None:
        self.grid = grid
        self.fit = fit
        self.windows = windows
        self.x = grid.diagonal(0.0)
        strength = 1 / fit if fit else 1.0
        self.roughness = Roughness(objective.differences, objective.spread, strength, objective.slope)
        self.likelihood = Likelihood(grid, data, objective.cost) if fit else None
        self.positivity = Positivity(grid) if nonnegative else None
        self._choose_steps(objective.step * strength, level if data.counts else 1.0, level)

    def _choose_steps(self, roughness: float, variance: float, level: float) -> None:
        self.roughness.sigma = roughness
        likelihood = T['sL'] / variance if self.likelihood else 0.0
        if self.likelihood:
            self.likelihood.sigma = likelihood
        stiff = self.roughness.differences.stiffness_at
        detail = (1 / np.sum(self.grid.kernel**2)) ** (1 / self.grid.kernel.ndim)
        if self.positivity:
            self.positivity.sigma = T['sP'] / variance / self.fit**.5 if self.fit else T['sP0'] * roughness
        if self.windows:
            sides = np.array([max(box) for box in self.windows.boxes])
            stiffness = T['wL'] * likelihood + T['wR'] * roughness * stiff(T['w0'] / np.hypot(sides, detail) ** T['eR'])
            self.windows.steps = stiffness / self.windows.areas**2
            self._soft_limit = T['lim'] * stiffness * variance**.5 / self.windows.areas

    def soften_windows(self) -> None:
        """Bound the windows' multipliers, so that conflicting windows still leave a solution."""
        assert self.windows is not None
        self.windows.limit = self._soft_limit

    def start_from(self, start: "Problem | np.ndarray") -> None:
        """Start at a field, or at another problem's iterate with all multipliers that carry over.

        The other problem, which must be on the same data, is used up.
        """
        if isinstance(start, np.ndarray):
            self.x = self.grid.analyse(start)
            return
        grid, old = self.grid, start.grid
        same_grid = (grid.rim, grid.dtype) == (old.rim, old.dtype)
        self.x = start.x if same_grid else grid.analyse(grid.adopt(start.field(), old, "edge"))
        if bool(self.fit) != bool(start.fit):
            return
        pairs: list[tuple[Term | None, Term | None]] = [
            (self.likelihood, start.likelihood),
            (self.positivity, start.positivity),
        ]
        if self.roughness.differences.stencils == start.roughness.differences.stencils:
            pairs.append((self.roughness, start.roughness))
        for term, source in pairs:
            if term and source and same_grid:
                term.y = source.y
            elif term and source:
                fields = source.y.reshape(-1, *old.shape)
                moved = [grid.adopt(field, old, "constant") for field in fields]
                term.y = np.reshape(moved, term.y.shape)
        if self.windows and start.windows:
            self.windows.adopt(start.windows)

    def steps(self, tau: float | None = None) -> Iterator[float]:
        """Iterate from the current state, yielding each step's H-norm relative to the start's.

        Without `tau`, every term is a dual block with its own σ, in the tightest Fourier-diagonal
        metric. With it, this is the paper's iteration: the objective is the smooth term, and one
        σ follows from the norm of the whole stacked operator of window means.
        """
        on_blurred = _present(self.likelihood, self.windows)
        on_sharp = _present(self.positivity, self.roughness if tau is None else None)
        blocks = self._blocks(on_sharp, on_blurred)
        if tau is None:
            stiffness = total_stiffness(blocks)
            # A floor for frequencies that no term holds.
            metric = stiffness + 1e-7 * np.max(stiffness)
            steps = papc(self.x, blocks, metric, relaxation=_RELAXATION)
        else:
            metric = 1 / tau
            if self.windows:
                self.windows.steps = self.windows.areas**-2
            for term in (*on_sharp, *on_blurred):
                term.sigma = 1.0
            sigma = metric / float(np.max(total_stiffness(blocks)))
            for term in (*on_sharp, *on_blurred):
                term.sigma = sigma
            steps = papc(self.x, blocks, metric, Smooth(self._gradient, self.roughness.curvature()))
        size = float(np.sqrt(np.sum(metric * self.x**2, dtype=np.float64))) or 1.0
        return (step / size for step in steps)

    def field(self) -> np.ndarray:
        """A copy of the current estimate on the whole grid, with positivity made exact."""
        field = self.grid.synthesise(self.x)
        return np.maximum(field, 0, out=field) if self.positivity else field

    def image(self) -> np.ndarray:
        """A copy of the current estimate on the image's own pixels."""
        return self.field()[self.grid.image].copy()

    def _blocks(self, on_sharp: list[Term], on_blurred: list[Term]) -> list[FieldBlock]:
        if self.grid.transfer is None:
            on_sharp, on_blurred = on_sharp + on_blurred, []
        groups = ((on_sharp, False), (on_blurred, True))
        return [FieldBlock(self.grid, terms, blurred=blurred) for terms, blurred in groups if terms]

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return self.grid.analyse(self.roughness.gradient(self.grid.synthesise(x)))


def _present(*terms: Term | None) -> list[Term]:
    return [term for term in terms if term is not None]
