"""Run a driver on several threads, and stop it at once on Ctrl-C."""

import threading
from collections.abc import Callable

import numpy as np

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
    """Threads are started for each call: a pool would not survive a fork, and the drivers change the floating-point
    mode of the thread that runs them."""
    jobs = [job._replace(scratch=aligned_zeros(job.scratch.size)) for _ in range(min(threads, job.groups))]
    workers = [threading.Thread(target=bind_driver(module, "advance", each), daemon=True) for each in jobs]
    try:
        for worker in workers:
            worker.start()
        for worker in workers:
            while worker.is_alive():
                worker.join(POLL_SECONDS)
                report(min(max(int(job.control[0]) - len(workers), 0) / job.groups, 1.0))
    finally:
        job.control[1] = 1
        for worker in workers:
            if worker.is_alive():
                worker.join()
