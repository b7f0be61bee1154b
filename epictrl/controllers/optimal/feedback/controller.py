"""`PlanFeedback`: an optimal plan that corrects itself from the state, on a plant of any size."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from epictrl.controllers.base import Controller, Ranges, controller_from_dict, controller_type, plain, type_name
from epictrl.controllers.optimal.feedback.course import Course, Plan
from epictrl.controllers.optimal.feedback.dynamics import Dynamics
from epictrl.controllers.optimal.feedback.improvement import FEWEST_PATHS, Improvement
from epictrl.controllers.optimal.feedback.law import make_law
from epictrl.controllers.optimal.feedback.limits import check_problem
from epictrl.controllers.optimal.feedback.rule import SHAPES, Coordinates, Rule
from epictrl.controllers.optimal.feedback.stages import count_samples, make_stages
from epictrl.controllers.optimal.feedback.verdict import judge
from epictrl.controllers.optimal.judging import why_out_of_step
from epictrl.controllers.optimal.problem import Problem, read_statement
from epictrl.controllers.steps import first_step, in_two_steps
from epictrl.errors import InputError, shorten, unknown_name, warn
from epictrl.loop.law import Array, Law
from epictrl.model import Plant, checks
from epictrl.model.calendar import Moment
from epictrl.model.plant import Bounds, Start
from epictrl.simulation import check_simulation

_SOLVERS = ("PontryaginSweep", "DirectOptimal")
_CHECKED_PATHS_FOR_A_PAIR, _FEWEST_CHECKED = 8, 1000
_START_IS_OFF_BY = 0.2


class _Options(NamedTuple):
    period: float
    risk: float
    uncertain: dict[str, tuple[float, float]]
    paths: int | None
    seed: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlanFeedback(Controller):
    """At sample k it sets u = offsets[k] + gains[k] @ ψ(y), within the plan's bounds, supplies and budgets.

    Make one with `plan.with_feedback()`, or with `design`. y is the `states`, and then what is spent of each budget.

    Attributes:
        plan: The plan that it corrects.
        period: The time between samples.
        settings: The other arguments of its design.
        states: The states that it reads.
        shape: ψ of a compartment is "linear", or the "root" or the "log" of its value plus its entry of `shifts`.
        cost: Its mean cost on fresh simulated paths, with the standard error `cost_error`.
        plan_cost: The plain plan's on the same paths, where it is cut back if it would overdraw a supply or a budget.
            The difference has the standard error `saving_error`.
        exceedance: The share of those paths that break a constraint on the states, or None if there is none.
        plan_exceedance: The same for the plain plan.
        flags: What it falls short in. Empty if it beats the plan and keeps its limits. The design warns of each, and
            so does every simulation.
    """

    plan: Plan
    period: float
    settings: Mapping[str, Any]
    states: Sequence[str]
    shape: str
    shifts: Array
    offsets: Array
    gains: Array
    cost: float
    cost_error: float
    plan_cost: float
    saving_error: float
    exceedance: float | None = None
    plan_exceedance: float | None = None
    flags: Sequence[str] = ()

    def __post_init__(self) -> None:
        plan = _read_plan(controller_from_dict(self.plan) if isinstance(self.plan, Mapping) else self.plan)
        period, states = checks.positive(self.period, "period"), checks.texts(self.states, "states")
        if self.shape not in SHAPES:
            raise unknown_name(self.shape, SHAPES, "shape")
        samples, inputs = count_samples(plan.t_final, period), len(plan.plant.inputs)
        size = len(states) + len(plan.statement.get("budgets", ()))
        sizes = {"shifts": (size,), "offsets": (samples, inputs), "gains": (samples, inputs, size)}
        self._set(**{name: _read_table(getattr(self, name), name, shape) for name, shape in sizes.items()})
        self._set(
            plan=plan, period=period, states=states, settings=self.settings, flags=checks.texts(self.flags, "flags")
        )

    @classmethod
    @in_two_steps
    def design(
        cls,
        plant: Plant,
        cost: str | None = None,
        x0: Start | None = None,
        t_final: Moment | None = None,
        *,
        period: float = 1.0,
        risk: float = 0.05,
        uncertain: Ranges | None = None,
        paths: int | None = None,
        seed: int = 0,
        plan: str | Plan = "PontryaginSweep",
        bounds: Bounds | None = None,
        terminal_cost: str | None = None,
        budgets: Mapping[str, float] | None = None,
        constraints: Sequence[str] | None = None,
        terminal_constraints: Sequence[str] | None = None,
        params: Mapping[str, float] | None = None,
        guess: Mapping[str, float] | None = None,
        tolerance: float | None = None,
        max_iterations: int | None = None,
    ) -> Callable[[], Self]:
        """Make a plan, and give it feedback.

        Args:
            period: The time between samples. The inputs are held in between.
            risk: The chance allowed that a path ever breaks a constraint on the states.
            uncertain: A range (low, high) for parameters or starts, to design for besides the noise. If nothing at all
                is random, the infected at the start are taken to be off by up to 20%.
            paths: How many the design is fitted to at a time; by default 1,024, or fewer on a large problem. The check
                takes four times as many, and at least 1,000.
            seed: Fixes the noise of the design and of its check.
            plan: "PontryaginSweep" or "DirectOptimal", whose `design` takes the other arguments; or a finished plan.

        Returns:
            The feedback, with its cost and the plan's from fresh simulation. If it does not beat the plan, or breaks
            a limit, it comes with a warning, which its `flags` keep.
        """
        stated: dict[str, object] = {"cost": cost, "terminal_cost": terminal_cost, "bounds": bounds, "params": params}
        stated |= {"budgets": budgets, "constraints": constraints, "terminal_constraints": terminal_constraints}
        solving = {
            "x0": x0,
            "t_final": t_final,
            "guess": guess,
            "tolerance": tolerance,
            "max_iterations": max_iterations,
        }
        given = {name: x for name, x in (stated | solving).items() if x is not None}
        if isinstance(plan, str):
            problem = Problem(plant, read_statement(**stated), x0, t_final)
            make_plan = _solver(plan, plant, given, period)
        else:
            finished = _read_plan(plan)
            if given or plant != finished.plant:
                raise InputError(
                    f"A finished plan brings its own {next(iter(given), 'plant')}. Call plan.with_feedback(), or name "
                    "a solver, as in plan='PontryaginSweep'."
                )
            problem, make_plan = Course(finished).problem, lambda: finished
        check_problem(problem)
        options = _read_options(problem, period, risk, uncertain, paths, seed)
        return lambda: cls._around(make_plan(), options)

    @classmethod
    def _around(cls, plan: Plan, options: _Options) -> Self:
        course = Course(plan)
        uncertain = options.uncertain or ({} if plan.plant.is_noisy else _doubtful_start(plan))
        rng = np.random.default_rng(options.seed)
        with np.errstate(all="ignore"):
            dynamics = Dynamics(course, uncertain)
            improvement = Improvement(dynamics, make_stages(dynamics, options.period), options.paths, rng)
            rule = improvement.best_rule(options.risk)
            law = make_law(course, rule, tuple(dynamics.names), options.period)
            paths = max(_CHECKED_PATHS_FOR_A_PAIR * improvement.pairs, _FEWEST_CHECKED)
            verdict = judge(course, law, uncertain, options.risk, paths, int(rng.integers(2**31)))
        for flag in verdict.flags:
            warn(flag)
        return cls(
            plan=plan,
            period=options.period,
            settings={"risk": options.risk, "uncertain": uncertain, "paths": options.paths, "seed": options.seed},
            states=dynamics.names,
            shape=rule.coordinates.shape,
            shifts=rule.coordinates.shifts,
            offsets=rule.offsets,
            gains=rule.gains,
            flags=verdict.flags,
            **verdict.figures,
        )

    @property
    def _rule(self) -> Rule:
        return Rule(Coordinates(self.shape, self.shifts), self.offsets, self.gains)

    @functools.cached_property
    def _law(self) -> Law:
        return make_law(Course(self.plan), self._rule, tuple(self.states), self.period)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_law"}

    def law(self, plant: Plant) -> Law:
        for names, known, kind in (
            (self.plan.plant.inputs, plant.inputs, "input"),
            (self.states, plant.states, "state"),
        ):
            for name in names:
                if name not in known:
                    raise unknown_name(name, known, kind, "the plan")
        return replace(self._law, review=functools.partial(self._review, plant))

    def _review(self, plant: Plant, t_final: float, _paths: Mapping[str, Array]) -> list[str]:
        """What a simulation must warn of."""
        found = [*self.flags, *why_out_of_step("the plan", self.plan.plant, plant)]
        if t_final > self.plan.t_final * (1 + 1e-9):
            found.append(
                f"The run goes on past the plan's horizon of {self.plan.t_final:g}, from where its feedback commands "
                "0. Make the plan with this t_final."
            )
        return found

    def command(self, time: float, state: Start) -> dict[str, float]:
        """Each input that this state calls for at the last sample up to `time`.

        It is within the bounds, but not yet scaled to the supplies and budgets, of which nothing is taken to be spent.
        """
        plant, problem = self.plan.plant, Course(self.plan).problem
        if not 0 <= checks.finite(time, "time") <= self.plan.t_final:
            return dict.fromkeys(plant.inputs, 0.0)
        values = dict(zip(plant.states, plant.start(state), strict=True))
        y = np.append([values[name] for name in self.states], np.zeros(len(problem.budgets)))
        sample = min(math.floor(time / self.period + 1e-9), len(self.offsets) - 1)
        commands = self._rule.commands(sample, self._rule.coordinates(y)).clip(problem.lower, problem.upper)
        return dict(zip(plant.inputs, commands.tolist(), strict=True))

    def summary(self) -> str:
        """The costs on fresh paths, and any flags, as text."""
        lines = [
            f"PlanFeedback: every {self.period:g}, from {shorten(', '.join(self.states))} in {self.shape} coordinates",
            f"  cost {self.cost:.6g} ± {self.cost_error:.2g}; the plain plan {self.plan_cost:.6g}; "
            f"saved {self.plan_cost - self.cost:.4g} ± {self.saving_error:.2g} (standard errors)",
        ]
        if self.exceedance is not None:
            lines.append(f"  paths that break a constraint: {self.exceedance:.1%}; the plan {self.plan_exceedance:.1%}")
        if ranges := self.settings["uncertain"]:
            listed = ", ".join(f"{name} from {low:.4g} to {high:.4g}" for name, (low, high) in ranges.items())
            lines.append(f"  with {listed}")
        return "\n".join([*lines, *(f"  {flag}" for flag in self.flags)])

    def __repr__(self) -> str:
        arguments = {"plan": self.plan, "period": self.period, **plain(self.settings)}
        listed = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        return f"PlanFeedback.design({self.plan.plant!r}, {listed})"


def _read_plan(plan: Any) -> Plan:
    if type_name(type(plan)) not in _SOLVERS:
        raise InputError(f"plan must be one of {' or '.join(_SOLVERS)}, or that name; not {shorten(plan)}.")
    return plan


def _solver(name: str, plant: Plant, arguments: Mapping[str, Any], period: float) -> Callable[[], Plan]:
    """The work of planning, with its arguments checked. Collocation can hold the inputs as the feedback will."""
    if name not in _SOLVERS:
        raise unknown_name(name, _SOLVERS, "solver", "plan")
    design: Any = controller_type(name).design  # type: ignore[attr-defined]
    if name == "DirectOptimal":
        return first_step(design, plant, **arguments, period=period)
    for unknown in arguments.keys() - inspect.signature(design).parameters.keys():
        raise InputError(f"{name} takes no {unknown}. Give plan='DirectOptimal'.")
    return first_step(design, plant, **arguments)


def _read_options(
    problem: Problem, period: object, risk: object, uncertain: object, paths: object, seed: object
) -> _Options:
    ranges = checks.mapping(uncertain, "uncertain", "{'beta': (0.2, 0.4)}")
    options = _Options(
        checks.positive(period, "period"),
        checks.chance(checks.positive(risk, "risk"), "risk"),
        {name: checks.interval(ends, f"the range of {name}") for name, ends in ranges.items()},
        None if paths is None else checks.whole(paths, "paths", FEWEST_PATHS, 10**6),
        checks.whole(seed, "seed", 0),
    )
    count_samples(problem.t_final, options.period)
    check_simulation(problem.plant, None, problem.x0, problem.t_final, uncertain=options.uncertain or None)
    return options


def _doubtful_start(plan: Plan) -> dict[str, tuple[float, float]]:
    """Something for the feedback to correct, where nothing is random."""
    present = {name: value for name, value in plan.x0.items() if value}
    doubted = {name: value for name, value in present.items() if name in plan.plant.infected} or present
    return {name: (x - _START_IS_OFF_BY * abs(x), x + _START_IS_OFF_BY * abs(x)) for name, x in doubted.items()}


def _read_table(values: Any, what: str, shape: tuple[int, ...]) -> Array:
    with contextlib.suppress(TypeError, ValueError):
        table = np.asarray(values, float)
        if table.shape == shape and np.isfinite(table).all():
            return table
    raise InputError(
        f"The feedback's {what} must be {' by '.join(map(str, shape))} finite numbers, to fit its plan and period. "
        "Make it anew with plan.with_feedback(period)."
    )
