"""Writing files whole or not at all."""

import os
import secrets
from pathlib import Path

from epictrl.errors import InputError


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
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(target)) from error
    finally:
        draft.unlink(missing_ok=True)
