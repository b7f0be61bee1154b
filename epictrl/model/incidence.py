"""Which flows are new infections: the ones that `cases` counts and R0 is built on."""

import dataclasses
from collections.abc import Mapping, Sequence

import sympy as sp

from epictrl.errors import unknown_name
from epictrl.model.evaluation import symbols_in
from epictrl.model.flows import Flow, split_arrow

_MOST_TERMS = 64


def mark_flows(flows: Sequence[Flow], infected: Sequence[str], arrows: Sequence[str] | None) -> list[Flow]:
    """Mark the flows named by `arrows`. By default a flow into an infected compartment is a new infection if it
    comes from a compartment that is not infected, or from outside at a rate that depends on the infected."""
    if arrows is None:
        chosen = [_infects(flow, infected) for flow in flows]
    else:
        ends = [(flow.source, flow.target) for flow in flows]
        named = [split_arrow(arrow.partition(":")[0]) for arrow in arrows]
        for arrow, pair in zip(arrows, named, strict=True):
            if pair not in ends or pair[1] not in infected:
                entering = [flow.arrow for flow in flows if flow.target in infected]
                raise unknown_name(arrow, entering, "flow into an infected compartment", "new_infections")
        chosen = [pair in named for pair in ends]
    return [dataclasses.replace(flow, new_infection=new) for flow, new in zip(flows, chosen, strict=True)]


def _infects(flow: Flow, infected: Sequence[str]) -> bool:
    if flow.target not in infected or flow.source in infected:
        return False
    return flow.source is not None or any(each.name in infected for each in symbols_in([flow.rate]))


def split_equations(flows: Sequence[Flow], infected: Sequence[str], given: Mapping[str, Flow] | None) -> list[Flow]:
    """Split each infected state's equation into new infections and the rest. By default the new infections are the
    terms with a plus sign that hold both an infected state and one that is not."""
    healthy = {str(flow.target) for flow in flows} - set(infected)

    def contact_terms(expression: sp.Expr) -> sp.Expr:
        found = []
        for term in _terms(expression, healthy):
            names = {each.name for each in symbols_in([term])}
            if names & healthy and names & set(infected) and term.as_coeff_Mul()[0] > 0:
                found.append(term)
        return sp.Add(*found)

    result = []
    for flow in flows:
        new = None if given is None else given.get(str(flow.target))
        if given is None and flow.target in infected:
            noise = {name: part for name, whole in flow.noise.items() if (part := contact_terms(whole)) != 0}
            new = Flow(None, flow.target, contact_terms(flow.rate), noise)
        if new is None or new.rate == 0:
            result.append(flow)
            continue
        names = {**flow.noise, **new.noise}
        rest = {name: _without(flow.noise.get(name, sp.S.Zero), new.noise.get(name, 0), healthy) for name in names}
        result.append(dataclasses.replace(new, new_infection=True))
        result.append(Flow(None, flow.target, _without(flow.rate, new.rate, healthy), rest))
    return result


def _without(whole: sp.Expr, part: sp.Expr, healthy: set[str]) -> sp.Expr:
    return sp.Add(*_terms(whole, healthy)) - sp.Add(*_terms(sp.S(part), healthy))


def _terms(expression: sp.Expr, healthy: set[str]) -> list[sp.Expr]:
    """The terms of a sum, with (beta*S - gamma)*I multiplied out but a factor such as (1 - u) left whole."""
    if expression.is_Add:
        return [term for arg in expression.args for term in _terms(arg, healthy)]
    if expression.is_Mul:
        for factor in expression.args:
            if factor.is_Add and len(factor.args) <= _MOST_TERMS and healthy & {s.name for s in symbols_in([factor])}:
                rest = sp.Mul(*(arg for arg in expression.args if arg is not factor))
                return [rest * term for term in _terms(factor, healthy)]
    return [expression]
