"""The one source of defaults, ranges and help for the API, form, command and saved files."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from napari_smre.imaging.noise import Gaussian, Noise, Poisson
from napari_smre.imaging.objectives import OBJECTIVES, Objective
from napari_smre.imaging.psf import PSF, as_psf

MAX_WINDOW_SIDE = 256
MAX_LEVELS = 32
MAX_LINE_OFFSET = 256
MAX_TIME_WINDOW = 101

PRESETS: dict[str, dict[str, Any]] = {
    "Detailed": {"objective": "adaptive", "fit": "auto"},
    "Conservative": {"objective": "quadratic", "fit": 0.0},
}


@dataclass(frozen=True)
class Option:
    """How one setting is shown and checked. ``limits`` are inclusive."""

    label: str
    help: str
    limits: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    whole: bool = False


def _setting(default: Any, label: str, help: str, **rules: Any) -> Any:
    return field(default=default, metadata={"option": Option(label, help, **rules)})


@dataclass(frozen=True)
class Settings:
    """Everything that decides a result, checked and normalised on construction."""

    psf: PSF | tuple[PSF | None, ...] | None = _setting(
        None, "PSF", "The microscope's blur, or one for each channel. None only denoises."
    )
    pixel_size: float | tuple[float, ...] | None = _setting(
        None,
        "Pixel size",
        "Distance between pixels in nm: one number, or one for each space axis.",
        limits=(1e-6, 1e9),
    )
    objective: str = _setting(
        "adaptive",
        "Objective",
        "What counts as smooth: "
        + "; ".join(f"{name} {objective.help}" for name, objective in OBJECTIVES.items())
        + ".",
        choices=tuple(OBJECTIVES),
    )
    fit: float | str = _setting(
        "auto",
        "Fit",
        "How closely to follow the data (no unit). Higher is sharper and noisier; 0 gives the "
        "smoothest image that the data allow. auto is 1 for adaptive, and is chosen from the "
        "image for the others.",
        limits=(0.0, 1e9),
    )
    levels: tuple[int, ...] = _setting(
        (1, 2, 4, 8, 16),
        "SMRE levels",
        "Sides, in pixels, of the square windows in which the result must agree with the data, "
        "and in which evidence of detail is sought. "
        "A single number L means every side from 1 to L.",
    )
    windows: str = _setting(
        "squares",
        "Windows",
        "lines adds strips at many angles to the squares. They are as wide as the PSF, and keep "
        "thin, faint structures that squares miss, in two to three times the time.",
        choices=("squares", "lines"),
    )
    confidence: float = _setting(
        0.95,
        "Confidence",
        "How often the true image passes all windows at once. Sets q.",
        limits=(1e-6, 1 - 1e-12),
    )
    q: float | None = _setting(
        None,
        "q",
        "The evidence that detail needs, and how far a window may differ from the data, in "
        "standard deviations of the noise. Higher is smoother. Overrides confidence.",
        limits=(0.01, 30.0),
    )
    q_absolute: float | None = _setting(
        None,
        "Absolute q",
        "How far a window's mean may differ from the data, in the image's intensity units. "
        "Overrides confidence.",
        limits=(1e-30, 1e30),
    )
    decay: float = _setting(
        1.0,
        "Decay",
        "Absolute q shrinks by this factor for each pixel of a window's side (no unit).",
        limits=(1e-3, 1.0),
    )
    huber_alpha: float | None = _setting(
        None,
        "Huber alpha",
        "Steps between pixels above this, in intensity units, count as edges. "
        "Unset, it is the noise's standard deviation.",
        limits=(1e-30, 1e30),
    )
    tv_weight: float | None = _setting(
        None,
        "TV weight",
        "Strength of total-variation denoising, in intensity units. "
        "Unset, it is the noise's standard deviation.",
        limits=(1e-30, 1e30),
    )
    noise: Noise | str = _setting(
        "auto", "Noise", "Photon counts (Poisson) or even noise (Gaussian); auto measures it."
    )
    saturation: float | None = _setting(
        None,
        "Saturation",
        "Pixels at or above this value, in intensity units, are known only to be at least that "
        "bright. Unset, it is found from a pile-up at the largest value.",
        limits=(-1e30, 1e30),
    )
    nonnegative: bool = _setting(True, "Non-negative", "Forbid negative intensities.")
    tol: float = _setting(
        0.01,
        "Tolerance",
        "Stop when the estimated distance to the model's exact solution is below this fraction "
        "of the image (0.01 is 1%). It is not the distance to the specimen.",
        limits=(0.0, 1.0),
    )
    max_iter: int = _setting(
        20_000, "Max iterations", "Stop after this many iterations.", limits=(1, 1e9), whole=True
    )
    dtype: str = _setting(
        "float32",
        "Precision",
        "Working precision. Tolerances below about 0.0001 need float64, which is half as fast.",
        choices=("float32", "float64"),
    )
    tau: float | None = _setting(
        None,
        "Step τ",
        "Run the paper's plain iteration with this step size. "
        "Unset, and always for adaptive, faster steps are chosen; the solution is the same.",
        limits=(1e-30, 1e30),
    )
    tile: int | None = _setting(
        None,
        "Tile",
        "Side in pixels of the tiles in which a large image is restored. "
        "Unset, it follows from size and memory.",
        limits=(16, 1e6),
        whole=True,
    )
    axes: str | None = _setting(
        None,
        "Axes",
        "One letter for each axis, such as TCYX. Z, Y and X are space and are restored together; "
        "C is channels; any other letter is restored slice by slice.",
    )
    line_offset: int | str = _setting(
        "auto",
        "Line offset",
        "Pixels by which the odd lines of a bidirectional scan lie to the right of the even ones. "
        "They are moved back. auto measures it, and 0 leaves the lines as they are.",
        limits=(-MAX_LINE_OFFSET, MAX_LINE_OFFSET),
        whole=True,
    )
    align: str = _setting(
        "none",
        "Align",
        "Move jittering lines, drifting slices or frames, or both into place, by whole pixels.",
        choices=("none", "lines", "slices", "both"),
    )
    sum_axis: str | None = _setting(
        None,
        "Sum axis",
        "The letter of an axis to add up before restoring, such as T for repeated frames or H for "
        "lifetime bins. The result keeps it, with length 1.",
    )
    sum_range: tuple[int, int] | None = _setting(
        None,
        "Sum range",
        "The first entry of the summed axis to use, counted from 0, and the first to leave out: "
        "a time gate. Unset, all are used.",
        limits=(0, 1e9),
        whole=True,
    )
    prove: bool = _setting(
        False,
        "Prove",
        "Run until the proved bound, and not only the estimate, is below the tolerance.",
    )
    narrow_psf: bool = _setting(
        True,
        "Narrow PSF",
        "Narrow the PSF if bright details show it to be too wide, for the adaptive objective and "
        "for measurements. Off, it is used as given.",
    )
    intervals: bool = _setting(
        False,
        "Intervals",
        "Also give each pixel's 95% interval for the specimen, for the adaptive objective. They "
        "are calibrated on simulations, for single pixels, and not proved.",
    )
    time_window: int = _setting(
        1,
        "Time window",
        "How many frames along T each frame may draw on, itself included, wherever the data show "
        "no change. 9 suits most movies. 1 restores each frame alone.",
        limits=(1, MAX_TIME_WINDOW),
        whole=True,
    )

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            value = getattr(self, name)
            if value is None and _DEFAULTS[name] is None:
                continue
            object.__setattr__(self, name, _NORMALISERS.get(name, _plain)(name, value, option))
        if self.q is not None and self.q_absolute is not None:
            raise ValueError("q and q_absolute are two rules for the same thing. Give only one.")
        if self.intervals and not self.objective_class.predicts_error:
            raise ValueError(
                f"The {self.objective} objective gives no intervals for the specimen. "
                "Use the adaptive objective, or turn intervals off."
            )
        if not self.objective_class.has_windows and self.psf is not None:
            raise ValueError(
                f"The {self.objective} objective only denoises. Set the PSF to None, or use huber."
            )
        if self.time_window > 1 and not self.objective_class.pools_frames:
            raise ValueError(
                f"The {self.objective} objective restores each frame from its own photons. Use the "
                "adaptive objective, set time_window to 1, or add frames up with sum_axis."
            )
        if self.sum_range and not self.sum_axis:
            raise ValueError("sum_range needs sum_axis. Name the axis to sum, or drop the range.")

    @property
    def objective_class(self) -> type[Objective]:
        return OBJECTIVES[self.objective]


OPTIONS: dict[str, Option] = {f.name: f.metadata["option"] for f in fields(Settings)}
_DEFAULTS = {f.name: f.default for f in fields(Settings)}


def make_settings(**values: Any) -> Settings:
    """Build settings from names that a user typed, naming any that is unknown."""
    check_keys(values, list(OPTIONS), "setting")
    return Settings(**values)


def check_keys(keys: Any, known: list[str], what: str = "key", where: str = "") -> None:
    """Name any key that is not known, and the one that was probably meant."""
    for key in keys:
        if key not in known:
            close = get_close_matches(key.lower(), known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known)}."
            raise ValueError(f"Unknown {what} {key!r}{where}. {hint}")


def _plain(name: str, value: Any, option: Option) -> Any:
    if option.limits is None:
        if not isinstance(value, str) or value not in option.choices:
            raise ValueError(f"{name} must be one of {', '.join(option.choices)}, not {value!r}.")
        return value
    low, high = option.limits
    is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not is_number or not low <= value <= high or (option.whole and value != int(value)):
        kind = "a whole number" if option.whole else "a number"
        raise ValueError(f"{name} must be {kind} from {low:.12g} to {high:.12g}, not {value!r}.")
    return int(value) if option.whole else float(value)


def _psf(name: str, value: Any, option: Option) -> PSF | tuple[PSF | None, ...] | None:
    per_channel = isinstance(value, list | tuple) and all(
        item is None or isinstance(item, PSF | np.ndarray) for item in value
    )
    return tuple(as_psf(item) for item in value) if per_channel and value else as_psf(value)


def _pixel_size(name: str, value: Any, option: Option) -> float | tuple[float, ...]:
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
        return tuple(_plain(name, size, option) for size in value)
    return _plain(name, value, option)


def _auto_or_number(name: str, value: Any, option: Option) -> float | str:
    if isinstance(value, str):
        if value != "auto":
            kind = "a whole number" if option.whole else "a number from 0 up"
            raise ValueError(f"{name} must be 'auto' or {kind}, not {value!r}.")
        return value
    return _plain(name, value, option)


def _levels(name: str, value: Any, option: Option) -> tuple[int, ...]:
    def is_side(side: Any, largest: int) -> bool:
        return isinstance(side, Integral) and not isinstance(side, bool) and 0 < side <= largest  # type: ignore[operator]

    if is_side(value, MAX_LEVELS):
        return tuple(range(1, int(value) + 1))
    sides = list(value) if isinstance(value, Iterable) else []
    if not 0 < len(sides) <= MAX_LEVELS or not all(is_side(s, MAX_WINDOW_SIDE) for s in sides):
        raise ValueError(
            f"levels must be a whole number from 1 to {MAX_LEVELS}, or up to {MAX_LEVELS} window "
            f"sides from 1 to {MAX_WINDOW_SIDE} such as (1, 2, 4, 8), not {value!r}."
        )
    return tuple(sorted({int(side) for side in sides}))


def _noise(name: str, value: Any, option: Option) -> Noise | str:
    if isinstance(value, Poisson | Gaussian) or (isinstance(value, str) and value == "auto"):
        return value
    raise ValueError(f"noise must be 'auto', Poisson(...) or Gaussian(...), not {value!r}.")


def _flag(name: str, value: Any, option: Option) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def _dtype(name: str, value: Any, option: Option) -> str:
    is_dtype = isinstance(value, type | np.dtype)
    return _plain(name, np.dtype(value).name if is_dtype else value, option)


def _axes(name: str, value: Any, option: Option) -> str:
    is_letters = isinstance(value, str) and value.isascii() and value.isalpha()
    if not is_letters or len(set(value.upper())) < len(value):
        raise ValueError(f"axes must be a different letter for each axis, like TYX, not {value!r}.")
    return value.upper()


def _sum_axis(name: str, value: Any, option: Option) -> str:
    if not (isinstance(value, str) and len(value) == 1 and value.isascii() and value.isalpha()):
        raise ValueError(f"sum_axis must be the letter of one axis, such as T, not {value!r}.")
    if value.upper() in "YX":
        raise ValueError(f"sum_axis cannot be {value}, an axis of the scan. Name another, like T.")
    return value.upper()


def _sum_range(name: str, value: Any, option: Option) -> tuple[int, ...]:
    is_pair = isinstance(value, list | tuple) and len(value) == 2
    ends = tuple(_plain(name, end, option) for end in value) if is_pair else (0, 0)
    if ends[0] >= ends[1]:
        raise ValueError(
            f"sum_range must be a start and a larger stop, such as (10, 200), not {value!r}."
        )
    return ends


_NORMALISERS = {
    "psf": _psf,
    "pixel_size": _pixel_size,
    "fit": _auto_or_number,
    "levels": _levels,
    "noise": _noise,
    "nonnegative": _flag,
    "dtype": _dtype,
    "axes": _axes,
    "line_offset": _auto_or_number,
    "sum_axis": _sum_axis,
    "sum_range": _sum_range,
    "prove": _flag,
    "intervals": _flag,
    "narrow_psf": _flag,
}
