"""The truths that proved figures are set beside: how fast outbreaks really fall, and where a loop really fails."""

import numpy as np
import scipy.optimize

_PIECES = 6


def measured_rate(times, norms, cycle, mean_square):
    """At which the norms, by time and path, fall over whole cycles in the second half. None if that cannot be told.

    With noise the logarithm is taken to be normal, so that half its variance adds to the growth of each moment. The
    mean square of so few paths would miss the rare large ones.
    """
    span = times[-1] / 2 // cycle * cycle
    marks = np.searchsorted(times, np.linspace(times[-1] - span, times[-1], _PIECES + 1) - 1e-9)
    changes = np.diff(np.log(norms[marks]), axis=0)
    if not span or not np.isfinite(changes).all():
        return None
    growth = changes.mean(axis=1).sum() + (changes.var(axis=1).sum() if mean_square else 0)
    return -growth / (times[-1] - times[marks[0]])


def first_failure(factor, proved, most):
    """The least value past `proved` at which `factor` reaches 1. None if there is none up to `most`."""
    low = high = proved
    while 0 < high <= most:
        if factor(high) >= 1:
            return high if high == proved else scipy.optimize.brentq(lambda at: factor(at) - 1, low, high, rtol=1e-3)
        low, high = high, 1.2 * high
    return None
