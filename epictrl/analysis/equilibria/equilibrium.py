"""Every equilibrium of a plant's drift, with its stability."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from epictrl.analysis.delays import rightmost_roots
from epictrl.analysis.dual import Array
from epictrl.analysis.equilibria.carriers import carriers_of
from epictrl.analysis.equilibria.curing import (
    NoDiseaseFreeStateError,
    after_events,
    cured,
    missing_start,
    through_events,
)
from epictrl.analysis.equilibria.disease_free import find_disease_free, with_tallies
from epictrl.analysis.equilibria.newton import SteadyProblem
from epictrl.analysis.equilibria.starts import distinct, search
from epictrl.analysis.equilibria.totals import kept_totals, totals_of
from epictrl.analysis.system import IN_THE_RATES, Inputs, System
from epictrl.errors import InputError
from epictrl.model import Plant
from epictrl.model.features import Feature, UnhandledFeatureError
from epictrl.model.plant import Start, check_plant

MAX_STATES = 200
_NEUTRAL = 1e-10


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which the drift vanishes.

    Attributes:
        state: Each state's value. A tally that keeps growing there, such as deaths so far, is infinite.
        eigenvalues: Those of the Jacobian, largest real part first, less the zeros of conserved totals and tallies.
            With delays, the rightmost roots of the characteristic equation.
        stability: "marginal" where the linearisation cannot decide, as at R0 = 1.
        disease_free: Whether the plant has infected states and all are empty.
        isolated: False for one member of a continuum, whose stability is that across the continuum.
    """

    state: dict[str, float]
    eigenvalues: NDArray[np.complex128]
    stability: Literal["stable", "unstable", "marginal"]
    disease_free: bool
    isolated: bool = True

    @property
    def stable(self) -> bool:
        return self.stability == "stable"


def equilibria(
    plant: Plant, x0: Start | None = None, *, inputs: Inputs | None = None, time: float | None = None
) -> list[Equilibrium]:
    """The equilibria: the disease-free state first, then the others by rising prevalence.

    `x0` fixes the conserved totals. An epidemic model is searched over non-negative states, and any other plant over
    all states, nearest to `x0` first. The search is Newton's method from many fixed starts: what it returns is an
    equilibrium, but it is no proof that there is no other.
    """
    check_plant(plant).check_features("equilibria", *IN_THE_RATES, Feature.TIMED_EVENTS, Feature.DELAYS)
    system = System(plant, inputs, time)
    if len(plant.states) > MAX_STATES:
        raise InputError(
            f"The search for equilibria is limited to {MAX_STATES} states, and the plant has {len(plant.states)}. "
            "Merge some groups, or use disease_free_state and simulate."
        )
    start = system.start(x0)
    totals = totals_of(system, system.live)
    _check_long_run(system, totals)
    epidemic = bool(system.infected.any())
    if start is None and len(totals) and (epidemic or plant.compartments):
        raise missing_start(system)
    first, start = start, _with_totals_after_events(system, totals, start)
    origin = np.zeros(len(system.names)) if start is None else start
    problem = SteadyProblem(system, totals, totals @ origin)

    principal, settled = [], start
    if epidemic:
        with contextlib.suppress(NoDiseaseFreeStateError):
            settled = after_events(system, first)
            principal = [find_disease_free(system, settled)]
    roots = search(problem, start, np.abs([origin, *(each * system.live for each in principal)]).max())
    roots.sort(key=lambda x: (x[system.infected].sum(), np.abs(x - origin)[system.live].sum()))

    found: list[Equilibrium] = []
    for x in distinct(principal + [np.where(system.live, each, origin) for each in roots], system.live):
        disease_free = epidemic and not x[system.infected].any()
        spectrum = _spectrum(problem, x)
        neutral = np.abs(spectrum) <= _NEUTRAL * _turnover_rate(system, x)
        if neutral.any() and any(each.disease_free == disease_free and not each.isolated for each in found):
            continue
        free = _free_directions(problem, x, int(neutral.sum()))
        if free and disease_free and start is None:
            raise missing_start(system)
        across = spectrum[np.argsort(np.abs(spectrum))[free:]]
        growth = across.real.max(initial=-np.inf) / (_NEUTRAL * _turnover_rate(system, x))
        stability: Literal["stable", "unstable", "marginal"]
        stability = "stable" if growth < -1 else "unstable" if growth > 1 else "marginal"
        state = with_tallies(system, x, cured(system, settled) if disease_free and settled is not None else start)
        found.append(
            Equilibrium(system.state(state), np.where(neutral, 0j, spectrum), stability, disease_free, not free)
        )
    return found


