"""One run at a time in an output folder, on any file system."""

import contextlib
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock

from epictrl.errors import InputError

LOCK_FILES = _LOCK, _MARKER = "lock", "in-use"
_MARKER_SECONDS = 1.0


@contextlib.contextmanager
def held(folder: Path, on_wait: Callable[[], None] | None = None) -> Iterator[None]:
    """A second run waits here, and the system frees the lock of one that is killed.

    Some network file systems have no locks. There a file marks the folder as in use. A killed run leaves it behind, so
    nobody waits for it.
    """
    lock = _locked(folder / _LOCK, on_wait) if _has_locks(folder) else _marked(folder / _MARKER)
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder, suffix=".tmp") as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # nobody else has this file, so the refusal is of locks as such
            return False
    return True


def _locked(path: Path, on_wait: Callable[[], None] | None) -> filelock.BaseFileLock:
    lock = filelock.FileLock(path)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        if on_wait is not None:
            on_wait()
        lock.acquire()
    return lock


def _marked(path: Path) -> filelock.BaseFileLock:
    lock = filelock.SoftFileLock(path)
    try:
        lock.acquire(timeout=_MARKER_SECONDS)
    except filelock.Timeout:
        raise InputError(
            f"{path} says that another run is using this folder, whose file system has no locks. Wait for that run to "
            "end. If none is going on, delete that file."
        ) from None
    return lock
