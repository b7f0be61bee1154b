"""The chance that a claim ends, from the plant's own start (docs/proofs.md, "The chance of an end").

A claim ends where a command saturates, the state leaves the region, or a compartment that limits a flow is empty.
The block and the commands are kept from that by a level set, and other states by how little the block can move them.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction

import sympy as sp

from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.setting import start_total
from epictrl.certificates.claims import Decays
from epictrl.exact.box import Box
from epictrl.exact.intervals import NON_NEGATIVE, SIGNS, ZERO, End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import Polynomial, combine, expand, value_range
from epictrl.exact.rationals import Exact, identity, rational, rationals, zeros
from epictrl.exact.slopes import NoSlope
from epictrl.exact.tables import Factoring, hull
from epictrl.loop.timing import Continuous
from epictrl.model import Flow, symbol

CERTAIN = Fraction(1)
# Of the way from the start to the edge. Beyond one of these points the state's own drift may turn it back.
_TURNING_POINTS = (Fraction(0), Fraction(1, 2), Fraction(7, 8))


@dataclass(frozen=True)
class Decay:
    """What a theorem proves of an enclosure, up to the claim's end.

    Attributes:
        rate: r. With 0, there is some positive rate.
        overshoot: M in sqrt(E|x(t)|²) <= M exp(-r t) |x(0)|, or None if only the almost-sure rate is proved.
        extent: From (g, x(0)) to a bound e on g·x over the level set through x(0). With an overshoot, also
            sqrt(E max(g·x(t), 0)²) <= e exp(-r t).
        held_extent: Likewise for g·h, where the second bound needs the further factor `lag`.
        order: The state ever leaves that level set, enlarged a-fold, with a chance of at most a^-order.
        integral: From x(0) to a bound on the integral of each entry of x over all time, if the theorem has its own.
    """

    statement: Decays
    rate: Fraction
    overshoot: float | None
    extent: Callable[[Exact, Exact], End]
    held_extent: Callable[[Exact, Exact], End]
    order: End
    lag: End = math.inf
    integral: Callable[[Exact], Exact] | None = None


@dataclass(frozen=True)
class Face:
    """The claim ends once `row`·x, or with `held` a command's `row`·h, is above `level`.

    A command's coefficients may vary by up to `spread` about `row`.
    """

    row: Exact
    level: Fraction
    held: bool
    spread: Exact


def own_start(enclosure: Enclosure) -> Exact:
    """x(0)."""
    start = enclosure.plant.start()
    block = [start[enclosure.plant.states.index(name)] for name in enclosure.block]
    return rationals([*block, *[0] * (enclosure.size - len(block))])


def command_ranges(enclosure: Enclosure) -> dict[str, Interval]:
    """For each input whose saturation ends the claim, the commands that it covers."""
    domain, ranges = enclosure.domain, {}
    for name in domain.moving_inputs if domain.setting.passed else ():
        covered = domain.commands.by_input[name].bounds * Interval.of(1 / rational(domain.setting.passed))
        asked = domain.command_range(name, domain.box)
        if asked & covered != asked:
            ranges[name] = covered
    return ranges


def command_faces(enclosure: Enclosure) -> Iterator[tuple[str, Face]]:
    """Each end of those ranges that a command can reach, with its input's name."""
    domain = enclosure.domain
    for name, covered in command_ranges(enclosure).items():
        middle, spread = _command(enclosure, name)
        asked = domain.command_range(name, domain.box)
        if asked.high > covered.high:
            yield name, Face(middle, rational(covered.high), held=True, spread=spread)
        if asked.low < covered.low:
            yield name, Face(-middle, rational(-covered.low), held=True, spread=spread)


def faces(enclosure: Enclosure) -> Iterator[Face]:
    """The ends that a level set must keep the plant's own start from."""
    yield from (face for _, face in command_faces(enclosure))
    for name, side, edge in _open_edges(enclosure):
        if name in enclosure.block:
            row = identity(enclosure.size)[enclosure.block.index(name)]
            yield Face(side * row, side * edge, held=False, spread=0 * row)


