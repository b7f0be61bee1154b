"""The result store, and the output folder that it guards.

    results.csv, report.html, figures/, certificates/, assurances/    made from the store when a run ends
    .store/lock             held by the run that is using the folder
    .store/written.jsonl    the digest of each file that epictrl put in the folder, noted before it is written
    .store/<kind>/<key>.json    one finished task, such as a design, a row or a proof, named by all that it depends on

An entry is written in one step and carries a checksum, so one that is torn or edited reads as missing. JSON has no
NaN or infinity, so such a number is written as {"$float": "nan"}.
"""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from epictrl.errors import InputError
from epictrl.studies.execution.locking import LOCK_FILES, held
from epictrl.writing import make_folder, once_free, remove, write_atomically

FORMAT_VERSION = 1
STORE = ".store"
_JOURNAL = "written.jsonl"
_PUBLISHED = ("results.csv", "report.html")
_NOT_FINITE = [{"$float": text} for text in ("nan", "inf", "-inf")]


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
            entry = json.loads((self._root / kind / f"{key}.json").read_bytes(), object_hook=_untagged)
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
        write_atomically(self._root / kind / f"{key}.json", _valid_json(entry))

    def drop(self, kind: str, key: str) -> None:
        self._memory.pop((kind, key), None)
        if self._root is not None:
            remove(self._root / kind / f"{key}.json")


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
        """Refuse a name that another's file has taken, and name all that would be refused next."""
        path = self.path / name
        if not self.is_free(name):
            cause = "was changed after epictrl wrote it" if name in self._written else "was not written by epictrl"
            if name not in self._written and self._has_lost_its_journal():
                cause = f"may not be epictrl's, since the record in {self._journal} is lost"
            others = [each for each in _PUBLISHED if each != name and not self.is_free(each)]
            raise InputError(f"{path} {cause}, so it is left alone. {_move_away(others)}")

    def _has_lost_its_journal(self) -> bool:
        return not self._written and (self.path / STORE / "summary").is_dir()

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
                remove(self.path / name)
            if not os.path.lexists(self.path / name):
                del self._written[name]
        lines = [json.dumps([name, digest]) for name, digests in self._written.items() for digest in digests]
        write_atomically(self._journal, "\n".join([_JOURNAL_HEAD, *lines]))

    def _owns(self, name: str) -> bool:
        path = self.path / name
        if name not in self._written or not path.is_file() or path.is_symlink():
            return False
        return _digest(once_free(path, path.read_bytes)) in self._written[name]


_JOURNAL_HEAD = json.dumps({"format": "epictrl store", "format_version": FORMAT_VERSION})


@contextlib.contextmanager
def open_folder(path: Path, on_wait: Callable[[], None] | None = None, journal: str = _JOURNAL) -> Iterator[Folder]:
    """Hold the folder for one run. A second run waits its turn.

    A command with a `journal` of its own shares the folder, and neither clears the other's files.
    """
    root = path / STORE
    make_folder(root)
    _check_format(root)
    with held(root, on_wait):
        for name in (_JOURNAL, journal):
            if _is_blank(root / name):
                write_atomically(root / name, _JOURNAL_HEAD)
        yield Folder(path, journal)


def _is_blank(journal: Path) -> bool:
    """A crash can leave a file empty, cut short, or filled with zeros."""
    if not journal.exists():
        return True
    text = journal.read_bytes().strip(b"\0 \r\n")
    return text != _JOURNAL_HEAD.encode() and _JOURNAL_HEAD.encode().startswith(text)


def _check_format(root: Path) -> None:
    """Without a journal, a store is known by holding nothing but journals and folders of entries."""
    found = [each for each in root.iterdir() if each.name not in LOCK_FILES and each.suffix != ".tmp"]
    if _is_blank(journal := root / _JOURNAL):
        ours = all(each.suffix == ".jsonl" or (each.is_dir() and _holds_only_entries(each)) for each in found)
    else:
        ours = journal.read_bytes().startswith(_JOURNAL_HEAD.encode())
    if not ours:
        others = [name for name in _PUBLISHED if os.path.lexists(root.parent / name)]
        raise InputError(f"{root} is no result store of this version of epictrl. {_move_away(others)}")


def _holds_only_entries(folder: Path) -> bool:
    return all(each.suffix in (".json", ".tmp") for each in folder.iterdir())


def _move_away(others: list[str]) -> str:
    also = f", with {' and '.join(others)}" if others else ""
    return f"Move it away{also}, or choose another output folder."


def _valid_json(value: Any) -> str:
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:
        return json.dumps(_tagged(value), allow_nan=False)


def _tagged(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$float": str(float(value))}
    if isinstance(value, dict):
        return {key: _tagged(item) for key, item in value.items()}
    return [_tagged(item) for item in value] if isinstance(value, list | tuple) else value


def _untagged(item: dict[str, Any]) -> Any:
    return float(item["$float"]) if item in _NOT_FINITE else item


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _checksum(key: str, value: Any) -> str:
    return _digest((key + json.dumps(value)).encode())
