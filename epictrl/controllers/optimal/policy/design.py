"""Solve on finer and finer grids, each placed by the policy before it, until the simulated cost settles."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epictrl.controllers.optimal.policy import lattice
from epictrl.controllers.optimal.policy.axes import Axis, Span
from epictrl.controllers.optimal.policy.backward import MOST_ENTRIES, Penalty, Timeline, solve
from epictrl.controllers.optimal.policy.grid import Grid
from epictrl.controllers.optimal.policy.lattice import Lattice
from epictrl.controllers.optimal.policy.menu import Menu
from epictrl.controllers.optimal.policy.pricing import Draft, cheapest_within, overshoot
from epictrl.controllers.optimal.policy.question import Question
from epictrl.controllers.optimal.policy.reduction import Reduced, too_large
from epictrl.controllers.optimal.policy.survey import Survey
from epictrl.controllers.optimal.policy.table import PolicyTable
from epictrl.controllers.optimal.policy.trials import MANY_PATHS, Trial, Trials, standard_error
from epictrl.errors import DesignError
from epictrl.loop.law import Array

_FINER = 1.4
_MOST_LEVELS, _MOST_FITTINGS = 9, 6
_MOST_BYTES = 2**30
# At the first level, by the number of coordinates: the nodes of an axis, and a continuous law's step times the rate.
_NODES = {1: 64, 2: 32, 3: 18, 4: 10}
_CONTINUOUS_STEP = {1: 0.15, 2: 0.4, 3: 0.8, 4: 1.0}
# By the number of inputs that have a range: how many values of each are tried.
_VALUES_TRIED = {0: 0, 1: 7, 2: 5, 3: 4, 4: 4}
_SAMPLED_STEP, _STEP_WITHOUT_CHANCE, _INNER_STEP = 1.5, 16.0, 0.5
_SOLVES_FOR_A_PRICE = 4
_PREDICTION_SLACK = 15
"""The recursion's own value is of a lower order of accuracy than its policy. It may be so many tolerances off."""

_PATH_STEPS_TO_COMPARE, _PATH_STEPS_TO_REPORT = 1.5e7, 2e8
_SLOWER_IF_CONTINUOUS = 4


@dataclass(frozen=True, eq=False)
class Level:
    """A chain and its steps."""

    number: int
    chain: Grid | Lattice
    timeline: Timeline

    @property
    def work(self) -> float:
        return self.chain.work(self.timeline.steps)

    @property
    def fits_in_memory(self) -> bool:
        nodes = self.chain.model.regimes * math.prod(len(axis.nodes) for axis in self.chain.axes)
        return self.chain.memory <= _MOST_BYTES and nodes * len(self.timeline.slices(nodes)) <= MOST_ENTRIES


