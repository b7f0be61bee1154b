"""The split of an infection rate into what belongs to the person at risk and what a contact carries.

beta*(1 - u)*S*I/N is own * carried, with own = beta*(1 - u)*S and carried = I/N.
"""

from collections.abc import Collection
from typing import NamedTuple

import sympy as sp

from epictrl.errors import InputError, warn
from epictrl.model.evaluation import subexpressions, symbols_in
from epictrl.model.flows import Flow
from epictrl.model.functions import Past
from epictrl.model.group_text import Pattern
from epictrl.model.names import symbol
from epictrl.model.parser import parse
from epictrl.model.rewriting import as_text


class _Meeting(NamedTuple):
    """A term of a rate of new infections. `coefficients` are the names in it such as beta."""

    at_risk: sp.Symbol
    carried: sp.Expr
    coefficients: set[str]


class Mixer:
    """Rewrites a pattern's rates with the exposure to what contacts carry, in place of the group's own.

    Attributes:
        carried: For each thing that a contact carries, its name and that of the exposure to it.
        rates: The text of each flow's rate.
        equations: The text of each equation that a group has for itself.
    """

    def __init__(self, pattern: Pattern, by_group: Collection[str]) -> None:
        plant = pattern.plant
        self._pattern, self._by_group, self._params = pattern, by_group, set(plant.params)
        totals = [name for name, stages in plant.stages.items() if stages[0] in plant.infected]
        self._infected = {*plant.infected, *totals} & pattern.own
        self._people = {*plant.compartments, *plant.stages, *self._infected}
        known = {"infected": plant.parse("infected")} | pattern.names
        texts = map(plant.calendar.own.with_times, pattern.mixing)
        self._mixing = [self._spread(parse(text, known, "mixing", delays=True)) for text in texts]
        self._meetings: list[_Meeting] = []
        self.carried: dict[sp.Expr, tuple[str, str]] = {}

        infections = {k: self._infection_rate(flow) for k, flow in enumerate(pattern.flows) if flow.new_infection}
        if not self.carried:
            self._complain_of_no_contact()
        flows = enumerate(zip(pattern.flows, pattern.rates, strict=True))
        self.rates = [infections.get(k) or self._other_rate(flow, text) for k, (flow, text) in flows]
        self.equations = {
            name: self._with_meetings(pattern.parse(text), f"equation for {name}") or text
            for name, text in pattern.equations.items()
            if name in pattern.own
        }

    def _complain_of_no_contact(self) -> None:
        parts = [
            part for flow in self._pattern.flows if flow.new_infection for part in (flow.rate, *flow.noise.values())
        ]
        common = {*self._pattern.common_definitions, *self._pattern.plant.infected}
        if not any(_names(part) & common for part in parts):
            raise InputError(
                "No rate of new infections holds an infected state, so there is nothing for groups to mix. "
                "List every state that holds infection in infected=, the latent ones too."
            )
        warn("Infection spreads only through sum() or shared states, so the contact matrix has no effect.")

    def _infection_rate(self, flow: Flow) -> str:
        terms = []
        for noise, part in ({sp.S.One: flow.rate} | {symbol(name): part for name, part in flow.noise.items()}).items():
            for own, carried in self._split(self._spread(part), flow):
                terms.append(own * noise * (1 if carried == 1 else self._exposure(carried)))
                if flow.source and carried != 1:
                    self._meetings.append(_Meeting(symbol(flow.source), carried, _names(own) - self._people))
        return as_text(sp.Add(*terms))

    def _exposure(self, carried: sp.Expr) -> sp.Symbol:
        if carried not in self.carried:
            self.carried[carried] = (self._pattern.define("carried", as_text(carried)), self._pattern.fresh("exposure"))
        return symbol(self.carried[carried][1])

    def _split(self, rate: sp.Expr, flow: Flow) -> list[tuple[sp.Expr, sp.Expr]]:
        """The terms of `rate` as (own, carried). A term without the infected, such as importation, carries 1."""
        if not self._mixing and flow.source is None:
            raise InputError(
                f"The flow {flow.arrow} has no source, so its rate does not show who is at risk. "
                "Name the factor that a contact carries, as in mixing='I/N'."
            )
        pairs = [(term, self._carried_in(term, flow)) for term in _terms(rate, self._infected)]
        return [(term / carried, carried) for term, carried in pairs]

    def _carried_in(self, term: sp.Expr, flow: Flow) -> sp.Expr:
        factors = sp.Mul.make_args(term)
        others = self._people - {flow.source, *self._pattern.plant.stages.get(flow.source or "", ())}
        if not _names(term) & self._infected:
            met = {name for factor in factors if not _is_divisor(factor) for name in _names(factor)} & others
            if met and flow.source:
                warn(
                    f"In the flow {flow.arrow}, infection by {', '.join(sorted(met))} stays inside each group, since "
                    "only the infected states mix. To let it cross groups, add it to infected=."
                )
            return sp.S.One
        if self._mixing:
            if (carried := next((each for each in self._mixing if _divides(each, term)), None)) is None:
                raise InputError(
                    f"The term {as_text(term)} of the flow {flow.arrow} does not have mixing as a factor. "
                    "Write mixing as it stands in the rate; a list gives several."
                )
            return carried
        divisors = [factor for factor in factors if _is_divisor(factor) and flow.source not in _names(factor)]
        sizes = [factor for factor in divisors if not _names(factor).isdisjoint(self._by_group)]
        return sp.Mul(*(factor for factor in factors if _names(factor) & others or factor in sizes))

    def _other_rate(self, flow: Flow, text: str) -> str:
        """A flow that is no infection stays in its group, unless it passes on those infected a delay ago."""
        rate = self._pattern.parse(text)
        mixed = self._with_meetings(rate, f"flow {flow.arrow}")
        if mixed and not _delays(rate):
            warn(
                f"The flow {flow.arrow} repeats a rate of infection, but counts only the contacts inside each group, "
                "since it is no flow of new infections. To tally cases, give the tally an equation."
            )
            return text
        return mixed or text

    def _with_meetings(self, rate: sp.Expr, where: str) -> str | None:
        """The rate with each meeting of an infection, such as S*I/N now or a delay ago, mixed as it is there."""
        read = _names(rate)
        if not (read & self._infected and any(meeting.at_risk.name in read for meeting in self._meetings)):
            return None
        terms = _terms(self._spread(rate), self._infected)
        mixed = [self._with_meeting(term, where) for term in terms]
        return None if mixed == terms else as_text(sp.Add(*mixed))

    def _with_meeting(self, term: sp.Expr, where: str) -> sp.Expr:
        delays, read = _delays(term), _names(term)
        # Without beta, S*I may well be something else, such as deaths by crowding.
        meetings = [each for each in self._meetings if not each.coefficients or each.coefficients & read]
        for at_risk, carried, _ in meetings:
            for delay in (sp.S.Zero, *delays):
                if _divides(self._spread(Past(at_risk * carried, delay)), term):
                    return term / self._spread(Past(carried, delay)) * Past(self._exposure(carried), delay)
        met = {name for factor in sp.Mul.make_args(term) if not _is_divisor(factor) for name in _names(factor)}
        once_at_risk = [Past(each.at_risk, delay) for each in meetings for delay in delays]
        if met & self._infected and any(_divides(each, term) for each in once_at_risk):
            raise InputError(
                f"The {where} holds a delayed contact, {as_text(term)}, that matches no rate of new infections, so it "
                "is unclear how it crosses groups. Write it as past() of that whole rate."
            )
        return term

    def _spread(self, expression: sp.Expr) -> sp.Expr:
        """With past(beta*S*I, d) as beta*past(S, d)*past(I, d), so that its factors can be told apart."""

        def spread(value: sp.Expr, delay: sp.Expr) -> sp.Expr:
            if _names(value) <= self._params:
                return value
            if value.is_Add or value.is_Mul or value.is_Pow:
                return value.func(*(spread(part, delay) for part in value.args))
            return Past(value, delay)

        nodes = [node for node in subexpressions([expression]) if isinstance(node, Past)]
        return expression.xreplace({node: spread(*node.args) for node in nodes}) if nodes else expression


