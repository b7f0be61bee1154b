"""The least gain, along a given direction, that is certified for a period and a decay rate."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
import scipy.optimize

from epictrl.certificates.asking import asked_setting
from epictrl.certificates.check.domain import block_of
from epictrl.certificates.entry import Ranges
from epictrl.certificates.search.lmi import check_solver, searching
from epictrl.certificates.search.portfolio import Portfolio
from epictrl.certificates.search.prover import DecayProver
from epictrl.certificates.search.provers.comparison import ComparisonProver
from epictrl.controllers.gains import Gain, check_gain, gain_matrix
from epictrl.controllers.sampled.law import sampled_gain
from epictrl.errors import DesignError
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import round_up
from epictrl.exact.tables import hull
from epictrl.loop.closed import ClosedLoop
from epictrl.loop.law import Array
from epictrl.model import Plant

# Past a few times 1/period, a held input overshoots whatever it corrects.
_LARGEST_STEP = 4.0
_SCAN_FACTOR = 1.1


@contextlib.contextmanager
def _as_design_error() -> Iterator[None]:
    try:
        with searching():
            yield
    except NotProved as obstacle:
        raise DesignError(f"No gain can be certified. {obstacle}") from None


class Gains:
    """The multiples of one direction, and the provers of the loops that they make."""

    def __init__(
        self,
        plant: Plant,
        direction: Gain | None,
        region: Ranges | None,
        uncertain: Ranges | None,
        solver: str | None,
        unaided: bool,
    ) -> None:
        self.plant, self.unaided = plant, bool(unaided)
        self.asked, self.solver = asked_setting(plant, region, uncertain), check_solver(solver)
        if direction is not None or not plant.inputs:
            self.direction = check_gain(1.0 if direction is None else direction, "direction")
        else:
            with _as_design_error():
                self.direction = self._default_direction()
        self.matrix = gain_matrix(self.direction, plant)

    def portfolio(self, gain: Array, period: float) -> Portfolio:
        loop = ClosedLoop.of(self.plant, sampled_gain(self.plant, gain, period))
        return Portfolio(loop, self.asked, self.solver, unaided=self.unaided)

    def provers(self, multiple: float, period: float, *, until_saturation: bool = False) -> list[DecayProver]:
        return self.portfolio(multiple * self.matrix, period).for_design(until_saturation=until_saturation)

    @functools.cached_property
    def nominal(self) -> tuple[Array, Array, list[int]]:
        """The middle of the ranges of A and B where no input saturates, and where the block lies among the states."""
        plant, block = self.plant, block_of(self.plant)
        places, columns = [plant.states.index(name) for name in block], []
        for row, (_, high) in enumerate(plant.bounds.values()):
            # A law that sets just this input, so that what it holds is the input itself.
            probe = np.zeros((len(plant.inputs), len(plant.states)))
            probe[row, places] = 1.0 if high > 0 else -1.0
            enclosure = self.portfolio(probe, 1.0).narrowest()
            middle = np.add(*hull(enclosure.tables[0], enclosure.box)).astype(float) / 2
            columns.append(middle[:, len(block)])
        return middle[:, : len(block)], np.column_stack(columns), places

    def _default_direction(self) -> float | Array:
        """Each input reads the infected states that it drains. With none marked, the direction of the LQR gain."""
        plant = self.plant
        if len(plant.inputs) == len(plant.infected) == 1 and plant.bounds[plant.inputs[0]][0] >= 0:
            return 1.0
        a, b, places = self.nominal
        direction = np.zeros((len(plant.inputs), len(plant.states)))
        if plant.infected:
            signed = np.array([[low < 0] for low, _ in plant.bounds.values()]) & (b.T >= 0).all(axis=1, keepdims=True)
            direction[:, places] = np.where(signed, -np.sign(b.T), b.T < 0) + 0.0
            return direction
        try:
            direction[:, places] = -b.T @ scipy.linalg.solve_continuous_are(a, b, np.eye(len(a)), np.eye(b.shape[1]))
        except ValueError as error:
            raise DesignError("The inputs cannot stabilise this plant, so no gain is certified.") from error
        return direction


class _Saturates(DesignError):
    """No gain is certified through saturation."""


@_as_design_error()
def least_multiple(gains: Gains, period: float, rate: float) -> float:
    try:
        return _least(gains, period, rate, until_saturation=False)
    except _Saturates as error:
        with contextlib.suppress(DesignError, NotProved):
            if gains.plant.x0 is not None:
                return _least(gains, period, rate, until_saturation=True)
        raise DesignError(str(error)) from None


def _least(gains: Gains, period: float, rate: float, *, until_saturation: bool) -> float:
    provers = functools.cache(lambda multiple: gains.provers(multiple, period, until_saturation=until_saturation))

    def passes(multiple: float) -> bool:
        return any(each.reaches(rate) for each in provers(multiple))

    def is_proved(multiple: float) -> bool:
        claims = (found[1] for each in provers(multiple) if (found := each.propose()))
        fast = (claim for claim in claims if (claim.figure("decay_rate") or -1.0) >= rate)
        return any(claim.covers_start or not until_saturation for claim in fast)

    if passes(0.0) and is_proved(0.0):
        return 0.0
    _, b, places = gains.nominal
    if not (b @ gains.matrix).any():
        raise DesignError(
            "No gain is certified: the input has no effect on a small outbreak, since it vanishes with the cases and "
            "only multiplies them. Let it remove cases, as in 'I -> R: u'."
        )
    strength = float(np.abs(np.linalg.eigvals(b @ gains.matrix[:, places])).max()) or 1.0
    most = _LARGEST_STEP / (period * strength)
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
        if is_proved(multiple):
            return multiple
    raise DesignError("The gains that the solver proposed fail the exact check. Try another solver=.")


def _least_for_rate(provers: Callable[[float], list[DecayProver]], most: float, rate: float) -> float:
    """The least multiple that reaches the rate under continuous feedback, which no period can improve on."""

    def spare_rate(multiple: float) -> float:
        return max(each.best_rate() for each in provers(multiple)) - rate

    low = 0.0
    if spare_rate(low) > 0:
        return most * 1e-4
    for high in most * 4.0 ** np.arange(-5, 6):
        if spare_rate(high) > 0:
            return float(scipy.optimize.brentq(spare_rate, low, high, xtol=1e-300, rtol=1e-9))
        low = high
    strongest = provers(most * 1e3)[0]
    best = f"the worst case that the proof must cover has a decay rate of {strongest.best_rate() + 0.0:.4g} at most"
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
        "weak, and above that no Lyapunov function was found. Shorten the period, or ask for a lower decay_rate."
    )
