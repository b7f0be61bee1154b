"""`Regulation`: what a proof about a set point is about. It is read from a sliding-mode law, or from an affine one."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import sympy as sp

from epictrl.certificates.check.setting import Setting
from epictrl.certificates.check.theorems.set_point.deviations import Deviations, deviations, fixed_by_totals
from epictrl.exact.box import Box
from epictrl.exact.intervals import EVERYTHING, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.polynomials import CONSTANT, expand, monomial, sum_of_terms
from epictrl.exact.rationals import Exact, rational, rationals, round_down
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.commands import Commands
from epictrl.loop.sliding.law import SlidingLaw, SlidingMode
from epictrl.model import Plant, symbol
from epictrl.model.totals import exact_totals

MAX_STATES = 20
ROUNDING = Fraction(1, 10**12)
"""How far, relatively, the exact set point of a proof may lie from a sliding-mode law's floats."""


@dataclass(frozen=True)
class Regulation:
    """Attributes:
    states: The regulated states. x is their distance from the `centre`.
    centre: The set point, of those states and of the inputs.
    bounds: What each input's command is clipped to.
    region: The setting's ranges of states, with a sliding-mode law's sector where they leave a side open.
    eliminated: The states that follow from conserved totals.
    form: The plant in x, over the region and the uncertain parameters.
    mode, gain: A sliding-mode law's numbers, or else the K of u = u* + K x.
    """

    plant: Plant
    setting: Setting
    states: Sequence[str]
    centre: Mapping[str, Fraction]
    bounds: Mapping[str, Interval]
    region: Mapping[str, Interval]
    eliminated: Mapping[str, sp.Expr]
    form: Deviations
    mode: SlidingMode | None
    gain: Exact | None

    @property
    def empty(self) -> list[int]:
        """The places in x of the compartments that are empty at the set point, so that x_i >= 0."""
        return [i for i, name in enumerate(self.states) if self.plant.compartmental and self.centre[name] == 0]

    def signs_of_excess(self) -> dict[int, int]:
        """For each input whose steady value is on a bound, the sign of what that bound cuts off, if it is of use."""
        return {
            j: side
            for j, (name, bounds) in enumerate(self.bounds.items())
            for side, end in ((-1, bounds.low), (1, bounds.high))
            if self.empty and self.centre[name] == end
        }

    def in_deviations(self, name: str) -> tuple[Exact, Fraction] | None:
        """(g, level) with the state equal to g·x + level, if it follows from x."""
        return affine_in(self.eliminated.get(name, symbol(name)), self.states, self.centre)


def regulation_of(
    loop: ClosedLoop, setting: Setting, states: Collection[str], centre: Mapping[str, Fraction]
) -> Regulation:
    """For the regulated `states` at the `centre`. A sliding-mode law's own set point fills the gaps in that."""
    plant, mode = loop.plant, sliding_mode_of(loop, setting)
    names = list(mode.states) if mode else [name for name in plant.states if name in states]
    if not names or set(names) != set(states):
        raise NotProved("The evidence is about other states than the loop regulates.")
    require_few(names)
    region = region_of(plant, setting, mode)
    sector = {name: ends for name, ends in region.items() if ends.is_bounded}
    uncertain = setting.parameters(plant)
    eliminated = totals_in_force(plant, mode, names, sector, uncertain)

    if mode:
        bounds = {name: Interval.of(plant.bounds[name]) for name in plant.inputs}
        centre, gain = _sliding_centre(mode, centre), None
    else:
        commands, bounds = affine_commands(loop)
        centre, gain = _affine_centre(commands, eliminated, names, centre)
    _require_inside(centre, mode, region, bounds)
    exact = {name: sp.Rational(*value.as_integer_ratio()) for name, value in centre.items()}
    form = deviations(plant, names, eliminated, exact, sector, uncertain, "region=")
    return Regulation(plant, setting, names, centre, bounds, region, eliminated, form, mode, gain)


def require_few(states: Collection[str]) -> None:
    if len(states) > MAX_STATES:
        raise TooLarge(f"{len(states)} states are regulated, past the limit of {MAX_STATES}")


def sliding_mode_of(loop: ClosedLoop, setting: Setting) -> SlidingMode | None:
    """The numbers of a sliding-mode law, or None for another law. Refuses a loop that no proof of a set point fits."""
    plant, law = loop.plant, loop.law
    if plant.demographic_noise:
        raise NotProved(
            "The proof about a set point does not cover demographic noise. Certify the plant with "
            "demographic_noise=False for the limit of large counts."
        )
    if not loop.observation.is_exact or setting.fractions is not None:
        raise NotProved("The proof about a set point does not cover late, partial or noisy reports.")
    if not isinstance(law, SlidingLaw):
        return None
    if tuple(law.mode.inputs) != plant.inputs or not set(law.mode.set_point) <= set(plant.states):
        raise NotProved("The sliding-mode law is for a plant with other states or inputs. Design it on this plant.")
    if not law.is_as_written():
        raise NotProved("The sliding-mode law was altered after it was built, and the proof is for that law alone.")
    return law.mode


