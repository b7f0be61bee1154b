"""Writing files whole or not at all, also while another program has them open."""

import errno
import os
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from epictrl.errors import InputError

Result = TypeVar("Result")

_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6)
"""Seconds. A virus scanner or an indexer lets go of a file within these; a spreadsheet does not."""


class FileInUseError(PermissionError):
    """Windows lets no file be replaced or removed while a program has it open."""


def make_folder(path: Path) -> None:
    """Make the folder and its parents, unless they are there."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        blocked = next(each for each in (path, *path.parents) if os.path.lexists(each))
        raise InputError(f"{blocked} is a file, where a folder must go. Choose another folder.") from None


def write_atomically(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Replace `path` in one step, so that no reader sees half a file. Raises `OSError`, leaving the old file."""
    target = Path(path)
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
        once_free(target, lambda: draft.replace(target))
    except FileInUseError:
        raise
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        draft.unlink(missing_ok=True)


def remove(path: Path) -> None:
    """Remove the file, if it is there."""
    once_free(path, lambda: path.unlink(missing_ok=True))


def once_free(path: Path, action: Callable[[], Result]) -> Result:
    """Do something to a file, waiting a moment if it is refused though the file and its folder allow it."""
    for pause in (*_PAUSES, 0):
        try:
            return action()
        except PermissionError:
            if not _is_permitted(path):
                raise
            time.sleep(pause)
    raise FileInUseError(errno.EACCES, "the file is open in another program. Close it there, and try again", str(path))


def _is_permitted(path: Path) -> bool:
    allows_it = not path.exists() or (path.is_file() and os.access(path, os.R_OK | os.W_OK))
    return allows_it and os.access(path.parent, os.W_OK)
