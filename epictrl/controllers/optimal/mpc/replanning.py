"""The callback of an MPC's run: what it commands at each sample, and what it warns of at the end."""

import math
from collections.abc import Sequence

import numpy as np

from epictrl.controllers.optimal.mpc.fallback import has_ipopt
from epictrl.controllers.optimal.mpc.planning import Memory, Planner
from epictrl.loop.law import Array
from epictrl.model.evaluation import symbols_in

FLAGS = ("infeasible", "failed")


class Replanner:
    """A path's moves depend on its own observations alone."""

    def __init__(
        self, planner: Planner, threads: int, margin: float, risk: float | None, notes: Sequence[str] = ()
    ) -> None:
        """With a `risk`, the commands end with the margin. `notes` are warnings that are known before the run."""
        self._planner, self._threads, self._margin, self._risk, self._notes = planner, threads, margin, risk, notes
        self._memory: Memory | None = None
        self._steps, self._first_times = 0, np.full(len(FLAGS), math.inf)
        self._counts: Array = np.zeros((1, len(FLAGS)))

    def __call__(self, time: float, seen: Array, /) -> Array:
        planner = self._planner
        memory = self._memory = self._memory or planner.first_memory(len(seen))
        flags, moves = np.zeros((len(seen), len(FLAGS))), np.zeros_like(memory.last_moves)
        if time < planner.end - 1e-9 * planner.period:
            flags = planner.plan(time, seen, memory, self._margin, self._threads)
            moves = memory.last_moves
            self._steps, self._counts = self._steps + len(seen), self._counts + flags
            self._first_times = np.minimum(self._first_times, np.where(flags.any(axis=0), time, math.inf))
        elif time <= planner.end + 1e-9 * planner.period:
            # The last plan counted on its move for an event at its very end.
            moves[:, self._sizing_at_end()] = memory.last_moves[:, self._sizing_at_end()]
        return np.hstack([moves, flags, np.full((len(seen), int(self._risk is not None)), self._margin)])

    def _sizing_at_end(self) -> list[int]:
        """The inputs that set the size of an event at the end."""
        plant, end = self._planner.problem.plant, self._planner.end
        last = [each for each in plant.events if np.isclose(each.times(plant.param_values, end), end).any()]
        read = {name.name for name in symbols_in(size for event in last for size in event.sizes)}
        return [k for k, name in enumerate(plant.inputs) if name in read]

    @property
    def warnings(self) -> list[str]:
        infeasible, failed = (
            f"{count:,.0f} of {self._steps:,} steps, first at t = {time:g}" if count else None
            for count, time in zip(self._counts.sum(axis=0), self._first_times, strict=True)
        )
        found = [*self._notes]
        if infeasible and not self._is_within_risk(self._counts[:, 0] > 0):
            mend = "Loosen the constraints" if self._risk else "State a risk, or leave a margin in the constraints"
            found.append(
                f"MPC found no plan that meets its constraints at {infeasible}. It applied the plan that breaks them "
                f"least. {mend}, or sample more often."
            )
        if failed:
            is_plain = self._planner.is_plain
            found.append(
                f"MPC's own solver {'and IPOPT ' * (is_plain and has_ipopt())}failed at {failed}. MPC went on with the "
                "best plan that it had. Check that the cost and the rates are smooth, and that the inputs are bounded."
                + " With the `direct` extra, IPOPT would try too."
                * (is_plain and not has_ipopt())
            )
        return found

    def _is_within_risk(self, affected: np.ndarray) -> bool:
        """Whether so many paths without a plan are no more than the stated risk lets one expect."""
        if self._risk is None or not self._planner.scenarios.is_random:
            return False
        expected = self._risk * len(affected)
        return bool(affected.sum() <= expected + 3 * math.sqrt(expected))
