"""Climb the ladder of grids until the simulated cost settles, and then measure that cost afresh."""

import math
from typing import Any

import numpy as np

from epictrl.controllers.optimal.judging import standard_error
from epictrl.controllers.optimal.policy.backward import Penalty, solve
from epictrl.controllers.optimal.policy.ladder import FINER, Ladder, Rung
from epictrl.controllers.optimal.policy.pricing import Draft, Pricing
from epictrl.controllers.optimal.policy.question import Question
from epictrl.controllers.optimal.policy.reduction import Reduced, too_large
from epictrl.controllers.optimal.policy.survey import Survey
from epictrl.controllers.optimal.policy.table import PolicyTable
from epictrl.controllers.optimal.policy.trials import MANY_PATHS, Trial, Trials
from epictrl.errors import DesignError

_MOST_RUNGS, _MOST_FITTINGS = 9, 6
_STILL_MOVING = 0.2
"""The coarsest grid is placed anew for as long as that saves this share of the cost."""

_SOLVES_FOR_A_CAPACITY, _ROUGH_SEARCH = 3, 0.015
_PREDICTION_SLACK = 15
"""The recursion's own value is of a lower order of accuracy than its policy. It may be so many tolerances off."""

_UNUSED_RISK = 4
"""A risk that is left unused is worth a word once it costs so many tolerances."""

_PRICE_WITH_NOISE, _PRICE_WITHOUT_NOISE = 40, 8
"""Of an excess as large as the capacity, in costs of the dearest constant input."""

