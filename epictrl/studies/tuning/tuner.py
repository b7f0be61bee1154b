"""`tune`: the best values of a controller's arguments, by simulation.

Every candidate meets the same noise on the same step, so the objective is a fixed function of the arguments.
Differential evolution searches the box, which suits the jumps that counts and shares have, and Nelder and Mead's
simplex refines the best point. A feasible point beats any other, and among the rest the lesser violation wins. The
winner owes something to the noise that it was chosen on, so it is scored again on noise that it has not met.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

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

MAX_EVALUATIONS = 100_000
# Two runs differ by √2 standard errors, so about 1 in 60 fresh runs uses up this margin.
_SAFE_MARGIN = 3


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The winner of `tune`.

    Attributes:
        values: The tuned arguments.
        objective: The objective on fresh noise.
        feasible: Whether the constraints hold on fresh noise too. They held in the search.
        score: The winner's row on fresh noise, with the columns that `compare` gives.
        certificate: The winner's, if "certified" was a constraint.
        history: A row for each candidate: its values, its objective and violation, and its figures.
    """

    controller: Controller
    values: Mapping[str, float]
    objective: float
    feasible: bool
    score: pd.Series
    certificate: Certificate | None
    history: pd.DataFrame

    def __repr__(self) -> str:
        return f"<Tuning {self.controller!r}: objective {self.objective:.6g}, feasible={self.feasible}>"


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
            whose ends differ tenfold or more is searched on a logarithmic scale.
        objective: An expression in the tuned arguments and the columns of `compare`: "effort + 0.01*updates".
        constraints: Inequalities in the same names, such as "exceedance <= 0.05", or the word "certified".
        evaluations: The most candidates to try; by default 120 for each argument.
        margin: How many standard errors each inequality must have to spare in the search. The best candidate often
            lies on a constraint's edge, and without a margin fresh noise then often breaks it.
        region, risk: For the constraint "certified", as in `certify`.
        simulation: Further arguments of `simulate`. The search uses `seed`, and the last score the seed after it.
    """
    settings = {"x0": x0, "t_final": t_final, **simulation}
    scoring = Scoring(capacity=capacity, confidence=confidence, region=region, risk=risk)
    with listening():  # the winner's warnings are given at the end
        search = Search(plant, controller, over, objective, constraints, settings, scoring, margin)
    budget = checks.whole(120 * len(over) if evaluations is None else evaluations, "evaluations", 20, MAX_EVALUATIONS)
    return lambda: _find_winner(search, len(over), budget)


def _find_winner(search: Search, size: int, budget: int) -> Tuning:
    with listening():
        try:
            _minimise(search, size, budget)
        except RuntimeError as error:
            if isinstance(error.__cause__, InputError):  # SciPy wraps any ValueError of the objective in its own
                raise error.__cause__ from None
            raise
        winner = search.best
        if winner is None or winner.controller is None:
            raise DesignError(search.why_none())
        fresh = search.score(winner.values, winner.controller, seed=search.seed + 1)
    for message in (*winner.design_warnings, *fresh.warnings):
        warn(message)
    if fresh.broken:
        warn(_broken_on_fresh_noise(fresh, search.margin))
    return Tuning(
        controller=winner.controller,
        values=winner.values,
        objective=fresh.objective,
        feasible=not fresh.broken,
        score=pd.Series(fresh.columns),
        certificate=winner.certificate,
        history=pd.DataFrame([candidate.to_row() for candidate in search.tried.values()]),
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


def _minimise(search: Search, size: int, budget: int) -> None:
    """Search the unit cube. `search` itself keeps the best point."""
    from scipy import optimize
    from scipy.stats import qmc

    box, population = [(0.0, 1.0)] * size, min(max(8, 6 * size), budget // 3)
    rng = np.random.default_rng(search.seed)
    found = optimize.differential_evolution(
        search.merit,
        box,
        init=qmc.LatinHypercube(size, seed=rng).random(population),
        maxiter=max(0, math.floor(0.7 * budget / population) - 1),
        tol=0,
        polish=False,
        seed=rng,
    )
    edges = np.diag(np.where(found.x > 0.5, -1.0, 1.0) * np.clip(found.population.std(axis=0), 0.005, 0.2))
    simplex = np.vstack([found.x, found.x + edges])
    options = {"initial_simplex": simplex, "maxfev": budget - found.nfev, "xatol": 1e-6, "fatol": math.inf}
    optimize.minimize(search.merit, found.x, method="Nelder-Mead", bounds=box, options=options)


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
        paths: int | None = None,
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
