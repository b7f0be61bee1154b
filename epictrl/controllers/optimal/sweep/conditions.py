"""Pontryagin's conditions for a problem, in symbols, to read or to paste into a paper.

H = L + nu . g + mu . c + lambda . f,    lambda' = -H_x,    lambda(T) = phi_x,    u minimises H within its bounds.

A supply c <= 0 has the price mu(t) >= 0, which is 0 wherever some of the supply is left.

At an event, x+ = J(x-, u) for a charge l. With K = l + nu . l_g + lambda+ . J, lambda- = K_x and K is stationary in u.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from epictrl.controllers.optimal.jumps import Jump
from epictrl.controllers.optimal.problem import Problem
from epictrl.model import symbol
from epictrl.model.display import expression_latex, expression_text
from epictrl.model.functions import Maximum, Minimum


class JumpConditions(NamedTuple):
    """At one event. The expressions are in the states before it and the adjoints after it.

    Attributes:
        states: The new value of each state that changes.
        adjoints: For each state whose adjoint changes, the value of that before the event.
        slopes: For each input that sets the event's size, what one more unit of it adds to the cost.
    """

    states: dict[str, sp.Expr]
    adjoints: dict[str, sp.Expr]
    slopes: dict[str, sp.Expr]


class Conditions:
    """The optimality system. `str()` gives it as text and `latex()` as LaTeX; the attributes are SymPy expressions.

    Attributes:
        adjoints: Each state's adjoint symbol, such as lambda_S.
        multipliers: Each budget's multiplier symbol: nu_1, nu_2, ...
        prices: Each supply's multiplier symbol, a function of time: mu_1, mu_2, ...
        hamiltonian: H.
        adjoint_equations: For each state, the rate of change of its adjoint.
        transversality: For each state, its adjoint's final value.
        slopes: For each input, the derivative of H: the switching function, where H is linear in it.
        controls: For each input in which H is quadratic, its minimiser within the bounds, where H is convex.
        jumps: The conditions at each event, by its name.
    """

    def __init__(self, problem: Problem) -> None:
        plant, model = problem.plant, problem.expressions
        taken = {each.name for each in (*model.states, *model.inputs, *model.params)}

        def fresh(name: str) -> sp.Symbol:
            return fresh(f"{name}_") if name in taken else symbol(name)

        self._problem = problem
        self.adjoints = {name: fresh(f"lambda_{name}") for name in plant.states}
        self.multipliers = {text: fresh(f"nu_{k + 1}") for k, text in enumerate(problem.budgets)}
        terms = list(zip([*self.adjoints.values(), sp.S.One, *self.multipliers.values()], model.rates, strict=True))
        self.prices = {supply.text: fresh(f"mu_{k + 1}") for k, supply in enumerate(model.supplies)}
        terms += [(self.prices[supply.text], supply.excess) for supply in model.supplies]
        self.hamiltonian = sp.Add(*(weight * rate for weight, rate in terms))
        uses = [rate.free_symbols for _, rate in terms]

        def slope(name: str, sign: int = 1) -> sp.Expr:
            by = symbol(name)
            return sp.Add(
                *(sign * w * rate.diff(by) for (w, rate), used in zip(terms, uses, strict=True) if by in used)
            )

        self.adjoint_equations = {name: slope(name, -1) for name in plant.states}
        self.transversality = {name: model.terminal_cost.diff(symbol(name)) for name in plant.states}
        self.slopes = {name: slope(name) for name in plant.inputs if symbol(name) not in model.pulses}
        self.jumps = {event.name: self._at(problem.jumps.of(number)) for number, event in enumerate(model.events)}
        self.controls = {
            name: _minimiser(self.slopes[name], symbol(name), low, high)
            for name, degree, low, high in zip(plant.inputs, model.degrees, problem.lower, problem.upper, strict=True)
            if name in self.slopes and degree == 2 and self.slopes[name].diff(symbol(name)).is_nonpositive is not True
        }

    def _at(self, jump: Jump) -> JumpConditions:
        plant, weights = self._problem.plant, [*self.adjoints.values(), sp.S.One, *self.multipliers.values()]
        value = sp.Add(*(weight * part for weight, part in zip(weights, jump.after + jump.charges, strict=True)))
        before = {name: value.diff(symbol(name)) for name in plant.states}
        return JumpConditions(
            {name: after for name, after in zip(plant.states, jump.after, strict=True) if after != symbol(name)},
            {name: adjoint for name, adjoint in before.items() if adjoint != self.adjoints[name]},
            {name: value.diff(symbol(name)) for name in plant.inputs if symbol(name) in jump.inputs},
        )

    def _rows(self, printer: Callable[..., str], forms: dict[str, str]) -> list[str]:
        show = functools.partial(printer, states=self._problem.plant.states)
        problem, rows = self._problem, [forms["H"].format(show(self.hamiltonian))]
        for name, adjoint in self.adjoints.items():
            rows.append(
                forms["adjoint"].format(
                    show(adjoint), show(self.adjoint_equations[name]), show(self.transversality[name])
                )
            )
        ends = zip(problem.plant.inputs, problem.lower, problem.upper, strict=True)
        bounds = {name: (show(_number(low)), show(_number(high))) for name, low, high in ends}
        for name, degree in zip(problem.plant.inputs, problem.expressions.degrees, strict=True):
            if name not in self.slopes:
                continue
            form = "closed" if name in self.controls else "switched" if degree <= 1 else "implicit"
            formula = self.controls.get(name, self.slopes[name])
            rows.append(forms[form].format(show(symbol(name)), show(formula), *bounds[name]))
        for event, (states, adjoints, slopes) in self.jumps.items():
            rows.append(forms["event"].format(event))
            rows += [forms["after"].format(show(symbol(name)), show(value)) for name, value in states.items()]
            rows += [forms["before"].format(show(self.adjoints[name]), show(value)) for name, value in adjoints.items()]
            rows += [forms["pulse"].format(show(symbol(u)), show(slope), *bounds[u]) for u, slope in slopes.items()]
        caps = [show(_number(cap)) for cap in problem.statement.get("budgets", {}).values()]
        caps += [f"{show(symbol(name))}(0)" for name in problem.expressions.emptied]
        for k, (nu, cap) in enumerate(zip(self.multipliers.values(), caps, strict=True)):
            spent = problem.expressions.budgets[k]
            parts = [forms["integral"].format(show(spent))] if spent != 0 or not self.jumps else []
            for number, event in enumerate(self.jumps):
                if (charge := problem.jumps.of(number).charges[1 + k]) != 0:
                    parts.append(forms["sum"].format(show(charge), event))
            rows.append(forms["budget"].format(show(nu), " + ".join(parts) or "0", cap))
        for supply in problem.expressions.supplies:
            rows.append(forms["supply"].format(show(self.prices[supply.text]), show(supply.excess)))
        return rows

    def __str__(self) -> str:
        return "\n".join(self._rows(expression_text, _TEXT))

    __repr__ = __str__

    def latex(self) -> str:
        """An `aligned` environment, without dollar signs."""
        return "\\begin{aligned}\n" + " \\\\\n".join(self._rows(expression_latex, _LATEX)) + "\n\\end{aligned}"

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"


_TEXT = {
    "H": "H = {0}",
    "adjoint": "{0}' = {1},  {0}(T) = {2}",
    "closed": "{0} = {1}",
    "switched": "{0} = {2} where H_{0} > 0, {3} where H_{0} < 0, singular while H_{0} = 0;  H_{0} = {1}",
    "implicit": "{0} minimises H over [{2}, {3}]; inside that range, {1} = 0",
    "budget": "{0} >= 0, and {0} = 0 unless {1} is {2}",
    "supply": "{1} <= 0 and {0}(t) >= 0 at every time, and one of the two is 0",
    "integral": "the integral of {0}",
    "sum": "the sum of {0} over {1}",
    "event": "At {0}, from the states before it and the adjoints after it:",
    "after": "  {0}(t+) = {1}",
    "before": "  {0}(t-) = {1}",
    "pulse": "  {0} = {2} where K_{0} > 0, {3} where K_{0} < 0, and in between K_{0} = 0;  K_{0} = {1}",
}
_LATEX = {
    "H": "H &= {0}",
    "adjoint": r"{0}' &= {1}, \quad {0}(T) = {2}",
    "closed": "{0} &= {1}",
    "switched": (
        r"{0} &= \begin{{cases}} {2} & H_{{{0}}} > 0 \\ \text{{singular}} & H_{{{0}}} = 0 \\ {3} & H_{{{0}}} < 0 "
        r"\end{{cases}} \quad H_{{{0}}} = {1}"
    ),
    "implicit": r"{0} &= \arg\min_{{[{2}, {3}]}} H, \quad \text{{inside that range }} {1} = 0",
    "budget": r"{0} &\geq 0, \quad {0} \left({1} - {2}\right) = 0",
    "supply": r"{0}(t) &\geq 0, \quad {1} \leq 0, \quad {0}(t) \left({1}\right) = 0",
    "integral": r"\int_0^T \left({0}\right) dt",
    "sum": r"\sum_{{\text{{{1}}}}} \left({0}\right)",
    "event": r"& \text{{At {0}, from the states before it and the adjoints after it:}}",
    "after": "{0}(t^+) &= {1}",
    "before": "{0}(t^-) &= {1}",
    "pulse": r"0 &\leq \left({1}\right) \left({0}' - {0}\right) \quad \text{{for all }} {0}' \in [{2}, {3}]",
}


def _number(value: float) -> sp.Expr:
    return sp.Rational(repr(float(value))) if math.isfinite(value) else sp.oo if value > 0 else -sp.oo


def _minimiser(slope: sp.Expr, variable: sp.Symbol, low: float, high: float) -> sp.Expr:
    control = sp.factor_terms(-slope.xreplace({variable: sp.S.Zero})) / slope.diff(variable)
    control = Maximum(_number(low), control) if math.isfinite(low) else control
    return Minimum(control, _number(high)) if math.isfinite(high) else control
