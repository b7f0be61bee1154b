"""A problem in the solver's terms: its equations, and which of the rows that they write count on a mesh."""

from typing import NamedTuple

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike, NDArray

from epictrl.controllers.optimal.direct.mesh import Mesh
from epictrl.controllers.optimal.kinks import lifted, removable
from epictrl.controllers.optimal.mpc.choices import Choices
from epictrl.controllers.optimal.mpc.kernels import Equations
from epictrl.controllers.optimal.mpc.scenarios import Scenarios
from epictrl.controllers.optimal.problem import Problem
from epictrl.controllers.optimal.validity import drainable
from epictrl.loop.law import Array, law_symbol
from epictrl.model import TIME, symbol
from epictrl.model.calculus import gradient
from epictrl.model.evaluation import symbols_in

COST, KINK, PEAK, LIMIT, AVERAGED = range(5)
"""The kinds of row, in the solver's order."""

# Far above any multiplier of a scaled problem, so a limit is broken only where no plan can keep it.
_PATH_WEIGHT, _TERMINAL_WEIGHT = 1e3, 1e4
# Doses and people that do not exist cannot be spent to keep another limit.
_FIRM_WEIGHT = 1e7
_PEAK_WEIGHT = 2.0


def equations_of(problem: Problem, choices: Choices, scenarios: Scenarios) -> Equations:
    """After the problem's own, `watched` has minus each compartment that the inputs could drain."""
    model = problem.expressions
    cost, kinks = model.cost, []
    for kink in removable(problem):
        part = sp.Dummy(real=True)
        cost = cost.xreplace({kink: lifted(kink, part)})
        # The weight is never negative, so it can go inside the positive part.
        if (weight := gradient(cost, [part])[0]) != 0:
            kinks.append(weight * kink.level)
        cost = cost.xreplace({part: sp.S.Zero})
    prices = [law_symbol(f"move_cost:{each}") for each in model.inputs]
    floors = [-state for state, can_empty in zip(model.states, drainable(problem), strict=True) if can_empty]
    return Equations(
        states=tuple(model.states),
        varying=tuple(map(symbol, scenarios.varying)),
        inputs=tuple(model.inputs),
        params=(*model.params, *prices),
        compartments=tuple(map(symbol, problem.plant.compartments)),
        drift=tuple(model.drift),
        noises=scenarios.noises,
        integrands=(cost, *model.budgets),
        kinks=tuple(kinks),
        move_prices=tuple((i, price) for i, price in enumerate(prices) if choices.prices[i]),
        watched=(*model.watched, *floors),
        terminal_cost=model.terminal_cost,
        terminal_limits=tuple(limit.excess for limit in model.terminal_constraints),
    )


class Rows(NamedTuple):
    """An entry for each row, in the order of their kinds (see `compiled.job`)."""

    kinds: NDArray[np.int64]
    sources: NDArray[np.int64]
    sizes: Array
    weights: Array
    cautious: Array
    is_ratio: Array

    def first(self, kind: int) -> int:
        return int(np.searchsorted(self.kinds, kind))


