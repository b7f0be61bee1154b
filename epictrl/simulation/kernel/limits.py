"""Flow limits: no compartment gives more than it holds and receives.

A compartment that falls short scales all flows out of it by one share. What it receives depends on its sources'
shares, so the shares are raised from zero in passes. Each pass spends only what the last one delivered; so after any
number of passes nothing is negative and nothing is created.
"""

from typing import NamedTuple

from epictrl.native.values import Value
from epictrl.native.vectors import Emitter
from epictrl.simulation.storage import Loop

_MOST_PASSES = 16
_ROUNDING = 1e-12


class Limited(NamedTuple):
    moved: list[Value]
    """What each flow moves."""
    short: list[Value]
    """Whether each compartment was emptied."""
    change: list[Value]
    """What each compartment gains, if it was not emptied."""
    leftover: list[Value]
    """What it is left with, if it was: zero, unless the passes ran out."""


def limit(loop: Loop, emitter: Emitter, amounts: list[Value], holdings: list[Value]) -> Limited:
    # A negative amount runs backwards, so each flow is two one-way links.
    links = [
        (giver, taker, emitter.maximum(signed, 0))
        for flow, amount in zip(loop.flows, amounts, strict=True)
        for giver, taker, signed in ((flow.source, flow.target, amount), (flow.target, flow.source, -amount))
    ]
    states = range(len(holdings))
    asked = [emitter.sum([size for giver, _, size in links if giver == i]) for i in states]
    shares = [emitter.variable(emitter.constant(0)) for _ in states]
    counted = [emitter.variable(emitter.constant(0)) for _ in states]

    def deliveries() -> tuple[list[Value], list[Value]]:
        sent = [size if giver is None else size * emitter.load(shares[giver], 0) for giver, _, size in links]
        received: list[list[Value]] = [[] for _ in states]
        for (_, taker, _), size in zip(links, sent, strict=True):
            if taker is not None:
                received[taker].append(size)
        return sent, list(map(emitter.sum, received))

    with emitter.loop(min(len(holdings) + 1, _MOST_PASSES)) as (_, leave_if):
        raised = emitter.constant(0)
        for i, income in enumerate(deliveries()[1]):
            means = holdings[i] + income
            share = emitter.select(means >= asked[i], 1, means / asked[i])
            raised = raised + emitter.absolute(share - emitter.load(shares[i], 0))
            emitter.store(shares[i], 0, share)
            emitter.store(counted[i], 0, income)
        leave_if(~(raised > 0).any())

    sent, incomes = deliveries()
    late = [income - emitter.load(counted[i], 0) for i, income in enumerate(incomes)]
    return Limited(
        moved=[forward - backward for forward, backward in zip(sent[::2], sent[1::2], strict=True)],
        short=[emitter.load(share, 0) < 1 for share in shares],
        change=[income - out for income, out in zip(incomes, asked, strict=True)],
        leftover=[emitter.select(late[i] > incomes[i] * _ROUNDING, late[i], 0) for i in states],
    )
