"""Where a claim about a set point ends: at the region's edges, at a command's range, or at an empty compartment."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

from epictrl.certificates.check.balance import Flows
from epictrl.certificates.check.theorems.set_point.polytope import Polytope
from epictrl.certificates.check.theorems.set_point.regulation import Regulation
from epictrl.exact.intervals import EVERYTHING, NON_NEGATIVE, ZERO, End, Interval
from epictrl.exact.rationals import Exact, rational, rationals
from epictrl.model import TIME, symbol


@dataclass(frozen=True)
class Face:
    """The claim lasts while the state `name`, or the command for that input, is short of `edge` on this `side`."""

    name: str
    side: int
    edge: Fraction


class Ends:
    """Attributes:
    commands: The range of each command that the proof does not cover in full.
    stays_empty: Whether the one regulated state is a compartment that is to be emptied, and that nothing refills.
    emptied: The other compartments at which a flow may be limited.
    start: The plant's own. Empty if it has none.
    """

    def __init__(self, regulation: Regulation, passed: Sequence[Fraction]) -> None:
        self.regulation, plant = regulation, regulation.plant
        self.start = {name: rational(value) for name, value in (plant.x0 or {}).items()}
        self.commands = {name: ends for name, ends in _command_ranges(regulation, passed) if ends != EVERYTHING}

        possible = {symbol(name): NON_NEGATIVE if plant.compartmental else EVERYTHING for name in plant.states}
        possible |= {symbol(name): ends for name, ends in regulation.bounds.items()} | {TIME: NON_NEGATIVE}
        box = regulation.setting.parameter_box(plant).changed(possible)
        self._flows = Flows(plant, box, lambda state: box.changed({symbol(state): 0}))
        self.stays_empty = len(regulation.states) == len(regulation.empty) == 1 and not self._refills()
        limiting = {end for flow in plant.flows for end in self._flows.limited_ends(flow)}
        limiting -= set(regulation.states if self.stays_empty else ())
        self.emptied = tuple(name for name in plant.states if name in limiting)

    def faces(self) -> list[Face]:
        """Each end that neither a compartment's sign nor an invariant total keeps the plant's own start from."""
        compartmental = self.regulation.plant.compartmental
        faces = [Face(name, -1, Fraction(0)) for name in self.emptied]
        for name, ends in self.regulation.region.items():
            if ends.low > (0 if compartmental else -math.inf):
                faces = [each for each in faces if each.name != name] + [Face(name, -1, rational(ends.low))]
            if ends.high < (self._flows.ceiling(name, self.start) if compartmental and self.start else math.inf):
                faces.append(Face(name, 1, rational(ends.high)))
        for name, ends in self.commands.items():
            sides = ((-1, ends.low), (1, ends.high))
            faces += [Face(name, side, rational(end)) for side, end in sides if abs(end) != math.inf]
        return faces

    def gaps(self, face: Face, polytope: Polytope) -> list[Exact] | None:
        """At each vertex the row g with g ζ > 0 short of the face. None for a state that does not follow from x."""
        regulation, one = self.regulation, polytope.parts["one"]
        if face.name in regulation.bounds:
            j = list(regulation.bounds).index(face.name)
            values = [vertex.command[[j]] + regulation.centre[face.name] * one for vertex in polytope.vertices]
        elif affine := regulation.in_deviations(face.name):
            row, level = affine
            values = [row[None] @ polytope.parts["x"] + level * one] * len(polytope.vertices)
        else:
            return None
        return [face.side * (face.edge * one - value) for value in values]

    def own_state(self) -> Exact:
        """(x, s, 1) at t = 0, where s is 0."""
        regulation, start = self.regulation, self.start
        sliding = [0] * (len(regulation.bounds) if regulation.mode else 0)
        return rationals([*(start[name] - regulation.centre[name] for name in regulation.states), *sliding, 1])

    def _refills(self) -> bool:
        name = self.regulation.states[0]
        empty = self._flows.when_empty(name)
        flows = [flow for flow in self.regulation.plant.flows if flow.effect(name)]
        noisy = any(empty.enclose(intensity) != ZERO for flow in flows for intensity in flow.noise.values())
        return noisy or any(empty.enclose(flow.effect(name) * flow.rate).high > 0 for flow in flows)


def _command_ranges(regulation: Regulation, passed: Sequence[Fraction]) -> Iterator[tuple[str, Interval]]:
    """The commands of which the bounds pass at least the share `passed`, counted from the steady input."""
    signs = regulation.signs_of_excess()
    for j, ((name, bounds), share) in enumerate(zip(regulation.bounds.items(), passed, strict=True)):
        steady = regulation.centre[name]
        low: End = steady + (bounds.low - steady) / share if share and bounds.low != -math.inf else -math.inf
        high: End = steady + (bounds.high - steady) / share if share and bounds.high != math.inf else math.inf
        # Where the proof uses the sign of what one bound cuts off, it ends at the other bound.
        yield name, Interval(bounds.low if signs.get(j) == 1 else low, bounds.high if signs.get(j) == -1 else high)
