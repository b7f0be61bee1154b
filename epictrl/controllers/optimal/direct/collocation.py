"""A problem as a sparse nonlinear program for IPOPT, by Radau collocation of order five.

On each cell the state is a cubic that meets the dynamics at three points. Each constraint and budget has a slack: held
at 0 in an ordinary solve, and given a high price in an elastic one, which then finds the least violation. Times, the
start, parameters, series, which cells hold which jumps, and all scales are parameters of the program, so one program
serves every step of an MPC.

CasADi turns Ctrl-C into an ordinary failure of the solve, so building and solving both heed interrupts.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from epictrl.controllers.optimal.direct.casadi_model import casadi, cell_model
from epictrl.controllers.optimal.direct.mesh import Mesh, Solution
from epictrl.controllers.optimal.jumps import Jump, distinct_jumps, held_from
from epictrl.controllers.optimal.kinks import removable
from epictrl.controllers.optimal.system import System, Trajectory, largest
from epictrl.controllers.optimal.validity import drainable
from epictrl.interrupts import heeding_interrupts
from epictrl.loop.law import Array

SLACK_TOLERANCE = 1e-6

_IPOPT = {
    "print_level": 0,
    "sb": "yes",
    # By default IPOPT takes further options from any file ipopt.opt in the working folder.
    "option_file_name": "",
    "tol": 1e-8,
    # The program is scaled here. IPOPT's own scaling looks only at the first point.
    "nlp_scaling_method": "none",
    # By default IPOPT widens each bound by 1e-8, where a rate such as sqrt(u) is undefined.
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "mumps_permuting_scaling": 0,
}
# MUMPS's orderings. QAMD sets a budget's dense row aside, but fills in between cells where these hold many states.
_QAMD, _METIS, _MOST_STATES_FOR_QAMD = 6, 5, 12
# From the last plan, start near the bounds and with a small barrier; the defaults would throw that plan away.
_WARM = {
    "mu_strategy": "monotone",
    "mu_init": 1e-3,
    "tol": 1e-7,
    "min_refinement_steps": 0,
    **dict.fromkeys(("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac"), 1e-4),
}
# From the solution on a coarser mesh, the barrier can start smaller still.
_REFINING = {**_WARM, "mu_init": 1e-4, "bound_mult_init_method": "mu-based"}
# Doses that do not exist cannot be spent to keep a constraint, so a budget's slack costs more.
_BUDGET_FIRMNESS = 100.0
_LARGEST_EXPANDED = 200_000


class Program:
    """For all meshes with the `ends` and the kinds of jump of this one. It is not safe to share between threads.

    Args:
        reused: It will be solved many times, each from nearly its solution.
        refining: It starts from the solution on a coarser mesh, and keeps limits between the collocation points too.
        tether: The weight, in units of the cost, of half the mean square by which the inputs leave their first values.
    """

    @heeding_interrupts()
    def __init__(
        self,
        system: System,
        mesh: Mesh,
        max_iterations: int,
        *,
        reused: bool = False,
        refining: bool = False,
        tether: float = 0.0,
    ) -> None:
        ca, self.system, model = casadi(), system, system.problem.expressions
        self.kinks, ends, jumps = removable(system.problem), mesh.ends, distinct_jumps(mesh.firings)
        self.model = cells = cell_model(model, self.kinks, jumps, refining)
        n, m, count, limits = len(model.states), len(model.inputs), len(ends), len(model.constraints)
        finals = len(model.budgets) + len(model.terminal_constraints)
        has_peak = int(model.peak is not None)
        self._shapes = [(n, 3 * count), (m, int(ends.max()) + 1), (limits, count), (finals, 1), (has_peak, 1)]
        self._shapes.append((3 * len(self.kinks), count))
        unknowns = X, U, slack, final_slack, peak, Z = [ca.MX.sym("w", *shape) for shape in self._shapes]
        sizes = (
            count + 1,
            n,
            len(model.params),
            len(model.budgets),
            m,
            len(model.watched),
            finals,
            2,
            3 * len(self.kinks),
        )
        given = time, x0, params, caps, input_scale, watch_scale, final_scale, prices, kink_scale = [
            ca.MX.sym("p", k) for k in sizes
        ]
        state_scale = ca.MX.sym("scale", n, 3 * count)
        data, final_data = ca.MX.sym("data", 4 * len(model.series), count), ca.MX.sym("data", len(model.series))
        flags = ca.MX.sym("flags", len(jumps), count)

        states = ca.horzcat(x0, X * state_scale)
        inputs = U * ca.repmat(input_scale, 1, U.shape[1])
        arguments = (
            time[:-1].T,
            ca.diff(time).T,
            ca.reshape(states[:, (3 * np.arange(count)[:, None] + np.arange(4)).ravel().tolist()], 4 * n, count),
            ca.reshape(inputs[:, ends.ravel().tolist()], 2 * m, count),
            params,
            data,
            flags,
        )
        all_cells, kink_scales = cells.cell.map(count), ca.repmat(kink_scale, 1, count)
        defects, parts, watched, levels = all_cells(*arguments, Z * kink_scales)
        terminal_cost, terminal_excess, terminal_slopes = cells.end(time[-1], states[:, -1], params, final_data)
        totals = ca.sum2(parts)
        at_end = terminal_cost + (peak * watch_scale[-1] if has_peak else 0)
        excess = [ca.vec(levels / kink_scales - Z)] if self.kinks else []
        if len(cells.rows):
            allowed = ca.vertcat(slack, ca.repmat(peak, 1, count))[cells.rows.tolist(), :]
            excess.append(ca.vec(watched / ca.repmat(watch_scale[cells.rows.tolist(), :], 1, count) - allowed))
        if finals:
            overruns = [totals[1 + k] - caps[k] for k in range(len(model.budgets))]
            excess.append(ca.vertcat(*overruns, terminal_excess) / final_scale - final_slack)
        # The objective is of the order of the number of cells, so each cell's terms are of order one.
        firmness = np.append(np.full(len(model.budgets), _BUDGET_FIRMNESS), np.ones(len(model.terminal_constraints)))
        merit = prices[0] * (totals[0] + at_end) + prices[1] * (
            ca.sum1(ca.vec(slack)) + count * ca.dot(ca.DM(firmness), final_slack)
        )
        first_knots = ca.MX.sym("first", *U.shape)
        if tether:
            durations = ca.diff(time) / (time[-1] - time[0])
            merit += tether * count / 2 * ca.sum1((U - first_knots)[:, ends[:, 0].tolist()] ** 2 @ durations)
        w, p = ca.veccat(*unknowns), ca.veccat(*given, first_knots, state_scale, data, final_data, flags)
        program = {"x": w, "p": p, "f": merit, "g": ca.vertcat(ca.vec(defects) / ca.vec(state_scale), *excess)}
        ordering = _QAMD if n <= _MOST_STATES_FOR_QAMD else _METIS
        options = {
            "ipopt": {
                **_IPOPT,
                **(_WARM if reused else _REFINING if refining else {}),
                "max_iter": max_iterations,
                "mumps_pivot_order": ordering,
            },
            "expand": reused and count * cells.cell.n_instructions() < _LARGEST_EXPANDED,
            "error_on_fail": False,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
        }
        self._solver = ca.nlpsol("collocation", "ipopt", program, options)
        # Compartments that cannot empty get a loose floor, which only keeps the iterates from straying.
        floors = np.where(drainable(system.problem), 0.0, -0.1)
        self._floors = np.where(system.problem.is_compartment, floors, -math.inf)
        if self.kinks:  # under a budget that is not used up, nothing presses the positive parts down
            parts = all_cells(*arguments, ca.fmax(levels, 0))[1]
        self._report = ca.Function("report", [w, p], [ca.sum2(parts)[0] + at_end, parts, terminal_slopes])

    @heeding_interrupts()
    def solve(
        self, mesh: Mesh, knots: Array, x0: Array, caps: Array, *, cost_weight: float = 1.0, slack_price: float = 0.0
    ) -> Solution:
        """Solve from these inputs and the states that they give. With a `slack_price`, elastically."""
        system, problem, model = self.system, self.system.problem, self.system.problem.expressions
        count, n, places, inputs = len(mesh.ends), len(x0), mesh.places, mesh.spread(knots)
        path = system.follow(places, inputs, 1e-2, x0, mesh.firings_among_places())
        states = np.tile(x0, (len(places), 1)) if path is None else path.states[:: _stride(path, places)]
        inner = np.arange(len(places)) % 4 > 0
        state_scale = _state_scales(states)[inner]
        input_scale = self._input_scales(knots, x0, state_scale[-1], mesh)
        watch_scale = problem.term_sizes(model.watched, places, states, inputs)
        terminal = [limit.excess for limit in model.terminal_constraints]
        final_scale = np.append(
            np.where(problem.caps != 0, np.abs(problem.caps), 1.0), problem.term_sizes(terminal, places, states, inputs)
        )
        has_peak = model.peak is not None
        peaks = problem.along([model.peak] * has_peak, places, states, inputs) / (watch_scale[-1] if has_peak else 1)
        cost_size = 0.0 if path is None else path.cost_size
        scale = max(
            cost_size + has_peak * watch_scale[-1:].sum(),
            (1.0 if slack_price else 1e-3) * system.unit(x0, mesh.time) * (not has_peak),
        )
        prices = [cost_weight * count / scale, slack_price]
        levels = [kink.level for kink in self.kinks]
        kink_scale = problem.term_sizes(levels, places, states, np.maximum(np.abs(inputs), input_scale))
        positive = (problem.along(levels, places, states, inputs)[inner] / kink_scale).clip(0).reshape(count, -1)
        scales = [input_scale, watch_scale, final_scale, np.array(prices), np.tile(kink_scale, 3)]
        scales += [(knots / input_scale).ravel(), state_scale.ravel()]
        data = [problem.series_at(times).T.ravel() for times in (places, mesh.time[-1])]
        p = np.concatenate([mesh.time, x0, problem.params, caps, *scales, *data, _by_cell(mesh, self.model.flags)])

        fixed_start = has_peak and not model.inputs_in([model.peak]) and 0 not in mesh.firings
        most_slack = math.inf if slack_price else 0.0
        start = self._pack(states[inner] / state_scale, knots / input_scale, 0, 0, peaks.max(axis=0), positive)
        acting = mesh.acting(model)
        least, most = (np.where(acting, end, problem.rest) / input_scale for end in (problem.lower, problem.upper))
        lower = self._pack(self._floors, least, 0, 0, peaks[0] if fixed_start else -math.inf, 0)
        upper = self._pack(math.inf, most, most_slack, most_slack, math.inf, math.inf)
        lowest = np.where(np.arange(self._solver.numel_in("lbg")) < state_scale.size, 0.0, -math.inf)
        first_watched, highest = state_scale.size + positive.size, np.zeros_like(lowest)
        watched = slice(first_watched, first_watched + count * len(self.model.rows))
        highest[watched] = np.where(_by_cell(mesh, self.model.applying), 0.0, math.inf)
        result = self._solver(x0=start, p=p, lbx=lower, ubx=upper, lbg=lowest, ubg=highest)
        stats = self._solver.stats()

        X, U, slack, final_slack, *_ = self._unpack(result["x"].full().ravel())
        objective, parts, terminal_slopes = self._report(result["x"], p)
        # With CasADi's signs the Lagrangian is f + lam_g . g, so an active upper limit has a positive multiplier.
        duals = result["lam_g"].full().ravel() / (prices[0] or 1.0)
        defect_duals = (duals[: state_scale.size].reshape(-1, n) / state_scale).reshape(count, 3, n)
        multipliers = duals[len(duals) - len(final_scale) :] / final_scale
        final_adjoints = np.append(1, multipliers[len(caps) :]) @ terminal_slopes.full()
        steps = stats.get("iterations") or {"obj": [0.0], "inf_pr": [0.0], "inf_du": [0.0]}
        costs, residuals = np.array(steps["obj"]) * scale / count, np.maximum(steps["inf_pr"], steps["inf_du"])
        solution = Solution(
            mesh=mesh,
            knots=held_from(acting, (U * input_scale).clip(problem.lower, problem.upper)),
            states=np.vstack([x0, (X * state_scale)[2::3]]),
            adjoints=np.vstack([self.model.start_weights @ defect_duals, final_adjoints]),
            multipliers=multipliers[: len(caps)],
            objective=float(objective),
            parts=parts.full().T,
            slack=float(max(slack.max(initial=0), final_slack.max(initial=0))),
            status=stats["return_status"],
            # `success` alone also covers Feasible_Point_Found. IPOPT's "acceptable" level is an error of 1e-6.
            solved=stats["return_status"] in ("Solve_Succeeded", "Solved_To_Acceptable_Level"),
            history=np.nan_to_num(np.column_stack([costs, residuals, np.full(len(costs), count + 1)])),
        )
        self._take_adjoints_back(solution, duals[watched].reshape(count, -1) / watch_scale[self.model.rows])
        return solution

    def _take_adjoints_back(self, solution: Solution, watch_duals: Array) -> None:
        """The defects' duals price the state after a cell's jump, but its node holds the state before."""
        first = len(self.model.rows) - len(self.model.at_firings)
        for cell, (time, jump) in solution.mesh.firings.items():
            inputs = solution.knots[solution.mesh.ends[cell, 0]]
            prices = np.concatenate([solution.adjoints[cell], [1], solution.multipliers, watch_duals[cell, first:]])
            solution.adjoints[cell] = prices @ self._jump_slopes(jump, time, solution.states[cell], inputs)[0]

    def _jump_slopes(self, jump: Jump, time: float, state: Array, inputs: Array) -> list[Array]:
        problem = self.system.problem
        given = problem.params, problem.series_at(time), np.array(self.model.flags(jump), float)
        return [each.full() for each in self.model.jump_slopes(time, state, inputs, *given)]

    def _input_scales(self, knots: Array, x0: Array, state_scale: Array, mesh: Mesh) -> Array:
        """Each input's range; else its size so far; else as much of it as would move some state by its own size."""
        problem = self.system.problem
        spans = problem.upper - problem.lower
        if ((spans > 0) & (spans < math.inf)).all():
            return spans
        start, duration = mesh.time[0], mesh.time[-1] - mesh.time[0]
        effects = self.model.jacobians(start, x0, knots[0], problem.params, problem.series_at(start))[1].full()
        for time, jump in mesh.firings.values():
            effects = np.abs(effects) + np.abs(self._jump_slopes(jump, time, x0, knots[0])[1][: len(x0)]) / duration
        reach = 1 / (largest(effects / state_scale[:, None]) * duration)
        scales = np.maximum(largest(knots), np.nan_to_num(reach, posinf=1.0))
        return np.where((spans > 0) & (spans < math.inf), spans, np.where(scales > 0, scales, 1.0))

    def _pack(self, *blocks: Any) -> Array:
        """CasADi stacks a matrix by columns, so each block is the transpose of its unknown."""
        pairs = zip(blocks, self._shapes, strict=True)
        return np.concatenate([np.broadcast_to(block, shape[::-1]).ravel() for block, shape in pairs])

    def _unpack(self, vector: Array) -> list[Array]:
        blocks = np.split(vector, np.cumsum([rows * columns for rows, columns in self._shapes])[:-1])
        return [block.reshape(shape[::-1]) for block, shape in zip(blocks, self._shapes, strict=True)]


def _by_cell(mesh: Mesh, entries: Callable[[Jump | None], list[bool]]) -> Array:
    """The entries of each cell's jump, or of none, in one row."""
    table = np.tile(np.array(entries(None), float), (len(mesh.ends), 1))
    for cell, firing in mesh.firings.items():
        table[cell] = entries(firing.jump)
    return table.ravel()


def _stride(path: Trajectory, places: Array) -> int:
    return (len(path.time) - 1) // (len(places) - 1)


def _state_scales(states: Array) -> Array:
    """Each state's largest size so far, which resolves one case in millions; if it starts at 0, its largest ever."""
    sizes = np.maximum.accumulate(np.abs(states))
    overall = sizes.max() or 1.0
    return np.where(
        sizes[0] > 1e-30 * overall, sizes, np.where(sizes[-1] > 0, np.maximum(sizes[-1], 1e-6 * overall), overall)
    )
