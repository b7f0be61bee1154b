"""The loop linearised at a disease-free equilibrium, from which refutations and known limits come.

A witness is a dict: the equilibrium under "state", and under "params" one value for each uncertain parameter.
docs/proofs.md uses it under "Refutations".
"""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.certificates.box import Box
from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import Exact, rational
from epictrl.certificates.intervals import ZERO, Interval
from epictrl.certificates.invariant import net_change
from epictrl.certificates.loop import Loop, share_of
from epictrl.certificates.polynomials import CONSTANT, factor_out
from epictrl.certificates.setting import Setting, number
from epictrl.errors import EpictrlError
from epictrl.model import TIME, Plant, functions, symbol
from epictrl.model.evaluation import subexpressions

_MOST_CORNERS = 16


class Linearised:
    """Checks a witness. `low` and `high` enclose [A B], and then each [G_j H_j], at its equilibrium."""

    def __init__(self, plant: Plant, gain: NDArray[np.float64], asked: Setting, witness: Mapping[str, Any]) -> None:
        self.witness = witness
        self.params = {name: Interval.of(rational(witness["params"][name])) for name, _ in asked.uncertain}
        self.state = {name: rational(witness["state"][name]) for name in _others(plant)}
        self.state |= {name: Fraction(0) for name in plant.states if name not in self.state}
        inside = all(self.state[name] in interval for name, interval in asked.region)
        inside &= all(self.params[name].low in interval for name, interval in asked.uncertain)
        if not inside or (plant.compartmental and min(self.state.values()) < 0):
            raise NotProved("The witness lies outside the region.")
        nearby = tuple((name, Interval(x - 1, x + 1)) for name, x in self.state.items())
        setting = Setting(nearby, tuple(self.params.items()))
        loop = Loop(plant, gain, setting)
        if not loop.linear_near_zero and plant.infected and min(self.state.values()) >= 0:
            # An input of one sign is not clipped for as long as the cases are non-negative.
            loop = Loop(plant, gain, setting, unaided=True)
        self.loop = loop
        if not loop.linear_near_zero:
            raise NotProved("An input is clipped at the witness.")
        if any(self.state[name] == 0 for name in loop.outer_limits):
            raise NotProved("At the witness, a limited flow can take cases away.")
        tables = loop.tables
        point = _at_rest(loop).changed({symbol(name): value for name, value in self.state.items()})
        _require_smooth_equilibrium(loop, point)
        shares = dict.fromkeys(map(share_of, plant.inputs), 1)
        point = point.changed(shares | {each: point.enclose(slope) for each, slope in loop.slopes.items()})
        hulls = [loop.hull(table, point) for table in tables]
        self.low: list[Exact] = [low for low, _ in hulls]
        self.high: list[Exact] = [high for _, high in hulls]

    @property
    def place(self) -> str:
        """The equilibrium, in a sentence."""
        others = [f"{name} = {float(x):.6g}" for name, x in self.state.items() if name not in self.loop.block]
        if not others:
            text = "the origin"
        else:
            text = "the disease-free state" + (f" ({', '.join(others)})" if len(others) <= 6 else "")
        values = ", ".join(f"{name} = {number(float(value.low))}" for name, value in self.params.items())
        return text + (f", with {values}" if values else "")

    def advice(self, usual: str) -> str:
        """What to change, where this loop grows."""
        if any(bound[:, len(self.loop.block) :].any() for bound in (*self.low, *self.high)):
            return usual
        return (
            "No gain changes that: the input has no effect on a small outbreak. Let it remove cases, as in 'I -> R: u'."
        )


def _others(plant: Plant) -> list[str]:
    return [name for name in plant.states if plant.infected and name not in plant.infected]


def resting_inputs(plant: Plant) -> dict[sp.Symbol, float]:
    """The inputs under a command of 0."""
    return {symbol(name): min(max(0, low), high) for name, (low, high) in plant.bounds.items()}


def _at_rest(loop: Loop) -> Box:
    """The parameters, with the block at zero and the inputs that this commands."""
    return loop.box.changed(resting_inputs(loop.plant) | dict.fromkeys(map(symbol, loop.block), 0))


