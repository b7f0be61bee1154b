"""Find the time at which an event fires, where its trigger depends on time and constants alone."""

from typing import NamedTuple

import sympy as sp

from epictrl.model.functions import Above, AtLeast, IsZero, Minimum, truth
from epictrl.model.names import TIME
from epictrl.model.rewriting import as_text
from epictrl.model.sbml.contents import FileEvent
from epictrl.model.sbml.formulas import compared, expression, is_number, joined, number, total
from epictrl.model.sbml.quantities import Quantities


class Timing(NamedTuple):
    """The trigger turns true at `triggered`, and the event acts at `time` if `guard` holds. All are in constants."""

    triggered: str
    time: str
    guard: str


class _Bound(NamedTuple):
    time: str
    is_strict: bool


def find_timing(event: FileEvent, quantities: Quantities) -> Timing | None:
    """None unless the trigger holds over one interval of time, as `a < t and t < b and switch == 1` does."""
    if not (quantities.is_fixed(event.trigger, but=["t"]) and quantities.is_fixed(event.delay)):
        return None
    if (interval := _interval(truth(expression(event.trigger, f"the trigger of event {event.id}")))) is None:
        return None
    after, before, guards = interval
    times = [bound.time for bound in after]
    if event.may_fire_at_start or not any(quantities.value(time) >= 0 for time in times):
        times.append("0")
    if not event.may_fire_at_start:  # then the trigger must be false at t = 0
        guards.append(joined("or", [compared(">=" if each.is_strict else ">", each.time, "0") for each in after]))
    triggered = folded(times[0] if len(times) == 1 else f"max({', '.join(times)})")
    time = folded(total([triggered, event.delay]))
    for end in before:
        is_open = end.is_strict or any(bound.is_strict for bound in after)
        guards.append(compared("<" if is_open else "<=", triggered if event.is_persistent else time, end.time))
    return Timing(triggered, time, all_of(*guards))


def _interval(condition: sp.Expr) -> tuple[list[_Bound], list[_Bound], list[str]] | None:
    """The condition's lower bounds on t, its upper bounds, and its parts without t."""
    after, before, others = [], [], []
    for part in _conjuncts(condition):
        if not part.has(TIME):
            others.append(as_text(part))
            continue
        if not isinstance(part, Above | AtLeast | IsZero):
            return None
        rest, with_time = part.level.as_independent(TIME, as_Add=True)
        if not (slope := with_time / TIME).is_Number:
            return None
        bound = _Bound(folded(as_text(-rest / slope)), isinstance(part, Above))
        if slope > 0 or isinstance(part, IsZero):
            after.append(bound)
        if slope < 0 or isinstance(part, IsZero):
            before.append(bound)
    return after, before, others


def _conjuncts(condition: sp.Expr) -> list[sp.Expr]:
    if isinstance(condition, Minimum):
        return [part for side in condition.args for part in _conjuncts(side)]
    return [condition]


def all_of(*conditions: str) -> str:
    """Their "and", without those that always hold; "0" if one never does."""
    left = [each for each in dict.fromkeys(map(folded, conditions)) if each != "1"]
    return "0" if "0" in left else joined("and", left)


def folded(formula: str) -> str:
    """As a number, if it is one whatever its names stand for."""
    if is_number(formula):
        return formula
    parsed = expression(formula, "the time of an event")
    return number(float(parsed)) if parsed.is_number else formula
