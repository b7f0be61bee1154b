"""Which starts a claim covers and for how long, and the sentences that say so."""

from dataclasses import replace
from fractions import Fraction

from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import rational
from epictrl.certificates.intervals import End, Interval
from epictrl.certificates.loop import Loop
from epictrl.certificates.polynomials import value_range
from epictrl.certificates.setting import NamedRanges, Setting, describe, describe_totals, number
from epictrl.model import Plant

WHAT_IS_REFUTED = (
    "A uniform rate means one bound M exp(-r t) |x(0)| for all small starts. An outbreak may still end in another way."
)


def attracts(loop: Loop) -> bool:
    """Whether every start reaches the invariant totals."""
    if not all(loop.flows.balance(total.states).attracts(total) for total in loop.setting.totals):
        return False
    if loop.plant.compartmental:
        return True
    # The balance needs x >= 0 on the way in, and equations have that only from the lower bounds of A and F.
    outside = Loop(loop.plant, loop.matrix, replace(loop.setting, totals=()), unaided=loop.non_negative)
    try:
        return _lower_bounds(outside) == _lower_bounds(loop)
    except NotProved:
        return False


def _lower_bounds(loop: Loop) -> list[End]:
    entries = [*loop.tables[0][:, : len(loop.block)].flat, *loop.feedback.flat]
    return [value_range(entry, loop.box).low for entry in entries]


def qualified(loop: Loop, claim: str) -> str:
    """The claim as a sentence that is true when it is read alone."""
    limits = [f"until {' or '.join(loop.exits)}"] if loop.exits else []
    if _enters_later(loop):
        limits.insert(0, f"with t = 0 at the first update where {', '.join(describe_totals(loop.setting.totals))}")
    lead = " and ".join(limits)
    return f"{lead[0].upper()}{lead[1:]}, {claim}." if lead else f"{claim}."


def loop_assumptions(loop: Loop, *extra: str) -> tuple[str, ...]:
    """The sentences that say where the claim holds."""
    setting, sign = loop.setting, "non-negative " if loop.non_negative else ""
    limits = [describe(name, interval) for name, interval in setting.region] + describe_totals(setting.totals)
    lines = []
    if setting.region:
        lines.append(f"The start is {sign or 'any state '}in the region {', '.join(limits)}.")
    elif limits:
        later = " Every other non-negative start enters it in finite time, and is covered from the next update on."
        lines.append(
            f"The start is non-negative with {', '.join(limits)}. The loop never leaves this set."
            + (later if attracts(loop) else "")
        )
    else:
        lines.append(f"Every {sign}start is {'admissible' if loop.exits else 'covered'}.")
    if _has_wrong_sign(loop) or (_starts_outside_totals(loop) and not setting.region and not attracts(loop)):
        lines.append("The plant's own x0 is not such a start, so the claim says nothing of it.")
    if loop.exits:
        stopped = " A mean counts such a path as 0 from then on." * loop.noisy
        lines.append(f"The claim holds only until {' or '.join(loop.exits)}.{stopped}")
        if _ends_at_once(loop):
            lines.append("That is already so at the plant's own x0, of which the claim therefore says nothing.")
    return (*lines, *extra, *common_assumptions(loop.plant, setting))


def _has_wrong_sign(loop: Loop) -> bool:
    signed = loop.plant.states if loop.in_orthant else loop.block if loop.non_negative else ()
    return (x0 := loop.plant.x0) is not None and any(x0[name] < 0 for name in signed)


def _starts_outside_totals(loop: Loop) -> bool:
    starts = ((start_total(loop.plant, total.states), total.range) for total in loop.setting.totals)
    return any(start is not None and start not in interval for start, interval in starts)


def _enters_later(loop: Loop) -> bool:
    """Whether the plant's own start is covered only from the time at which it reaches the invariant totals."""
    return not loop.setting.region and _starts_outside_totals(loop) and attracts(loop)


def start_total(plant: Plant, states: tuple[str, ...]) -> Fraction | None:
    start = plant.x0
    return None if start is None else sum((rational(start[name]) for name in states), Fraction(0))


def _ends_at_once(loop: Loop) -> bool:
    if (x0 := loop.plant.x0) is None or _enters_later(loop):
        return False
    start, setting = {name: rational(value) for name, value in x0.items()}, loop.setting
    ranges = [(start[name], interval) for name, interval in setting.region]
    if setting.unsaturated:
        commands = loop.gain @ [start[name] for name in loop.block]
        ranges += [(v, Interval.of(ends)) for v, ends in zip(commands, loop.plant.bounds.values(), strict=True) if v]
    emptied = len(loop.block) > 1 and any(start[name] == 0 for name in loop.outer_limits)
    outside = bool(setting.region) and _starts_outside_totals(loop)
    return emptied or outside or any(value not in interval for value, interval in ranges)


def values_left_out(plant: Plant, uncertain: NamedRanges) -> list[str]:
    """To follow the sentence that gives the parameters' ranges."""
    own = [(name, plant.params[name], interval) for name, interval in uncertain]
    return [f"The plant's own {name} = {number(x)} is not among them." for name, x, r in own if rational(x) not in r]


def common_assumptions(plant: Plant, setting: Setting) -> tuple[str, ...]:
    ranges = ", ".join(describe(name, interval) for name, interval in setting.uncertain)
    return (
        *([f"The parameters take any values with {ranges}."] if ranges else []),
        *values_left_out(plant, setting.uncertain),
        "The controller sees the true state, with no delay or error.",
        "The loop is the one in continuous time, input bounds and limited flows included, that simulate approximates.",
    )
