"""A Dask cluster as a `concurrent.futures` executor."""

import contextlib
import logging
import os
import signal
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

from epictrl.errors import InputError, import_extra
from epictrl.interrupts import heeding_interrupts
from epictrl.model import checks

MAX_WORKERS = 1024
_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
# A terminal sends Ctrl-C to the workers too, and each would die with a traceback of its own.
_LEAVE_CTRL_C_TO_THE_STUDY = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"


@contextlib.contextmanager
def dask_executor(workers: int | None = None, scheduler: str | None = None) -> Iterator[Executor]:
    """Start `workers` processes on this machine, or join the cluster whose `scheduler` has this address.

    The cluster that is started listens on the loopback interface only, and is closed on leaving.
    """
    if (workers is None) == (scheduler is None):
        raise InputError("Give either workers, to start a cluster here, or scheduler, to join one.")
    with contextlib.ExitStack() as stack:
        with heeding_interrupts():  # Dask has a callback in the garbage collector, which swallows Ctrl-C
            client = _connect(stack, workers, scheduler)
        executor = client.get_executor(pure=False)
        executor.get_executor = client.get_executor  # a study takes one of its own, to withdraw its tasks all at once
        yield executor


def _connect(stack: contextlib.ExitStack, workers: int | None, scheduler: str | None) -> Any:
    distributed = import_extra("distributed", "cluster", "Running on a cluster")
    address: object = scheduler
    if workers is not None:
        cluster = _local_cluster(distributed, checks.whole(workers, "workers", 1, MAX_WORKERS))
        # On a thread, since Ctrl-C would leave a cluster that is half started beyond anyone's reach.
        with ThreadPoolExecutor(1, initializer=_hide_ctrl_c_from_children) as starter:
            address = starter.submit(stack.enter_context, cluster).result()
    try:
        return stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Check that it runs, and its address, "
            "which looks like tcp://127.0.0.1:8786."
        ) from error


@contextlib.contextmanager
def _local_cluster(distributed: Any, workers: int) -> Iterator[Any]:
    with (
        _environment_restored(),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,  # the simulator has threads of its own
            host=_LOOPBACK,
            dashboard_address=None,
            # Without a dashboard the scheduler still serves HTTP, and two runs would ask for one port.
            scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
            memory_limit=0,  # by default a worker is killed when it passes its even share of the memory
            preload=[_LEAVE_CTRL_C_TO_THE_STUDY],
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        try:
            yield cluster
        except BaseException:
            # Dask cannot cancel a running task, and would wait for it. Workers write no results, so none is lost.
            for nanny in list(cluster.workers.values()):
                nanny.close_gracefully()  # this only keeps it from starting another worker
                with contextlib.suppress(OSError, TypeError):  # it has no process just now
                    os.kill(nanny.pid, signal.SIGTERM)
            raise


@contextlib.contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask passes limits on threads to its workers by setting them in this process, and leaves them set."""
    import dask

    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED", "__DASK_PARENT_PID"]
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


def _hide_ctrl_c_from_children() -> None:
    """Workers import for seconds before they can ignore Ctrl-C, but they inherit this thread's mask of signals."""
    if hasattr(signal, "pthread_sigmask"):
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # were it started later, it would lift the mask
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
