"""The flags of ``napari-smre run``, made from the settings' own names and help."""

import argparse
import re
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_smre.batch.extras import EXTRAS
from napari_smre.imaging.noise import Gaussian, Noise, Poisson
from napari_smre.imaging.notes import Kind, Note
from napari_smre.imaging.objectives import OBJECTIVES
from napari_smre.imaging.psf import StedPSF
from napari_smre.io.reading import read_psf
from napari_smre.io.settings_file import Loaded, load_with_notes, parse_number
from napari_smre.pipeline.settings import OPTIONS, PRESETS, Settings

_PRESETS = {name.lower(): values for name, values in PRESETS.items()}


def run_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="napari-smre run",
        usage="%(prog)s INPUT... -o OUTPUT (--fwhm NM | --psf FILE | --settings FILE) [options]",
        description="Restore files with no display. Run it again to pick up what is missing.",
        epilog="Exit codes: 0 all converged, 1 a file failed, 2 bad command, "
        "3 all written but not all converged, 130 interrupted.",
        # An abbreviation that works today would break when a flag is added.
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="Image files, or folders of them.")
    add("-o", "--output", required=True, help="A .tif or .zarr for one image, else a folder.")
    psf = parser.add_mutually_exclusive_group().add_argument
    width: dict[str, Any] = {"action": "append", "type": _width, "metavar": "NM"}
    each = "Repeat it to give one for each channel."
    psf("--fwhm", **width, help=f"Width of a STED PSF in nm, or in pixels as in 3px. {each}")
    psf("--psf", action="append", metavar="FILE", help=f"A measured PSF; none denoises. {each}")
    add("--axial-fwhm", **width, help=f"Width along Z, in the unit of --fwhm. {each}")
    add("--settings", metavar="FILE", help="A settings file or saved result. Flags override it.")
    add("--preset", type=str.lower, choices=_PRESETS, help="Sets --objective and --fit.")
    add("--scheduler", metavar="ADDRESS", help="Run on this dask.distributed scheduler.")
    for name, extra in EXTRAS.items():
        form: Any = {"type": _number, "metavar": "NM"} if name == "colours" else {}
        add(f"--{name}", **form or {"action": "store_const", "const": True}, help=extra.help)
    kinds = "Write floats (the default), or integers with a scale that the file records."
    add("--bits", type=int, choices=(32, 16), default=32, help=kinds)
    add("--overwrite", action="store_true", help="Replace outputs that were made in another way.")
    group = parser.add_argument_group("settings", argument_default=argparse.SUPPRESS)
    for name, option in OPTIONS.items():
        if name != "psf":
            default = getattr(Settings(), name)
            shown = ",".join(map(str, default)) if isinstance(default, tuple) else default
            help = option.help if default is None else f"{option.help} Default: {shown}."
            group.add_argument(
                f"--{name.replace('_', '-')}", help=help.replace("%", "%%"), **_form(name, default)
            )
    return parser


def settings_from(flags: argparse.Namespace) -> tuple[Settings, tuple[Note, ...]]:
    """The settings file, overridden by the preset, overridden by the other flags.

    With them come the notes that every result should carry.
    """
    loaded = load_with_notes(flags.settings) if flags.settings else Loaded(Settings(), [])
    for note in loaded.notes:
        _warn(note)
    base = loaded.settings
    given = {name: getattr(flags, name) for name in OPTIONS if name != "psf" and name in flags}
    # Each of the three rules for q would otherwise lose to, or clash with, the file's.
    other_rules = dict.fromkeys(
        ("q", "q_absolute") if {"confidence", "q", "q_absolute"} & set(given) else ()
    )
    values: dict[str, Any] = _PRESETS.get(flags.preset, {}) | other_rules | given
    if psfs := _psfs(flags):
        values["psf"] = psfs[0] if len(psfs) == 1 else tuple(psfs)
    elif not flags.settings and OBJECTIVES[values.get("objective", base.objective)].has_windows:
        raise ValueError("Give the PSF: --fwhm NM, --psf FILE, --psf none or --settings FILE.")
    settings = replace(base, **values)
    is_guess = loaded.is_fwhm_guessed and not psfs and settings.objective_class.has_windows
    return settings, (Note(Kind.FWHM_GUESSED),) * is_guess


def files_from(flags: argparse.Namespace) -> list[str]:
    """The files that `settings_from` reads."""
    psfs = [name for name in flags.psf or () if name.lower() != "none"]
    return [*psfs, flags.settings] if flags.settings else psfs


