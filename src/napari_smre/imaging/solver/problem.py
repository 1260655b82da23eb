"""One convex problem on a grid, assembled for PAPC, together with its current iterate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.solver.coarse_grid import coarse_grid_correction
from napari_smre.imaging.solver.differences import Differences
from napari_smre.imaging.solver.pixelwise import Likelihood, PixelPrior
from napari_smre.imaging.solver.roughness import Roughness
from napari_smre.imaging.solver.step_balance import (
    Balance,
    StepRule,
    checkpoint_spans,
    review_spans,
)
from napari_smre.imaging.solver.terms import DenseTerm, FieldBlock, Term, sample
from napari_smre.imaging.windows.constraints import WindowConstraints
from napari_smre.imaging.windows.projection import Projection
from napari_smre.imaging.windows.steps import LocalSteps, UniformSteps
from napari_smre.papc.blocks import Diagonal, Smooth
from napari_smre.papc.iteration import papc
from napari_smre.papc.projected import ProjectedPapc

_RELAXATION = 1.7
# A multiplier of positivity that is smaller than this, in noise units, is only dying away.
_RELEASED = 1e-6
# The last violations are mended with steps this many times longer.
_FAVOUR = 15


@dataclass(frozen=True, eq=False)
class Penalty:
    """J as the parameters of a `Roughness`, in noise units.

    `step` is a typical value of 1/`spread`, from which the dual steps follow.
    """

    differences: Differences
    spread: float
    step: float
    slope: float = math.inf


@dataclass(frozen=True)
class _Tuning:
    """How dual steps start and may change, as measured on simulated specimens."""

    roughness: StepRule
    prior: StepRule
    # A softened window pulls as if it missed by at most this many standard deviations.
    soft_limit: float


_LED_BY_WINDOWS = _Tuning(
    roughness=StepRule(first=1.0, bias=0.3),
    prior=StepRule(first=0.3, bias=2.0),
    soft_limit=3.0,
)
# Empty regions ask for ever longer steps, whose drag would slow bright ones and fool the estimate.
_LED_BY_DATA = _Tuning(
    roughness=StepRule(first=1.0, bias=0.15, least=1e-3, most=30),
    prior=StepRule(first=0.03, bias=0.1),
    soft_limit=0.3,
)
# Relative to the other terms' metric. Longer steps help only where sweeps leave much undone.
_WINDOWS = StepRule(first=1.0, bias=0.15, least=1.0)
_SOFT_WINDOWS = StepRule(first=3.0, bias=0.5)
_LIKELIHOOD = StepRule(first=0.7, bias=0.1, most=100)


class Problem:
    """``min J(x)/fit + NLL(A x)``, or ``min J(x)`` if `fit` is 0, under windows and ``x ≥ 0``.

    The first dual steps follow from `level`, the image's typical brightness in noise units.
    `widths` are the PSF's, in pixels.
    """

    is_strongly_convex = False

    def __init__(
        self,
        grid: Grid,
        data: Observation,
        penalty: Penalty,
        fit: float,
        level: float,
        widths: np.ndarray,
        nonnegative: bool,
        windows: WindowConstraints | None = None,
    ) -> None:
        self.grid = grid
        self.fit = fit
        self.windows = windows
        self.x = grid.diagonal(0.0)
        strength = 1 / fit if fit else 1.0
        self.roughness = Roughness(penalty.differences, penalty.spread, strength, penalty.slope)
        self.likelihood = Likelihood(grid, data) if fit else None
        self._widths, self._nonnegative = widths, nonnegative
        self.prior = PixelPrior(grid, nonnegative) if nonnegative else None
        self._variance = level if data.counts else 1.0
        # A likelihood much weaker than the roughness leaves the windows to hold the image.
        is_led_by_data = fit > penalty.step * self._variance / 2
        self._tuning = _LED_BY_DATA if is_led_by_data else _LED_BY_WINDOWS
        self._balances: dict[str, Balance] = {}
        self._choose_steps(penalty.step * strength)

    def _choose_steps(self, roughness: float) -> None:
        def balance(name: str, term: Term | None, rule: StepRule, unit: float) -> None:
            if term:
                self._balances[name] = Balance(self.grid, term, rule, unit)

        tuning = self._tuning
        prior = 1 / (self._variance * math.sqrt(self.fit)) if tuning is _LED_BY_DATA else roughness
        balance("roughness", self.roughness, tuning.roughness, roughness)
        balance("likelihood", self.likelihood, _LIKELIHOOD, 1 / self._variance)
        balance("prior", self.prior, tuning.prior, prior)
        balance("windows", self.windows, _WINDOWS, 1.0)
        # Positivity's first step, which sets the metric at the lowest frequencies.
        self._first_drag = tuning.prior.first * prior

    def favour_windows(self) -> None:
        """Steps that mend the last violated windows soon, and leave the rest of the image be."""
        self._balances["prior" if self.prior else "windows"].lengthen(_FAVOUR)

    def soften_windows(self) -> None:
        """Bound the windows' multipliers, so that conflicting windows still leave a solution."""
        assert self.windows is not None
        # The steps had grown to chase multipliers that grow without end.
        for balance in self._balances.values():
            balance.reset()
        # Positivity had grown to match them, and would now throw the image far off.
        if self.prior:
            self.prior.y = np.zeros_like(self.prior.y)
        # Softened windows stay violated, so far more are in play than a projection can afford.
        others = sum(term.stiffness() for term in _present(self.roughness, self.likelihood))
        others = np.asarray(others + self._first_drag, self.grid.dtype)
        rule = self.windows.rule = LocalSteps(self.windows.operator, others)
        self._balances["windows"] = Balance(self.grid, self.windows, _SOFT_WINDOWS, 1.0)
        deviations = np.sqrt(self._variance * self.windows.areas)
        self.windows.soften(self._tuning.soft_limit * deviations / rule.compliance)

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
        pairs: list[tuple[DenseTerm | None, DenseTerm | None]] = [
            (self.likelihood, start.likelihood),
            (self.prior, start.prior),
            (self.roughness, start.roughness),
        ]
        for name in self._balances.keys() & start._balances.keys():
            self._balances[name].scale_by(start._balances[name].factor)
        for term, source in pairs:
            if term and source:
                term.y = source.y if same_grid else grid.adopt_flat(source.y, old, "constant")
        if self.windows and start.windows:
            self.windows.adopt(start.windows)

    def steps(self) -> Iterator[float]:
        """Iterate without windows, yielding each step's H-norm relative to the iterate's.

        Every term is a dual block with its own σ, in the tightest Fourier-diagonal metric.
        """
        assert self.windows is None
        block = self._block(self.roughness)
        metric = _floored(block.stiffness())
        return self._relative(papc(self.x, [block], metric, relaxation=_RELAXATION), metric)

    def balanced_steps(self) -> Iterator[float]:
        """Iterate with a projection onto the windows.

        At ever longer intervals each σ is reviewed, and a coarse-grid correction is made.
        """
        assert self.windows is not None
        sharp = FieldBlock(self.grid, _present(self.prior, self.roughness), [])
        blurred = FieldBlock(self.grid, [], _present(self.likelihood, self.windows))
        solver = ProjectedPapc(self.x, sharp, blurred)
        if isinstance(self.windows.rule, UniformSteps):
            self.windows.rule = Projection(self.windows.operator, self._widths)
        for span in review_spans() if self.fit else checkpoint_spans():
            start = sample(self.x).copy()
            markers = [balance.term.marker() for balance in self._balances.values()]
            if isinstance(self.windows.rule, Projection):
                self.windows.rule.set_metric(self._windows_metric())
            metric = _floored(np.maximum(sharp.stiffness(), blurred.stiffness()))
            steps = self._relative(solver.steps(metric, _RELAXATION), metric)
            del metric
            yield from islice(steps, span)
            del steps
            start -= sample(self.x)
            if not self.fit:
                self._correct_background(solver.gradient())
            for balance in self._balances.values():
                balance.review(start, markers.pop(0))

    def _windows_metric(self) -> np.ndarray:
        metric = self.roughness.stiffness() + (self.prior.sigma if self.prior else self._first_drag)
        if self.likelihood:
            metric += self.likelihood.stiffness() / 2
        return metric

    def _correct_background(self, gradient: np.ndarray) -> None:
        assert self.windows is not None
        grid, held = self.grid, self.windows.held()
        if self.prior:
            held |= self.prior.y.reshape(grid.shape) < -_RELEASED
        drag = held * self.windows.stiffness().flat[0]
        fields = (grid.synthesise(self.x, blurred=True), grid.synthesise(gradient), drag)
        self.x += grid.analyse(coarse_grid_correction(*fields, self.roughness, self.windows))

    def plain_steps(self, tau: float) -> Iterator[float]:
        """The paper's iteration: J is the smooth term, and one σ follows from the stacked norm."""
        if self.windows:
            self.windows.rule = UniformSteps(self.windows.operator)
        block = self._block(None)
        for term in block.terms:
            term.sigma = 1.0
        sigma = 1 / (tau * float(np.max(block.stiffness())))
        for term in block.terms:
            term.sigma = sigma
        smooth = Smooth(self._gradient, self.roughness.curvature())
        return self._relative(papc(self.x, [block], 1 / tau, smooth), 1 / tau)

    def field(self) -> np.ndarray:
        """A copy of the current estimate on the whole grid, with positivity made exact."""
        field = self.grid.synthesise(self.x)
        return np.maximum(field, 0, out=field) if self._nonnegative else field

    def image(self) -> np.ndarray:
        """A copy of the current estimate on the image's own pixels."""
        return self.field()[self.grid.image].copy()

    def _relative(self, steps: Iterator[float], metric: Diagonal) -> Iterator[float]:
        size = float(np.sqrt(np.sum(metric * self.x**2, dtype=np.float64))) or 1.0
        return (step / size for step in steps)

    def _block(self, roughness: Roughness | None) -> FieldBlock:
        on_sharp = _present(self.prior, roughness)
        return FieldBlock(self.grid, on_sharp, _present(self.likelihood, self.windows))

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        return self.grid.analyse(self.roughness.gradient(self.grid.synthesise(x)))


def _floored(stiffness: Diagonal) -> Diagonal:
    """With a floor for frequencies that no term holds."""
    return stiffness + 1e-7 * np.max(stiffness)


def _present(*terms: Term | None) -> list[Term]:
    return [term for term in terms if term is not None]
