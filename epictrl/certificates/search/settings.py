"""Which settings to try for a proof, the one with the widest claim first."""

import contextlib
from collections.abc import Iterator
from fractions import Fraction
from typing import Literal

import sympy as sp
from msgspec.structs import replace

from epictrl.certificates.check.balance import net_change
from epictrl.certificates.check.coverage import attracts
from epictrl.certificates.check.domain import Domain, share_of
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.setting import Region, TotalRange, start_total
from epictrl.exact.box import Box, Total
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.exact.tables import hull
from epictrl.loop.timing import Clock, Trigger
from epictrl.model import symbol
from epictrl.model.evaluation import subexpressions, symbols_in

Size = Literal["population", "not immune", "own", "limit"]
"""How large a total is taken. Without births: as large as its whole population, as at the start with the infected put
back, or as at the start. With births: large enough for the start, or only just above the limit that it tends to."""

# A total reaches its limit only asymptotically, but a level just above it in finite time.
_JUST_ABOVE = Fraction(1001, 1000)
# Of the start, for a total that tends to 0, as the susceptibles do under vaccination with no births.
_NEARLY_NONE = Fraction(1, 100)
_TIMES_THE_CASES = (30, 18, 10, 6, 2, 1)
_TIMES_THE_WATCHED = (3, 2, Fraction(3, 2), 1)
_FLOORS = [1 - Fraction(7, 10) * Fraction(7, 8) ** k for k in range(50)]  # from 0.3 to 0.999 of the start
_SHARES_PASSED = (0.85, 0.7, 0.55, 0.4, 0.25, 0.1)