def affine_commands(loop: ClosedLoop) -> tuple[dict[str, sp.Expr], dict[str, Interval]]:
    """Each input's command, a constant plus multiples of states; and what it is clipped to."""
    commands = Commands(loop)
    if commands.holds:
        raise NotProved("The proof about a set point is for a law that acts continuously. Leave out the period.")
    allowed = {CONSTANT, *(monomial(symbol(name)) for name in loop.plant.states)}
    values = {}
    for name, command in commands.by_input.items():
        terms = expand(command.value, commands.numbers)
        if not terms.keys() <= allowed:
            raise NotProved(
                f"The proof about a set point is for a constant plus multiples of the states, which the command "
                f"{name} = {commands.shown(command.value)} is not."
            )
        values[name] = sum_of_terms(terms)
    return values, {name: command.bounds for name, command in commands.by_input.items()}


def region_of(plant: Plant, setting: Setting, mode: SlidingMode | None) -> dict[str, Interval]:
    """The sector's states come first, since of two states in a product the earlier becomes the premise."""
    region = {name: Interval.of(ends) for name, ends in mode.memberships.sector.items()} if mode else {}
    for name, asked in setting.states(plant).items():
        own = region.get(name, EVERYTHING)
        low = own.low if asked.low == -math.inf else asked.low
        high = own.high if asked.high == math.inf else asked.high
        if low > high:
            raise NotProved(f"The region of {name} lies outside its sector. Give both of its ends.")
        region[name] = Interval(low, high)
    return {name: ends for name, ends in region.items() if ends != EVERYTHING}


def totals_in_force(
    plant: Plant, mode: SlidingMode | None, states: Collection[str], sector: Collection[str], uncertain: Collection[str]
) -> dict[str, sp.Expr]:
    """The states that follow from totals: exactly those of the plant's own start, or else a sliding mode's."""
    if plant.x0 is not None:
        return fixed_by_totals(plant, states, plant.x0, sector, uncertain, rounded=False)
    if mode is None and exact_totals(plant, uncertain):
        raise NotProved("The plant conserves a total, on which the set point depends. Give the plant an x0.")
    point = dict.fromkeys(plant.states, 0.0) | dict(mode.set_point if mode else {})
    return fixed_by_totals(plant, states, point, sector, uncertain, rounded=True)


def affine_in(formula: sp.Expr, states: Sequence[str], centre: Mapping[str, Fraction]) -> tuple[Exact, Fraction] | None:
    """(g, level) with the formula equal to g·(states - centre) + level, if it is affine in those states alone."""
    terms = dict(expand(formula, Box({})))
    row = rationals([terms.pop(monomial(symbol(name)), 0) for name in states])
    level = terms.pop(CONSTANT, Fraction(0)) + row @ rationals([centre[name] for name in states])
    return None if terms else (row, level)


def _sliding_centre(mode: SlidingMode, exact: Mapping[str, Fraction]) -> dict[str, Fraction]:
    stored = {name: rational(mode.set_point[name]) for name in mode.states}
    stored |= {name: rational(mode.steady_input[name]) for name in mode.inputs}
    for name, value in exact.items():
        if name not in stored or abs(value - stored[name]) > ROUNDING * abs(value):
            raise NotProved(f"The evidence is about another set point of {name[:100]} than the controller's.")
    return stored | dict(exact)


def _affine_centre(
    commands: Mapping[str, sp.Expr], eliminated: Mapping[str, sp.Expr], states: list[str], point: Mapping[str, Fraction]
) -> tuple[dict[str, Fraction], Exact]:
    """The point, with what the law commands there; and K. Any point will do, since the drift at it enters the bound."""
    if set(point) != set(states):
        raise NotProved("The evidence must give a set point for each regulated state, and for nothing else.")
    known = {symbol(name): formula for name, formula in eliminated.items()}
    centre, rows = dict(point), []
    for name, command in commands.items():
        if (affine := affine_in(command.xreplace(known), states, point)) is None:
            raise NotProved(f"The command for {name} reads a state that has no set point, such as a tally.")
        row, centre[name] = affine
        rows.append(row)
    if not rows:
        raise NotProved("The plant has no input, so no law holds it at a set point.")
    return centre, rationals(rows)


def _require_inside(
    centre: Mapping[str, Fraction],
    mode: SlidingMode | None,
    region: Mapping[str, Interval],
    bounds: Mapping[str, Interval],
) -> None:
    """Unregulated states count too: with S held low enough, every disease dies out unaided."""
    levels = {name: rational(value) for name, value in mode.set_point.items()} if mode else {}
    for name, level in (levels | dict(centre)).items():
        allowed = {**region, **bounds}.get(name, EVERYTHING)
        # The proof needs u* within its bounds. A state's place in the region only keeps the claim from being idle.
        slack = 0 if name in bounds else ROUNDING * abs(level)
        if level + slack < allowed.low or level - slack > allowed.high:
            shown = [round_down(each) for each in (level, allowed.low, allowed.high)]
            raise NotProved("The set point {} = {:g} lies outside the range ({:g}, {:g}).".format(name, *shown))
