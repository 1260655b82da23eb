import time
from functools import partial

import pytest

from napari_smre.imaging.threads import thread_count
from napari_smre.pipeline.parts.scheduling import local_threads, on_threads
from napari_smre.pipeline.result import Progress


def report(value):
    yield Progress(stage="working")
    return value()


def endless(log):
    try:
        while True:
            log.append("step")
            time.sleep(0.001)
            yield Progress(stage="working", fraction=0.25)
    finally:
        log.append("closed")


def values(reports):
    return [value for finished, _ in reports for value in finished]


def test_jobs_run_in_order_across_batches():
    jobs = (partial(report, partial(int, number)) for number in range(150))
    assert values(on_threads(jobs, 1)) == list(range(150))


def test_tasks_that_fill_the_cores_use_one_thread_each():
    jobs = [partial(report, partial(thread_count, 10**9))] * 3
    assert values(on_threads(jobs, local_threads())) == [1, 1, 1]


def test_an_error_reaches_the_caller_and_ends_the_other_jobs():
    log = []
    with pytest.raises(ValueError, match="oops"):
        values(on_threads([partial(endless, log), partial(report, partial(int, "oops"))], 2))
    assert log[-1:] in ([], ["closed"])


def test_jobs_pause_with_the_caller_and_end_when_it_closes():
    log = []
    reports = on_threads([partial(endless, log)] * 50, 2)
    next(report for report in reports if report == ([], 0.5))
    steps = len(log)
    time.sleep(0.1)
    assert len(log) <= steps + 2
    reports.close()
    assert log[-2:] == ["closed", "closed"]
    assert log.count("closed") == 2
