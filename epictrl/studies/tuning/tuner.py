"""`tune`: the best values of a controller's arguments, by simulation.

Every candidate meets the same noise on the same step, so the objective is a fixed function of the arguments. The winner
owes something to the noise that it was chosen on, so it is scored again on noise that it has not met, and each
constraint on a chance is put to as many further paths as it takes to decide it.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epictrl.assurance.bounds import Status
from epictrl.certificates.certificate import Certificate
from epictrl.controllers.base import Controller, Ranges
from epictrl.controllers.steps import first_step, in_two_steps
from epictrl.errors import DesignError, InputError, warn
from epictrl.model import Plant, checks
from epictrl.model.calendar import Moment
from epictrl.model.plant import Start
from epictrl.studies.listening import listening
from epictrl.studies.spec.design import Design
from epictrl.studies.spec.scoring import Scoring
from epictrl.studies.statistics import Capacity
from epictrl.studies.tuning.candidates import Candidate, Search
from epictrl.studies.tuning.chances import Decision
from epictrl.studies.tuning.optimisers import minimise

MAX_EVALUATIONS = 100_000
# Two runs differ by √2 standard errors, so about 1 in 60 fresh runs uses up this margin.
_SAFE_MARGIN = 3
AUTO = "auto"
# Chosen paths: so many that this many would be broken at the limit, within these ends.
_BROKEN_AT_THE_LIMIT, _FEWEST_PATHS, _MOST_PATHS = 100, 1000, 100_000
_ATTEMPTS, _MOST_DECIDING = 3, 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The winner of `tune`.

    Attributes:
        values: The tuned arguments.
        objective: The objective on fresh noise.
        feasible: Whether the constraints hold on fresh noise too. They held in the search. A chance that was
            decided counts by that decision.
        score: The winner's row on fresh noise, with the columns that `compare` gives.
        certificate: The winner's, if "certified" was a constraint.
        history: A row for each candidate of the last search: its values, its objective and violation, and its figures.
        chances: For each constraint on a chance, by its text, what further fresh paths decided.
    """

    controller: Controller
    values: Mapping[str, float]
    objective: float
    feasible: bool
    score: pd.Series
    certificate: Certificate | None
    history: pd.DataFrame
    chances: Mapping[str, Decision] = field(default_factory=dict)

    @property
    def status(self) -> Status | None:
        """Of the constraints on a chance together: "passed", "failed" or "undecided". None if there is none."""
        return _overall(self.chances)

    def __repr__(self) -> str:
        status = f", chances {self.status}" if self.status else ""
        return f"<Tuning {self.controller!r}: objective {self.objective:.6g}, feasible={self.feasible}{status}>"


