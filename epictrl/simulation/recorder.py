"""Buffers for what a stretch of steps records, and the run's records that they are merged into."""

import numpy as np

from epictrl.errors import SimulationError
from epictrl.loop.law import Array
from epictrl.simulation import layout
from epictrl.simulation.layout import Integers, Job
from epictrl.simulation.setup import Setup

MAX_TRIGGER_TIMES = 2 * 10**8
_BUFFER_ITEMS = 2**23


class Recorder:
    def __init__(self, setup: Setup, group_sizes: Integers) -> None:
        self._group_sizes, self._paths = group_sizes, int(group_sizes.sum())
        # One path is kept even if none is asked for: the step is checked along it.
        self._keep = min(max(setup.keep, 1), self._paths)
        outputs, times = len(setup.loop.outputs), len(setup.times)
        self.kept = np.empty((outputs, self._keep, times))
        self.mean, self.var = np.empty((outputs, times)), np.empty((outputs, times))
        self._recorded = 0

        self.logs_events = setup.law.guard is not None
        self._events: list[list[Array]] = [[] for _ in range(self._keep)]
        self._many_updates, self._capacity, self._logged = setup.logs_many_updates, 1024, 0
        per_record = outputs * (self._keep + 2 * len(group_sizes)) * min(times / setup.base_steps, 1)
        self.most_steps = max(int(_BUFFER_ITEMS / (per_record + self._keep * self.logs_events)), 16)

    def prepare(self, job: Job, rows: Array) -> Job:
        """The job for these rows of the timetable, with fresh buffers."""
        rows = rows.copy()
        recording = rows[:, layout.RECORD_AT] >= 0
        records, outputs = int(recording.sum()), len(self.kept)
        rows[recording, layout.RECORD_AT] = np.arange(records)
        capacity = (max(self._capacity, len(rows)) if self._many_updates else len(rows)) * self.logs_events
        return job._replace(
            timetable=rows,
            steps=len(rows),
            groups=len(self._group_sizes),
            moments=np.zeros((2, len(self._group_sizes), records, outputs)),
            records=records,
            outputs=outputs,
            kept=np.empty((outputs, self._keep, records)),
            keep=self._keep,
            events=np.empty((self._keep, capacity)),
            event_counts=np.zeros(self._keep, np.int64),
            capacity=capacity,
        )

    def collect(self, job: Job, rows: Array) -> bool:
        """Take in a finished job. False, and nothing taken, if its events did not fit."""
        if self.logs_events:
            most = int(job.event_counts.max())
            if max(self._logged + job.event_counts.sum(), most * self._keep) > MAX_TRIGGER_TIMES:
                raise SimulationError(
                    f"The kept paths have more than the limit of {MAX_TRIGGER_TIMES:,} trigger times. "
                    "Lower keep, or give the trigger a dwell time."
                )
            if most > job.capacity:
                self._capacity = most
                return False
            self._logged += int(job.event_counts.sum())
            for path in np.flatnonzero(job.event_counts):
                self._events[path].append(job.events[path, : job.event_counts[path]].copy())
        if job.records:
            self._merge(job, rows[rows[:, layout.RECORD_AT] >= 0, layout.RECORD_AT])
        return True

    def _merge(self, job: Job, last_indices: Array) -> None:
        # Output times that differ only by rounding share one record.
        span = slice(self._recorded, int(last_indices[-1]) + 1)
        source = np.searchsorted(last_indices, np.arange(span.start, span.stop))
        self._recorded = span.stop
        (shifts, squares), sizes = job.moments, self._group_sizes.astype(float)
        with np.errstate(all="ignore"):
            mean = shifts[0].copy()
            shifts -= mean
            shift = np.einsum("g,g...->...", sizes, shifts) / self._paths
            shifts -= shift
            mean += shift
            squares = squares.sum(0) + np.einsum("g,g...->...", sizes, np.square(shifts, out=shifts))
        self.mean[:, span], self.var[:, span] = mean[source].T, squares[source].T / max(self._paths - 1, 1)
        self.kept[:, :, span] = job.kept if len(source) == job.records else job.kept[..., source]

    def trigger_times(self) -> list[Array]:
        return [np.concatenate(parts) for parts in self._events]
