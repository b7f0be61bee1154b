"""Why a run could not be finished, in words."""

import numpy as np

from epictrl.loop.law import Array
from epictrl.simulation import layout
from epictrl.simulation.events import Fault, events_of
from epictrl.simulation.kernel.jumps import MOST_JUMPS
from epictrl.simulation.setup import Setup


def failure_text(setup: Setup, failed_at: Array, faults: Array) -> str:
    """For the path that failed first. A path that did not fail has an infinite `failed_at`."""
    path, count = int(failed_at.argmin()), int(np.isfinite(failed_at).sum())
    number, fault = divmod(int(faults[path]), len(Fault))
    place = f"On path {path}, at t = {failed_at[path]:.6g},"
    if fault == Fault.NEGATIVE_RATE:
        name = events_of(setup.plant)[number].name
        return f"{place} the rate of {name} is negative. Keep it at 0 or more, as max(..., 0) does."
    if fault == Fault.UNDEFINED:
        name = events_of(setup.plant)[number].name
        return f"{place} an amount or value of {name} is infinite or NaN. Guard its divisions, roots and logarithms."
    if fault == Fault.ENDLESS:
        return (
            f"{place} {events_of(setup.plant)[number].name} fires without end: over {layout.CREDIT:,.0f} events came "
            f"less than {layout.EVENT_FLOOR * setup.t_final:g} apart. If events bring one another on, or each only "
            "just undoes its condition, leave a gap between their thresholds. Write very frequent ones as a flow."
        )
    if fault == Fault.TOO_MANY_JUMPS:
        return (
            f"{place} the rates promise more than the limit of {MOST_JUMPS:.0e} jumps, which the method 'exact' would "
            "make one by one. For so many people, use method='heun'."
        )
    others = f", and so did {count - 1} more soon after" if count > 1 else ""
    mend = "it switches without end" if setup.adaptive else "dt is too long"
    return (
        f"Path {path} blew up at t = {failed_at[path]:.6g}{others}: a state became infinite or NaN. Either the "
        f"loop is unstable, a rate is undefined there (such as 0/0 or the root of a negative number), or {mend}."
    )
