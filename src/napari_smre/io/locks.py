"""One writer to an output at a time. The system frees the lock of a process that is killed."""

import errno
import os
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from napari_smre.io.names import name_key

if sys.platform == "win32":
    import msvcrt

    def _lock(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


class OutputBusyError(ValueError):
    """Another writer is at work on the same output."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            f"{path} is being written by another run. Wait for that to end, or choose another name."
        )


@contextmanager
def exclusive(path: Path, task: str, *, wait: float = 0.0) -> Iterator[Path]:
    """Be the only one at ``task`` for ``path``, waiting so many seconds for one who is.

    Gives a hidden folder beside ``path``, which goes when nothing is left in it.
    """
    # A checksum of the name, as the name itself may already be as long as a name can be.
    folder = path.with_name(f".smre-{zlib.crc32(os.fsencode(name_key(path.name))):08x}.partial")
    lock, deadline = folder / f"{task}.lock", time.monotonic() + wait
    while (descriptor := _acquire(lock)) is None:
        if time.monotonic() >= deadline:
            raise OutputBusyError(path)
        time.sleep(0.02)
    try:
        yield folder
    finally:
        # POSIX must delete the file while it is locked, and Windows can only once it is closed.
        with suppress(OSError):
            lock.unlink()
        os.close(descriptor)
        with suppress(OSError):
            if sys.platform == "win32":
                lock.unlink()
            folder.rmdir()


def _acquire(lock: Path) -> int | None:
    """None if it is held. Its last holder may delete the file and folder at any moment."""
    while True:
        with suppress(FileExistsError):
            lock.parent.mkdir()
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except FileNotFoundError:
            if lock.is_symlink() or lock.parent.is_symlink():
                raise
            continue
        try:
            _lock(descriptor)
        except OSError as error:
            # Other errors say that the file system has no locks, which is no reason not to write.
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                return None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)
