"""`PontryaginSweep`: the forward-backward sweep for any plant and cost.

Pitchaimani and Rajasekar (2018, section 6) derive and iterate the optimality system for one SIR model. Here it is
derived from the plant's drift (`conditions`), integrated in native code (`passes`), and solved by a safeguarded update
(`descent`) on grids that are refined (`iteration`) until the conditions hold to a tolerance (`residuals`).
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import sympy as sp

from epictrl.certificates.certificate import Certificate
from epictrl.controllers.base import OMIT_DEFAULT, Ranges
from epictrl.controllers.optimal.expressions import NO_SUPPLY
from epictrl.controllers.optimal.kinks import why_rough
from epictrl.controllers.optimal.plan import _curves, _Plan, columns, read_guess, read_tolerance
from epictrl.controllers.optimal.problem import Problem, read_statement
from epictrl.controllers.optimal.sweep import certificate as proof
from epictrl.controllers.optimal.sweep import supplies
from epictrl.controllers.optimal.sweep.conditions import Conditions
from epictrl.controllers.optimal.sweep.iteration import DEFAULT_SWEEPS, Iteration
from epictrl.controllers.optimal.system import System
from epictrl.controllers.optimal.validity import why_invalid, why_no_supply, why_unresolved
from epictrl.controllers.steps import in_two_steps
from epictrl.controllers.supply import exactly, read_supplies
from epictrl.errors import DesignError, warn
from epictrl.loop.law import Array, Law, law_symbol
from epictrl.model import Plant, checks, symbol
from epictrl.model.calendar import Moment
from epictrl.model.plant import Bounds, Start

# Between nodes, the inputs miss a supply by the square of the step. Other errors fall with its fourth power.
_TOLERANCE, _TOLERANCE_WITH_SUPPLIES = 1e-6, 1e-4
_CUT_SHORT = "The sweep did NOT converge; more max_iterations may help."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PontryaginSweep(_Plan):
    """An open-loop plan that meets Pontryagin's necessary conditions. Make one with `design`.

    Attributes:
        prices: For each supply, what one more unit of it would save at each of the plan's times. None without any.
    """

    prices: Mapping[str, Array] | None = field(default=None, metadata=OMIT_DEFAULT)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prices is not None:
            given = checks.mapping(self.prices, "prices", "{'sum(v*S) <= 5000': [...]}")
            object.__setattr__(self, "prices", _curves(given, "prices", len(self.time)))

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        cost: str | None = None,
        x0: Start | None = None,
        t_final: Moment | None = None,
        *,
        bounds: Bounds | None = None,
        terminal_cost: str | None = None,
        budgets: Mapping[str, float] | None = None,
        constraints: Sequence[str] = (),
        params: Mapping[str, float] | None = None,
        guess: Mapping[str, float] | None = None,
        tolerance: float | None = None,
        max_iterations: int = DEFAULT_SWEEPS,
    ) -> Callable[[], Self]:
        """Minimise the integral of `cost` over [0, t_final], plus `terminal_cost`, along the plant's drift.

        Args:
            cost: An expression in the states, inputs, parameters, definitions and `t`. `infected` is the total
                infected and `incidence` the rate of new infections, unless the plant has such names. A term that
                holds the size of an event is charged at each firing, here and in `budgets`.
            t_final: The horizon, or its last date.
            bounds: Each input's (low, high), within the plant's own, which are the default.
            terminal_cost: An expression in the final state.
            budgets: For each expression, a cap on its integral.
            constraints: Supplies that inputs share at every time, such as "sum(v*S) <= 5000". Each is linear in its
                inputs, and may depend on the states and on time. An input has at most one.
            params: Values of the cost's own parameters, such as weights.
            guess: A constant first guess of the inputs. By default no, half and full control are all tried.
            tolerance: The largest relative residual of any condition: 1e-6, or with supplies 1e-4.
            max_iterations: The limit on the number of sweeps. Fewer are made if the grid is very fine.

        A plan that misses the tolerance comes with a warning and has `converged` False. An unbounded problem, or
        budgets or supplies that cannot be kept, raise `DesignError`.
        """
        statement = read_statement(
            cost=cost,
            terminal_cost=terminal_cost,
            bounds=bounds,
            budgets=budgets,
            constraints=constraints,
            params=params,
        )
        problem = Problem(plant, statement, x0, t_final, as_supplies=True)
        problem.check_one_role("PontryaginSweep")
        supplies.check_form(problem)
        if tolerance is None:
            tolerance = _TOLERANCE_WITH_SUPPLIES if problem.expressions.supplies else _TOLERANCE
        tolerance, most = read_tolerance(tolerance), checks.whole(max_iterations, "max_iterations", high=10**7)
        first = read_guess(problem, guess)
        return lambda: cls._solve(problem, statement, guess, first, tolerance, most)

    @classmethod
    def _solve(
        cls,
        problem: Problem,
        statement: Mapping[str, object],
        guess: Mapping[str, float] | None,
        first: Array | None,
        tolerance: float,
        most: int,
    ) -> Self:
        plant = problem.plant
        with np.errstate(all="ignore"):
            system = System(problem)
            attempt, result = Iteration(system, tolerance, most).run(first)
            converged = result.residual <= tolerance
            if reason := why_invalid(problem, result.fine.time, result.fine.states, result.fine.inputs, tolerance):
                cut_short = problem.expressions.emptied and not converged
                raise DesignError(f"{_CUT_SHORT} {reason}" if cut_short else reason)
            if converged and (reason := why_no_supply(result) or why_unresolved(result, tolerance)):
                raise DesignError(reason)

        if not converged:
            advice = why_rough(problem, attempt.time, result.path.states, attempt.inputs, by_collocation=False)
            warn(
                f"The sweep did NOT converge: after {attempt.sweeps:,} sweeps, on {len(attempt.time):,} nodes, the "
                f"{result.worst} residual is {result.residual:.1e}, above the tolerance {tolerance:g}. The plan may be "
                "far from optimal. "
                + (advice or "Raise max_iterations or the tolerance, give another guess, or use DirectOptimal.")
            )
        history = np.fmin(np.concatenate(attempt.history), 1e300)  # a gap can be infinite or undefined on the way
        settings = {"tolerance": tolerance, "guess": guess, "max_iterations": None if most == DEFAULT_SWEEPS else most}
        return cls(
            plant=plant,
            statement=statement,
            settings={name: value for name, value in settings.items() if value is not None},
            time=attempt.time,
            inputs=columns(plant.inputs, attempt.inputs),
            states=columns(plant.states, result.path.states),
            adjoints=columns(plant.states, result.path.adjoints),
            cost=float(result.fine.totals[0]),
            used=dict(zip(problem.budgets, result.fine.totals[1:].tolist(), strict=True)),
            multipliers=dict(zip(problem.budgets, result.multipliers.tolist(), strict=True)),
            converged=converged,
            residuals={name: min(value, 1e300) for name, value in result.residuals.items()},
            history=columns(("cost", "residual", "nodes"), history),
            prices=columns([each.text for each in problem.expressions.supplies], result.path.prices) or None,
        )

    @staticmethod
    def derive(
        plant: Plant,
        cost: str | None = None,
        *,
        bounds: Bounds | None = None,
        terminal_cost: str | None = None,
        budgets: Mapping[str, float] | None = None,
        constraints: Sequence[str] = (),
        params: Mapping[str, float] | None = None,
    ) -> Conditions:
        """The Hamiltonian, the adjoint equations and the control's characterisation, without solving anything."""
        statement = read_statement(
            cost=cost,
            terminal_cost=terminal_cost,
            bounds=bounds,
            budgets=budgets,
            constraints=constraints,
            params=params,
        )
        problem = Problem(plant, statement, [0.0] * len(plant.states), 1.0, rolling=True, as_supplies=True)
        problem.check_one_role("PontryaginSweep")
        return Conditions(problem)

    @property
    def conditions(self) -> Conditions:
        """The conditions that this plan solves. Print them, or call `.latex()`."""
        return Conditions(self._problem(self.plant))

    def law(self, plant: Plant) -> Law:
        """The inputs as tables of time. With supplies, they are cut back where the observed state calls for it."""
        law = super().law(plant)
        if "constraints" not in self.statement:
            return law
        numbers = self.statement.get("params", {})
        own = {name: law_symbol(f"param:{name}") for name in numbers}
        lowest = {name: low for name, (low, _) in self.plant.bounds.items()}
        lowest |= {name: low for name, (low, _) in self.statement.get("bounds", {}).items() if low is not None}
        output = {symbol(name): law.output.get(name, sp.S.Zero) for name in plant.inputs}
        for supply in read_supplies(plant, self.statement["constraints"], own, NO_SUPPLY):
            output |= supply.rationed(output, {u: exactly(lowest.get(u.name, 0)) for u in supply.weights})
        return dataclasses.replace(
            law,
            output={each.name: command for each, command in output.items()},
            params={own[name]: value for name, value in numbers.items()},
        )

    def _problem(self, plant: Plant) -> Problem:
        return Problem(plant, read_statement(**self.statement), self.x0, self.t_final, as_supplies=True)

    def _sharing(self) -> tuple[Mapping[str, Array], Mapping[str, Array]] | None:
        if self.prices is None:
            return None
        problem, plant = self._problem(self.plant), self.plant
        taken = {u.name: u * weight for supply in problem.expressions.supplies for u, weight in supply.weights.items()}
        states = np.column_stack([self.states[name] for name in plant.states])
        inputs = np.column_stack([self.inputs[name] for name in plant.inputs])
        return columns(list(taken), problem.along(list(taken.values()), self.time, states, inputs)), self.prices

    def _more_lines(self) -> list[str]:
        lines = []
        for text, price in (self.prices or {}).items():
            dearest, scarce = price.argmax(), np.trapezoid(1.0 * (price > 0), self.time) / self.t_final
            worth = f"one more unit would save up to {price[dearest]:.4g}, at t = {self.time[dearest]:.4g}"
            lines.append(f"  {text}: " + (f"used up {scarce:.0%} of the time; {worth}" if scarce else "never used up"))
        return lines

    def certify(
        self, plant: Plant, region: Ranges | None = None, *, uncertain: Ranges | None = None, **options: Any
    ) -> Certificate:
        """That the plan meets Pontryagin's necessary conditions on this plant's drift, to stated residuals."""
        if options.get("capacity") is not None:
            return super().certify(plant, region, uncertain=uncertain, **options)
        super().law(plant)
        if uncertain:
            reason = "A plan meets Pontryagin's conditions at one value of each parameter, never over a range."
            return Certificate.inconclusive(plant, self, reason)
        return proof.certify(self, plant)

    def check(self, certificate: Certificate) -> Certificate:
        return proof.check(self, certificate.plant, certificate.evidence)
