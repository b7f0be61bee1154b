"""A design in two steps: check the arguments, then do the work.

A study takes the first step of every design before the second step of any, so that a mistake is refused at once, by
the very checks that the design makes.
"""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def in_two_steps(check: Callable[Arguments, Callable[[], Result]]) -> Callable[Arguments, Result]:
    """Decorate a function that checks its arguments and returns the remaining work, so that a call does both."""

    @functools.wraps(check)
    def both(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        work = check(*args, **kwargs)
        return work()

    # help() must not say that the caller gets the work back.
    signature = inspect.signature(check).replace(return_annotation=inspect.Signature.empty)
    vars(both).update(first_step=check, __signature__=signature)
    return both


def first_step(function: Callable[..., Result], /, *args: object, **kwargs: object) -> Callable[[], Result]:
    """Check the arguments of a call, and return its work undone. A function in one step is all work."""
    check = getattr(function, "first_step", None)
    if check is None:
        return functools.partial(function, *args, **kwargs)
    owner = [function.__self__] if inspect.ismethod(function) else []
    return check(*owner, *args, **kwargs)
