"""Stop a symbolic computation that has done too much work."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

Result = TypeVar("Result")

_CALLS = 1_500_000


class _Exhausted(BaseException):
    """Not an Exception, so that SymPy's own handlers let it pass."""


def within_budget(compute: Callable[[], Result], calls: int = _CALLS) -> Result | None:
    """`compute()`, or None once it has made more than `calls` function calls.

    SymPy has no timeout, and alarm signals reach only the main thread, and not on Windows. Counting calls works
    anywhere, and does not depend on how busy the machine is.
    """
    left = calls

    def count(frame: FrameType, event: str, argument: Any) -> None:
        nonlocal left
        left -= 1
        # An exception raised in a generator that is being closed would be swallowed, and end the counting.
        if left < 0 and not frame.f_code.co_flags & inspect.CO_GENERATOR and frame.f_code.co_name != "__del__":
            raise _Exhausted

    previous = sys.gettrace()
    sys.settrace(count)
    try:
        return compute()
    except (_Exhausted, RecursionError):
        return None
    finally:
        sys.settrace(previous)
