"""Locate what happens inside an accepted step, on its dense output. Places are shares of the step."""

from epictrl.native.intrinsics import offset, routine
from epictrl.simulation.drivers.dormand_prince import Work, evaluate, move_to, slope_at, value_at
from epictrl.simulation.drivers.shared import Pointer
from epictrl.simulation.layout import LAST_ABOVE, PEAK, PEAK_TIME, WATCH, Job

LOOKS = 4
_BISECTIONS = 55


@routine
def _first_at_or_below(curve: Pointer, level: float, high: float) -> float:
    low = 0.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if value_at(curve, middle) > level:
            low = middle
        else:
            high = middle
    return high


@routine
def first_emptying(job: Job, work: Work) -> float:
    """Where a compartment first runs out, or 1."""
    share = 1.0
    for k in range(job.states if job.empty_row else 0):
        curve = offset(work.dense, 5 * k)
        for look in range(1, LOOKS + 1):
            if job.compartment[k] and work.start[k] > 0 and value_at(curve, share * look / LOOKS) < 0:
                share = _first_at_or_below(curve, 0.0, share * look / LOOKS)
                break
    return share


@routine
def _changed(job: Job, work: Work, time: float, step: float, share: float, out: Pointer) -> bool:
    """Whether the guard or a level has another sign than at the start, which is in `work.out`."""
    move_to(job, work, share)
    evaluate(job, work, WATCH, time + share * step, out)
    changed = False
    for k in range(job.levels):
        changed |= ((out[k] > 0) != (work.out[k] > 0)) | ((out[k] < 0) != (work.out[k] < 0))
    return changed


@routine
def _turning_point(before: float, middle: float, after: float) -> float:
    """Where, from -1 to 1, the parabola through three values of one sign turns near zero or past it; else 2."""
    bend = before - 2 * middle + after
    if bend * middle <= 0:
        return 2.0
    place = (before - after) / (2 * bend)
    nearest = middle - bend * place * place / 2
    return place if abs(place) < 1 and nearest / middle < abs(bend / middle) else 2.0


@routine
def first_change(job: Job, work: Work, time: float, step: float, end: float, resolution: float) -> float:
    """Just past the first place before `end` where the guard or a rate may jump, or `end`.

    A level that dips through zero and back between two looks is caught at its turning point.
    """
    low, high, spacing = 0.0, -1.0, end / LOOKS
    spare = offset(work.out, (LOOKS + 1) * job.levels)
    for look in range(LOOKS + 1):
        latest = offset(work.out, look * job.levels)
        if _changed(job, work, time, step, look * spacing, latest):
            low, high = (look - 1) * spacing, look * spacing
            break
        for k in range(1, job.levels if look > 1 else 0):
            turn = _turning_point(latest[k - 2 * job.levels], latest[k - job.levels], latest[k])
            if turn < 1 and _changed(job, work, time, step, (look - 1 + turn) * spacing, spare):
                low, high = (look - 2) * spacing, (look - 1 + turn) * spacing
        if high > 0:
            break
    if high < 0:
        return end
    while (high - low) * step > resolution:
        middle = (low + high) / 2
        if _changed(job, work, time, step, middle, spare):
            high = middle
        else:
            low = middle
    # A little further, so that a value held there lies clearly on the far side.
    return min(high + resolution / step, end)


@routine
def follow_infected(job: Job, work: Work, time: float, step: float, end: float) -> None:
    """Bring the peak and the time of extinction up to the share `end`."""
    curve, top = offset(work.dense, 5 * job.variables), end
    if slope_at(curve, 0.0) > 0 > slope_at(curve, end):
        low = 0.0
        for _ in range(_BISECTIONS):
            middle = (low + top) / 2
            if slope_at(curve, middle) > 0:
                low = middle
            else:
                top = middle
    if value_at(curve, top) > work.rows[PEAK]:
        work.rows[PEAK], work.rows[PEAK_TIME] = value_at(curve, top), time + top * step
    level = job.extinct_below + job.extinct_share * work.rows[PEAK]
    if curve[0] > level:
        ended = value_at(curve, end) <= level
        work.rows[LAST_ABOVE] = time + step * (_first_at_or_below(curve, level, end) if ended else end)
