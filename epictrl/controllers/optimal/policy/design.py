"""Climb the ladder of grids until the simulated cost settles, and then measure that cost afresh."""

import math
from typing import Any

import numpy as np

from epictrl.controllers.optimal.policy.backward import Penalty, solve
from epictrl.controllers.optimal.policy.levels import FINER, Ladder, Level
from epictrl.controllers.optimal.policy.pricing import Draft, Pricing
from epictrl.controllers.optimal.policy.question import Question
from epictrl.controllers.optimal.policy.reduction import Reduced, too_large
from epictrl.controllers.optimal.policy.survey import Survey
from epictrl.controllers.optimal.policy.table import PolicyTable
from epictrl.controllers.optimal.policy.trials import MANY_PATHS, Trial, Trials, standard_error
from epictrl.errors import DesignError

_MOST_LEVELS, _MOST_FITTINGS = 9, 6
_STILL_MOVING = 0.2
"""The coarsest grid is placed anew for as long as that saves this share of the cost."""

_SOLVES_FOR_A_CAPACITY, _ROUGH_SEARCH = 3, 0.015
_PREDICTION_SLACK = 15
"""The recursion's own value is of a lower order of accuracy than its policy. It may be so many tolerances off."""

_UNUSED_RISK = 4
"""A risk that is left unused is worth a word once it costs so many tolerances."""

_PRICE_WITH_NOISE, _PRICE_WITHOUT_NOISE = 40, 8
"""Of an excess as large as the capacity, in costs of the dearest constant input."""

_PATH_STEPS_TO_COMPARE, _PATH_STEPS_TO_REPORT = 1.5e7, 2e8
_SLOWER_IF_CONTINUOUS, _SLOWER_IF_COUNTED = 4, 3


