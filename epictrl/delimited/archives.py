"""Unpacking compressed files. They are known by their first bytes, since a file's name may say anything."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import PurePosixPath

from epictrl.errors import InputError, shorten, unknown_name
from epictrl.files import MAX_FILE_BYTES

ZIP_MARK = b"PK\x03\x04"
_STREAMS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_TABLE_SUFFIXES = {".csv", ".tsv", ".tab", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".gz"}


def decompress(data: bytes) -> bytes:
    """What a gzip, bzip2 or xz file holds. Other bytes are returned as they are."""
    for mark, open_stream in _STREAMS.items():
        if data.startswith(mark):
            with unpacking(), open_stream(io.BytesIO(data)) as stream:  # type: ignore[operator]
                data = stream.read(MAX_FILE_BYTES + 1)
            check_size(len(data))
            break
    return data


def take_table(data: bytes, sheet: str | int | None) -> tuple[bytes, str | int | None]:
    """The table in a zip file, and `sheet` unless it served to choose that table."""
    with unpacking(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        files = {each.filename: each for each in archive.infolist() if _is_content(each)}
        tables = [name for name in files if PurePosixPath(name).suffix.lower() in _TABLE_SUFFIXES] or list(files)
        named = [name for name in files if sheet in (name, PurePosixPath(name).name, PurePosixPath(name).stem)]
        if len(named) == 1:
            tables, sheet = named, None
        if not tables:
            raise InputError("the archive is empty.")
        if len(tables) > 1 and sheet is not None:
            raise unknown_name(sheet, tables, "file", "the archive")
        if len(tables) > 1:
            raise InputError(f"the archive holds {shorten(tables, 200)}. Say which, as in sheet={tables[0]!r}.")
        member = files[tables[0]]
        check_size(member.file_size)
        with archive.open(member) as file:
            return file.read(member.file_size), sheet


def check_size(unpacked: int) -> None:
    if unpacked > MAX_FILE_BYTES:
        raise InputError(
            f"unpacked, it is larger than the limit of {MAX_FILE_BYTES / 2**20:g} MiB. Save the part that you need."
        )


@contextlib.contextmanager
def unpacking() -> Iterator[None]:
    """Turn whatever the decompressors raise into one message."""
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(
            f"it cannot be unpacked ({shorten(str(error), 120)}). Download it again, or unpack it yourself."
        ) from None


def _is_content(member: zipfile.ZipInfo) -> bool:
    """Not a folder, nor a file that macOS or Office adds, nor the notes that come with a download."""
    name = PurePosixPath(member.filename).name.lower()
    return not (member.is_dir() or name.startswith((".", "~$", "readme", "licen")) or "__MACOSX" in member.filename)
