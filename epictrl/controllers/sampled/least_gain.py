"""The least gain, along a given direction, that is certified for a period and a decay rate."""

import contextlib
import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from epictrl.certificates.search.prover import DecayProver
from epictrl.certificates.search.provers.comparison import ComparisonProver
from epictrl.controllers.sampled.candidates import Candidates
from epictrl.errors import DesignError
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import round_up
from epictrl.loop.law import Array

# Past a few times 1/period, a held input overshoots whatever it corrects.
_LARGEST_STEP = 4.0
_SCAN_FACTOR = 1.1


def is_proved(provers: list[DecayProver], rate: float, *, covering: bool = False) -> bool:
    """Whether the exact check passes a proof of this rate; with `covering`, one that covers the plant's own start."""
    claims = (found[1] for each in provers if (found := each.propose()))
    return any(
        (claim.figure("decay_rate") or -1.0) >= rate and (claim.covers_start or not covering) for claim in claims
    )


class _Saturates(DesignError):
    """No gain is certified through saturation."""


def least_multiple(gains: Candidates, period: float, rate: float, offset: Array) -> float:
    try:
        return _least(gains, period, rate, offset, until_saturation=False)
    except _Saturates as error:
        with contextlib.suppress(DesignError, NotProved):
            if gains.plant.x0 is not None:
                return _least(gains, period, rate, offset, until_saturation=True)
        raise DesignError(str(error)) from None


def _least(gains: Candidates, period: float, rate: float, offset: Array, *, until_saturation: bool) -> float:
    provers = functools.cache(
        lambda multiple: gains.provers(multiple, period, offset, until_saturation=until_saturation)
    )

    def passes(multiple: float) -> bool:
        return any(each.reaches(rate) for each in provers(multiple))

    if passes(0.0) and is_proved(provers(0.0), rate, covering=until_saturation):
        return 0.0
    _, b, places = gains.nominal
    if not (b @ gains.matrix).any():
        raise DesignError("No gain in this direction has any effect on a small outbreak. Give another direction=.")
    strength = float(np.abs(np.linalg.eigvals(b @ gains.matrix[:, places])).max()) or 1.0
    most = _LARGEST_STEP / (period * strength * gains.observation.fraction)
    low = _least_for_rate(provers, most, rate)
    high = round_up(low * (1 + 1e-7))
    first, size = provers(high)[0], high * np.abs(gains.matrix).max()
    while not passes(high):
        low, high = high, round_up(high * _SCAN_FACTOR, 5)
        if high > most or (isinstance(first, ComparisonProver) and period > first.longest_gap()):
            raise DesignError(_too_long(first, size, period, rate))
    while high - low > 1e-3 * high:
        middle = round_up((low + high) / 2, 5)
        low, high = (low, middle) if passes(middle) else (middle, high)
    # A few slightly larger ones follow, since the exact check can refuse the very least.
    for multiple in (round_up(high * 1.002**step) for step in range(6)):
        if is_proved(provers(multiple), rate, covering=until_saturation):
            return multiple
    raise DesignError("The gains that the solver proposed fail the exact check. Try another solver=.")


def _least_for_rate(provers: Callable[[float], list[DecayProver]], most: float, rate: float) -> float:
    """The least multiple that reaches the rate under continuous feedback, which no period can improve on."""

    def spare_rate(multiple: float) -> float:
        return max(each.prompt_rate() for each in provers(multiple)) - rate

    low = 0.0
    if spare_rate(low) > 0:
        return most * 1e-4
    for high in most * 4.0 ** np.arange(-5, 6):
        if spare_rate(high) > 0:
            return float(scipy.optimize.brentq(spare_rate, low, high, xtol=1e-300, rtol=1e-9))
        low = high
    strongest = provers(most * 1e3)[0]
    best = f"the worst case that the proof must cover has a decay rate of {strongest.prompt_rate() + 0.0:.4g} at most"
    if strongest.enclosure.domain.saturates:
        raise _Saturates(
            f"No gain is certified within the input bounds: however large it is, the input saturates, and {best}, "
            f"where more than {rate:g} is needed. Widen the bounds, or cap the outbreak's size with region=."
        )
    raise DesignError(
        f"No gain in this direction is certified: however large it is, {best}, where more than {rate:g} is needed. "
        "Ask for a lower decay_rate, or give another direction=."
    )


def _too_long(first: DecayProver, size: float, period: float, rate: float) -> str:
    if isinstance(first, ComparisonProver):
        return (
            f"No gain is certified for the period {period:g}: a decay rate of {rate:g} needs a gain of {size:.6g}, "
            f"which keeps cases non-negative only up to a period of {first.longest_gap():.6g}, and a larger gain for "
            "less. Shorten the period, or ask for a lower decay_rate."
        )
    return (
        f"No gain is certified for the period {period:g} and a decay rate of {rate:g}: below {size:.4g} it is too "
        "weak, and above that no Lyapunov function was found. Shorten the period or the delay, or ask for a lower "
        "decay_rate."
    )
