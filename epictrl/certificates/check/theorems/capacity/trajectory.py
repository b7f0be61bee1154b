"""`Trajectory`: without noise, the loop's own course is enclosed from its start up to t_final.

Proof: docs/capacity.md, "The proof by the trajectory".
"""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from typing import Annotated

import msgspec
import sympy as sp

from epictrl.certificates.check.theorem import Positive
from epictrl.certificates.check.theorems.capacity.outbreak import Bound, Outbreak, Regime
from epictrl.certificates.check.theorems.capacity.ties import Rounded
from epictrl.certificates.claims import Record
from epictrl.exact.box import Box
from epictrl.exact.intervals import End, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import value_range
from epictrl.exact.rationals import rational
from epictrl.exact.taylor import MAX_ORDER, Arc, Field, Spot
from epictrl.loop.commands import before_update
from epictrl.model import TIME, symbol

MAX_STEPS, MAX_STATES = 5000, 32
_PARTS = 4  # of the longest step
_SOLVED = Interval.of((1 - 1e-6, 1 + 1e-6))  # what a solver may make of a state, as a factor


class Trajectory(Record, frozen=True):
    """Attributes:
    order: n.
    longest: No step is longer.
    """

    order: Annotated[int, msgspec.Meta(ge=1, le=MAX_ORDER)]
    longest: Positive

    def bound(self, outbreak: Outbreak, quantities: Iterable[str]) -> Bound:
        *_, (_, levels) = self.rising(outbreak, quantities)
        return Bound(levels, Fraction(0), endless=False)

    def rising(self, outbreak: Outbreak, quantities: Iterable[str]) -> Iterator[tuple[Arc, dict[str, End]]]:
        """Each step, with the levels that hold up to its end."""
        amounts = {text: outbreak.quantity(text) for text in quantities}
        levels: dict[str, End] = dict.fromkeys(amounts, -math.inf)
        limiting = {end for flow in outbreak.plant.flows for end in outbreak.domain.flows.limited_ends(flow)}
        for arc in self._arcs(outbreak):
            whole = _box_of(outbreak, arc.ranges())
            if empty := [name for name in sorted(limiting) if whole.enclose(symbol(name)).low <= 0]:
                raise NotProved(f"{empty[0]} may be empty on the trajectory, and would then limit a flow.")
            # Only a step that may set a new record is worth a closer look.
            if higher := [text for text in amounts if value_range(amounts[text], whole).high > levels[text]]:
                count = math.ceil(_PARTS * arc.length / rational(self.longest))
                parts = [_box_of(outbreak, arc.ranges(k, count)) for k in range(count)] if count > 1 else [whole]
                for text in higher:
                    levels[text] = max(levels[text], *(value_range(amounts[text], box).high for box in parts))
            yield arc, dict(levels)

    def _arcs(self, outbreak: Outbreak) -> Iterator[Arc]:
        plant, law = outbreak.plant, _Sampler(outbreak)
        if outbreak.has_noise:
            raise NotProved("A plant with noise has no one trajectory.")
        rates = {symbol(x): sp.Add(*(flow.effect(x) * flow.rate for flow in plant.flows)) for x in plant.states}
        field, longest = Field(rates, self.order), rational(self.longest)
        samples, times = self._timetable(outbreak)

        spot = Spot.of([outbreak.start[name] for name in plant.states])
        states_at = {Fraction(0): [Interval.of(outbreak.start[name]) for name in plant.states]}
        for begin, end in itertools.pairwise(times):
            if begin in samples:
                law.update(begin, states_at[max(begin - outbreak.delay, Fraction(0))])
            box, count = outbreak.under(law.inputs), math.ceil((end - begin) / longest)
            for k in range(count):
                arc = field.step(spot, begin + (end - begin) * k / count, (end - begin) / count, box)
                spot = arc.end
                yield arc
            states_at[end] = spot.ranges()

    def _timetable(self, outbreak: Outbreak) -> tuple[set[Fraction], list[Fraction]]:
        """The samples, and all the times at which a step must end."""
        period, t_final = outbreak.period, outbreak.t_final
        if t_final is None:
            raise NotProved("A trajectory is followed up to t_final, and there is none.")
        count = math.ceil(t_final / period) if period else 0
        if (
            max(count, math.ceil(t_final / rational(self.longest))) > MAX_STEPS
            or len(outbreak.plant.states) > MAX_STATES
        ):
            raise TooLarge(f"the trajectory would have more than {MAX_STEPS} steps or {MAX_STATES} states")
        samples = {k * period for k in range(count)} if period else set()
        seen = {time - outbreak.delay for time in samples if time > outbreak.delay}
        return samples, sorted({Fraction(0), *samples, *seen, t_final})


class _Sampler:
    """The ranges of the law's inputs and memory, from one sample to the next.

    Attributes:
        kept: The memory and the last inputs.
        rounded: The same, with room for the rounding of floats. They decide only the ties.
    """

    def __init__(self, outbreak: Outbreak) -> None:
        self.outbreak, self.inputs, own = outbreak, outbreak.any_command, outbreak.domain.commands.memory
        self.changes = {name: each.change for name, each in own.items()}
        self.last = list(map(before_update, outbreak.plant.inputs))
        start = outbreak.box.changed({TIME: 0} | {symbol(name): x for name, x in outbreak.start.items()})
        # The input before the first sample is not the law's, so it is left out.
        self.kept = self.rounded = {name: Rounded.of(start).enclose(each.start) for name, each in own.items()}

    def update(self, time: Fraction, seen: Sequence[Interval]) -> None:
        outbreak = self.outbreak
        solved = [each * _SOLVED for each in seen] if time > outbreak.delay else seen
        rounded = Rounded.of(_box_of(outbreak, solved)).changed(self.rounded | {TIME: time})
        jumps = rounded.jumps([*outbreak.commands, *self.changes.values()])
        box = _box_of(outbreak, seen).changed(self.kept | jumps | {TIME: time})
        self.inputs = outbreak.commands_in(box)
        self.kept = self._after(box, self.inputs)
        self.rounded = self._after(rounded, outbreak.applied(list(map(rounded.enclose, outbreak.commands))))

    def _after(self, box: Box, inputs: Regime) -> dict[sp.Symbol, Interval]:
        memory = {name: box.enclose(change) for name, change in self.changes.items()}
        return memory | dict(zip(self.last, inputs, strict=True))


def _box_of(outbreak: Outbreak, states: Sequence[Interval]) -> Box:
    box, names = outbreak.box, map(symbol, outbreak.plant.states)
    return box.changed({name: each.clipped(box.enclose(name)) for name, each in zip(names, states, strict=True)})
