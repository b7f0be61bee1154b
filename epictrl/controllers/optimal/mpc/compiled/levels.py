"""The best levels for a plan's discrete entries.

Every combination is tried within a window of consecutive entries. Where they are few enough one window holds all, and
the result is the best there is. Otherwise a shorter window slides along the plan until no place gains any more.
"""

import math

from epictrl.controllers.optimal.mpc.compiled.job import BEST, LANES, Job
from epictrl.controllers.optimal.mpc.compiled.plans import copy, merit_of, predict, propose, weigh
from epictrl.controllers.optimal.mpc.compiled.routines import routine
from epictrl.native.intrinsics import atomic_read, offset

_PREDICTIONS_FOR_ALL, _PREDICTIONS_IN_A_WINDOW = 1024, 32
_MOST_SWEEPS = 20
_TIE = 1e-12


@routine
def _choices(job: Job, k: int) -> int:
    """The number of levels of discrete entry k."""
    i = job.discrete[k] % job.inputs
    return job.level_starts[i + 1] - job.level_starts[i]  # type: ignore[no-any-return]


@routine
def _window(job: Job, first: int, last: int, most: int) -> tuple[int, int]:
    """The end of the longest window from `first`, up to `last`, with at most so many combinations; and their number."""
    end, combinations = first, 1
    while end < last and combinations * _choices(job, end) <= most:
        combinations *= _choices(job, end)
        end += 1
    return end, combinations


@routine
def tries_all(job: Job) -> bool:
    return _window(job, 0, job.discrete_count, _PREDICTIONS_FOR_ALL * job.width)[0] == job.discrete_count  # type: ignore[no-any-return]


@routine
def round_to_levels(job: Job) -> None:
    """Round each input's moves in turn, and carry the error over to the next, so that their sum is kept."""
    for i in range(job.inputs):
        carried, has_levels = 0.0, job.level_starts[i] < job.level_starts[i + 1]
        for move in range(job.moves if has_levels else 0):
            entry = move * job.inputs + i
            wanted, nearest = job.plan[entry] + carried, job.levels[job.level_starts[i]]
            for at in range(job.level_starts[i], job.level_starts[i + 1]):
                nearest = job.levels[at] if abs(job.levels[at] - wanted) < abs(nearest - wanted) else nearest
            job.plan[entry], carried = nearest, wanted - nearest


@routine
def choose_levels(job: Job) -> int:
    """Improve the discrete entries of `job.plan`, which hold levels already."""
    count, whole = job.discrete_count, tries_all(job)
    most = (_PREDICTIONS_FOR_ALL if whole else _PREDICTIONS_IN_A_WINDOW) * job.width
    merit = merit_of(job, job.plan)
    job.memo[BEST] = merit if merit < math.inf else math.inf
    copy(job.plan, job.best, job.size)
    first = quiet_until = 0
    for _ in range(_MOST_SWEEPS * count):
        before, end = job.memo[BEST], max(_window(job, first, count, most)[0], first + 1)
        _try_window(job, first, end)
        copy(job.best, job.plan, job.size)
        quiet_until = first if job.memo[BEST] < before else quiet_until
        first = first + 1 if end < count else 0
        if first == quiet_until or atomic_read(offset(job.control, 1)):
            break
    return 0


@routine
def _set_levels(job: Job, first: int, end: int, number: int, lane: int, lanes: int) -> None:
    """Give some candidates the combination with this number. The last entry changes fastest."""
    for k in range(end - 1, first - 1, -1):
        entry, choices = job.discrete[k], _choices(job, k)
        level = job.levels[job.level_starts[entry % job.inputs] + number % choices]
        number //= choices
        for at in range(entry * LANES + lane, entry * LANES + lane + lanes):
            job.candidates[at] = level


@routine
def _try_window(job: Job, first: int, end: int) -> None:
    """The lanes differ in the window's head and go through its tail together, so most of each prediction is reused."""
    middle, heads = _window(job, first, end, 6 * job.width - 5)
    tails = _window(job, middle, end, 1 << 40)[1]
    for batch in range((heads - 1) // job.width + 1):
        head = batch * job.width
        count = min(job.width, heads - head)
        for lane in range(count):
            propose(job, job.plan, lane)
            _set_levels(job, first, middle, head + lane, lane, 1)
        for tail in range(tails):
            _set_levels(job, middle, end, tail, 0, count)
            predict(job, count)
            weigh(job, count, job.weights)
            for lane in range(count):
                if job.merits[lane] < job.memo[BEST] - _TIE:
                    job.memo[BEST] = job.merits[lane]
                    for i in range(job.size):
                        job.best[i] = job.candidates[i * LANES + lane]
