"""Conserved totals, in exact arithmetic: the weights c with c·f = 0 and c·G = 0, whatever the state and the inputs.

Proofs rest on these. A total that is returned is conserved. One can be missed, if its weights are irrational or if it
shows only once fractions are put over one denominator.
"""

import functools
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from decimal import Context

import sympy as sp

from epictrl.model.evaluation import symbols_in
from epictrl.model.names import symbol
from epictrl.model.plant import Plant

Total = dict[str, sp.Rational]
"""The weight of each state that has one."""
Term = frozenset[tuple[sp.Expr, int]]
"""A product, as each factor with its whole power."""


def decimal(value: float | sp.Rational) -> sp.Rational:
    """A float as the decimal that it prints as, which is the one that was typed. A fraction stays as it is."""
    return sp.Rational(repr(float(value)) if isinstance(value, float) else value)


def exact_params(plant: Plant, varied: Collection[str] = ()) -> dict[sp.Symbol, sp.Expr]:
    """The value of each parameter that is not `varied`."""
    return {symbol(name): decimal(value) for name, value in plant.params.items() if name not in varied}


def live_states(plant: Plant, rates: Iterable[sp.Expr] | None = None) -> list[str]:
    """All but the tallies of an epidemic model: states such as deaths so far, on which no rate depends.

    The `rates` are by default the drift and the noise.
    """
    if not plant.infected:
        return list(plant.states)
    read = {each.name for each in symbols_in([*plant.drift, *plant.diffusion] if rates is None else rates)}
    return [name for name in plant.states if name in read or name in plant.infected]


def exact_totals(plant: Plant, varied: Collection[str] = ()) -> list[Total]:
    """A basis of the weighted sums of live states that no input, noise or value of the `varied` parameters changes."""
    live, params = live_states(plant), exact_params(plant, varied)
    # Multiplied out, the drift and each column of the noise are sums of terms. In a total, every term cancels.
    shares: dict[tuple[int, Term], dict[str, sp.Rational]] = defaultdict(dict)
    for name in live:
        row = plant.states.index(name)
        for column, rate in enumerate([plant.drift[row], *plant.diffusion[row, :]]):
            for term, share in _multiplied_out(rate.xreplace(params)).items():
                shares[column, term][name] = share
    # Terms in the same proportions set the same condition, and a contact matrix gives thousands of them.
    conditions = dict.fromkeys(_proportions(each) for each in shares.values())
    rows = [[each.get(name, 0) for name in live] for each in map(dict, conditions)]
    basis = sp.Matrix([[0] * len(live), *rows]).nullspace()
    return [{name: weight for name, weight in zip(live, vector, strict=True) if weight} for vector in basis]


def _multiplied_out(expression: sp.Expr) -> dict[Term, sp.Rational]:
    """The coefficient of each term. `sympy.expand_mul` of a whole rate takes a minute over 100 groups."""
    if expression.is_Rational:
        terms = [(Term(), expression)]
    elif expression.is_Add:
        terms = [term for arg in expression.args for term in _multiplied_out(arg).items()]
    elif expression.is_Mul:
        terms = [(Term(), sp.S.One)]
        for factor in map(_multiplied_out, expression.args):
            terms = [(_times(a, b), x * y) for a, x in terms for b, y in factor.items()]
    else:
        base, power = expression.args if expression.is_Pow and expression.exp.is_Integer else (expression, 1)
        number, base = _normal_form(base)
        terms = [(Term({(base, int(power))}), number**power)]
    coefficients: dict[Term, sp.Rational] = defaultdict(int)
    for term, coefficient in terms:
        coefficients[term] += coefficient
    return {term: coefficient for term, coefficient in coefficients.items() if coefficient}


@functools.lru_cache(maxsize=4096)
def _normal_form(base: sp.Expr) -> tuple[sp.Rational, sp.Expr]:
    """A number and the rest, so that 1/(2*S + 2*I) and 1/(S + I) are seen to be one term."""
    return sp.expand_mul(base).primitive()


def _times(a: Term, b: Term) -> Term:
    powers = dict(a)
    for base, power in b:
        powers[base] = powers.get(base, 0) + power
    return Term((base, power) for base, power in powers.items() if power)


def _proportions(shares: Mapping[str, sp.Rational]) -> tuple[tuple[str, sp.Rational], ...]:
    unit = next(iter(shares.values()))
    return tuple((name, share / unit) for name, share in shares.items())


def eliminate(
    totals: Sequence[Total],
    point: Mapping[str, float | sp.Rational],
    candidates: Iterable[str],
    digits: int | None = 12,
) -> dict[str, sp.Expr]:
    """Formulas for as many of the `candidates` as the totals fix, earlier ones first, at the totals of `point`.

    Each total's level is rounded to `digits` significant digits, which recovers a round population from a point that
    was solved in floats. With None the levels are exactly those of `point`.
    """
    if not totals:
        return {}
    first = list(candidates)
    order = first + [name for name in point if name not in first]
    rows, pivots = sp.Matrix([[total.get(name, 0) for name in order] for total in totals]).rref()
    formulas = {}
    for row, pivot in zip(rows.tolist(), pivots, strict=True):
        if pivot < len(first):
            weights = dict(zip(order, row, strict=True))
            level = sp.Add(*(weight * decimal(point[name]) for name, weight in weights.items() if weight))
            others = sp.Add(*(weight * symbol(name) for name, weight in weights.items() if name != order[pivot]))
            formulas[order[pivot]] = (level if digits is None else _rounded(level, digits)) - others
    return formulas


def _rounded(value: sp.Rational, digits: int) -> sp.Rational:
    return sp.Rational(*Context(prec=digits).divide(value.p, value.q).as_integer_ratio())