def _check_long_run(system: System, totals: Array) -> None:
    """Refuse pulses, and delays that would move the equilibria."""
    if system.jumps("pulse"):
        raise UnhandledFeatureError(
            "A plant with events at given times that repeat for ever has orbits, not equilibria. floquet gives the "
            "disease-free orbit, and the thresholds over its cycle."
        )
    if system.is_delayed and system.plant.events:
        raise UnhandledFeatureError("equilibria cannot handle delays together with events. Leave out the events.")
    if system.is_delayed and len(kept_totals(system, system.live)) < len(totals):
        raise UnhandledFeatureError(
            "The delays hold a part of a total on its way, so the equilibria depend on the plant's past. Write each "
            "delay as a compartment with stages."
        )


def _with_totals_after_events(system: System, totals: Array, start: Array | None) -> Array | None:
    """A state with the totals that the events leave, which must not depend on the outbreak."""
    if not system.plant.events or len(kept_totals(system, system.live)) >= len(totals):
        return start
    if start is None:
        raise missing_start(system)
    after = through_events(system, start)
    without = through_events(system, start, carriers_of(system)) if system.infected.any() else after
    if not np.allclose(totals @ after, totals @ without, rtol=1e-8, atol=0):
        raise UnhandledFeatureError(
            "The events at given times change a total by an amount that depends on the outbreak, and the equilibria "
            "with it. Leave the events out, and give the state after them as x0."
        )
    return after


def _spectrum(problem: SteadyProblem, x: Array) -> NDArray[np.complex128]:
    matrix, basis = problem.tangent(x)
    if problem.system.is_delayed:
        spectrum = rightmost_roots(
            {delay: each[problem.kept] @ basis for delay, each in problem.system.lags(x).items()}
        )
        spectrum = spectrum[spectrum.real >= np.sort(spectrum.real)[-len(matrix) :].min(initial=np.inf)]
    else:
        spectrum = np.linalg.eigvals(matrix).astype(complex)
    return spectrum[np.lexsort((-spectrum.imag, -spectrum.real))]


def _turnover_rate(system: System, x: Array) -> float:
    """A rate, free of the states' units, against which an eigenvalue counts as zero."""
    return float(np.abs(np.linalg.eigvals(np.abs(system.jacobian(x)[1]))).max()) or 1e-3


def _free_directions(problem: SteadyProblem, x: Array, neutral: int) -> int:
    """The dimension of the continuum of equilibria through x: step off along the null space, and solve again."""
    if not neutral:
        return 0
    system, x = problem.system, x * problem.system.live
    matrix, basis = problem.tangent(x)
    null = basis @ np.linalg.svd(matrix)[2][-neutral:].T
    random = np.random.default_rng(0)
    length = 0.01 * (np.abs(x).max() or 1.0)
    starts = x + length * (null @ random.normal(size=(neutral, 2 * neutral + 4))).T
    starts = np.where(system.non_negative, np.abs(starts), starts)
    starts[:, system.infected & (x == 0)] = 0.0
    moves = problem.roots(starts) - x
    return min(int(np.linalg.matrix_rank(moves, tol=0.05 * length)), neutral) if len(moves) else 0
