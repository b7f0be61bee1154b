"""The result store, and the output folder that it guards.

    results.csv, report.html, figures/, certificates/    made from the store when a run ends
    .store/lock             held by the run that is using the folder
    .store/written.jsonl    the digest of each file that epictrl put in the folder, noted before it is written
    .store/<kind>/<key>.json    one finished design, step, row, trace or certificate, named by all that it depends on

An entry is written in one step and carries a checksum, so one that is torn or edited reads as missing.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock

from epictrl.errors import InputError
from epictrl.writing import make_folder, write_atomically

FORMAT_VERSION = 1
STORE = ".store"
_JOURNAL = "written.jsonl"


class Store:
    """Finished work by kind and key: on disk under `out`, or in memory without it."""

    def __init__(self, out: Path | None = None) -> None:
        self._root = None if out is None else out / STORE
        self._memory: dict[tuple[str, str], Any] = {}

    def get(self, kind: str, key: str) -> Any:
        """The entry, or None."""
        if self._root is None:
            return self._memory.get((kind, key))
        try:
            entry = json.loads((self._root / kind / f"{key}.json").read_bytes())
            sound = entry["format_version"] == FORMAT_VERSION and entry["checksum"] == _checksum(key, entry["value"])
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            return None
        return entry["value"] if sound else None

    def put(self, kind: str, key: str, value: Any) -> None:
        if self._root is None:
            self._memory[kind, key] = value
            return
        (self._root / kind).mkdir(exist_ok=True)
        entry = {"format_version": FORMAT_VERSION, "checksum": _checksum(key, value), "value": value}
        write_atomically(self._root / kind / f"{key}.json", json.dumps(entry))

    def drop(self, kind: str, key: str) -> None:
        self._memory.pop((kind, key), None)
        if self._root is not None:
            (self._root / kind / f"{key}.json").unlink(missing_ok=True)


class Folder:
    """An output folder in which only files that epictrl wrote, and nobody changed since, are replaced or removed."""

    def __init__(self, path: Path, journal: str) -> None:
        self.path, self._journal = path, path / STORE / journal
        self._written: dict[str, set[str]] = {}
        self._fresh: set[str] = set()
        for line in self._journal.read_bytes().splitlines()[1:]:
            with contextlib.suppress(ValueError, TypeError):  # a line that a crash or a full disk cut short
                name, digest = json.loads(line)
                if not Path(name).anchor and ".." not in Path(name).parts:
                    self._written.setdefault(name, set()).add(digest)

    def is_free(self, name: str) -> bool:
        return not os.path.lexists(self.path / name) or self._owns(name)

    def require_free(self, name: str) -> None:
        """Refuse a name that another's file has taken."""
        path = self.path / name
        if not self.is_free(name):
            cause = "was changed after epictrl wrote it" if name in self._written else "was not written by epictrl"
            raise InputError(f"{path} {cause}, so it is left alone. Move it away, or choose another output folder.")

    def require_folder(self, name: str) -> None:
        if os.path.lexists(path := self.path / name) and not path.is_dir():
            raise InputError(
                f"{path} is a file, where a folder must go. Move it away, or choose another output folder."
            )

    def write(self, name: str, content: str | bytes) -> None:
        data = content.encode(errors="replace") if isinstance(content, str) else content
        self.require_free(name)
        self._written.setdefault(name, set()).add(_digest(data))
        with self._journal.open("a", encoding="utf-8") as journal:
            journal.write("\n" + json.dumps([name, _digest(data)]))
        (self.path / name).parent.mkdir(exist_ok=True)
        write_atomically(self.path / name, data)
        self._fresh.add(name)

    def clear(self) -> None:
        """Remove what earlier runs put here, so that nothing stale stands beside new results."""
        for name in self._written.keys() - self._fresh:
            if self._owns(name):
                (self.path / name).unlink()
            if not os.path.lexists(self.path / name):
                del self._written[name]
        lines = [json.dumps([name, digest]) for name, digests in self._written.items() for digest in digests]
        write_atomically(self._journal, "\n".join([_JOURNAL_HEAD, *lines]))

    def _owns(self, name: str) -> bool:
        path = self.path / name
        return path.is_file() and not path.is_symlink() and _digest(path.read_bytes()) in self._written.get(name, ())


_JOURNAL_HEAD = json.dumps({"format": "epictrl store", "format_version": FORMAT_VERSION})


@contextlib.contextmanager
def open_folder(path: Path, on_wait: Callable[[], None] | None = None, journal: str = _JOURNAL) -> Iterator[Folder]:
    """Hold the folder for one run. A second run waits here; the system frees the lock of one that is killed.

    A command with a `journal` of its own shares the folder, and neither clears the other's files.
    """
    root = path / STORE
    make_folder(root)
    lock = filelock.FileLock(root / "lock")
    _check_format(root)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        if on_wait is not None:
            on_wait()
        lock.acquire()
    try:
        for name in (_JOURNAL, journal):
            if not (root / name).exists():
                write_atomically(root / name, _JOURNAL_HEAD)
        yield Folder(path, journal)
    finally:
        lock.release()


def _check_format(root: Path) -> None:
    names = [each.name for each in root.iterdir() if each.name != "lock" and each.suffix != ".tmp"]
    journal = root / _JOURNAL
    if names and not (journal.is_file() and journal.read_bytes().startswith(_JOURNAL_HEAD.encode())):
        raise InputError(
            f"{root} is no result store of this version of epictrl. Remove it, or choose another output folder."
        )


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _checksum(key: str, value: Any) -> str:
    return _digest((key + json.dumps(value)).encode())