@in_two_steps
def tune(
    plant: Plant,
    controller: Controller | Design,
    over: Ranges,
    objective: str,
    x0: Start | None = None,
    t_final: Moment | None = None,
    *,
    constraints: Sequence[str] = (),
    capacity: Capacity | None = None,
    confidence: float = 0.95,
    region: Ranges | None = None,
    evaluations: int | None = None,
    margin: float = 0.0,
    risk: float = 0.05,
    **simulation: Any,
) -> Callable[[], Tuning]:
    """Minimise `objective` over some of the controller's arguments. Raises `DesignError` if no candidate is feasible.

    Args:
        over: The range (low, high) of each argument, such as {"gain": (1, 4), "period": (0.05, 2)}. A positive range
            whose ends differ tenfold or more is searched on a logarithmic scale. A * stands for many
            entries or parameters, as in "gain.0.*", "inputs.u.*.1" or "k*".
        objective: An expression in the tuned arguments and the columns of `compare`: "effort + 0.01*updates".
        constraints: Inequalities in the same names, such as "exceedance <= 0.05", or the word "certified".
        evaluations: The most candidates to try; by default 120 for each argument.
        margin: How many standard errors each inequality must have to spare in the search. The best candidate often
            lies on a constraint's edge, and without a margin fresh noise then often breaks it.
        region, risk: For the constraint "certified", as in `certify`.
        simulation: Further arguments of `simulate`. The search uses `seed`, and the last score the seed after it.
            With a constraint on `exceedance` or `extinct`, leave `paths` out or give "auto": the paths and the margin
            are then chosen, and raised if need be, so that fresh paths can show that the chance is kept.

    Returns:
        The winner, with its figures on fresh noise. A constraint that is broken or undecided there gives a warning.
    """
    paths = simulation.pop("paths", None)
    is_auto = isinstance(paths, str) and paths == AUTO
    settings = {"x0": x0, "t_final": t_final, "paths": None if is_auto else paths, **simulation}
    scoring = Scoring(capacity=capacity, confidence=confidence, region=region, risk=risk)
    with listening():  # the winner's warnings are given at the end
        search = Search(plant, controller, over, objective, constraints, settings, scoring, margin)
        chooses_paths = (is_auto or (paths is None and bool(search.chances))) and search.has_fresh_paths
    wanted = 120 * len(search.box) if evaluations is None else evaluations
    budget = checks.whole(wanted, "evaluations", 20, MAX_EVALUATIONS)
    return lambda: _find_winner(search, budget, confidence, chooses_paths)


class _Attempt(NamedTuple):
    """A search that found a winner."""

    winner: Candidate
    fresh: Candidate
    chances: dict[str, Decision]
    history: list[Candidate]
    settled: bool


def _find_winner(search: Search, budget: int, confidence: float, chooses_paths: bool) -> Tuning:
    with listening():
        if chooses_paths:
            found = _until_decided(search, budget, confidence)
        else:
            found = _attempt(search, budget, search.box.as_given(), confidence, 0)
    if found is None or found.winner.controller is None:
        raise DesignError(search.why_none())
    winner, fresh, chances = found.winner, found.fresh, found.chances
    for message in (*winner.design_warnings, *fresh.warnings):
        warn(message)
    if not found.settled:
        warn(f"The search was still gaining when its {budget:,} evaluations ran out. Raise evaluations.")
    if chooses_paths:  # one more draw of the search's size cannot overrule a decision
        fresh.broken = [x for x in fresh.broken if x.text not in chances or chances[x.text].status != "passed"]
    if fresh.broken:
        warn(_broken_on_fresh_noise(fresh, search.margin))
    for text, decision in chances.items():
        if decision.status != "passed":
            warn(_not_passed(text, decision, chooses_paths))
    return Tuning(
        controller=found.winner.controller,
        values=winner.values,
        objective=fresh.objective,
        feasible=not fresh.broken and _overall(chances) != "failed",
        score=pd.Series(fresh.columns),
        certificate=winner.certificate,
        history=pd.DataFrame([candidate.to_row() for candidate in found.history]),
        chances=chances,
    )


def _until_decided(search: Search, budget: int, confidence: float) -> _Attempt | None:
    """Search with more paths and more room each time, until the chances are shown to be kept."""
    least = min((chance.risk for chance in search.chances if chance.risk > 0), default=1.0)
    paths = min(max(round(_BROKEN_AT_THE_LIMIT / least), _FEWEST_PATHS), _MOST_PATHS)
    margin, start, found = _SAFE_MARGIN, search.box.as_given(), None
    for number in range(_ATTEMPTS):
        search.restart(paths, margin)
        # Each attempt is one more chance of a false pass, so they share the doubt that is allowed.
        latest = _attempt(search, budget, start, 1 - (1 - confidence) / _ATTEMPTS, number)
        found = latest or found
        if latest is None and search.needs_more_paths:
            paths *= 4
        elif latest is None or _overall(latest.chances) in ("passed", None) or not _can_pass(search):
            break
        else:
            paths, margin, start = 2 * paths, 2 * margin, search.box.point(latest.winner.values)
    return found


