"""What a restoration reports while it runs and when it ends."""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, TypeVar

import numpy as np

from napari_smre.imaging.noise import Noise
from napari_smre.imaging.notes import Note

T = TypeVar("T")

# The fields of a result that are arrays like the image, or else None.
PICTURES = ("image", "low", "high")
HISTORY_DTYPE = np.dtype(
    [("iteration", "i8"), ("step", "f8"), ("rate", "f8"), ("error", "f8"), ("violation", "f8")]
)


class Status(StrEnum):
    """How a run ended. Each member equals its text."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    STOPPED = "stopped"
    INFEASIBLE = "infeasible"


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """A restored image, and how far to trust it.

    Attributes
    ----------
    image
        The input's shape and intensity units, less the detector offset.
    uncertainty
        Estimated relative L2 distance to the specimen, over all of the image. It is calibrated on
        simulations, and not proved. NaN unless the objective is ``"adaptive"``.
    low, high
        Like `image`: each pixel's 95% interval for the specimen, calibrated in the same way.
        They hold for single pixels, not for sums or all at once. None unless ``intervals=True``.
    status
        ``"converged"``, ``"max_iter"``, ``"stopped"`` or ``"infeasible"``.
    message
        The status in plain words, with the likely cause of any trouble.
    error
        Estimated relative L2 distance to the model's exact solution (not to the specimen).
        NaN until the rate of convergence has settled.
    error_counts
        The same distance as a root mean square per pixel: in photons for Poisson noise,
        in intensity units for Gaussian noise.
    error_is_bound
        Whether the error is proved, which it is with ``prove=True`` and for ``objective="tv"``.
    bound
        A proved upper bound on the distance that `error` estimates; inf where there is none.
    gradient_bound
        For Conservative, which has no `bound`: one on the relative L2 distance between the
        gradients of the image and of the exact solution for windows widened to hold it. Else inf.
    bound_history
        ``(iteration, value)`` wherever `bound`, or else `gradient_bound`, was worked out.
        The first `bound` also gives those of the iterations before it.
        It is kept apart from `history`, whose columns are fixed.
    violation
        By how much the worst window misses its interval, in half-widths of that interval.
    iterations, noise, fit, q
        What the run took and used. ``q`` is NaN where no q in standard deviations applies.
    psf
        The PSF that was used: of the kind given, and narrower if the data demanded it. A list
        if the image has channels.
    method
        Names the objective, its revision and its weights. Empty in files that do not say.
    notes
        What was done to the input and the PSF.
    history
        A record for each iteration: ``iteration``, ``step``, ``rate``, ``error``, ``violation``.
    channels
        For an image with several on its axis C: a result for each, with its own noise, PSF, figures
        and notes, and with empty pictures.
    """

    image: np.ndarray = field(repr=False)
    status: Status
    message: str
    error: float
    error_counts: float
    error_is_bound: bool
    violation: float
    iterations: int
    noise: Noise
    fit: float
    q: float
    notes: tuple[Note, ...]
    history: np.ndarray = field(repr=False)
    bound: float = math.inf
    gradient_bound: float = math.inf
    bound_history: tuple[tuple[int, float], ...] = field(default=(), repr=False)
    psf: Any = None
    uncertainty: float = math.nan
    low: np.ndarray | None = field(default=None, repr=False)
    high: np.ndarray | None = field(default=None, repr=False)
    method: str = ""
    channels: tuple["Result", ...] = field(default=(), repr=False)


def pictures_of(result: Result) -> dict[str, Any]:
    """The `PICTURES` that a result has, by name."""
    return {name: found for name in PICTURES if (found := getattr(result, name)) is not None}


def with_pictures(result: Result, change: Callable[[Any], Any]) -> Result:
    """The result with each of its pictures cropped, reshaped or otherwise changed alike."""
    return replace(result, **{name: change(each) for name, each in pictures_of(result).items()})


def without_pictures(result: Result) -> Result:
    """Its figures alone, which hold no memory and read no file."""
    return with_pictures(result, lambda _: np.empty(0))


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """Where a run stands. Numbers that are not known yet are NaN.

    Attributes
    ----------
    stage
        What is being done, in plain words.
    fraction
        A rough share of the work done, from 0 to 1.
    iteration, error, error_counts, violation
        As in `Result`. The iteration is 0 while the run prepares.
    bound, gradient_bound
        As in `Result`, at the iterations at which they are worked out; inf at the others.
    step, rate
        The last step in the H-norm, relative to the image, and the factor c by which steps shrink.
    snapshot
        Call it, before asking for the next item, for a copy of the current state as a stopped
        `Result`. None while there is no picture yet.
    """

    stage: str
    fraction: float = 0.0
    iteration: int = 0
    step: float = math.nan
    rate: float = math.nan
    error: float = math.nan
    error_counts: float = math.nan
    violation: float = math.nan
    bound: float = math.inf
    gradient_bound: float = math.inf
    snapshot: Callable[[], Result] | None = field(default=None, repr=False)


Run = Generator[Progress, None, T]


def finish(run: Generator[object, None, T]) -> T:
    """Run a generator to its end and give what it returns."""
    while True:
        try:
            next(run)
        except StopIteration as end:
            return end.value


def percent_up(bound: float) -> str:
    """A bound to two digits, rounded up so that it stays one."""
    unit = 10.0 ** (math.floor(math.log10(100 * bound)) - 1) if bound else 1.0
    return f"{math.ceil(100 * bound / unit - 1e-9) * unit:.3g}%"
