"""Our own threads for serial numba kernels.

numba's ``parallel=True`` aborts the process on its workqueue layer when napari runs
parallel kernels at the same time.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from dask.system import CPU_COUNT

T = TypeVar("T")

# Below this many pixels a thread's hand-over costs more than it saves.
_PIXELS_PER_THREAD = 50_000
_limit: ContextVar[int] = ContextVar("thread_limit", default=min(CPU_COUNT, 8))


@contextmanager
def thread_limit(count: int) -> Iterator[None]:
    """Cap the threads of work started from this thread, where dask already fills the cores."""
    token = _limit.set(count)
    try:
        yield
    finally:
        _limit.reset(token)


def thread_count(pixels: int) -> int:
    """How many threads are worth using on an array of this size."""
    return max(1, min(_limit.get(), pixels // _PIXELS_PER_THREAD))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process: a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(CPU_COUNT, thread_name_prefix="smre")


def in_bands(kernel: Callable[..., T], rows: int, pixels: int, *arguments: object) -> list[T]:
    """Call ``kernel(first_row, end_row, *arguments)`` on bands that together cover the rows."""
    count = min(thread_count(pixels), max(rows, 1))
    edges = [rows * band // count for band in range(count + 1)]
    others = [
        _pool(os.getpid()).submit(kernel, edges[band], edges[band + 1], *arguments)
        for band in range(1, count)
    ]
    return [kernel(0, edges[1], *arguments), *(other.result() for other in others)]
