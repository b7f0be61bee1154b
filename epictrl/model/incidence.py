"""Which flows are new infections: the ones that `cases` counts and R0 is built on."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import sympy as sp

from epictrl.errors import unknown_name
from epictrl.model.evaluation import symbols_in
from epictrl.model.flows import Flow, split_arrow

_MOST_TERMS = 1000


def mark_flows(flows: Sequence[Flow], infected: Sequence[str], arrows: Sequence[str] | None) -> list[Flow]:
    """Mark the flows named by `arrows`, or else those that `_default_flows` picks."""
    if arrows is None:
        chosen = _default_flows(flows, set(infected))
    else:
        ends = [(flow.source, flow.target) for flow in flows]
        named = [split_arrow(arrow.partition(":")[0]) for arrow in arrows]
        for arrow, pair in zip(arrows, named, strict=True):
            if pair not in ends or pair[1] not in infected:
                entering = [flow.arrow for flow in flows if flow.target in infected]
                raise unknown_name(arrow, entering, "flow into an infected compartment", "new_infections")
        chosen = [pair in named for pair in ends]
    return [dataclasses.replace(flow, new_infection=new) for flow, new in zip(flows, chosen, strict=True)]


def _default_flows(flows: Sequence[Flow], infected: set[str]) -> list[bool]:
    """Flows from an uninfected compartment into an infected one, and those from outside that the infected cause by
    contact or by birth. Shedding into a reservoir, which nothing else infects, is a transfer."""
    healthy = {end for flow in flows for end in (flow.source, flow.target) if end} - infected
    caused = [flow.source is None and flow.target in infected and bool(_names(flow.rate) & infected) for flow in flows]
    direct = [
        (flow.source in healthy and flow.target in infected) or (outside and is_contact(flow.rate, healthy, infected))
        for flow, outside in zip(flows, caused, strict=True)
    ]
    entries = {flow.target for flow, new in zip(flows, direct, strict=True) if new} or infected
    return [
        new or (outside and flow.target in entries) for flow, new, outside in zip(flows, direct, caused, strict=True)
    ]


def split_equations(flows: Sequence[Flow], infected: Sequence[str], given: Mapping[str, Flow] | None) -> list[Flow]:
    """Split each infected state's equation into new infections and the rest."""
    states = {str(flow.target) for flow in flows}
    chosen = _default_terms(flows, states, set(infected)) if given is None else given
    result = []
    for flow in flows:
        new = chosen.get(str(flow.target))
        if new is None or new.rate == 0:
            result.append(flow)
            continue
        names = {**flow.noise, **new.noise}
        rest = {name: _without(flow.noise.get(name, sp.S.Zero), new.noise.get(name, 0), states) for name in names}
        result.append(dataclasses.replace(new, new_infection=True))
        result.append(Flow(None, flow.target, _without(flow.rate, new.rate, states), rest))
    return result


def _default_terms(flows: Sequence[Flow], states: set[str], infected: set[str]) -> dict[str, Flow]:
    """The gains by contact, less moves among the infected; in a model with none, each state's gains from itself."""
    terms = {str(flow.target): _terms(flow.rate, states) for flow in flows if flow.target in infected}
    lost = {-term for each in terms.values() for term in each if _names(term).isdisjoint(states - infected)}

    def contacts(parts: Sequence[sp.Expr]) -> sp.Expr:
        gains = [term for term in parts if _is_gain(term) and term not in lost]
        return sp.Add(*(term for term in gains if is_contact(term, states - infected, infected)))

    found = {}
    for flow in flows:
        if (name := str(flow.target)) in infected:
            noise = {w: part for w, whole in flow.noise.items() if (part := contacts(_terms(whole, states))) != 0}
            found[name] = Flow(None, name, contacts(terms[name]), noise)
    if any(flow.rate != 0 for flow in found.values()):
        return found
    return {
        name: Flow(None, name, sp.Add(*(term for term in each if _is_gain(term) and name in _names(term))), {})
        for name, each in terms.items()
    }


def _names(expression: sp.Expr) -> set[str]:
    return {each.name for each in symbols_in([expression])}


def _is_gain(term: sp.Expr) -> bool:
    return bool(term.as_coeff_Mul()[0] > 0)


def is_contact(term: sp.Expr, healthy: set[str], infected: set[str]) -> bool:
    """Whether the infected meet the uninfected, who may be written as what is left over: (N - I)."""
    names = _names(term)
    left_over = any(_is_left_over(factor, healthy | infected) for factor in sp.Mul.make_args(term))
    return bool(names & infected) and (left_over or bool(names & healthy))


def _is_left_over(factor: sp.Expr, states: Collection[str]) -> bool:
    """Whether the factor is a constant less multiples of states."""
    varying = [term for term in sp.Add.make_args(factor) if not _names(term).isdisjoint(states)]
    return factor.is_Add and 0 < len(varying) < len(factor.args) and not any(map(_is_gain, varying))


def _without(whole: sp.Expr, part: sp.Expr, states: set[str]) -> sp.Expr:
    return sp.Add(*_terms(whole, states)) - sp.Add(*_terms(sp.S(part), states))


def _terms(expression: sp.Expr, states: set[str]) -> list[sp.Expr]:
    """The terms of a sum, with (beta*S - gamma)*I multiplied out but a factor such as (1 - u) or (N - I) left whole."""

    def opens(factor: sp.Expr) -> bool:
        varies = factor.is_Add and _names(factor) & states and not _is_left_over(factor, states)
        return bool(varies)

    done: list[sp.Expr] = []
    waiting = list(sp.Add.make_args(expression))
    while waiting:
        term = waiting.pop()
        factors = sp.Mul.make_args(term)
        mixed = next(filter(opens, factors), None)
        if mixed is None and _is_net_rate(factors, states):
            mixed = next(factor for factor in factors if factor.is_Add)
        if mixed is None or len(done) + len(waiting) > _MOST_TERMS:
            done.append(term)
        else:
            rest = sp.Mul(*(factor for factor in factors if factor is not mixed))
            waiting += [each for part in mixed.args for each in sp.Add.make_args(rest * part)]
    return done


def _is_net_rate(factors: Sequence[sp.Expr], states: set[str]) -> bool:
    """Whether the product is like (beta*N - gamma)*I: one state times a sum of named rates."""
    sums = [factor for factor in factors if factor.is_Add]
    lone = [factor for factor in factors if factor.is_Symbol and factor.name in states]
    return (
        len(factors) == 2
        and len(sums) == len(lone) == 1
        and not (_names(sums[0]) & states or any(term.is_number for term in sums[0].args))
    )
