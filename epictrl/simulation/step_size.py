"""The default step.

It follows from the loop's rates along a few pilot paths. The pilot has its own seed and size, so the step depends on
neither the run's seed nor its number of paths.
"""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from epictrl.errors import SimulationError
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Array
from epictrl.loop.observation import Observation
from epictrl.model import symbol
from epictrl.simulation.engine import Engine
from epictrl.simulation.randomness import Uncertain, draw_unchecked
from epictrl.simulation.rates import Rates, fastest_at_extremes, rates_along, rates_at_start
from epictrl.simulation.setup import Setup

_PILOT_PATHS = 8
_PILOT_DRAWS = 4096
_PILOT_ROUNDS = 5
_MOST_STEPS = 5_000_000
_AFFORDABLE_STEPS = 20_000
_STEPS_IN_A_DRAWN_PULSE = 50

# The step times the rate. An event is seen only at the next step, so triggers need shorter ones.
_ACCURATE, _FIRST_ORDER_OR_EVENTS, _STABLE = 0.1, 0.01, 0.5
_DAMPING_LOST = 0.02
"""The share of an oscillation's damping that the scheme's own amplification may cancel."""


def choose_step(setup: Setup, coarser: float = 1) -> float:
    """A step no longer than `setup.dt`. For the adaptive method it is only a cap, so that no pulse is missed.

    Where accuracy limits the step, and not stability, it is `coarser` times the usual one.
    """
    time_rate = setup.loop.time.fastest_rate(setup.numbers, setup.t_final)
    if setup.adaptive:
        return min(setup.dt, _STABLE / time_rate) if time_rate else setup.dt
    pilot = _pilot(setup)
    engine = Engine(pilot)
    step = min(_step_for(rates_at_start(engine), time_rate, setup, coarser), _step_for_drawn_switches(engine))
    if setup.loop.is_pure_jump:
        return _in_step_with_clock(min(setup.dt, _step_for_drawn_switches(engine)), setup.law.period)
    finished = None
    for _ in range(_PILOT_ROUNDS):
        engine = Engine(dataclasses.replace(pilot, dt=step))
        try:
            engine.run()
            finished = engine
            shorter = max(_step_for(rates_along(engine), time_rate, setup, coarser), _rounded(step / 20, setup))
        except SimulationError:
            if engine.faults.any():
                break  # no shorter step mends an event
            shorter = _rounded(step / 10, setup)
        # A pilot on a far too long step strays, and its rates with it; so shorten by stages and look again.
        settled, step = shorter > step / 3, min(step, shorter)
        if settled:
            break
    if finished is not None and (fastest := fastest_at_extremes(finished, _many_draws(setup))):
        step = min(step, _rounded(_STABLE / fastest, setup))
    return _in_step_with_clock(step, setup.law.period)


def _uncertain_for(paths: int, uncertain: Uncertain) -> Uncertain:
    """Values that were given path by path are replaced by their quantiles, from the least to the greatest."""
    if not isinstance(uncertain, Mapping):
        return uncertain
    shares = np.linspace(0, 1, paths)
    return {
        name: np.quantile(each, shares) if isinstance(each, np.ndarray) else each for name, each in uncertain.items()
    }


def _many_draws(setup: Setup) -> dict[str, Array]:
    """The pilot's few paths would miss a distribution's tails, where the step must still be stable."""
    return draw_unchecked(_uncertain_for(_PILOT_DRAWS, setup.uncertain), setup.plant, 0, _PILOT_DRAWS)


def _pilot(setup: Setup) -> Setup:
    return dataclasses.replace(
        setup,
        closed=ClosedLoop(
            setup.plant, dataclasses.replace(setup.law, callback=None), Observation(streams=setup.observation.streams)
        ),
        paths=_PILOT_PATHS,
        keep=_PILOT_PATHS,
        seed=0,
        asked_times=None,
        uncertain=_uncertain_for(_PILOT_PATHS, setup.uncertain),
        threads=1,
    )


def _step_for(rates: Rates, time_rate: float, setup: Setup, coarser: float) -> float:
    first_order = setup.method != "heun" or setup.plant.demographic_noise
    share = (
        _FIRST_ORDER_OR_EVENTS if first_order or setup.law.triggered or setup.loop.has_unforeseen_events else _ACCURATE
    )
    fastest, followed = max(rates.fastest, 1e-300), max(rates.followed, time_rate, 1e-300)
    if regimes := setup.plant.regimes:
        fastest = max(fastest, max(map(sum, regimes.rates)) * share / _ACCURATE)
    # In a long run a stiff mode need only be stable.
    relaxed = 0 if setup.law.triggered else min(_STABLE / fastest, setup.t_final / _AFFORDABLE_STEPS)
    share = min(share * coarser, _STABLE)
    step = min(setup.dt, share / followed, max(share / fastest, relaxed))
    if speed := abs(rates.oscillation):
        # In a step h, Euler's scheme gains (speed h)^2 in squared amplitude, and Heun's (speed h)^4 / 4.
        allowed = 2 * _DAMPING_LOST * (abs(rates.oscillation.real) + 1 / setup.t_final) / speed
        step = min(step, (4 * allowed) ** (1 / 3) / speed if setup.method == "heun" else allowed / speed)
    return _rounded(step, setup)


def _step_for_drawn_switches(engine: Engine) -> float:
    """Switches at uncertain times differ from path to path, so they cannot cut the steps and must be resolved."""
    setup = engine.setup
    if not setup.loop.blueprint.drawn:
        return math.inf
    values = setup.numbers | {symbol(name): draws[0] for name, draws in engine.draws.items()}
    times = setup.loop.drawn_time.switch_times(values, setup.t_final)
    if np.array_equal(times, setup.loop.time.switch_times(values, setup.t_final)):
        return math.inf
    gaps = np.diff([0, *times, setup.t_final])
    return _rounded(gaps[gaps > 1e-9 * setup.t_final].min() / _STEPS_IN_A_DRAWN_PULSE, setup)


def _rounded(step: float, setup: Setup) -> float:
    return round_down(max(step, setup.t_final / _MOST_STEPS))


def round_down(step: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    exponent = math.floor(math.log10(step) + 1e-9)
    return max(value for digit in (1, 2, 5) if (value := float(f"{digit}e{exponent}")) <= step * (1 + 1e-8))


def _in_step_with_clock(step: float, period: float | None) -> float:
    """The longest step up to this one that divides the period, or is a multiple of it."""
    if period is None:
        return step
    return period / math.ceil(period / step - 1e-9) if period > step else period * min(step // period, 64)
