"""The observed rate of convergence, and the estimated distance to the solution."""

import math
from collections.abc import Callable, Sequence

import numpy as np

# Calibrated on problems that benchmarks/error_coverage.py does not use.
_SAFETY = 0.63
_FADING = 0.7
_FASTEST, _SLOWEST = 0.4, 0.85
# Checkpoints before a cold start's first transients are over.
_SETTLING = 7
# Paces in units of the machine epsilon.
_ROUNDING, _ROUNDING_AT_WORST = 20, 2000


def recent_rate(steps: Sequence[float]) -> float:
    """The median factor over recent spans of four steps, which a jump at a new σ does not bend."""
    recent = np.array(steps[-24:])
    if recent.size < 8 or recent.min() <= 0:
        return math.nan
    return float(np.median(recent[4:] / recent[:-4]) ** 0.25)


def next_checkpoint(iteration: int) -> int:
    """About 2^¼ times later, after an even span, over which over-relaxation's swings cancel."""
    return max(iteration + 2, 2 * round(iteration * 2**0.25 / 2))


class ErrorEstimator:
    """Extrapolates how far the iterate still has to go from how far it has lately come.

    Slow modes hide behind fast ones, so the rate of single steps flatters. This looks at
    checkpoints a factor 2^¼ apart instead. There the *pace*, speed times iterations, is the
    distance that remains if the error falls as 1/k, and more than that if it falls faster.

    `error` is relative to `size`, and NaN until the pace has begun to fall. `exhausted` says
    that rounding, and no longer the iteration, moves the iterate.
    """

    def __init__(
        self,
        dtype: np.dtype,
        safety: float = 1.0,
        before: "ErrorEstimator | None" = None,
        starts_close: bool = False,
    ) -> None:
        """`before` watched the run from which this one starts warm."""
        self.iterations: int
        self._settling = 3 if starts_close or (before and before.iterations) else _SETTLING
        self.error = math.nan
        self.size = math.nan
        self.exhausted = False
        self.iterations = 0
        self._epsilon = float(np.finfo(dtype).eps)
        # An iterate that rounding holds still is not exact.
        self._least = _ROUNDING * self._epsilon
        self._safety = safety * _SAFETY
        self._last: tuple[int, np.ndarray] | None = None
        self._next = 2
        self._paces: list[float] = []
        self._age: int = max(before._age, before.iterations) if before else 0
        self._inherited: float = before.error if before and before.error >= 0 else math.inf

    def update(self, current: Callable[[], np.ndarray]) -> bool:
        """Count an iteration, look at the iterate if this is a checkpoint, and say if it was."""
        self.iterations = k = self.iterations + 1
        if k < self._next:
            return False
        self._next = next_checkpoint(k)
        last, x = self._last, current()
        self._last, self.size = (k, x), norm(x)
        if last:
            move = norm(x - last[1]) / (self.size or 1.0)
            self._paces.append(move * k / (k - last[0]))
        if len(self._paces) >= self._settling:
            self._estimate()
        return True

    def hold(self) -> None:
        """The iterate will now move less without being any closer, so `error` may not fall."""
        self._least = max(self._least, self.error)

    def _estimate(self) -> None:
        paces = self._paces
        pace = max(paces[-1], _FADING * paces[-2], _FADING**2 * paces[-3])
        stalled = len(paces) > 8 and min(paces[-4:]) > 0.7 * min(paces[:-4])
        self.exhausted = pace < self._epsilon * (_ROUNDING_AT_WORST if stalled else _ROUNDING)
        if math.isnan(self.error) and paces[-1] >= paces[-3] and not self.exhausted:
            return
        shrink = min(max(paces[-1] / (paces[-3] or 1.0), _FASTEST), _SLOWEST)
        error = self._safety * pace / (1 - shrink)
        # A warm start inherits slow modes, whose pace reflects the earlier run's length too.
        aged = error * (1 + self._age / self.iterations)
        self.error = max(error, min(aged, self._inherited), self._least)


def norm(values: np.ndarray) -> float:
    return math.sqrt(np.square(values).sum(dtype=np.float64))
