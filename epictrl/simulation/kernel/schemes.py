"""Fixed-step schemes. Each gives the amount that every flow moves, so that totals are conserved whatever the scheme.

With drift f, intensities g_j, increments dW_j and L_r g the derivative of g along g_r:

    euler     f h + sum g_j dW_j
    milstein  euler + 1/2 sum L_r g_j (dW_j dW_r - [j = r] h)
    heun      Platen's explicit scheme of weak order 2 (Kloeden and Platen 1992, section 15.1)

Lévy areas are left out, so `milstein` and `heun` have strong order 1, and `heun` weak order 2, with one noise or with
noises that commute; otherwise their orders are Euler's (1/2 strong, 1 weak). Demographic noise is drawn
last, about the amount that the scheme gives.
"""

from collections.abc import Mapping
from typing import NamedTuple

from epictrl.model.evaluation import symbols_in
from epictrl.native.values import Value
from epictrl.simulation.kernel.demography import counted
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.storage import Loop, Point, net_changes

_FEW = 10
_DIFFERENCE = 2.0**-12
"""Milstein's derivatives are central differences over this share of a typical increment."""


class Increments(NamedTuple):
    flows: list[Value]
    integrators: list[Value]
    totals: list[Value]


def increments(frame: Frame) -> Increments:
    form, emitter, step = frame.loop.blueprint, frame.emitter, _scheme(frame)
    if form.noises == form.white_noises:
        return step
    h, flows = frame.end - frame.start, []
    for k, (flow, amount, rate) in enumerate(zip(form.flows, step.flows, frame.here.flow_rates(), strict=True)):
        mean = rate * h if flow.noise else amount
        source, target = (None if end is None else frame[form.states[end]] for end in (flow.source, flow.target))
        if form.method == "heun" and source is not None and not flow.noise:
            # A few individuals stay as they are until one leaves, so the rate at the start is the better one.
            amount = mean = emitter.select(source < _FEW, rate * h, amount)
        normal = frame.read_scratch(form.white_noises + k) * (frame.noise_scale / emitter.sqrt(h))
        count = counted(emitter, mean, source, target, normal)
        flows.append(count + (amount - mean) if flow.noise else count)
    return step._replace(flows=flows)


def _scheme(frame: Frame) -> Increments:
    loop, here, h = frame.loop, frame.here, frame.end - frame.start
    brownian = [frame.read_scratch(j) * frame.noise_scale for j in range(loop.blueprint.white_noises)]
    intensities = [here.intensities(j) for j in range(len(brownian))]
    drift = Increments(*([rate * h for rate in rates] for rates in _rates(here)))
    noise = [{k: g * dw for k, g in each.items()} for each, dw in zip(intensities, brownian, strict=True)]
    euler = drift._replace(flows=_add(drift.flows, *noise))
    if loop.blueprint.method == "euler":
        return euler

    white = range(loop.blueprint.white_noises)
    heun = loop.blueprint.method == "heun"
    reach = frame.emitter.sqrt(h) * (1 if heun else _DIFFERENCE)
    corrections = []
    for r in white:
        affected = [j for j in white if _feels(loop, j, r) and not (heun and j == r)]
        corrections += _noise_terms(frame, intensities, brownian, r, affected, reach, None)
        if heun:
            corrections += _noise_terms(frame, intensities, brownian, r, [r], reach, drift)
    if not heun:
        return euler._replace(flows=_add(euler.flows, *corrections))

    ahead = _rates(_stage(frame, frame.end, dict(enumerate(euler.flows)), euler.integrators))
    mean = [[(a + b) * (h * 0.5) for a, b in zip(*pair, strict=True)] for pair in zip(_rates(here), ahead, strict=True)]
    return Increments(_add(mean[0], *noise, *corrections), mean[1], mean[2])


def _rates(point: Point) -> Increments:
    return Increments(point.flow_rates(), point.integrator_rates(), point.total_rates())


def _add(amounts: list[Value], *extras: Mapping[int, Value]) -> list[Value]:
    amounts = list(amounts)
    for extra in extras:
        for k, amount in extra.items():
            amounts[k] = amounts[k] + amount
    return amounts


def _stage(frame: Frame, time: Value, flows: Mapping[int, Value], integrators: list[Value] | None) -> Point:
    changes = {frame.loop.dynamic[k]: change for k, change in net_changes(frame.loop, flows).items()}
    changes |= dict(zip(frame.loop.integrators, integrators or (), strict=False))
    return frame.point(time, {name: frame[name] + change for name, change in changes.items()})


def _noise_terms(
    frame: Frame,
    intensities: list[dict[int, Value]],
    brownian: list[Value],
    r: int,
    affected: list[int],
    reach: Value,
    drift: Increments | None,
) -> list[dict[int, Value]]:
    """How noise r changes the `affected` noises' terms, from stages on both sides of it, after `drift` if given."""
    if not affected:
        return []
    sides = []
    for distance in (reach, -reach):
        push = {k: g * distance for k, g in intensities[r].items()}
        if drift is None:
            sides.append(_stage(frame, frame.start, push, None))
        else:
            sides.append(_stage(frame, frame.end, dict(enumerate(_add(drift.flows, push))), drift.integrators))
    terms = []
    for j in affected:
        above, below = (side.intensities(j) for side in sides)
        product = brownian[j] * brownian[r] - (frame.end - frame.start if j == r else 0)
        weight = product * (0.25 / reach)
        terms.append({k: (above[k] - below[k]) * weight for k in above})
        if frame.loop.blueprint.method == "heun":
            terms.append({k: (above[k] + below[k] - 2 * g) * (0.25 * brownian[j]) for k, g in intensities[j].items()})
    return terms


def _feels(loop: Loop, j: int, r: int) -> bool:
    """Whether the intensity of noise j can depend on a state that noise r moves."""
    reads = set(symbols_in(part for flow in loop.flows for noise, part in flow.noise if noise == j))
    ends = [end for flow in loop.flows if r in dict(flow.noise) for end in (flow.source, flow.target)]
    return not reads.isdisjoint([*loop.applied, *(loop.dynamic[end] for end in ends if end is not None)])
