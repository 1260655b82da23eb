"""The settings file, which the widget and the command share."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from napari_smre.imaging.notes import Kind
from napari_smre.imaging.objectives import is_current
from napari_smre.io.atomic import atomic_path
from napari_smre.io.reading import explained, format_of
from napari_smre.io.result_file import read_metadata
from napari_smre.io.settings_codec import decode_settings, encode_settings
from napari_smre.pipeline.settings import Settings, check_keys

FORMAT = "napari-smre settings"
VERSION = 3
METHOD_CHANGED = (
    "These settings were saved before the default method changed. They still apply, but the "
    "picture will differ from the one then."
)
# A measured PSF of 256³ voxels takes 170 MB.
MAX_BYTES = 512 * 2**20
_GUESSED = "fwhm_guessed"
_REMEDY = "Save one from the widget, or give a saved result."


class Loaded(NamedTuple):
    """Stored settings, with ``notes`` on what has changed since they were saved.

    A result, and settings before version 3, hold the pixel size that came with their image too,
    so theirs is not known to be one that somebody typed.
    """

    settings: Settings
    notes: list[str]
    is_size_typed: bool = False
    is_fwhm_guessed: bool = False


def save_settings(
    path: str | Path, settings: Settings, *, is_fwhm_guessed: bool = False, overwrite: bool = False
) -> None:
    document = {"format": FORMAT, "version": VERSION, "settings": encode_settings(settings)}
    if is_fwhm_guessed:
        document[_GUESSED] = True
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def load_settings(path: str | Path) -> Settings:
    """Read a settings file, or the settings inside a saved result."""
    return load_with_notes(path).settings


def load_with_notes(path: str | Path) -> Loaded:
    path = Path(path)
    is_image = format_of(path) is not None or path.is_dir()
    document = read_metadata(path) if is_image else _read_document(path)
    if document is None:
        raise ValueError(f"{path} is not a result of napari-smre and has no settings. {_REMEDY}")
    try:
        _check_version(document.get("version"))
        if not is_image:
            keys = ["format", "version", "settings", _GUESSED]
            check_keys(document, keys, where=" at the top level")
        if not isinstance(document.get(_GUESSED, False), bool):
            raise ValueError(f'"{_GUESSED}" must be true or false.')
        settings = decode_settings(document.get("settings"))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    is_todays_file = not is_image and document["version"] == VERSION
    is_guessed = document.get(_GUESSED) or Kind.FWHM_GUESSED.name in document.get("note_kinds", ())
    notes = []
    # A settings file names no method, so only its version can tell.
    if not is_todays_file and not is_current(document.get("method"), settings.objective):
        notes.append(METHOD_CHANGED)
        if settings.fit not in ("auto", 0) and predates_method(document):
            notes.append(f"Fit is {settings.fit:g}; the new method's own is 1.")
    return Loaded(settings, notes, is_todays_file, is_guessed)


def predates_method(document: dict[str, Any]) -> bool:
    """Whether settings, or a result, are of the adaptive objective that version 1 had."""
    objective = document["settings"].get("objective", "adaptive")
    return document["version"] == 1 and objective == "adaptive"


def _read_document(path: Path) -> dict[str, Any]:
    with explained(path), path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise ValueError(f"{path} is over {MAX_BYTES // 2**20} MB, and no settings file. {_REMEDY}")
    try:
        # From bytes, json itself tells UTF-8, UTF-16 and a byte-order mark apart.
        document = json.loads(content, object_pairs_hook=_without_repeats, parse_float=parse_number)
    except json.JSONDecodeError as error:
        line = error.doc.split("\n")[error.lineno - 1].strip()[:60]
        raise ValueError(
            f"{path} is not valid JSON at line {error.lineno}, {line!r}: {error.msg}. Use straight "
            "double quotes and decimal points, with no comments and no comma before a bracket."
        ) from error
    except RecursionError as error:
        raise ValueError(f"{path} is nested too deeply for a settings file. {_REMEDY}") from error
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not a settings file in UTF-8 or UTF-16. {_REMEDY}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    found = document.get("format") if isinstance(document, dict) else None
    if found != FORMAT:
        raise ValueError(
            f'{path} is not a settings file: its "format" is {found!r}, not {FORMAT!r}. {_REMEDY}'
        )
    return document


def parse_number(text: str) -> float:
    """An int if it is whole, as people and programs also write 4 as 4.0 and 1000 as 1e3."""
    value = float(text)
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise ValueError(f"{key!r} is given twice. Remove one.")
        values[key] = value
    return values


def _check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f'"version" must be a number such as {VERSION}, not {version!r}.')
    if version > VERSION:
        raise ValueError(
            f"It has format version {version}, and this release reads up to {VERSION}. "
            "Update napari-smre."
        )
