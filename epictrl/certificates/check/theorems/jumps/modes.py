"""`Modes`: a loop between its jumps, as one `Enclosure` for each regime, with what its events do there.

docs/jumps.md has this under "Modes".
"""

import itertools
from dataclasses import dataclass, replace
from fractions import Fraction

import sympy as sp

from epictrl.certificates.check.coverage import fraction_left_out, reported_range
from epictrl.certificates.check.domain import Domain
from epictrl.certificates.check.enclosure import Enclosure
from epictrl.certificates.check.setting import Setting, all_stated, start_total, stated
from epictrl.certificates.check.theorems.jumps.effects import Effect
from epictrl.certificates.claims import Claim, Coverage, Decays, Figures, Omission, Premise, Sense
from epictrl.exact.box import Box
from epictrl.exact.intervals import ZERO, Interval
from epictrl.exact.obstacles import NotProved, TooLarge
from epictrl.exact.rationals import Exact, rational, round_down, zeros
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.commands import SEEN_REGIME, Commands
from epictrl.loop.timing import Clock, Continuous, timing_of
from epictrl.model import Plant, symbol
from epictrl.model.evaluation import symbols_in
from epictrl.model.events import Event, Every
from epictrl.model.regimes import REGIME

_MOST_MODES = 64


@dataclass(frozen=True)
class Mode:
    """Attributes:
    regime: The plant's.
    seen: The regime at the last sample, if a sampled law reads it.
    effects: Of each of the plant's events.
    box: The ranges of all that is in the enclosure and the effects.
    """

    regime: int
    seen: int | None
    enclosure: Enclosure
    effects: list[Effect]

    @property
    def box(self) -> Box:
        return self.enclosure.feedback.with_gains(self.enclosure.feedback.factoring.box)


def mean_field(loop: ClosedLoop) -> ClosedLoop:
    """The loop whose flows have the same rates, and do not move whole people."""
    if not loop.plant.demographic_noise:
        return loop
    arguments = loop.plant.to_dict()
    del arguments["demographic_noise"]
    return replace(loop, plant=Plant(**arguments))


def between_jumps(loop: ClosedLoop, setting: Setting, regime: int | None = None, seen: int | None = None) -> Domain:
    """The domain while the plant is in this regime, and the law has seen that one. None is any."""
    every = Interval.of((0, len(loop.plant.regimes) - 1 if loop.plant.regimes else 0))
    known = {symbol(REGIME): regime, SEEN_REGIME: seen} if loop.plant.regimes else {}
    return Domain(loop, setting, mode={name: every if x is None else Interval.of(x) for name, x in known.items()})


