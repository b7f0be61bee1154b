"""Hear the warnings of a piece of work, so that they can go with its result into the report."""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TextIO

from epictrl.errors import EpictrlWarning, warn

_heard: ContextVar[list[str] | None] = ContextVar("heard", default=None)


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """A list that fills with this thread's distinct warnings. Those of epictrl go nowhere else.

    Other libraries' warnings about values are heard too, and are still shown. A block inside this one hears its own.
    """
    heard: list[str] = []
    token = _heard.set(heard)
    try:
        with _HOOK.installed():
            yield heard
    finally:
        _heard.reset(token)


@contextlib.contextmanager
def overhearing() -> Iterator[list[str]]:
    """As `listening`, but the warnings are also given when the block ends, as they would have been without it."""
    heard: list[str] = []
    try:
        with listening() as heard:
            yield heard
    finally:
        for message in heard:
            warn(message)


class _Hook:
    """Python has one `showwarning` for all threads, so the first listener replaces it and the last puts it back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._listeners = 0
        self._restore = contextlib.ExitStack()
        self._usual = warnings.showwarning

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        with self._lock:
            if not self._listeners:
                self._restore.enter_context(warnings.catch_warnings())
                if warnings.showwarning != self._show:
                    self._usual = warnings.showwarning
            self._listeners += 1
            warnings.showwarning = self._show
            warnings.simplefilter("always", EpictrlWarning)
        try:
            yield
        finally:
            with self._lock:
                self._listeners -= 1
                if not self._listeners:
                    self._restore.close()

    def _show(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        heard, ours = _heard.get(), issubclass(category, EpictrlWarning)
        if heard is not None and issubclass(category, UserWarning | RuntimeWarning):
            text = " ".join(str(message).splitlines())
            text = text if ours else f"{category.__name__}: {text}"
            if text not in heard:
                heard.append(text)
        if heard is None or not ours:
            self._usual(message, category, filename, lineno, file, line)


_HOOK = _Hook()
