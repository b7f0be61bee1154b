"""Run a driver on several threads, and stop it at once on Ctrl-C."""

import threading
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from epictrl.loop.law import Array
from epictrl.native.cache import POLL_SECONDS
from epictrl.native.functions import bind_driver
from epictrl.simulation.layout import Job

_CACHE_LINE = 64


def aligned_zeros(*shape: int) -> Array:
    """Zeros that begin on a cache line, so that no SIMD load straddles two."""
    size = int(np.prod(shape))
    room = np.zeros(size + _CACHE_LINE)
    skip = -room.ctypes.data % _CACHE_LINE // room.itemsize
    return room[skip : skip + size].reshape(shape)


def run_on_threads(module: str, job: Job, threads: int, report: Callable[[float], None]) -> None:
    jobs = [job._replace(scratch=aligned_zeros(job.scratch.size)) for _ in range(min(threads, job.groups))]
    calls = [bind_driver(module, "advance", each) for each in jobs]
    run_together(calls, job.control, lambda done: report(min(done / job.groups, 1.0)))


def run_together(
    calls: Sequence[Callable[[], int]], control: NDArray[np.int64], report: Callable[[int], None] | None = None
) -> None:
    """Each call counts the tasks that it takes in `control[0]`, and stops when `control[1]` is set.

    Threads are started for each call: a pool would not survive a fork, and the drivers change the floating-point
    mode of the thread that runs them.
    """

    def work(call: Callable[[], int], finished: threading.Event) -> None:
        try:
            call()
        finally:
            finished.set()

    # Not by `join`: after Ctrl-C in that, Python takes the thread for ended while it still runs.
    endings = [threading.Event() for _ in calls]
    workers = [threading.Thread(target=work, args=pair, daemon=True) for pair in zip(calls, endings, strict=True)]
    try:
        for worker in workers:
            worker.start()
        for finished in endings:
            while not finished.is_set():
                finished.wait(POLL_SECONDS)
                if report:
                    report(max(int(control[0]) - len(workers), 0))
    finally:
        control[1] = 1
        for worker in workers:
            if worker.is_alive():
                worker.join()
