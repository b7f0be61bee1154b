"""`MPC`: at each sample, solve an optimal control problem from the observed state and apply its first move."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from epictrl.controllers.base import Controller
from epictrl.controllers.function import sampled_law
from epictrl.controllers.optimal.direct.casadi_model import casadi
from epictrl.controllers.optimal.mpc.replanning import FLAGS, Replanner
from epictrl.controllers.optimal.problem import Problem, read_end, read_statement
from epictrl.errors import InputError
from epictrl.loop.law import Law
from epictrl.model import Plant, checks
from epictrl.model.calendar import Moment, date_text, is_date, read_date
from epictrl.model.plant import Bounds

MAX_MOVES = 500

_STATEMENT = ("cost", "constraints", "bounds", "terminal_cost", "terminal_constraints", "budgets", "peak", "params")


@dataclass(frozen=True, eq=False, repr=False)
class MPC(Controller):
    """Model predictive control on the plant's drift, at its nominal parameters. It needs the `direct` extra.

    The cost and the constraints are those of `DirectOptimal.design`. Each path solves its own problem at each sample,
    from its last plan. Where no plan meets the constraints, it applies the one that breaks them least; where IPOPT
    fails, it goes on with its last plan. The run warns of both, and records them in the signals "infeasible" and
    "failed" and the metrics "infeasible_share" and "failed_share".

    Args:
        horizon: How far each problem looks ahead. Terminal costs and constraints apply there. Where it
            reaches past the end of a series, that keeps its last value.
        period: The time between samples, and between the moves of each plan.
        budgets: Caps on integrals over the whole run. What each move is predicted to use is deducted.
        t_final: No plan looks past this time or date, and from it on the command is 0. With a budget, give it.
    """

    cost: str | None = None
    horizon: float | None = None
    period: float | None = None
    constraints: Sequence[str] | None = None
    bounds: Bounds | None = None
    terminal_cost: str | None = None
    terminal_constraints: Sequence[str] | None = None
    budgets: Mapping[str, float] | None = None
    peak: str | None = None
    params: Mapping[str, float] | None = None
    t_final: Moment | None = None

    def __post_init__(self) -> None:
        statement = read_statement(**{name: getattr(self, name) for name in _STATEMENT})
        if self.horizon is None or self.period is None:
            raise InputError("MPC needs a horizon and a period, as in MPC(cost='I + u^2', horizon=56, period=7).")
        horizon, period = checks.positive(self.horizon, "horizon"), checks.positive(self.period, "period")
        if horizon < period:
            raise InputError(f"The horizon, {horizon:g}, is shorter than the period, {period:g}. Look further ahead.")
        if horizon > MAX_MOVES * period:
            raise InputError(f"The horizon holds more than the limit of {MAX_MOVES} periods. Lengthen the period.")
        t_final = self.t_final
        if t_final is not None:
            t_final = (
                date_text(read_date(t_final, "t_final")) if is_date(t_final) else checks.positive(t_final, "t_final")
            )
        self._set(horizon=horizon, period=period, t_final=t_final, **{name: statement.get(name) for name in _STATEMENT})

    def law(self, plant: Plant) -> Law:
        casadi()
        statement = {name: value for name in _STATEMENT if (value := getattr(self, name)) is not None}
        problem = Problem(plant, statement, [0.0] * len(plant.states), self.horizon, rolling=True)
        period = checks.positive(self.period, "period")
        end = None if self.t_final is None else read_end(plant, self.t_final)
        return sampled_law(plant, period, lambda: Replanner(problem, period, end), FLAGS)
