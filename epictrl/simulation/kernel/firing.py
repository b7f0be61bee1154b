"""Fire the events that are due, until none is: one may bring on another."""

import math

from epictrl.model import symbol
from epictrl.model.events import Action, Assignment, Move, sizes_of
from epictrl.native.values import Value
from epictrl.simulation import layout
from epictrl.simulation.events import EventForm, Fault
from epictrl.simulation.kernel.chance import exponential, uniform
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.kernel.updates import follow_infected
from epictrl.simulation.symbols import FAULT, FIRING_CREDIT, LAST_FIRING, T_FINAL

_MOST_PASSES = 2 * int(layout.CREDIT)
"""Never reached: each pass spends some credit."""


def fire(frame: Frame, among: Value | None = None) -> Value:
    """At the frame's start, in the lanes `among` or in all. Gives 1 where an event fired."""
    emitter, time = frame.emitter, frame.start
    fired = emitter.variable(emitter.constant(0))
    with emitter.loop(_MOST_PASSES) as (_, leave_if):
        in_this_pass = emitter.variable(emitter.constant(0))
        for event in frame.loop.events:
            sound = frame[FAULT].equals(0)
            due = _is_due(frame.at(time), event, sound if among is None else sound & among)
            with emitter.when(due.any()):
                _act(frame.at(time), event, due)
                for flag in (fired, in_this_pass):
                    emitter.store(flag, 0, emitter.select(due, 1, emitter.load(flag, 0)))
        leave_if(~(emitter.load(in_this_pass, 0) > 0).any())
    return emitter.load(fired, 0)


def fail(frame: Frame, failed: Value, fault: Fault, number: int = 0) -> None:
    """Note the first failure of each lane."""
    emitter = frame.emitter
    with emitter.when(failed.any(), rarely=True):
        first = failed & frame[layout.FAILED_AT].equals(math.inf)
        frame[FAULT] = emitter.select(first, fault + len(Fault) * number, frame[FAULT])
        frame[layout.FAILED_AT] = emitter.select(first, frame.start, frame[layout.FAILED_AT])


def _is_due(frame: Frame, event: EventForm, among: Value) -> Value:
    trigger = frame.here.plant(event.trigger)
    if event.kind == "timed":
        return among & (frame[event.firings] < trigger)
    if event.kind == "random":
        fail(frame, among & (trigger < 0), Fault.NEGATIVE_RATE, event.number)
        return among & (frame[event.memory] <= 0)
    held = frame[event.memory]
    frame[event.memory] = frame.emitter.select(among, trigger, held)
    return among & (held < trigger)


def _act(frame: Frame, event: EventForm, due: Value) -> None:
    loop, emitter = frame.loop, frame.emitter

    def add(row: object, amount: Value) -> None:
        frame[row] = emitter.select(due, frame[row] + amount, frame[row])

    sizes = [frame.here.plant(size) for size in sizes_of(event.actions)]
    inputs = [frame.here.plant(name) for name in loop.inputs_spent[event.number]]
    add(loop.total("effort"), emitter.sum(list(map(emitter.absolute, inputs))))
    add(loop.total("energy"), emitter.sum([each * each for each in inputs]))
    add(event.firings, emitter.constant(1))
    if event.kind == "random":
        add(
            event.memory, exponential(frame, frame[event.firings], emitter.constant(layout.EVENT_STREAM + event.number))
        )

    # The peak may be just before the event or just after it.
    follow_infected(frame, due)
    for place, (action, size) in enumerate(zip(event.actions, sizes, strict=True)):
        fail(frame, due & ~(emitter.absolute(size) < layout.BLOW_UP), Fault.UNDEFINED, event.number)
        if loop.blueprint.counted and _moves_people(frame, action):
            stream = emitter.constant(layout.ROUNDING_STREAM + (event.number << 16) + place)
            size = emitter.floor(size + uniform(frame, frame[event.firings], stream))
        if isinstance(action, Assignment):
            state = symbol(action.state)
            frame[state] = emitter.select(
                due, emitter.maximum(size, 0) if state in loop.compartments else size, frame[state]
            )
            continue
        amount = _limited(frame, action, size)
        for end, change in ((action.source, -amount), (action.target, amount)):
            if end is not None:
                add(symbol(end), change)
        for name, tally in loop.tallies.items():
            if (event.number, place) in tally.moves:
                add(loop.total(name), amount)
    after = frame.at(frame.start)
    follow_infected(after, due)
    if event.kind == "conditional":
        frame[event.memory] = emitter.select(due, after.here.plant(event.trigger), frame[event.memory])
    _spend_credit(frame, event, due)


def _moves_people(frame: Frame, action: Action) -> bool:
    ends = [action.state] if isinstance(action, Assignment) else [action.source, action.target]
    return any(end is not None and symbol(end) in frame.loop.compartments for end in ends)


def _limited(frame: Frame, move: Move, amount: Value) -> Value:
    source, target = (symbol(end or "") for end in (move.source, move.target))
    if source in frame.loop.compartments:
        amount = frame.emitter.minimum(amount, frame[source])
    return frame.emitter.maximum(amount, -frame[target]) if target in frame.loop.compartments else amount


def _spend_credit(frame: Frame, event: EventForm, due: Value) -> None:
    """A firing costs one, and the time since the last earns some. So no run hangs on events that come ever faster."""
    emitter = frame.emitter
    earned = (frame.start - frame[LAST_FIRING]) / (frame.constants[T_FINAL] * layout.EVENT_FLOOR)
    credit = emitter.minimum(frame[FIRING_CREDIT] + earned, layout.CREDIT) - 1
    frame[FIRING_CREDIT] = emitter.select(due, credit, frame[FIRING_CREDIT])
    frame[LAST_FIRING] = emitter.select(due, frame.start, frame[LAST_FIRING])
    fail(frame, due & (credit < 0), Fault.ENDLESS, event.number)
