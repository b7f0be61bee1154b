"""`MPC`: at each sample, solve an optimal control problem from the observed state and apply its first move."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from epictrl.controllers.base import OMIT_DEFAULT, Controller
from epictrl.controllers.function import sampled_law
from epictrl.controllers.optimal.levels import Levels, read_levels
from epictrl.controllers.optimal.mpc.choices import MAX_LEVELS, Choices, Prices, read_prices
from epictrl.controllers.optimal.mpc.preparation import Preparation
from epictrl.controllers.optimal.mpc.replanning import FLAGS
from epictrl.controllers.optimal.problem import Problem, read_end, read_statement
from epictrl.errors import InputError
from epictrl.loop.law import Law, law_symbol
from epictrl.model import Plant, checks
from epictrl.model.calendar import Moment, date_text, is_date, read_date
from epictrl.model.plant import Bounds

MAX_MOVES = 500

_STATEMENT = ("cost", "constraints", "bounds", "terminal_cost", "terminal_constraints", "budgets", "peak", "params")


@dataclass(frozen=True, eq=False, repr=False)
class MPC(Controller):
    """Model predictive control: at each sample, plan from the observed state and apply the plan's first move.

    The cost and the constraints are those of `DirectOptimal.design`. Each path solves its own problem, from its last
    plan. Without a `risk` or a `margin`, that is on the plant's drift at its nominal parameters. Where no plan meets
    the constraints, it applies the one that breaks them least; where the solver fails, the best plan that it has. The
    run warns of both, and records them in the signals "infeasible" and "failed" and the metrics "infeasible_share" and
    "failed_share".

    Args:
        horizon: How far each problem looks ahead. Terminal costs and constraints apply there. Where it
            reaches past the end of a series, that keeps its last value.
        period: The time between samples, and between the moves of each plan.
        budgets: Caps on integrals over the whole run. What each move is predicted to use is deducted.
        t_final: No plan looks past this time or date, and from it on the command is 0. With a budget, give it.
        levels: The only values that the inputs may take; or for some inputs, theirs, as in {"u": [0, 0.2, 0.55]}.
        move_cost: Each change of an input costs this times its size; or for some inputs, their price.
        risk: The chance that a path breaks any of the `constraints` at any time of the run, under the plant's noise
            and the run's `uncertain` and `observation`. Pilot runs find the margin that this needs, which is recorded
            in the signal "margin". The cost is then an expectation too.
        margin: In place of a risk, by how many standard deviations of the prediction to stay inside each constraint.
            With 0, the cost is an expectation and the constraints hold in the mean.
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
    levels: Levels | None = field(default=None, metadata=OMIT_DEFAULT)
    move_cost: Prices | None = field(default=None, metadata=OMIT_DEFAULT)
    risk: float | None = field(default=None, metadata=OMIT_DEFAULT)
    margin: float | None = field(default=None, metadata=OMIT_DEFAULT)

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
        if self.risk is not None and self.margin is not None:
            raise InputError("A risk sets the margin. Give MPC the one or the other.")
        if self.risk is not None and not checks.chance(self.risk, "risk"):
            raise InputError("Under noise no margin gives a risk of 0. State a small one, such as 0.01.")
        self._set(
            levels=read_levels(self.levels, 2, MAX_LEVELS),
            move_cost=read_prices(self.move_cost),
            risk=None if self.risk is None else checks.chance(self.risk, "risk"),
            margin=None if self.margin is None else checks.non_negative(self.margin, "margin"),
        )

    def law(self, plant: Plant) -> Law:
        return self.law_on_estimates(plant, None)

    def law_on_estimates(self, model: Plant, tracked: Sequence[str] | None) -> Law:
        """The law under `Estimated`, which also gives it the `tracked` parameters and the filter's doubts."""
        statement = {name: value for name in _STATEMENT if (value := getattr(self, name)) is not None}
        problem = Problem(model, statement, [0.0] * len(model.states), self.horizon, rolling=True)
        period = checks.positive(self.period, "period")
        end = math.inf if self.t_final is None else read_end(model, self.t_final)
        choices = Choices(problem, self.levels, self.move_cost)
        start = Preparation(self, problem, period, end, choices, self.risk, self.margin, tracked)
        law = sampled_law(model, period, start, FLAGS)
        if self.risk is None:
            return law
        margin = law_symbol("margin")
        return replace(law, commands=(*law.commands, margin), signals={**law.signals, "margin": margin})
