"""Stop a symbolic computation that has done too much work."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

Result = TypeVar("Result")

_STEPS = 6_000_000


class _Exhausted(BaseException):
    """Not an Exception, so that SymPy's own handlers let it pass."""


def within_budget(compute: Callable[[], Result], steps: int = _STEPS) -> Result | None:
    """`compute()`, or None once it has run more than `steps` lines and calls.

    SymPy has no timeout, and alarm signals reach only the main thread, and not on Windows. Counting works anywhere,
    and does not depend on how busy the machine is.
    """
    left = steps

    def count(frame: FrameType, event: str, argument: Any) -> Any:
        nonlocal left
        left -= 1
        if left < 0 and event == "line" and not _is_cleaning_up(frame):
            raise _Exhausted
        return count

    previous = sys.gettrace()
    sys.settrace(count)
    try:
        return compute()
    except (_Exhausted, RecursionError):
        return None
    finally:
        sys.settrace(previous)


def _is_cleaning_up(frame: FrameType) -> bool:
    """Whether an exception here might be swallowed, which would end the counting, or might spoil an import."""
    if frame.f_code.co_flags & inspect.CO_GENERATOR and sys.exc_info()[0] is GeneratorExit:
        return True
    caller: FrameType | None = frame
    while caller is not None and caller.f_code is not within_budget.__code__:
        if caller.f_code.co_name == "__del__" or caller.f_code.co_filename.startswith("<frozen importlib"):
            return True
        caller = caller.f_back
    return False
