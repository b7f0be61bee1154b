"""`ParticleFilter`: the likelihood of counts under a plant's own noise, and the courses that agree with them.

The particles are paths of the simulator. At each count they are weighed by its density. Once half of them are spent
they are resampled, and the product of the mean weights at those times estimates the likelihood without bias.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from epictrl.errors import InputError
from epictrl.estimation.likelihoods import Likelihood
from epictrl.estimation.particles import job as fields
from epictrl.estimation.particles.weighing import GaugeForm, weigher_address
from epictrl.loop.law import Array
from epictrl.model import symbol
from epictrl.model.counting import Count, Tally
from epictrl.simulation import layout
from epictrl.simulation.blueprint import series_symbols, total_row
from epictrl.simulation.layout import Integers
from epictrl.simulation.paths import Paths
from epictrl.simulation.setup import MAX_BYTES, Setup
from epictrl.simulation.storage import Loop, loop_of
from epictrl.simulation.symbols import PATH
from epictrl.simulation.timetable import Timetable
from epictrl.simulation.workers import run_on_threads

MAX_STEPS = 200_000
_SPENT = 0.5
"""The share of effective particles below which they are resampled."""
_MOST_ANCESTORS = 2**23
"""In memory at once."""


@dataclass(frozen=True)
class Gauge:
    """One series of counts, each of `factors` times what `count` comes to from `begins` to `ends`.

    The stretches do not overlap. A count that is NaN is only predicted.
    """

    count: Count
    likelihood: Likelihood
    begins: Array
    ends: Array
    counts: Array
    factors: Array


class FilterTrials(NamedTuple):
    """What a batch of filters is run at. Each array has an entry for each filter."""

    values: Mapping[str, Array]
    """The parameters and starts that the setup draws."""
    dispersions: Array
    """With a column for each gauge."""
    seeds: Integers

    def part(self, chosen: slice | np.ndarray) -> "FilterTrials":
        values = {name: each[chosen] for name, each in self.values.items()}
        return FilterTrials(values, self.dispersions[chosen], self.seeds[chosen])


class Readings(NamedTuple):
    """Some particles of each filter. An array's first two axes are the filter and the particle."""

    paths: dict[str, Array]
    """Each state and input, at the filter's `times`."""
    means: list[Array]
    """For each gauge, the mean of each count."""
    effective: Array
    """By filter and time: the effective number of particles after the counts of that time."""


class _Unmeasured(Setup):
    """Its kernel saves the work of following the infected and counting the cases."""

    @functools.cached_property
    def loop(self) -> Loop:
        form = super().loop.blueprint
        tallies = dict(form.tallies) | {"cases": Tally()}
        return loop_of(form._replace(infected=(), tallies=tuple(tallies.items())))