class RowChooser:
    def __init__(self, problem: Problem, equations: Equations, start: Array, *, averaged: bool) -> None:
        """A limit is measured in its largest term at the nominal `start`. Kinks in the state can be `averaged`."""
        self._problem, self._equations, self._averaged = problem, equations, averaged
        limits = [*problem.expressions.watched, *equations.terminal_limits]
        times = np.linspace(0, problem.t_final, 9)
        sizes = problem.term_sizes(limits, times, start[None], problem.part_way(0.5)[None]).tolist()
        self._sizes = dict.fromkeys(equations.watched, np.abs(start).max() or 1.0) | dict(
            zip(limits, sizes, strict=True)
        )
        self._ratios = {each: cap for each in limits if (cap := _cap_on_people(problem, each))}
        self._sizes |= self._ratios
        self._reads = {each: set(symbols_in([each])) for each in (*equations.kinks, *equations.watched)}

    def on(self, mesh: Mesh) -> Rows:
        problem, equations = self._problem, self._equations
        cells = len(mesh.ends)
        first_of_cell, at_end = np.arange(cells) * equations.cell_rows, cells * equations.cell_rows
        lasts = np.diff(mesh.time) > 0
        fires = np.isin(np.arange(cells), list(mesh.firings))
        opens_move = np.diff(mesh.ends[:, 0], prepend=-1) > 0
        found: list[Array] = []

        def add(kind: int, sources: ArrayLike, size: float = 1.0, weight: float = 1.0, *marks: bool) -> None:
            """The marks are `cautious` and `is_ratio`."""
            block = np.tile([kind, 0, size, weight, *(marks or (False, False))], (np.size(sources), 1))
            block[:, 1] = sources
            found.append(block)

        add(COST, at_end)
        for k, level in enumerate(equations.kinks):
            is_random = self._averaged and not self._reads[level].isdisjoint(equations.states)
            add(AVERAGED if is_random else KINK, first_of_cell[lasts] + k)
        for k in range(len(equations.kinks), equations.first_watched):
            add(KINK, first_of_cell[opens_move & (lasts | fires)] + k)

        model = problem.expressions
        for k, each in enumerate(equations.watched):
            starts, ends = self._where_watched(k, mesh, lasts, fires, opens_move)
            places = first_of_cell + equations.first_watched + k
            sources = np.append(places[starts], places[ends] + len(equations.watched))
            if k < len(model.constraints):
                add(LIMIT, sources, self._sizes[each], _PATH_WEIGHT, True, each in self._ratios)
            elif k < len(model.watched):
                add(PEAK, sources, weight=_PEAK_WEIGHT)
            else:
                add(LIMIT, sources, self._sizes[each], _FIRM_WEIGHT)
        for k, cap in enumerate(problem.caps.tolist(), 1):
            add(LIMIT, at_end + k, abs(cap) or 1.0, _FIRM_WEIGHT)
        for k, each in enumerate(equations.terminal_limits, len(equations.integrands)):
            add(LIMIT, at_end + k, self._sizes[each], _TERMINAL_WEIGHT, True, each in self._ratios)

        table = np.vstack(found).astype(float)
        kinds, sources, *numbers = table[np.argsort(table[:, 0], kind="stable")].T.copy()
        return Rows(kinds.astype(np.int64), sources.astype(np.int64), *numbers)

    def _where_watched(
        self, k: int, mesh: Mesh, lasts: np.ndarray, fires: np.ndarray, opens_move: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cells at whose start, and those at whose end, watched quantity k counts.

        A start differs from the end before it only where the inputs or the time make a jump. Nothing can be done about
        the present state, but it does count towards a peak.
        """
        model, each = self._problem.expressions, self._equations.watched[k]
        reads = self._reads[each]
        has_input, has_state = (not reads.isdisjoint(names) for names in (model.inputs, model.states))
        flows = lasts & model.applies_throughout(each)
        after_change = opens_move | np.roll(fires, 1)
        starts = flows & ((TIME in reads) | (after_change & has_input))
        if not has_input:
            starts[0] = flows[0] and model.peak is not None and k == len(model.constraints)
        for cell, firing in mesh.firings.items():
            starts[cell] = k < len(model.watched) and firing.jump.watched[k] is not None
        return starts, (flows & (has_state or TIME in reads)) | (fires & (not has_input))


def _cap_on_people(problem: Problem, excess: sp.Expr) -> float | None:
    """If the excess is a weighted sum of compartments less a positive number, that number."""
    compartments = [*map(symbol, problem.plant.compartments)]
    terms = sp.Add.make_args(excess.xreplace({name: sp.Float(value) for name, value in problem.param_values.items()}))
    cap = -sum(float(term) for term in terms if term.is_number and term.is_real)
    parts = [term.as_coeff_Mul() for term in terms if not term.is_number]
    return cap if cap > 0 and all(weight > 0 and rest in compartments for weight, rest in parts) else None