class Modes:
    """Args:
        on_time: Whether the claim is for updates at the exact multiples of the law's period, and no other gaps.

    Attributes:
        resets: Whether a sample changes the mode.
        in_step: Whether the effects rest on an update that comes with each pulse.
        switching: The generator of the chain of modes.
    """

    def __init__(self, loop: ClosedLoop, setting: Setting, *, on_time: bool) -> None:
        if setting.region or setting.passed:
            raise NotProved("A proof with regimes, events or whole people is for a set that the loop never leaves.")
        self.plant, self.setting, self.whole_people = loop.plant, setting, loop.plant.demographic_noise
        self.loop, self._loop, self._on_time, self.in_step = loop, mean_field(loop), on_time, False
        commands = Commands(loop)
        self.timing = timing_of(commands)
        reads = SEEN_REGIME in symbols_in(each.value for each in commands.by_input.values()) and not commands.memory
        self._follows = reads and isinstance(self.timing, Continuous)
        self.resets = reads and isinstance(self.timing, Clock)

        regimes = range(len(self.plant.regimes) if self.plant.regimes else 1)
        labels = list(itertools.product(regimes, regimes if self.resets else [None]))
        if len(labels) > _MOST_MODES:
            raise TooLarge(f"a sampled law that reads {len(regimes)} regimes has {len(labels)} cases to cover")
        self.all = [self._mode(*label) for label in labels]
        self.switching = self._switching()
        self.domain = self.all[0].enclosure.domain
        self.block = self.domain.block
        for mode in self.all:
            self._require_form(mode)

    def _mode(self, regime: int, seen: int | None) -> Mode:
        enclosure = Enclosure(between_jumps(self._loop, self.setting, regime, regime if self._follows else seen))
        if enclosure.feedback.memory:
            raise NotProved("With regimes, events or whole people, a law that removes cases may have no memory.")
        effects = [
            Effect(event, enclosure, self._commands_at(event, enclosure.domain), rounded=self.whole_people)
            for event in self.plant.events
        ]
        return Mode(regime, seen, enclosure, effects)

    def _commands_at(self, event: Event, domain: Domain) -> dict[sp.Expr, sp.Expr]:
        """The inputs that are never clipped, and are computed from the state just before this event."""
        alone = not event.is_timed or sum(each.is_timed for each in self.plant.events) == 1
        if not alone or not (isinstance(self.timing, Continuous) or self._is_in_step(event, domain)):
            return {}
        used, known = symbols_in(event.sizes), {}
        for name, command in domain.commands.by_input.items():
            asked = domain.command_range(name, domain.box)
            if symbol(name) in used and not asked.is_point and asked & command.bounds == asked:
                known[symbol(name)] = command.value
        self.in_step |= bool(known) and isinstance(self.timing, Clock)
        return known

    def _is_in_step(self, event: Event, domain: Domain) -> bool:
        if not (self._on_time and isinstance(self.timing, Clock) and event.is_timed) or self.resets:
            return False
        times = fixed_times(event, domain)[: 2 if isinstance(event.trigger, Every) else None]
        return all(each % rational(self.timing.period) == 0 for each in times)

    def _switching(self) -> Exact:
        rates = zeros(len(self.all), len(self.all))
        for (i, mode), (j, other) in itertools.product(enumerate(self.all), repeat=2):
            if self.plant.regimes and i != j and mode.seen == other.seen:
                rates[i, j] = rational(self.plant.regimes.rates[mode.regime][other.regime])
                rates[i, i] -= rates[i, j]
        return rates

    def after_sample(self, mode: Mode) -> int:
        """The place of the mode that a sample turns this one into."""
        return next(i for i, x in enumerate(self.all) if x.regime == mode.regime and x.seen in (None, mode.regime))

    def _require_form(self, mode: Mode) -> None:
        domain = mode.enclosure.domain
        if (domain.non_negative, domain.in_orthant) != (self.domain.non_negative, self.domain.in_orthant):
            raise NotProved("The states stay non-negative in only some regimes. Write the plant with flows=.")
        for effect, total in itertools.product(mode.effects, domain.totals):
            effect.require_kept(total)
        if self.whole_people:
            _require_counts(mode.enclosure)

    @property
    def holds(self) -> bool:
        return any(mode.enclosure.holds for mode in self.all)

    def require_clock(self) -> Clock:
        """The timing of a law whose held values act on the cases."""
        if not isinstance(self.timing, Clock):
            raise NotProved(
                "With regimes, events or stages, an input that removes cases must be continuous, or sampled with no "
                "delay, error or memory. An input that sets a rate, as in 'I -> R: (gamma + u)*I', may have any law."
            )
        return self.timing

    @property
    def is_random(self) -> bool:
        """Whether chance acts on the cases, and not only on coefficients whose ranges hold on every path."""
        jumps = any(x.moves_cases and not x.event.is_timed for mode in self.all for x in mode.effects)
        return bool(self.plant.regimes or self.whole_people or jumps or any(x.enclosure.noisy for x in self.all))

    def claim(
        self, sense: Sense, rate: float, overshoot: float | None, *, any_gaps: bool = False, limited: bool = False
    ) -> Claim:
        """With `any_gaps`, the proof holds for shorter gaps too even though the mode follows the samples."""
        plant, domain, setting = self.plant, self.domain, self.setting
        period = self.timing.period if isinstance(self.timing, Clock) else None
        on_time = self.in_step or (self.resets and not any_gaps)
        gaps = period if (self.holds or self.resets) and not on_time else None
        statement = Decays(self.block, bool(plant.infected), sense, gaps, period if on_time else None, limited=limited)
        values: Figures = {"decay_rate": round_down(rate, 9)} if rate else {}
        values |= {"overshoot": overshoot} if rate and overshoot else {}
        outside = [Omission("outside")] if plant.x0 is not None and not self._admits_start() else []
        omissions = (*outside, *setting.parameters_left_out(plant), *fraction_left_out(domain))
        coverage = Coverage(
            totals=tuple(stated(" + ".join(total.states), total.range, Fraction(0)) for total in domain.totals),
            non_negative=domain.non_negative,
            parameters=all_stated(setting.parameters(plant) | reported_range(domain)),
            omissions=omissions,
        )
        premises: dict[Premise, bool] = {
            "rare paths": statement.sense == "almost surely",
            "any regime": bool(plant.regimes),
            "pulses on time": any(event.is_timed for event in plant.events),
            "fixed gaps": statement.gaps is not None,
            "whole people" if self.whole_people else "continuous time": True,
        }
        return Claim(
            status="certified",
            kind="convergence",
            statement=statement,
            scope="global",
            values=values,
            coverage=coverage,
            premises=tuple(name for name, applies in premises.items() if applies),
            covers_start=not omissions and (plant.x0 is not None or not domain.totals),
        )

    def _admits_start(self) -> bool:
        start, domain = self.plant.x0 or {}, self.domain
        signs = all(rational(x) in domain.flows.box.enclose(symbol(name)) for name, x in start.items())
        whole = not self.whole_people or all(float(x).is_integer() for x in start.values())
        inside = all((start_total(self.plant, total.states) or Fraction(0)) in total.range for total in domain.totals)
        return signs and whole and inside


def fixed_times(event: Event, domain: Domain) -> list[Fraction]:
    """The values of a timed event's `timing`."""
    values = list(map(domain.parameters.enclose, event.timing))
    if any(not each.is_point or each.low < 0 for each in values):
        raise NotProved(f"The times of {event.name} must be rational numbers, and not uncertain.")
    times = [rational(each.low) for each in values]
    # A second firing finds a held input stale, and comes after the other events of its instant.
    if not isinstance(event.trigger, Every) and len(set(times)) < len(times):
        raise NotProved(f"{event.name.capitalize()} lists one time twice. Give each time once.")
    return times


def _require_counts(enclosure: Enclosure) -> None:
    """That the mean of the jump process obeys the enclosure, and that no jump takes a total out of its range."""
    domain, plant = enclosure.domain, enclosure.plant
    if any(domain.box.enclose(g) != ZERO for flow in plant.flows for g in flow.noise.values()):
        raise NotProved("Demographic noise is covered only where the rates have no white noise as well.")
    if enclosure.pushes or enclosure.holds:
        raise NotProved(
            "Demographic noise moves whole people, and a removal that is held may find nobody to remove. Let the input "
            "set a rate, as in 'I -> R: (gamma + u)*I', or lower the contacts."
        )
    for flow, total in itertools.product(plant.flows, domain.totals):
        inwards = Interval.of(sum(map(flow.effect, total.states))) * domain.box.enclose(flow.rate)
        if inwards.high > 0 or (inwards != ZERO and total.range.low > 0):
            raise NotProved(
                f"Demographic noise gives {' + '.join(total.states)} no bound, since people come and go at random. "
                "Write the incidence with a share, as beta*S*I/N."
            )
