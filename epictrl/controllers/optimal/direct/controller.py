"""`DirectOptimal`: optimal plans under limits on the states, by collocation with CasADi and IPOPT."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from epictrl.controllers.optimal.direct.casadi_model import casadi
from epictrl.controllers.optimal.direct.mesh import Mesh
from epictrl.controllers.optimal.direct.refinement import Refinement
from epictrl.controllers.optimal.kinks import why_rough
from epictrl.controllers.optimal.plan import _Plan, columns, read_guess, read_tolerance
from epictrl.controllers.optimal.problem import SLIVER, Problem, read_statement
from epictrl.controllers.optimal.validity import why_jumps
from epictrl.controllers.steps import in_two_steps
from epictrl.errors import DesignError, warn
from epictrl.loop.law import Array
from epictrl.model import Plant, checks
from epictrl.model.calendar import Moment
from epictrl.model.plant import Bounds, Start

_MAX_ITERATIONS = 500


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DirectOptimal(_Plan):
    """An open-loop plan that is a local optimum under constraints. Make one with `design`.

    Attributes:
        peak: The largest value of the `peak` expression, if one was given. It is part of `cost`.
    """

    peak: float | None = None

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
        terminal_constraints: Sequence[str] = (),
        peak: str | None = None,
        period: float | None = None,
        params: Mapping[str, float] | None = None,
        guess: Mapping[str, float] | None = None,
        tolerance: float = 1e-5,
        max_iterations: int = _MAX_ITERATIONS,
    ) -> Callable[[], Self]:
        """Solve the problem of `PontryaginSweep.design`, whose arguments this shares, with more kinds of demand.

        Args:
            constraints: Inequalities that must hold throughout, such as "I <= 0.1" or "u*S <= 5000". One that holds
                the size of an event applies at each firing.
            terminal_constraints: Inequalities on the final state.
            peak: An expression whose largest value is added to the cost. Alone, it asks for the smallest peak.
            period: The inputs may change only at multiples of this time.
            tolerance: The largest relative error of the states and the cost, and breach of a constraint.
            max_iterations: The limit on the iterations of one minimisation.

        Compartments are kept from going negative. A plan that misses the tolerance comes with a warning and has
        `converged` False. An unbounded problem, or constraints that cannot be met, raise `DesignError`.
        """
        statement = read_statement(
            cost=cost,
            terminal_cost=terminal_cost,
            peak=peak,
            bounds=bounds,
            budgets=budgets,
            constraints=constraints,
            terminal_constraints=terminal_constraints,
            params=params,
        )
        problem = Problem(plant, statement, x0, t_final)
        tolerance, most = read_tolerance(tolerance), checks.whole(max_iterations, "max_iterations", high=10**7)
        period = None if period is None else checks.positive(period, "period")
        if period is None:
            problem.check_one_role("DirectOptimal without a period")
        first = read_guess(problem, guess)
        casadi()
        return lambda: cls._solve(problem, statement, period, guess, first, tolerance, most)

    @classmethod
    def _solve(
        cls,
        problem: Problem,
        statement: Mapping[str, object],
        period: float | None,
        guess: Mapping[str, float] | None,
        first: Array | None,
        tolerance: float,
        most: int,
    ) -> Self:
        plant = problem.plant
        with np.errstate(all="ignore"):
            refinement = Refinement(problem, period, tolerance, most)
            audit = refinement.run(first)
            solution, path, mesh = audit.solution, audit.path, audit.solution.mesh
            if path is not None and (reason := why_jumps(problem, path.time, path.states, path.inputs)):
                raise DesignError(reason)

        inputs = solution.knots[np.append(mesh.ends[:, 0], mesh.ends[-1, 1])]
        worst = max(audit.residuals, key=audit.residuals.__getitem__)
        converged = solution.solved and bool(audit.residuals[worst] <= tolerance)
        if not converged:
            cause = f"the {worst} residual is {audit.residuals[worst]:.1e}, above the tolerance {tolerance:g}"
            advice = why_rough(problem, mesh.time, solution.states, inputs, by_collocation=True)
            warn(
                f"Collocation did NOT converge: on {len(mesh.time):,} nodes, "
                f"{cause if solution.solved else 'IPOPT ended with ' + solution.status}. The plan may be far from "
                "optimal, or break its constraints. "
                + (advice or "Raise max_iterations or the tolerance, or give another guess.")
            )
        settings = {"period": period, "tolerance": tolerance, "guess": guess}
        settings["max_iterations"] = None if most == _MAX_ITERATIONS else most
        return cls(
            plant=plant,
            statement=statement,
            settings={name: value for name, value in settings.items() if value is not None},
            time=_with_distinct_times(mesh),
            inputs=columns(plant.inputs, inputs),
            interpolation="linear" if refinement.linear else "constant",
            states=columns(plant.states, solution.states),
            adjoints=columns(plant.states, solution.adjoints),
            cost=audit.cost,
            peak=audit.peak,
            used=dict(zip(problem.budgets, audit.used.tolist(), strict=True)),
            multipliers=dict(zip(problem.budgets, solution.multipliers.tolist(), strict=True)),
            converged=converged,
            residuals={name: float(value) for name, value in audit.residuals.items()},
            history=columns(("cost", "residual", "nodes"), np.concatenate(refinement.history)),
        )


def _with_distinct_times(mesh: Mesh) -> Array:
    """The node before each firing is moved a sliver earlier; at t = 0, the one after it later."""
    time, sliver = mesh.time.copy(), SLIVER * mesh.time[-1]
    for cell in mesh.firings:
        time[cell or 1] += -sliver if cell else sliver
    return time
