"""The compiled solver, as Python sees it: one call solves a sample's problem on all paths."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from epictrl.controllers.optimal.direct.mesh import Mesh
from epictrl.controllers.optimal.mpc.choices import Choices
from epictrl.controllers.optimal.mpc.compiled.job import (
    DRAWS,
    GAIN_SCALE,
    LANES,
    MOST_GAIN,
    OPENING,
    PARTS,
    SOLVED,
    Job,
)
from epictrl.controllers.optimal.mpc.kernels import Kernels
from epictrl.controllers.optimal.mpc.rows import AVERAGED, LIMIT, PEAK, RowChooser, equations_of
from epictrl.controllers.optimal.mpc.scenarios import Scenarios
from epictrl.controllers.optimal.problem import Problem
from epictrl.loop.law import Array
from epictrl.native.functions import bind_driver, driver_address
from epictrl.simulation.workers import aligned_zeros, run_together

_COMPILED = f"{__package__}.compiled"


class Solver:
    """It depends on the run's nominal `start` for its scales, and on no path."""

    def __init__(self, problem: Problem, choices: Choices, scenarios: Scenarios, start: Array, moves: int) -> None:
        self._problem, self._choices, self._scenarios, self._moves = problem, choices, scenarios, moves
        self._equations = equations_of(problem, choices, scenarios)
        self._kernels = Kernels(self._equations)
        self._rows = RowChooser(problem, self._equations, start, averaged=scenarios.is_random)
        self.fastest_rate, input_scales = _probe(problem, choices, start)
        gains = np.ones(len(input_scales))

        def plan_of(inputs: Array, gain: float, bound: float) -> Array:
            return np.concatenate([np.tile(inputs, moves), gain * gains, [bound]])

        self.first_plan = plan_of(choices.half, 0.0, 0.0)
        self._lower = plan_of(choices.lower, -MOST_GAIN, -1e6)
        self._upper = plan_of(choices.upper, MOST_GAIN, 1e6)
        self._scales = plan_of(input_scales, GAIN_SCALE, 1.0)
        # An input with an open side has no half, but a cost that it can cause is still needed as a unit.
        some = np.where(choices.half == problem.rest, problem.rest + input_scales / 20, choices.half)
        self._half = plan_of(some.clip(choices.lower, choices.upper), 0.0, 0.0)

    def solve(self, mesh: Mesh, records: Array, threads: int, *, restarts: bool) -> None:
        """Update each path's record (see `compiled.job`) in place."""
        shared = self._shared_fields(mesh, records) | {"restarts": int(restarts)}
        jobs = [Job(**shared, **_work_space(shared)) for _ in range(min(threads, len(records)))]  # type: ignore[arg-type]
        needed = [name for name in PARTS if name != "choose_levels" or jobs[0].discrete_count]
        parts = {name: driver_address(f"{_COMPILED}.{PARTS[name]}", name, jobs[0]) for name in needed}
        calls = [bind_driver(f"{_COMPILED}.driver", "advance", job._replace(**parts)) for job in jobs]
        run_together(calls, jobs[0].control)

    def _shared_fields(self, mesh: Mesh, records: Array) -> dict[str, int | np.ndarray]:
        equations, scenarios, levels = self._equations, self._scenarios, self._choices.levels
        inputs, known = len(equations.inputs), len(equations.states) + len(equations.varying)
        rows, cells = self._rows.on(mesh), self._cells(mesh)
        free, is_discrete = self._free_entries(mesh)
        counted = rows.first(AVERAGED)
        return {
            **dict.fromkeys(PARTS, 0),
            "control": np.zeros(2, np.int64),
            "paths": len(records),
            "records": records,
            "record_width": records.shape[1],
            "states": len(equations.states),
            "known": known,
            "inputs": inputs,
            "budgets": len(self._problem.caps),
            "moves": self._moves,
            "size": len(self.first_plan),
            "block_size": (known + 2 * inputs + len(equations.integrands)) * LANES,
            "params": np.append(self._problem.params, self._choices.prices),
            "step": self._kernels.step,
            "finish": self._kernels.finish,
            "cells": cells,
            "cell_width": cells.shape[1],
            "cells_per_move": len(cells) // self._moves,
            "cell_rows": equations.cell_rows,
            "width": 1 if scenarios.is_random else LANES,
            "pattern": scenarios.pattern,
            "signal": scenarios.signal,
            "first_peak": rows.first(PEAK),
            "first_limit": rows.first(LIMIT),
            "rows": counted,
            "all_rows": len(rows.kinds),
            "sources": rows.sources,
            "row_sizes": rows.sizes,
            "weights": np.append(rows.weights[:counted], np.full(2 * len(free), math.inf)),
            "is_ratio": rows.is_ratio,
            "cautious": rows.cautious,
            "lower": self._lower,
            "upper": self._upper,
            "scales": self._scales,
            "half": self._half,
            "free": free,
            "free_count": len(free),
            "smooth": free[~is_discrete],
            "smooth_count": int((~is_discrete).sum()),
            "discrete": free[is_discrete],
            "discrete_count": int(is_discrete.sum()),
            "levels": np.array([level for own in levels for level in own], float),
            "level_starts": np.cumsum([0, *map(len, levels)], dtype=np.int64),
        }

    def _cells(self, mesh: Mesh) -> Array:
        lengths = np.diff(mesh.time)
        openings = np.full(len(lengths), float(self._kernels.noise))  # a double holds any address
        cells = np.column_stack([openings, mesh.time[:-1], lengths, self._scenarios.increments(lengths)])
        for cell, firing in mesh.firings.items():
            cells[cell, OPENING] = self._kernels.jump(firing.jump)
        return cells

    def _free_entries(self, mesh: Mesh) -> tuple[NDArray[np.int64], np.ndarray]:
        """The entries of a plan that have an effect, and which of those take levels."""
        choices, model = self._choices, self._problem.expressions
        is_used = (np.diff(mesh.time) > 0) | np.isin(np.arange(len(mesh.ends)), list(mesh.firings))
        in_time = is_used.reshape(self._moves, -1).max(axis=1)
        can_change = choices.lower < choices.upper
        acting = (mesh.acting(model) | (choices.prices > 0)) & in_time[:, None] & can_change
        has_levels = np.array([bool(own) for own in choices.levels])
        reacts = acting[1:].any(axis=0) & self._scenarios.is_random & ~has_levels
        free = np.flatnonzero(np.concatenate([acting.ravel(), reacts, [model.peak is not None]])).astype(np.int64)
        return free, (free < acting.size) & has_levels[free % len(has_levels)]


