"""Run tasks here or on a `concurrent.futures` executor. A task that fails gives its cause, and stops no other."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from typing import Any, cast

from epictrl.errors import EpictrlError, EpictrlWarning, InputError
from epictrl.interrupts import heeding_interrupts
from epictrl.studies.spec.fingerprints import versions

# Enough to keep a large cluster busy, while a long sweep is never all in memory at once.
_IN_FLIGHT = 512
_WAKE_SECONDS = 0.25  # on Windows, Ctrl-C does not break into a wait


@dataclass(frozen=True)
class Task:
    kind: str
    key: str
    label: str
    call: Callable[[], Any]


@dataclass(frozen=True)
class Failure:
    """Why a task has no result. A `mistake` is one in the user's input."""

    cause: str
    mistake: bool = False

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        cause = str(error) if isinstance(error, EpictrlError) else f"{type(error).__name__}: {error}"
        return cls(cause, isinstance(error, InputError))


def execute(
    batches: Iterable[Sequence[Task]],
    executor: Executor | None,
    on_start: Callable[[Task], None],
    on_finish: Callable[[Task, Any], None],
) -> None:
    """Hand each task's result, or its `Failure`, to `on_finish` as soon as it is known. A batch goes to one worker."""
    if executor is None:
        for task in (task for batch in batches for task in batch):
            on_start(task)
            on_finish(task, _attempt(task.call))
        return
    if on_dask := hasattr(executor, "get_executor"):
        # By default Dask hashes each task's arguments, to share equal tasks; the store has done that already.
        executor = cast(Executor, cast(Any, executor).get_executor(pure=False))
    pending: dict[Future[list[Any]], Sequence[Task]] = {}

    def collect(timeout: float) -> None:
        for future in wait(pending, timeout, FIRST_COMPLETED).done:
            batch = pending[future]
            outcomes = _attempt(future.result)
            for index, task in enumerate(batch):
                on_finish(task, outcomes if isinstance(outcomes, Failure) else outcomes[index])
            del pending[future]

    try:
        with heeding_interrupts() as heed:  # Dask's futures have finalisers, which swallow Ctrl-C
            waiting = filter(None, batches)
            while (batch := next(waiting, None) if len(pending) < _IN_FLIGHT else None) or pending:
                if batch:
                    on_start(batch[0])
                    pending[_submit(executor, batch)] = batch
                collect(0 if batch else _WAKE_SECONDS)
                heed()
    except KeyboardInterrupt:
        collect(0)
        raise
    finally:
        if on_dask and pending:
            executor.shutdown(wait=False)  # one message to the scheduler, where each cancel would wait for an answer
        else:
            for future in pending:
                future.cancel()


def _submit(executor: Executor, batch: Sequence[Task]) -> "Future[list[Any]]":
    try:
        return executor.submit(_work, _Parcel([task.call for task in batch], os.getpid(), versions()["epictrl"]))
    except Exception as error:  # a broken pool, or a task that cannot be pickled
        refused: Future[list[Any]] = Future()
        refused.set_exception(error)
        return refused


class _Parcel:
    """A worker's orders. Dask looks inside lists, tuples and dataclasses for tasks of its own, but not in here."""

    def __init__(self, calls: list[Callable[[], Any]], sender: int, version: str) -> None:
        self.calls, self.sender, self.version = calls, sender, version
        self.software = versions()


def _work(parcel: _Parcel) -> list[Any]:
    if versions()["epictrl"] != parcel.version:
        raise EpictrlError(
            f"A worker has epictrl {versions()['epictrl']}, but the study is run by {parcel.version}. "
            "Install the same on every worker, and restart them."
        )
    if os.getpid() != parcel.sender:
        warnings.simplefilter("ignore", EpictrlWarning)  # they travel back with the results
    outcomes = [_attempt(call) for call in parcel.calls]
    if note := _other_software(parcel.software):
        for outcome in outcomes:
            if isinstance(outcome, dict):
                outcome["warnings"] = [*outcome.get("warnings", ()), note]
    return outcomes


def _other_software(expected: dict[str, str]) -> str | None:
    """What a result says of itself, in the store and the report, if this worker's libraries are not the study's."""
    own = versions()
    names = [name for name in own if expected.get(name, own[name]) != own[name]]
    if not names:
        return None
    used, listed = (", ".join(f"{name} {each[name]}" for name in names) for each in (own, expected))
    return (
        f"This was computed by a worker with {used}, and not with {listed} as on the machine that ran the study. The "
        "numbers may differ slightly. Install the same on every worker, and run the study in a new folder."
    )


def _attempt(call: Callable[[], Any]) -> Any:
    try:
        with heeding_interrupts():
            return call()
    except Exception as error:
        return Failure.of(error)
