"""Where a run stands, in plain words."""

import math

import numpy as np

from napari_smre.imaging.noise import Gaussian, Noise
from napari_smre.pipeline.result import Progress, Result, Status

_HEADLINES = {
    Status.CONVERGED: "Converged after",
    Status.MAX_ITER: "Not converged after",
    Status.STOPPED: "Stopped after",
    Status.INFEASIBLE: "Infeasible after",
}


def is_iteration(progress: Progress) -> bool:
    """False while a run prepares, and for the tally of a stack's slices."""
    return math.isfinite(progress.step)


def describe_progress(progress: Progress, frame: Result | None) -> str:
    """``frame`` is the latest picture, which knows the noise and whether the error is proved."""
    stage = progress.stage.rstrip(".…")
    if not is_iteration(progress) or frame is None:
        return f"{stage}…"
    distance = _distance(progress.error, progress.error_counts, frame)
    return f"{stage}, iteration {progress.iteration}. {distance}{_rate(progress.rate)}"


def describe_result(result: Result) -> str:
    rates = result.history["rate"]
    rates = rates[np.isfinite(rates)]
    headline = f"{_HEADLINES[result.status]} {result.iterations} iterations."
    distance = _distance(result.error, result.error_counts, result)
    rate = _rate(rates[-1]) if rates.size else ""
    if result.status in (Status.INFEASIBLE, Status.MAX_ITER):
        return f"{result.message} {distance}{rate}"
    return f"{headline} {distance}{rate}"


def describe_choices(result: Result) -> list[str]:
    """What the run chose by itself, and what it did to the input."""
    used = f"Used fit {result.fit:.3g}, q {result.q:.3g} and" if math.isfinite(result.q) else "Used"
    return [f"{used} {_noise(result.noise)}.", *result.notes]


def describe_error(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Not enough memory. Preview a region, or restore the file with napari-smre run."
    expected = isinstance(error, ValueError | OSError)
    return str(error) if expected else f"Unexpected {type(error).__name__}: {error}"


def _distance(error: float, counts: float, result: Result) -> str:
    if not math.isfinite(error):
        return "No error estimate yet: the rate has not settled."
    unit = "intensity units" if isinstance(result.noise, Gaussian) else "counts"
    kind = "Error bound (proved)" if result.error_is_bound else "Estimated error"
    return (
        f"{kind} {_two_digits(100 * error)}% ({_two_digits(counts)} {unit} per pixel) "
        "from the model's solution, not the specimen."
    )


def _rate(rate: float) -> str:
    if not math.isfinite(rate):
        return ""
    # Enough digits that a slow run does not read as c = 1.
    digits = min(6, 1 - math.floor(math.log10(1 - rate))) if 0 < rate < 1 else 2
    return f" Rate c = {rate:.{digits}f}."


def _noise(noise: Noise) -> str:
    if isinstance(noise, Gaussian):
        return f"Gaussian noise of σ {noise.sigma:.3g}"
    return f"photon noise (gain {noise.gain:.3g}, offset {noise.offset:.6g})"


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
