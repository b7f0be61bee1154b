"""From a risk to a margin, by simulating the very loop that is to run.

No formula gives the chance of a breach over a whole run, for a controller that saturates and a plant that is not
linear. So pilot paths, on noise of their own, are run with one margin after another until about the right share break.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import sympy as sp

from epictrl.assurance.bounds import Tally
from epictrl.assurance.draws import own_seed
from epictrl.assurance.question import Question
from epictrl.assurance.trial import Trial
from epictrl.loop.law import Callback
from epictrl.simulation.setup import FEWEST_STEPS, Setup
from epictrl.simulation.step_size import choose_step

LEAST_MEASURED_RISK = 0.01
_BREACHES = 32
"""A full trial has so many paths that this many would break at the risk."""
_FEWEST, _AIM, _MOST = 0.4, 0.6, 0.75
"""The breaches that a margin is accepted with, as shares of that. They leave room for the trial's own luck."""
_FIRST_MARGIN, _LARGEST_MARGIN, _CLOSE = 2.5, 20.0, 0.03
_MOST_TRIALS = 10
_ROUNDING = 1e-6


class Calibration(NamedTuple):
    margin: float
    notes: tuple[str, ...] = ()


class Pilots(Trial):
    """The run's loop, which is broken where an excess is positive, watched as `assure` watches a capacity."""

    def __init__(self, setup: Setup, excesses: Sequence[tuple[sp.Expr, float]], start: Callable[[float], Callback]):
        """Each excess comes with its size. `start` gives the callback for a margin."""
        self._margin = 0.0
        law = dataclasses.replace(setup.law, callback=lambda: start(self._margin))
        question = Question(
            plant=setup.plant.with_start(setup.start),
            controller=law,
            t_final=setup.t_final,
            capacity={},
            require=(),
            risk=0.0,
            confidence=0.0,
            paths=0,
            seed=0,
            dt=choose_step(dataclasses.replace(setup, dt=setup.t_final / FEWEST_STEPS, integrals={})),
            method=setup.method,
            integrals={},
            extinct_below=None,
            observation=setup.observation,
            uncertain=setup.uncertain,
        )
        super().__init__(question, setup.threads)
        for excess, size in excesses:
            self._watch(excess, _ROUNDING * size)

    def broken(self, margin: float, batch: int, paths: int) -> int:
        self._margin = margin
        return int(self.run(own_seed("MPC", batch), paths).broken.sum())


def calibrate(broken: Callable[[float, int, int], int], risk: float) -> Calibration:
    """`broken(margin, batch, paths)` counts the breaches in a batch of paths, which are the same for every margin."""
    measured = max(risk, LEAST_MEASURED_RISK)
    tried: dict[float, Tally] = {}
    margin: float | None = _FIRST_MARGIN
    while margin is not None and len(tried) < _MOST_TRIALS:
        tried[margin] = _trial(broken, margin, measured)
        margin = _next_margin(tried, measured)

    if passed := [each for each, tally in tried.items() if _share(tally) <= _MOST * measured]:
        if risk == measured:
            return Calibration(min(passed))
        note = (
            f"MPC measured its margin for a risk of {measured:g}, and widened it for {risk:g} as if the tail were "
            "normal. That is not checked; assure can check it."
        )
        return Calibration(min(passed) + _quantile(risk) - _quantile(measured), (note,))
    # More caution than helps would only cost.
    least = min(tried.values(), key=_share)
    margin = min(each for each, tally in tried.items() if _share(tally) <= 1.1 * _share(least))
    note = (
        f"MPC cannot be sure to keep its constraints with a risk of {risk:g}. With the best margin that it found, "
        f"{margin:.3g} standard deviations, {tried[margin].broken:,} of {tried[margin].paths:,} trial paths broke one. "
        "Allow stronger inputs, sample more often, look further ahead, or accept a higher risk."
    )
    return Calibration(margin, (note,))


def _trial(broken: Callable[[float, int, int], int], margin: float, risk: float) -> Tally:
    """Double the paths up to a full trial, unless the margin is plainly too small or too large before."""
    tally, full = Tally(0, 0), math.ceil(_BREACHES / risk)
    for batch, paths in enumerate(math.ceil(full / share) for share in (8, 4, 2, 1)):
        tally = Tally(tally.broken + broken(margin, batch, paths - tally.paths), paths)
        most = _MOST * risk * paths
        if tally.broken > most + 1.5 * math.sqrt(most) or (batch == 2 and tally.broken <= 1 and margin > 0):
            break
    return tally


def _next_margin(tried: dict[float, Tally], risk: float) -> float | None:
    """By interpolating the normal quantile of the breaches, which is nearly linear in the margin. None to stop."""
    enough = min((each for each, tally in tried.items() if _share(tally) <= _MOST * risk), default=math.inf)
    short = max((each for each in tried if each < enough), default=-math.inf)
    if enough == 0 or short >= _LARGEST_MARGIN or enough - short < _CLOSE * (1 + max(short, 0)):
        return None
    if enough < math.inf and _share(tried[enough]) >= _FEWEST * risk:
        return None

    def shortfall(margin: float) -> float:
        broken, paths = tried[margin]
        return _quantile(_AIM * risk) - _quantile((broken + 0.5) / (paths + 1))

    # Until the margin is bracketed, each stride is bolder than the last.
    boldness = 1.6 ** (len(tried) - 1)
    if enough == math.inf:
        return min(short + boldness * max(shortfall(short), 0.1), _LARGEST_MARGIN)
    if short == -math.inf:
        return max(enough + boldness * min(shortfall(enough), -0.1), 0.0)
    share = shortfall(short) / max(shortfall(short) - shortfall(enough), 1e-9)
    return short + min(max(share, 0.2), 0.8) * (enough - short)


def _share(tally: Tally) -> float:
    return tally.broken / tally.paths


def _quantile(chance: float) -> float:
    """The standard normal value that is passed with this chance."""
    return -NormalDist().inv_cdf(chance)
