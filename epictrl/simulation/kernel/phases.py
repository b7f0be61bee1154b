"""The kernel: plant and law fused into one function, with a phase for each thing that a driver can ask of it."""

import functools
import math
import operator
from collections.abc import Callable

from epictrl.native.cache import address_of
from epictrl.native.compiler import kernel_code
from epictrl.native.replay import emit_compactly
from epictrl.native.values import Value
from epictrl.native.vectors import Emitter
from epictrl.simulation import layout
from epictrl.simulation.kernel.firing import fire
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.kernel.jumps import jump, step_the_rest
from epictrl.simulation.kernel.limits import limit
from epictrl.simulation.kernel.schemes import increments
from epictrl.simulation.kernel.updates import follow_infected, look, make_jumps, update
from epictrl.simulation.point import net_changes, signed_amounts
from epictrl.simulation.storage import Loop

_FITS_IN_REGISTERS = 16
"""Up to this many flows, it pays to compute them again in the rare branch instead of keeping them for it."""


def kernel_address(loop: Loop) -> int:
    adaptive = loop.blueprint.method == "adaptive"

    def body(emitter: Emitter, phase: Value, lanes: Value, *pointers: Value) -> None:
        for code, emit in _phases(loop).items():
            with emitter.when(phase.equals(code)):
                frame = Frame(loop, emitter, *pointers)
                if adaptive:
                    _emit_phase(emit, frame)
                    continue
                with emitter.loop(lanes, emitter.width) as (lane, _):
                    frame.move_to(lane)
                    _emit_phase(emit, frame)

    return address_of(__name__, loop.blueprint, lambda: kernel_code(body, 1 if adaptive else layout.WIDTH))


def _phases(loop: Loop) -> dict[int, Callable[[Frame], None]]:
    phases: dict[int, Callable[[Frame], None]] = {layout.UPDATE: update, layout.RECORD: _record}
    match loop.blueprint.method:
        case "adaptive":
            phases |= {layout.RATES: _rates, layout.WATCH: _watch}
        case "exact":
            phases |= {layout.JUMP: jump, layout.STEP: step_the_rest}
        case _:
            phases[layout.STEP] = _step
    if loop.guard is not None:
        phases[layout.LOOK] = look
    if loop.jumps_made:
        phases[layout.LAW_JUMPS] = make_jumps
    if loop.events:
        phases[layout.FIRE] = _fire
    if loop.noted:
        phases[layout.NOTE_START] = lambda frame: _note(frame, frame.start)
        phases[layout.NOTE_END] = lambda frame: _note(frame, frame.end)
    return phases


def _emit_phase(emit: Callable[[Frame], None], frame: Frame) -> None:
    emit_compactly(frame.emitter, lambda emitter: emit(frame.on(emitter)))


def _fire(frame: Frame) -> None:
    frame.write_scratch(0, fire(frame))


def _note(frame: Frame, time: Value) -> None:
    """Compute what the plant's lines store."""
    point = frame.point(time, {})
    for row, value in frame.loop.noted.items():
        frame[row] = point.plant(value)


def _record(frame: Frame) -> None:
    loop, here, form = frame.loop, frame.here, frame.loop.blueprint
    values = [
        *map(here.plant, (*form.states[: form.shown], *dict(form.stage_totals).values(), *form.inputs)),
        *map(here.law, loop.signals.values()),
        *(here.law(value) - here.plant(true) for value, true in loop.errors_of_estimates.values()),
        *(frame[loop.total(name)] for name in loop.running),
        here.plant(loop.infected),
        *(frame[name] for name in (*form.clocks, *loop.integrators, *form.held)),
        *(frame[stream.row] for stream in form.streams),
    ]
    for row, value in enumerate(values):
        frame.write_scratch(row, value)


def _tallied(frame: Frame, amounts: list[Value]) -> list[Value]:
    """What each tally gains when the flows move these amounts."""
    return [frame.emitter.sum([amounts[k] for k in tally.flows]) for tally in frame.loop.tallies.values()]


def _step(frame: Frame) -> None:
    """One fixed step. Limits and failures are rare, so they are dealt with in a branch."""
    loop, emitter, form = frame.loop, frame.emitter, frame.loop.blueprint
    follow_infected(frame)
    flows, integrators, totals = increments(frame)
    changes = signed_amounts(loop, dict(enumerate(flows)))
    new = [emitter.sum([frame[name], *changes.get(k, ())]) for k, name in enumerate(form.states)]
    inner = [frame[name] + change for name, change in zip(loop.integrators, integrators, strict=True)]
    for name, change in zip(loop.integrated, totals, strict=True):
        if name not in loop.by_gaps:
            frame[loop.total(name)] = frame[loop.total(name)] + change

    places = [emitter.variable(value) for value in (*new, *inner, *_tallied(frame, flows))]
    with emitter.when(emitter.any_outside(_sizes(frame, new, inner), layout.BLOW_UP), rarely=True):
        _mend_step(frame, places, flows)

    values = [emitter.load(place, 0) for place in places]
    for name, value in zip(loop.dynamic, values, strict=False):
        frame[name] = value
    for (name, tally), gain in zip(loop.tallies.items(), values[len(loop.dynamic) :], strict=True):
        if tally.flows:
            frame[loop.total(name)] = frame[loop.total(name)] + gain


