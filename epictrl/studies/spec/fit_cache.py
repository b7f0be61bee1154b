"""A study's fit by the particle filter takes long, so it is kept in the cache folder, under all that it depends on."""

import contextlib
import hashlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from epictrl.errors import warn
from epictrl.native.cache import cache_folder
from epictrl.writing import write_atomically

if TYPE_CHECKING:
    from epictrl.data import Fit

_MOST_FILES = 32


def remembered(key: str, make: Callable[[], "Fit"]) -> "Fit":
    """The fit, with its warnings given. A file begins with its checksum, so a damaged one is made again."""
    path = cache_folder() / f"{key}.fit"
    with contextlib.suppress(OSError):
        checksum, _, stored = path.read_bytes().partition(b"\n")
        if checksum == _checksum(key, stored):
            kept: Fit = pickle.loads(stored)
            for message in kept.warnings:
                warn(message)
            return kept
    fit = make()
    with contextlib.suppress(OSError):
        stored = pickle.dumps(fit)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(path, _checksum(key, stored) + b"\n" + stored)
        _drop_oldest(path.parent)
    return fit


def _checksum(key: str, stored: bytes) -> bytes:
    return hashlib.sha256(key.encode() + stored).hexdigest().encode()


def _drop_oldest(folder: Path) -> None:
    files = sorted(folder.glob("[0-9a-f]" * 32 + ".fit"), key=lambda each: each.stat().st_mtime)
    for path in files[:-_MOST_FILES]:
        path.unlink(missing_ok=True)
