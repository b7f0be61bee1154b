"""What a law commands, with its bookkeeping undone: one expression for each input, in the plant's true states.

Two laws that do the same read the same here, however they name and hold their values.
"""

import collections
from dataclasses import dataclass

import numpy as np
import sympy as sp

from epictrl.exact.box import Box
from epictrl.exact.intervals import NON_NEGATIVE, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.late_reports import require_plain
from epictrl.model import TIME, symbol
from epictrl.model.display import expression_text
from epictrl.model.evaluation import symbols_in
from epictrl.model.functions import Maximum, Minimum
from epictrl.model.regimes import REGIME

SEEN_REGIME = symbol("report:regime")
"""The regime as the law saw it, which need not be the plant's by now."""


def error_of(state: str) -> sp.Symbol:
    """The random factor on a state's report."""
    return symbol(f"report:error_of_{state}")


def at_last_update(name: sp.Symbol) -> sp.Symbol:
    return symbol(f"then:{name.name}")


def before_update(input_name: str) -> sp.Symbol:
    """An input's last value, as an update reads it."""
    return symbol(f"before:{input_name}")


@dataclass(frozen=True)
class Command:
    """The input is `value`, clipped to `bounds`."""

    value: sp.Expr
    bounds: Interval


@dataclass(frozen=True)
class Memory:
    """A state of the law's own. `change` is its next value if the law holds, and else its rate of change."""

    start: sp.Expr
    change: sp.Expr