def exit_risk(enclosure: Enclosure, decay: Decay, barrier: Decay) -> tuple[Fraction, bool]:
    """A bound on the chance of an end, from a start that is admissible; and whether it holds only up to `t_final`."""
    domain, start = enclosure.domain, _start_by_name(enclosure)
    if not all(domain.flows.balance(total.states).keeps(total) for total in domain.totals):
        return CERTAIN, False
    level = level_risk(enclosure, barrier)
    edges = [edge for edge in _open_edges(enclosure) if edge[0] not in enclosure.block]
    edges += [(name, -1, Fraction(0)) for name in enclosure.must_not_empty]
    if any(start[name] == 0 for name in enclosure.must_not_empty):
        return CERTAIN, False

    def total_up_to(horizon: End) -> Fraction:
        return min(level + sum(_drift_risk(enclosure, decay, *edge, horizon) for edge in edges), CERTAIN)

    for_ever, t_final = total_up_to(math.inf), domain.setting.t_final
    if for_ever <= rational(domain.setting.risk) or t_final is None:
        return for_ever, False
    up_to_then = total_up_to(rational(t_final))
    return up_to_then, up_to_then < for_ever


def level_risk(enclosure: Enclosure, barrier: Decay) -> Fraction:
    """The chance of passing any of the `faces`, by Ville's inequality. One level set keeps away from them all."""
    ratio = Fraction(0)
    for face in faces(enclosure):
        reach = _extent(enclosure, barrier, face)
        if reach > face.level:
            return CERTAIN
        if reach > 0:
            ratio = max(ratio, rational(reach) / face.level)
    if barrier.order == math.inf or ratio == 0:
        return Fraction(0)
    return min(rational((Interval.of(barrier.order) * Interval.of(ratio).log()).exp().high), CERTAIN)


def _extent(enclosure: Enclosure, decay: Decay, face: Face) -> End:
    start = own_start(enclosure)

    def along(row: Exact) -> End:
        if not face.held:
            return decay.extent(row, start)
        if isinstance(enclosure.timing, Continuous):
            return decay.extent(row @ enclosure.feedback.measure, start)
        return decay.held_extent(row, start)

    total = along(face.row)
    for unit, spread in zip(identity(len(face.row)), face.spread, strict=True):
        if spread:
            total += spread * max(along(unit), along(-unit))
    return total


def _command(enclosure: Enclosure, name: str) -> tuple[Exact, Exact]:
    """The middle and the half-width of the coefficients of h in the input's command."""
    low, high = hull(enclosure.feedback.command[enclosure.plant.inputs.index(name)], enclosure.box)
    return (low + high) / 2, (high - low) / 2


def _start_by_name(enclosure: Enclosure) -> dict[str, Fraction]:
    return {name: start_total(enclosure.plant, (name,)) or Fraction(0) for name in enclosure.plant.states}


def _open_edges(enclosure: Enclosure) -> Iterator[tuple[str, int, Fraction]]:
    """The region's edges (state, side, value) that neither the state's sign nor an invariant total keeps it from."""
    domain, start = enclosure.domain, _start_by_name(enclosure)
    for name, interval in domain.region.items():
        possible = domain.flows.box.enclose(symbol(name))
        if interval.low > max(possible.low, _floor(domain, name, start)):
            yield name, -1, rational(interval.low)
        if interval.high < (domain.flows.ceiling(name, start) if domain.in_orthant else math.inf):
            yield name, 1, rational(interval.high)


def _floor(domain: Domain, name: str, start: dict[str, Fraction]) -> End:
    """A level that the state stays above while the others of a total are under their ceilings in the region."""
    floors: list[End] = [-math.inf]
    for states in domain.flows.sets_around(name) if domain.in_orthant and domain.setting.sharper_exits else ():
        others = [domain.region.get(other, NON_NEGATIVE).high for other in states if other != name]
        if others and math.inf not in others:
            least = min(domain.flows.balance(states).floor, sum(start[each] for each in states))
            floors.append(least - sum(others))
    return max(floors)


def _drift_risk(enclosure: Enclosure, decay: Decay, name: str, side: int, edge: Fraction, horizon: End) -> Fraction:
    """The chance that a state outside the block reaches the edge on this side."""
    start, risks = _start_by_name(enclosure)[name], [CERTAIN]
    for share in _TURNING_POINTS:
        turn = start + share * (edge - start)
        beyond = enclosure.domain.box.changed({symbol(name): (min(turn, edge), max(turn, edge))})
        try:
            drift, noise = _Excursion(enclosure, decay, beyond, horizon).of(name, side)
        except (NotProved, NoSlope):
            continue
        distance = abs(edge - turn)
        if drift == noise == 0 or (noise == 0 and decay.order == math.inf and drift < distance):
            return Fraction(0)
        if drift + 4 * noise < distance:
            risks.append(rational((drift + 4 * noise) / distance) ** 2)
    return min(risks)


