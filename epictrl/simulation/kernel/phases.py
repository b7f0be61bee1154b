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
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.kernel.limits import limit
from epictrl.simulation.kernel.schemes import increments
from epictrl.simulation.storage import DWELL, EXTINCT_BELOW, EXTINCT_SHARE, RAPID_GAP, Loop, net_changes, signed_amounts

_FITS_IN_REGISTERS = 16
"""Up to this many flows, it pays to compute them again in the rare branch instead of keeping them for it."""


def kernel_address(loop: Loop) -> int:
    adaptive = loop.blueprint.method == "adaptive"
    phases: dict[int, Callable[[Frame], None]] = {layout.UPDATE: _update, layout.RECORD: _record}
    phases |= {layout.RATES: _rates, layout.WATCH: _watch} if adaptive else {layout.STEP: _step}
    if loop.guard is not None:
        phases[layout.LOOK] = _look

    def body(emitter: Emitter, phase: Value, lanes: Value, *pointers: Value) -> None:
        for code, emit in phases.items():
            with emitter.when(phase.equals(code)):
                frame = Frame(loop, emitter, *pointers)
                if adaptive:
                    _emit_phase(emit, frame)
                    continue
                with emitter.loop(lanes, emitter.width) as (lane, _):
                    frame.move_to(lane)
                    _emit_phase(emit, frame)

    return address_of(__name__, loop.blueprint, lambda: kernel_code(body, 1 if adaptive else layout.WIDTH))


def _emit_phase(emit: Callable[[Frame], None], frame: Frame) -> None:
    emit_compactly(frame.emitter, lambda emitter: emit(frame.on(emitter)))


def _update(frame: Frame, due: Value | None = None) -> None:
    """Update the held variables, in the lanes that are `due` or in all."""
    loop, emitter = frame.loop, frame.emitter
    changes = {name: frame.here.law(value) for name, value in loop.update.items()}
    gap = frame.start - frame[layout.LAST_UPDATE]
    if loop.held_inputs:
        updated = frame.point(frame.start, changes)
        changes |= {row: updated.law(loop.applied[name]) for name, row in loop.held_inputs.items()}
        held_for = emitter.minimum(gap, frame.start)
        for name in loop.by_gaps:
            changes[loop.total(name)] = frame[loop.total(name)] + frame.here.plant(loop.integrals[name]) * held_for
        changes[layout.LAST_UPDATE] = frame.start
    if loop.guard is not None:
        changes |= {
            layout.UPDATES: frame[layout.UPDATES] + 1,
            layout.MIN_GAP: emitter.minimum(gap, frame[layout.MIN_GAP]),
            layout.LAST_UPDATE: frame.start,
            layout.RAPID: frame[layout.RAPID] + emitter.select(gap <= frame.constants[RAPID_GAP], 1, 0),
        }
    for row, value in changes.items():
        frame[row] = value if due is None else emitter.select(due, value, frame[row])


def _look(frame: Frame) -> None:
    rested = frame.start - frame[layout.LAST_UPDATE] >= frame.constants[DWELL]
    due = (frame.here.law(frame.loop.guard) > 0) & rested
    with frame.emitter.when(due.any()):
        _update(frame, due)


def _record(frame: Frame) -> None:
    loop, here = frame.loop, frame.here
    values = [
        *map(here.plant, (*loop.blueprint.states, *loop.blueprint.inputs)),
        *map(here.law, loop.signals.values()),
        *(frame[loop.total(name)] for name in loop.running),
        here.plant(loop.infected),
        *(frame[name] for name in (*loop.integrators, *loop.blueprint.held)),
    ]
    for row, value in enumerate(values):
        frame.write_scratch(row, value)


def _new_cases(frame: Frame, amounts: list[Value]) -> Value:
    return frame.emitter.sum([each for flow, each in zip(frame.loop.flows, amounts, strict=True) if flow.new_infection])


def _step(frame: Frame) -> None:
    """One fixed step. Limits and failures are rare, so they are dealt with in a branch."""
    loop, emitter, form = frame.loop, frame.emitter, frame.loop.blueprint
    if form.infected:
        _follow_infected(frame)
    flows, integrators, totals = increments(frame)
    changes = signed_amounts(loop, dict(enumerate(flows)))
    new = [emitter.sum([frame[name], *changes[k]]) for k, name in enumerate(form.states)]
    inner = [frame[name] + change for name, change in zip(loop.integrators, integrators, strict=True)]
    for name, change in zip(loop.totals[1:], totals, strict=True):
        if name not in loop.by_gaps:
            frame[loop.total(name)] = frame[loop.total(name)] + change

    places = [emitter.variable(value) for value in (*new, *inner, _new_cases(frame, flows))]
    with emitter.when(emitter.any_outside(_sizes(frame, new, inner), layout.BLOW_UP), rarely=True):
        _mend_step(frame, places, flows)

    *moved, cases = (emitter.load(place, 0) for place in places)
    for name, value in zip(loop.dynamic, moved, strict=True):
        frame[name] = value
    if form.infected:
        frame[loop.total("cases")] = frame[loop.total("cases")] + cases


