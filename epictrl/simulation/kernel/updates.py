"""What is done at an instant, under any method: update the law, and follow the infected."""

import math

from epictrl.native.values import Value
from epictrl.simulation import layout
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.symbols import DWELL, EXTINCT_BELOW, EXTINCT_SHARE, RAPID_GAP


def update(frame: Frame, due: Value | None = None) -> None:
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


def look(frame: Frame, among: Value | None = None) -> None:
    """Update where the guard holds."""
    rested = frame.start - frame[layout.LAST_UPDATE] >= frame.constants[DWELL]
    due = (frame.here.law(frame.loop.guard) > 0) & (rested if among is None else rested & among)
    with frame.emitter.when(due.any()):
        update(frame, due)


def make_jumps(frame: Frame) -> None:
    """Those of the law that are due. Their times are the same in all lanes."""
    for made, (due, changes) in zip(frame.loop.jumps_made, frame.loop.blueprint.jumps, strict=True):
        with frame.emitter.when((frame[made] < frame.at(frame.start).here.law(due)).any()):
            before = frame.at(frame.start).here
            for name, value in {made: frame[made] + 1, **{name: before.law(new) for name, new in changes}}.items():
                frame[name] = value


def follow_infected(frame: Frame, among: Value | None = None) -> None:
    """The peak and the time of extinction, from the step's start: that is at hand, and its end would be waited for."""
    if not frame.loop.blueprint.infected:
        return
    emitter, infected, peak = frame.emitter, frame.here.plant(frame.loop.infected), frame[layout.PEAK]
    infected = infected if among is None else emitter.select(among, infected, -math.inf)
    frame[layout.PEAK_TIME] = emitter.select(peak < infected, frame.start, frame[layout.PEAK_TIME])
    frame[layout.PEAK] = peak = emitter.maximum(infected, peak)
    alive = infected > frame.constants[EXTINCT_BELOW] + frame.constants[EXTINCT_SHARE] * peak
    frame[layout.LAST_ABOVE] = emitter.select(alive, frame.end, frame[layout.LAST_ABOVE])