class _Excursion:
    """How far the block, and up to `horizon` all else, can move one state while the loop is in `box`."""

    def __init__(self, enclosure: Enclosure, decay: Decay, box: Box, horizon: End) -> None:
        self.enclosure, self.decay = enclosure, decay
        self.names = [*enclosure.block, *enclosure.domain.moving_inputs]
        self.factoring = Factoring([symbol(name) for name in self.names], box)
        self.horizon = Interval(Fraction(0), horizon)
        self.lifetime = Interval.of(decay.rate).reciprocal() & NON_NEGATIVE
        own = decay.integral(own_start(enclosure)) if decay.integral else ()
        self.integrals = dict(zip(enclosure.block, own, strict=False))

    def of(self, name: str, side: int) -> tuple[End, End]:
        """Bounds on the root mean squares of its whole drift towards the side, and of its noise's integral."""
        plant, domain = self.enclosure.plant, self.enclosure.domain
        pulls = [(side * flow.effect(name), flow) for flow in plant.flows if flow.effect(name)]
        if side < 0 and any(self._is_reflected(flow, name) for _, flow in pulls):
            raise NotProved("Holding back a noisy flow takes from this state, by an amount that has no bound.")
        # A limited flow may move any share of its rate, so it cannot be set against the others.
        limited = [[(sign, flow)] for sign, flow in pulls if domain.flows.limited_ends(flow)]
        free = [(sign, flow) for sign, flow in pulls if not domain.flows.limited_ends(flow)]
        drift = sum((self._drift(self._net(group, None)) for group in (free, *limited)), ZERO)
        variance = sum((self._noise(self._net(pulls, noise)) ** 2 for noise in plant.noises), ZERO)
        return drift.high, variance.sqrt().high

    def _is_reflected(self, flow: Flow, name: str) -> bool:
        flows = self.enclosure.domain.flows
        others = [end for end in flows.limited_ends(flow) if end != name]
        return any(flows.when_empty(end).enclose(g) != ZERO for end in others for g in flow.noise.values())

    def _net(self, pulls: list[tuple[int, Flow]], noise: str | None) -> Polynomial:
        rates = [(sign, flow.rate if noise is None else flow.noise.get(noise, sp.S.Zero)) for sign, flow in pulls]
        return combine((sign, expand(rate, self.factoring.box)) for sign, rate in rates)

    def _drift(self, rate: Polynomial) -> Interval:
        row, rest = self.factoring.split(rate)
        box = self.factoring.box
        total = _positive_part(value_range(rest, box)) * self.horizon
        for name, entry in zip(self.names, row, strict=True):
            signs = (box.enclose(symbol(name)) * NON_NEGATIVE) & SIGNS
            if entry:
                total += _positive_part(value_range(entry, box) * signs) * self._integral(name)
        return total

    def _integral(self, name: str) -> Interval:
        return (self._size(name) * self.lifetime) & Interval(Fraction(0), self.integrals.get(name, math.inf))

    def _noise(self, intensity: Polynomial) -> Interval:
        row, rest = self.factoring.split(intensity)
        box = self.factoring.box
        total = abs(value_range(rest, box)) * self.horizon.sqrt()
        for name, entry in zip(self.names, row, strict=True):
            if entry:
                total += abs(value_range(entry, box)) * self._size(name) * (self.lifetime * Interval.of(0.5)).sqrt()
        return total

    def _size(self, name: str) -> Interval:
        """Holds the root mean square of a state of the block or a direct input, times exp(r t)."""
        enclosure, decay = self.enclosure, self.decay
        if decay.overshoot is None:
            return NON_NEGATIVE
        if held := name not in enclosure.block:
            row, spread = _command(enclosure, name)
        else:
            row, spread = identity(enclosure.size)[enclosure.block.index(name)], zeros(enclosure.size)
        size = max(_extent(enclosure, decay, Face(sign * row, Fraction(0), held, spread)) for sign in (1, -1))
        lag = decay.lag if held and not isinstance(enclosure.timing, Continuous) else Fraction(1)
        return Interval(Fraction(0), size) * Interval(Fraction(0), lag)


def _positive_part(interval: Interval) -> Interval:
    return Interval(Fraction(0), max(interval.high, Fraction(0)))
