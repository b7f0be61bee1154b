"""`Trial`: simulate a question's loop, and tell which paths break it.

A capacity is watched inside the kernel, so no step goes unseen and no path is kept: as the integral of its excess or,
on a plant with events, by an alarm.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.assurance.alarms import Alarmed, rang
from epictrl.assurance.draws import for_batch, listed_values
from epictrl.assurance.question import Question
from epictrl.assurance.requirements import read_requirement, unmet, usual_metrics
from epictrl.loop.law import Array, law_symbol
from epictrl.model import TIME, symbol
from epictrl.model.functions import Above, Absolute, Maximum
from epictrl.simulation import Run, layout
from epictrl.simulation.diagnosis import diagnose
from epictrl.simulation.engine import Engine
from epictrl.simulation.pulses import find_pulses
from epictrl.simulation.results import build_run
from epictrl.simulation.setup import Setup, read_setup
from epictrl.simulation.switches import MIDDLE_OF_STEP

_OVERSHOOT = 0.5826
"""-ζ(1/2)/√(2π). A diffusion of intensity s passes a level between two steps h about as often as its values at the
steps pass a level that is lower by this times s√h (the continuity correction of Broadie, Glasserman and Kou)."""

_ROUNDING = 1e-12
_PROBES = (32, 16, 8, 4, 1, 1, 1, 1)
"""The sizes of the runs that show whether a function draws numbers of its own."""
_EXCESS = "excess over capacity"
_MARGIN = law_symbol("assurance:margin")


class Batch(NamedTuple):
    broken: NDArray[np.bool_]
    run: Run


class Trial:
    """The constructor raises `InputError` for a question that cannot be put, and runs nothing."""

    def __init__(self, question: Question, threads: int | None = None) -> None:
        self.question, plant = question, question.plant
        listed = listed_values(question.uncertain)
        self._setup = setup = read_setup(
            plant,
            question.controller,
            None,
            question.t_final,
            paths=min(map(np.size, listed.values()), default=1),
            dt=question.dt,
            method=question.method,
            keep=0,
            integrals=question.integrals,
            uncertain=question.uncertain,
            observation=question.observation,
            extinct_below=question.extinct_below,
            threads=threads,
        )
        metrics = [*usual_metrics(plant), *setup.law.averages, *setup.integrals]
        self._conditions = [read_requirement(text, plant, metrics) for text in question.require]
        self._locates = setup.method in ("adaptive", "exact")
        self._most_infected, self._excess = math.inf, sp.S.Zero
        self._limits: dict[sp.Symbol, float] = {}  # they are the law's numbers, to need no new kernel
        self._alarms: list[sp.Expr] = []
        for text, limit in question.capacity.items():
            self._watch(plant.parse(text, "capacity"), limit * (1 + _ROUNDING))

    def _watch(self, quantity: sp.Expr, limit: float) -> None:
        plant, intensity = self._setup.plant, _intensity(quantity, self._setup)
        is_infected = bool(plant.infected) and quantity == sp.Add(*map(symbol, plant.infected))
        if is_infected and self._locates and intensity == 0:  # these methods find its true peak themselves
            self._most_infected = min(self._most_infected, limit)
            return
        name = law_symbol(f"assurance:limit[{len(self._limits)}]")
        self._limits[name] = limit
        excess = quantity + _MARGIN * intensity - name
        has_events = bool(plant.events or plant.regimes)
        # An input in an event's condition would count as effort over time, which a pulse's input does not.
        if has_events and not quantity.has(*map(symbol, plant.inputs)):
            self._alarms.append(excess)
        else:
            self._excess += Maximum(excess, 0)

    @property
    def step(self) -> float:
        """The longest step that is taken: a clock's ticks cut a longer one, and so do delays and new reports."""
        law, seen, form = self._setup.law, self._setup.observation, self._setup.loop.blueprint
        cuts = [law.period, form.erring and not law.clocked and seen.period]
        cuts += [each.delay for each in self._setup.histories if each.line.points > 1]
        return min(self.question.dt, self.question.t_final, *(float(cut) for cut in cuts if cut))

    @property
    def calls_python(self) -> bool:
        return self._setup.law.callback is not None

    def is_random(self) -> bool:
        """Whether two paths can differ."""
        if self._setup.loop.blueprint.is_random or self._setup.uncertain:
            return True
        return self.ties_paths or any(not _agree(each, each[:1]) for each in self._probes)

    @functools.cached_property
    def ties_paths(self) -> bool:
        """Whether a path depends on more than its own noise, as when a user's function draws numbers.

        The function sees all paths at once, and may give one draw to all. They are then not independent.
        """
        return any(not _agree(each, self._probes[0][: len(each)]) for each in self._probes[1:])

    @functools.cached_property
    def _probes(self) -> list[Array]:
        """The metrics of runs on one seed. What a user's function does, only a run can show."""
        sizes = _PROBES if self.calls_python and self.question.holds_code else ()
        return [self.run(0, size).run.metrics.to_numpy(float) for size in sizes]

    def run(self, seed: int, paths: int, *, halved: bool = False, done: int = 0, diagnosed: bool = False) -> Batch:
        """Run `paths` paths, after `done` earlier ones. Only a run that is `diagnosed` looks for what to warn of."""
        setup = self._watching(self.step / 2 if halved else self.step)
        setup = dataclasses.replace(
            setup,
            seed=seed,
            paths=paths,
            dt=self.step / 2 if halved else setup.dt,
            uncertain=for_batch(setup.uncertain, seed, done, paths),
            asked_times=None if diagnosed else np.array([setup.t_final]),
        )
        setup.check_size()
        engine = Engine(setup, None, find_pulses(setup))
        engine.run()
        run = build_run(engine, self.question.controller, diagnose(engine) if diagnosed else [])
        metrics = {str(name): column.to_numpy(float) for name, column in run.metrics.items()}
        with np.errstate(all="ignore"):
            # An integrator's weights may be negative, and an excess that is undefined is not known to be 0.
            exceeded = (metrics.get(_EXCESS, 0) != 0) | (engine.point(setup.t_final).plant(self._excess) != 0)
            exceeded = exceeded | (engine[layout.PEAK] > self._most_infected) | rang(engine)
            broken = exceeded | unmet(self._conditions, metrics)
        return Batch(broken, run)

    def _watching(self, step: float) -> Setup:
        setup = self._setup
        if not self._limits:  # the kernel of a plain run will do
            return setup
        numbers = {**setup.law.params, **self._limits, _MARGIN: _OVERSHOOT * math.sqrt(step)}
        plant = Alarmed(setup.plant, self._alarms) if self._alarms else setup.plant
        closed = dataclasses.replace(setup.closed, plant=plant, law=dataclasses.replace(setup.law, params=numbers))
        # Heun's scheme also takes integrands at a guess of the step's end, where the path never is.
        excess = self._excess if self._locates else self._excess * Above(MIDDLE_OF_STEP - TIME)
        return dataclasses.replace(setup, closed=closed, integrals={**setup.integrals, _EXCESS: excess})


def _agree(first: Array, second: Array) -> bool:
    return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)


def _intensity(quantity: sp.Expr, setup: Setup) -> sp.Expr:
    """The strength of the white noise in a quantity. Whole people move by jumps, which are not counted."""
    form = setup.loop.blueprint
    slopes = {k: quantity.diff(state) for k, state in enumerate(form.states)}
    by_noise = [sp.S.Zero] * form.white_noises
    for flow in form.flows:
        effect = slopes.get(flow.target, 0) - slopes.get(flow.source, 0)  # type: ignore[arg-type]
        for noise, part in flow.noise:
            by_noise[noise] += effect * part
    felt = [each for each in by_noise if each != 0]
    return Absolute(felt[0]) if len(felt) == 1 else sp.sqrt(sp.Add(*(each**2 for each in felt)))
