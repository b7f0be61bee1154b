"""Reading text however it was saved."""

import os
from pathlib import Path

from epictrl.decoding import decode
from epictrl.errors import InputError

MAX_FILE_BYTES = 256 * 2**20


def read_bytes(path: str | os.PathLike[str], limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}). Check the path.") from error
    if len(data) > limit:
        raise InputError(f"{path}: the file is larger than the limit of {limit / 2**20:g} MiB. Is it the right file?")
    return data


def read_text(path: str | os.PathLike[str], encoding: str | None = None, *, limit: int = MAX_FILE_BYTES) -> str:
    """The file's text with "\\n" line ends, whether it was saved in Unicode or in a code page of Windows."""
    data = read_bytes(path, limit)
    try:
        return decode(data, encoding, str(path), "Save the file as UTF-8.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
