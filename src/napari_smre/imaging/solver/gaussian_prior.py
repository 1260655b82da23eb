"""The problem whose J is a Gaussian prior on each pixel, with steps for each pixel."""

import copy
import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from napari_smre.imaging.grid import Grid
from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.solver.pixelwise import GaussianPrior, Likelihood, PixelPrior
from napari_smre.imaging.solver.step_balance import review_spans
from napari_smre.imaging.windows.constraints import WindowConstraints
from napari_smre.imaging.windows.steps import PixelSteps
from napari_smre.papc.convergence import norm
from napari_smre.papc.iteration import papc

_RELAXATION = 1.5
# The prior becomes this much stiffer once the data are found to be in conflict.
_DISTRUST = 30
# The likelihood's steps take the prior's variance to be within these multiples of the noise's.
_LEAST_RATIO, _MOST_RATIO = 0.05, 1000.0


class GaussianPriorProblem:
    """``min J(x)/fit + NLL(A x)``, or ``min J(x)`` if `fit` is 0, under windows and ``x ≥ 0``.

    J's curvature μ follows the local brightness over many decades, so the metric is a multiple
    of μ, of which each term takes a share. As A is a mean, ``Aᵀ diag(s/(A μ⁻¹)) A ⪯ μ·Aᵀs``
    for any positive shares s.
    """

    is_strongly_convex = True

    def __init__(
        self,
        grid: Grid,
        data: Observation,
        prior: GaussianPrior,
        fit: float,
        nonnegative: bool,
        windows: WindowConstraints,
    ) -> None:
        self.grid, self.fit, self.nonnegative, self.windows = grid, fit, nonnegative, windows
        self.mean = prior.mean.astype(grid.dtype, copy=False)
        precision = prior.precision.astype(grid.dtype, copy=False)
        self._likelihood, self._counts = Likelihood(grid, data) if fit else None, data.counts
        # A frame's own data can be observed again for a proof. Those pooled over time cannot.
        self.pooled = None if data.exposure is None else data
        self._start(precision if fit in (0, 1) else precision / fit)

    def _start(self, curvature: np.ndarray) -> None:
        """At the prior's mean, with the steps that suit this curvature."""
        grid, self.curvature = self.grid, curvature
        self.x = self.mean.reshape(grid.shape).copy()
        self._prior = PixelPrior(grid, self.nonnegative, GaussianPrior(self.mean, curvature))
        self._prior.profile = curvature
        rule = self.windows.rule = PixelSteps(self.windows.operator, curvature)
        self._load: np.ndarray | float = 0.0
        if self._likelihood:
            # The best step is the geometric mean of the prior's curvature and the likelihood's.
            variance = rule.blurred_variance
            noise = np.abs(grid.blur(self.x)) + variance / _MOST_RATIO if self._counts else 1
            shares = np.sqrt(variance / noise + _LEAST_RATIO)
            self._likelihood.profile = (shares / variance).ravel()
            self._load = grid.blur_adjoint(shares)

    def start_from(self, start: "GaussianPriorProblem") -> None:
        """Take the multipliers of a problem on the same data, and the x that they imply."""
        if (start.grid.rim, start.grid.dtype, start.fit) != (
            self.grid.rim,
            self.grid.dtype,
            self.fit,
        ):
            return
        self.windows.adopt(start.windows)
        self.windows.sigma = start.windows.sigma
        if self._likelihood and start._likelihood:
            self._likelihood.y = start._likelihood.y
        if np.array_equal(start.mean, self.mean):
            self.x, self._prior.y = start.x, start._prior.y

    def soften_windows(self) -> None:
        """Start again without their pull, and with little of the likelihood's.

        Data that no image can explain only draw spikes from the mean.
        """
        self.windows.soften(np.zeros(len(self.windows.shapes)))
        self.windows.y, self.windows.sigma = np.zeros_like(self.windows.y), 1.0
        if self._likelihood:
            self._likelihood.y = np.zeros_like(self._likelihood.y)
        self._start(_DISTRUST * self.curvature)

    def stiffness(self) -> np.ndarray:
        shares = self._prior.sigma + self._load + self.windows.sigma
        return shares * self.curvature.reshape(self.grid.shape)

    def ascend(self, p: np.ndarray, relaxation: float) -> tuple[np.ndarray, float]:
        blurred, pull = self.grid.blur(p), np.zeros_like(p)
        moved = self.windows.ascend(blurred, pull, relaxation)
        if self._likelihood:
            moved += self._likelihood.ascend(blurred, pull, relaxation)
        pull = self.grid.blur_adjoint(pull)
        return pull, moved + self._prior.ascend(p, pull, relaxation)

    def steps(self) -> Iterator[float]:
        """Iterate from the current state, yielding each step's H-norm relative to the iterate's."""
        metric = self.stiffness()
        size = norm(np.sqrt(metric) * self.x) or 1.0
        return (step / size for step in papc(self.x, [self], metric, relaxation=_RELAXATION))

    def balanced_steps(self) -> Iterator[float]:
        """`steps`, with the windows' share growing for as long as they are unsettled."""
        for span in review_spans():
            before = self.windows.marker()
            yield from islice(self.steps(), span)
            if self.windows.share_moved(before) > 0.02:
                self.windows.sigma = max(self.windows.sigma, span / 2)
                self._prior.sigma = math.sqrt(self.windows.sigma)

    def plain_steps(self, tau: float) -> Iterator[float]:
        """No one τ suits a J whose curvature spans decades, so the steps stay local."""
        return self.balanced_steps()

    def tightened(self, inset: float) -> "GaussianPriorProblem":
        """A copy, in the same state, whose intervals lack this share of their half-widths."""
        twin = copy.copy(self)
        twin.x, twin.windows = self.x.copy(), self.windows.tightened(inset)
        twin._prior, twin._likelihood = copy.copy(self._prior), copy.copy(self._likelihood)
        for term in filter(None, (twin._prior, twin._likelihood)):
            term.y = term.y.copy()
        return twin

    def field(self) -> np.ndarray:
        """A copy of the current estimate on the whole grid, with positivity made exact."""
        return np.maximum(self.x, 0) if self.nonnegative else self.x.copy()

    def image(self) -> np.ndarray:
        """A copy of the current estimate on the image's own pixels."""
        inside = self.x[self.grid.image]
        return np.maximum(inside, 0) if self.nonnegative else inside.copy()
