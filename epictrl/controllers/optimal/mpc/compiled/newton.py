"""Sequential quadratic programming on some entries of a plan.

Slopes and curvatures are differences between plans that are predicted side by side, so no expression is differentiated.
Each difference looks to the side on which there is room, and no plan leaves its bounds. Entries are measured in their
scales, and the cost in its unit.
"""

import math
from typing import Any

from epictrl.controllers.optimal.mpc.compiled.job import COUNT, LANES, SOLVED, Job
from epictrl.controllers.optimal.mpc.compiled.plans import predict, propose, slope_of_straightened, straightened, weigh
from epictrl.controllers.optimal.mpc.compiled.quadratic import dot, factorise, residual
from epictrl.controllers.optimal.mpc.compiled.routines import routine
from epictrl.native.intrinsics import atomic_read, call, offset, outer_routine

SHORT_LOOPS = True

_PATIENCE, _MOST_ITERATIONS, _MOST_HALVINGS = 6, 100, 32
_CURVATURE_STEP = 1e-4
_LEAST_CURVATURE = 1e-6
_SUFFICIENT_DECREASE = 1e-4


@routine
def _settings(job: Job) -> tuple[float, float, float]:
    """The step of a difference; the gain that is not worth another iteration; and that which may be left in a stall.

    A few scenarios give the cost only roughly, so with them there is no use in more digits.
    """
    return (1e-5, 4e-4, 3e-2) if job.width == 1 else (1e-7, 1e-10, 1e-5)


@routine
def improve(job: Job) -> int:
    """Make `job.plan` a local optimum in its COUNT `entries`. If that fails it is left as improved so far."""
    job.memo[SOLVED] = _iterate(job, job.entries, int(job.memo[COUNT]))
    return 0


@outer_routine
def _iterate(job: Job, entries: Any, n: int) -> bool:
    difference, tolerance, stall = _settings(job)
    last_gain, length = 0.0, 0.0
    for row in range(job.rows):
        job.penalties[row] = 1.0 if row < job.first_peak else 0.0
    for iteration in range(_MOST_ITERATIONS):
        if atomic_read(offset(job.control, 1)) or not _differentiate(job, entries, n, difference):
            return False
        if iteration == 0:  # a step of steepest descent gives the first multipliers
            for at in range(n * n):
                job.factor[at] = 0.0 if at % (n + 1) else 1.0
        # The last curvature serves for as long as it gives fast progress.
        gain, fresh = _plan_step(job, n, iteration), False
        if not (length == 1 and gain < 0.1 * last_gain):
            _measure_curvature(job, entries, n)
            gain, fresh = _plan_step(job, n, iteration), True
        if not gain < math.inf:
            return False
        # Differences are no more exact than their largest term.
        noise = 1e-12 * dot(job.multipliers, job.norms, job.rows)
        size = min(max(abs(job.here[0]), 0.01), 1.0)
        # A search that creeps along a flat valley has little to gain.
        enough = min(tolerance * 2.0 ** float(max(iteration - _PATIENCE, 0)), stall) * size + abs(noise)
        if gain <= enough and _breach_to_mend(job) <= 0.1 * math.sqrt(tolerance):
            _step_to(job, entries, n, 1.0, job.plan, 1)
            return True
        length, last_gain = _search_line(job, entries, n, gain), gain
        if fresh and length < difference:
            return gain <= stall + 1e3 * abs(noise)
    return last_gain <= stall


@routine
def _nudge(job: Job, entry: int, step: float) -> float:
    """A change of this many scales, towards the side that has room for two."""
    change = step * job.scales[entry]
    return change if job.plan[entry] + 2 * change <= job.upper[entry] else -change  # type: ignore[no-any-return]


