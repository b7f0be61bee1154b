"""The split of an infection rate into what belongs to the person at risk and what a contact carries.

beta*(1 - u)*S*I/N is own * carried, with own = beta*(1 - u)*S and carried = I/N.
"""

from collections.abc import Collection, Sequence

import sympy as sp

from epictrl.errors import InputError, warn
from epictrl.model.evaluation import symbols_in
from epictrl.model.flows import Flow
from epictrl.model.plant import Plant
from epictrl.model.rewriting import as_text


def split_rate(
    rate: sp.Expr, flow: Flow, plant: Plant, by_group: Collection[str], mixing: Sequence[sp.Expr]
) -> list[tuple[sp.Expr, sp.Expr]]:
    """The terms of `rate` as (own, carried). A term without the infected, such as importation, carries 1."""
    terms = _terms(rate, plant.infected)
    if not mixing and flow.source is None:
        raise InputError(
            f"The flow {flow.arrow} has no source, so its rate does not show who is at risk. "
            "Name the factor that a contact carries, as in mixing='I/N'."
        )
    pairs = []
    for term in terms:
        factors = sp.Mul.make_args(term)
        if not _names(term) & set(plant.infected):
            carried = sp.S.One
            met = {name for f in factors if not _is_divisor(f) for name in _names(f)} & set(plant.states)
            if unlisted := ", ".join(sorted(met - {flow.source})) if flow.source else "":
                warn(
                    f"In the flow {flow.arrow}, infection by {unlisted} stays inside each group, since only the "
                    "infected states mix. To let it cross groups, add it to infected=."
                )
        elif mixing:
            carried = next((each for each in mixing if _divides(each, term)), None)
            if carried is None:
                raise InputError(
                    f"The term {as_text(term)} of the flow {flow.arrow} does not have mixing as a factor. "
                    "Write mixing as it stands in the rate; a list gives several."
                )
        else:
            others = set(plant.states) - {flow.source}
            sizes = [
                f for f in factors if _is_divisor(f) and _names(f) & set(by_group) and flow.source not in _names(f)
            ]
            carried = sp.Mul(*(factor for factor in factors if _names(factor) & others or factor in sizes))
        pairs.append((term / carried, carried))
    return pairs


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
