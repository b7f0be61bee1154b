"""Improve a rule on simulated paths.

The Riccati gains suit small deviations. Bounds, kinks and large noise are seen only by paths that meet them, so L-BFGS
lowers the mean cost of a draw of paths. It moves each offset, and each gain along the few directions in which those
paths differ most. Each round has a new draw, and a change is kept only if it pays on other paths, held out from all.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epictrl.controllers.optimal.feedback.dynamics import Dynamics
from epictrl.controllers.optimal.feedback.paths import Outcome, Paths, Trace
from epictrl.controllers.optimal.feedback.riccati import backward_pass, held_inputs
from epictrl.controllers.optimal.feedback.rule import SHAPES, Coordinates, Rule
from epictrl.controllers.optimal.feedback.stages import Stage
from epictrl.errors import DesignError, InputError
from epictrl.loop.law import Array

# By default a draw has as many paths as keep its record within this many numbers.
_NUMBERS_IN_A_DRAW, FEWEST_PATHS, _USUAL_PATHS = 4_000_000, 32, 1024
_MOST_NUMBERS = 60_000_000
_PATHS_FOR_A_DIRECTION, _MOST_DIRECTIONS = 64, 6
_ITERATIONS, _JUDGED_EVERY, _ROUNDS, _MOST_PRICES = 20, 5, 4, 10
_WORTH_A_ROUND = 2e-3
_SHIFT, _FIRST_MOVE, _HAIR = 1e-6, 0.1, 1e-3
# The design aims below the risk, as its own paths and steps are few.
_SHARE_OF_RISK = 0.5


class _Judged(NamedTuple):
    """A rule with its outcome on the held-out paths."""

    rule: Rule
    outcome: Outcome


class Improvement:
    def __init__(self, dynamics: Dynamics, stages: list[Stage], paths: int | None, rng: np.random.Generator) -> None:
        self._dynamics, self._stages, self._rng = dynamics, stages, rng
        steps = sum(len(stage.steps) for stage in stages)
        numbers = steps * (3 * dynamics.size + len(dynamics.units) + dynamics.noises + len(dynamics.drawn) + 1)
        paths = paths or int(np.clip(_NUMBERS_IN_A_DRAW // numbers, FEWEST_PATHS, _USUAL_PATHS))
        if paths * numbers > _MOST_NUMBERS:
            raise InputError(
                f"{paths:,} paths of {steps:,} steps would need more than the design's limit of 2 GB on this plant. "
                "Use fewer paths, a longer period or a shorter horizon."
            )
        self.pairs = paths // 2
        self._held_out = Paths(dynamics, stages, 2 * self.pairs, rng)
        self._cost_size = _size_of_cost(dynamics)
        # At first, passing a limit by 1% throughout costs as much as the plan.
        self._price = 100 * self._cost_size / dynamics.problem.t_final if dynamics.is_risky else 0.0

    def best_rule(self, risk: float) -> Rule:
        """Each shape of coordinates gets a round, and the best goes on. Then the excess is priced to keep `risk`."""
        paths = self._draw()
        best = min((self._round(start, paths) for start in self._starts()), key=self._mean)
        if not np.isfinite(self._mean(best)):
            raise DesignError(
                "Under every feedback that was tried, some noisy paths blew up or had no defined cost. Shorten the "
                "period, widen the bounds, or guard the cost's divisions and logarithms against an empty compartment."
            )
        best = self._settled(best)
        for _ in range(_MOST_PRICES):
            too_many = np.mean(best.outcome.excesses > 0) / (_SHARE_OF_RISK * risk)
            if too_many <= 1:
                break
            self._price *= np.clip(too_many, 1.5, 4)  # at the optimum, the chance is about inverse to the price
            best = self._round(best, self._draw())
        return best.rule

    def _starts(self) -> Iterator[_Judged]:
        """In each shape, the best of the Riccati gains, a third of them, and none."""
        dynamics, stages = self._dynamics, self._stages
        centres, plain = dynamics.planned(np.array([stage.start for stage in stages])), held_inputs(dynamics, stages)
        commands, slopes = backward_pass(dynamics, stages, self._cost_size, self._price)
        shifts = _SHIFT * dynamics.sizes * (dynamics.floor == 0)
        for shape in SHAPES if shifts.any() else SHAPES[:1]:
            rules = [
                Rule.through(Coordinates(shape, shifts), centres, plain + share * (commands - plain), share * slopes)
                for share in (1, 1 / 3, 0)
            ]
            yield min(map(self._judged, rules), key=self._mean)

    def _settled(self, best: _Judged) -> _Judged:
        for _ in range(_ROUNDS):
            before, best = self._mean(best), self._round(best, self._draw())
            if not before - self._mean(best) > _WORTH_A_ROUND * abs(before):
                break
        return best

    def _round(self, start: _Judged, paths: Paths) -> _Judged:
        from scipy.optimize import minimize

        moves = _Moves(self._dynamics, paths, start.rule, self._price, self._cost_size)
        judged, iterations = [start], itertools.count(1)

        def watch(move: Array) -> None:
            if next(iterations) % _JUDGED_EVERY == 0:
                judged.append(self._judged(moves.rule(move)))
                if not self._mean(judged[-1]) < self._mean(judged[-2]):
                    raise StopIteration  # further iterates would fit the draw's own noise

        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "maxcor": _ITERATIONS, "ftol": 1e-6, "gtol": 0}
        found = minimize(moves.cost, moves.none, jac=True, method="L-BFGS-B", callback=watch, options=options)
        if found.nit % _JUDGED_EVERY:
            judged.append(self._judged(moves.rule(found.x)))
        best = min(judged, key=self._mean)
        return best if self._pays(best, start) else start

    def _pays(self, new: _Judged, old: _Judged) -> bool:
        """By more than two standard errors. Mirrored paths count as one."""
        if not np.isfinite(self._mean(old)):
            return True
        savings = (old.outcome.totals(self._price) - new.outcome.totals(self._price)).reshape(2, -1).mean(axis=0)
        return bool(savings.mean() > 2 * savings.std() / np.sqrt(len(savings)))

    def _draw(self) -> Paths:
        return Paths(self._dynamics, self._stages, self.pairs, self._rng)

    def _judged(self, rule: Rule) -> _Judged:
        return _Judged(rule, self._held_out.run(rule))

    def _mean(self, judged: _Judged) -> float:
        return float(judged.outcome.totals(self._price).mean())


class _Moves:
    """The changes of a rule that one round may make, scaled so that each moves an input about as far."""

    def __init__(self, dynamics: Dynamics, paths: Paths, rule: Rule, price: float, cost_size: float) -> None:
        self._paths, self._price, self._cost_size = paths, price, cost_size
        self._scale = _FIRST_MOVE * dynamics.units[:, None]
        traced = paths.trace(rule, price)
        self._rule = _freed(dynamics, rule, traced)
        features = np.nan_to_num(traced.features, posinf=0, neginf=0)
        self._centres = features.mean(axis=1)
        self._directions = np.array([_directions(each) for each in features])
        self._shape = (*rule.offsets.shape, 1 + self._directions.shape[2])
        self.none = np.zeros(np.prod(self._shape))

    def rule(self, move: Array) -> Rule:
        scaled = move.reshape(self._shape) * self._scale
        gains = scaled[:, :, 1:] @ self._directions.transpose(0, 2, 1)
        offsets = scaled[:, :, 0] - np.einsum("kij,kj->ki", gains, self._centres)
        return replace(self._rule, offsets=self._rule.offsets + offsets, gains=self._rule.gains + gains)

    def cost(self, move: Array) -> tuple[float, Array]:
        """The paths' mean total, and its slope by the move."""
        traced = self._paths.trace(self.rule(move), self._price)
        by_command = traced.by_command.transpose(0, 2, 1) / len(traced.totals)
        by_offset = by_command.sum(axis=2, keepdims=True)
        by_gain = by_command @ traced.features - by_offset * self._centres[:, None]
        slope = (np.concatenate([by_offset, by_gain @ self._directions], axis=2) * self._scale).ravel()
        total = traced.totals.mean()
        if not np.isfinite(total + slope.sum()):
            return 1e6, self.none
        return total / self._cost_size, slope / self._cost_size