@routine
def _differentiate(job: Job, entries: Any, n: int, step: float) -> bool:
    """Fill `here` with the plan's rows and the distances to its bounds, and `slopes`. False if any is undefined."""
    total = 0.0
    for batch in range(n // job.width + 1):
        # The plan itself comes first, and then its entries from last to first, so that each shares most with the last.
        first = batch * job.width
        count = min(job.width, n + 1 - first)
        for lane in range(count):
            propose(job, job.plan, lane)
            if first + lane:
                entry = entries[n - first - lane]
                job.candidates[entry * LANES + lane] += _nudge(job, entry, step)
        predict(job, count)
        for lane in range(count):
            k = n - first - lane
            change = 0.0 if k == n else _nudge(job, entries[k], step) / job.scales[entries[k]]
            for row in range(job.rows):
                value = job.values[row * LANES + lane]
                total += value
                if k == n:
                    job.here[row] = value
                else:
                    job.slopes[row * n + k] = (value - job.here[row]) / change
    for row in range(job.first_limit, job.rows):
        slope = slope_of_straightened(job, row, job.here[row])
        job.here[row] = straightened(job, row, job.here[row])
        for at in range(row * n, (row + 1) * n):
            job.slopes[at] *= slope
    for k in range(n):
        entry = entries[k]
        job.here[job.rows + 2 * k] = (job.plan[entry] - job.upper[entry]) / job.scales[entry]
        job.here[job.rows + 2 * k + 1] = (job.lower[entry] - job.plan[entry]) / job.scales[entry]
    return abs(total) < math.inf


@routine
def _plan_step(job: Job, n: int, iteration: int) -> float:
    """Solve for the step, set the merit's penalties, and return how far the merit would fall were the rows linear.

    A limit's full weight would refuse any step that bends past it. Its penalty need only outweigh its multiplier, and
    follows that by Powell's rule. In a long search penalties no longer fall, which rules out circles.
    """
    job.memo[COUNT] = n
    call(job.solve_step, (job,))
    if not job.memo[SOLVED]:
        return math.inf
    gain = job.here[0] - residual(job, 0, n)
    peak = peak_after = -math.inf if job.first_peak < job.first_limit else 0.0
    for row in range(1, job.rows):
        after = residual(job, row, n)
        if job.first_peak <= row < job.first_limit:
            peak, peak_after = max(peak, job.here[row]), max(peak_after, after)
            continue
        if row >= job.first_limit:
            needed, old = 1.5 * job.multipliers[row], job.penalties[row]
            job.penalties[row] = min(
                max(needed, (old + needed) / 2 if iteration < _PATIENCE else old), job.weights[row]
            )
        gain += job.penalties[row] * (max(job.here[row], 0.0) - max(after, 0.0))
    return gain + peak - peak_after  # type: ignore[no-any-return]


@routine
def _breach_to_mend(job: Job) -> float:
    """The largest breach of a limit that the step would meet."""
    largest = 0.0
    for row in range(job.first_limit, job.rows):
        if job.multipliers[row] < job.weights[row]:
            largest = max(largest, job.here[row])
    return largest


@routine
def _measure_curvature(job: Job, entries: Any, n: int) -> None:
    """Factorise the Hessian of the Lagrangian. It is not measured for the entries that rest on a bound."""
    count = 0
    for k in range(n):
        upper, lower = job.rows + 2 * k, job.rows + 2 * k + 1
        pressed = upper if job.multipliers[upper] > 0 else lower
        if not (job.multipliers[pressed] > 0 and job.here[pressed] == 0):
            job.moving[count] = k
            count += 1
    # Entry (i, j) of `curvature` gets the Lagrangian after nudging the moving entries i <= j, where `count` is neither.
    queued, width, step = 0, count + 1, _CURVATURE_STEP
    for i in range(count - 1, -1, -1):
        for j in range(count, i - 1, -1):
            propose(job, job.plan, queued)
            for each in (i, j):
                if each < count:
                    entry = entries[job.moving[each]]
                    job.candidates[entry * LANES + queued] += _nudge(job, entry, step)
            job.pending[queued] = i * width + j
            queued += 1
            if queued == job.width or j == 0:
                _note_lagrangians(job, queued)
                queued = 0
    for i in range(count):
        for j in range(i, count):
            sides = _nudge(job, entries[job.moving[i]], step) * _nudge(job, entries[job.moving[j]], step)
            bend = job.curvature[i * width + j] - job.curvature[i * width + count] - job.curvature[j * width + count]
            bend /= math.copysign(step * step, sides)
            job.curvature[i * width + j] = bend if abs(bend) < math.inf else 0.0
    _make_convex(job, count, n)


@routine
def _note_lagrangians(job: Job, count: int) -> None:
    """Those of the candidates, less that of the plan."""
    predict(job, count)
    for lane in range(count):
        job.curvature[job.pending[lane]] = 0.0
    for row in range(job.rows):
        for lane in range(count if job.multipliers[row] else 0):
            change = straightened(job, row, job.values[row * LANES + lane]) - job.here[row]
            job.curvature[job.pending[lane]] += job.multipliers[row] * change


@routine
def _make_convex(job: Job, count: int, n: int) -> None:
    """Add curvature until the Hessian has a factor: mostly across the active rows, where it changes no step."""
    largest = 0.0
    for i in range(count):
        largest = max(largest, abs(job.curvature[i * (count + 1) + i]))
    added = _LEAST_CURVATURE * (1 + 0.01 * largest)
    for _ in range(40):
        for at in range(n * n):
            job.factor[at] = 0.0 if at % (n + 1) else max(largest, 0.01)
        for i in range(count):
            for j in range(i, count):
                job.factor[job.moving[j] * n + job.moving[i]] = job.curvature[i * (count + 1) + j] + added * (i == j)
        for row in range(1, job.rows):
            if job.norms[row] < 0:
                slopes, stiffness = offset(job.slopes, row * n), 30 * added / (job.norms[row] * job.norms[row])
                for i in range(n):
                    for j in range(i + 1):
                        job.factor[i * n + j] += stiffness * slopes[i] * slopes[j]
        if factorise(job.factor, n):
            return
        added = max(4 * added, 1e-4 * largest)


@routine
def _step_to(job: Job, entries: Any, n: int, length: float, target: Any, stride: int) -> None:
    """Write the entries after a step of this length. One that comes within rounding of a bound lands on it."""
    for k in range(n):
        entry = entries[k]
        value, near = job.plan[entry] + length * job.direction[k] * job.scales[entry], 1e-8 * job.scales[entry]
        low, high = job.lower[entry], job.upper[entry]
        target[entry * stride] = low if value < low + near else high if value > high - near else value


@routine
def _search_line(job: Job, entries: Any, n: int, gain: float) -> float:
    """Take the longest of the steps 1, 1/2, 1/4, ... that lowers the merit enough, and return it; or 0."""
    propose(job, job.plan, 0)
    predict(job, 1)
    weigh(job, 1, job.penalties)
    before, longest = job.merits[0], 1.0
    for _ in range(_MOST_HALVINGS // job.width):
        length = longest
        for lane in range(job.width):
            propose(job, job.plan, lane)
            _step_to(job, entries, n, longest, offset(job.candidates, lane), LANES)
            longest /= 2
        predict(job, job.width)
        weigh(job, job.width, job.penalties)
        for lane in range(job.width):
            if -math.inf < job.merits[lane] <= before - _SUFFICIENT_DECREASE * length * gain:
                _step_to(job, entries, n, length, job.plan, 1)
                return length
            length /= 2
    return 0.0
