"""SciPy's optimisers on the unit cube. The `Search` itself keeps the best candidate.

A few arguments are searched widely, by differential evolution, which suits the jumps that counts and shares have, and
Nelder and Mead's simplex refines the best point. With tens of arguments neither gets anywhere. Then COBYQA fits
quadratic models over wide steps, which see past small jumps, and SLSQP follows the slopes from there.
"""

import contextlib
import itertools
import math
from collections.abc import Mapping

import numpy as np

from epictrl.errors import InputError
from epictrl.studies.tuning.candidates import Candidate, Search

_FEW = 8
_WORTH_ANOTHER_TURN, _WORTH_A_WARNING = 1e-3, 1e-2
# A candidate without figures counts as this bad, and each inequality is aimed at with this to spare.
_FAILED, _SPARE = 20.0, 1e-5


def minimise(search: Search, budget: int, start: np.ndarray) -> bool:
    """Try at most `budget` candidates. False if a search of many arguments was still gaining when they ran out."""
    rng = np.random.default_rng(search.seed)
    try:
        if len(search.box) > _FEW:
            return _Descent(search, budget).run(start, rng)
        _evolve(search, budget, rng)
    except RuntimeError as error:
        if isinstance(error.__cause__, InputError):  # SciPy wraps any ValueError of the objective in its own
            raise error.__cause__ from None
        raise
    return True


def _evolve(search: Search, budget: int, rng: np.random.Generator) -> None:
    from scipy import optimize
    from scipy.stats import qmc

    def merit(point: np.ndarray) -> float:
        return search.candidate(point).merit()

    size = len(search.box)
    box, population = [(0.0, 1.0)] * size, min(max(8, 6 * size), budget // 3)
    found = optimize.differential_evolution(
        merit,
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
    optimize.minimize(merit, found.x, method="Nelder-Mead", bounds=box, options=options)


class _Spent(Exception):
    """Every candidate of the budget has been tried."""


class _Descent:
    """Local searches from the best of a few starts."""

    def __init__(self, search: Search, budget: int) -> None:
        self._search, self._budget, self._size = search, budget, len(search.box)
        self._level, self._scale = 0.0, 1.0

    def run(self, start: np.ndarray, rng: np.random.Generator) -> bool:
        wide = {"initial_tr_radius": 0.25, "final_tr_radius": 5e-3, "maxfev": self._budget}
        fine = {"eps": 1e-5, "ftol": 1e-7, "maxiter": 30}
        with contextlib.suppress(_Spent):
            self._screen(start, rng)
            # Each method stalls where the other may not, so they take turns until two in a row gain nothing.
            idle = 0
            for method, options in itertools.cycle([("COBYQA", wide), ("SLSQP", fine)]):
                idle = 0 if self._gains(method, options) else idle + 1
                if idle == 2:
                    return True
                wide["initial_tr_radius"] = 0.1
        late = list(self._search.tried.values())[: -self._budget // 4]
        return not self._is_gain(self._leader(), min(late, key=Candidate.merit), _WORTH_A_WARNING)

    def _screen(self, start: np.ndarray, rng: np.random.Generator) -> None:
        """Try the start, all arguments alike, and some random points. Their spread is the objective's scale."""
        from scipy.stats import qmc

        alike = np.linspace(0, 1, 5)[:, None] * np.ones(self._size)
        points = [start, *alike, *qmc.LatinHypercube(self._size, seed=rng).random(self._size // 2)]
        objectives = np.array([self._candidate(point).objective for point in points])
        if len(objectives := objectives[np.isfinite(objectives)]):
            self._level = float(objectives.min())
            self._scale = float(np.median(objectives) - self._level or np.ptp(objectives) or 1.0)

    def _gains(self, method: str, options: Mapping[str, float]) -> bool:
        """Run this method from the leader."""
        from scipy import optimize

        before = self._leader()
        limits = [optimize.NonlinearConstraint(self._excesses, -np.inf, -_SPARE)] if before.excesses else []
        box = self._search.box
        found = optimize.minimize(
            self._objective,
            box.point(before.values),
            method=method,
            bounds=[(0.0, 1.0)] * self._size,
            constraints=limits,
            options=dict(options),
        )
        self._step_inside(found.x)
        return self._is_gain(self._leader(), before, _WORTH_ANOTHER_TURN)

    def _step_inside(self, point: np.ndarray) -> None:
        """A method may end just outside a constraint. Then bisect the way from there to the leader."""
        inside = self._search.box.point(self._leader().values)
        if self._candidate(point).feasible or not self._leader().feasible:
            return
        for _ in range(8):
            middle = (point + inside) / 2
            point, inside = (point, middle) if self._candidate(middle).feasible else (middle, inside)

    def _is_gain(self, new: Candidate, old: Candidate, share: float) -> bool:
        if old.feasible and old.is_scored:
            return old.objective - new.objective > share * max(abs(old.objective), share * self._scale)
        return new.merit() < old.merit() - share

    def _leader(self) -> Candidate:
        return self._search.best or min(self._search.tried.values(), key=Candidate.merit)

    def _candidate(self, point: np.ndarray) -> Candidate:
        if len(self._search.tried) >= self._budget:
            raise _Spent
        return self._search.candidate(np.nan_to_num(point, nan=0.5))

    def _objective(self, point: np.ndarray) -> float:
        candidate = self._candidate(point)
        if not candidate.is_scored or candidate.unproved:
            return _FAILED
        return math.asinh((candidate.objective - self._level) / self._scale)

    def _excesses(self, point: np.ndarray) -> np.ndarray:
        candidate = self._candidate(point)
        excesses = candidate.excesses or [math.nan] * len(self._leader().excesses)
        return np.nan_to_num(np.arcsinh(excesses), nan=_FAILED, posinf=_FAILED, neginf=-_FAILED)
