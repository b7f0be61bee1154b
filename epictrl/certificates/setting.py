"""Where a claim holds: the user's region and parameter ranges, invariant totals, and whether inputs may saturate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from epictrl.certificates.box import Box, Total
from epictrl.certificates.exact import round_down, round_up
from epictrl.certificates.intervals import End, Interval
from epictrl.errors import InputError, unknown_name
from epictrl.model import Plant, checks, symbol

NamedRanges = tuple[tuple[str, Interval], ...]


@dataclass(frozen=True)
class Setting:
    """Attributes:
    region: Ranges of states that the user asked for.
    uncertain: Ranges of parameters.
    totals: Ranges of sums of states. With no region, they must be invariant.
    unsaturated: Claim nothing once a command leaves its input's bounds.
    joint: The vertices use that factors such as S/N and V/N cannot all be at their largest. Not all files' proofs do.
    """

    region: NamedRanges = ()
    uncertain: NamedRanges = ()
    totals: tuple[Total, ...] = ()
    unsaturated: bool = False
    joint: bool = True

    @classmethod
    def asked(cls, plant: Plant, region: Any, uncertain: Any) -> "Setting":
        """From the arguments of `certify`, checked. A `Fit` stands for its intervals."""
        states = _read_ranges(region, "region", plant.states, "state", "{'S': (0, 5)}")
        uncertain = getattr(uncertain, "box", uncertain)
        params = _read_ranges(uncertain, "uncertain", list(plant.params), "parameter", "{'beta': (0.25, 0.3)}")
        for name, interval in params:
            if not interval.is_bounded:
                raise InputError(f"The range of {name} in uncertain is open. Give two finite ends.")
        for name, interval in states:
            if plant.compartmental and interval.high < 0:
                raise InputError(f"The region holds no state: {name} is a compartment, so it is never negative.")
        return cls(states, params)

    @classmethod
    def from_dict(cls, plant: Plant, data: Mapping[str, Any]) -> "Setting":
        asked = cls.asked(plant, data["region"], data["uncertain"])
        totals = tuple(Total(tuple(each["states"]), Interval.of(each["range"])) for each in data["totals"])
        for total in totals:
            known = total.states and len(set(total.states).intersection(plant.states)) == len(total.states)
            if not known or total.range.low < 0 or not total.range.is_bounded:
                raise ValueError("a total must name distinct states of the plant, and have a range from 0 or more")
        return cls(asked.region, asked.uncertain, totals, bool(data["unsaturated"]), bool(data.get("joint")))

    def to_dict(self) -> dict[str, Any]:
        def floats(ranges: NamedRanges) -> dict[str, list[float | None]]:
            return {name: [None if math.isinf(x) else float(x) for x in (r.low, r.high)] for name, r in ranges}

        return {
            "region": floats(self.region),
            "uncertain": floats(self.uncertain),
            "totals": [{"states": list(t.states), "range": [str(t.range.low), str(t.range.high)]} for t in self.totals],
            "unsaturated": self.unsaturated,
            "joint": self.joint,
        }

    def parameters(self, plant: Plant) -> Box:
        """The box of the plant's parameters, in which the uncertain ones vary."""
        return Box({symbol(name): value for name, value in (plant.params | dict(self.uncertain)).items()})


def _read_ranges(given: Any, what: str, known: Sequence[str], kind: str, example: str) -> NamedRanges:
    ranges = checks.mapping(given, what, example)
    for name in ranges:
        if name not in known:
            raise unknown_name(name, known, kind, what)
    return tuple(
        (name, Interval.of(checks.interval(ranges[name], f"the range of {name} in {what}")))
        for name in known
        if name in ranges
    )


def describe(quantity: str, interval: Interval, floor: End = -math.inf) -> str:
    """A range in words, rounded inwards so that the text never covers more than the proof. `floor` goes unsaid."""
    if interval.is_point:
        return f"{quantity} = {number(float(interval.low))}"
    low = "" if interval.low <= floor else f"{number(round_up(interval.low, 10))} <= "
    high = "" if interval.high == math.inf else f" <= {number(round_down(interval.high, 10))}"
    return low + quantity + high if low or high else f"any {quantity}"


def describe_totals(totals: Sequence[Total]) -> list[str]:
    return [describe(" + ".join(total.states), total.range, Fraction(0)) for total in totals]


def number(value: float) -> str:
    """Every digit of a float, and no needless one."""
    return repr(float(value)).removesuffix(".0")
