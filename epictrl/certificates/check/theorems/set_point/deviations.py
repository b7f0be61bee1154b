"""The plant about a set point, with nothing approximated.

    dx = [A(X) x + B (u - u*) + r] dt + Σ_k (C_k(X) x + d_k) dW_k

Each entry is affine in each of a few premises, such as S or I/(1 + a I). So within the sector the matrices are a blend
of their values at the corners of the premises' box.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from epictrl.exact.box import Box
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.slopes import NoSlope, Secant, Slopes
from epictrl.model import TIME, Plant, symbol
from epictrl.model.display import expression_text
from epictrl.model.totals import eliminate, exact_params, exact_totals

Ranges = Mapping[str, Interval | tuple[float, float]]


@dataclass(frozen=True)
class Deviations:
    """The plant in the deviations x, over `box`. Its `matrices` are A, B, r, and each [C_k, d_k] under the last."""

    matrices: tuple[sp.Matrix, ...]
    box: Box
    secants: Mapping[sp.Symbol, Secant]

    def formula(self, premise: sp.Expr) -> sp.Expr:
        """A premise in the plant's states."""
        for name, secant in reversed(list(self.secants.items())):
            premise = premise.xreplace({name: secant.quotient})
        return premise


def fixed_by_totals(
    plant: Plant,
    states: Collection[str],
    point: Mapping[str, float],
    sector: Collection[str],
    uncertain: Collection[str] = (),
    *,
    rounded: bool,
) -> dict[str, sp.Expr]:
    """Formulas for the other states that follow from the totals of `point`. Those in the `sector` are the last to go.

    Totals are `rounded` for a point that was solved in floats, which recovers a round population.
    """
    others = sorted((name for name in plant.states[::-1] if name not in states), key=sector.__contains__)
    return eliminate(exact_totals(plant, uncertain), point, others, digits=12 if rounded else None)


def deviations(
    plant: Plant,
    states: Sequence[str],
    eliminated: Mapping[str, sp.Expr],
    centre: Mapping[str, sp.Expr],
    sector: Ranges,
    uncertain: Ranges,
    argument: str,
) -> Deviations:
    """Factor the rates of `states` about the `centre`, which gives each of them and each input an exact value.

    `argument` is the one in which the user gives ranges, for a reason to name.
    """
    known = exact_params(plant, uncertain) | {symbol(name): formula for name, formula in eliminated.items()}
    x, u = [symbol(name) for name in states], [symbol(name) for name in plant.inputs]
    slopes = Slopes({each: centre[each.name] for each in x}, [symbol(name) for name in sector])
    steady = {each: centre[each.name] for each in u}
    unbounded = {symbol(name) for name in plant.states if name not in (*states, *sector)}

    def row(rate: sp.Expr, where: str, *, noise: bool) -> sp.Matrix:
        """[slopes in x, value at the centre, slopes in u]."""
        total = sp.zeros(1, len(x) + 1 + len(u))
        for typed in sp.Add.make_args(rate):
            term, named = typed.xreplace(known), f"The term {expression_text(typed, plant.states)} in the {where}"
            gains = [term.diff(each) for each in u]
            if term.has(TIME):
                raise NotProved(f"{named} depends on t, so the plant has no sector model.")
            if acts_unevenly(term, gains, u, {*map(symbol, plant.states)}) or (noise and any(gains)):
                raise NotProved(
                    f"{named} keeps the input from entering the drift alone, through a constant matrix. Make the flow "
                    "itself the input, as in 'I -> R: u'."
                )
            term = term.xreplace(steady)
            try:
                slope = slopes.of(term)
                entries = [*(slope.get(each, sp.S.Zero) for each in x), slopes.at_centre(term)]
                if missing := unbounded & sp.Matrix(entries).free_symbols:
                    raise NoSlope(term, missing)
                if entries[-1].has(sp.nan, sp.zoo, sp.I):
                    raise NoSlope(term, ())
            except NoSlope as error:
                raise NotProved(f"{named} has no sector model{_mend(error, sector, argument)}") from None
            total += sp.Matrix([[*entries, *gains]])
        return total

    places = [(plant.states.index(name), name) for name in states]
    drift = sp.Matrix([row(plant.drift[i], f"rate of {name}", noise=False) for i, name in places])
    noises = [
        sp.Matrix([row(plant.diffusion[i, k], f"noise of {name}", noise=True) for i, name in places])[:, : len(x) + 1]
        for k in range(len(plant.noises))
    ]
    box = Box({symbol(name): ends for name, ends in {**sector, **uncertain}.items()})
    box = slopes.with_secants(box)
    stacked = sp.Matrix.vstack(sp.zeros(0, len(x) + 1), *(each for each in noises if not each.is_zero_matrix))
    matrices = (drift[:, : len(x)], drift[:, len(x) + 1 :], drift[:, len(x)], stacked)
    return Deviations(matrices, box, slopes.secants)


def acts_unevenly(term: sp.Expr, gains: list[sp.Expr], inputs: list[sp.Symbol], states: set[sp.Symbol]) -> bool:
    if any(gain.free_symbols & states.union(inputs) for gain in gains):
        return True
    # A step in u has the derivative 0, so the gains alone do not show it.
    rest = term - sp.Add(*(gain * each for gain, each in zip(gains, inputs, strict=True)))
    return term.has(*inputs) and sp.expand_mul(rest).has(*inputs)


def _mend(error: NoSlope, sector: Ranges, argument: str) -> str:
    chosen = f" in {', '.join(sector)}" if sector else " without a premise variable"
    if not error.missing:
        return ": it jumps, or its slope is infinite at the set point. Smooth it, or move the set point."
    if error.term.is_Mul and len(error.missing) > 1:
        either = " or ".join(error.missing)
        return f"{chosen}: it multiplies other variables together. Add a range for {either} to {argument}."
    return f"{chosen}. Add a range for {' and '.join(error.missing)} to {argument}."