class Settings:
    """The enclosures of one loop. `obstacles` gathers why there was none in a setting.

    With `sized`, totals are kept even where they do not narrow the coefficients.
    """

    def __init__(self, bare: Domain, *, sized: bool = False) -> None:
        self.bare, self.sized = bare, sized
        self.obstacles: list[NotProved] = []
        self._unlimited: list[Enclosure] = []
        self._bare = self._enclose(bare.setting.totals)
        self.obstacles.clear()

    def invariant(self, sizes: tuple[Size, ...] = ("population", "not immune", "own", "limit")) -> Iterator[Enclosure]:
        """On ever smaller totals, however often an input saturates."""
        seen: list[tuple[TotalRange, ...]] = []
        for size in sizes:
            totals = self._totals(size)
            if (ranges := tuple(map(TotalRange.of, totals))) in seen:
                continue
            seen.append(ranges)
            if size == "limit" and not any(
                (start_total(self.bare.plant, t.states) or 0) > t.range.high for t in totals
            ):
                continue
            enclosure = self._enclose(ranges)
            if enclosure is None or (size == "limit" and not attracts(enclosure)):
                continue
            may_drop = not (self.sized or self._needs_size)
            if self._bare and may_drop and _hull(enclosure) == (_hull(self._bare) or False):
                enclosure = self._bare
            if enclosure not in self._unlimited:
                self._unlimited.append(enclosure)
                yield enclosure

    def unsaturated(self) -> Iterator[Enclosure]:
        """Each of those again, for as long as no input saturates."""
        for each in self._unlimited:
            if each.domain.saturates and each.domain.linear_near_zero:
                yield Enclosure(each.domain.within(replace(each.domain.setting, passed=1.0)))

    def partly_saturated(self) -> Iterator[Enclosure]:
        """The narrowest that holds the start, for as long as ever smaller shares of the commands pass."""
        start = self.bare.plant.x0
        holding = [each.domain for each in self._unlimited if start and _holds_start(each.domain)]
        if not holding or not holding[-1].saturates or not holding[-1].linear_near_zero:
            return
        domain = holding[-1]
        at_start = domain.box.changed({symbol(name): x for name, x in (start or {}).items()})
        own, least = (_least_share(domain, domain.with_inputs(box)) for box in (at_start, domain.box))
        for share in sorted({*_SHARES_PASSED, round_down(own, 6)}, reverse=True):
            if least < share <= own and share < 1:
                yield Enclosure(domain.within(replace(domain.setting, passed=share)))

    def near_start(self) -> list[list[Region]]:
        """Regions around the start, within the one that was asked for. Each row has ever lower ceilings, and the rows
        have ever higher floors."""
        bare, asked = self.bare, self.bare.setting.region
        if not (start_total(bare.plant, bare.block) and bare.plant.infected and bare.non_negative):
            return []
        seen, rows, all_ceilings = [asked], [], [{}, *self._ceilings()]
        for floors in [{}, *self._floors()]:
            count = len(seen)
            for ceilings in all_ceilings:
                if (region := _within(asked, floors | ceilings)) not in seen:
                    seen.append(region)
            rows.append(seen[count:])
        return [row for row in rows if row]

    def _read(self, states: tuple[str, ...]) -> tuple[str, ...]:
        """Those of the states that a direct input answers to."""
        read = symbols_in(self.bare.commands.by_input[name].value for name in self.bare.moving_inputs)
        return tuple(name for name in states if symbol(name) in read)

    def _ceilings(self) -> list[Region]:
        """On the cases that the law reads, or else on all."""
        plant, block = self.bare.plant, self.bare.block
        watched, cases = self._read(block) or block, start_total(plant, block) or Fraction(0)
        seen = start_total(plant, watched) or cases
        levels = {round_up(times * cases, 2) for times in _TIMES_THE_CASES}
        levels |= {round_up(times * seen, 3) for times in _TIMES_THE_WATCHED}
        return [dict.fromkeys(watched, (0.0, level)) for level in sorted(levels, reverse=True)]

    def _floors(self) -> list[Region]:
        """On other states, where few of them weaken the law, as in k S I, or let a held removal empty a compartment."""
        bare = self.bare
        if bare.is_random or not bare.moving_inputs:
            return []
        # A state that only divides a rate, as R does in S I/N, may well fall to 0.
        drifts = [net_change(bare.plant, name, bare.box) for name in bare.block] * isinstance(bare.timing, Clock)
        factors = {base for drift in drifts for term in drift for base, power in term if power > 0}
        names = [name for name in bare.outside if symbol(name) in factors or self._read((name,))]
        starts = {name: start for name in names if (start := start_total(bare.plant, (name,)))}
        return [{name: (round_down(share * x, 4), None) for name, x in starts.items()} for share in _FLOORS if starts]

    def _enclose(self, totals: tuple[TotalRange, ...]) -> Enclosure | None:
        try:
            return Enclosure(self.bare.within(replace(self.bare.setting, totals=totals)))
        except NotProved as obstacle:
            self.obstacles.append(obstacle)
            return None

    @property
    def _needs_size(self) -> bool:
        """Whether the proof needs a bound on the block itself, as that of the quadratic trigger does."""
        return isinstance(self.bare.timing, Trigger) and self.bare.timing.power > 1

    def _totals(self, size: Size) -> tuple[Total, ...]:
        """The best invariant total for each state that needs a bound, and each population that divides a rate."""
        bare = self.bare
        if not bare.in_orthant:
            return ()
        chosen: dict[tuple[str, ...], Total] = {}
        for state in self._needed():
            options = [total for states in bare.flows.sets_around(state) if (total := self._total(states, size))]
            if options:
                best = min(options, key=lambda total: total.range.high)
                chosen[best.states] = best
        for whole in bare.flows.populations():
            # Classes that do not feed each other, as two of susceptibles, still cannot both hold everyone.
            joined = tuple(name for name in whole if any(name in states for states in chosen))
            implied = sum(total.range.high for states, total in chosen.items() if states[0] in whole)
            total = self._total(joined, size) if joined and joined not in chosen else None
            if total and total.range.high < implied:
                chosen[joined] = total
        divisors = [
            set(node.base.args) for node in subexpressions(self._rates()) if node.is_Pow and node.exp.is_negative
        ]
        for states in bare.flows.populations():
            total, start = self._total(states, size), start_total(bare.plant, states)
            if total and any(total.symbols <= divisor for divisor in divisors):
                low = min(bare.flows.balance(states).floor, total.range.high if start is None else start)
                chosen[states] = Total(states, Interval(Fraction(0) if size == "limit" else low, total.range.high))
        return tuple(total for total in chosen.values() if not _is_implied(total, list(chosen.values())))

    def _rates(self) -> list[sp.Expr]:
        block = self.bare.block
        flows = [flow for flow in self.bare.plant.flows if flow.source in block or flow.target in block]
        return [rate for flow in flows for rate in (flow.rate, *flow.noise.values())]

    def _needed(self) -> list[str]:
        """The states that the coefficients depend on, directly or through an input."""
        bare, factors = self.bare, self._rates()
        if self._bare is not None:
            tables = [*self._bare.tables, self._bare.feedback.command]
            factors = [base for table in tables for entry in table.flat for term in entry for base, _ in term]
            factors += self._bare.feedback.factoring.hidden
        read = set(symbols_in(factors))
        for name, command in bare.commands.by_input.items():
            if read & {symbol(name), share_of(name)}:
                read.update(symbols_in([command.value]))
        return [name for name in bare.plant.states if symbol(name) in read or (self._needs_size and name in bare.block)]

    def _total(self, states: tuple[str, ...], size: Size) -> Total | None:
        bare = self.bare
        level = bare.flows.balance(states).level
        if not isinstance(level, Fraction):
            return None
        if size == "limit" and level:
            return Total(states, Interval(Fraction(0), rational(round_up(level * _JUST_ABOVE, 4))))
        if size == "limit" and bare.flows.balance(states).loss > 0 and (start := start_total(bare.plant, states)):
            return Total(states, Interval(Fraction(0), rational(round_up(start * _NEARLY_NONE, 4))))
        # With no births a total bounds nothing by itself, so its size comes from the start.
        whole = next(each for each in bare.flows.populations() if states[0] in each)
        counted = states if level or size == "own" else whole
        if size == "not immune" and not level:
            counted = tuple(name for name in whole if name in states or name in bare.block)
        asked = bare.region if size == "population" else {}
        wanted = [interval.high for name, interval in asked.items() if name in counted]
        high = max(each for each in (level, start_total(bare.plant, counted), *wanted) if isinstance(each, Fraction))
        return Total(states, Interval(Fraction(0), high)) if high else None


def _within(asked: Region, ranges: Region) -> Region:
    """The part of the region that is in the ranges."""
    region = dict(asked)
    for name, ends in ranges.items():
        lows, highs = ([x for x in pair if x is not None] for pair in zip(ends, asked.get(name, ends), strict=True))
        region[name] = (max(lows, default=None), min(highs, default=None))
    return region


def _hull(enclosure: Enclosure) -> list[list[list[Fraction]]] | None:
    with contextlib.suppress(NotProved):
        return [bound.tolist() for table in enclosure.tables for bound in hull(table, enclosure.box)]
    return None


def _is_implied(total: Total, others: list[Total]) -> bool:
    wider = (other for other in others if total.symbols < other.symbols)
    return total.range.low == 0 and any(other.range.high <= total.range.high for other in wider)


def _holds_start(domain: Domain) -> bool:
    return all((start_total(domain.plant, total.states) or Fraction(0)) in total.range for total in domain.totals)


def _least_share(domain: Domain, box: Box) -> Fraction:
    return min(rational(box.enclose(share_of(name)).low) for name in domain.moving_inputs)