def _work_space(shared: Mapping[str, int | np.ndarray]) -> dict[str, np.ndarray]:
    """One thread's arrays."""
    size, n, rows, moves = (int(shared[name]) for name in ("size", "free_count", "rows", "moves"))
    raw_rows = moves * int(shared["cells_per_move"]) * int(shared["cell_rows"]) + rows
    lengths = {
        "memo": SOLVED + 1,
        "clock": DRAWS,
        "blocks": (moves + 1) * int(shared["block_size"]),
        "raw": raw_rows * LANES,
        "reduced": int(shared["all_rows"]),
        "values": rows * LANES,
        "merits": LANES,
        "slopes": rows * n,
        **dict.fromkeys(("plan", "best", "kept", "direction", "normal", "shares"), size),
        **dict.fromkeys(("candidates", "predicted"), size * LANES),
        **dict.fromkeys(("here", "norms", "multipliers", "penalties"), rows + 2 * n),
        **dict.fromkeys(("curvature", "factor", "basis", "triangle"), (n + 1) ** 2),
    }
    indices = {name: np.zeros(n + LANES, np.int64) for name in ("entries", "pending", "moving", "active")}
    return {name: aligned_zeros(length) for name, length in lengths.items()} | indices


def _probe(problem: Problem, choices: Choices, start: Array) -> tuple[float, Array]:
    """The plant's fastest rate at its start, and the size of a large change in each input.

    That is the input's range, unless a tenth of it would change some state by its own size within the horizon.
    """
    model, n = problem.expressions, len(start)
    sizes = np.where(start != 0, np.abs(start), np.abs(start).max() or 1.0)
    spans = choices.upper - choices.lower
    steps = 1e-6 * np.append(sizes, np.where(np.isfinite(spans) & (spans > 0), spans, 1.0))
    rate, effects = 0.0, np.zeros(len(spans))
    for inputs in (problem.rest, choices.half):
        points = np.append(start, inputs) + np.vstack([0 * steps, np.diag(steps)])
        drifts = problem.along(model.drift, np.zeros(len(points)), points[:, :n], points[:, n:])
        slopes = np.nan_to_num((drifts[1:] - drifts[0]) / steps[:, None], posinf=0, neginf=0)
        rate, effects = max(rate, np.abs(np.linalg.eigvals(slopes[:n])).max()), np.abs(slopes[n:] / sizes).max(axis=1)
    # A cell follows two radians of a periodic rate as well as it follows one time constant.
    rate = max(rate, model.time_dependence.fastest_rate(problem.param_values, problem.t_final) / 2)
    with np.errstate(divide="ignore"):
        scales = np.minimum(spans, 10 / (effects * problem.t_final))
    return float(rate), np.where((scales > 0) & (scales < math.inf), scales, 1.0)
