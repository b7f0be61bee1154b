"""The least gain, along a given direction, that is certified for a period and a decay rate."""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
import scipy.optimize

from epictrl.certificates.attempts import loops_to_try
from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import round_up
from epictrl.certificates.loop import block_of
from epictrl.certificates.setting import Setting
from epictrl.controllers.sampled.provers import Comparison, Prover, by_comparison, provers_to_try
from epictrl.errors import DesignError
from epictrl.loop.law import Array
from epictrl.model import Plant

# Past a few times 1/period, a held input overshoots whatever it corrects.
_LARGEST_STEP = 4.0
_SCAN_FACTOR = 1.1
# `certify` finds the rate only to this precision, so the design must have that much in hand.
_RATE_IN_HAND = 1.006


def nominal_matrices(plant: Plant, asked: Setting) -> tuple[Array, Array, list[int]]:
    """The middle of the ranges of A and B, and where the block lies among the states."""
    reading = np.array([[name in block_of(plant) for name in plant.states]] * len(plant.inputs))
    *_, loop = loops_to_try(plant, reading.astype(float), asked, unaided=by_comparison(plant, asked, True))
    middle = np.add(*loop.hull(loop.tables[0])).astype(float) / 2
    return middle[:, : len(middle)], middle[:, len(middle) :], [plant.states.index(name) for name in loop.block]


def default_direction(plant: Plant, asked: Setting) -> float | Array:
    """Each input reads the infected states that it drains. With none marked, the direction of the LQR gain."""
    if len(plant.inputs) == len(plant.infected) == 1 and plant.bounds[plant.inputs[0]][0] >= 0:
        return 1.0
    a, b, places = nominal_matrices(plant, asked)
    direction = np.zeros((len(plant.inputs), len(plant.states)))
    if plant.infected:
        signed = np.array([[low < 0] for low, _ in plant.bounds.values()]) & (b.T >= 0).all(axis=1, keepdims=True)
        direction[:, places] = np.where(signed, -np.sign(b.T), b.T < 0) + 0.0
    else:
        try:
            direction[:, places] = -b.T @ scipy.linalg.solve_continuous_are(a, b, np.eye(len(a)), np.eye(b.shape[1]))
        except ValueError as error:
            raise DesignError("The inputs cannot stabilise this plant, so no gain is certified.") from error
    return direction


def least_multiple(
    plant: Plant, direction: Array, asked: Setting, period: float, rate: float, unaided: bool, solver: str | None
) -> Iterator[float]:
    """The least multiple of `direction` that is found to pass, and then a few slightly larger ones."""

    @functools.cache
    def provers(multiple: float) -> list[Prover]:
        found = provers_to_try(plant, multiple * direction, asked, unaided, solver)
        return [each for each in found if not each.loop.setting.unsaturated]

    def spare_rate(multiple: float) -> float:
        return max((each.method.best_rate() for each in provers(multiple)), default=-np.inf) - rate

    def passes(multiple: float) -> bool:
        return any(
            each.reaches(period, rate if isinstance(each, Comparison) else rate * _RATE_IN_HAND)
            for each in provers(multiple)
        )

    _, b, places = nominal_matrices(plant, asked)
    strength = float(np.abs(np.linalg.eigvals(b @ direction[:, places])).max()) or 1.0
    most = _LARGEST_STEP / (period * strength)
    if passes(0.0):
        yield 0.0
    if not (b @ direction).any():
        raise DesignError(
            "No gain is certified: the input has no effect on a small outbreak, since it vanishes with the cases and "
            "only multiplies them. Let it remove cases, as in 'I -> R: u'."
        )
    low = _least_for_rate(spare_rate, most, rate, lambda: provers(most * 1e3))
    high = round_up(low * (1 + 1e-7))
    first = provers(high)[0]
    while not passes(high):
        low, high = high, round_up(high * _SCAN_FACTOR, 5)
        if high > most or (isinstance(first, Comparison) and period > first.method.longest_gap()):
            raise DesignError(_too_long(first, period, rate))
    while high - low > 1e-3 * high:
        middle = round_up((low + high) / 2, 5)
        low, high = (low, middle) if passes(middle) else (middle, high)
    yield from (round_up(high * 1.002**step) for step in range(6))


def _least_for_rate(
    spare_rate: Callable[[float], float], most: float, rate: float, strongest: Callable[[], list[Prover]]
) -> float:
    """The least multiple that reaches the rate under continuous feedback, which no period can improve on."""
    low = 0.0
    if spare_rate(low) > 0:
        return most * 1e-4
    for high in most * 4.0 ** np.arange(-5, 6):
        if spare_rate(high) > 0:
            return float(scipy.optimize.brentq(spare_rate, low, high, xtol=1e-300, rtol=1e-9))
        low = high
    if not (provers := strongest()):
        raise NotProved("An input saturates on a set that has no bound.")
    reached = provers[0].method.best_rate() + 0.0
    best = f"the worst case that the proof must cover has a decay rate of {reached:.4g} at most"
    if provers[0].loop.saturates:
        raise DesignError(
            f"No gain is certified within the input bounds: however large it is, the input saturates, and {best}, "
            f"where more than {rate:g} is needed. Widen the bounds, or cap the outbreak's size with region=."
        )
    raise DesignError(
        f"No gain in this direction is certified: however large it is, {best}, where more than {rate:g} is needed. "
        "Ask for a lower decay_rate, or give another direction=."
    )


def _too_long(first: Prover, period: float, rate: float) -> str:
    size = float(abs(first.loop.gain).max())
    if isinstance(first, Comparison):
        return (
            f"No gain is certified for the period {period:g}: a decay rate of {rate:g} needs a gain of {size:.6g}, "
            f"which keeps cases non-negative only up to a period of {float(first.method.longest_gap()):.6g}, and a "
            "larger gain for less. Shorten the period, or ask for a lower decay_rate."
        )
    return (
        f"No gain is certified for the period {period:g} and a decay rate of {rate:g}: below {size:.4g} it is too "
        "weak, and above that no Lyapunov function was found. Shorten the period, or ask for a lower decay_rate."
    )