def _follow_infected(frame: Frame) -> None:
    """The peak and the time of extinction, from the step's start: that is at hand, and its end would be waited for."""
    emitter, infected, peak = frame.emitter, frame.here.plant(frame.loop.infected), frame[layout.PEAK]
    frame[layout.PEAK_TIME] = emitter.select(peak < infected, frame.start, frame[layout.PEAK_TIME])
    frame[layout.PEAK] = peak = emitter.maximum(infected, peak)
    alive = infected > frame.constants[EXTINCT_BELOW] + frame.constants[EXTINCT_SHARE] * peak
    frame[layout.LAST_ABOVE] = emitter.select(alive, frame.end, frame[layout.LAST_ABOVE])


def _sizes(frame: Frame, new: list[Value], inner: list[Value]) -> list[Value]:
    """A compartment keeps its sign."""
    absolute = frame.emitter.absolute
    return [*(new if frame.loop.blueprint.compartmental else map(absolute, new)), *map(absolute, inner)]


def _mend_step(frame: Frame, places: list[Value], flows: list[Value]) -> None:
    """Note failures, and limit the flows. Other lanes keep their bits, so that no path depends on its neighbours."""
    emitter, states = frame.emitter, len(frame.loop.blueprint.states)
    # The values wait in memory, or the usual path would have to save them on every step.
    parked = [emitter.disguised(emitter.variable(emitter.load(place, 0))) for place in places]
    frame, values = frame.afresh(), [emitter.load(each, 0) for each in parked]
    sizes = _sizes(frame, values[:states], values[states:-1])
    failed = ~functools.reduce(operator.and_, [emitter.absolute(size) < layout.BLOW_UP for size in sizes])
    failed_at = frame[layout.FAILED_AT]
    frame[layout.FAILED_AT] = emitter.select(failed, emitter.minimum(failed_at, frame.end), failed_at)
    if frame.loop.blueprint.compartmental:
        mask = functools.reduce(emitter.minimum, values[:states]) < 0
        limited = _limited_step(frame, increments(frame).flows if len(flows) <= _FITS_IN_REGISTERS else flows)
        for each, value in zip([*parked[:states], parked[-1]], limited, strict=True):
            emitter.store(each, 0, emitter.select(mask, value, emitter.load(each, 0)))
        for state, row in frame.loop.withheld.items():
            frame[row] = frame[row] - emitter.minimum(values[frame.loop.dynamic.index(state)], 0)
        frame[layout.LIMITED] = frame[layout.LIMITED] + emitter.select(mask, 1, 0)
    for place, each in zip(places, parked, strict=True):
        emitter.store(place, 0, emitter.load(emitter.disguised(each), 0))


def _limited_step(frame: Frame, amounts: list[Value]) -> list[Value]:
    """The new states, and then the new cases."""
    emitter, old = frame.emitter, [frame[name] for name in frame.loop.blueprint.states]
    moved, short, change, leftover = limit(frame.loop, emitter, amounts, old)
    new = [emitter.select(short[k], leftover[k], emitter.maximum(x + change[k], 0)) for k, x in enumerate(old)]
    return [*new, _new_cases(frame, moved)]


def _rates(frame: Frame) -> None:
    """Write each variable's rate of change, and then whether a flow is limited.

    Only a compartment that was empty at the start of the step is limited. Any other runs smoothly past zero, and the
    driver finds where.
    """
    loop, emitter, form = frame.loop, frame.emitter, frame.loop.blueprint
    point = frame.point(frame.start, {name: frame[name] for name in form.states})
    flows = point.flow_rates()
    changes = net_changes(loop, dict(enumerate(flows)))
    slopes = [changes[k] for k in range(len(form.states))]
    values = [*slopes, *point.integrator_rates(), _new_cases(frame, flows), *point.total_rates(), emitter.constant(0)]
    for row, value in enumerate(values):
        frame.write_scratch(row, value)
    if not form.compartmental:
        return
    empty = [(frame[flag] > 0) & (frame[name] <= 0) for name, flag in zip(form.states, loop.empty, strict=True)]
    drained = functools.reduce(operator.or_, [each & (slope < 0) for each, slope in zip(empty, slopes, strict=True)])
    with emitter.when(drained, rarely=True):
        holdings = [emitter.select(each, 0, math.inf) for each in empty]
        moved, short, change, leftover = limit(loop, emitter, flows, holdings)
        for k in range(len(slopes)):
            frame.write_scratch(k, emitter.select(short[k], leftover[k], change[k]))
        frame.write_scratch(len(loop.dynamic), _new_cases(frame, moved))
        frame.write_scratch(len(loop.variables), emitter.constant(1))


def _watch(frame: Frame) -> None:
    """Write the guard, if it is watched, and then the levels."""
    loop = frame.loop
    point = frame.point(frame.start, {name: frame[name] for name in loop.blueprint.states})
    guard = 0 if loop.guard is None or loop.blueprint.clocked else loop.guard
    for row, value in enumerate((*map(point.law, (guard, *loop.levels[0])), *map(point.plant, loop.levels[1]))):
        frame.write_scratch(row, value)