def _sizes(frame: Frame, new: list[Value], inner: list[Value]) -> list[Value]:
    """A compartment keeps its sign."""
    absolute, compartments = frame.emitter.absolute, set(frame.loop.blueprint.compartments)
    return [value if k in compartments else absolute(value) for k, value in enumerate((*new, *inner))]


def _mend_step(frame: Frame, places: list[Value], flows: list[Value]) -> None:
    """Note failures, and limit the flows. Other lanes keep their bits, so that no path depends on its neighbours."""
    emitter, states, dynamic = frame.emitter, len(frame.loop.blueprint.states), len(frame.loop.dynamic)
    # The values wait in memory, or the usual path would have to save them on every step.
    parked = [emitter.disguised(emitter.variable(emitter.load(place, 0))) for place in places]
    frame, values = frame.afresh(), [emitter.load(each, 0) for each in parked]
    sizes = _sizes(frame, values[:states], values[states:dynamic])
    failed = ~functools.reduce(operator.and_, [emitter.absolute(size) < layout.BLOW_UP for size in sizes])
    failed_at = frame[layout.FAILED_AT]
    frame[layout.FAILED_AT] = emitter.select(failed, emitter.minimum(failed_at, frame.end), failed_at)
    if compartments := frame.loop.blueprint.compartments:
        mask = functools.reduce(emitter.minimum, [values[k] for k in compartments]) < 0
        limited = _limited_step(frame, increments(frame).flows if len(flows) <= _FITS_IN_REGISTERS else flows)
        for each, value in zip([*(parked[k] for k in compartments), *parked[dynamic:]], limited, strict=True):
            emitter.store(each, 0, emitter.select(mask, value, emitter.load(each, 0)))
        for state, row in frame.loop.withheld.items():
            frame[row] = frame[row] - emitter.minimum(values[frame.loop.dynamic.index(state)], 0)
        frame[layout.LIMITED] = frame[layout.LIMITED] + emitter.select(mask, 1, 0)
    for place, each in zip(places, parked, strict=True):
        emitter.store(place, 0, emitter.load(emitter.disguised(each), 0))


def _limited_step(frame: Frame, amounts: list[Value]) -> list[Value]:
    """What the compartments hold after it, and then what the tallies gain."""
    emitter, loop = frame.emitter, frame.loop
    old = [frame[name] if name in loop.compartments else emitter.constant(math.inf) for name in loop.blueprint.states]
    moved, short, change, leftover = limit(loop, emitter, amounts, old)
    new = [
        emitter.select(short[k], leftover[k], emitter.maximum(old[k] + change[k], 0))
        for k in loop.blueprint.compartments
    ]
    return [*new, *_tallied(frame, moved)]


def _rates(frame: Frame) -> None:
    """Write each variable's rate of change, and then whether a flow is limited.

    Only a compartment that was empty at the start of the step is limited. Any other runs smoothly past zero, and the
    driver finds where.
    """
    loop, emitter, form = frame.loop, frame.emitter, frame.loop.blueprint
    point = frame.point(frame.start, {name: frame[name] for name in form.states})
    flows = point.flow_rates()
    changes = net_changes(loop, dict(enumerate(flows)))
    slopes = [changes.get(k, emitter.constant(0)) for k in range(len(form.states))]
    values = [*slopes, *point.integrator_rates(), *_tallied(frame, flows), *point.total_rates(), emitter.constant(0)]
    for row, value in enumerate(values):
        frame.write_scratch(row, value)
    if not form.compartments:
        return
    empty = [(frame[flag] > 0) & (frame[name] <= 0) for name, flag in zip(form.states, loop.empty, strict=True)]
    drained = functools.reduce(operator.or_, [each & (slope < 0) for each, slope in zip(empty, slopes, strict=True)])
    with emitter.when(drained, rarely=True):
        holdings = [emitter.select(each, 0, math.inf) for each in empty]
        moved, short, change, leftover = limit(loop, emitter, flows, holdings)
        for k in range(len(slopes)):
            frame.write_scratch(k, emitter.select(short[k], leftover[k], change[k]))
        for row, gain in enumerate(_tallied(frame, moved), len(loop.dynamic)):
            frame.write_scratch(row, gain)
        frame.write_scratch(len(loop.variables), emitter.constant(1))


def _watch(frame: Frame) -> None:
    """Write the guard, if it is watched, and then the levels."""
    loop = frame.loop
    point = frame.point(frame.start, {name: frame[name] for name in loop.blueprint.states})
    guard = loop.guard if loop.triggered else 0
    for row, value in enumerate((*map(point.law, (guard, *loop.levels[0])), *map(point.plant, loop.levels[1]))):
        frame.write_scratch(row, value)
