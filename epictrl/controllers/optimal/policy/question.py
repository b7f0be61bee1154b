"""What `OptimalFeedback.design` is asked, read and checked."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epictrl.assurance.entry import read_capacity
from epictrl.controllers.optimal.levels import Levels, check_within, read_levels
from epictrl.controllers.optimal.policy.objective import Objective
from epictrl.controllers.optimal.problem import read_end, read_statement
from epictrl.errors import InputError, unknown_name
from epictrl.model import Feature, Plant, checks, symbol
from epictrl.model.calendar import Moment
from epictrl.model.evaluation import symbols_in
from epictrl.model.plant import Start, check_plant

MOST_LEVELS, MOST_INPUTS, MOST_DECISIONS = 64, 4, 20_000
_HANDLED = set(Feature) - {Feature.CONDITIONAL_EVENTS, Feature.DELAYS}
_LEFT_OF_A_DISCOUNT = 1e-4
"""An endless horizon is followed until the discount leaves this share."""


@dataclass(frozen=True, eq=False)
class Question:
    """Attributes:
    plant: With the start.
    statement: What is wanted, in types that JSON holds. It lacks `t_final` if the horizon is endless.
    """

    plant: Plant
    statement: Mapping[str, Any]

    @functools.cached_property
    def objective(self) -> Objective:
        return Objective.of(self.statement)

    @property
    def period(self) -> float | None:
        return self.statement.get("period")

    @property
    def levels(self) -> Mapping[str, list[float]]:
        return self.statement.get("levels", {})

    @property
    def is_endless(self) -> bool:
        return "t_final" not in self.statement

    @property
    def t_final(self) -> float:
        """How far the costs are followed."""
        if not self.is_endless:
            return float(self.statement["t_final"])
        length = -math.log(_LEFT_OF_A_DISCOUNT) / self.objective.discount
        return length if self.period is None else math.ceil(length / self.period) * self.period

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """Each input's range: the plant's, as far as `bounds` does not narrow it."""
        ranges = self.plant.bounds
        for name, (low, high) in self.statement.get("bounds", {}).items():
            least, most = ranges[name]
            ranges[name] = (least if low is None else low, most if high is None else high)
        return ranges


def read_question(
    plant: Plant,
    x0: Start | None = None,
    t_final: Moment | None = None,
    period: object = None,
    levels: object = None,
    discount: object = None,
    capacity: Mapping[str, float] | float | None = None,
    risk: object = None,
    **stated: object,
) -> Question:
    """`stated` are the arguments of `read_statement`."""
    check_plant(plant).check_features("OptimalFeedback", *_HANDLED)
    if not 1 <= len(plant.inputs) <= MOST_INPUTS:
        mend = "Use plan.with_feedback() on a plan." if plant.inputs else "Add one, as in inputs={'u': (0, 1)}."
        raise InputError(
            f"OptimalFeedback chooses 1 to {MOST_INPUTS} inputs, and the plant has {len(plant.inputs)}. {mend}"
        )
    plant = plant.with_start(plant.start(x0))
    statement = read_statement(**stated)
    if discount is not None and (rate := checks.non_negative(discount, "discount")):
        statement["discount"] = rate
    if period is not None:
        statement["period"] = checks.positive(period, "period")
    if allowed := read_levels(levels, 1, MOST_LEVELS):
        statement["levels"] = _by_input(allowed, plant)
    if limits := read_capacity(plant, capacity):
        statement |= {"capacity": limits, "risk": checks.chance(risk, "risk")}
    if t_final is not None and not (isinstance(t_final, float) and t_final == math.inf):
        statement["t_final"] = read_end(plant, t_final)
        plant.check_horizon(statement["t_final"])
    question = Question(plant, statement)
    _check_horizon(question)
    _check_inputs(question)
    _check_objective(question)
    return question


def _by_input(levels: Levels, plant: Plant) -> dict[str, Sequence[float]]:
    named = dict(levels) if isinstance(levels, Mapping) else dict.fromkeys(plant.inputs, levels)
    for name in named:
        if name not in plant.inputs:
            raise unknown_name(name, plant.inputs, "input", "levels")
    return named


def _check_horizon(question: Question) -> None:
    if question.is_endless:
        if not question.objective.discount:
            raise InputError(
                "The horizon is missing. Give t_final, the time over which the cost is counted; or, for an endless "
                "one, a discount rate."
            )
        for name in question.statement.keys() & {"terminal_cost", "capacity"}:
            raise InputError(f"{name} needs a horizon that ends. Give t_final.")
    if question.period and question.t_final / question.period > MOST_DECISIONS:
        raise InputError(
            f"With period = {question.period:g} the horizon holds more than the limit of {MOST_DECISIONS:,} decisions. "
            "Lengthen the period, or leave it out for a continuous policy."
        )


def _check_inputs(question: Question) -> None:
    plant = question.plant
    for name in question.statement.get("bounds", ()):
        if name not in plant.inputs:
            raise unknown_name(name, plant.inputs, "input", "bounds")
    for name, (low, high) in question.bounds.items():
        least, most = plant.bounds[name]
        if not least <= low <= high <= most:
            raise InputError(
                f"The bounds of {name} must lie within the plant's own, ({least:g}, {most:g}). Narrow them, or widen "
                "the plant's with plant.with_bounds(...)."
            )
        if name in question.levels:
            check_within(name, question.levels[name], low, high)
    for event in plant.events:
        if sizing := [name for name in plant.inputs if symbol(name) in symbols_in(event.sizes)]:
            raise InputError(
                f"OptimalFeedback cannot choose {sizing[0]}, which sets the size of {event.name}. Write that as a "
                "flow, or plan the pulses with PontryaginSweep or MPC."
            )


def _check_objective(question: Question) -> None:
    plant, objective = question.plant, question.objective
    taken = {*plant.readable, *plant.inputs, *plant.params, *plant.definitions, *plant.stages, *plant.series}
    if clash := taken.intersection(objective.params):
        raise InputError(f"params names {min(clash)!r}, which the plant has already. Rename it, or use with_params.")
    objective.running(plant)
    if used := [name for name in plant.inputs if symbol(name) in symbols_in([objective.terminal(plant)])]:
        raise InputError(f"A terminal cost cannot use the input {used[0]}. Write it in the states.")
    if objective.capacity and objective.risk == 0 and plant.is_noisy:
        raise InputError("Under noise no simulation can show a risk of 0. Give the risk that is allowed, such as 0.01.")
