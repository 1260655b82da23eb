"""The observed rate of convergence, and the estimated distance to the solution."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np


def observed_rate(steps: Sequence[float]) -> float:
    """The factor c by which steps shrank, on average, over the last quarter of the run."""
    span = len(steps) // 4
    if span < 2 or min(steps[-1], steps[-1 - span]) <= 0:
        return math.nan
    return (steps[-1] / steps[-1 - span]) ** (1 / span)


def paper_estimate(step: float, rate: float) -> float:
    """Luke and Shefi's ``c/(1−c)·‖u^k − u^(k−1)‖_H``: a bound only if c holds from here on."""
    return step * rate / (1 - rate) if rate < 1 else math.nan


class ErrorEstimator:
    """Extrapolates how far the iterate still has to go from how far it has lately come."""

    def __init__(self, dtype: np.dtype, start: int = 0) -> None:
        self.error = math.nan
        self.size = math.nan
        self.exhausted = False
        self._epsilon = float(np.finfo(dtype).eps)
        self._next = 2
        self._start = start
        self._iterates: deque[np.ndarray] = deque(maxlen=2)
        self._moves: list[float] = []

    def update(self, iteration: int, current: Callable[[], np.ndarray]) -> bool:
        """Look at the iterate if this is a checkpoint, and say whether it was."""
        iteration -= self._start
        if iteration < self._next:
            return False
        self._next = max(iteration + 2, round(iteration * 2**0.25))
        x = current()
        self.size = norm(x)
        if len(self._iterates) == 2:
            self._moves.append(norm(x - self._iterates[0]) / (self.size or 1.0))
        self._iterates.append(x)
        if len(self._moves) >= 3:
            ratio = min(max(self._moves[-1] / (self._moves[-3] or 1), 0.4), 0.85)
            self.error = 1.5 * self._moves[-1] * ratio / (1 - ratio)
        return True


def norm(values: np.ndarray) -> float:
    return math.sqrt(np.square(values).sum(dtype=np.float64))
