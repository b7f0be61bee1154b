"""Streams for the proofs: some say no more than a plain late report does.

A stream publishes x(t - delay) at each multiple of its period. If the law looks only at such multiples, it sees what
`Observation(delay)` would show it, before t = 0 too.
"""

from dataclasses import replace
from fractions import Fraction

import sympy as sp

from epictrl.exact.obstacles import NotProved
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.observation import Observation
from epictrl.model import symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.totals import decimal

_INSTEAD = "assure gives a statistical guarantee instead."


def require_plain(loop: ClosedLoop) -> None:
    """No theorem knows streams, or a law with jumps or columns."""
    if loop.law.columns:
        raise NotProved(f"The proofs do not cover a law that is a table of states. {_INSTEAD}")
    if loop.law.jumps:
        raise NotProved(f"The proofs do not cover a law with a filter, or with other jumps of its own. {_INSTEAD}")
    if loop.observation.streams:
        raise NotProved("This takes no streams. Describe the reports with Observation(delay=..., fraction=...).")


def without_streams(loop: ClosedLoop) -> ClosedLoop:
    """The same loop under a plain observation. Raises `NotProved` if there is none."""
    plant, law, streams = loop.plant, loop.law, loop.observation.streams
    if not streams or law.jumps:
        return loop
    read = set(symbols_in(law.expressions()))
    used = {name: stream for name, stream in streams.items() if symbol(name) in read}
    always = [*law.output.values(), *law.definitions.values(), *(rate for _, rate in law.integrators.values())]
    if used and (law.period is None or not set(map(symbol, used)).isdisjoint(symbols_in(map(sp.S, always)))):
        raise NotProved(f"The proofs cover streams only for a law that reads them once a period. {_INSTEAD}")

    meanings = {}
    for name, stream in used.items():
        count = stream.count(name, plant)
        if not set(symbols_in([count.expression])) <= set(map(symbol, plant.states)):
            raise NotProved(f"The proofs cover streams of present states, and {name} is not one. {_INSTEAD}")
        if stream.weekdays or isinstance(stream.fraction, tuple) or (stream.is_random and not stream.noise):
            raise NotProved(
                f"The proofs cover a fixed fraction and relative noise, but not the errors of {name}. {_INSTEAD}"
            )
        if Fraction(repr(float(law.period or 0))) % Fraction(repr(stream.period)):
            raise NotProved(f"The proofs need the law's period to be a multiple of that of {name}. {_INSTEAD}")
        meanings[symbol(name)] = decimal(stream.usual_fraction) * count.expression

    delays, noises = ({getattr(stream, key) or 0.0 for stream in used.values()} or {0.0} for key in ("delay", "noise"))
    # Noise acts on a state, so a noisy stream must show one, and be the only one that does.
    shown = {each.as_coeff_Mul()[1] for each in meanings.values()}
    apart = len(shown) == len(used) and all(each.is_Symbol for each in shown)
    if len(delays) > 1 or len(noises) > 1 or (noises != {0.0} and not apart):
        raise NotProved(f"The proofs need one delay for all streams, and noise only on single states. {_INSTEAD}")
    noise = noises.pop()
    seen = Observation(delay=delays.pop(), noise=noise, states=sorted(map(str, shown)) if noise else None)
    return replace(loop, law=law.substituted(meanings), observation=seen)
