"""The decorator for the solver's functions."""

from collections.abc import Callable
from typing import Any

from numba.core.types import unliteral

from epictrl.native import intrinsics


def routine(function: Callable[..., Any]) -> Any:
    """As `intrinsics.routine`, but compiled once, and not again for each constant that it is called with."""
    dispatcher = intrinsics.routine(function)
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: template_for(tuple(map(unliteral, kinds)), named)
    return dispatcher