_FAR_SHORTER, _NARROW = 4, 0.005
"""A step is far shorter than another by this factor, and a cell is narrow below this share of its state's size."""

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
        rung, draft = climbed[-1]
        if not self.model.plant.is_noisy:
            # Without noise the costs are certain, and a coarser policy is at times the cheaper.
            rung, draft = min(climbed, key=lambda each: (each[1].trial.risk, each[1].trial.cost, -each[0].number))
        return self._report(rung, self._gentler(rung, draft), doubts)

    def _gentler(self, rung: Rung, draft: Draft) -> Draft:
        """The narrowest cells can give a continuous policy slopes that save nothing, and yet shorten every step of a
        simulation. They are merged if that lengthens the step, and costs nothing on common noise."""
        table, trial = draft.table, draft.trial
        if table.period is not None or rung.is_lattice or self.objective.capacity:
            return draft
        if (step := self.trials.default_step(table)) > trial.run.dt / _FAR_SHORTER:
            return draft
        sizes = {name: float(np.abs(trial.run.states[name]).max(axis=1).mean()) for name in table.axes}
        thinned = table.thinned({name: _NARROW * size for name, size in sizes.items()})
        if self.trials.default_step(thinned) <= step:
            return draft
        again = self.trials.judge(thinned, "refining", len(trial.costs), trial.run.dt)
        is_as_good = again.cost - trial.cost <= self.tolerance * trial.scale / 10
        return Draft(draft.solution, thinned, again) if is_as_good else draft

    def _climb(self, climbed: list[tuple[Rung, Draft]]) -> list[str]:
        """Add finer rungs until the cost settles. Returns why it did not."""
        rung, draft = climbed[-1]
        while not self._is_finest(rung):
            finer = self._after(rung, draft, rung.number + 1)
            if finer.number == _MOST_RUNGS or not self._affords(finer):
                return [self._why_unsettled(finer)]
            better = self._best_draft(finer)
            if not self._keeps_capacity(better) and (self._keeps_capacity(draft) or finer.number > 1):
                return [self._not_converged("a finer grid did not keep the capacity")]
            climbed.append((finer, better))
            if self._has_settled(finer, draft, better):
                break
            rung, draft = finer, better
        return []

    def _first_draft(self) -> tuple[Rung, Draft]:
        """On the coarsest grid, which is moved and widened until it suits its own policy."""
        rung = self._first_rung()
        draft = self._draft(rung, self.pricing.penalty(self._price(rung)))
        is_moving = not rung.is_lattice
        for _ in range(_MOST_FITTINGS):
            if not (is_moving or self._is_cramped(rung, draft.trial) or self._is_loose(rung, draft.trial)):
                break
            if not self._affords(other := self._after(rung, draft, 0)):
                break
            before, rung, draft = draft.trial, other, self._draft(other, self.pricing.penalty(self._price(other)))
            is_moving = is_moving and before.cost - draft.trial.cost > _STILL_MOVING * draft.trial.scale
        if self.objective.capacity:
            draft = self._best_draft(rung)
        self._note(rung, draft, math.nan)
        return rung, draft

    def _first_rung(self) -> Rung:
        lattice = self.ladder.lattice()
        if lattice and self._affords(lattice, 1 if self._is_finest(lattice) else 3):
            return lattice
        rung = self.ladder.first_grid()
        if not self._affords(rung):
            raise too_large(
                f"even the coarsest grid of its {len(self.model.coordinates)} states, over "
                f"{len(rung.timeline.steps):,} steps, is past the limit of memory or of max_work"
            )
        return rung

    def _after(self, rung: Rung, draft: Draft, number: int) -> Rung:
        return self.ladder.suited_to(draft.trial.run, draft.solution, rung, number)

    def _affords(self, rung: Rung, solves: int = 1) -> bool:
        solves *= _SOLVES_FOR_A_CAPACITY if self.objective.capacity else 1
        return rung.fits_in_memory and solves * rung.work <= self.work_left

    def _price(self, rung: Rung) -> float:
        """A steep penalty makes a steep value, which only a fine grid can follow."""
        if not self.objective.capacity:
            return 0.0
        plant, runs = self.model.plant, self.survey.runs
        dearest = max(np.abs(self.objective.costs(plant, run.metrics, run.time[-1])).mean() for run in runs) or 1.0
        factor = _PRICE_WITH_NOISE if plant.is_noisy else _PRICE_WITHOUT_NOISE
        return float(factor * FINER**rung.number * dearest / self.question.t_final)

    def _best_draft(self, rung: Rung) -> Draft:
        if not self.objective.capacity:
            return self._draft(rung, Penalty())
        # There is no use in a search that is much finer than the grid.
        known = abs(self.history[-1]["change"]) / 8 if rung.number > 1 else _ROUGH_SEARCH / (1 + 2 * rung.number)
        return self.pricing.cheapest(
            draft_for=lambda penalty: self._draft(rung, penalty),
            price=self._price(rung),
            tolerance=max(self.tolerance / 2, known),
            may_go_on=lambda: rung.work <= self.work_left,
        )

    def _draft(self, rung: Rung, penalty: Penalty) -> Draft:
        self.work_left -= rung.work
        solution = solve(rung.chain, rung.timeline, penalty)
        question, levers = self.question, rung.chain.menu.levers
        table = PolicyTable(
            times=solution.times,
            period=rung.timeline.period,
            axes={name: axis.nodes for name, axis in zip(self.model.coordinates, rung.chain.axes, strict=True)},
            choices={lever.name: lever.choices for lever in levers},
            codes={lever.name: codes for lever, codes in zip(levers, solution.codes, strict=True)},
            stepped=tuple(question.levels),
        )
        dt = self.trials.default_step(table)
        if table.period is None and self.survey.method == "heun":
            # The table's steep slopes would make the simulator's step far shorter than it need be.
            dt = max(dt, min(rung.longest_step / 2, self.survey.dt))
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

    def _is_finest(self, rung: Rung) -> bool:
        """Whether the chain is the plant itself, and the menu all that is allowed."""
        is_whole = rung.is_lattice and self.model.population is not None and not self.model.reads_time
        return is_whole and self.question.period is not None and rung.chain.menu.is_discrete

    def _is_exact(self, rung: Rung) -> bool:
        return self._is_finest(rung) and not self.objective.capacity and not self.question.is_endless

    def _keeps_capacity(self, draft: Draft) -> bool:
        return not self.objective.capacity or self.pricing.overshoot(draft.trial) <= 0

    def _cramped_inputs(self, rung: Rung, trial: Trial) -> list[str]:
        levers = rung.chain.menu.levers
        return [lever.name for lever in levers if lever.share_at_reach(trial.run.inputs[lever.name]) > MANY_PATHS]

    def _is_cramped(self, rung: Rung, trial: Trial) -> bool:
        return trial.off_grid > MANY_PATHS / 4 or bool(self._cramped_inputs(rung, trial))

    def _is_loose(self, rung: Rung, trial: Trial) -> bool:
        named = zip(self.model.coordinates, rung.chain.axes, strict=True)
        return any(axis.span.is_far_too_wide_for(trial.run.states[name]) for name, axis in named)

    def _has_settled(self, rung: Rung, coarse: Draft, fine: Draft) -> bool:
        """The two policies cost the same on common noise, and about what the recursion predicts."""
        trial, before = fine.trial, coarse.trial
        if before.run.dt != trial.run.dt:
            before = self.trials.judge(coarse.table, "refining", len(trial.costs), trial.run.dt)
        changes, allowed = trial.costs - before.costs, self.tolerance * trial.scale
        if self.objective.capacity:
            changes += self.pricing.to_gain(coarse.trial) - self.pricing.to_gain(trial)
        self._note(rung, fine, float(changes.mean()) / trial.scale if trial.scale else 0.0)
        if self._is_cramped(rung, trial) or abs(changes.mean()) > max(allowed, standard_error(changes)):
            return False
        if self.objective.capacity:
            is_tight = rung.is_lattice or self.pricing.to_gain(trial) <= 2 * allowed
            return self._keeps_capacity(coarse) and is_tight and rung.number > 1
        return abs(fine.solution.predicted - trial.cost) <= _PREDICTION_SLACK * allowed + 3 * trial.error + 1e-12

    def _note(self, rung: Rung, draft: Draft, change: float) -> None:
        size = {"nodes": math.prod(draft.table.shape[2:]), "steps": len(rung.timeline.steps)}
        costs = {"predicted": draft.solution.predicted, "cost": draft.trial.cost}
        self.history.append(size | {"inputs": len(rung.chain.menu.inputs)} | costs | {"change": change})

    def _why_unsettled(self, finer: Rung) -> str:
        last = self.history[-1]
        if math.isnan(last["change"]):
            found = "only the coarsest grid was solved"
        elif abs(last["change"]) > self.tolerance or self.objective.capacity:
            found = f"the last refinement changed its cost by {abs(last['change']):.2%}"
        else:
            found = f"its grid predicts a cost of {last['predicted']:.4g}, where simulation gives {last['cost']:.4g}"
        can_go_on = finer.fits_in_memory and finer.number < _MOST_RUNGS
        return self._not_converged(found, "Raise max_work, or loosen tolerance." if can_go_on else None)

    def _not_converged(self, found: str, mend: str | None = None) -> str:
        mend = mend or "Loosen tolerance, or compare it with plan.with_feedback()."
        return f"The policy has NOT CONVERGED, so a better one may exist: {found}. {mend}"

    def _report(self, rung: Rung, draft: Draft, doubts: list[str]) -> dict[str, Any]:
        """The figures of a fresh simulation, on noise that had no part in choosing the policy."""
        objective, refined, is_exact = self.objective, draft.trial, self._is_exact(rung)
        if objective.capacity and refined.risk > objective.risk:
            raise DesignError(self._why_not_within(refined))
        aimed_error = math.inf if is_exact or self.paths else self.tolerance * (refined.scale or 1) / 3
        wanted = min(len(refined.costs) * (refined.error / aimed_error) ** 2, self._paths_within(_PATH_STEPS_TO_REPORT))
        paths = self.paths or max(round(wanted), len(refined.costs))
        trial = self.trials.judge(draft.table, "reporting", paths, refined.run.dt)
        cost, error = self.trials.sharpened(draft.table, "reporting", trial, aimed_error)

        if trial.off_grid > MANY_PATHS:
            doubts.append(f"The policy leaves its grid on {trial.off_grid:.0%} of the paths, where it is not the best.")
        for name in self._cramped_inputs(rung, trial):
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
