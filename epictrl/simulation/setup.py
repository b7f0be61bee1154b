"""A run's arguments, checked and put in the form that the engine takes."""

import functools
import math
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy as sp

from epictrl.errors import InputError, shorten, warn
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Array, HasLaw, Law, Table
from epictrl.loop.observation import Observation
from epictrl.model import Plant, checks, evaluate
from epictrl.model.calendar import is_date
from epictrl.model.counting import Tally
from epictrl.model.evaluation import symbols_in
from epictrl.model.plant import check_plant
from epictrl.simulation import layout
from epictrl.simulation.blueprint import draw_up, series_symbols
from epictrl.simulation.history import History, window_width
from epictrl.simulation.methods import read_method
from epictrl.simulation.prelude import Prelude
from epictrl.simulation.randomness import (
    OutsetDraws,
    Uncertain,
    check_uncertain,
    from_today,
    overridden,
    settled,
    uncertain_names,
)
from epictrl.simulation.storage import Loop, loop_of
from epictrl.simulation.symbols import (
    DWELL,
    EXTINCT_BELOW,
    EXTINCT_SHARE,
    FRACTION,
    RAPID_GAP,
    SEED_HIGH,
    SEED_LOW,
    T_FINAL,
)

METRICS = (
    "effort",
    "energy",
    "updates",
    "min_gap",
    "peak",
    "peak_time",
    "burden",
    "cases",
    "extinction_time",
    "limited",
)

MAX_STEPS = 10**8
MAX_PATHS = 10**8
MAX_PATH_STEPS = 10**13
MAX_BYTES = 8 * 2**30
MAX_REPORTS = 10**5
MAX_CUTS = 10**5
"""How many samples may fall inside one step."""

FEWEST_STEPS = 400
"""A run takes at least this many steps, unless `dt` is given."""

_DEFAULT_KEEP = 100
_DEFAULT_RECORDS = 250
_EXTINCT_SHARE = 1e-6
_RADIANS_IN_A_STEP = 0.02
"""Of a function of time, which the exact method holds at its value in the middle of each step."""


