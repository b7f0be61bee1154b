"""The loop linearised at an equilibrium without infection, from which refutations and known limits come.

docs/proofs.md uses it under "Refutations".
"""

import copy
import functools
from fractions import Fraction
from typing import Literal

import msgspec
import numpy as np
import sympy as sp

from epictrl.certificates.check.balance import net_change
from epictrl.certificates.check.domain import Domain, block_of, share_of
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.features import require_covered
from epictrl.certificates.check.setting import Finite, Ratio, Region, Setting, all_stated
from epictrl.certificates.claims import Claim, Coverage, Grows, Record, Rest, Unstable
from epictrl.exact.box import Box
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import expand
from epictrl.exact.rationals import Exact, rational, round_down, round_up
from epictrl.exact.tables import hull
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.timing import Irregular, Trigger
from epictrl.model import TIME, functions, symbol
from epictrl.model.evaluation import subexpressions, symbols_in

# An equilibrium is found in floating point, so its totals may miss the start's by a rounding error.
_ROUNDING = Fraction(1, 10**9)


class Witness(Record, frozen=True):
    """The states outside the block at the equilibrium, and a value for each uncertain parameter."""

    state: dict[str, Ratio]
    params: dict[str, Finite] = msgspec.field(default_factory=dict)


class Linearised:
    """Checks a witness. `low` and `high` enclose [A B], and then each [G_j H_j], at its equilibrium.

    With `timed` the loop may depend on time, and they enclose those at all times.
    """

    def __init__(self, loop: ClosedLoop, asked: Setting, witness: Witness, *, timed: bool = False) -> None:
        require_covered(loop.plant)
        self.loop, self.asked, self.witness = loop, asked, witness
        self.state = self._admissible_state()
        if asked.fractions is not None and not asked.fractions[0] <= loop.observation.fraction <= asked.fractions[1]:
            raise NotProved("The observation's own fraction lies outside the range that was asked for.")
        nearby: Region = {name: (round_down(x - 1), round_up(x + 1)) for name, x in self.state.items()}
        setting = Setting(nearby, {name: (value, value) for name, value in witness.params.items()})
        domain = Domain(loop, setting)
        if not domain.linear_near_zero and loop.plant.infected and min(self.state.values()) >= 0:
            # An input of one sign is not clipped for as long as the cases are non-negative.
            domain = Domain(loop, setting, unaided=True)
        if not domain.linear_near_zero:
            raise NotProved("An input is clipped at the witness.")
        if any(value not in domain.box.enclose(symbol(name)) for name, value in self.state.items()):
            raise NotProved("The witness has a negative state, which the plant never has.")
        if domain.commands.memory or loop.observation.noise:
            raise NotProved("A law with a memory, or with errors in its reports, is not refuted.")
        if isinstance(domain.timing, Irregular) and domain.moving_inputs:
            raise NotProved(domain.timing.why)
        self.enclosure = enclosure = Enclosure(domain)
        self.timing = domain.timing
        if any(self.state[name] == 0 for name in enclosure.outer_limits):
            raise NotProved("At the witness, a limited flow can take cases away.")
        self._require_totals(domain)

        point = domain.with_inputs(enclosure.box.changed({symbol(name): x for name, x in self.state.items()}))
        _require_smooth_equilibrium(domain, point, timed=timed)
        point = point.changed(dict.fromkeys(map(share_of, loop.plant.inputs), 1))
        self._point = point = enclosure.feedback.with_gains(enclosure.feedback.factoring.narrowed(point))
        hulls = [hull(table, point) for table in enclosure.tables]
        self.low: list[Exact] = [low for low, _ in hulls]
        self.high: list[Exact] = [high for _, high in hulls]

    def _admissible_state(self) -> dict[str, Fraction]:
        plant, witness = self.loop.plant, self.witness
        others = [name for name in plant.states if name not in block_of(plant)]
        ranges = self.asked.parameters(plant)
        if witness.state.keys() != set(others) or witness.params.keys() != ranges.keys():
            raise NotProved("The witness must give each state that is not infected, and each uncertain parameter.")
        state = {name: rational(witness.state.get(name, "0")) for name in plant.states}
        inside = all(state[name] in interval for name, interval in self.asked.states(plant).items())
        inside &= all(rational(witness.params[name]) in interval for name, interval in ranges.items())
        if not inside or (plant.compartmental and min(state.values()) < 0):
            raise NotProved("The witness lies outside the region.")
        return state

    def _require_totals(self, domain: Domain) -> None:
        """The witness is one of the plant's own population: its start, with the infected put back among the others."""
        plant, flows = domain.plant, domain.flows
        if plant.x0 is None or not domain.in_orthant:
            return
        start = {name: rational(value) for name, value in plant.x0.items()}
        for states in dict.fromkeys(each for name in domain.outside for each in flows.sets_around(name)):
            total, at_start = (sum(values[name] for name in states) for values in (self.state, start))
            whole = next(each for each in flows.populations() if states[0] in each)
            put_back = sum(start[name] for name in domain.block if name in whole and name not in states)
            too_many = total * (1 - _ROUNDING) > flows.most(states, start) + put_back
            too_few = total * (1 + _ROUNDING) < min(flows.balance(states).floor, at_start) and not self.asked.region
            if too_many or too_few:
                raise NotProved(f"The witness does not keep the total {' + '.join(states)} of the plant's start.")

    @functools.cached_property
    def frozen(self) -> Enclosure:
        """The enclosure, with its box narrowed to the equilibrium."""
        frozen = copy.copy(self.enclosure)
        frozen.box = self._point
        return frozen

    @property
    def is_rational(self) -> bool:
        return all(map(np.array_equal, self.low, self.high))

    @property
    def rest(self) -> Rest:
        domain = self.enclosure.domain
        others = {name: round_down(self.state[name], 12) for name in domain.outside}
        return Rest(domain.block, others, dict(self.witness.params), _lever(domain))

    def claim(self, statement: Grows | Unstable, status: Literal["refuted", "inconclusive"] = "refuted") -> Claim:
        plant = self.loop.plant
        watched = ["watched always"] if isinstance(self.enclosure.timing, Trigger) else []
        return Claim(
            status=status,
            kind="convergence",
            statement=statement,
            scope="local" if status == "refuted" else None,
            coverage=Coverage(
                parameters=all_stated(self.asked.parameters(plant)), omissions=self.asked.parameters_left_out(plant)
            ),
            premises=("uniform rate", *watched, "continuous time"),  # type: ignore[arg-type]
        )