def _can_pass(search: Search) -> bool:
    """No number of paths shows that a chance is 0."""
    return all(chance.risk > 0 for chance in search.chances)


def _attempt(search: Search, budget: int, start: np.ndarray, confidence: float, number: int) -> _Attempt | None:
    settled, winner = minimise(search, budget, start), search.best
    if winner is None or (controller := winner.controller) is None:
        return None
    fresh = search.score(winner.values, controller, fresh=True)

    @functools.cache
    def batch(index: int, paths: int) -> Mapping[str, float]:
        """On seeds after the search's and the score's, and apart from another attempt's."""
        return search.run(controller, search.seed + 2 + _ATTEMPTS * index + number, paths)["columns"]

    # Deciding may take as many paths as the whole search did.
    most = min(search.paths * max(len(search.tried), 20), _MOST_DECIDING)
    chances = {}
    if search.has_fresh_paths:
        chances = {x.constraint.text: x.decide(batch, confidence, search.paths, most) for x in search.chances}
    elif search.is_random:
        chances = {x.constraint.text: Decision("undecided", math.nan, 0.0, 1.0, 0) for x in search.chances}
    return _Attempt(winner, fresh, chances, list(search.tried.values()), settled)


def _overall(chances: Mapping[str, Decision]) -> Status | None:
    worst_first: tuple[Status, ...] = ("failed", "undecided", "passed")
    return next((status for status in worst_first if any(x.status == status for x in chances.values())), None)


def _not_passed(text: str, decision: Decision, chose_paths: bool) -> str:
    opening = f"On fresh noise {text!r} {'fails' if decision.status == 'failed' else 'is undecided'}"
    if not decision.paths:
        return f"{opening}: values that are given path by path cannot be drawn anew. Give their distribution."
    mend = "Loosen it, or tune fewer arguments." if chose_paths else f'Give paths = "{AUTO}", which leaves enough room.'
    return (
        f"{opening}: {decision.paths:,} paths give {decision.share:.4g}, and put the chance between {decision.low:.4g} "
        f"and {decision.high:.4g}. {mend}"
    )


def _broken_on_fresh_noise(fresh: Candidate, margin: float) -> str:
    opening = f"On fresh noise the tuned controller breaks {fresh.breaches()}."
    if fresh.columns["paths"] == 1:
        return f"{opening} It was tuned on one path. Use many paths, and margin = {_SAFE_MARGIN}."
    wider = max(_SAFE_MARGIN, math.ceil(1.5 * margin))
    return (
        f"{opening} The search left too little room for sampling error. Tune with margin = {wider}, which leaves "
        f"{wider} standard errors; more paths then make that room cost less."
    )


class Tuned:
    """Tuning as a design, for a study's [controllers.NAME.tune]. The study's own run is then the fresh noise."""

    inherits = (
        "x0",
        "t_final",
        "paths",
        "seed",
        "dt",
        "method",
        "integrals",
        "uncertain",
        "observation",
        "extinct_below",
    )

    @staticmethod
    @in_two_steps
    def design(
        plant: Plant,
        controller: Controller | Design,
        over: Ranges,
        objective: str,
        constraints: Sequence[str] = (),
        capacity: Capacity | None = None,
        confidence: float = 0.95,
        region: Ranges | None = None,
        evaluations: int | None = None,
        x0: Start | None = None,
        t_final: float | None = None,
        paths: int | str | None = None,
        seed: int = 0,
        dt: float | None = None,
        method: str | None = None,
        integrals: Mapping[str, str] | None = None,
        uncertain: Any = None,
        observation: Any = None,
        extinct_below: float | None = None,
        margin: float = 0.0,
        risk: float = 0.05,
    ) -> Callable[[], Controller]:
        arguments = dict(locals())
        if controller is None:
            raise InputError("No control has nothing to tune. Give the controller a type.")
        search = first_step(tune, **{**arguments, "seed": checks.whole(seed, "seed", 0) + 1})
        return lambda: search().controller
