"""The loop in floats, in units in which ζ and the rates are near 1; and the way back for what a solver finds."""

import math

import numpy as np

from epictrl.certificates.check.theorem import Matrix
from epictrl.certificates.check.theorems.set_point.forms import Multipliers, Slack
from epictrl.certificates.check.theorems.set_point.polytope import Polytope, Vertex
from epictrl.certificates.check.theorems.set_point.regulation import Regulation
from epictrl.certificates.search.provers.set_point.moments import Moments
from epictrl.exact.rationals import Exact
from epictrl.loop.law import Array


class Scaled:
    """Attributes:
    exact, polytope: The loop as it is checked, and in these units.
    sizes: The unit of each entry of its state.
    speed: The unit of rates.
    lift: ζ as a matrix on its scaled counterpart.
    """

    def __init__(self, regulation: Regulation, exact: Polytope, moments: Moments, sizes: Array) -> None:
        self.exact, self.sizes = exact, np.append(sizes, np.ones(len(exact.state) - len(sizes)))
        self.speed = math.sqrt(moments.slowest * moments.fastest)
        parts = {name: part.astype(float) for name, part in exact.parts.items()}
        self.lift = self._lift(regulation, parts, sizes)
        facts = [[self.lift.T @ each.astype(float) @ self.lift for each in vertex.facts] for vertex in exact.vertices]
        self._fact_sizes = np.array([np.abs(each).max() or 1.0 for each in facts[0]])
        vertices = [
            Vertex(
                drift=self._rows(vertex.drift) / self.speed,
                noises=[self._rows(each) / self.speed**0.5 for each in vertex.noises],
                link=self._rows(vertex.link),
                facts=[each / size for each, size in zip(own, self._fact_sizes, strict=True)],
                command=vertex.command,
            )
            for vertex, own in zip(exact.vertices, facts, strict=True)
        ]
        self.polytope = Polytope(parts, exact.state.astype(float), vertices)

    def _lift(self, regulation: Regulation, parts: dict[str, Array], sizes: Array) -> Array:
        (x, s, y, w, q, one), mode = parts.values(), regulation.mode
        of_x, of_s = np.split(sizes, [len(x)])
        switching = np.minimum(of_s * self.speed, mode.rho if mode and len(one) else math.inf)
        if mode:
            # y is nearly Y⁻¹x for the mean Y, so its own coordinate is what remains.
            inverse, cut_off = np.linalg.inv(mode.Y.mean(axis=0)) * of_x, self.speed * of_s.max()
        else:
            inverse, cut_off = np.diag(of_x), np.abs(np.asarray(regulation.gain, float) * of_x).max() or 1.0
        lift = x.T * of_x @ x + y.T @ inverse @ (x + y) + s.T * of_s @ s + one.T @ one
        return lift + (w.T * switching[: len(w)]) @ w + q.T @ q * cut_off

    def _rows(self, matrix: Exact) -> Array:
        return matrix.astype(float) @ self.lift / self.sizes[: len(matrix), None]

    def unknown_slack(self) -> Slack:
        """A solver's variables."""
        import cvxpy as cp

        first = self.polytope.vertices[0]
        numbers = cp.Variable(len(first.facts) + 1, nonneg=True)  # never empty, which cvxpy refuses
        return Slack(cp.Variable(first.link.T.shape), numbers, numbers[-1])

    def multipliers(self, slack: Slack, weight: float) -> Multipliers:
        """The solver's values in the plant's units, for an inequality that was divided by `weight`."""
        *facts, constant = weight * np.maximum(slack.facts.value, 0)
        link = weight * np.linalg.solve(self.lift.T, slack.link.value) / self.sizes[: slack.link.shape[1]]
        return Multipliers(link.tolist(), (np.array(facts) / self._fact_sizes).tolist(), float(constant))

    def form(self, matrix: Array, unit: float = 1.0) -> Matrix:
        """A form in the state, in the plant's units, that was divided by the square of `unit`."""
        relative = unit / self.sizes
        return ((matrix + matrix.T) / 2 * np.outer(relative, relative)).tolist()