def _lever(domain: Domain) -> Literal["gain", "offset", "none"]:
    if domain.direct:
        return "gain"
    return "offset" if domain.plant.inputs else "none"


def _rates(domain: Domain) -> list[sp.Expr]:
    return [rate for flow in domain.plant.flows for rate in (flow.rate, *flow.noise.values())]


def _require_smooth_equilibrium(domain: Domain, point: Box, *, timed: bool) -> None:
    plant = domain.plant
    commands = [each.value for each in domain.commands.by_input.values()]
    moving = {symbol(name) for name in (*plant.states, *plant.inputs)}
    for node in subexpressions([*_rates(domain), *commands]):
        if timed and moving.isdisjoint(symbols_in([node])):
            continue  # a term in t alone is the same for every start, so it may jump
        if _is_rough(node, point) or not all(point.enclose(each).is_bounded for each in (node, *node.args)):
            raise NotProved("The loop is not smooth at the witness, or depends on time.")
    # A symbol that is not fixed here is a table of times, a callback's value, or an input that a command reads.
    unknown = [each for each in symbols_in(commands) if not point.enclose(each).is_point]
    unknown = [each for each in unknown if not (timed and each == TIME)]
    noisy = any(expand(g, point) for flow in plant.flows for g in flow.noise.values())
    if unknown or noisy or any(net_change(plant, name, point) for name in plant.states):
        raise NotProved("The witness is not an equilibrium.")


def _is_rough(node: sp.Expr, point: Box) -> bool:
    """Whether it may jump or kink at the point, or depends on time."""
    if node == TIME or isinstance(node, functions.Floor):
        return True
    if isinstance(node, functions.Where):
        return not functions.is_condition(node.args[0])
    if isinstance(node, functions.NonSmooth):
        return Fraction(0) in point.enclose(node.level) and not _is_switch_of_conditions(node)
    if isinstance(node, sp.Abs | sp.sign | sp.log):
        return Fraction(0) in point.enclose(node.args[0])
    return bool(node.is_Pow and not (node.exp.is_Integer and node.exp > 0) and Fraction(0) in point.enclose(node.base))


def _is_switch_of_conditions(node: sp.Expr) -> bool:
    """An "and", "or" or "not". It is constant wherever its conditions are."""
    logical = isinstance(node, functions.Maximum | functions.Minimum | functions.IsZero)
    return logical and all(map(functions.is_condition, node.args))