def _directions(features: Array) -> Array:
    """The principal directions of the paths' features, as columns along which their variance is at most 1."""
    paths, size = features.shape
    spreads = np.hypot(features.std(axis=0), 1e-4 * features.mean(axis=0)) + 1e-100
    standard = np.nan_to_num((features - features.mean(axis=0)) / spreads)
    variances, vectors = np.linalg.eigh(standard.T @ standard / paths)
    kept = slice(size - min(size, _MOST_DIRECTIONS, max(paths // _PATHS_FOR_A_DIRECTION, 1)), size)
    varies = standard.std(axis=0) > 1e-6
    return (varies / spreads)[:, None] * vectors[:, kept] / np.sqrt(np.abs(variances[kept]) + 0.01)


def _freed(dynamics: Dynamics, rule: Rule, traced: Trace) -> Rule:
    """Where a bound stops every path's command, no slope can move it. If some would gain by leaving, bring it back.

    The move is as far as lets the tenth of the paths that are nearest leave the bound, if those gain together.
    """
    offsets = rule.offsets.copy()
    for bound, inwards in ((dynamics.problem.lower, 1), (dynamics.problem.upper, -1)):
        beyond = inwards * (bound - traced.commands)
        reach = np.quantile(np.nan_to_num(beyond), 0.1, axis=1) + _HAIR * dynamics.units
        gains = inwards * np.sum(traced.by_input * (beyond <= reach[:, None]), axis=1) < 0
        offsets += np.where(gains & (beyond.min(axis=1) >= 0), inwards * reach, 0)
    return replace(rule, offsets=offsets)


def _size_of_cost(dynamics: Dynamics) -> float:
    """The integral of |L| on the plan's course, plus |phi|."""
    model = dynamics.problem.expressions
    running, terminal = np.abs(dynamics.course.values([model.cost, model.terminal_cost])).T
    return float(np.trapezoid(running, dynamics.course.plan.time) + terminal[-1]) or 1.0
