"""The exact check of a sliding-mode certificate, and the claim that follows. docs/sliding-mode.md has the proof."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import sympy as sp

from epictrl.certificates.asking import asked_setting
from epictrl.certificates.certificate import Certificate
from epictrl.certificates.check.setting import stated
from epictrl.certificates.wording import _range
from epictrl.controllers.fuzzy.loop import Loop, Multipliers, Signs, Witness, closed_loop, forms
from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.controllers.fuzzy.sector import Deviations, Ranges, deviations
from epictrl.errors import InputError
from epictrl.exact.box import Box
from epictrl.exact.definiteness import is_positive_definite, is_positive_semidefinite
from epictrl.exact.intervals import EVERYTHING, Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import (
    rational,
    rationals,
    round_down,
    round_up,
)
from epictrl.model import TIME, Plant, symbol
from epictrl.model.display import expression_text

if TYPE_CHECKING:
    from epictrl.controllers.fuzzy.controller import FuzzySlidingMode

Pairs = dict[str, Any]

ROUNDING = Fraction(1, 10**12)
"""How far, relatively, the exact set point of a proof may lie from the controller's floats."""


@dataclass(frozen=True)
class Subject:
    """What a proof is about: the plant in deviations from `centre`, over the region and the uncertain parameters."""

    region: Pairs
    uncertain: Pairs
    centre: dict[str, Fraction]
    form: Deviations
    signs: Signs


def read_subject(controller: "FuzzySlidingMode", plant: Plant, evidence: Mapping[str, Any]) -> Subject:
    model = controller.model
    controller.check_fits(plant)
    region, uncertain = read_ranges(plant, evidence["region"], evidence["uncertain"], model.sector)
    stored = {name: model.set_point[name] for name in model.states} | dict(model.steady_input)
    centre = {name: rational(evidence["centre"].get(name, value)) for name, value in stored.items()}
    for name, value in centre.items():
        if abs(value - rational(stored[name])) > ROUNDING * abs(value):
            raise NotProved(f"The evidence is about another set point of {name} than the controller's.")
    # Unregulated states count too: with S held low enough, every disease dies out unaided.
    for name, value in ({name: rational(value) for name, value in model.set_point.items()} | centre).items():
        low, high = {**region, **plant.bounds}.get(name, (-math.inf, math.inf))
        if (math.isfinite(low) and value < rational(low)) or (math.isfinite(high) and value > rational(high)):
            raise NotProved(f"The set point {name} = {float(value):g} lies outside the range ({low:g}, {high:g}).")
    exact = {name: sp.Rational(*value.as_integer_ratio()) for name, value in centre.items()}
    try:
        form = deviations(plant, model.states, totals_from(model, plant), exact, region, uncertain)
    except InputError as error:
        raise NotProved(str(error)) from None
    empty = [i for i, name in enumerate(model.states) if plant.compartmental and centre[name] == 0]
    excess = {
        j: side
        for j, name in enumerate(plant.inputs)
        for side, end in zip((-1, 1), plant.bounds[name], strict=True)
        if empty and math.isfinite(end) and centre[name] == rational(end)
    }
    return Subject(region, uncertain, centre, form, Signs(empty, excess))


def totals_from(model: TakagiSugeno, plant: Plant) -> dict[str, float]:
    """The state whose conserved totals the proof is about: the plant's own start, or else the set point."""
    return plant.x0 or {name: model.set_point.get(name, 0.0) for name in plant.states}


def read_ranges(plant: Plant, region: Any, uncertain: Any, sector: Ranges) -> tuple[Pairs, Pairs]:
    """The region, with the `sector` where it gives no range or an open one; and the uncertain parameters' ranges."""
    setting = asked_setting(plant, region, uncertain)
    asked: Pairs = {
        "region": setting.region,
        "uncertain": {name: list(ends) for name, ends in setting.uncertain.items()},
    }
    ranges = {name: list(ends) for name, ends in sector.items()}
    for name, ends in asked["region"].items():
        ends = [own if end is None else end for end, own in zip(ends, sector.get(name, ends), strict=True)]
        if None not in ends:
            ranges[name] = ends
    return {name: ranges[name] for name in [*sector, *plant.states] if name in ranges}, asked["uncertain"]