def _require_smooth_equilibrium(loop: Loop, point: Box) -> None:
    plant = loop.plant
    rates = [rate for flow in plant.flows for rate in (flow.rate, *flow.noise.values())]
    for node in subexpressions(rates):
        rough = node == TIME or isinstance(node, functions.Floor)
        if isinstance(node, functions.NonSmooth) and not isinstance(node, functions.Where):
            rough |= Fraction(0) in point.enclose(node.level)
        elif isinstance(node, functions.Where):
            rough |= not functions.is_condition(node.args[0])
        elif isinstance(node, sp.Abs | sp.sign | sp.log):
            rough |= Fraction(0) in point.enclose(node.args[0])
        elif node.is_Pow and not (node.exp.is_Integer and node.exp > 0):
            rough |= Fraction(0) in point.enclose(node.base)
        if rough or not point.enclose(node).is_bounded:
            raise NotProved("The plant is not smooth at the witness, or depends on time.")
    noisy = any(point.enclose(g) != ZERO for flow in plant.flows for g in flow.noise.values())
    if noisy or any(net_change(plant, name, point) for name in plant.states):
        raise NotProved("The witness is not an equilibrium.")


def linearisations(plant: Plant, gain: NDArray[np.float64], asked: Setting) -> Iterator[Linearised]:
    """One for each corner of the parameters' ranges at which an exact equilibrium is found."""
    names = [name for name, _ in asked.uncertain]
    corners = itertools.product(*(dict.fromkeys((r.high, r.low)) for _, r in asked.uncertain))
    for corner in itertools.islice(corners, _MOST_CORNERS):
        params = dict(zip(names, map(float, corner), strict=True))
        try:
            for state in _equilibria(plant.with_params(params), gain, asked):
                try:
                    yield Linearised(plant, gain, asked, {"params": params, "state": state})
                    break
                except NotProved:
                    continue
        except (NotProved, EpictrlError):
            continue


def _equilibria(plant: Plant, gain: NDArray[np.float64], asked: Setting) -> Iterator[dict[str, str]]:
    """Rational guesses at a disease-free state in the region."""
    from epictrl.analysis.equilibria.disease_free import disease_free_state

    if not (others := _others(plant)):
        yield {}
        return
    region = dict(asked.region)
    # A closed population rests at any size, so the region's largest will do where there is no start.
    largest = {
        name: float(region[name].high) if name in region and region[name].is_bounded else 0.0 for name in plant.states
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = disease_free_state(plant, largest if plant.x0 is None and any(largest.values()) else None)
    if not all(math.isfinite(found[name]) for name in others):
        return
    size = max(abs(found[name]) for name in others)
    guess = {name: rational(float(f"{found[name]:.11g}") if abs(found[name]) > 1e-11 * size else 0) for name in others}
    guess |= {name: rational(min(max(guess[name], r.low), r.high)) for name, r in asked.region if name in guess}
    yield {name: str(value) for name, value in guess.items()}
    yield {name: str(value) for name, value in _solved(Loop(plant, gain, Setting()), guess).items()}


def _solved(loop: Loop, guess: dict[str, Fraction]) -> dict[str, Fraction]:
    """Solve exactly those equations that are affine in the states, or are so once a state that is not 0 is divided
    out, as logistic growth is. States that they leave open keep the guess."""
    rest = _at_rest(loop)
    unknowns = [symbol(name) for name in guess]
    rows = []
    for name in guess:
        drift = net_change(loop.plant, name, rest)
        own, remainder = factor_out(drift, [symbol(name)])
        coefficients, constant = factor_out(
            own[symbol(name)] if own and not remainder and guess[name] else drift, unknowns
        )
        entries = [*(coefficients.get(x, {}) for x in unknowns), constant]
        if all(set(entry) <= {CONSTANT} for entry in entries):
            rows.append([sp.Rational(str(entry.get(CONSTANT, 0))) for entry in entries])
    reduced, pivots = sp.Matrix(rows).rref()
    values = [*guess.values(), Fraction(1)]
    for row, pivot in enumerate(pivots):
        values[pivot] = -sum((rational(reduced[row, j]) * x for j, x in enumerate(values) if j != pivot), Fraction(0))
    return dict(zip(guess, values, strict=False))