def _psfs(flags: argparse.Namespace) -> list[Any]:
    lateral, axial = flags.fwhm or [], flags.axial_fwhm or []
    if len(axial) == 1:
        axial = axial * max(len(lateral), 1)
    if axial and [unit for _, unit in axial] != [unit for _, unit in lateral]:
        raise ValueError("Give --axial-fwhm with --fwhm, in its unit, once or for each channel.")
    if flags.psf:
        return [None if name.lower() == "none" else read_psf(name) for name in flags.psf]
    return [
        StedPSF(width, axial[channel][0] if axial else None, unit)
        for channel, (width, unit) in enumerate(lateral)
    ]


def _form(name: str, default: Any) -> dict[str, Any]:
    if isinstance(default, bool):
        return {"action": argparse.BooleanOptionalAction}
    if OPTIONS[name].choices:
        return {"choices": OPTIONS[name].choices}
    parse, metavar = _FORMS.get(name, (_number, "N"))
    return {"type": parse, "metavar": metavar}


def _number(text: str) -> float:
    try:
        return parse_number(text)
    except ValueError:
        fault = f"{text!r} is not a number such as 2 or 0.5"
        if re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", text.strip()):
            fault = (
                f"{text!r} has a comma. Write thousands without one, as {text.replace(',', '')}, "
                "and decimals with a point"
            )
        elif re.fullmatch(r"[+-]?\d*,\d+(e[+-]?\d+)?", text.strip().lower()):
            fault = (
                f"{text!r} has a comma. Write decimals with a point, as {text.replace(',', '.')}"
            )
        raise argparse.ArgumentTypeError(fault) from None


def _warn(text: str) -> None:
    print(f"napari-smre: {text}", file=sys.stderr)


def _warn_of_comma(text: str, flag: str, taken: str) -> None:
    """A list of whole numbers may have been meant as a decimal."""
    if found := re.match(r"(\d+),(\d+)(?![\d.])", text):
        meant = f"{found[1]}.{found[2]}"
        _warn(f"{flag}{text} was taken as {taken}. If you meant {meant}, write it with a point.")


def _pixel_size(text: str) -> float | tuple[float, ...]:
    sizes = _numbers(text)
    # Three sizes have no other reading.
    if isinstance(sizes, tuple) and len(sizes) != 3:
        _warn_of_comma(text, "--pixel-size ", f"{' by '.join(map(str, sizes))} nm")
    return sizes


def _numbers(text: str) -> float | tuple[float, ...]:
    if "," not in text:
        return _number(text)
    return tuple(_number(part) for part in text.removesuffix(",").split(","))


def _width(text: str) -> tuple[float, str]:
    unit = "px" if text.lower().endswith("px") else "nm"
    return _number(text.lower().removesuffix(unit)), unit


def _noise(text: str) -> Noise | str:
    model, _, parameters = text.lower().partition(":")
    parts = [parameters] if model == "gaussian" else parameters.split(",")
    numbers = [_number(part) for part in parts] if parameters else []
    if model == "poisson" and numbers[1:]:
        _warn_of_comma(parameters, "--noise poisson:", f"gain {numbers[0]}, offset {numbers[1]}")
    if model == "auto" and not numbers:
        return model
    try:
        return {"poisson": Poisson, "gaussian": Gaussian}[model](*numbers)
    except (KeyError, TypeError, ValueError):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not auto, poisson, poisson:GAIN,OFFSET or gaussian:SIGMA "
            "(with GAIN and SIGMA above 0)"
        ) from None


def _auto_or_number(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else _number(text)


def _range(text: str) -> tuple[int, int]:
    try:
        start, stop = map(int, text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not START:STOP in whole numbers, such as 10:200"
        ) from None
    return start, stop


_FORMS: dict[str, tuple[Callable[[str], Any], str]] = {
    "pixel_size": (_pixel_size, "NM[,NM...]"),
    "levels": (_numbers, "L|SIDE,SIDE..."),
    "fit": (_auto_or_number, "auto|N"),
    "noise": (_noise, "auto|poisson[:GAIN,OFFSET[,READ]]|gaussian:SIGMA"),
    "axes": (str, "LETTERS"),
    "line_offset": (_auto_or_number, "auto|N"),
    "sum_axis": (str, "LETTER"),
    "sum_range": (_range, "START:STOP"),
}