class Designer:
    """The constructor declines what is too large, and `design` does the work."""

    def __init__(self, question: Question, tolerance: float, max_work: float, paths: int | None, seed: int) -> None:
        self.question, self.tolerance, self.work_left, self.paths = question, tolerance, max_work, paths
        self.model, self.trials = Reduced(question), Trials(question, seed)
        self.history: list[dict[str, float]] = []

    def design(self) -> dict[str, Any]:
        """The policy's table and its figures."""
        self.survey = Survey(self.question, self.model, self.trials)
        level, draft = self._first_draft()
        doubts = []
        while not self._is_exact(level):
            finer = self._after(level, draft, level.number + 1)
            if finer.number == _MOST_LEVELS or not self._affords(finer):
                doubts.append(self._why_unsettled(finer))
                break
            coarse, level, draft = draft, finer, self._best_draft(finer, draft.penalty)
            if self._has_settled(level, coarse, draft):
                break
        return self._report(level, draft, doubts)

    def _first_draft(self) -> tuple[Level, Draft]:
        """On the coarsest grid, which is moved and widened until it suits its own policy."""
        level = self._first_level()
        draft = self._draft(level, self._first_penalty())
        for fitting in range(_MOST_FITTINGS):
            if (fitting or isinstance(level.chain, Lattice)) and not self._is_cramped(level, draft.trial):
                break
            if not self._affords(other := self._after(level, draft, 0)):
                break
            level, draft = other, self._draft(other, draft.penalty)
        if self.question.objective.capacity:
            draft = self._best_draft(level, draft.penalty)
        self._note(level, draft, math.nan)
        return level, draft

    def _first_level(self) -> Level:
        model, survey = self.model, self.survey
        is_whole = survey.method == "exact" and set(model.states) <= set(model.plant.compartments)
        if is_whole and math.prod(span.high + 1 for span in survey.spans) <= lattice.MOST_NODES:
            level = self._level(0, [Axis.of_whole_numbers(span) for span in survey.spans], survey.menu)
            if isinstance(level.chain, Lattice) and level.chain.moves_whole_people and self._affords(level, self._lattice_solves()):
                return level
        count = _NODES[len(survey.spans)]
        needs = [_visits(span, survey.visited(x)) for span, x in zip(survey.spans, model.coordinates, strict=True)]
        level = self._level(0, [Axis.placed(x, count, need) for x, need in zip(survey.spans, needs, strict=True)], survey.menu)
        if not self._affords(level, 2):
            raise too_large(
                f"even the coarsest grid of its {len(model.coordinates)} states, over {len(level.timeline.steps):,} "
                "steps, is past the limit of memory or of max_work"
            )
        return level

    def _lattice_solves(self) -> int:
        """A menu of levels is solved once, and one of ranges is refined."""
        return 1 if self.survey.menu.is_discrete else 4

    def _first_penalty(self) -> Penalty:
        """A tenth too much throughout costs a few times as much as the dearest constant input."""
        objective = self.question.objective
        if not objective.capacity:
            return Penalty()
        costs = [objective.costs(self.model.plant, run.metrics, run.time[-1]).abs().mean() for run in self.survey.runs]
        return Penalty(price=30 * (max(costs) or 1.0) / self.question.t_final)

    def _level(self, number: int, axes: list[Axis], menu: Menu) -> Level:
        question, model, rate, finer = self.question, self.model, self.survey.rate, _FINER**number
        ranges = sum(not lever.levels for lever in menu.levers)
        menu = menu.with_count(round(_VALUES_TRIED[ranges] * finer ** (0.75 / max(ranges, 1))))
        discount, is_continuous = question.objective.discount, question.period is None
        if is_continuous:
            step = min(_CONTINUOUS_STEP[len(axes)] / rate, question.t_final / 20) / finer
        else:
            step = _SAMPLED_STEP / rate / finer if model.plant.is_noisy else _STEP_WITHOUT_CHANCE / rate
        if axes[0].knots_in_a_cell > 1:
            return Level(number, Grid(model, axes, menu, discount, _INNER_STEP / rate), Timeline(question, model, step))
        if not is_continuous and not model.reads_time:
            step = question.t_final
        return Level(number, Lattice(model, axes, menu, discount, is_continuous), Timeline(question, model, step))

    def _after(self, level: Level, draft: Draft, number: int) -> Level:
        """A level that suits the paths of a draft."""
        run, old = draft.trial.run, level.chain.axes
        visited = [run.states[name] for name in self.model.coordinates]
        spans = [axis.span.holding(each) for axis, each in zip(old, visited, strict=True)]
        menu = Menu([lever.suited_to(run.inputs[lever.name]) for lever in level.chain.menu.levers])
        if isinstance(level.chain, Lattice):
            return self._level(number, [Axis.of_whole_numbers(span) for span in spans], menu)
        count = round(_NODES[len(old)] * _FINER**number)
        bends = self._bends_met(old, draft)
        needs = [axis.need(*parts) for axis, *parts in zip(old, spans, visited, bends, strict=True)]
        return self._level(number, [Axis.placed(x, count, need) for x, need in zip(spans, needs, strict=True)], menu)

    def _bends_met(self, axes: Any, draft: Draft) -> list[Array]:
        """For each axis, how much the value bends along it, at each point of the kept paths."""
        run, values = draft.trial.run, draft.solution.values
        times, tables = np.array(list(values)), np.array(list(values.values()))
        slices = np.abs(run.time[:, None] - times).argmin(axis=1)
        regimes = run.states["regime"].round().astype(int) if self.model.regimes > 1 else 0
        nodes = [axis.place(run.states[x]).round().astype(int) for axis, x in zip(axes, self.model.coordinates, strict=True)]
        weights = np.exp(-self.question.objective.discount * run.time)
        return [axis.bends(tables, 2 + k)[slices, regimes, *nodes] * weights for k, axis in enumerate(axes)]

    def _affords(self, level: Level, solves: int = 1) -> bool:
        solves *= _SOLVES_FOR_A_PRICE if self.question.objective.capacity else 1
        return level.fits_in_memory and solves * level.work <= self.work_left

    def _best_draft(self, level: Level, penalty: Penalty) -> Draft:
        objective = self.question.objective
        if not objective.capacity:
            return self._draft(level, penalty)
        return cheapest_within(lambda each: self._draft(level, each), penalty, objective.risk, self.tolerance / 2)

    def _draft(self, level: Level, penalty: Penalty) -> Draft:
        self.work_left -= level.work
        solution = solve(level.chain, level.timeline, penalty)
        names, levers = self.model.coordinates, level.chain.menu.levers
        table = PolicyTable(
            times=solution.times,
            period=self._period(level),
            axes={name: axis.nodes for name, axis in zip(names, level.chain.axes, strict=True)},
            choices={lever.name: lever.choices for lever in levers},
            codes={lever.name: codes for lever, codes in zip(levers, solution.codes, strict=True)},
            stepped=tuple(self.question.levels),
        )
        dt = max(self.trials.default_step(table), self._shortest_step(level))
        trial = self.trials.judge(table, "refining", self._paths_to_compare(), dt)
        if __import__("os").environ.get("POLICY_DEBUG"):
            print(level.number, table.shape, level.chain.menu.shape, len(level.timeline.steps), f"work {level.work:.2g} dt {dt:.3g} pred {solution.predicted:.5g} cost {trial.cost:.5g} +- {trial.error:.2g} risk {trial.risk:.4f} load {trial.peak_load:.4f} {penalty} off {trial.off_grid} n {len(trial.costs)} t {__import__('time').process_time():.1f}")
        return Draft(penalty, solution, table, trial)

    def _period(self, level: Level) -> float | None:
        """Without noise, a continuous choice between levels would switch without end. It is made at each step."""
        question = self.question
        if question.period is None and question.levels and self.survey.method == "adaptive":
            return max(step.length for step in level.timeline.steps)
        return question.period

    def _shortest_step(self, level: Level) -> float:
        """A continuous policy's steep slopes would make the simulator's step far shorter than it need be."""
        if self.question.period is not None or self.survey.method != "heun":
            return 0.0
        return min(max(step.length for step in level.timeline.steps) / 4, *(run.dt for run in self.survey.runs))

    def _paths_within(self, path_steps: float) -> int:
        steps = self.question.t_final / min(run.dt for run in self.survey.runs)
        return round(path_steps / steps / (_SLOWER_IF_CONTINUOUS if self.question.period is None else 1))

    def _paths_to_compare(self) -> int:
        objective = self.question.objective
        for_risk = min(1000 / objective.risk, 500_000) if objective.capacity and objective.risk else 0
        return round(max(np.clip(self._paths_within(_PATH_STEPS_TO_COMPARE), 2048, 16_384), for_risk))

    def _is_exact(self, level: Level) -> bool:
        """Whether the chain is the plant itself, and the menu all that is allowed."""
        is_whole = isinstance(level.chain, Lattice) and self.model.population is not None and not self.model.reads_time
        is_plain = self.question.period is not None and not self.question.objective.capacity
        return is_whole and is_plain and level.chain.menu.is_discrete

    def _cramped_inputs(self, level: Level, trial: Trial) -> list[str]:
        levers = level.chain.menu.levers
        return [lever.name for lever in levers if lever.share_at_reach(trial.run.inputs[lever.name]) > MANY_PATHS]

    def _is_cramped(self, level: Level, trial: Trial) -> bool:
        return trial.off_grid > MANY_PATHS / 4 or bool(self._cramped_inputs(level, trial))

    def _has_settled(self, level: Level, coarse: Draft, fine: Draft) -> bool:
        """The two policies cost the same on common noise, and about what the recursion predicts."""
        trial, before, objective = fine.trial, coarse.trial, self.question.objective
        if before.run.dt != trial.run.dt:
            before = self.trials.judge(coarse.table, "refining", len(trial.costs), trial.run.dt)
        changes, allowed = trial.costs - before.costs, self.tolerance * trial.scale
        self._note(level, fine, float(changes.mean()) / trial.scale if trial.scale else 0.0)
        if self._is_cramped(level, trial) or abs(changes.mean()) > max(allowed, standard_error(changes)):
            return False
        if objective.capacity:
            return max(overshoot(each.trial, objective.risk) for each in (coarse, fine)) <= 0
        return abs(fine.solution.predicted - trial.cost) <= _PREDICTION_SLACK * allowed + 3 * trial.error + 1e-12

    def _note(self, level: Level, draft: Draft, change: float) -> None:
        size = {"nodes": math.prod(draft.table.shape[2:]), "steps": len(level.timeline.steps)}
        costs = {"predicted": draft.solution.predicted, "cost": draft.trial.cost}
        self.history.append(size | {"inputs": len(level.chain.menu.inputs)} | costs | {"change": change})

    def _why_unsettled(self, finer: Level) -> str:
        last = self.history[-1]
        if math.isnan(last["change"]):
            found = "only the coarsest grid was solved"
        elif abs(last["change"]) > self.tolerance or self.question.objective.capacity:
            found = f"the last refinement changed its cost by {abs(last['change']):.2%}"
        else:
            found = f"its grid predicts a cost of {last['predicted']:.4g}, where simulation gives {last['cost']:.4g}"
        can_go_on = finer.fits_in_memory and finer.number < _MOST_LEVELS
        mend = "Raise max_work, or loosen tolerance." if can_go_on else "No finer grid is allowed; loosen tolerance."
        return f"The policy has NOT CONVERGED, so a better one may exist: {found}. {mend}"

    def _report(self, level: Level, draft: Draft, doubts: list[str]) -> dict[str, Any]:
        """The figures of a fresh simulation, on noise that had no part in choosing the policy."""
        objective, refined = self.question.objective, draft.trial
        if objective.capacity and refined.risk > objective.risk:
            raise DesignError(self._why_not_within(refined))
        wanted = len(refined.costs) * (3 * refined.error / (self.tolerance * refined.scale or 1)) ** 2
        paths = self.paths or round(max(min(wanted, self._paths_within(_PATH_STEPS_TO_REPORT)), len(refined.costs)))
        trial = self.trials.judge(draft.table, "reporting", paths, refined.run.dt)

        if trial.off_grid > MANY_PATHS:
            doubts.append(f"The policy leaves its grid on {trial.off_grid:.0%} of the paths, where it is not the best.")
        for name in self._cramped_inputs(level, trial):
            doubts.append(f"It pays to move {name} further than any value that was tried. Give it bounds, or a cost.")
        risk_error = math.sqrt(objective.risk * (1 - objective.risk) / paths)
        if objective.capacity and trial.risk > objective.risk + 2 * risk_error:
            doubts.append(f"On fresh paths the risk is {trial.risk:.2%}, above the {objective.risk:.2%} allowed.")
        is_exact = self._is_exact(level)
        return {
            "table": draft.table,
            "cost": draft.solution.predicted if is_exact else trial.cost,
            "cost_error": 0.0 if is_exact else trial.error,
            "exact": is_exact,
            "paths": len(trial.costs),
            "risk": trial.risk if objective.capacity else None,
            "doubts": doubts,
            "history": {name: np.nan_to_num([row[name] for row in self.history]).tolist() for name in self.history[0]},
        }

    def _why_not_within(self, trial: Trial) -> str:
        if len(trial.costs) == 1:
            found = f"reaches {trial.peak_load:.3g} times the capacity"
        else:
            found = f"passes it on {trial.risk:.1%} of the paths, where {self.question.objective.risk:.1%} are allowed"
        return (
            f"No policy was found that keeps the capacity: the safest {found}. Raise the capacity or the risk, widen "
            "the inputs' bounds, or shorten the period."
        )


def _visits(span: Span, visited: Array) -> Array:
    """A first density of nodes: where the survey's paths go, and most of all near the start."""
    y = span.bins
    counts, edges = np.histogram(span.measure(visited), 24, (y[0], y[-1]))
    return np.interp(y, (edges[1:] + edges[:-1]) / 2, counts**0.25) / (3 + np.abs(y - span.measure(span.start)))
