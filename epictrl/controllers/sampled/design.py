"""The least gain and offset that are certified. A gain is tried alone first, then offsets alone, and then both."""

import contextlib

import numpy as np

from epictrl.controllers.sampled.candidates import Candidates, as_design_error
from epictrl.controllers.sampled.least_gain import least_multiple
from epictrl.controllers.sampled.least_offset import Offsets
from epictrl.errors import DesignError
from epictrl.loop.law import Array

# Of the uncontrolled growth rate: the decay rates that are tried by default, the last of them any at all.
_USUAL_SHARES = (0.1, 0.02, 0.0)


@as_design_error()
def least_law(candidates: Candidates, period: float, rate: float | None) -> tuple[float, Array]:
    """The multiple of the candidates' direction, and the offsets."""
    if rate is not None:
        return _least_for(candidates, period, rate)
    *ambitious, last = (share * _pace(candidates, period) for share in _USUAL_SHARES)
    for each in filter(None, ambitious):
        with contextlib.suppress(DesignError):
            return _least_for(candidates, period, each)
    return _least_for(candidates, period, last)


def _pace(candidates: Candidates, period: float) -> float:
    """The rate that a useful decay is a share of. It is 0 where the plant needs no control."""
    growth = -max(each.prompt_rate() for each in candidates.provers(0.0, period))
    if growth < 0 or len(candidates.multiplying) == len(candidates.plant.inputs):
        return max(growth, 0.0)
    # A plant on the very edge, as a double integrator is, has no growth to go by.
    return max(growth, 0.1 * float(np.abs(np.linalg.eigvals(candidates.nominal[0])).max()))


def _least_for(candidates: Candidates, period: float, rate: float) -> tuple[float, Array]:
    has_direct = len(candidates.multiplying) < len(candidates.plant.inputs)
    if has_direct:
        try:
            return least_multiple(candidates, period, rate, candidates.no_offset), candidates.no_offset
        except DesignError:
            if not candidates.multiplying:
                raise
    offsets = Offsets(candidates, period, rate)
    if (alone := offsets.least()) is not None:
        return 0.0, alone
    if not has_direct:
        raise offsets.too_weak()
    return least_multiple(candidates, period, rate, offsets.at(1.0)), offsets.at(1.0)
