"""Fixed-step schemes. Each gives the amount that every flow moves, so that totals are conserved whatever the scheme.

With drift f, intensities g_j, increments dW_j and L_r g the derivative of g along g_r:

    euler     f h + sum g_j dW_j
    milstein  euler + 1/2 sum L_r g_j (dW_j dW_r - [j = r] h)
    heun      Platen's explicit scheme of weak order 2 (Kloeden and Platen 1992, section 15.1)

Lévy areas are left out, so `milstein` and `heun` have strong order 1, and `heun` weak order 2, with one noise or with
noises that commute; otherwise their orders are Euler's (1/2 strong, 1 weak). Demographic noise is drawn
last, about the amount that the scheme gives.
"""

from epictrl.native.tape import Tape
from epictrl.native.values import Value
from epictrl.native.variation import WeightedChanges
from epictrl.simulation.kernel.demography import counted
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.kernel.stages import Increments, NoiseStages, added, stage
from epictrl.simulation.point import Point

_FEW = 10
_DIFFERENCE = 2.0**-12
"""Milstein's derivatives are central differences over this share of a typical increment."""


def increments(frame: Frame) -> Increments:
    form, emitter, step = frame.loop.blueprint, frame.emitter, _scheme(frame)
    if form.noises == form.white_noises:
        return step
    h, flows = frame.end - frame.start, list(step.flows)
    for k, (flow, amount, rate) in enumerate(
        zip(form.flows[: form.counted], step.flows, frame.here.flow_rates(), strict=False)
    ):
        mean = rate * h if flow.noise else amount
        source, target = (None if end is None else frame[form.states[end]] for end in (flow.source, flow.target))
        if form.method == "heun" and source is not None and not flow.noise:
            # A few individuals stay as they are until one leaves, so the rate at the start is the better one.
            amount = mean = emitter.select(source < _FEW, rate * h, amount)
        normal = frame.read_scratch(form.white_noises + k) * (frame.noise_scale / emitter.sqrt(h))
        count = counted(emitter, mean, source, target, normal)
        flows[k] = count + (amount - mean) if flow.noise else count
    return step._replace(flows=flows)


def _scheme(frame: Frame) -> Increments:
    loop, here, h = frame.loop, frame.here, frame.end - frame.start
    brownian = [frame.read_scratch(j) * frame.noise_scale for j in range(loop.blueprint.white_noises)]
    intensities = [here.intensities(j) for j in range(len(brownian))]
    drift = Increments(*([rate * h for rate in rates] for rates in _rates(here)))
    noise = [{k: g * dw for k, g in each.items()} for each, dw in zip(intensities, brownian, strict=True)]
    euler = drift._replace(flows=added(drift.flows, *noise))
    if loop.blueprint.scheme == "euler":
        return euler

    heun = loop.blueprint.scheme == "heun"
    reach = frame.emitter.sqrt(h) * (1 if heun else _DIFFERENCE)
    corrections = []
    from_start, after_drift = NoiseStages(frame, None), NoiseStages(frame, drift)
    gathered = isinstance(frame.emitter, Tape)
    if gathered:
        corrections += _cross_terms(intensities, brownian, reach, from_start, heun)
    for r, feeling in enumerate(loop.noises_affected):
        affected = [j for j in feeling if not (heun if j == r else gathered)]
        corrections += _noise_terms(frame, intensities, brownian, r, affected, reach, from_start)
        if heun:
            corrections += _noise_terms(frame, intensities, brownian, r, [r], reach, after_drift)
    if not heun:
        return euler._replace(flows=added(euler.flows, *corrections))

    ahead = _rates(stage(frame, frame.end, dict(enumerate(euler.flows)), euler.integrators))
    mean = [[(a + b) * (h * 0.5) for a, b in zip(*pair, strict=True)] for pair in zip(_rates(here), ahead, strict=True)]
    return Increments(added(mean[0], *noise, *corrections), mean[1], mean[2])


def _rates(point: Point) -> Increments:
    return Increments(point.flow_rates(), point.integrator_rates(), point.total_rates())


def _noise_terms(
    frame: Frame,
    intensities: list[dict[int, Value]],
    brownian: list[Value],
    r: int,
    affected: list[int],
    reach: Value,
    stages: NoiseStages,
) -> list[dict[int, Value]]:
    """How noise r changes the `affected` noises' terms, from stages on both sides of it."""
    if not affected:
        return []
    pushes = ({k: g * distance for k, g in intensities[r].items()} for distance in (reach, -reach))
    sides = [stages.intensities_after(push) for push in pushes]
    terms = []
    for j in affected:
        above, below = (side(j) for side in sides)
        product = brownian[j] * brownian[r] - (frame.end - frame.start if j == r else 0)
        weight = product * (0.25 / reach)
        terms.append({k: (above[k] - below[k]) * weight for k in above})
        if frame.loop.blueprint.scheme == "heun":
            terms.append({k: (above[k] + below[k] - 2 * g) * (0.25 * brownian[j]) for k, g in intensities[j].items()})
    return terms


def _cross_terms(
    intensities: list[dict[int, Value]], brownian: list[Value], reach: Value, stages: NoiseStages, heun: bool
) -> list[dict[int, Value]]:
    """The `_noise_terms` of all pairs of different noises at once, at the cost of one more evaluation of the rates.

    For noise j they add up to dW_j/4 times the sum, over r != j and both sides, of the change of g_j times
    (1 ± dW_r/reach). Milstein's scheme has no 1.
    """
    if len(brownian) < 2:
        return []
    variations, weights = [], []
    for pushing, increment in zip(intensities, brownian, strict=True):
        for distance in (reach, -reach):
            variations.append(stages.variation({k: g * distance for k, g in pushing.items()}))
            weights.append((increment / distance + float(heun)) * 0.25)
    changes, terms = WeightedChanges(variations, weights), []
    for j, increment in enumerate(brownian):
        others = frozenset(range(len(variations))) - {2 * j, 2 * j + 1}
        terms.append({k: total * increment for k, g in intensities[j].items() if (total := changes.of(g, others))})
    return terms