class ParticleFilter:
    """Attributes:
    times: Where the particles stop: at every count, and at the setup's own times.
    work: The steps of one particle, times about what one costs.
    """

    def __init__(self, setup: Setup, gauges: Sequence[Gauge]) -> None:
        """The setup takes fixed steps, and draws at least one value."""
        self.gauges, self.threads = gauges, setup.threads
        tallies: dict[str, Tally] = {}
        forms = tuple(_form_of(gauge, number, tallies, setup) for number, gauge in enumerate(gauges))
        times = np.concatenate([[0.0], setup.times, *(end for each in gauges for end in (each.begins, each.ends))])
        given = {each.name: getattr(setup, each.name) for each in dataclasses.fields(setup)}
        given.update(asked_times=np.unique(times[times >= 0]), tallies=tallies)
        self.setup = _Unmeasured(**given)
        if self.setup.base_steps > MAX_STEPS:
            raise InputError(
                f"With dt = {setup.dt:g} a particle would take {self.setup.base_steps:,} steps, past the limit of "
                f"{MAX_STEPS:,}. Fit a shorter range, give a longer dt, or leave the fastest flows out of the plant."
            )
        self._timetable = np.vstack([window.rows for window in Timetable(self.setup)])
        stop_rows = np.flatnonzero(self._timetable[:, layout.RECORD_AT] >= 0)
        self.times = self.setup.times[self._timetable[stop_rows, layout.RECORD_AT].astype(int)]
        self._stops, self._actions = self._plan(stop_rows)
        self._names = (*setup.plant.readable, *setup.plant.inputs)
        self._weigher = weigher_address(self.setup.loop, forms, tuple(map(symbol, self._names)))
        form = self.setup.loop.blueprint
        self.work = len(self._timetable) * (len(form.flows) + 2 * form.noises) + 3 * len(self._actions)
        if setup.method == "exact":  # about as many jumps as people
            self.work += round(setup.start[list(form.compartments)].sum()) * 4 * len(form.flows)

    def stops_of(self, times: Array) -> Integers:
        """Times that differ only by rounding share a stop, which has the last of them."""
        return np.searchsorted(self.times, times)

    def log_likelihoods(self, trials: FilterTrials, particles: int) -> Array:
        """One estimate for each trial. It is -inf if the plant cannot be run there."""
        found = -self._run(trials, particles).misfits.sum(axis=1)
        for number, gauge in enumerate(self.gauges):
            # The kernel leaves out the part of a log density that no mean changes.
            counts, dispersions = gauge.counts[~np.isnan(gauge.counts)], trials.dispersions[:, number, None]
            mean = gauge.likelihood.possible_mean(counts)
            with np.errstate(all="ignore"):
                constants = gauge.likelihood.log_density(counts, mean, dispersions)
                found += (constants + gauge.likelihood.misfit(np.log, counts, mean, dispersions)).sum(axis=-1)
        return np.where(np.isnan(found), -np.inf, found)

    def predictions(self, trials: FilterTrials, particles: int, each: int) -> Readings:
        """Particles that know only the counts before their time. Resampling at every count keeps them equal."""
        chosen = _some_of(particles, each, trials.seeds)
        return self._read(trials, particles, np.repeat(chosen[:, None], len(self.times), axis=1), math.inf)

    def courses(self, trials: FilterTrials, particles: int, each: int) -> Readings:
        """Whole paths that know all counts: those of particles that survive to the end."""
        size = max(_MOST_ANCESTORS // (particles * len(self.times)), self.threads)
        chosen = _some_of(particles, each, trials.seeds)
        parts = (slice(first, first + size) for first in range(0, len(chosen), size))
        lineages = [self._lineages(trials.part(part), particles, chosen[part]) for part in parts]
        return self._read(trials, particles, np.concatenate(lineages))

    def _lineages(self, trials: FilterTrials, particles: int, places: Integers) -> Integers:
        """By filter and stop, where the ancestors of these final particles stood before that stop's resampling."""
        ancestors = np.tile(np.arange(particles), (len(trials.seeds), len(self.times), 1))
        self._run(trials, particles, ancestors=ancestors)
        lineages = np.empty((len(places), len(self.times), places.shape[1]), np.int64)
        for stop in reversed(range(len(self.times))):
            lineages[:, stop] = places = np.take_along_axis(ancestors[:, stop], places, axis=1)
        return lineages

    def _read(self, trials: FilterTrials, particles: int, watched: Integers, spent: float = _SPENT) -> Readings:
        done = self._run(trials, particles, spent, watched=np.ascontiguousarray(watched))
        values = done.readings.transpose(3, 0, 2, 1)
        means = [
            mean[..., self.stops_of(gauge.ends)] * gauge.factors
            for mean, gauge in zip(values[len(self._names) :], self.gauges, strict=True)
        ]
        return Readings(dict(zip(self._names, values, strict=False)), means, done.effective)

    def _plan(self, stop_rows: Integers) -> tuple[Integers, Integers]:
        """At each stop: weigh the counts that end there, read the particles, and begin the next counts."""
        weighings, beginnings, first_place = [], [], 0
        for number, gauge in enumerate(self.gauges):
            phase, known = fields.FIRST_PHASE + 2 * number, np.flatnonzero(~np.isnan(gauge.counts))
            weighings += [(self.stops_of(gauge.ends[k]), phase, first_place + k, number) for k in known]
            if gauge.count.kind != "prevalence":
                beginnings += [(stop, phase + 1, -1, number) for stop in self.stops_of(gauge.begins[gauge.begins >= 0])]
            first_place += len(gauge.counts)
        readings = [(stop, fields.READ, -1, 0) for stop in range(len(stop_rows))]
        actions = np.array([*weighings, *readings, *beginnings], np.int64)
        actions = actions[np.argsort(actions[:, 0], kind="stable")]
        edges = np.searchsorted(actions[:, 0], np.arange(len(stop_rows) + 1))
        weighs, weighed = np.full(len(stop_rows), fields.NOTHING), [stop for stop, *_ in weighings]
        weighs[weighed] = fields.SOME_COUNTS
        weighs[max(weighed)] = fields.LAST_COUNTS
        return np.column_stack([stop_rows, edges[:-1], edges[1:], weighs]), np.ascontiguousarray(actions[:, 1:])

    def _inherited_rows(self) -> list[int]:
        """All that a path's future depends on, less what the particles of a filter share or are given anew."""
        loop, setup = self.setup.loop, self.setup
        idle = {*loop.blueprint.drawn, *map(total_row, loop.measured), *loop.withheld.values(), PATH}
        rows = [layout.FAILED_AT, *(row for name, row in loop.rows.items() if name not in idle)]
        rows += [layout.LAST_UPDATE] if loop.guard is not None else []
        cuts_steps = self._timetable[:-1, layout.PART].any()
        return [*rows, *range(loop.ring_row, setup.rows - (0 if cuts_steps else loop.blueprint.noises))]

    def _run(
        self,
        trials: FilterTrials,
        particles: int,
        spent: float = _SPENT,
        watched: Integers | None = None,
        ancestors: Integers | None = None,
    ) -> fields.Filtering:
        if particles <= 0 or particles % layout.LANES:
            raise ValueError(f"particles come in whole blocks of {layout.LANES}")
        loop, filters, stops = self.setup.loop, len(trials.seeds), len(self.times)
        reading_count, watched_count = len(self._names) + len(self.gauges), 0 if watched is None else watched.shape[-1]
        inherited = self._inherited_rows()
        clocks = [loop.rows[clock] for clock in (*loop.blueprint.clocks, *loop.flow_clocks)]
        filtering = fields.Filtering(
            weigher=self._weigher,
            particles=particles,
            resamples_below=spent * particles,
            stops=self._stops,
            stop_count=stops,
            actions=self._actions,
            counts=np.concatenate([gauge.counts for gauge in self.gauges]),
            factors=np.concatenate([gauge.factors for gauge in self.gauges]),
            gauges=len(self.gauges),
            inherited=np.array(inherited, np.int64),
            inherited_count=len(inherited),
            clocks=np.array(clocks, np.int64),
            clock_count=len(clocks),
            number_row=loop.rows.get(PATH, -1),
            seeds=np.ascontiguousarray(trials.seeds),
            dispersions=np.ascontiguousarray(trials.dispersions),
            misfits=np.zeros((filters, stops)),
            effective=np.full((filters, stops), float(particles)),
            watched=np.empty(0, np.int64) if watched is None else watched,
            watched_count=watched_count,
            readings=np.full((filters, stops, watched_count, reading_count), math.nan),
            reading_count=reading_count,
            ancestors=np.empty(0, np.int64) if ancestors is None else ancestors,
            keeps_ancestors=int(ancestors is not None),
        )
        room = (9 * loop.blueprint.noises + 5 + fields.FIRST_READING + reading_count) * layout.LANES
        room += particles * (4 + self.setup.rows)
        if 8 * room * self.threads > MAX_BYTES:
            raise InputError(f"{particles:,} particles would need more than {MAX_BYTES // 2**30} GiB. Ask for fewer.")
        job = Paths(self.setup, trials.values).base_job()
        job = job._replace(timetable=self._timetable, groups=filters, scratch=np.empty(room), survives_failures=1)
        run_on_threads(f"{__package__}.driver", fields.joined(job, filtering), self.threads, lambda share: None)
        return filtering


def _some_of(particles: int, each: int, seeds: Integers) -> Integers:
    """For each filter. One that a chain has kept for several draws gives other particles each time."""
    random = np.random.default_rng([1, *seeds])
    return np.array([random.choice(particles, each, replace=each > particles) for _ in seeds])


def _form_of(gauge: Gauge, number: int, tallies: dict[str, Tally], setup: Setup) -> GaugeForm:
    """Adds what the simulator must count for this gauge to `tallies`."""
    count, rows = gauge.count, {}
    for place, (name, tally) in enumerate(count.tallies.items()):
        tallies[own := f"tally:gauge:{number}:{place}"] = tally
        rows[name] = total_row(own)
    baseline: sp.Symbol | None = None
    if count.kind == "cumulative":
        tallies[own := f"tally:gauge:{number}:baseline"] = Tally()
        baseline = total_row(own)
    expression = count.expression.xreplace(rows).xreplace(series_symbols(setup.plant))
    return GaugeForm(expression, tuple(rows.values()) if count.kind == "new" else (), baseline, gauge.likelihood)
