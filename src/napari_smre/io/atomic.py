"""Writes that leave either the whole file or nothing."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from napari_smre.io.locks import exclusive


class OutputExistsError(ValueError):
    """A file is in the way, and nobody asked to replace it."""

    def __init__(self, path: str | Path) -> None:
        super().__init__(f"{path} already exists. Choose another name, or allow overwriting.")


@contextmanager
def atomic_path(path: str | Path, *, overwrite: bool) -> Iterator[Path]:
    """Give a hidden ``.partial`` path to write to, which becomes ``path`` if all goes well."""
    path = Path(path)
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise ValueError(f"There is no folder {path.parent}. Create it, or choose another.")
    if not overwrite and os.path.lexists(path):
        raise OutputExistsError(path)
    with exclusive(path, "write") as folder:
        partial = folder / "file.partial"
        partial.unlink(missing_ok=True)  # Left by a kill.
        try:
            yield partial
            with partial.open("r+b") as written:
                os.fsync(written.fileno())
            if not overwrite and os.path.lexists(path):
                raise OutputExistsError(path)
            move_into_place(partial, path)
        finally:
            partial.unlink(missing_ok=True)


def move_into_place(partial: Path, path: Path) -> None:
    """Windows replaces no file that a program has open, and a virus scanner does so briefly."""
    for pause in (0.05, 0.2, 0.5, 0):
        try:
            partial.replace(path)
        except PermissionError:
            if not pause and not path.exists():
                raise
            time.sleep(pause)
        else:
            return
    spare = partial.rename(unused_path(path))
    raise ValueError(
        f"{path} is open in another program, or protected, so the new file is {spare.name}. "
        "Close the old one, and rename the new."
    )


def numbered_paths(path: Path) -> Iterator[Path]:
    """``name.ext``, ``name-2.ext``, ``name-3.ext``, ..."""
    yield path
    stem, dot, suffixes = path.name.partition(".")
    yield from (path.with_name(f"{stem}-{number}{dot}{suffixes}") for number in count(2))


def unused_path(path: str | Path) -> Path:
    """``path`` if it is free, else the first free one with a number."""
    return next(free for free in numbered_paths(Path(path)) if not os.path.lexists(free))
