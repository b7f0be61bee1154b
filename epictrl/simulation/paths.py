"""What all paths hold between two steps, and how that is set at the start."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import sympy as sp

from epictrl.loop.law import Array
from epictrl.model import TIME, NumpyOps, symbol
from epictrl.model.events import When
from epictrl.model.regimes import REGIME
from epictrl.simulation import layout
from epictrl.simulation.blueprint import series_symbols, substituted
from epictrl.simulation.events import events_of
from epictrl.simulation.kernel.phases import kernel_address
from epictrl.simulation.point import Point
from epictrl.simulation.prelude import Prelude
from epictrl.simulation.randomness import draw_uncertain, exponentials, normals, signed_seed
from epictrl.simulation.reporting import Reader, Reporter
from epictrl.simulation.setup import Setup
from epictrl.simulation.switches import MIDDLE_OF_STEP
from epictrl.simulation.symbols import EXTINCT_BELOW, EXTINCT_SHARE, FIRING_CREDIT, PATH
from epictrl.simulation.workers import aligned_zeros

_JUST_BEFORE = 1e-9


def shared_values(setup: Setup, times: Array | float) -> dict[sp.Symbol, Array | float]:
    """What a `Point` needs besides the stored rows, at these times."""
    tables = {name: table.at(times) for name, table in setup.tables.items()}
    origins = {each.line.origin: np.floor(times / each.width + 1e-9) * each.width for each in setup.histories}
    return {**setup.numbers, **tables, **origins, TIME: times, MIDDLE_OF_STEP: times}


class Paths:
    def __init__(self, setup: Setup, draws: Mapping[str, Array] | None = None) -> None:
        """`draws` stand in for those of `setup.uncertain`, and make a path for each of their values."""
        self.setup, self._loop = setup, setup.loop
        self.paths = len(next(iter(draws.values()))) if draws else setup.distinct_paths
        self.draws = dict(draws or draw_uncertain(setup.uncertain, setup.plant, setup.seed, self.paths))
        if setup.method == "exact":
            people = {*setup.plant.compartments, *setup.plant.stages}
            self.draws |= {name: np.round(values) for name, values in self.draws.items() if name in people}
        self._lanes = 1 if setup.adaptive else layout.LANES
        self._blocks = aligned_zeros(-(-self.paths // self._lanes), setup.rows, self._lanes)
        streams = zip(self._loop.blueprint.streams, (setup.observation.streams or {}).values(), strict=True)
        self.reporters = [Reporter(setup, number, *stream) for number, stream in enumerate(streams)]
        self._set_start()

    def __getitem__(self, row: sp.Symbol | int) -> Array:
        """A copy of one row, for all paths."""
        return self._blocks[:, self._loop.rows.get(row, row)].flatten()[: self.paths]

    def __setitem__(self, row: sp.Symbol | int, values: Array | float) -> None:
        # Spare lanes repeat real paths, so they cost no more time than those do.
        shape = (len(self._blocks), self._lanes)
        self._blocks[:, self._loop.rows.get(row, row)] = np.resize(values, shape) if np.ndim(values) else values

    def point(self, time: float) -> Point:
        return Point(self._loop, NumpyOps(), self.__getitem__, shared_values(self.setup, time))

    def _reader(self, time: float) -> Reader:
        def read(expression: sp.Expr, lowered: Mapping[sp.Symbol, Array]) -> Array:
            shared = shared_values(self.setup, time)
            point = Point(self._loop, NumpyOps(), lambda row: self[row] - lowered.get(row, 0), shared)
            with np.errstate(all="ignore"):
                return np.broadcast_to(point.plant(expression), self.paths)

        return read

    def _set_start(self) -> None:
        setup, loop = self.setup, self._loop
        plant = setup.plant
        if plant.regimes:
            self[symbol(REGIME)] = plant.regimes.start
        for name, value in (dict(zip(plant.states, setup.start, strict=True)) | plant.in_stages(self.draws)).items():
            self[symbol(name)] = value
        if PATH in loop.rows:
            self._set_start_of_events()
        self._draw_errors(0)
        if setup.prelude:
            self._set_past(setup.prelude, setup.prelude.draws.chosen(setup.seed, self.paths))
        else:
            self._fill_rings(of_plant=False)
            for reporter in self.reporters:
                self[reporter.form.row] = reporter.begin(self._reader(0.0))
        starts = {**setup.law.held, **{name: start for name, (start, _) in setup.law.integrators.items()}}
        with np.errstate(all="ignore"):
            point = self.point(0.0)
            # A start may read a filter's, which is a plain number.
            for name, start in sorted(
                starts.items(), key=lambda item: not sp.S(item[1]).free_symbols <= {*setup.law.params}
            ):
                self[name] = point.law(substituted(start, series_symbols(plant)))
            for name, row in loop.held_inputs.items():
                self[row] = point.law(loop.applied[name])
            self[layout.PEAK] = point.plant(loop.infected)
            if loop.noted:
                self._note_start()
            if plant.calendar.elapsed:
                self._note_conditions()
        self[layout.FAILED_AT] = self[layout.MIN_GAP] = math.inf
        self[layout.LAST_UPDATE] = -math.inf
        self[layout.NEXT_STEP] = setup.dt * 1e-3
        self[layout.STEP_CREDIT] = self[layout.EVENT_CREDIT] = layout.CREDIT

    def _set_past(self, prelude: Prelude, chosen: layout.Integers) -> None:
        """Fill the rings, the streams' tallies and their first reports from each path's `chosen` draw."""
        rows, noted = self._loop.rows, dict(self._loop.blueprint.noted)
        series = {name: node for node, name in series_symbols(self.setup.plant).items()}
        for history, ring_row in zip(self.setup.histories, self._ring_rows(), strict=True):
            line, (times, slots) = history.line, history.before_start()
            for k, source in enumerate(line.sources):
                (values,) = prelude.at([substituted(noted.get(source, source), series)], times)
                places = [*(ring_row + slots * len(line.sources) + k), *(rows[point[k]] for point in line.seen)]
                for place, column in zip(places, [*values.T, *values.T[: line.points]], strict=True):
                    self[int(place)] = column[chosen]
        for reporter in self.reporters:
            name, stream = reporter.form.name, reporter.stream
            for tally, values in prelude.carried(name, stream).items():
                self[self._loop.total(tally.name)] = values[chosen]
            self[reporter.form.row] = reporter.begin(self._reader(0.0), prelude.early_reports(name, stream), chosen)

    def _note_conditions(self) -> None:
        """In a plant that has been running, a condition that turns true just as the run begins is yet to fire."""
        before = self.point(-_JUST_BEFORE * self.setup.t_final)
        for event, form in zip(self.setup.plant.events, self._loop.events, strict=False):
            if isinstance(event.trigger, When) and event.actions:
                self[form.memory] = before.plant(form.trigger)

    def _set_start_of_events(self) -> None:
        setup, loop = self.setup, self._loop
        self[PATH], self[FIRING_CREDIT] = np.arange(self.paths, dtype=float), layout.CREDIT
        for form, event in zip(loop.events, events_of(setup.plant), strict=True):
            if form.kind == "random":
                self[form.memory] = exponentials(setup.seed, self.paths, layout.EVENT_STREAM + form.number)
            elif isinstance(event.trigger, When):
                self[form.memory] = not event.trigger.at_start
        for number, clock in enumerate(loop.flow_clocks):
            self[clock] = exponentials(setup.seed, self.paths, layout.FLOW_STREAM + number)

    def _note_start(self) -> None:
        """Without a prelude, all before t = 0 was as at the start, with the inputs of the law's first update."""
        loop, before = self._loop, self.point(0.0)
        updated = {name: before.law(value) for name, value in loop.update.items()}
        after = Point(loop, NumpyOps(), lambda row: updated.get(row, self[row]), shared_values(self.setup, 0.0))
        updated |= {row: after.law(loop.applied[name]) for name, row in loop.held_inputs.items()}
        for row, value in loop.noted.items():
            self[row] = after.plant(value)
        if not self.setup.prelude:
            self._fill_rings(of_plant=True)

    def _fill_rings(self, *, of_plant: bool) -> None:
        """With the present values of their sources."""
        for history, ring_row in zip(self.setup.histories, self._ring_rows(), strict=True):
            if history.of_plant == of_plant:
                line, rows = history.line, self._loop.rows
                present = self._blocks[:, [rows[source] for source in line.sources]]
                for first, copies in ((rows[line.seen[0][0]], line.points), (ring_row, history.slots)):
                    self._blocks[:, first : first + copies * len(line.sources)] = np.tile(present, (1, copies, 1))

    def _ring_rows(self) -> list[int]:
        """Where each line's ring begins."""
        sizes = [each.ring_rows for each in self.setup.histories]
        return list(itertools.accumulate(sizes, initial=self._loop.ring_row))[:-1]

    def _lines(self) -> layout.Integers:
        """Each line's fields, in the order of `layout.SOURCES` and the rest; and then the rows of their sources."""
        rows, histories = self._loop.rows, self.setup.histories
        fields: list[int] = []
        sources: list[int] = []
        for history, ring_row in zip(histories, self._ring_rows(), strict=True):
            line, first_source = history.line, layout.LINE_FIELDS * len(histories) + len(sources)
            fields += [len(line.sources), first_source, ring_row, history.slots, rows[line.seen[0][0]], line.points]
            sources += [rows[source] for source in line.sources]
        return np.array(fields + sources, np.int64)

    def _draw_errors(self, number: int) -> None:
        spread = math.sqrt(math.log1p(self.setup.observation.noise**2))
        for state, row in zip(self._loop.blueprint.erring, self._loop.errors, strict=True):
            z = normals(self.setup.seed, self.paths, number, layout.OBSERVATION_STREAM + state)
            self[row] = np.exp(spread * z - spread**2 / 2)

    def base_job(self) -> layout.Job:
        """What a driver needs to know of these paths, whatever stretch it takes them through."""
        setup, loop, form = self.setup, self._loop, self._loop.blueprint
        columns = loop.columns
        levels = 1 + sum(map(len, loop.levels)) if setup.adaptive else 0
        scratch = (9 * form.noises + len(loop.outputs)) * self._lanes
        scratch += (3 + columns + (15 + len(loop.variables)) * (len(loop.variables) + 1) + 6 * levels) * setup.adaptive
        return layout.Job(
            kernel=kernel_address(loop),
            blocks=self._blocks,
            rows=setup.rows,
            lanes=self._lanes,
            paths=self.paths,
            constants=np.array([float(setup.numbers[name]) for name in loop.constants]),
            columns=columns,
            control=np.zeros(3, np.int64),
            scratch=np.empty(scratch),
            lines=self._lines(),
            line_count=len(form.lines),
            reported=int(bool(form.delayed)),
            law_jumps=int(bool(form.jumps)),
            has_events=int(bool(form.events)),
            noises=form.noises,
            seed=signed_seed(setup.seed),
            exact=int(setup.method == "exact"),
            states=len(form.states),
            controlled=len(loop.dynamic),
            variables=len(loop.variables),
            empty_row=loop.rows[loop.empty[0]] if loop.empty else 0,
            infected=np.isin(np.arange(len(form.states)), form.infected).astype(float),
            compartment=np.isin(np.arange(len(loop.variables)), form.compartments).astype(float),
            levels=levels,
            triggered=int(setup.law.triggered),
            t_final=setup.t_final,
            max_step=setup.dt,
            dwell=float(setup.law.dwell),
            extinct_below=setup.numbers[EXTINCT_BELOW],
            extinct_share=setup.numbers[EXTINCT_SHARE],
        )
