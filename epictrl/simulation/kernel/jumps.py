"""The exact method: Anderson's modified next-reaction method (2007), for several paths at once.

Each flow has a clock that runs down at the flow's rate. The first to reach 0 moves one person, and is wound again with
an exponential draw. The n-th draw of a flow depends only on (seed, path, flow, n), so neither a step's end nor an
output time changes a path, and compared strategies stay paired flow by flow.
"""

import functools
import math
import operator
from typing import NamedTuple

import sympy as sp

from epictrl.native.values import Value
from epictrl.simulation import layout
from epictrl.simulation.events import Fault
from epictrl.simulation.kernel.chance import exponential
from epictrl.simulation.kernel.firing import fail, fire
from epictrl.simulation.kernel.frame import Frame
from epictrl.simulation.kernel.schemes import increments
from epictrl.simulation.kernel.updates import follow_infected, look
from epictrl.simulation.point import Point, net_changes
from epictrl.simulation.symbols import DWELL, NOW, T_FINAL

MOST_JUMPS = 1e9
"""A path fails if, after a million jumps of one flow, its rates promise more than this."""
_JUMPS_IN_A_CALL = 512
_NOBODY = -1


class _Runner(NamedTuple):
    """A clock in the race, and how fast it runs."""

    clock: sp.Symbol
    speed: Value


def jump(frame: Frame) -> None:
    """Take each lane towards the end of the step. Writes how long it has to go, and when it updated its law or -1.

    The driver logs updates, so a law that is triggered gets one jump in a call.
    """
    emitter, triggered = frame.emitter, frame.loop.triggered
    frame.write_scratch(1, emitter.constant(-1))
    with emitter.loop(1 if triggered else _JUMPS_IN_A_CALL) as (_, leave_if):
        leave_if(~(frame[NOW] < frame.end).any())
        now = _next_jump(frame)
        midway = now < frame.end
        if frame.loop.events:
            fire(frame.at(now), midway)
        if triggered:
            updates = frame[layout.UPDATES]
            look(frame.at(now), midway)
            frame.write_scratch(1, emitter.select(updates < frame[layout.UPDATES], now, -1))
            if any(event.kind == "conditional" for event in frame.loop.events):
                fire(frame.at(now), midway)  # the new input may meet a condition
    frame.write_scratch(0, frame.end - frame[NOW])


def _next_jump(frame: Frame) -> Value:
    """Make the next jump, or wait until the stop if that comes first. Gives the new time."""
    loop, emitter, form = frame.loop, frame.emitter, frame.loop.blueprint
    now, stop = frame[NOW], _next_stop(frame)
    # The integral of a rate over the step is, to second order, its value in the middle times the length.
    point = frame.point(frame.middle, {})
    rates = point.flow_rates()
    flows = [_Runner(clock, _speed(frame, k, rates[k])) for k, clock in enumerate(loop.flow_clocks)]
    events = list(map(_Runner, form.clocks, rates[len(rates) - len(form.clocks) :]))

    wait, winner = stop - now, emitter.constant(_NOBODY)
    for k, runner in enumerate(flows + events):
        own = emitter.select(runner.speed > 0, frame[runner.clock] / runner.speed, math.inf)
        wait, winner = emitter.minimum(wait, own), emitter.select(own < wait, k, winner)
    later = emitter.select(winner < 0, stop, emitter.minimum(now + wait, stop))
    follow_infected(frame.between(now, later))
    _add_to_totals(frame, point, wait)

    won = [winner.equals(k) for k in range(len(flows + events))]
    count = _move(frame, rates, won[: len(flows)])
    wound = exponential(frame, count, winner + layout.FLOW_STREAM)
    for k, (runner, wins) in enumerate(zip(flows + events, won, strict=True)):
        left = emitter.maximum(frame[runner.clock] - runner.speed * wait, 0)
        frame[runner.clock] = emitter.select(wins, wound if k < len(flows) else 0, left)
    frame[NOW] = later

    promised = emitter.sum([runner.speed for runner in flows]) * (frame.constants[T_FINAL] - now)
    fail(frame.at(now), ~(promised < math.inf), Fault.NONE)
    fail(frame.at(now), (count > 1e6) & (promised > MOST_JUMPS), Fault.TOO_MANY_JUMPS)
    return later


def _next_stop(frame: Frame) -> Value:
    """The end of the step, or that of a trigger's dwell time."""
    if not frame.loop.triggered:
        return frame.end
    rested = frame[layout.LAST_UPDATE] + frame.constants[DWELL] * (1 + 1e-9)
    return frame.emitter.select(frame[NOW] < rested, frame.emitter.minimum(rested, frame.end), frame.end)


def _speed(frame: Frame, number: int, rate: Value) -> Value:
    """A flow with a negative rate runs backwards, and none takes from an empty compartment."""
    emitter, flow, states = frame.emitter, frame.loop.flows[number], frame.loop.blueprint.states
    forward = rate if flow.source is None else emitter.select(frame[states[flow.source]] > 0, rate, 0)
    backward = -rate if flow.target is None else emitter.select(frame[states[flow.target]] > 0, -rate, 0)
    return emitter.select(rate < 0, backward, forward)


def _add_to_totals(frame: Frame, point: Point, wait: Value) -> None:
    loop = frame.loop
    for name, rate in zip(loop.integrated, point.total_rates(), strict=True):
        if loop.integrals.get(name) != 0:
            frame[loop.total(name)] = frame[loop.total(name)] + rate * wait


def _move(frame: Frame, rates: list[Value], won: list[Value]) -> Value:
    """Move one person along the flow that won. Gives how often it has won."""
    loop, emitter = frame.loop, frame.emitter
    moved = {k: emitter.select(wins, emitter.select(rates[k] < 0, -1, 1), 0) for k, wins in enumerate(won)}
    for state, change in net_changes(loop, moved).items():
        frame[loop.dynamic[state]] = frame[loop.dynamic[state]] + change
    for name, tally in loop.tallies.items():
        gains = [moved[k] for k in tally.flows if k in moved]
        frame[loop.total(name)] = emitter.sum([frame[loop.total(name)], *gains])
    count = emitter.constant(0)
    for row, wins in zip(loop.flow_counts, won, strict=True):
        frame[row] = own = frame[row] + emitter.select(wins, 1, 0)
        count = emitter.select(wins, own, count)
    return count


def step_the_rest(frame: Frame) -> None:
    """After the jumps: count a step in which a flow found its source empty, and step what is continuous."""
    loop, emitter, form = frame.loop, frame.emitter, frame.loop.blueprint
    rates = frame.here.flow_rates()[: form.counted]
    held_back = [_speed(frame, k, rate) < emitter.absolute(rate) for k, rate in enumerate(rates)]
    if held_back:
        frame[layout.LIMITED] = frame[layout.LIMITED] + emitter.select(functools.reduce(operator.or_, held_back), 1, 0)
    if not loop.equations and not loop.integrators:
        return
    flows, integrators, _ = increments(frame)
    changes = net_changes(loop, {k: flows[k] for k in loop.equations})
    moved = {loop.dynamic[state]: change for state, change in changes.items()}
    for name, change in (moved | dict(zip(loop.integrators, integrators, strict=True))).items():
        frame[name] = value = frame[name] + change
        fail(frame.at(frame.end), ~(emitter.absolute(value) < layout.BLOW_UP), Fault.NONE)
