"""`Domain`: the box in which a loop's states and inputs stay for as long as a claim holds."""

import copy
import math
from collections.abc import Mapping
from fractions import Fraction

import sympy as sp

from epictrl.certificates.check.balance import Flows, is_abrupt_at_zero, net_change
from epictrl.certificates.check.features import JUMPS, require_covered
from epictrl.certificates.check.setting import Setting
from epictrl.exact.box import Box
from epictrl.exact.intervals import EVERYTHING, NON_NEGATIVE, ONE, End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import Polynomial, expand, value_range
from epictrl.exact.rationals import rational
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.commands import Commands
from epictrl.loop.timing import Continuous, Trigger, timing_of
from epictrl.model import TIME, Feature, Plant, symbol
from epictrl.model.evaluation import symbols_in


def block_of(plant: Plant) -> tuple[str, ...]:
    """The states that a claim of convergence is about: the infected, or all if none is marked."""
    return tuple(name for name in plant.states if name in plant.infected or not plant.infected)


def share_of(input_name: str) -> sp.Symbol:
    """The share of its command that an input's bounds let pass."""
    return symbol(f"share:{input_name}")


class Domain:
    """Args:
        unaided: The theorem itself shows that the block stays non-negative, which a plant of equations does not ensure.
        mode: Ranges of the regime, from a theorem that itself accounts for the regimes and events.

    Attributes:
        direct: The inputs that move the block even where it is 0, as a removal does. Any other input only multiplies
            the block, so nothing of its law matters but its range.
        non_negative, in_orthant: Whether the block is never negative; and whether no state is.
        flows: The flows, over every state that is possible at all.
        box: The part of that in the setting.
    """

    def __init__(
        self,
        loop: ClosedLoop,
        setting: Setting,
        *,
        unaided: bool = False,
        mode: Mapping[sp.Symbol, Interval] | None = None,
    ) -> None:
        self.loop, self.plant, self.setting, self.unaided = loop, loop.plant, setting, unaided
        plant = loop.plant
        require_covered(plant, Feature.SERIES, *(() if mode is None else JUMPS))
        if plant.demographic_noise:
            raise NotProved(
                "Demographic noise moves whole individuals, so it has no linear bound near zero, and this kind of "
                "proof does not cover it. Certify the plant with demographic_noise=False for the limit of large counts."
            )
        self.commands = Commands(loop, setting.reported())
        self.timing = timing_of(self.commands)
        self.commands.ranges |= mode or {}
        self.block = block_of(plant)
        self.outside = tuple(name for name in plant.states if name not in self.block)
        self.parameters = setting.parameter_box(plant).changed({TIME: NON_NEGATIVE, **(mode or {})})
        self.direct = self._direct_inputs()

        self.flows = self._flows_where_non_negative(plant.states)
        self.in_orthant = plant.compartmental or self._keeps_sign(plant.states)
        self.non_negative = self.in_orthant
        if not self.in_orthant:
            self.flows = self._flows_where_non_negative(self.block)
            self.non_negative = self._keeps_sign(self.block)
        if not self.non_negative:
            self.flows = self._flows_where_non_negative(())
        self._narrow()

    def within(self, setting: Setting) -> "Domain":
        """The same loop in a setting that has the same uncertain parameters. It shares the work on the flows."""
        if (setting.uncertain, setting.fractions) != (self.setting.uncertain, self.setting.fractions):
            raise ValueError("the flows are those of other parameters")
        other = copy.copy(self)
        other.setting = setting
        other._narrow()
        return other

    def _narrow(self) -> None:
        self.region, self.totals = self.setting.states(self.plant), self.setting.sums(self.plant)
        possible = self.flows.box.ranges
        asked = {symbol(name): possible[symbol(name)] & interval for name, interval in self.region.items()}
        self.box = self.with_inputs(Box(possible | asked, self.totals))
        self._check_setting()

    def _direct_inputs(self) -> tuple[str, ...]:
        at_zero = self.parameters.changed(dict.fromkeys(map(symbol, self.block), 0))
        changes = [
            net_change(self.plant, x, at_zero, noise) for x in self.block for noise in (None, *self.plant.noises)
        ]
        left = symbols_in(base for change in changes for term in change for base, _ in term)
        return tuple(name for name in self.plant.inputs if symbol(name) in left)

    def _flows_where_non_negative(self, states: tuple[str, ...]) -> Flows:
        signs = {symbol(name): NON_NEGATIVE if name in states else EVERYTHING for name in self.plant.states}
        bounds = {symbol(name): ends for name, ends in self.plant.bounds.items()}  # for the law's integrators
        box = self.parameters.changed(self.commands.ranges | signs | bounds)
        box = self.with_inputs(self._with_memory(box))
        return Flows(self.plant, box, lambda state: self._when_empty(box, state))

    def _keeps_sign(self, states: tuple[str, ...]) -> bool:
        """For a plant of equations. A claim about the whole state is made for starts of either sign."""
        to_show = [name for name in states if not (self.unaided and name in self.block)]
        return bool(self.unaided or self.plant.infected) and all(map(self.flows.stays_non_negative, to_show))

    def _with_memory(self, box: Box) -> Box:
        """The law's own states are non-negative if they start so, and if none of them can be the first to cross 0."""
        memory = self.commands.memory
        signed = box.changed(dict.fromkeys(memory, NON_NEGATIVE))
        for name, each in memory.items():
            before = signed if self.commands.holds else signed.changed({name: 0})
            if box.enclose(each.start).low < 0 or value_range(expand(each.change, before), before).low < 0:
                return box
            if not self.commands.holds and _falls_past_zero(expand(each.change, signed), name, signed):
                return box
        return signed

    def _when_empty(self, box: Box, state: str) -> Box:
        """A law that follows the state without fail, in the sense that it sees 0 when that is 0, commands so too."""
        face, timing = box.changed({symbol(state): 0}), self.timing
        watched = isinstance(timing, Trigger) and not timing.dwell and [list(y) for y in timing.watched] == [[state]]
        if not (watched or isinstance(timing, Continuous)):
            return face
        # Nothing stops equations at 0, so what a command is there counts only if it tends to that.
        commands = {} if self.plant.compartmental else self.commands.by_input
        jumping = [
            symbol(name)
            for name, command in commands.items()
            if any(is_abrupt_at_zero(term, symbol(state), box) for term in expand(command.value, box))
        ]
        return self.with_inputs(face).changed({each: box.enclose(each) for each in jumping})

    def command_range(self, name: str, box: Box) -> Interval:
        """The input's command before its bounds."""
        return value_range(expand(self.commands.by_input[name].value, box), box)

    def with_inputs(self, box: Box) -> Box:
        """Add the range of each input and, for a direct one, of the share of its command that passes its bounds."""
        ranges = {}
        for name, command in self.commands.by_input.items():
            asked = self.command_range(name, box)
            applied = ranges[symbol(name)] = asked.clipped(command.bounds)
            if name in self.direct and Fraction(0) in command.bounds:
                least = min(_passing(applied.low, asked.low), _passing(applied.high, asked.high))
                ranges[share_of(name)] = Interval(max(least, rational(self.setting.passed or 0)), Fraction(1))
        return box.changed(ranges)

    def _check_setting(self) -> None:
        for name in self.block:
            extent = self.box.enclose(symbol(name))
            if Fraction(0) not in extent or extent.is_point:
                raise NotProved(f"The region must hold {name} = 0, where the loop is to settle, and more than that.")
        sums = [sp.Add(*total.symbols) for total in self.totals]
        if any(each.low > each.high for each in [*self.box.ranges.values(), *map(self.box.enclose, sums)]):
            raise NotProved("The region holds no admissible state.")
        if self.totals and not self.in_orthant:
            raise NotProved("Totals bound nothing where states may be negative.")
        for total in () if self.region else self.totals:
            if not self.flows.balance(total.states).keeps(total):
                raise NotProved(f"The range of {' + '.join(total.states)} is not shown to be invariant.")
        if self.setting.passed and not self.linear_near_zero:
            raise NotProved("An input is clipped however small the state is. Check the signs of the gain.")

    @property
    def moving_inputs(self) -> list[str]:
        """The direct inputs that are not constant."""
        return [name for name in self.direct if not self.flows.box.enclose(symbol(name)).is_point]

    @property
    def is_random(self) -> bool:
        return self.plant.is_noisy_unless(self.setting.uncertain) or self.loop.observation.noise > 0

    @property
    def any_timing_will_do(self) -> bool:
        """Whether the loop has the form in which a stale report can only overstate an outbreak that is falling."""
        plant = self.plant
        return plant.compartmental and len(plant.infected) == 1 and not (self.is_random or self.commands.memory)

    @property
    def is_indifferent(self) -> bool:
        """Whether nothing depends on what the law saw or when: no input is direct, or is narrower in the box."""
        inputs = map(symbol, self.plant.inputs)
        return not self.moving_inputs and all(self.box.enclose(u) == self.flows.box.enclose(u) for u in inputs)

    @property
    def saturates(self) -> bool:
        return any(self.box.enclose(share_of(name)) != ONE for name in self.moving_inputs)

    @property
    def linear_near_zero(self) -> bool:
        """Whether every small enough state gives direct commands within their bounds."""
        for name in self.moving_inputs:
            bounds, asked = self.commands.by_input[name].bounds, self.command_range(name, self.flows.box)
            if (bounds.low >= 0 and asked.low < 0) or (bounds.high <= 0 and asked.high > 0):
                return False
        return True

    @property
    def subject(self) -> str:
        """The block, in a reason."""
        return self.block[0] if len(self.block) == 1 else "the infection" if self.plant.infected else "the state"


def _falls_past_zero(change: Polynomial, x: sp.Symbol, box: Box) -> bool:
    """Whether a term that lowers x may carry it through 0."""
    return any(is_abrupt_at_zero(term, x, box) and value_range({term: c}, box).low < 0 for term, c in change.items())


def _passing(applied: End, command: End) -> Fraction:
    if applied == command or command == 0:
        return Fraction(1)
    return Fraction(0) if abs(command) == math.inf else rational(applied) / rational(command)
