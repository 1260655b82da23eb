"""Our own threads for serial numba kernels.

numba's ``parallel=True`` aborts the process on its workqueue layer when napari runs
parallel kernels at the same time.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

from dask.system import CPU_COUNT

T = TypeVar("T")

# Below this many pixels a thread's hand-over costs more than it saves.
_PIXELS_PER_THREAD = 50_000
_PIXELS_PER_JOB = 15_000
_MOST_THREADS = min(CPU_COUNT, 8)
_limit: ContextVar[int] = ContextVar("thread_limit", default=_MOST_THREADS)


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
def _pool(process: int, purpose: str) -> ThreadPoolExecutor:
    # Keyed by process: a forked child inherits the pool but not its threads.
    # Keyed by purpose: jobs wait for bands, and must not hold the threads that those need.
    return ThreadPoolExecutor(CPU_COUNT, thread_name_prefix="smre")


def side_by_side(jobs: Sequence[Callable[[], T]], pixels: int) -> list[T]:
    """Do independent jobs, each on an array of this size, sharing the threads among them."""
    lanes = min(_limit.get(), len(jobs)) if pixels >= _PIXELS_PER_JOB else 1
    share = _limit.get() // lanes

    def work(lane: int) -> list[T]:
        with thread_limit(share):
            return [
                job() for job in jobs[len(jobs) * lane // lanes : len(jobs) * (lane + 1) // lanes]
            ]

    others = [_pool(os.getpid(), "jobs").submit(work, lane) for lane in range(1, lanes)]
    return work(0) + [result for other in others for result in other.result()]


def in_bands(kernel: Callable[..., T], rows: int, pixels: int, *arguments: object) -> list[T]:
    """Call ``kernel(first_row, end_row, *arguments)`` on bands that together cover the rows."""
    count = min(thread_count(pixels), max(rows, 1))
    edges = [rows * band // count for band in range(count + 1)]
    others = [
        _pool(os.getpid(), "bands").submit(kernel, edges[band], edges[band + 1], *arguments)
        for band in range(1, count)
    ]
    return [kernel(0, edges[1], *arguments), *(other.result() for other in others)]
