"""Check a design's arguments without doing its work, so that a study can refuse a mistake before it starts on any.

A `design` method calls `arguments_checked()` between its checks and its work. A rehearsal ends there, so the checks are
written once, and cannot differ from those of the design itself.
"""

import contextlib
from collections.abc import Callable
from contextvars import ContextVar

_rehearsing = ContextVar("rehearsing", default=False)


class _Checked(BaseException):
    """Not an `Exception`, so that no handler inside a design takes it for a failure."""


def arguments_checked() -> None:
    """Mark the end of a design's checks. Outside a rehearsal it does nothing."""
    if _rehearsing.get():
        raise _Checked


def rehearse(design: Callable[[], object]) -> None:
    """Run `design` as far as its call of `arguments_checked`."""
    token = _rehearsing.set(True)
    try:
        with contextlib.suppress(_Checked):
            design()
    finally:
        _rehearsing.reset(token)
