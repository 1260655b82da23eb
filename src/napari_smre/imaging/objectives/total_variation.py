"""The L2-TV problem for PAPC: Dirichlet differences in 1D, as in the paper, else Neumann."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from napari_smre.imaging.noise.observation import Observation
from napari_smre.imaging.objectives.base import Objective
from napari_smre.imaging.solver.duality import Ball
from napari_smre.papc.blocks import ProxBlock, Smooth
from napari_smre.papc.convergence import norm
from napari_smre.papc.iteration import papc

_TAU = 0.1


class TVProblem:
    """``min ½‖x − b‖² + weight·‖∇x‖₁``, with its current iterate (x, y)."""

    def __init__(
        self,
        values: np.ndarray,
        weight: float,
        spacing: tuple[float, ...],
        nonnegative: bool,
        start: "TVProblem | None",
    ) -> None:
        self.values = values
        self.weight: float = weight
        self.spacing, self.nonnegative = spacing, nonnegative
        self.x: np.ndarray = np.array(start.x if start else values, values.dtype, order="C")
        self.y: np.ndarray = np.zeros((values.ndim, *values.shape), values.dtype)
        if start:
            self.y[...] = np.clip(start.y * (weight / start.weight), -weight, weight)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Forward differences along each axis."""
        ends = [x.dtype.type(0)] if x.ndim == 1 else [x.take([-1], a) for a in range(x.ndim)]
        return np.stack(
            [np.diff(x, axis=a, append=ends[a]) / h for a, h in enumerate(self.spacing)]
        )

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        """The negative divergence. Neumann's last differences, and so their y, are zero."""
        zero = y.dtype.type(0)
        parts = (np.diff(y[a], axis=a, prepend=zero) / h for a, h in enumerate(self.spacing))
        return -sum(parts, np.zeros_like(y[0]))

    def steps(self, tau: float | None = None) -> Iterator[float]:
        """Iterate, yielding each step's H-norm relative to the data's."""
        tau = tau or _TAU
        norm_squared = sum(4 / h**2 for h in self.spacing)
        block = ProxBlock(
            self.gradient,
            self.adjoint,
            lambda v, _: np.clip(v, -self.weight, self.weight),
            norm_squared,
            1 / (tau * norm_squared),
            self.y,
        )
        size = (norm(self.values) or 1.0) / math.sqrt(tau)
        steps = papc(self.x, [block], 1 / tau, Smooth(lambda x: x - self.values, 1.0))
        return (step / size for step in steps)

    def image(self) -> np.ndarray:
        # Clipping the solution solves the non-negative problem, and lengthens no distance.
        return np.maximum(self.x, 0) if self.nonnegative else self.x.copy()

    def distance_bound(self) -> float:
        """``√(2·gap) ≥ ‖x − x*‖``, since the problem is 1-strongly convex."""
        x = self.x.astype(np.float64)
        y = np.clip(self.y.astype(np.float64), -self.weight, self.weight)
        slopes = self.gradient(x)
        # The gap as a sum of non-negative terms, so that nothing cancels.
        slack = float(np.sum(self.weight * np.abs(slopes) - y * slopes))
        return math.sqrt(2 * slack + norm(x - self.values + self.adjoint(y)) ** 2)


class TotalVariation(Objective):
    label, help = "TV (denoise only)", "is plain total-variation denoising, with no PSF or windows"
    description = "L2 total-variation minimisation"
    parameter, has_windows = "tv_weight", False

    @classmethod
    def describe(cls, value: float | None) -> str:
        weight = f"{value:.3g}" if value else "the noise's standard deviation"
        return f"{cls.description}, the weight being {weight}"

    def problem(self, data: Observation, dtype: str, last: object) -> TVProblem:
        """It starts from the `last` problem on these data, if that is of its kind."""
        values, start = data.filled().astype(dtype), last if isinstance(last, TVProblem) else None
        return TVProblem(values, self.scale, self.optics.spacing, self.nonnegative, start)

    def provable(self, fit: float) -> Literal["image"]:
        return "image"

    def certify(self, problem: TVProblem, observe: object, effort: int) -> Ball:
        return Ball(problem.image(), problem.distance_bound())
