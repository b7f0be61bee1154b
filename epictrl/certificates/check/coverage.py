"""From a decay to a claim: which starts it covers, for how long, and whether the plant's own is among them."""

import math
from fractions import Fraction

from msgspec.structs import replace

from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.exits import Decay, command_faces, command_ranges, exit_risk, own_start
from epictrl.certificates.check.setting import all_stated, start_total, stated
from epictrl.certificates.claims import FRACTION, Claim, Coverage, Figures, Omission, Premise
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.polynomials import value_range
from epictrl.exact.rationals import rational, round_down, round_up
from epictrl.loop.timing import Clock, Continuous, Trigger
from epictrl.model import symbol


def convergence_claim(enclosure: Enclosure, decay: Decay, barrier: Decay | None) -> Claim:
    domain, plant, setting = enclosure.domain, enclosure.plant, enclosure.domain.setting
    coverage = Coverage(
        region=all_stated(domain.region),
        commands=all_stated(command_ranges(enclosure)),
        emptied=tuple(enclosure.must_not_empty),
        totals=tuple(stated(" + ".join(total.states), total.range, Fraction(0)) for total in domain.totals),
        non_negative=domain.non_negative,
        attracting=attracts(enclosure),
        parameters=all_stated(setting.parameters(plant) | reported_range(domain)),
    )
    values: Figures = {}
    if decay.rate:
        values["decay_rate"] = round_down(decay.rate, 9)
    if decay.rate and decay.overshoot is not None:
        values["overshoot"] = decay.overshoot
        values |= _safe_radius(enclosure, decay.overshoot)

    omission = None if plant.x0 is None else _why_not_admitted(domain, coverage)
    if omission and omission.why == "later" and not coverage.can_end and (entered := _once_entered(enclosure, decay)):
        values, omission = values | entered, None
    if plant.x0 is not None and coverage.can_end:
        risk, only_up_to_then = Fraction(1), False
        if barrier is not None and not omission:
            risk, only_up_to_then = exit_risk(enclosure, decay, barrier)
        if barrier is not None:
            values["exit_risk"] = round_up(max(risk, Fraction(1, 10**15)), 3) if risk else 0.0
        coverage = replace(coverage, risk=setting.risk, t_final=setting.t_final if only_up_to_then else None)
        if not omission and risk > rational(setting.risk):
            omission = Omission("ended" if _has_ended(enclosure) else "unbounded" if barrier is None else "risk")

    omissions = (*filter(None, [omission]), *setting.parameters_left_out(plant), *fraction_left_out(domain))
    every_start = not (coverage.can_end or coverage.totals)
    return Claim(
        status="certified",
        kind="convergence",
        statement=decay.statement,
        scope="region" if coverage.can_end else "global",
        values=values,
        coverage=replace(coverage, omissions=omissions),
        premises=(*_timing_premises(enclosure), "continuous time"),
        covers_start=not omissions and (plant.x0 is not None or every_start),
    )


def reported_range(domain: Domain) -> dict[str, Interval]:
    return {} if domain.setting.fractions is None else {FRACTION: Interval.of(domain.setting.fractions)}


def fraction_left_out(domain: Domain) -> list[Omission]:
    own = domain.loop.observation.fraction
    return [
        Omission("parameter", "fraction", own) for each in reported_range(domain).values() if rational(own) not in each
    ]


def _timing_premises(enclosure: Enclosure) -> list[Premise]:
    if isinstance(enclosure.timing, Trigger):
        return ["watched always"]
    return ["fixed gaps"] if isinstance(enclosure.timing, Clock) and enclosure.holds else []


def attracts(enclosure: Enclosure) -> bool:
    """Whether every start reaches the totals, and is then as good as a start in them from the next update on."""
    domain = enclosure.domain
    remembers = bool(domain.commands.memory or domain.loop.observation.delay)
    if domain.region or not domain.totals or (remembers and not domain.is_indifferent):
        return False
    if not all(domain.flows.balance(total.states).attracts(total) for total in domain.totals):
        return False
    if domain.plant.compartmental:
        return True
    # The balance needs x >= 0 on the way in, and equations have that only from the lower bounds of A and F.
    try:
        everywhere = Enclosure(domain.within(replace(domain.setting, totals=())))
    except NotProved:
        return False
    return _lower_bounds(everywhere) == _lower_bounds(enclosure)