def check_state(loop: Loop, j: int, rate: Fraction, proof: Mapping[str, Any]) -> tuple[Fraction, Fraction]:
    """(b, M) with E[x_j²; t < τ] <= b + M |x(0)|² exp(-2 rate t), or `NotProved`."""
    state, first = loop.state, loop.vertices[0]
    P, Q = (rationals(proof[name], (len(state), len(state))) for name in "PQ")
    theta, excess = rational(proof["theta"]), Q.copy()
    excess[j, j] -= 1
    multipliers = [
        Multipliers(
            link=rationals(each["link"], first.link.T.shape),
            facts=rationals(each["facts"], (len(first.facts),)),
            constant=rational(each["constant"]) if loop.is_forced else Fraction(0),
        )
        for each in proof["multipliers"]
    ]
    if not (rate > 0 and 0 <= 4 * rate * theta <= 1 and is_positive_definite(P) and is_positive_semidefinite(excess)):
        raise NotProved("The decay rate, θ, P or Q is out of its range.")
    if any(value < 0 for each in multipliers for value in (*each.facts, each.constant)):
        raise NotProved("A multiplier is negative.")
    for vertex in loop.vertices:
        for form in forms(vertex, state, loop.parts["one"], rate, Witness(P, Q, theta, multipliers)):
            if not is_positive_definite(-form):
                raise NotProved("A matrix inequality of the proof fails in exact arithmetic.")
    slow, fast = multipliers
    return fast.constant + slow.constant / (2 * rate), (Q + 2 * P).diagonal()[: len(loop.parts["x"])].sum()


def check(controller: "FuzzySlidingMode", plant: Plant, evidence: Mapping[str, Any]) -> Certificate:
    """The certificate that the evidence supports."""
    model, subject = controller.model, read_subject(controller, plant, evidence)
    passed = list(rationals(evidence["passed"], (len(model.inputs),)))
    if not all(0 <= share <= 1 for share in passed):
        raise NotProved("The share of a command that the bounds pass must lie between 0 and 1.")
    loop, rate = closed_loop(controller, subject.form, passed, subject.signs), rational(evidence["decay_rate"])
    proved = {name: check_state(loop, j, rate, evidence["states"][name]) for j, name in enumerate(model.states)}
    values: dict[str, Any] = {
        "bound": round_up(sum(square for square, _ in proved.values()) or 0.0),
        "spread": {name: _root_up(square) for name, (square, _) in proved.items()},
        "decay_rate": round_down(rate),
        "overshoot": round_up(sum(factor for _, factor in proved.values())),
    }
    _check_informative(subject, values["spread"])
    limit = f"{values['bound']:.7g} + " if values["bound"] else ""
    claim = (
        f"The mean square of the distance x of ({', '.join(model.states)}) from the set point, counted as 0 once a "
        f"path has left the region, is at most {limit}{values['overshoot']:.7g} |x(0)|² "
        f"exp(-2·{values['decay_rate']:.7g} t)."
    )
    return Certificate(
        status="certified",
        plant=plant,
        controller=controller,
        claim=claim,
        scope="region",
        kind="set point",
        covers_start=not _cautions(controller, plant, subject, passed),
        assumptions=(*_assumptions(controller, plant, subject, passed), *_cautions(controller, plant, subject, passed)),
        values=values,
        evidence=evidence,
    )


def _root_up(square: Fraction) -> float:
    return round_up(Fraction(math.isqrt(math.ceil(square * 10**200)) + 1, 10**100)) if square else 0.0


def _command_ranges(plant: Plant, subject: Subject, passed: list[Fraction]) -> Iterator[Interval]:
    """For each input, the commands that the proof covers."""
    for j, (name, share) in enumerate(zip(plant.inputs, passed, strict=True)):
        steady, (low, high) = subject.centre[name], plant.bounds[name]
        ends = [
            steady + (rational(end) - steady) / share if share and math.isfinite(end) else side * math.inf
            for side, end in ((-1, low), (1, high))
        ]
        if side := subject.signs.excess.get(j):
            # The proof uses the sign of the excess, so it ends at the far bound.
            ends[side < 0] = high if side < 0 else low
        yield Interval.of(ends)


