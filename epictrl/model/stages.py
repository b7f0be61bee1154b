"""Erlang stages: a compartment as a chain of n, with the same mean stay.

Let the flows that end a stay in I have the rates r_j I, and r = sum r_j. Each stage passes people on at the rate n r,
and the last lets them out at the rates n r_j. So the mean stay is still 1/r, and each exit keeps its share.

The other exits befall people wherever they are in their stay, and so act on every stage in proportion: new infections,
noise, what an input adds, what is not proportional to I, and the deaths that other compartments share.
"""

import dataclasses
from collections.abc import Collection, Sequence

import sympy as sp

from epictrl.errors import InputError
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Action, Assignment, Move
from epictrl.model.flows import Flow
from epictrl.model.functions import Above, Where
from epictrl.model.names import symbol

MAX_STAGES = 100


def stage_names(name: str, count: int) -> tuple[str, ...]:
    """I_1, I_2, ...; and for the group I[0], I_1[0], I_2[0], ..."""
    stem, bracket, index = name.partition("[")
    return tuple(f"{stem}_{stage}{bracket}{index}" for stage in range(1, count + 1))


class Chain:
    """Rewrites what enters and leaves one compartment. In the results its symbol still stands for the total."""

    def __init__(self, name: str, stages: Sequence[str], compartments: Collection[str]) -> None:
        self.name, self.stages, self._total = name, stages, symbol(name)
        self._others = {symbol(each) for each in compartments if each != name}

    def flows(self, flows: Sequence[Flow], inputs: Collection[str]) -> list[Flow]:
        count, last = len(self.stages), self.stages[-1]
        shared = _death_rates([flow for flow in flows if self._is_beside(flow.source)])
        if all(self._split(flow, (), shared)[0] == 0 for flow in flows if flow.source == self.name):
            shared = set()  # nothing else ends a stay, so they do
        result, leaving = [], []
        for flow in flows:
            if flow.source != self.name:
                result.append(dataclasses.replace(flow, target=self._entry(flow.target)))
                continue
            ending, rest = self._split(flow, inputs, shared)
            leaving.append(ending)
            for stage in self.stages:
                rate = self._portion(rest, stage) + (count * ending * symbol(last) if stage == last else 0)
                noise = {name: self._portion(part, stage) for name, part in flow.noise.items()}
                if rate != 0 or noise:
                    result.append(dataclasses.replace(flow, source=stage, rate=rate, noise=noise))
        if (onward := count * sp.Add(*leaving)) == 0:
            raise InputError(
                f"{self.name} has stages, but no flow ends a stay in it. It needs an exit that is proportional to "
                f"{self.name} and holds no input, such as '{self.name} -> R: gamma*{self.name}'."
            )
        steps = zip(self.stages, self.stages[1:], strict=False)
        return result + [Flow(stage, following, onward * symbol(stage), {}) for stage, following in steps]

    def actions(self, actions: Sequence[Action]) -> tuple[Action, ...]:
        return tuple(each for action in actions for each in self._action(action))

    def _action(self, action: Action) -> list[Action]:
        if isinstance(action, Move):
            if action.source != self.name:
                return [action._replace(target=self._entry(action.target))]
            return [action._replace(source=each, amount=self._portion(action.amount, each)) for each in self.stages]
        if action.state != self.name:
            return [action]
        return [Assignment(each, self._portion(action.value, each)) for each in self.stages]

    def _is_beside(self, compartment: str | None) -> bool:
        """Whether it is another compartment of the same group. Other groups' copies of this one share all its exits."""
        if compartment is None or compartment in (self.name, *self.stages):
            return False
        group, other = self.name.partition("[")[2], compartment.partition("[")[2]
        return group == other or not (group and other)

    def _entry(self, target: str | None) -> str | None:
        return self.stages[0] if target == self.name else target

    def _split(self, flow: Flow, inputs: Collection[str], shared: Collection[sp.Expr]) -> tuple[sp.Expr, sp.Expr]:
        """The rate per head at which the flow ends a stay, and the rest of its rate."""
        # The end of a latent stay that is not listed as infected is a new infection too, but no contact.
        if flow.new_infection and not self._others.isdisjoint(symbols_in([flow.rate])):
            return sp.S.Zero, flow.rate
        terms = _terms(flow.rate)
        steered = [term for term in terms if any(each.name in inputs for each in symbols_in([term]))]
        # An input that slows the exit, as in (1 - u)*gamma*I, lengthens the stay itself.
        if any(term.could_extract_minus_sign() for term in steered):
            steered = []
        ending, rest = [], []
        for term in terms:
            rate = _per_head(term, self._total)
            if rate is None or term in steered or (flow.target is None and rate in shared):
                rest.append(term)
            else:
                ending.append(rate)
        return sp.Add(*ending), sp.Add(*rest)

    def _portion(self, amount: sp.Expr, stage: str) -> sp.Expr:
        """The stage's part of an amount, by its size. In an empty chain all belongs to the first."""
        if (rate := _per_head(amount, self._total)) is not None:
            return rate * symbol(stage)
        if amount.is_Add:
            return sp.Add(*(self._portion(term, stage) for term in amount.args))
        return amount * Where(Above(self._total), symbol(stage) / self._total, int(stage == self.stages[0]))


def _terms(rate: sp.Expr) -> tuple[sp.Expr, ...]:
    parts = (sp.expand_mul(term, deep=False) for term in sp.Add.make_args(rate))
    return tuple(each for part in parts for each in sp.Add.make_args(part))


def _death_rates(flows: Sequence[Flow]) -> set[sp.Expr]:
    deaths = [flow for flow in flows if flow.target is None]
    rates = {_per_head(term, symbol(flow.source)) for flow in deaths for term in _terms(flow.rate)}
    return rates - {None}


def _per_head(rate: sp.Expr, size: sp.Symbol) -> sp.Expr | None:
    """The rate over `size`, if that is a factor of it."""
    if rate == 0 or (rate.as_base_exp()[0] == size and (rate.as_base_exp()[1] - 1).is_nonnegative):
        return rate / size
    if rate.is_Mul:
        for place, factor in enumerate(rate.args):
            if (reduced := _per_head(factor, size)) is not None:
                return sp.Mul(*rate.args[:place], reduced, *rate.args[place + 1 :])
    if rate.is_Add or isinstance(rate, Where):
        kept = rate.args[:1] if isinstance(rate, Where) else ()
        parts = [_per_head(part, size) for part in rate.args[len(kept) :]]
        return None if None in parts else rate.func(*kept, *parts)
    return None