@dataclass(frozen=True, eq=False)
class Setup:
    closed: ClosedLoop
    start: Array
    t_final: float
    paths: int
    seed: int
    dt: float
    method: str
    asked_times: Array | None
    keep: int
    integrals: Mapping[str, sp.Expr]
    uncertain: Uncertain
    extinct_below: float | None
    threads: int
    tallies: Mapping[str, Tally] = field(default_factory=dict)
    """What to count besides the streams' own, each under a name that begins with "tally:"."""

    @property
    def plant(self) -> Plant:
        return self.closed.plant

    @property
    def law(self) -> Law:
        return self.closed.law

    @property
    def observation(self) -> Observation:
        return self.closed.observation

    @functools.cached_property
    def loop(self) -> Loop:
        drawn = uncertain_names(self.uncertain, self.plant)
        return loop_of(draw_up(self.closed, self.method, drawn, self.integrals, self.tallies))

    @functools.cached_property
    def prelude(self) -> Prelude | None:
        """What happened before t = 0. None where the plant stood still."""
        return _prelude(self.plant, self.uncertain)

    @property
    def adaptive(self) -> bool:
        return self.method == "adaptive"

    @property
    def locates_events(self) -> bool:
        return self.method in ("adaptive", "exact")

    @property
    def logs_many_updates(self) -> bool:
        """Whether a law can update more than once in a row of the timetable."""
        return self.adaptive or (self.method == "exact" and self.law.triggered)

    @property
    def tables(self) -> dict[sp.Symbol, Table]:
        return {**self.law.tables, **{name: node.series.table for node, name in series_symbols(self.plant).items()}}

    @property
    def distinct_paths(self) -> int:
        """Paths that cannot differ are computed once."""
        return self.paths if self.loop.blueprint.is_random or self.uncertain or self.law.callback else 1

    @property
    def base_steps(self) -> int:
        return max(math.ceil(self.t_final / self.dt * (1 - 1e-12)), 1)

    @functools.cached_property
    def times(self) -> Array:
        """The default lies on the base steps, so that it cuts none of them."""
        if self.asked_times is not None:
            return self.asked_times
        if self.adaptive:
            return np.linspace(0, self.t_final, FEWEST_STEPS + 1)
        stride = max(self.base_steps // _DEFAULT_RECORDS, 1)
        return np.append(np.arange(0, self.base_steps, stride) * self.dt, self.t_final)

    @functools.cached_property
    def histories(self) -> list[History]:
        found = []
        for line in self.loop.blueprint.lines:
            delay = (
                self.observation.delay
                if line.delay is None
                else float(evaluate([line.delay], self.plant.param_values)[0])
            )
            width = window_width(line, delay, self.dt, self.t_final) if line.points > 1 else self.law.period
            # A real past needs room for a whole delay, however soon the run ends.
            span = max(self.t_final, 2 * delay) if self.prelude else self.t_final
            found.append(History(line, delay, width or self.t_final, span))
        return found

    @property
    def rows(self) -> int:
        """The loop's rows, the rings, and what is left of each noise's increment."""
        return self.loop.ring_row + sum(each.ring_rows for each in self.histories) + self.loop.blueprint.noises

    @functools.cached_property
    def forcing_step(self) -> float:
        """The longest step that the exact method takes, whatever dt is."""
        if self.method != "exact":
            return math.inf
        fastest = max(
            each.fastest_forcing(self.numbers, self.t_final) for each in {self.loop.time, self.loop.drawn_time}
        )
        # A straight line turns through no radians, but must be followed too.
        sloped = self.loop.reads_time or any(table.linear for table in self.tables.values())
        longest = self.t_final / FEWEST_STEPS if sloped else math.inf
        return min(_RADIANS_IN_A_STEP / fastest, longest) if fastest else longest

    @property
    def clock_rate(self) -> float:
        """How many regular cuts there are per unit of time."""
        form = self.loop.blueprint
        rate = 1 / self.law.period if self.law.period else 0.0
        rate += sum(1 / each.spacing for each in self.histories) + 1 / self.forcing_step
        rate += sum(2 / each.period for each in (self.observation.streams or {}).values())
        rate += sum(1 / jump.period for jump in self.law.jumps)
        return rate + (1 / self.observation.period if form.erring and not self.law.clocked else 0)

    @functools.cached_property
    def numbers(self) -> dict[sp.Symbol, float]:
        """The values of `loop.constants`."""
        bounds = self.plant.bounds.values()
        rapid = layout.EVENT_FLOOR * self.t_final if self.adaptive or self.loop.is_pure_jump else self.dt
        return {
            **self.plant.param_values,
            **{name: checks.real(value, f"The law's {name}") for name, value in self.law.params.items()},
            **self.law.columns,  # type: ignore[dict-item]
            **{name: low for name, (low, _) in zip(self.loop.lows, bounds, strict=True)},
            **{name: high for name, (_, high) in zip(self.loop.highs, bounds, strict=True)},
            EXTINCT_BELOW: self.extinct_below or 0.0,
            EXTINCT_SHARE: _EXTINCT_SHARE if self.extinct_below is None else 0.0,
            DWELL: self.law.dwell * (1 - 1e-9),
            RAPID_GAP: 0.0 if self.law.clocked or self.law.dwell > rapid else rapid * 1.001,
            FRACTION: self.observation.fraction,
            T_FINAL: self.t_final,
            SEED_LOW: float(self.seed % 2**32),
            SEED_HIGH: float(self.seed >> 32),
            **{each.line.width: each.width for each in self.histories},
        }

    def check_size(self) -> None:
        """Refuse a run past the limits, before any work."""
        lengths = {"dt": self.dt, "period": self.law.period or math.inf}
        lengths["the observation's delay"] = self.observation.delay or math.inf
        lengths["the plant's delay"] = min((each.delay for each in self.histories if each.of_plant), default=math.inf)
        for name, stream in (self.observation.streams or {}).items():
            if self.t_final / stream.period > MAX_REPORTS:
                raise InputError(
                    f"The stream {name} would pass the limit of {MAX_REPORTS:,} reports. Lengthen its period."
                )
        cause, shortest = min(lengths.items(), key=lambda item: item[1])
        for event in self.plant.events:
            if event.is_timed:
                event.times(self.plant.param_values, self.t_final)
        steps = self.t_final / shortest
        if steps > MAX_STEPS or (steps := max(steps, self.t_final * self.clock_rate)) > MAX_STEPS:
            raise InputError(
                f"With {cause} = {shortest:g} the run would take {steps:.3g} steps, past the limit of {MAX_STEPS:,}. "
                f"Lengthen {cause} or shorten t_final."
            )
        if not self.adaptive and min(self.dt, self.t_final) * self.clock_rate > MAX_CUTS:
            raise InputError(f"More than the limit of {MAX_CUTS:,} samples fall inside one step. Shorten dt.")
        if steps * self.distinct_paths > MAX_PATH_STEPS:
            raise InputError(f"Paths times steps is past the limit of {MAX_PATH_STEPS:.0e}. Use fewer of either.")
        recorded = (self.keep + 2) * len(self.times) * len(self.loop.outputs)
        metrics = self.paths * (len(METRICS) + len(self.loop.variables))
        if (needed := 8 * (self.distinct_paths * self.rows + recorded + metrics)) > MAX_BYTES:
            raise InputError(
                f"The run would need {needed / 2**30:,.0f} GiB of memory, past the limit of {MAX_BYTES // 2**30} GiB. "
                "Ask for fewer paths, a smaller keep, or fewer times."
            )


def read_setup(
    plant: Plant,
    controller: HasLaw | Law | None,
    x0: Any,
    t_final: Any,
    *,
    paths: Any = 1,
    seed: Any = 0,
    dt: Any = None,
    method: Any = None,
    times: Any = None,
    keep: Any = None,
    integrals: Any = None,
    uncertain: Uncertain = None,
    observation: Observation | None = None,
    extinct_below: Any = None,
    threads: Any = None,
) -> Setup:
    """Check `simulate`'s arguments. Without `dt`, the setup holds the longest step that could be chosen."""
    plant, uncertain = from_today(plant, x0, uncertain)
    prelude = _prelude(plant, uncertain)
    known = prelude or (None if x0 is None else check_plant(plant).start(x0))
    closed = ClosedLoop.of(plant, controller, observation, known)
    start, asked_times = plant.start(x0), _read_times(times, plant)
    if t_final is None and asked_times is None:
        raise InputError("t_final is missing. Say how long the run is, as in t_final=100.")
    t_final = asked_times[-1] if t_final is None and asked_times is not None else t_final
    t_final = checks.positive(plant.calendar.time_of(t_final, "t_final"), "t_final")
    plant.check_horizon(t_final)
    if asked_times is not None and asked_times[-1] > t_final * (1 + 1e-12):
        raise InputError(f"times reaches {asked_times[-1]:g}, past t_final = {t_final:g}. Cut times or raise t_final.")
    paths = checks.whole(paths, "paths", 1, MAX_PATHS)
    uncertain = settled(uncertain, plant if x0 is None else plant.with_start(start))
    check_uncertain(uncertain, plant, paths)
    drawn = uncertain_names(uncertain, plant)
    for name in symbols_in(node.delay for node in plant.delays):
        if name.name in drawn:
            raise InputError(
                f"{name} sets a delay, which all paths share, so it cannot be uncertain. Sweep it instead."
            )
    for note in overridden(uncertain, plant):
        warn(note)
    setup = Setup(
        closed=closed,
        start=start,
        t_final=t_final,
        paths=paths,
        seed=checks.whole(seed, "seed", 0, 2**64 - 1),
        dt=t_final / FEWEST_STEPS if dt is None else checks.positive(dt, "dt"),
        method=read_method(method, plant, start, t_final, drawn, prelude.outset if prelude else None),
        asked_times=asked_times,
        keep=min(paths, _DEFAULT_KEEP if keep is None else checks.whole(keep, "keep", 0)),
        integrals=_read_integrals(integrals, plant, closed.law),
        uncertain=uncertain,
        extinct_below=None if extinct_below is None else checks.non_negative(extinct_below, "extinct_below"),
        threads=default_threads() if threads is None else checks.whole(threads, "threads", 1, 1024),
    )
    setup.check_size()
    if for_run := getattr(closed.law.callback, "for_run", None):
        return replace(setup, closed=replace(closed, law=replace(closed.law, callback=for_run(setup))))
    return setup


def _prelude(plant: Plant, uncertain: Uncertain) -> Prelude | None:
    return Prelude(uncertain, plant) if isinstance(uncertain, OutsetDraws) else None


def _read_times(times: Any, plant: Plant) -> Array | None:
    if times is None:
        return None
    listed = (
        times
        if isinstance(times, Collection) and not isinstance(times, str) and getattr(times, "shape", None) != ()
        else [times]
    )
    if any(map(is_date, listed)):
        times = [plant.calendar.time_of(each, "One of times") for each in listed]
    try:
        array = np.array(times, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"times must be a list of numbers, not {shorten(times)}.") from None
    if array.ndim != 1 or not array.size or not np.isfinite(array).all() or array[0] < 0 or (np.diff(array) < 0).any():
        raise InputError(f"times must be finite, not negative and in increasing order, unlike {shorten(times)}.")
    return array


def _read_integrals(integrals: Any, plant: Plant, law: Law) -> dict[str, sp.Expr]:
    texts = checks.mapping(integrals, "integrals", "{'deaths': '0.01*I'}")
    taken = {*METRICS, *(f"final_{state}" for state in (*plant.readable, *plant.stages))}
    for name in (*law.averages, *texts):
        if name in taken:
            raise InputError(f"There is a metric named {name!r} already. Give the integral another name.")
        taken.add(name)
    return {name: plant.parse(text, f"the integral {shorten(name)}") for name, text in texts.items()}


def default_threads() -> int:
    for variable in ("EPICTRL_THREADS", "NUMBA_NUM_THREADS"):
        if (text := os.environ.get(variable, "").strip()).isdecimal() and int(text) > 0:
            return int(text)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
