"""The exponents of the linear system that follow without simulation.

Let m_r be the mean of z, or of z ⊗ z, over the paths that are in regime r. It follows a linear equation of its own,

    m_r' = (L_r + Σ_j λ_jr (K_jr - 1)) m_r + Σ_s Q_sr m_s,    and m_r ↦ K_r m_r at a pulse,

where Q is the chain's generator and λ_j the rate of jump j. For z, L = A and K = M. For z ⊗ z, L = A ⊗ 1 + 1 ⊗ A +
Σ G_k ⊗ G_k and K = M ⊗ M. The moment grows at the Floquet exponent of that equation.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from epictrl.analysis.dual import Array
from epictrl.analysis.hybrid.surroundings import WHOLE, Part, Surroundings
from epictrl.analysis.periodic.cycle import Cycle
from epictrl.analysis.system import Mask, reachable
from epictrl.errors import InputError

# The steps are halved until that moves the exponent by less than this share of the rates, or they hold too much.
_TOLERANCE = 1e-5
_MOST_STEPS = 16_000
_MOST_ENTRIES = 2_000_000
# Of the moments' equation, in unknowns.
_LARGEST_STEADY, _LARGEST_MEAN_OVER_A_CYCLE, _LARGEST_SQUARE_OVER_A_CYCLE = 1300, 128, 72
_RANGE_OF_R0 = 1e9
_WITHOUT_INFECTIONS = Part(infections=0.0)


class Sample:
    """The linear system at each step of one cycle, on the disease-free course."""

    def __init__(self, surroundings: Surroundings, cycle: Cycle) -> None:
        self.cycle, self.chain, self.linear = cycle, surroundings.chain, surroundings.along(cycle)
        self._random = [(self.linear.rate(jump), jump) for jump in surroundings.system.jumps("random")]

    def moment_equation(self, order: int, part: Part = WHOLE) -> tuple[Array, dict[int, Array]]:
        """Its matrix at each step, and its factor at each pulse. The unknowns are in the order of the regimes."""
        linear = self.linear

        def power(matrices: Array) -> Array:
            return matrices if order == 1 else _kron(matrices, matrices)

        own = linear.drift(part)
        unit = np.broadcast_to(np.eye(own.shape[-1]), own.shape)
        if order == 2:
            own = _kron(own, unit) + _kron(unit, own) + sum(power(g) for g in linear.noises(part) if g.any())
        for rate, jump in self._random:
            own = own + rate[..., None, None] * (power(linear.factor(jump, part)) - power(unit))
        size, count = own.shape[-1], len(own)
        matrices = np.tile(np.kron(self.chain.generator.T, np.eye(size)), (own.shape[1], 1, 1))
        for regime in range(count):
            places = slice(regime * size, (regime + 1) * size)
            matrices[:, places, places] += own[regime]
        return matrices, {step: scipy.linalg.block_diag(*power(kick)) for step, kick in self._kicks(part).items()}

    def moment(self, order: int, part: Part = WHOLE) -> float:
        return self.cycle.exponent(*self.moment_equation(order, part))

    @property
    def is_random(self) -> bool:
        """Whether chance acts on z."""
        linear, unit = self.linear, np.eye(self.linear.A.shape[-1])
        switching = [(each != each[0]).any() for each in (linear.A, *self._kicks(WHOLE).values())]
        jumping = [(linear.factor(jump)[rate > 0] != unit).any() for rate, jump in self._random]
        return any([*switching, *jumping, *(g.any() for g in linear.G)])

    def almost_sure(self, part: Part = WHOLE) -> float:
        """The largest exponent of the blocks that feed one another; NaN unless, in each, chance only scales z."""
        linear, lasting = self.linear, self.chain.shares > 0
        factors = [linear.factor(jump, part) for jump in linear.system.jumps("random", "pulse")]
        matrices = [linear.drift(part), *linear.noises(part), *factors]
        linked = reachable(np.any([each[lasting].any(axis=(0, 1)) for each in matrices], axis=0))
        return float(np.max([self._of_block(block, part) for block in np.unique(linked & linked.T, axis=0)]))

    def _of_block(self, block: Mask, part: Part) -> float:
        linear, lasting, unit = self.linear, self.chain.shares > 0, np.eye(block.sum())
        shares = self.chain.shares[lasting]

        def within(matrices: Array) -> Array:
            return matrices[lasting][..., block, :][..., block]

        def multiple(matrices: Array) -> Array:
            """Of the identity; NaN for a matrix that is none."""
            rest = np.abs(matrices - matrices[..., :1, :1] * unit).max(axis=(-2, -1))
            return np.where(rest <= 1e-12 * np.abs(matrices).max(axis=(-2, -1)), matrices[..., 0, 0], np.nan)

        drift, kicks = within(linear.drift(part)), {}
        # The rate at which ln |z| gains on the flow and the pulses of the first regime, by regime and step.
        gain = multiple(drift - drift[0]) - sum(multiple(within(g)) ** 2 for g in linear.noises(part)) / 2
        with np.errstate(all="ignore"):
            for rate, jump in self._random:
                logarithm = np.log(np.abs(multiple(within(linear.factor(jump, part)))))
                gain = gain + np.where(rate[lasting] > 0, rate[lasting] * logarithm, 0.0)
            flowing = self.cycle.lengths > 0
            total = float(shares @ gain[:, flowing] @ self.cycle.lengths[flowing])
            for step, kick in self._kicks(part).items():
                if (within(kick) == within(kick)[0]).all():
                    kicks[step] = within(kick)[0]
                else:
                    total += float(shares @ np.log(np.abs(multiple(within(kick)))))
        return math.nan if math.isnan(total) else self.cycle.exponent(drift[0], kicks) + total / self.cycle.period

    def _kicks(self, part: Part) -> dict[int, Array]:
        factors = {jump: self.linear.factor(jump, part) for jump in set(self.cycle.pulses.values())}
        return {step: factors[jump][:, step] for step, jump in self.cycle.pulses.items()}


class Exponents:
    """The exponents on the disease-free course, from samples that are fine enough.

    Attributes:
        notes: Says if they could not be made so.
    """

    def __init__(self, surroundings: Surroundings) -> None:
        self.surroundings, self.notes = surroundings, list[str]()
        cycle = surroundings.cycle
        self._check_size(1, _LARGEST_MEAN_OVER_A_CYCLE)
        self._coarse = self.fine = Sample(surroundings, cycle)
        if not cycle.repeats:
            return
        rough = self.fine.moment(1)
        while True:
            self._coarse, self.fine = self.fine, Sample(surroundings, self.fine.cycle.halved())
            if (sharp := self.fine.moment(1)) == math.inf:
                raise InputError("The rates are too fast to follow over a whole cycle. Check their units.")
            self._pace = abs(sharp) + abs(self.fine.moment(1, _WITHOUT_INFECTIONS))
            moved, rough = abs(sharp - rough), sharp
            if not moved > _TOLERANCE * self._pace:
                return
            regimes, steps = self.fine.linear.x.shape[:2]
            if steps >= _MOST_STEPS or regimes * self.fine.linear.A.size >= _MOST_ENTRIES:
                self.notes.append(f"The exponent is known only to about {moved:.1g}.")
                return

    @functools.cached_property
    def mean(self) -> float:
        return self._extrapolated(lambda sample: sample.moment(1))

    @property
    def mean_square(self) -> float:
        if not self.fine.is_random:
            return 2 * self.mean
        self._check_size(2, _LARGEST_SQUARE_OVER_A_CYCLE)
        return self._extrapolated(lambda sample: sample.moment(2))

    def almost_sure(self, part: Part = WHOLE) -> float:
        """NaN where it has no closed form."""
        if part == WHOLE and not self.fine.is_random:
            return self.mean
        return self._extrapolated(lambda sample: sample.almost_sure(part))

    def periodic_r0(self) -> float:
        """The number by which the new infections must be divided for the mean neither to grow nor to decay."""
        linear = self.fine.linear
        if not self.surroundings.has_infections:
            raise InputError(
                "No flow or term was recognised as a new infection, so there is no R0. Give new_infections."
            )
        if linear.F.min() < -1e-12 * np.abs(linear.F).max():
            raise InputError("The new infections are negative at some times, so there is no R0. Check the amplitudes.")

        def growth(divisor: float) -> float:
            return self._extrapolated(lambda sample: sample.moment(1, Part(1 / divisor)))

        if (decline := growth(math.inf)) > -math.inf and decline >= -1e-12 * self._pace:
            raise InputError("Cases do not decline even without new infections, so there is no R0. Add a recovery.")

        def excess(logarithm: float) -> float:
            return min(growth(math.exp(logarithm)), 1e100)

        near, side = 0.0, 1.0 if self.mean > 0 else -1.0
        while abs(near) < math.log(_RANGE_OF_R0):
            far = near + side
            if side * excess(far) <= 0:
                return math.exp(scipy.optimize.brentq(excess, near, far, xtol=1e-12))
            near = far
        return math.inf if side > 0 else 0.0

    def _extrapolated(self, exponent: Callable[[Sample], float]) -> float:
        """After Richardson: the error of the midpoint rule falls fourfold as the steps are halved."""
        sharp = exponent(self.fine)
        rough = sharp if self._coarse is self.fine else exponent(self._coarse)
        return sharp + (sharp - rough) / 3 if math.isfinite(rough + sharp) else sharp

    def _check_size(self, order: int, over_a_cycle: int) -> None:
        surroundings = self.surroundings
        unknowns = len(surroundings.chain.regimes) * len(surroundings.invasion.names) ** order
        if unknowns > (limit := over_a_cycle if surroundings.cycle.repeats else _LARGEST_STEADY):
            raise InputError(
                f"The growth rate in {'the mean' if order == 1 else 'mean square'} is not computed: its equation has "
                f"{unknowns:,} unknowns, past the limit of {limit:,}. Merge groups, stages or regimes."
            )


def _kron(a: Array, b: Array) -> Array:
    size = a.shape[-1] ** 2
    return np.einsum("...ij,...kl->...ikjl", a, b).reshape(*a.shape[:-2], size, size)
