"""A Dask cluster as a `concurrent.futures` executor."""

import contextlib
import logging
from collections.abc import Iterator
from concurrent.futures import Executor

from epictrl.errors import InputError, import_extra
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
    distributed = import_extra("distributed", "cluster", "Running on a cluster")
    with contextlib.ExitStack() as stack:
        address: object = scheduler
        if workers is not None:
            address = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=checks.whole(workers, "workers", 1, MAX_WORKERS),
                    threads_per_worker=1,  # the simulator has threads of its own
                    host=_LOOPBACK,
                    dashboard_address=None,
                    # Without a dashboard the scheduler still serves HTTP, and two runs would ask for one port.
                    scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                    memory_limit=0,  # by default a worker is killed when it passes its even share of the memory
                    preload=[_LEAVE_CTRL_C_TO_THE_STUDY],
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler!r} ({error}). Check that it runs, and its address, "
                "which looks like tcp://127.0.0.1:8786."
            ) from error
        # By default Dask hashes each task's arguments, to share equal tasks; the store has done that already.
        yield client.get_executor(pure=False)