class Commands:
    """Attributes:
    holds: Whether the commands are computed at updates. A state in them is then its value at the last one.
    by_input: Each input's command.
    memory: The law's own states that the commands depend on.
    ranges: What is known of every other symbol of the law. One that is left out, as a callback's, may be anything.
    """

    def __init__(self, loop: ClosedLoop, fractions: tuple[float, float] | None = None) -> None:
        """With `fractions`, each report is any share in that range of its state, in place of the observation's."""
        plant, law = loop.plant, loop.law
        require_plain(loop)
        _require_own_names(loop)
        self.loop = loop
        self.ranges = {name: Interval.of(value) for name, value in law.params.items()}
        self.ranges |= {name: Interval.of((np.min(x.values), np.max(x.values))) for name, x in law.tables.items()}
        self._meanings = self._observed(fractions) | self._nominal()
        for name, definition in law.definitions.items():
            self._meanings[name] = self._resolved(definition)
        own_states = {*law.held, *law.commands, *law.integrators}
        starts = [*law.held.values(), *(start for start, _ in law.integrators.values())]
        if own_states.intersection(symbols_in(map(self._resolved, starts))):
            raise NotProved("One of the law's own states starts from another. Give each a start of its own.")
        for name, start in law.held.items():
            if name not in (*law.update, *law.commands) and self.numbers.enclose(self._resolved(start)).is_point:
                self.ranges[name] = self.numbers.enclose(self._resolved(start))

        outputs = {name: self._resolved(law.output.get(name, 0)) for name in plant.inputs}
        updated = {*law.update, *law.commands}
        self.holds = not law.continuous and bool(updated.intersection(symbols_in(outputs.values())))
        if self.holds:
            self._meanings |= self._inputs_before_update()
            self._updates = {name: self._resolved(new) for name, new in law.update.items() if name not in law.commands}
            after_update = self._read_between_updates() | self._updates
            outputs = {name: value.xreplace(after_update) for name, value in outputs.items()}
            own = {name: Memory(self._resolved(law.held[name]), new) for name, new in self._updates.items()}
        else:
            own = {name: Memory(*map(self._resolved, pair)) for name, pair in law.integrators.items()}
        self.by_input = {name: self._command(outputs[name], Interval.of(plant.bounds[name])) for name in plant.inputs}
        self.memory = self.read_by([each.value for each in self.by_input.values()], own)

    @property
    def numbers(self) -> Box:
        """The box of `ranges`."""
        return Box(self.ranges)

    @property
    def reads_between_updates(self) -> bool:
        """Whether a command that is computed at updates also follows something that moves between them."""
        return any(each.name.startswith("now:") for each in symbols_in(x.value for x in self.by_input.values()))

    def read_by(self, expressions: list[sp.Expr], own: dict[sp.Symbol, Memory]) -> dict[sp.Symbol, Memory]:
        """Those of the law's `own` states that the expressions read, directly or through others."""
        found: set[sp.Symbol] = set()
        while new := set(symbols_in(expressions)).intersection(own) - found:
            found |= new
            expressions = [own[name].change for name in new]
        return {name: each for name, each in own.items() if name in found}

    def guard(self) -> sp.Expr:
        """The condition for an update, in the states now and `at_last_update`."""
        plant, law = self.loop.plant, self.loop.law
        moving = [*map(symbol, plant.states), TIME, *law.held, *law.integrators, *self.ranges]
        numbers = self.numbers
        then = {name: at_last_update(name) for name in moving if not numbers.enclose(name).is_point}
        return self._resolved(law.guard).xreplace({name: new.xreplace(then) for name, new in self._updates.items()})

    def shown(self, expression: sp.Expr) -> str:
        """For a message: with the law's numbers put in, and its symbols under their short names."""
        plain = {}
        for name in symbols_in([expression]):
            kind, _, short = name.name.rpartition(":")
            if (known := self.ranges.get(name)) and known.is_point:
                plain[name] = sp.Float(float(known.low))
            elif kind:
                plain[name] = symbol(f"held({short})" if kind == "then" else short)
        return expression_text(expression.xreplace(plain), self.loop.plant.states)[:100]

    def _resolved(self, expression: sp.Expr | float) -> sp.Expr:
        expression = sp.S(expression)
        decimals = {each: sp.Rational(repr(float(each))) for each in expression.atoms(sp.Float)}
        return expression.xreplace(decimals | self._meanings)

    def _observed(self, fractions: tuple[float, float] | None) -> dict[sp.Symbol, sp.Expr]:
        """A law reads a share of each reported state, times an error that may be any positive number."""
        seen, reports = self.loop.observation, {}
        for name in seen.reported_states(self.loop.plant):
            factors = {error_of(name): NON_NEGATIVE} if seen.noise else {}
            if fractions or seen.fraction != 1:
                factors[symbol(f"report:fraction_of_{name}")] = Interval.of(fractions or seen.fraction)
            self.ranges |= factors
            reports[symbol(name)] = sp.Mul(symbol(name), *factors)
        if regimes := self.loop.plant.regimes:
            self.ranges[SEEN_REGIME], reports[symbol(REGIME)] = Interval.of((0, len(regimes) - 1)), SEEN_REGIME
        return reports

    def _nominal(self) -> dict[sp.Symbol, sp.Expr]:
        """A law knows the plant's parameters at their nominal values, however the true ones vary."""
        params = self.loop.plant.params
        self.ranges |= {symbol(f"nominal:{name}"): Interval.of(value) for name, value in params.items()}
        return {symbol(name): symbol(f"nominal:{name}") for name in params}

    def _inputs_before_update(self) -> dict[sp.Symbol, sp.Expr]:
        """In an update an input stands for its last value, and the first of those is not the law's. So it is a symbol
        of its own, which may be anything within the bounds."""
        bounds = self.loop.plant.bounds
        self.ranges |= {before_update(name): Interval.of(ends) for name, ends in bounds.items()}
        return {symbol(name): before_update(name) for name in bounds}

    def _read_between_updates(self) -> dict[sp.Symbol, sp.Expr]:
        """New symbols for what an output reads now, which must not cancel against the same at the last update."""
        law = self.loop.law
        varying = [name for name, known in self.ranges.items() if not known.is_point]
        moving = [*map(symbol, self.loop.plant.states), TIME, *law.integrators, *varying]
        now = {name: symbol(f"now:{name.name}") for name in moving}
        self.ranges |= {now[name]: self.ranges[name] for name in varying} | {now[TIME]: NON_NEGATIVE}
        return dict(now)

    def _command(self, value: sp.Expr, bounds: Interval) -> Command:
        """A law's own min(..., c) or max(..., c) is one more bound on the input."""
        if isinstance(value, Minimum | Maximum):
            for inner, other in (value.args, value.args[::-1]):
                limit = self.numbers.enclose(other)
                if limit.is_point:
                    end = limit.clipped(bounds).low
                    tighter = Interval(bounds.low, end) if isinstance(value, Minimum) else Interval(end, bounds.high)
                    return self._command(inner, tighter)
        return Command(value, bounds)


def _require_own_names(loop: ClosedLoop) -> None:
    """A symbol with two meanings could be read here as the one, and by the simulator as the other."""
    plant, law = loop.plant, loop.law
    names = [TIME, *map(symbol, (*plant.states, *plant.inputs, *plant.params))]
    names += [*law.params, *law.definitions, *{*law.held, *law.commands}, *law.integrators, *law.tables]
    for name, count in collections.Counter(names).items():
        kind, colon, _ = name.name.partition(":")
        if count > 1 or (colon and kind != "law"):
            raise NotProved(f"The law's symbol {name} has another meaning too. Make a new one with law_symbol.")
