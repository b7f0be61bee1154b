"""One state's mean square, by a slow form V and a fast form W that follows it: inequalities (i) and (ii)."""

from collections.abc import Iterator, Sequence
from fractions import Fraction

from epictrl.certificates.check.theorem import Matrix, NonNegative
from epictrl.certificates.check.theorems.set_point.forms import Multipliers, Slack, Unknown, generator
from epictrl.certificates.check.theorems.set_point.polytope import Polytope
from epictrl.certificates.claims import Record
from epictrl.exact.definiteness import is_positive_definite, is_positive_semidefinite
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import rational, rationals


class StateBound(Record, frozen=True):
    """V = ξᵀPξ falls at twice the decay rate. W = ξᵀQξ, which is at least x_j², follows it with the time constant θ."""

    P: Matrix
    Q: Matrix
    theta: NonNegative
    multipliers: tuple[Multipliers, Multipliers]

    def proved(self, polytope: Polytope, j: int, rate: Fraction) -> tuple[Fraction, Fraction]:
        """(b, M) with E[x_j²; t < τ] <= b + M |x(0)|² exp(-2 rate t), or `NotProved`."""
        P, Q = (rationals(each, (len(polytope.state),) * 2) for each in (self.P, self.Q))
        theta, above_square = rational(self.theta), Q.copy()
        above_square[j, j] -= 1
        slow, fast = (each.exact(polytope) for each in self.multipliers)
        if not (4 * rate * theta <= 1 and is_positive_definite(P) and is_positive_semidefinite(above_square)):
            raise NotProved("The decay rate, θ, P or Q is out of its range.")
        if not all(is_positive_definite(-form) for form in spread_forms(polytope, rate, P, Q, theta, (slow, fast))):
            raise NotProved("A matrix inequality of the proof fails in exact arithmetic.")
        return fast.constant + slow.constant / (2 * rate), (Q + 2 * P).diagonal()[: len(polytope.parts["x"])].sum()


def spread_forms(
    polytope: Polytope, rate: Unknown, P: Unknown, Q: Unknown, theta: Unknown, slacks: Sequence[Slack]
) -> Iterator[Unknown]:
    """The matrices of L V + 2aV - c + M(ζ) and θ L W + W - V - c′ + M′(ζ), which must be negative definite."""
    state, one, (slow, fast) = polytope.state, polytope.parts["one"], slacks
    V, W = (state.T @ each @ state for each in (P, Q))
    for vertex in polytope.vertices:
        yield slow.added_to(generator(vertex, state, P) + 2 * rate * V, vertex, one)
        yield fast.added_to(theta * generator(vertex, state, Q) + W - V, vertex, one)
