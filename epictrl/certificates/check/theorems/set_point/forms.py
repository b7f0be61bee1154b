"""The parts that every inequality of the proof is made of. The same code serves fractions and a solver's variables."""

from dataclasses import dataclass
from typing import Any

from epictrl.certificates.check.theorem import Matrix, NonNegative
from epictrl.certificates.check.theorems.set_point.polytope import Polytope, Vertex
from epictrl.certificates.claims import Record
from epictrl.exact.rationals import Exact, rational, rationals

Unknown = Any
"""A number or a matrix: exact, or an expression of a solver."""


@dataclass(frozen=True)
class Slack:
    """M(ζ) - c, where M(ζ) >= 0 for as long as the claim holds."""

    link: Unknown
    facts: Unknown
    constant: Unknown

    def added_to(self, form: Unknown, vertex: Vertex, one: Exact) -> Unknown:
        tie = self.link @ vertex.link
        form = sum((self.facts[k] * fact for k, fact in enumerate(vertex.facts)), form + tie + tie.T)
        return form - self.constant * (one.T @ one) if len(one) else form


class Multipliers(Record, frozen=True):
    """A `Slack` as evidence: any matrix for the link, a weight for each fact, and c."""

    link: Matrix
    facts: list[NonNegative]
    constant: NonNegative

    def exact(self, polytope: Polytope) -> Slack:
        first = polytope.vertices[0]
        constant = rational(self.constant if polytope.has_constant else 0)
        return Slack(rationals(self.link, first.link.T.shape), rationals(self.facts, (len(first.facts),)), constant)


def generator(vertex: Vertex, state: Exact, matrix: Unknown, noise_weight: Unknown = 1) -> Unknown:
    """L V for the form V of this matrix, with its second-order term counted `noise_weight` times."""
    cross = state.T @ (matrix @ vertex.drift)
    return sum((noise_weight * (noise.T @ matrix @ noise) for noise in vertex.noises), cross + cross.T)
