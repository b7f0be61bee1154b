"""Check a plant's times, periods, rates of events and delays, at its parameters' values."""

import math
from collections.abc import Mapping

import sympy as sp

from epictrl.errors import InputError
from epictrl.model.evaluation import evaluate, symbols_in
from epictrl.model.events import Every, Poisson
from epictrl.model.structure import Structure


def check_timings(structure: Structure, params: Mapping[sp.Symbol, float]) -> None:
    def check(expression: sp.Expr, what: str, mend: str, *, positive: bool = False) -> None:
        value = float(evaluate([expression], params)[0])
        if not (0 < value < math.inf if positive else 0 <= value < math.inf):
            raise InputError(f"{what} is {value:g}, but must be {'positive' if positive else '0 or more'}. {mend}")

    for node in structure.delays:
        check(node.delay, f"The delay in {node}", "A plant cannot read its future.")
    for event in structure.events:
        if isinstance(event.trigger, Every):
            check(event.trigger.period, f"The period of {event.name}", "For a steady move, use a flow.", positive=True)
        if event.is_timed:
            for time in event.timing:
                check(time, f"A time of {event.name}", "Leave out what comes before the plant's start.")
        # A rate that varies is watched in the run.
        elif isinstance(event.trigger, Poisson) and params.keys() >= set(symbols_in(event.timing)):
            check(event.trigger.rate, f"The rate of {event.name}", "Give the mean number of events per unit of time.")
