"""How much memory a solve needs, and how much there is."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from napari_smre.pipeline.settings import Settings

_BYTES_PER_PIXEL = 200
_BYTES_PER_POOLED_PIXEL = 50
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_budget() -> int:
    """Half of the memory that this process may have.

    Not what is free just now: tiling follows from this, and must not vary between calls.
    """
    limits = [psutil.virtual_memory().total]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    if hasattr(psutil, "RLIMIT_AS"):
        limits += [psutil.Process().rlimit(k)[0] for k in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0) // 2


def solver_bytes(shape: Sequence[int], settings: Settings) -> int:
    """About what solving one block of this shape takes."""
    precision = np.dtype(settings.dtype).itemsize // 4
    levels = max(1, len(settings.levels) / 10) + (0.2 if settings.windows == "lines" else 0)
    solving = _BYTES_PER_PIXEL * precision * levels * max(1, len(shape) - 1)
    # Frames are pooled before the solver starts.
    return int(math.prod(shape) * max(solving, _BYTES_PER_POOLED_PIXEL * settings.time_window))


def require_memory(size: int, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before it allocates anything."""
    if size > (budget := memory_budget()):
        raise ValueError(
            f"{what} needs about {size / 1e9:.3g} GB, but the limit is {budget / 1e9:.3g} GB, "
            f"half of this machine's memory. {remedy}"
        )
