"""What a few cases z meet, and the linear system that they follow in it.

Between jumps dz = A z dt + Σ G_k z dW_k, and each random jump or pulse multiplies z by a matrix M. All of these depend
on the time, on the regime and on the uninfected states, none of which z changes.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from epictrl.analysis.averaging import Chain, averaged, shaken
from epictrl.analysis.dual import INFINITE_SLOPE, Array, differentiate
from epictrl.analysis.equilibria.carriers import carriers_of
from epictrl.analysis.equilibria.curing import NoDiseaseFreeStateError, after_events
from epictrl.analysis.equilibria.near_zero import check_events
from epictrl.analysis.invasion import Invasion, NewInfections, invade_from, prepared
from epictrl.analysis.jumps import Jump
from epictrl.analysis.linearization import read_state
from epictrl.analysis.periodic.cycle import Cycle
from epictrl.analysis.periodic.orbit import disease_free_orbit, stands_still
from epictrl.analysis.system import EVENTS_AND_REGIMES, IN_THE_RATES, Inputs, Mask, System, reachable
from epictrl.errors import InputError
from epictrl.model import Plant
from epictrl.model.plant import Start, check_plant

_MOST_STATES = 64


@dataclass(frozen=True)
class Part:
    """The linear system with its new infections multiplied by `infections`, and with or without its white noise."""

    infections: float = 1.0
    noise: bool = True


WHOLE = Part()


class Surroundings:
    """The regimes, the cycle and the course of the uninfected. The arguments are those of `r0`.

    Attributes:
        invasion: That of the plant's average, at the start of the course. It names the infected states and their rates.
    """

    def __init__(
        self,
        plant: Plant,
        x0: Start | None = None,
        *,
        new_infections: NewInfections | None = None,
        inputs: Inputs | None = None,
        at: Start | None = None,
        time: float | None = None,
    ) -> None:
        check_plant(plant).check_features(
            "The analysis of seasons, jumps and wandering rates", *IN_THE_RATES, *EVENTS_AND_REGIMES
        )
        system = prepared(plant, inputs, 0.0 if time is None else time, new_infections)
        self.chain, self.cycle = Chain.of(plant), Cycle.of(system, frozen=time is not None)
        if self.cycle.seasonal:
            system = system.under(time=_busiest_time(system, self.cycle))
        self.system, self.is_held, mean = system, at is not None, averaged(system)
        if self.cycle.repeats and (size := carriers_of(mean).sum()) > _MOST_STATES:
            raise InputError(f"The plant has {size} infected states, past the limit of {_MOST_STATES}. Merge groups.")
        if self.cycle.seasonal:
            check_events(system, self.cycle.middles)
        self._start = None if self.is_held else after_events(system, system.start(x0), seasonal=self.cycle.seasonal)
        self.is_orbit = not self.is_held and not stands_still(system, self.cycle)
        self._orbits: dict[Cycle, Array] = {}
        if at is not None:
            self.invasion = Invasion(mean, read_state(system, at))
        elif self.is_orbit:
            self.invasion = Invasion(mean, self.course(self.cycle)[0])
            self.invasion.warn_if_nobody_is_left(self.course(self.cycle))
        else:
            self.invasion = invade_from(mean, self._start)
        self.healthy = system.live & ~self.invasion.carriers
        self.jumps = system.jumps("random", "pulse")
        self.has_infections = any(self.invasion.incidence) or any(j.after != j.without_infections for j in self.jumps)

    def course(self, cycle: Cycle) -> Array:
        """The disease-free state at each step, with regimes and random jumps taken at their mean."""
        if not self.is_orbit:
            return np.tile(self.invasion.x, (len(cycle.lengths), 1))
        if cycle not in self._orbits:
            self._orbits[cycle] = disease_free_orbit(self.system, cycle, self._start)
        return self._orbits[cycle]

    def along(self, cycle: Cycle, x: Array | None = None) -> Linear:
        """The linear system in each regime (first axis) at each step (second axis), on the course or at `x`."""
        x = self.course(cycle) if x is None else x
        here = cycle.throughout(self.system).under(regime=self.chain.regimes[:, None])
        return Linear(self.invasion, here, np.broadcast_to(x, (len(self.chain.regimes), *x.shape)))

    @functools.cached_property
    def jolted(self) -> Mask:
        """The uninfected states that regimes or random jumps drive off the course, and that the cases feel."""
        return self._felt(shaken(self.cycle.throughout(self.system), self.course(self.cycle)))

    @functools.cached_property
    def stirred(self) -> Mask:
        """The same, for white noise."""
        linear = self.along(self.cycle)
        sizes = [linear.values(column) for column in self.system.noise()]
        return self._felt(np.count_nonzero(np.reshape(sizes, (-1, len(self.healthy))), axis=0) > 0)

    @property
    def moving(self) -> Mask:
        return self.jolted | self.stirred

    def require_steady_course(self, what: str) -> None:
        if self.jolted.any():
            raise InputError(
                f"Regimes or events at random times keep {', '.join(self.system.named(self.jolted))} moving when "
                f"nobody is infected, so there is no {what}. The almost-sure growth rate and R_S follow that motion."
            )

    def _felt(self, pushed: Mask) -> Mask:
        """The states through which a push on these reaches the linear system."""
        system, healthy = self.system, self.healthy
        if self.is_held or not (pushed & healthy).any():
            return np.zeros_like(healthy)
        course = self.course(self.cycle)
        anywhere = np.broadcast_to(system.probes(1) * healthy, course.shape)
        links = (self.cycle.throughout(self.invasion.system).jacobian(anywhere)[1] != 0).any(axis=0)
        drives = reachable(links & healthy & healthy[:, None])
        moving = drives[:, pushed & healthy].any(axis=1)
        sizes = np.where(system.signed, 1.0, np.where(course[0] != 0, np.abs(course[0]), np.abs(course).max() or 1.0))
        still, felt = self.along(self.cycle).fingerprint(), np.zeros_like(healthy)
        for state in np.flatnonzero(moving):
            for factor in (0.1, 2.0, -0.9 if course[:, state].all() or not system.non_negative[state] else 1.0):
                nudged = self.along(self.cycle, course + factor * sizes * (np.arange(len(sizes)) == state))
                felt[state] = felt[state] or not np.allclose(nudged.fingerprint(), still, rtol=1e-11, atol=0)
        return np.asarray(moving & drives[felt].any(axis=0))


class Linear:
    """The matrices at the disease-free points x (..., states), in the regimes and at the times of `system`."""

    def __init__(self, invasion: Invasion, system: System, x: Array) -> None:
        self.invasion, self.system, self.x = invasion, system, x
        self._factors: dict[tuple[Jump, bool], Array] = {}

    def values(self, expressions: Sequence[sp.Expr]) -> Array:
        return self.system.values(self.x, expressions)

    def drift(self, part: Part = WHOLE) -> Array:
        return self.A if part.infections == 1 else self.A - self.F + part.infections * self.F

    def noises(self, part: Part = WHOLE) -> list[Array]:
        return self.G if part.noise else []

    def factor(self, jump: Jump, part: Part = WHOLE) -> Array:
        """M."""
        whole = self._factor(jump, infections=True)
        if part.infections == 1:
            return whole
        return part.infections * whole + (1 - part.infections) * self._factor(jump, infections=False)

    def rate(self, jump: Jump) -> Array:
        """Of a random jump."""
        rate = self.values(jump.event.timing)[..., 0]
        if not ((rate >= 0) & (rate < np.inf)).all():
            raise InputError(f"The rate of {jump.event.name} is negative or undefined when nobody is infected.")
        return rate

    @functools.cached_property
    def A(self) -> Array:
        rows = self.invasion.rows(self.system.drift)
        if self.values(rows).any():
            raise _imported()
        return self._finite(rows)

    @functools.cached_property
    def F(self) -> Array:
        """The part of A that is new infections."""
        return self._finite(self.invasion.incidence)

    @functools.cached_property
    def G(self) -> list[Array]:
        """One for each white noise."""
        if any(self.values(column).any() for column in self.invasion.noise):
            raise InputError(
                "The noise on the infected states does not vanish when they are empty, so no cases is not a solution "
                "and has no growth rate. Make that noise proportional to an infected state."
            )
        return [self._finite(column) for column in self.invasion.noise]

    def fingerprint(self) -> Array:
        """All that the linear system is made of, in one row."""
        rows, jumps = self.invasion.rows, self.system.jumps("random", "pulse")
        columns = [rows(self.system.drift), *self.invasion.noise, *(rows(jump.after) for jump in jumps)]
        parts = [self._slopes(column) for column in columns]
        for jump in self.system.jumps("random"):
            if rows(jump.after) != rows(self.system.symbols):
                parts.append(self.values(jump.event.timing))
        return np.concatenate([part.ravel() for part in parts])

    def _factor(self, jump: Jump, *, infections: bool) -> Array:
        if (jump, infections) not in self._factors:
            rows = self.invasion.rows(jump.after if infections else jump.without_infections)
            if (self.values(rows) * self.values(jump.event.timing[:1])).any():
                raise _imported()
            self._factors[jump, infections] = self._finite(rows)
        return self._factors[jump, infections]

    def _slopes(self, expressions: Sequence[sp.Expr]) -> Array:
        system, invasion = self.system, self.invasion
        fixed = system.fixed | {name: self.x[..., k] for k, name in enumerate(system.symbols)}
        return differentiate(expressions, fixed, invasion.rows(system.symbols), self.x[..., invasion.carriers])[1]

    def _finite(self, expressions: Sequence[sp.Expr]) -> Array:
        slopes = self._slopes(expressions)
        if not (np.abs(slopes) < INFINITE_SLOPE).all():
            raise InputError("At some times the infected states' rates have no finite derivative at no cases.")
        return slopes


def _imported() -> InputError:
    return NoDiseaseFreeStateError(
        "The plant has no disease-free state: at some times there are new cases when nobody is infected. Set "
        "imported cases and constant removals to 0."
    )


def _busiest_time(system: System, cycle: Cycle) -> float:
    """A time at which no rate is switched off, if there is one. The plant's structure is read there."""
    times = cycle.middles[:: len(cycle.middles) // 512 + 1]
    slopes = averaged(system).under(time=times).jacobian(np.tile(system.probes(1), (len(times), 1)))[1]
    return float(times[np.count_nonzero(slopes, axis=(1, 2)).argmax()])
