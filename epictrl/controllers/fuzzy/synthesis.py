"""From design aims to gains that satisfy the theorem's inequalities exactly."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.controllers.fuzzy.program import Program, Solution
from epictrl.controllers.fuzzy.theorem import Unknowns, holds_exactly
from epictrl.controllers.fuzzy.units import Units
from epictrl.errors import DesignError
from epictrl.loop.law import Array

_ETAS = (0.05, 0.002, 0.5)
"""η times the loop's fastest rate, in the order tried."""
_RATE_RESERVE = 1.02
"""The theorem leaves out the sliding variable, whose noise costs the certificate a little of the rate."""
_CAP_RESERVE = 0.995
_PRICES = (1e-8, 1e4)
_LEAST_MARGIN = 1e-7


@dataclass(frozen=True)
class Aims:
    """`spread` names the states to hold still; where it is empty, a moderate design favours the `infected`."""

    decay_rate: float
    max_gain: float | None
    spread: Sequence[str]
    infected: Sequence[str]


def synthesise(
    model: TakagiSugeno, aims: Aims, eta: float | None, phi: Sequence[float] | None, solver: str | None
) -> Unknowns:
    units = Units.of(model, aims.decay_rate)
    fastest = max(units.rate, aims.max_gain * np.abs(model.B).max() if aims.max_gain and aims.spread else 0.0)
    etas = [eta] if eta else [float(f"{each / fastest:.1g}") for each in _ETAS]
    least_gain = math.inf
    for each in etas:
        program = Program(model, units, each, phi, _RATE_RESERVE * aims.decay_rate, solver)
        program.aim(_weights(model, units, aims))
        candidates = _candidates(program, aims)
        within = [found for found in candidates if largest_gain(found.unknowns) <= (aims.max_gain or math.inf)]
        for found in within[::-1]:
            if holds_exactly(model, found.unknowns, aims.decay_rate):
                return found.unknowns
        if candidates and not within:
            closest = min((found.unknowns for found in candidates), key=largest_gain)
            if holds_exactly(model, closest, aims.decay_rate):
                least_gain = largest_gain(closest)
                break
    if math.isfinite(least_gain):
        raise DesignError(
            f"The design is infeasible with max_gain={aims.max_gain:g}, as far as the search can tell: the smallest "
            f"gains found reach {least_gain:.3g}. Raise max_gain, {'lower decay_rate, ' * bool(aims.decay_rate)}or "
            "narrow the sector."
        )
    return _last_resort(model, units, aims, etas, phi, solver)


def largest_gain(found: Unknowns) -> float:
    """The largest entry of K(λ) Y(λ)⁻¹ in size: at the vertices, along the edges and at points in between."""
    corners, steps = np.eye(len(found.K)), np.linspace(0, 1, 17)[:, None]
    edges = [steps * a + (1 - steps) * b for a, b in itertools.combinations(corners, 2)]
    weights = np.vstack([corners, *edges, np.random.default_rng(0).dirichlet(np.ones(len(corners)), 200)])
    K, Y = (np.tensordot(weights, each, axes=1).swapaxes(1, 2) for each in (found.K, found.Y))
    try:
        return float(np.abs(np.linalg.solve(Y, K)).max())
    except np.linalg.LinAlgError:
        return math.inf


def _weights(model: TakagiSugeno, units: Units, aims: Aims) -> Array:
    """Chosen states count in the plant's own units. The others keep a small weight, or P would be near singular."""
    if aims.spread:
        chosen = np.isin(model.states, aims.spread)
        return np.maximum(chosen * units.states / units.states[chosen].max(), 0.003)
    infected = np.isin(model.states, aims.infected)
    return np.where(infected | ~infected.any(), 1.0, 0.1)


def _candidates(program: Program, aims: Aims) -> list[Solution]:
    """Solutions, the best last. The price of effort brings the gains near the cap, and then they are polished."""
    first = program.cheapest(1.0)
    if first is None or aims.max_gain is None or (not aims.spread and largest_gain(first.unknowns) <= aims.max_gain):
        return [first] if first else []
    cap, price, found = _CAP_RESERVE * aims.max_gain, 1.0, [first]
    for _ in range(5):
        ratio = largest_gain(found[-1].unknowns) / cap
        # A cheap regulator's gain goes like 1/sqrt(price), and a dear one's like 1/price.
        wanted = float(np.clip(price * ratio**2, *_PRICES))
        if 0.8 < ratio <= 1 or wanted == price or not (solution := program.cheapest(wanted)):
            break
        price = wanted
        found.append(solution)
    if not aims.spread and largest_gain(found[-1].unknowns) <= aims.max_gain:
        return found

    last, polished = found[-1], []
    for reach in (0.5, 0.5, 0.5, 0.3, 0.3, 0.1, 0.03, 0.01):
        solution = program.cheapest_near(last, price / 100 if aims.spread else price, cap, reach)
        if solution is None:
            break
        settled = abs(solution.objective / last.objective - 1) < 0.01
        polished.append(last := solution)
        if settled and largest_gain(last.unknowns) <= aims.max_gain:
            break
    return sorted(found, key=lambda each: -each.objective) + sorted(polished, key=lambda each: -each.objective)


def _last_resort(
    model: TakagiSugeno, units: Units, aims: Aims, etas: list[float], phi: Sequence[float] | None, solver: str | None
) -> Unknowns:
    """The point deepest inside a thin feasible set, or else the reason that there is no design."""

    def deepest(rate: float, eta: float, phi: Sequence[float] | None) -> Solution | None:
        return Program(model, units, eta, phi, rate, solver).widest_margin()

    def feasible(rate: float, eta: float, phi: Sequence[float] | None) -> bool:
        solution = deepest(rate, eta, phi)
        return solution is not None and holds_exactly(model, solution.unknowns, rate)

    eta = min(etas)
    solution = deepest(aims.decay_rate, eta, phi)
    if solution and holds_exactly(model, solution.unknowns, aims.decay_rate):
        if largest_gain(solution.unknowns) <= (aims.max_gain or math.inf):
            return solution.unknowns
        raise DesignError(
            f"The design is inconclusive: the only gains that passed the exact check reach "
            f"{largest_gain(solution.unknowns):.3g}. Raise max_gain, narrow the sector, or try the other solver."
        )
    if solution is None or solution.objective > _LEAST_MARGIN:
        raise DesignError(
            "The design is inconclusive: the solver's answers fail the exact check, so the inequalities are feasible "
            "by a thin margin or not at all. Try the other solver, narrow the sector, or lower decay_rate."
        )
    automatic = _ETAS[1] / units.rate
    if len(etas) == 1 and feasible(aims.decay_rate, automatic, phi):
        raise DesignError(f"The design is infeasible with eta={eta:g}. Leave eta out, to have it found.")
    if aims.decay_rate and feasible(0.0, eta, phi):
        low, high = 0.0, aims.decay_rate
        for _ in range(10):
            low, high = ((low + high) / 2, high) if feasible((low + high) / 2, eta, phi) else (low, (low + high) / 2)
        reached = f" to {low:.2g} or so" if low else ""
        raise DesignError(
            f"The design is infeasible at decay_rate={aims.decay_rate:g}. Lower it{reached}, or narrow the sector."
        )
    raise DesignError(
        "The design is infeasible: no gains stabilise every rule in mean square with one Lyapunov function. Narrow the "
        "sector, lower the noise, move the set point, or leave a state that the inputs cannot move out of states=."
    )
