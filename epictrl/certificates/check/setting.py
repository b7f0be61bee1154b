"""`Setting`: where a claim is to hold. It is part of the evidence, so the checker takes nothing in it on trust."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated

import msgspec

from epictrl.certificates.claims import USUAL_RISK, Omission, Range, Record
from epictrl.exact.box import Box, Total
from epictrl.exact.intervals import EVERYTHING, NON_NEGATIVE, End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.model import Plant, symbol

Finite = Annotated[float, msgspec.Meta(ge=-1e308, le=1e308)]
Ratio = Annotated[str, msgspec.Meta(pattern=r"\A-?[0-9]{1,300}(/[1-9][0-9]{0,299})?\Z")]
"""A fraction as text, such as "5/3"."""

Region = dict[str, tuple[Finite | None, Finite | None]]


class TotalRange(Record, frozen=True):
    """low <= the sum of `states` <= high."""

    states: tuple[str, ...]
    low: Ratio
    high: Ratio

    @classmethod
    def of(cls, total: Total) -> "TotalRange":
        return cls(total.states, str(total.range.low), str(total.range.high))


class Setting(Record, frozen=True):
    """Attributes:
    region: Ranges of states, outside which nothing is claimed. None is an open side.
    uncertain: Ranges of parameters.
    fractions: A range for the reported fraction, within which it may differ from report to report.
    totals: Ranges of sums of states. With no region, they must be invariant.
    passed: Claim nothing once an input's bounds let less than this share of a command pass. 1 is no saturation.
    risk, t_final: The start is covered if the chance that the claim ends, up to this time, is no more than this.
    joint: The vertices use that factors such as S/N and V/N cannot all be at their largest.
    monotone: An empty compartment does not end the claim where taking cases away can only help.
    from_start: For a start outside the totals, count the time until it has entered them.
    sharper_exits: The chance of an end uses the totals' least values, and the theorem's own integral of the cases.
    """

    region: Region = msgspec.field(default_factory=dict)
    uncertain: dict[str, tuple[Finite, Finite]] = msgspec.field(default_factory=dict)
    totals: tuple[TotalRange, ...] = ()
    passed: Annotated[float, msgspec.Meta(gt=0, le=1)] | None = None
    risk: Annotated[float, msgspec.Meta(ge=0, lt=1)] = USUAL_RISK
    t_final: Annotated[float, msgspec.Meta(gt=0, le=1e308)] | None = None
    joint: bool = True
    from_start: bool = True
    fractions: tuple[Finite, Finite] | None = None
    monotone: bool = True
    sharper_exits: bool = False

    def states(self, plant: Plant) -> dict[str, Interval]:
        """The region, in the plant's order."""
        return _intervals(self.region, plant.states, "state")

    def parameters(self, plant: Plant) -> dict[str, Interval]:
        """The uncertain parameters, in the plant's order."""
        return _intervals(self.uncertain, tuple(plant.params), "parameter")

    def parameter_box(self, plant: Plant) -> Box:
        """All of the plant's parameters, of which the uncertain ones vary."""
        return Box({symbol(name): value for name, value in (plant.params | self.parameters(plant)).items()})

    def sums(self, plant: Plant) -> tuple[Total, ...]:
        """The totals."""
        for each in self.totals:
            named = each.states and len(set(each.states).intersection(plant.states)) == len(each.states)
            if not named or not 0 <= rational(each.low) <= rational(each.high):
                raise NotProved("A total must name distinct states of the plant, and have a range from 0 or more.")
        return tuple(Total(each.states, Interval(rational(each.low), rational(each.high))) for each in self.totals)

    def leaves_out_part_of(self, asked: Mapping[str, Interval], plant: Plant, signs: Interval) -> bool:
        """Whether the region is narrower than the one asked for, or a total cuts off an end that was given there.

        A total may bound a state that was not named, or a side that was left open. All states lie in `signs`.
        """
        for name, own in self.states(plant).items():
            if (wanted := asked.get(name, EVERYTHING) & signs) & own != wanted:
                return True
        for total in self.sums(plant):
            named = [asked[name] & NON_NEGATIVE for name in total.states if name in asked]
            most = sum(each.high if each.is_bounded else each.low for each in named)
            least = sum(each.low for each in named) if len(named) == len(total.states) else math.inf
            if most > total.range.high or least < total.range.low:
                return True
        return False

    def reported(self) -> tuple[float, float] | None:
        """The range of the reported fraction."""
        if self.fractions is not None and not 0 <= self.fractions[0] <= self.fractions[1]:
            raise NotProved("The setting's range of the reported fraction is empty, or negative.")
        return self.fractions

    def parameters_left_out(self, plant: Plant) -> tuple[Omission, ...]:
        own = [(name, plant.params[name], interval) for name, interval in self.parameters(plant).items()]
        return tuple(Omission("parameter", name, x) for name, x, interval in own if rational(x) not in interval)


def _intervals(
    given: Mapping[str, tuple[float | None, float | None]], known: tuple[str, ...], kind: str
) -> dict[str, Interval]:
    for name, (low, high) in given.items():
        if name not in known or (low is not None and high is not None and low > high):
            raise NotProved(f"The setting's range of {name[:100]!r} is empty, or is not that of a {kind} of the plant.")
    return {name: Interval.of(given[name]) for name in known if name in given}


def stated(quantity: str, interval: Interval, floor: End = -math.inf) -> Range:
    """For a claim: rounded inwards, so that it never says more than the proof. A lower end at `floor` goes unsaid."""
    if interval.is_point:
        return Range(quantity, *[round_down(interval.low, 15)] * 2)
    low = None if interval.low <= floor else round_up(interval.low, 10)
    return Range(quantity, low, None if interval.high == math.inf else round_down(interval.high, 10))


def all_stated(ranges: Mapping[str, Interval]) -> tuple[Range, ...]:
    return tuple(stated(name, interval) for name, interval in ranges.items())


def start_total(plant: Plant, states: tuple[str, ...]) -> Fraction | None:
    """The sum of these states at the plant's own start, if it has one."""
    start = plant.x0
    return None if start is None else sum((rational(start[name]) for name in states), Fraction(0))
