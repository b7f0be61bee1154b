"""The commands of the direct inputs as linear forms: v = L h, with h = C w at the last update.

w is the block x, followed by those of the law's own states that these commands depend on. C is constant. The entries
of L may vary, as they do for u = k S I or u = k I / (1 + I).
"""

import functools
from fractions import Fraction

import numpy as np
import sympy as sp

from epictrl.certificates.check.domain import Domain
from epictrl.exact.box import Box
from epictrl.exact.intervals import ZERO
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import CONSTANT, Polynomial, constant_of, expand, monomial, sum_of_terms, value_range
from epictrl.exact.rationals import Exact, identity, inverse, rationals, zeros
from epictrl.exact.slopes import NoSlope
from epictrl.exact.tables import Factoring, Table, constant_matrix, constant_table, table_of, table_product
from epictrl.loop.commands import error_of
from epictrl.loop.timing import Continuous, Irregular, Trigger
from epictrl.model import symbol
from epictrl.model.evaluation import symbols_in


class LinearFeedback:
    """Attributes:
    memory: The law's own states in w.
    factoring: By w, and then by the direct inputs. Its box has the symbols that are made here.
    gain: K = L C, inputs by w.
    measure, command: C and L.
    """

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        commands = domain.commands
        values = [commands.by_input[name].value for name in domain.moving_inputs]
        self.memory = commands.read_by(values, commands.memory)
        self.variables = [*map(symbol, domain.block), *self.memory]
        self.factoring = Factoring([*self.variables, *map(symbol, domain.moving_inputs)], domain.box)
        self.gain = table_of([self._row_of(name) for name in domain.plant.inputs], len(self.variables))
        self.measure, self.command = self._factors()
        for name, each in self.memory.items():
            if domain.flows.box.enclose(each.start) != ZERO:
                raise NotProved(f"The law's own state {commands.shown(name)} does not start at 0.")

    def _row_of(self, name: str) -> list[Polynomial]:
        domain = self.domain
        command = domain.commands.by_input[name]
        if name in domain.direct and Fraction(0) not in command.bounds:
            raise NotProved(f"The bounds of {name} exclude 0, so the input does not vanish with the state.")
        if name in domain.moving_inputs:
            if isinstance(domain.timing, Irregular) and not domain.any_timing_will_do:
                raise NotProved(domain.timing.why)
            return self.linear_form(command.value, f"The law for {name}")
        return self._plain_row(command.value)

    def _plain_row(self, value: sp.Expr) -> list[Polynomial]:
        """Of an input whose command does not matter: its gain if it has a constant one, and else zeros."""
        terms = dict(expand(value, self.domain.box))
        row = [terms.pop(monomial(each), 0) for each in self.variables]
        return list(constant_table(rationals([row]))[0]) if not terms else [{} for _ in row]

    def linear_form(self, value: sp.Expr, what: str) -> list[Polynomial]:
        """The coefficients of w in a command or an update, neither of which can read an input's present value."""
        return self._without_errors(self.with_inputs(value, what)[: len(self.variables)], what)

    def _without_errors(self, row: list[Polynomial], what: str) -> list[Polynomial]:
        """A random error has no bound. It is left out of a linear law here, and `Schedule` puts it back."""
        if not self.domain.loop.observation.noise:
            return row
        expected = [monomial(error_of(x.name)) if j in self.erring else CONSTANT for j, x in enumerate(self.variables)]
        if any(entry.keys() - {term} for entry, term in zip(row, expected, strict=True)):
            raise NotProved(
                f"{what} is not linear in its reports with constant gains, as a random error in them needs."
            )
        return [{CONSTANT: entry[term]} if entry else {} for entry, term in zip(row, expected, strict=True)]

    @functools.cached_property
    def erring(self) -> list[int]:
        """The places in w of the states whose reports have a random error."""
        seen = self.domain.loop.observation
        reported = seen.reported_states(self.domain.plant) if seen.noise else ()
        return [j for j, name in enumerate(self.domain.block) if name in reported]

    def with_inputs(self, value: sp.Expr, what: str) -> list[Polynomial]:
        """The coefficients of w, and then of the direct inputs."""
        domain, shown = self.domain, self.domain.commands.shown
        if set(symbols_in([value])).intersection(domain.loop.law.commands):
            raise NotProved(f"{what} is computed by Python code, which no proof can read. Type it into Feedback.")
        try:
            row, rest = self.factoring.split(expand(value, self.factoring.box))
        except NoSlope as error:
            raise NotProved(f"{what} has the term {shown(error.term)}, which jumps or has no bounded slope.") from None
        if rest:
            term = sum_of_terms(rest)
            others = [name for name in domain.outside if term.has(symbol(name))]
            reads = f" It reads {', '.join(others)}, which is not infected." if others else ""
            raise NotProved(
                f"{what} has the term {shown(term)}, so the input does not vanish with {domain.subject}.{reads} An "
                "input that moves cases directly must be 0 where there are none."
            )
        return row

    def _factors(self) -> tuple[Exact, Table]:
        timing, constant = self.domain.timing, constant_matrix(self.gain)
        if isinstance(timing, Trigger) and (watched := self._watched(timing)) is not None:
            return watched
        if isinstance(timing, Trigger) and self.domain.moving_inputs:
            raise NotProved(
                "The trigger does not watch all that the law reads, or watches a state that is not infected."
            )
        if isinstance(timing, Trigger):
            return zeros(0, len(self.variables)), table_of([[] for _ in self.gain], 0)
        if constant is not None:
            driven = [i for i, row in enumerate(constant) if row.any()] or [0] * bool(len(constant))
            return constant[driven], constant_table(identity(len(constant))[:, driven])
        read = [j for j, column in enumerate(self.gain.T) if any(column)]
        return identity(len(self.variables))[read], self.gain[:, read]

    def _watched(self, trigger: Trigger) -> tuple[Exact, Table] | None:
        """C from what the trigger watches, and L = K C⁺, if K = L C."""
        block = self.domain.block
        if not all(name in block for weights in trigger.watched for name in weights):
            return None
        measure = rationals([[weights.get(name, 0) for name in block] for weights in trigger.watched])
        try:
            right_inverse = measure.T @ inverse(measure @ measure.T)
        except ZeroDivisionError:
            return None
        command = table_product(self.gain, constant_table(right_inverse))
        return (measure, command) if (table_product(command, constant_table(measure)) == self.gain).all() else None

    @functools.cached_property
    def held_command(self) -> Table:
        """L, for use beside the plant's coefficients.

        A held L was taken at another time than those. So each entry that varies is a symbol of its own.
        """
        if isinstance(self.domain.timing, Continuous):
            return self.command
        table = self.command.copy()
        for (i, j), entry in np.ndenumerate(self.command):
            if constant_of(entry) is None:
                table[i, j] = {monomial(_held_entry(i, j)): Fraction(1)}
        return table

    def with_gains(self, box: Box) -> Box:
        """The box, with the ranges of the symbols of `held_command` over it."""
        varying = [(place, entry) for place, entry in np.ndenumerate(self.command) if constant_of(entry) is None]
        return box.changed({_held_entry(*place): value_range(entry, box) for place, entry in varying})


def _held_entry(row: int, column: int) -> sp.Symbol:
    return symbol(f"gain:{row},{column}")