def _delays(expression: sp.Expr) -> list[sp.Expr]:
    return list(dict.fromkeys(node.delay for node in subexpressions([expression]) if isinstance(node, Past)))


def is_share(carried: sp.Expr) -> bool:
    """Whether a contact carries a ratio, such as I/N, and not a count."""
    return any(map(_is_divisor, sp.Mul.make_args(carried)))


def _names(expression: sp.Expr) -> set[str]:
    return {each.name for each in symbols_in([expression])}


def _is_divisor(factor: sp.Expr) -> bool:
    return bool(factor.is_Pow and factor.exp.is_negative)


def _divides(part: sp.Expr, term: sp.Expr) -> bool:
    return set(sp.Mul.make_args(part.as_coeff_Mul()[1])) <= set(sp.Mul.make_args(term))


def _terms(rate: sp.Expr, infected: Collection[str]) -> list[sp.Expr]:
    """The terms of a sum. A bracket is multiplied out only if it joins infected with other terms: (beta*I + eps)*S."""
    if rate.is_Add:
        return [term for each in rate.args for term in _terms(each, infected)]
    for factor in sp.Mul.make_args(rate):
        if factor.is_Add:
            spreading = [each for each in factor.args if _names(each) & set(infected)]
            # In N - I the infected are those no longer at risk, not those who spread.
            if 0 < len(spreading) < len(factor.args) and not spreading[0].could_extract_minus_sign():
                return [term for each in factor.args for term in _terms(rate / factor * each, infected)]
    return [rate] if rate != 0 else []
