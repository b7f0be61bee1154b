"""Files that other programs open. In each, a user's text stays text."""

import re
import sys
import unicodedata
from collections.abc import Callable

import pandas as pd

from epictrl.studies.summary.wording import printable

FORMAT_VERSION = 1
_FORMULA = re.compile(r"\s*[=+\-@＝＋－＠]|[\t\r]")
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d")


def csv_text(table: pd.DataFrame) -> str:
    """The table with every digit. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    safe = table.assign(format_version=FORMAT_VERSION)
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        safe[name] = safe[name].map(_cell)
    return safe.rename(columns=_cell).to_csv(index=False, lineterminator="\n")


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    return printable(f"'{value}" if _FORMULA.match(value) else value)


def file_stem(text: str, is_free: Callable[[str], bool]) -> str:
    """A short name that every file system takes, numbered if need be until it is free."""
    encoding = sys.getfilesystemencoding()  # under a legacy locale, some letters cannot name a file
    letters = unicodedata.normalize("NFKC", text).lower().encode(encoding, "replace").decode(encoding)
    words = re.findall(r"\w+", letters)
    base = "-".join(words).encode()[:60].decode(errors="ignore") or "unnamed"
    stem, number = f"{base}-1" if _DEVICES.fullmatch(base) else base, 1
    while not is_free(stem):
        number += 1
        stem = f"{base}-{number}"
    return stem
