"""The infected states linearised at the disease-free state: dz = (F - V) z dt + Σ G_k z dW_k."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp

from epictrl.analysis.delays import Lags, is_positive
from epictrl.analysis.dual import INFINITE_SLOPE, Array, differentiate
from epictrl.analysis.equilibria.carriers import carriers_of, new_infections_of
from epictrl.analysis.equilibria.curing import after_events, missing_start
from epictrl.analysis.equilibria.disease_free import find_disease_free
from epictrl.analysis.equilibria.near_zero import check_delays, check_events
from epictrl.analysis.jumps import has_recurring
from epictrl.analysis.linearization import read_state
from epictrl.analysis.system import EVENTS_AND_REGIMES, IN_THE_RATES, Inputs, System, reachable
from epictrl.errors import InputError, warn
from epictrl.model import Plant
from epictrl.model.features import Feature, UnhandledFeatureError
from epictrl.model.plant import Start, check_plant

NewInfections = Sequence[str] | Mapping[str, str]


class Invasion:
    """A few cases in a population at `x`. F holds the new infections, and V every other transfer."""

    def __init__(self, system: System, x: Array) -> None:
        self.system, self.carriers = system, carriers_of(system)
        self.x = x * (system.live & ~self.carriers)
        self.names = system.named(self.carriers)
        self.drift = self.rows(system.drift)
        self.A = self.slopes(self.drift)
        self.lags = self._lags() if system.is_delayed else None

    def _lags(self) -> Lags:
        """A by delay. While all delayed terms add cases, a delay changes how fast they grow, but not whether."""
        lags = {delay: each[np.ix_(self.carriers, self.carriers)] for delay, each in self.system.lags(self.x).items()}
        if not (positive := is_positive(lags)).all():
            name = self.names[np.argmin(positive)]
            raise UnhandledFeatureError(
                f"The thresholds take delays only if the delayed terms add cases, but {name} also loses them so. Write "
                f"the stay with stages or, if {name} infects nobody, leave it out of infected."
            )
        return lags

    def rows(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        return [each for each, chosen in zip(expressions, self.carriers, strict=True) if chosen]

    def slopes(self, expressions: Sequence[sp.Expr], points: Array | None = None) -> Array:
        """The derivatives by the infected states, at `x` or at other disease-free points."""
        system, x = self.system, self.x if points is None else points
        fixed = system.fixed | {name: x[..., k] for k, name in enumerate(system.symbols)}
        result = differentiate(expressions, fixed, self.rows(system.symbols), x[..., self.carriers])[1]
        if not (np.abs(result) < INFINITE_SLOPE).all():
            raise InputError(
                "The infected states' rates have no finite derivative at the disease-free state, as with I^0.7 or "
                "0/0, so the plant has no R0 or growth rate. Its equilibria and simulation are still available."
            )
        return result

    @functools.cached_property
    def incidence(self) -> list[sp.Expr]:
        """Each state's new infections."""
        new = new_infections_of(self.system)
        return self.system.closed([sp.Add(*(flow.rate for flow in new if flow.target == name)) for name in self.names])

    @functools.cached_property
    def growing_mode(self) -> Array:
        """The proportions that the infected states tend to without noise, as a positive unit vector."""
        # The faint coupling makes the mode unique and positive where strains do not meet.
        spectrum, modes = np.linalg.eig(self.A + 1e-13 * np.abs(self.A).max())
        return np.maximum(np.abs(modes[:, np.argmax(spectrum.real)]), 1e-100)

    @functools.cached_property
    def noise(self) -> list[list[sp.Expr]]:
        return [self.rows(column) for column in self.system.noise()]

    @functools.cached_property
    def G(self) -> Array:
        """The matrices G_k, stacked."""
        entries = [entry for column in self.noise for entry in column]
        if self.system.values(self.x, entries).any():
            raise InputError(
                "The noise on the infected states does not vanish when they are empty, so no cases is not a solution "
                "and has no growth rate. Make that noise proportional to an infected state."
            )
        return self.slopes(entries).reshape(-1, *self.A.shape)

    def warn_if_nobody_is_left(self, course: Array) -> None:
        healthy = self.system.live & ~self.carriers & ~self.system.signed
        if healthy.any() and not course[:, healthy].any() and not self.slopes(self.incidence).any():
            warn(
                "Nobody is left to infect in the disease-free state, since all die or become immune in the long run. "
                "For the threshold at the start of an outbreak, give that state with at=."
            )

    @property
    def held_still(self) -> str:
        """A caution, if the rates read an equation beside the flows that noise keeps moving."""
        system = self.system
        if not (noisy := wandering(system.plant)):
            return ""
        read = system.named(reachable(system.reads)[self.carriers].any(axis=0) & ~self.carriers)
        rest = system.state(self.x)
        held = ", ".join(f"{name} = {rest[name]:.4g}" for name in noisy if name in read)
        return held and (
            f"R0 is that of {held}, though noise keeps it moving, so it need not be the threshold. R_S and the "
            "almost-sure growth rate follow the motion."
        )


Fingerprint = Callable[[Invasion], Array]


def with_noise(invasion: Invasion) -> Array:
    return np.concatenate([invasion.A[None], invasion.G])


def wandering(plant: Plant) -> list[str]:
    """The states of equations beside flows that have a noise."""
    if not plant.compartments or plant.compartmental:
        return []
    noisy = {flow.target for flow in plant.flows if not plant.vanish(flow.noise.values(), ())}
    return [name for name in plant.states if name in noisy and name not in plant.compartments]


def is_hybrid(plant: Plant) -> bool:
    """Whether a few cases meet regimes, jumps, pulses or a wandering rate, which one `Invasion` cannot describe."""
    return has_recurring(check_plant(plant)) or bool(wandering(plant))


def prepared(plant: Plant, inputs: Inputs | None, time: float | None, new_infections: NewInfections | None) -> System:
    """The system, once it is clear that the thresholds can take its events."""
    check_plant(plant).check_features("This threshold", *IN_THE_RATES, *EVENTS_AND_REGIMES, Feature.DELAYS)
    if new_infections is not None:
        plant = Plant(**{**plant.to_dict(), "new_infections": new_infections})
    system = System(plant, inputs, time)
    check_events(system)
    return system


def invade(
    plant: Plant,
    x0: Start | None,
    *,
    at: Start | None = None,
    inputs: Inputs | None = None,
    time: float | None = None,
    new_infections: NewInfections | None = None,
    fingerprint: Fingerprint = lambda invasion: invasion.A,
) -> Invasion:
    """The invasion at the disease-free state, or `at` another, of a plant in which nothing recurs."""
    system = prepared(plant, inputs, time, new_infections)
    assert not has_recurring(plant), "a plant with regimes, jumps or pulses needs Surroundings"
    if at is not None:
        return Invasion(system, read_state(system, at))
    return invade_from(system, after_events(system, system.start(x0)), fingerprint)


def invade_from(system: System, start: Array | None, fingerprint: Fingerprint = lambda each: each.A) -> Invasion:
    """With no start, two arbitrary populations are tried, and must agree on the `fingerprint`."""
    invasion = Invasion(system, find_disease_free(system, start))
    check_delays(system, invasion.x)
    invasion.warn_if_nobody_is_left(invasion.x[None])
    if start is None:
        first, second = fingerprint(invasion), fingerprint(Invasion(system, find_disease_free(system, None, 1)))
        if not np.allclose(first, second, rtol=1e-9, atol=1e-12 * np.abs(first).max()):
            raise missing_start(system)
    return invasion
