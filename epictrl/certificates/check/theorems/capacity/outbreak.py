"""`Outbreak`: a loop from its plant's own start, as ranges of states and of the inputs that a report leads to."""

import copy
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from epictrl.certificates.check.balance import Flows
from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.capacity.ties import Rounded
from epictrl.errors import InputError
from epictrl.exact.box import Box, Total
from epictrl.exact.intervals import ZERO, End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import Polynomial, expand, sum_of_terms, value_range
from epictrl.exact.rationals import rational
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.commands import error_of
from epictrl.loop.timing import Clock, Pipeline
from epictrl.model import symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import is_condition

Regime = tuple[Interval, ...]
"""A range for each of the plant's inputs."""

_REPORT = symbol("capacity:report")


@dataclass(frozen=True)
class Bound:
    """The quantities stay at or under `levels`, but for the chance `risk`: for all time if `endless`."""

    levels: dict[str, End]
    risk: End
    endless: bool


class Outbreak:
    """Attributes:
    box: The ranges of states, inputs and parameters that hold at all times.
    period: That of a sampled law. None for any other.
    errors: The random factors on the reports that the commands read.
    """

    def __init__(self, loop: ClosedLoop, setting: Setting) -> None:
        plant = loop.plant
        if plant.x0 is None:
            raise NotProved("A capacity is proved from the plant's own start, and it has none. Give the plant an x0.")
        if setting.region or setting.totals or setting.passed:
            raise NotProved("A capacity is proved from the plant's own start, with no region.")
        self.loop, self.plant, self.domain = loop, plant, Domain(loop, setting)
        self.start = {name: rational(value) for name, value in plant.x0.items()}
        if not self.domain.in_orthant or min(self.start.values()) < 0:
            raise NotProved("The states are not shown to stay non-negative. Write the plant with flows=.")
        # Once the population is bounded, more totals can be shown not to rise, as the susceptibles' under (1 - u)*S*I.
        bounded = self._within_totals(self.domain.flows)
        self.box = self._within_totals(Flows(plant, bounded, lambda state: bounded.changed({symbol(state): 0})))
        self.t_final = None if setting.t_final is None else rational(setting.t_final)
        self.delay = rational(loop.observation.delay)
        timing = self.domain.timing
        self.period = rational(timing.period) if isinstance(timing, Clock | Pipeline) else None
        self.commands = [command.value for command in self.domain.commands.by_input.values()]
        changes = [each.change for each in self.domain.commands.memory.values()]
        self.errors = set(map(error_of, plant.states)).intersection(symbols_in([*self.commands, *changes]))
        self._commands_of = functools.cache(self._commands_in_report)

    def with_errors_above(self, least: float) -> "Outbreak":
        """For as long as no factor on a report is below this."""
        other = copy.copy(self)
        other.box = self.box.changed(dict.fromkeys(self.errors, (least, None)))
        return other

    def _within_totals(self, flows: Flows) -> Box:
        totals = {total.states: total for total in flows.box.totals}
        for states in dict.fromkeys(each for name in self.plant.states for each in flows.sets_around(name)):
            least = min(flows.balance(states).floor, sum(self.start[name] for name in states))
            if (most := flows.most(states, self.start)) < math.inf:
                totals.setdefault(states, Total(states, Interval(least, most)))
        return self.domain.with_inputs(Box(flows.box.ranges, totals.values()))

    @property
    def has_noise(self) -> bool:
        """In the plant."""
        return any(self.box.enclose(g) != ZERO for flow in self.plant.flows for g in flow.noise.values())

    def samples_of_start(self) -> int:
        """K: how many samples see the start, for a law with a period."""
        return self.delay // self.period + 1 if self.period else 0

    def quantity(self, text: str) -> Polynomial:
        try:
            quantity = self.plant.parse(text, "capacity")
        except InputError as error:
            raise NotProved(str(error)) from None
        if is_condition(quantity):
            raise NotProved("A capacity limits an amount, and not a condition. Give each state its own limit.")
        return expand(quantity, self.box)

    def ceiling(self, text: str) -> End:
        """A level that the quantity never passes, whatever the law does."""
        return value_range(self.quantity(text), self.box).high

    def under(self, regime: Regime) -> Box:
        return self.box.changed(dict(zip(map(symbol, self.plant.inputs), regime, strict=True)))

    @property
    def any_command(self) -> Regime:
        return tuple(self.box.enclose(symbol(name)) for name in self.plant.inputs)

    @property
    def commands_at_start(self) -> Regime:
        start = self.box.changed({symbol(name): value for name, value in self.start.items()})
        return self.commands_in(start.changed(Rounded.of(start).jumps(self.commands)))

    def commands_at(self, watched: Mapping[str, float], low: End, high: End = math.inf) -> Regime:
        """The inputs that follow a report of a state whose `watched` sum lies between `low` and `high`."""
        box = self.box.changed({_REPORT: Interval(low, high)})
        return self.applied([_range(value, box) for value in self._commands_of(tuple(watched.items()))])

    def commands_in(self, seen: Box) -> Regime:
        """The inputs that follow a sample at which all that the law reads is in this box."""
        return self.applied([_range(value, seen) for value in self.commands])

    def applied(self, asked: Sequence[Interval]) -> Regime:
        """The inputs that commands in these ranges lead to."""
        commands = self.domain.commands.by_input.values()
        applied = [each.clipped(command.bounds) for each, command in zip(asked, commands, strict=True)]
        # What cannot be reported leads to no input. Any range will then do, so long as it is one.
        return tuple(each.clipped(possible) for each, possible in zip(applied, self.any_command, strict=True))

    def _commands_in_report(self, watched: tuple[tuple[str, float], ...]) -> list[sp.Expr]:
        """The commands, with the first watched state written in the report and the others."""
        (first, weight), *others = [(symbol(name), sp.Rational(rational(c))) for name, c in watched]
        meaning = (_REPORT - sp.Add(*(c * state for state, c in others))) / weight
        numbers, summed = self.domain.commands.numbers, {symbol(name) for name, _ in watched}
        # A population, as in I/N, is better known as a whole.
        wholes = {sp.Add(*total.symbols) for total in self.box.totals if total.symbols > summed}

        @functools.cache
        def rewritten(node: sp.Expr) -> sp.Expr:
            if not node.has(first) or node in wholes:
                return node
            if node == first:
                return meaning
            node = node.func(*map(rewritten, node.args))
            # Multiplied out, the other states cancel wherever the law reads just the watched sum.
            return sum_of_terms(expand(node, numbers)) if others and node.is_Add else node

        return list(map(rewritten, self.commands))


def _range(value: sp.Expr, box: Box) -> Interval:
    return value_range(expand(value, box), box) & box.enclose(value)