def _lower_bounds(enclosure: Enclosure) -> list[End]:
    entries = [*enclosure.tables[0][:, : enclosure.size].flat, *enclosure.fed_back.flat]
    return [value_range(entry, enclosure.box).low for entry in entries]


def _why_not_admitted(domain: Domain, coverage: Coverage) -> Omission | None:
    plant = domain.plant
    signed = plant.states if domain.in_orthant else domain.block if domain.non_negative else ()
    ranges = [((name,), Interval.of((0, None))) for name in signed]
    ranges += [((name,), interval) for name, interval in domain.region.items()]
    if any(start_total(plant, states) not in interval for states, interval in ranges):  # type: ignore[operator]
        return Omission("outside")
    if _totals_missed(domain):
        return Omission("later" if coverage.attracting else "outside")
    return None


def _totals_missed(domain: Domain) -> list[tuple[tuple[str, ...], Fraction, Interval]]:
    """The totals that the plant's own start is outside: their states, its value and their range."""
    starts = [(total.states, start_total(domain.plant, total.states), total.range) for total in domain.totals]
    return [(states, value, allowed) for states, value, allowed in starts if value is not None and value not in allowed]


def _has_ended(enclosure: Enclosure) -> bool:
    """Whether a command is out of its range, or a limiting compartment empty, at the start itself."""
    domain, start = enclosure.domain, enclosure.plant.x0 or {}
    point = domain.box.changed(
        {symbol(name): x for name, x in start.items()} | dict.fromkeys(domain.commands.memory, 0)
    )
    commands = [domain.command_range(name, point) & covered for name, covered in command_ranges(enclosure).items()]
    return any(each.low > each.high for each in commands) or any(start[x] == 0 for x in enclosure.must_not_empty)


def _once_entered(enclosure: Enclosure, decay: Decay) -> Figures:
    """The time by which the own start is in the totals and sampled, and an overshoot that holds from t = 0 even so.

    Until then the block is at most its whole population (docs/proofs.md, "Starts that enter later").
    """
    domain, plant, timing = enclosure.domain, enclosure.plant, enclosure.timing
    sampled_in_time = isinstance(timing, Continuous | Clock) or domain.is_indifferent
    if not (domain.setting.from_start and sampled_in_time and decay.rate):
        return {}
    waits = []
    for states, value, allowed in _totals_missed(domain):
        balance = domain.flows.balance(states)
        excess = Interval.of(value - balance.level) * Interval.of(allowed.high - balance.level).reciprocal()
        waits.append((excess.log() * Interval.of(balance.loss).reciprocal()).high)
    until_sampled = timing.period if isinstance(timing, Clock) and not domain.is_indifferent else 0.0
    time = math.inf if until_sampled == math.inf else round_up(max(waits) + rational(until_sampled), 4)
    if decay.overshoot is None and time < math.inf:
        return {"entry_time": time}
    start = {name: rational(value) for name, value in (plant.x0 or {}).items()}
    holders = [states for states in domain.flows.populations() if set(states) & set(domain.block)]
    most = sum(domain.flows.most(states, start) for states in holders)
    size = Interval.of(own_start(enclosure) @ own_start(enclosure)).sqrt()
    if decay.overshoot is None or math.inf in (most, time) or size.low == 0:
        return {}
    growth = (Interval.of(decay.rate) * Interval.of(time)).exp() * Interval.of(most) * size.reciprocal()
    overshoot = round_up((Interval.of(decay.overshoot) * growth).high, 4)
    return {"entry_time": time, "overshoot": overshoot} if overshoot < math.inf else {}


def _safe_radius(enclosure: Enclosure, overshoot: float) -> Figures:
    """Without noise, the size of x(0) up to which the envelope keeps every command within its range.

    It holds for admissible starts alone, and only while the claim does. So it is left out where the plant's own start
    is not one, and where the claim can end in another way.
    """
    domain = enclosure.domain
    ends_otherwise = bool(domain.region or enclosure.must_not_empty)
    if (
        ends_otherwise
        or domain.is_random
        or not command_ranges(enclosure)
        or _totals_missed(domain)
        or overshoot == math.inf
    ):
        return {}
    radii = []
    for _, face in command_faces(enclosure):
        if enclosure.feedback.memory or face.spread.any():
            return {}
        gain = face.row @ enclosure.feedback.measure
        radii.append(face.level / rational(Interval.of(gain @ gain).sqrt().high) / rational(overshoot))
    return {"safe_radius": round_down(min(radii))} if radii else {}