def _assumptions(controller: "FuzzySlidingMode", plant: Plant, subject: Subject, passed: list[Fraction]) -> Any:
    inside = [_range(stated(name, Interval.of(ends))) for name, ends in subject.region.items()]
    yield f"The region is {' and '.join(inside) or 'the whole state space'}."
    for name, allowed in zip(plant.inputs, _command_ranges(plant, subject, passed), strict=True):
        if allowed != EVERYTHING:
            limits = _range(stated(name, allowed))
            yield f"A path also leaves the region when its command, before the bounds, breaks {limits}."
        elif any(map(math.isfinite, plant.bounds[name])):
            yield f"The bounds of {name} are covered, however often they cut the command."
    if plant.compartmental:
        yield "A path also leaves the region when a compartment is empty and a flow out of it is limited."
    for name, formula in subject.form.eliminated.items():
        yield f"The start has this conserved total: {name} = {expression_text(formula, plant.states)}."
    for name, (low, high) in subject.uncertain.items():
        yield f"{name} may have any value from {low!r} to {high!r}."
    stored = {**controller.model.set_point, **controller.model.steady_input}
    if any(value != rational(stored[name]) for name, value in subject.centre.items()):
        yield "The set point is the exact equilibrium, which the controller holds rounded to floating point."
    if controller.rho and not controller.smoothing:
        yield "Where s = 0, the sign of s may be any vector of length at most 1."
    yield "The controller sees the true state at all times, and time is continuous."


def _check_informative(subject: Subject, spread: Mapping[str, float]) -> None:
    """Paths count as 0 outside the region, so a bound as wide as the region is true even of a loop that diverges."""
    for name, ends in subject.region.items():
        if spread.get(name) and spread[name] >= max(abs(rational(end) - subject.centre[name]) for end in ends):
            totals = "; and check that the plant's x0 has the set point's total" if subject.form.eliminated else ""
            raise NotProved(
                f"The best bound found on the spread of {name}, {spread[name]:.4g}, reaches past its range "
                f"({ends[0]:g}, {ends[1]:g}), so it would hold even if every path left the region. Try a wider region, "
                f"less noise or a design with spread=[{name!r}]{totals}."
            )


def _cautions(controller: "FuzzySlidingMode", plant: Plant, subject: Subject, passed: list[Fraction]) -> list[str]:
    """Why the plant's own start has left the region at t = 0 already, if it has."""
    if (start := plant.x0) is None:
        return []
    outside = [name for name, (low, high) in subject.region.items() if not low <= start[name] <= high]
    causes = [f"The plant's own start of {name} lies outside the region" for name in outside]
    if not causes:
        # At the start s = 0, so the command is the equivalent control alone.
        model, inputs = controller.model, {}
        gain = controller.gain({name: start[name] for name in model.set_point})
        steps = gain @ [start[name] - model.set_point[name] for name in model.states]
        for name, step, allowed in zip(plant.inputs, steps, _command_ranges(plant, subject, passed), strict=True):
            command, (low, high) = model.steady_input[name] + float(step), plant.bounds[name]
            inputs[name] = min(max(command, low), high)
            if command not in allowed:
                causes.append(f"At the plant's own start the command for {name} is already outside that range")
        limited = _limited_at(plant, start | inputs)
        causes += [f"At the plant's own start {name} is empty and a flow out of it is limited" for name in limited]
    return [f"{cause}, so the claim says nothing of runs from it." for cause in causes]


def _limited_at(plant: Plant, values: Mapping[str, float]) -> Iterator[str]:
    """The empty compartments that the drift or a noise would take below 0 from these states and inputs."""
    point = Box({symbol(name): value for name, value in {**plant.params, **values}.items()} | {TIME: 0})
    for i, name in enumerate(plant.states):
        if plant.compartmental and values[name] == 0:
            noisy = any(Fraction(0) not in point.enclose(each) for each in plant.diffusion[i, :])
            if noisy or point.enclose(plant.drift[i]).high < 0:
                yield name
