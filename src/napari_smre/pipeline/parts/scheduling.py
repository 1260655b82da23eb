"""Running jobs as dask tasks, on threads or on a cluster, with progress and a prompt stop."""

import math
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from multiprocessing.pool import ThreadPool
from queue import SimpleQueue
from threading import Event
from typing import Any, TypeVar

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from napari_smre.imaging.threads import thread_limit
from napari_smre.pipeline.result import Run

T = TypeVar("T")
# A job is a picklable callable that starts a run. While jobs run, each report gives the values
# of those just finished, and the sum of the fractions done of those still running.
Job = Callable[[], Run[T]]
Reports = Generator[tuple[list[T], float], None, None]

_HEARTBEAT_SECONDS = 0.1
_CLUSTER_POLL_SECONDS = 0.5
_CLUSTER_STOP_SECONDS = 10
# Only this much of the graph exists at a time, so that memory does not follow the image.
_TASKS_PER_THREAD = 64
_TASKS_PER_CLUSTER_THREAD = 4


def local_threads() -> int:
    return dask.config.get("num_workers", None) or CPU_COUNT


class _Task:
    """Runs a job for as long as ``go_on`` agrees. Opaque to dask, so the job reads its own data."""

    def __init__(self, job: Job, go_on: Callable[[float], bool], threads: int) -> None:
        self.job, self.go_on, self.threads = job, go_on, threads

    def __call__(self) -> Any:
        fraction = 0.0
        with thread_limit(self.threads), closing(self.job()) as run:
            while self.go_on(fraction):
                try:
                    fraction = next(run).fraction
                except StopIteration as end:
                    return end.value
        return None


def _delayed(task: Callable[[], Any], run: str, number: int) -> Delayed:
    key = f"smre-{run}-{number:09d}"
    return Delayed(key, {key: (task,)})


def on_threads(jobs: Iterable[Job[T]], workers: int) -> Reports[T]:
    """Run jobs on dask's threads. They advance only while a report is awaited, so pauses hold."""
    finished: SimpleQueue[T] = SimpleQueue()
    fractions: dict[int, float] = {}
    wanted, stop = Event(), Event()
    numbered = enumerate(jobs)

    def run_next(batch: Iterator[tuple[int, Job[T]]]) -> None:
        # Tasks take jobs in turn, as dask's own order would fill a movie in at random.
        number, job = next(batch)

        def go_on(fraction: float) -> bool:
            fractions[number] = fraction
            return wanted.wait() and not stop.is_set()

        value = _Task(job, go_on, max(1, local_threads() // workers))()
        del fractions[number]
        finished.put(value)

    def compute() -> None:
        while not stop.is_set() and (batch := list(islice(numbered, workers * _TASKS_PER_THREAD))):
            turn = iter(batch)
            tasks = [_delayed(partial(run_next, turn), "local", number) for number, _ in batch]
            dask.compute(*tasks, scheduler="threads", pool=pool)

    # These threads are daemons: a paused run that was never closed cannot block Python's exit.
    pool = ThreadPool(workers + 1)
    try:
        wanted.set()
        computing = pool.apply_async(compute)
        while not computing.ready() or not finished.empty():
            computing.wait(_HEARTBEAT_SECONDS)
            values = [finished.get() for _ in range(finished.qsize())]
            wanted.clear()
            yield values, sum(fractions.copy().values())
            wanted.set()
        computing.get()
    finally:
        stop.set()
        wanted.set()
        pool.close()
        pool.join()


class _UntilSet:
    """Asks the scheduler now and then whether the run was stopped."""

    def __init__(self, stop: Any) -> None:
        self.stop, self.asked = stop, -math.inf

    def __call__(self, fraction: float) -> bool:
        if time.monotonic() - self.asked < _CLUSTER_POLL_SECONDS:
            return True
        self.asked = time.monotonic()
        return not self.stop.is_set()


def on_cluster(jobs: Iterable[Job[T]], client: Any) -> Reports[T]:
    """Run jobs through a ``distributed.Client``, which repeats those of a worker that dies."""
    import distributed

    name = uuid.uuid4().hex
    stop = distributed.Event(f"smre-stop-{name}", client)
    tasks = (_delayed(_Task(job, _UntilSet(stop), 1), name, n) for n, job in enumerate(jobs))
    running: list[Any] = []
    try:
        while True:
            room = _TASKS_PER_CLUSTER_THREAD * max(1, sum(client.nthreads().values()))
            for task in islice(tasks, max(0, room - len(running))):
                running.append(client.compute(task))
            if not running:
                return
            _wait(any, running, _HEARTBEAT_SECONDS)
            done = [future for future in running if future.done()]
            values = client.gather(done)
            running = [future for future in running if future not in done]
            yield values, 0.0
    finally:
        if running and client.status == "running":
            stop.set()
            # Waiting means that nothing is written after the run is closed.
            _wait(all, running, _CLUSTER_STOP_SECONDS)
            client.cancel(running)


def _wait(enough: Callable[[Iterable[bool]], bool], futures: list[Any], seconds: float) -> None:
    # distributed.wait works only with a default client, and the caller's need not be one.
    deadline = time.monotonic() + seconds
    while not enough(future.done() for future in futures) and time.monotonic() < deadline:
        time.sleep(0.01)
