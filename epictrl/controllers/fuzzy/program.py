"""The theorem's inequalities as a semidefinite program, in units in which states, inputs and rates are near 1.

The feasible set is a cone, so a design needs an objective. More rows, by Schur's complement, make V = xᵀP⁻¹x satisfy

    L V + 2a V + |H x|² + p |u|² <= c

along the sliding motion. Then c bounds the long-run mean of |H x|² + p |u|², and it is minimised.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epictrl.certificates.search.lmi import solve
from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.controllers.fuzzy.theorem import Blocks, Unknowns, assemble, relaxed, theta
from epictrl.controllers.fuzzy.units import Units
from epictrl.loop.law import Array

_MOST_RULES_WITH_OWN_Y = 4
_TRANSIENT_WEIGHT = 1e-3
_EXCESS_PENALTY = 100.0
_LEAST_SUM = 1e-6


@dataclass(frozen=True)
class Solution:
    """The unknowns in the plant's units, and the solver's objective."""

    unknowns: Unknowns
    objective: float


class Program:
    """One set of variables for the inequalities at this η, Φ and decay rate. `K` and `Y` may be fixed."""

    def __init__(
        self,
        model: TakagiSugeno,
        units: Units,
        eta: float,
        phi: Sequence[float] | None,
        rate: float,
        solver: str | None,
        fixed: tuple[Array, Array] | None = None,
    ) -> None:
        import cvxpy as cp

        self.units, self.eta, self.phi, self.rate, self.solver = units, eta, phi, rate / units.rate, solver
        (n, m), rules, size = model.B.shape, model.rules, units.states
        self.A, self.C = (each * size / size[:, None] for each in (model.A / units.rate, model.C / units.rate**0.5))
        self.B, self.d = model.B * units.inputs / size[:, None] / units.rate, model.d / size

        def each_rule(make: Any, own: bool) -> list[Any]:
            return [make() for _ in range(rules)] if own else [make()] * rules

        # With a common P and a constant B, a shared Y loses nothing as η falls, and needs r inequalities, not r².
        self.shared = phi is None and fixed is None and rules > _MOST_RULES_WITH_OWN_Y
        # A large |Φ| pins each P_i + X near 0, so the variables are these sums, magnified.
        common, magnified = cp.Variable((n, n), symmetric=True), max(1.0, -min(phi or [0.0]) / units.rate)
        self._sums = [cp.Variable((n, n), symmetric=True) for _ in phi or ()]
        self.X, self.P = -common, [common + each / magnified for each in self._sums] or [common] * rules
        self.K: Any
        self.Y: Any
        self.K, self.Y = fixed or (
            each_rule(lambda: cp.Variable((m, n)), True),
            each_rule(lambda: cp.Variable((n, n)), not self.shared),
        )
        self._problems: dict[bool, Any] = {}

    def inequalities(self, extra: Any = None, margin: Any = 0.0, *, balanced: bool = True) -> list[Any]:
        """(5.7) and (5.8), with the blocks `extra(i, j)` added to each Θ_ij."""
        import cvxpy as cp

        phi = self.phi and [each / self.units.rate for each in self.phi]
        unknowns = Unknowns(self.K, self.Y, self.P, self.X, self.eta * self.units.rate, phi)
        scales = {"slack": unknowns.eta**-0.5} if balanced else None

        def matrix(i: int, j: int) -> Any:
            blocks = theta(self.A, self.B, self.C, unknowns, i, j, self.rate)
            return assemble(blocks | (extra(i, j) if extra else {}), cp.bmat, scales)

        negative = relaxed(matrix, len(self.A), shared=self.shared)
        shifted = [each >> _LEAST_SUM * np.eye(len(self.B)) for each in self._sums]
        return shifted + [each + margin * np.eye(each.shape[0]) << 0 for each in negative]

    def widest_margin(self, *, normalised: bool = True) -> Solution | None:
        """The largest t with every Θ <= -t I and P_i >= t I; if `normalised`, with P_i <= I."""
        import cvxpy as cp

        margin, identity = cp.Variable(), np.eye(len(self.B))
        constraints = self.inequalities(margin=margin, balanced=normalised)
        constraints += [each >> margin * identity for each in self.P]
        constraints += [each << identity for each in self.P if normalised]
        return self._solved(cp.Problem(cp.Maximize(margin), constraints))

    def aim(self, weights: Array) -> None:
        """Set the objective, with H = diag(weights) in scaled units."""
        import cvxpy as cp

        n, m = self.B.shape
        self._price = cp.Parameter(nonneg=True)
        cost, transient, noise = cp.Variable((1, 1)), cp.Variable((n, n), symmetric=True), np.linalg.norm(self.d)

        def extra(i: int, j: int) -> Blocks:
            effort = self._price * self.K[j]
            blocks: Blocks = {("z", "x"): np.diag(weights) @ self.P[i], ("z", "z"): -np.eye(n)}
            blocks |= {("u", "x"): effort, ("u", "slack"): self.eta * self.units.rate * effort, ("u", "u"): -np.eye(m)}
            if noise:
                blocks |= {(k, "one"): each[:, None] / noise for k, each in enumerate(self.d)} | {("one", "one"): -cost}
            return blocks

        self._constraints, distinct = self.inequalities(extra), self.P if self.phi else self.P[:1]
        self._constraints += [cp.bmat([[transient, np.eye(n)], [np.eye(n), each]]) >> 0 for each in distinct]
        # The mean of V over unit starts keeps P well conditioned, and is the whole cost where there is no noise.
        self._cost = cp.sum(cost) + _TRANSIENT_WEIGHT * cp.trace(transient) if noise else cp.trace(transient)

    def cheapest(self, price: float) -> Solution | None:
        """The least cost at this price of effort."""
        import cvxpy as cp

        self._price.value = price**0.5
        if False not in self._problems:
            self._problems[False] = cp.Problem(cp.Minimize(self._cost), self._constraints)
        return self._solved(self._problems[False])

    def cheapest_near(self, last: Solution, price: float, cap: float, reach: float) -> Solution | None:
        """The least cost with P within 1 ± `reach` times the last, and K_i Y_i⁻¹, linearised there, under the cap.

        K_i Y_i⁻¹ is F_i + Δ_i to first order, where K_i - F_i Y_i = Δ_i Y_i⁰. The cap may be passed, at a steep price.
        """
        import cvxpy as cp

        (n, m), size = self.B.shape, self.units.states
        if True not in self._problems:
            self._gains = [cp.Parameter((m, n)) for _ in self.K]
            self._links = [cp.Parameter((n, n)) for _ in self.K]
            self._trust = [cp.Parameter((n, n), symmetric=True) for _ in range(2)]
            self._penalty, excess = cp.Parameter(nonneg=True), cp.Variable(nonneg=True)
            limit = cap * size / self.units.inputs[:, None]
            near = [self.P[0] >> self._trust[0], self.P[0] << self._trust[1]]
            for K, Y, gain, link in zip(self.K, self.Y, self._gains, self._links, strict=True):
                change = cp.Variable((m, n))
                near += [K - gain @ Y == change @ link, cp.abs((gain + change) / limit) <= 1 + excess]
            self._problems[True] = cp.Problem(
                cp.Minimize(self._cost + self._penalty * excess), self._constraints + near
            )
        found, square = last.unknowns, np.outer(size, size)
        for K, Y, gain, link in zip(found.K, found.Y, self._gains, self._links, strict=True):
            gain.value, link.value = K @ np.linalg.inv(Y) * size / self.units.inputs[:, None], Y / square
        for side, bound in zip((-1, 1), self._trust, strict=True):
            bound.value = (1 + side * reach) * found.P[0] / square
        self._price.value, self._penalty.value = price**0.5, _EXCESS_PENALTY * last.objective
        solution = self._solved(self._problems[True])
        return solution and Solution(solution.unknowns, float(self._cost.value))

    def _solved(self, problem: Any) -> Solution | None:
        if not solve(problem, self.solver):
            return None
        size = self.units.states
        K, Y, P = (np.array([getattr(each, "value", each) for each in part]) for part in (self.K, self.Y, self.P))
        Y, P, X = (each * np.outer(size, size) for each in (Y, P, self.X.value))
        return Solution(Unknowns(K * np.outer(self.units.inputs, size), Y, P, X, self.eta, self.phi), problem.value)
