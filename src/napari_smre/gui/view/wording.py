"""Where a run stands, in plain words."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from napari_smre.gui.record import Record
from napari_smre.imaging.noise import Gaussian, Noise
from napari_smre.imaging.notes import Kind
from napari_smre.imaging.psf import PSF
from napari_smre.pipeline.result import Progress, Result, Status
from napari_smre.pipeline.settings import OPTIONS, Settings
from napari_smre.pipeline.stack.axes import SPACE

INVITATION = "Choose an image, enter the FWHM of its PSF, and press Run."
CALIBRATED = "These errors are calibrated on simulations, for single pixels, and are not proved."
COLOUR_NAMES = ("red", "green", "blue")
_LONGEST_NAME = 48
# These have a place of their own in a result's name, or say what the image is.
_NAMED_APART = ("psf", "objective", "q", "confidence", "pixel_size", "axes", "intervals")


def shortened(name: str) -> str:
    """Channels differ at the end of their names, and files at the start."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"


def is_iteration(progress: Progress) -> bool:
    """False while a run prepares, and for the tally of a stack's slices."""
    return math.isfinite(progress.step)


def describe_progress(progress: Progress, frame: Result | None) -> str:
    """``frame`` is the latest picture, which knows the noise and the latest bound."""
    stage = progress.stage.rstrip(".…")
    if not is_iteration(progress) or frame is None:
        return f"{stage}…"
    return f"{stage}, iteration {progress.iteration}; {_solver(frame)}.{_rate(progress.rate)}"


def describe_result(record: Record, *, by_user: bool = False) -> list[str]:
    """The ending, how far the specimen is, the notes, the solver's part, and what was used."""
    result = record.result
    if result.status == Status.CONVERGED or (by_user and result.history.size):
        ending = f"{result.status.capitalize()} after {result.iterations} iterations."
        sides = zip(record.axes, result.image.shape, strict=False)
        if any(side > 1 and axis not in SPACE for axis, side in sides):
            ending += " These figures are the worst slice's."
    else:  # The solver's words give the cause.
        ending = result.message
    rates = result.history["rate"]
    rates = rates[np.isfinite(rates)]
    used = ", ".join([*_psf_and_q(record), *_fit(result), _noise(result.noise)])
    return [
        ending,
        _specimen(result) and f"{_specimen(result)} That is a relative L2 distance. {CALIBRATED}",
        *(f"Note: {note}" for note in result.notes),
        _distance(result) + (_rate(rates[-1]) if rates.size else ""),
        f"Used {used}.",
    ]


def in_brief(record: Record, *, by_user: bool = False) -> str:
    """The ending in two short lines, unless it needs explaining."""
    result = record.result
    if result.status != Status.CONVERGED and not by_user:
        return result.message
    ending = result.status.capitalize()
    if specimen := _specimen(result):
        return f"{specimen}\n{ending}; {_solver(result)}."
    return f"{ending} after {result.iterations} iterations;\n{_solver(result)}."


def in_sum(results: list[Result], total: int) -> str:
    """Two short lines on ``total`` runs, of which these converged."""
    distances = [x.uncertainty for x in results if math.isfinite(x.uncertainty)]
    count = f"{len(results)} of {total} images converged."
    if len(distances) < total:
        return count
    ends = dict.fromkeys(_percent(end, round) for end in (min(distances), max(distances)))
    return f"About {' to '.join(ends)} from the specimen.\n{count}"


def describe_settings(record: Record) -> str:
    """All that tells this result from another of the same image."""
    settings, usual = record.settings, Settings()
    others = [
        f"{name} {_value(getattr(settings, name))}"
        for name in OPTIONS
        if name not in _NAMED_APART and getattr(settings, name) != getattr(usual, name)
    ]
    part = ["region"] if record.part else []
    return ", ".join([*_psf_and_q(record), settings.objective, *others, *part])


