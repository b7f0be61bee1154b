"""Take all paths through the timetable, a stretch at a time, and gather what they record."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from epictrl.errors import InputError, SimulationError
from epictrl.loop.law import Array, Callback
from epictrl.native.functions import driver_address
from epictrl.simulation import layout
from epictrl.simulation.failures import failure_text
from epictrl.simulation.paths import Paths
from epictrl.simulation.recorder import Recorder
from epictrl.simulation.setup import Setup
from epictrl.simulation.symbols import FAULT
from epictrl.simulation.timetable import Pulse, Timetable, Window
from epictrl.simulation.workers import run_on_threads

_DRIVERS = "epictrl.simulation.drivers"
_MOST_GROUPS = 128
_WORK_PER_BLOCK = 2**20
"""Steps times rows between two chances to stop: a few hundredths of a second."""


class Engine(Paths):
    def __init__(
        self, setup: Setup, progress: Callable[[float], None] | None = None, pulses: Sequence[Pulse] = ()
    ) -> None:
        super().__init__(setup)
        self._progress = progress
        groups = min(len(self._blocks), _MOST_GROUPS)
        edges = np.minimum(np.arange(groups + 1) * len(self._blocks) // groups * self._lanes, self.paths)
        self.recorder = Recorder(setup, np.diff(edges))
        self.callback = setup.law.callback() if setup.law.callback else None
        self.timetable = Timetable(setup, pulses)

    def run(self) -> None:
        self._job = self.base_job()
        longest = min(
            self.recorder.most_steps, max(_WORK_PER_BLOCK // (self._loop.ring_row + len(self._loop.flows)), 1)
        )
        for window in self.timetable:
            calls = (window.ticks >= 0) & (self.callback is not None)
            pauses = np.flatnonzero((window.reports >= 0) | calls | (window.streams >= 0).any(axis=(0, 1)))
            edges = np.union1d(pauses, [*range(0, len(window.rows), longest), len(window.rows)]).astype(int)
            paused = set(pauses.tolist())
            for first, end in itertools.pairwise(edges.tolist()):
                if first in paused:
                    self._pause(window, first)
                self._advance(window.rows[first:end])
        self._close_last_step()
        if self._progress:
            self._progress(1.0)

    def _close_last_step(self) -> None:
        """Kernels add a held input's effort at the next update, and look for the peak at the next step."""
        loop, t_final = self._loop, self.setup.t_final
        end = self.point(t_final)
        for name in loop.by_gaps:
            rate = end.plant(loop.integrals[name])
            self[loop.total(name)] = self[loop.total(name)] + rate * (t_final - self[layout.LAST_UPDATE])
        infected, peak = end.plant(loop.infected), self[layout.PEAK]
        if not self.setup.adaptive and (rising := infected > peak).any():
            self[layout.PEAK] = np.maximum(infected, peak)
            self[layout.PEAK_TIME] = np.where(rising, t_final, self[layout.PEAK_TIME])

    def _pause(self, window: Window, row: int) -> None:
        """Do what needs Python at the start of this row."""
        if window.reports[row] >= 0:
            self._draw_errors(int(window.reports[row]))
        time = float(window.rows[row, layout.START])
        for reporter, (measured, published) in zip(self.reporters, window.streams[..., row].tolist(), strict=True):
            if measured >= 0:
                reporter.measure(measured, self._reader(time))
            if published >= 0:
                self[reporter.form.row] = reporter.publish(published, time)
        if self.callback is not None and window.ticks[row] >= 0:
            self._call_back(self.callback, window, row)

    def _call_back(self, callback: Callback, window: Window, row: int) -> None:
        time, law = float(window.rows[row, layout.START]), self.setup.law
        if self._loop.blueprint.delayed or law.jumps:
            history_only = window.rows[row : row + 1].copy()
            history_only[0, [layout.END, layout.LIVE, layout.RECORD_AT]] = time, 0, -1
            self._advance(history_only)
        point = self.point(time)
        seen = np.column_stack([np.broadcast_to(point.law(each), self.paths) for each in self._loop.blueprint.reads])
        commands = np.asarray(callback(window.ticks[row] * law.period if law.period else time, seen), float)
        if commands.shape != (self.paths, len(law.commands)):
            raise InputError(f"The law's callback must return the shape {self.paths, len(law.commands)}.")
        for name, values in zip(law.commands, commands.T, strict=True):
            self[name] = values
        if time == 0 and self._loop.noted:
            self._note_start()

    def _advance(self, rows: Array) -> None:
        setup = self.setup
        start, end = rows[0, layout.START], rows[-1, layout.END]

        def report(share: float) -> None:
            if self._progress:
                self._progress((start + share * (end - start)) / setup.t_final)

        # Only afterwards is it known whether a stretch needs the implicit method, or more room for its
        # updates. It is then run again.
        saved = self._blocks.copy() if setup.logs_many_updates else None
        while True:
            job = self.recorder.prepare(self._job._replace(control=np.zeros(3, np.int64)), rows)
            run_on_threads(f"{_DRIVERS}.{'adaptive' if setup.adaptive else 'fixed'}", job, setup.threads, report)
            if job.control[2]:
                self._job = self._job._replace(implicit=driver_address(f"{_DRIVERS}.rosenbrock", "attempt", job))
            else:
                self._raise_if_failed()
                if self.recorder.collect(job, rows):
                    return
            self._blocks[:] = saved

    def _raise_if_failed(self) -> None:
        failed_at = self[layout.FAILED_AT]
        if np.isfinite(failed_at).any():
            raise SimulationError(failure_text(self.setup, failed_at, self.faults))

    @property
    def faults(self) -> Array:
        """Each path's `Fault`."""
        return self[FAULT] if FAULT in self._loop.rows else np.zeros(self.paths)