class Designer:
    """The constructor declines a plant with too many states, and `design` does the work."""

    def __init__(self, question: Question, tolerance: float, max_work: float, paths: int | None, seed: int) -> None:
        self.question, self.objective = question, question.objective
        self.tolerance, self.work_left, self.paths = tolerance, max_work, paths
        self.model, self.trials = Reduced(question), Trials(question, seed)
        self.pricing = Pricing(self.objective.risk)
        self.history: list[dict[str, float]] = []

    def design(self) -> dict[str, Any]:
        """The policy's table and its figures."""
        self.survey = Survey(self.question, self.model, self.trials)
        self.ladder = Ladder(self.question, self.model, self.survey)
        climbed = [self._first_draft()]
        doubts = self._climb(climbed)
        level, draft = climbed[-1]
        if not self.model.plant.is_noisy:
            # Without noise the costs are certain, and a coarser policy is at times the cheaper.
            level, draft = min(climbed, key=lambda each: (each[1].trial.risk, each[1].trial.cost, -each[0].number))
        return self._report(level, draft, doubts)

    def _climb(self, climbed: list[tuple[Level, Draft]]) -> list[str]:
        """Add finer levels until the cost settles. Returns why it did not."""
        level, draft = climbed[-1]
        while not self._is_finest(level):
            finer = self._after(level, draft, level.number + 1)
            if finer.number == _MOST_LEVELS or not self._affords(finer):
                return [self._why_unsettled(finer)]
            better = self._best_draft(finer)
            if not self._keeps_capacity(better) and (self._keeps_capacity(draft) or finer.number > 1):
                return [self._not_converged("a finer grid did not keep the capacity")]
            climbed.append((finer, better))
            if self._has_settled(finer, draft, better):
                break
            level, draft = finer, better
        return []

    def _first_draft(self) -> tuple[Level, Draft]:
        """On the coarsest grid, which is moved and widened until it suits its own policy."""
        level = self._first_level()
        draft = self._draft(level, self.pricing.penalty(self._price(level)))
        is_moving = not level.is_lattice
        for _ in range(_MOST_FITTINGS):
            if not (is_moving or self._is_cramped(level, draft.trial) or self._is_loose(level, draft.trial)):
                break
            if not self._affords(other := self._after(level, draft, 0)):
                break
            before, level, draft = draft.trial, other, self._draft(other, self.pricing.penalty(self._price(other)))
            is_moving = is_moving and before.cost - draft.trial.cost > _STILL_MOVING * draft.trial.scale
        if self.objective.capacity:
            draft = self._best_draft(level)
        self._note(level, draft, math.nan)
        return level, draft

    def _first_level(self) -> Level:
        lattice = self.ladder.lattice()
        if lattice and self._affords(lattice, 1 if self._is_finest(lattice) else 3):
            return lattice
        level = self.ladder.first_grid()
        if not self._affords(level):
            raise too_large(
                f"even the coarsest grid of its {len(self.model.coordinates)} states, over "
                f"{len(level.timeline.steps):,} steps, is past the limit of memory or of max_work"
            )
        return level

    def _after(self, level: Level, draft: Draft, number: int) -> Level:
        return self.ladder.suited_to(draft.trial.run, draft.solution, level, number)

    def _affords(self, level: Level, solves: int = 1) -> bool:
        solves *= _SOLVES_FOR_A_CAPACITY if self.objective.capacity else 1
        return level.fits_in_memory and solves * level.work <= self.work_left

    def _price(self, level: Level) -> float:
        """A steep penalty makes a steep value, which only a fine grid can follow."""
        if not self.objective.capacity:
            return 0.0
        plant, runs = self.model.plant, self.survey.runs
        dearest = max(np.abs(self.objective.costs(plant, run.metrics, run.time[-1])).mean() for run in runs) or 1.0
        factor = _PRICE_WITH_NOISE if plant.is_noisy else _PRICE_WITHOUT_NOISE
        return float(factor * FINER**level.number * dearest / self.question.t_final)

    def _best_draft(self, level: Level) -> Draft:
        if not self.objective.capacity:
            return self._draft(level, Penalty())
        # There is no use in a search that is much finer than the grid.
        known = abs(self.history[-1]["change"]) / 8 if level.number > 1 else _ROUGH_SEARCH / (1 + 2 * level.number)
        return self.pricing.cheapest(
            draft_for=lambda penalty: self._draft(level, penalty),
            price=self._price(level),
            tolerance=max(self.tolerance / 2, known),
            may_go_on=lambda: level.work <= self.work_left,
        )

    def _draft(self, level: Level, penalty: Penalty) -> Draft:
        self.work_left -= level.work
        solution = solve(level.chain, level.timeline, penalty)
        question, levers = self.question, level.chain.menu.levers
        table = PolicyTable(
            times=solution.times,
            period=level.timeline.period,
            axes={name: axis.nodes for name, axis in zip(self.model.coordinates, level.chain.axes, strict=True)},
            choices={lever.name: lever.choices for lever in levers},
            codes={lever.name: codes for lever, codes in zip(levers, solution.codes, strict=True)},
            stepped=tuple(question.levels),
        )
        dt = self.trials.default_step(table)
        if table.period is None and self.survey.method == "heun":
            # The table's steep slopes would make the simulator's step far shorter than it need be.
            dt = max(dt, min(level.longest_step / 2, self.survey.dt))
        trial = self.trials.judge(table, "refining", self._paths_to_compare(), dt)
        return Draft(solution, table, trial)

    def _paths_within(self, path_steps: float) -> int:
        steps = self.question.t_final / self.survey.dt
        steps *= _SLOWER_IF_CONTINUOUS if self.question.period is None else 1
        steps *= _SLOWER_IF_COUNTED if self.model.plant.demographic_noise else 1
        return round(path_steps / steps)

    def _paths_to_compare(self) -> int:
        usual = min(max(self._paths_within(_PATH_STEPS_TO_COMPARE), 2048), 16_384)
        if not self.objective.capacity or not self.objective.risk:
            return usual
        # Enough for a thousand breaches, or for a hundred where those are rare.
        return round(max(usual, min(1000 / self.objective.risk, 40_000), min(100 / self.objective.risk, 10**6)))

    def _is_finest(self, level: Level) -> bool:
        """Whether the chain is the plant itself, and the menu all that is allowed."""
        is_whole = level.is_lattice and self.model.population is not None and not self.model.reads_time
        return is_whole and self.question.period is not None and level.chain.menu.is_discrete

    def _is_exact(self, level: Level) -> bool:
        return self._is_finest(level) and not self.objective.capacity and not self.question.is_endless

    def _keeps_capacity(self, draft: Draft) -> bool:
        return not self.objective.capacity or self.pricing.overshoot(draft.trial) <= 0

    def _cramped_inputs(self, level: Level, trial: Trial) -> list[str]:
        levers = level.chain.menu.levers
        return [lever.name for lever in levers if lever.share_at_reach(trial.run.inputs[lever.name]) > MANY_PATHS]

    def _is_cramped(self, level: Level, trial: Trial) -> bool:
        return trial.off_grid > MANY_PATHS / 4 or bool(self._cramped_inputs(level, trial))

    def _is_loose(self, level: Level, trial: Trial) -> bool:
        named = zip(self.model.coordinates, level.chain.axes, strict=True)
        return any(axis.span.is_far_too_wide_for(trial.run.states[name]) for name, axis in named)

    def _has_settled(self, level: Level, coarse: Draft, fine: Draft) -> bool:
        """The two policies cost the same on common noise, and about what the recursion predicts."""
        trial, before = fine.trial, coarse.trial
        if before.run.dt != trial.run.dt:
            before = self.trials.judge(coarse.table, "refining", len(trial.costs), trial.run.dt)
        changes, allowed = trial.costs - before.costs, self.tolerance * trial.scale
        if self.objective.capacity:
            changes += self.pricing.to_gain(coarse.trial) - self.pricing.to_gain(trial)
        self._note(level, fine, float(changes.mean()) / trial.scale if trial.scale else 0.0)
        if self._is_cramped(level, trial) or abs(changes.mean()) > max(allowed, standard_error(changes)):
            return False
        if self.objective.capacity:
            is_tight = level.is_lattice or self.pricing.to_gain(trial) <= 2 * allowed
            return self._keeps_capacity(coarse) and is_tight and level.number > 1
        return abs(fine.solution.predicted - trial.cost) <= _PREDICTION_SLACK * allowed + 3 * trial.error + 1e-12

    def _note(self, level: Level, draft: Draft, change: float) -> None:
        size = {"nodes": math.prod(draft.table.shape[2:]), "steps": len(level.timeline.steps)}
        costs = {"predicted": draft.solution.predicted, "cost": draft.trial.cost}
        self.history.append(size | {"inputs": len(level.chain.menu.inputs)} | costs | {"change": change})

    def _why_unsettled(self, finer: Level) -> str:
        last = self.history[-1]
        if math.isnan(last["change"]):
            found = "only the coarsest grid was solved"
        elif abs(last["change"]) > self.tolerance or self.objective.capacity:
            found = f"the last refinement changed its cost by {abs(last['change']):.2%}"
        else:
            found = f"its grid predicts a cost of {last['predicted']:.4g}, where simulation gives {last['cost']:.4g}"
        can_go_on = finer.fits_in_memory and finer.number < _MOST_LEVELS
        return self._not_converged(found, "Raise max_work, or loosen tolerance." if can_go_on else None)

    def _not_converged(self, found: str, mend: str | None = None) -> str:
        mend = mend or "Loosen tolerance, or compare it with plan.with_feedback()."
        return f"The policy has NOT CONVERGED, so a better one may exist: {found}. {mend}"

    def _report(self, level: Level, draft: Draft, doubts: list[str]) -> dict[str, Any]:
        """The figures of a fresh simulation, on noise that had no part in choosing the policy."""
        objective, refined, is_exact = self.objective, draft.trial, self._is_exact(level)
        if objective.capacity and refined.risk > objective.risk:
            raise DesignError(self._why_not_within(refined))
        aimed_error = math.inf if is_exact or self.paths else self.tolerance * (refined.scale or 1) / 3
        wanted = min(len(refined.costs) * (refined.error / aimed_error) ** 2, self._paths_within(_PATH_STEPS_TO_REPORT))
        paths = self.paths or max(round(wanted), len(refined.costs))
        trial = self.trials.judge(draft.table, "reporting", paths, refined.run.dt)
        cost, error = self.trials.sharpened(draft.table, "reporting", trial, aimed_error)

        if trial.off_grid > MANY_PATHS:
            doubts.append(f"The policy leaves its grid on {trial.off_grid:.0%} of the paths, where it is not the best.")
        for name in self._cramped_inputs(level, trial):
            doubts.append(f"It pays to move {name} further than any value that was tried. Give it bounds, or a cost.")
        risk_error = math.sqrt(objective.risk * (1 - objective.risk) / paths)
        if objective.capacity and trial.risk > objective.risk + 2 * risk_error:
            doubts.append(f"On fresh paths the risk is {trial.risk:.2%}, above the {objective.risk:.2%} allowed.")
        if self.pricing.saved_by_lots > _UNUSED_RISK * self.tolerance * trial.scale:
            doubts.append(
                f"The policy takes a risk of only {trial.risk:.1%}, as the next cheaper one found takes too much. "
                f"Drawing lots between the two would cost {self.pricing.saved_by_lots / trial.scale:.1%} less."
            )
        return {
            "table": draft.table,
            "cost": draft.solution.predicted if is_exact else cost,
            "cost_error": 0.0 if is_exact else error,
            "exact": is_exact,
            "paths": len(trial.costs),
            "risk": trial.risk if objective.capacity else None,
            "doubts": doubts,
            "history": {name: np.nan_to_num([row[name] for row in self.history]).tolist() for name in self.history[0]},
        }

    def _why_not_within(self, trial: Trial) -> str:
        if len(trial.costs) == 1:
            found = f"reaches {trial.peak_loads[0]:.3g} times the capacity"
        else:
            found = f"passes it on {trial.risk:.1%} of the paths, where {self.objective.risk:.1%} are allowed"
        return (
            f"No policy was found that keeps the capacity: the safest {found}. Raise the capacity or the risk, widen "
            "the inputs' bounds, or shorten the period."
        )