def describe_psf(psf: PSF | Sequence[PSF | None] | None) -> str:
    if isinstance(psf, Sequence):
        return " / ".join(map(describe_psf, psf if len(set(psf)) > 1 else psf[:1]))
    if (fwhm := getattr(psf, "fwhm", None)) is None:
        return "no PSF" if psf is None else "measured PSF"
    axial = getattr(psf, "axial_fwhm", None)
    kind = "Gaussian " * type(psf).__name__.startswith("Gaussian")
    return f"{kind}FWHM {fwhm:.4g}{f' × {axial:.4g}' if axial else ''} {getattr(psf, 'unit', 'nm')}"


def describe_error(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "Not enough memory. Preview a region, or restore the file with napari-smre run."
    expected = isinstance(error, ValueError | OSError)
    return str(error) if expected else f"Unexpected {type(error).__name__}: {error}"


def _psf_and_q(record: Record) -> list[str]:
    q = record.result.q
    is_guess = any(note.kind is Kind.FWHM_GUESSED for note in record.result.notes)
    psf = "a guessed " * is_guess + describe_psf(record.result.psf)
    return [psf, *([f"q {q:.3g}"] if math.isfinite(q) else [])]


def _fit(result: Result) -> list[str]:
    return [f"fit {result.fit:.3g}"] if math.isfinite(result.fit) else []


def _value(value: object) -> str:
    if isinstance(value, tuple):
        return " ".join(map(_value, value))
    if isinstance(value, Noise):
        return _noise(value)
    return f"{value:g}" if isinstance(value, float) else str(value)


def _specimen(result: Result) -> str:
    if not math.isfinite(result.uncertainty):
        return ""
    return f"About {_percent(result.uncertainty, round)} from the specimen."


def _solver(result: Result) -> str:
    if math.isfinite(bound := result.error if result.error_is_bound else result.bound):
        return f"solved to {_percent(max(bound, 1e-3), math.ceil)} (proved)"
    if math.isfinite(result.error):
        return f"solved to about {_percent(result.error, round)}"
    return "no error estimate yet"


def _distance(result: Result) -> str:
    unit = "intensity units" if isinstance(result.noise, Gaussian) else "counts"
    per_pixel = f"{_two_digits(result.error_counts)} {unit} per pixel"
    bound = result.error if result.error_is_bound else result.bound
    claims = [f"at most {_percent(bound, math.ceil)} (proved)"] if math.isfinite(bound) else []
    if math.isfinite(result.error) and not result.error_is_bound:
        claims.append(f"about {_percent(result.error, round)} (estimated; {per_pixel})")
    elif claims and math.isfinite(result.error_counts):
        claims.append(f"or {per_pixel}")
    if math.isfinite(result.gradient_bound):
        gradients = _percent(result.gradient_bound, math.ceil)
        claims.append(f"between their gradients at most {gradients} (proved)")
    if not claims:
        return "No error estimate yet: the rate has not settled."
    return f"Distance to the model's solution, not the specimen: {', '.join(claims)}."


def _percent(share: float, rounded: Callable[[float], int]) -> str:
    """Two digits. A bound is rounded up, so that it stays one."""
    digit = 10.0 ** (math.floor(math.log10(100 * share)) - 1) if share > 0 else 1.0
    return f"{rounded(round(100 * share / digit, 9)) * digit:g}%"


def _rate(rate: float) -> str:
    if not math.isfinite(rate):
        return ""
    # Enough digits that a slow run does not read as c = 1.
    digits = min(6, 1 - math.floor(math.log10(1 - rate))) if 0 < rate < 1 else 2
    return f" Rate\xa0c\xa0=\xa0{rate:.{digits}f}."


def _noise(noise: Noise) -> str:
    if isinstance(noise, Gaussian):
        return f"Gaussian noise of σ {noise.sigma:.3g}"
    return f"photon noise (gain {noise.gain:.3g}, offset {noise.offset:.6g})"


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"
