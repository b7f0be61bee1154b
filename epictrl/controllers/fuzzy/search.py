"""The search for a sliding-mode certificate. Nothing here is trusted: `proof.check` decides."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from epictrl.certificates.certificate import NotProved
from epictrl.certificates.exact import rational, round_down
from epictrl.certificates.lmi import solve
from epictrl.controllers.fuzzy.loop import Loop, Multipliers, Vertex, closed_loop, forms
from epictrl.controllers.fuzzy.program import Units
from epictrl.controllers.fuzzy.proof import Subject, check_state, read_subject
from epictrl.controllers.fuzzy.rest import exact_rest
from epictrl.model import Plant
from epictrl.simulation.law import Array

if TYPE_CHECKING:
    from epictrl.controllers.fuzzy.controller import FuzzySlidingMode

_SHARES_OF_RATE = {True: (0.5, 0.2, 0.05, 0.01), False: (0.95, 0.75, 0.5, 0.2, 0.05, 0.01)}
"""Of the slowest vertex's rate, by whether the loop is forced: a faster rate would then cost a larger bound."""
_MARGINS = (1e-6, 1e-4, 1e-2)
_COMMAND_DEVIATIONS = 4


@dataclass(frozen=True)
class Estimate:
    """From the loop frozen at its vertices: the slowest and fastest rates, and typical sizes of ξ and of the commands."""

    slowest: float
    fastest: float
    sizes: Array
    commands: Array


def find_evidence(
    controller: "FuzzySlidingMode", plant: Plant, region: Any, uncertain: Any, solver: str | None
) -> dict[str, Any]:
    model = controller.model
    evidence = {"region": region, "uncertain": uncertain, "centre": {} if uncertain else exact_rest(model, plant)}
    subject = read_subject(controller, plant, evidence)
    loop = closed_loop(controller, subject.form, [Fraction(1)] * len(model.inputs))
    estimate = _estimate(controller, loop)
    passed = _passed_shares(plant, subject, estimate)
    if min(passed) < 1:
        loop = closed_loop(controller, subject.form, list(map(rational, passed)))
    scaled = _Scaled(controller, loop, estimate)
    for rate in _rates(estimate.slowest, controller.decay_rate, loop.is_forced):
        proofs = {}
        for j, name in enumerate(model.states):
            if (proof := scaled.prove(j, rate, solver)) is None:
                break
            proofs[name] = proof
        else:
            return evidence | {"passed": passed, "decay_rate": rate, "states": proofs}
    if min(passed) < 1:
        raise NotProved(
            "The input's bounds will often cut the command, and no Lyapunov function was found that allows for it. "
            "Choose a set point whose steady input lies further inside the bounds, widen them, or narrow the region."
        )
    raise NotProved(
        "No common Lyapunov function for the state and the sliding variable passed the exact check. Narrow the region"
        f"{' or the uncertain ranges' if uncertain else ''}, or design with a decay_rate or larger gains."
    )


def _rates(slowest: float, wanted: float, forced: bool) -> Iterator[float]:
    rates = {round_down(share * slowest, 3) for share in _SHARES_OF_RATE[forced]}
    yield from sorted(rates | ({wanted} if 0 < wanted < slowest else set()), reverse=True)


def _passed_shares(plant: Plant, subject: Subject, estimate: Estimate) -> list[float]:
    """The least share of its command that each input's bounds pass, over the commands that the loop will give.

    A proof that stopped at a bound which paths meet all the time would be true, and of no use.
    """
    shares = []
    for name, size in zip(plant.inputs, estimate.commands, strict=True):
        room = min(abs(end - float(subject.centre[name])) for end in plant.bounds[name])
        reach = _COMMAND_DEVIATIONS * size
        shares.append(1.0 if room > reach else round_down(room / reach, 2) if room else 0.0)
    return shares


def _estimate(controller: "FuzzySlidingMode", loop: Loop) -> Estimate:
    x, s, y, one = (loop.parts[name].astype(float) for name in ("x", "s", "y", "one"))
    n, size = len(x), len(x) + len(s)
    units = Units.of(controller.model)
    typical = np.append(units.states, np.abs(controller.model.G) @ units.states)
    constant = one.sum(axis=0)
    slowest, fastest, squares, commands = math.inf, 0.0, [], []
    for vertex in loop.vertices:
        # ζ as a function of ξ / typical, with no switching term and no bound.
        lift = np.vstack([x + np.linalg.solve(-vertex.link.astype(float) @ y.T, np.eye(n)).T @ y, s]).T * typical
        drift, *noises = (each.astype(float) / typical[:, None] for each in (vertex.drift, *vertex.noises))
        A, identity = drift @ lift, np.eye(size)
        moments = np.kron(A, identity) + np.kron(identity, A) + sum(np.kron(N @ lift, N @ lift) for N in noises)
        slowest = min(slowest, -np.linalg.eigvals(moments).real.max() / 2)
        fastest = max(fastest, np.abs(np.linalg.eigvals(A)).max())
        if not slowest > 1e-9 * fastest:
            raise NotProved(
                "At a vertex of the region the loop is not stable in mean square, so no quadratic Lyapunov function "
                "covers it. Narrow the region or the uncertain ranges, or design for them."
            )
        offset = np.linalg.solve(A, drift @ constant)
        forcing = sum((np.outer(N @ constant, N @ constant) for N in noises), np.zeros_like(A))
        square = np.outer(offset, offset) - np.linalg.solve(moments, forcing.ravel()).reshape(size, size)
        command = vertex.command.astype(float) @ lift
        squares.append(np.diag(square))
        commands.append(np.diag(command @ square @ command.T))
    sizes = np.sqrt(np.abs(np.max(squares, axis=0)))
    level = sizes.max() or (controller.rho / slowest / typical[-1] if loop.is_forced else 1.0)
    sizes = np.maximum(sizes, 1e-2 * level) if sizes.any() else np.full(size, level)
    return Estimate(float(slowest), float(fastest), sizes * typical, np.sqrt(np.abs(np.max(commands, axis=0))))


class _Scaled:
    """The loop in floats, in units in which ζ and the rates are near 1."""

    def __init__(self, controller: "FuzzySlidingMode", loop: Loop, estimate: Estimate) -> None:
        self.loop, self.sizes = loop, estimate.sizes
        self.speed = math.sqrt(estimate.slowest * estimate.fastest)
        x, s, y, w, q, one = (part.astype(float) for part in loop.parts.values())
        n = len(x)
        switching = self.sizes[n:] * self.speed
        if loop.is_forced:
            switching = np.minimum(switching, controller.rho)
        # y is nearly Y⁻¹x for the mean Y, so its own coordinate is what remains.
        inverse = np.linalg.inv(controller.Y.mean(axis=0)) * self.sizes[:n]
        self.lift = x.T * self.sizes[:n] @ x + y.T @ inverse @ (x + y) + s.T * self.sizes[n:] @ s + one.T @ one
        self.lift += (w.T * switching[: len(w)]) @ w + q.T @ q * self.speed * self.sizes[n:].max()
        self.state, self.one = np.vstack([x, s]), one
        facts = [[self.lift.T @ each.astype(float) @ self.lift for each in vertex.facts] for vertex in loop.vertices]
        self.fact_sizes = np.array([np.abs(each).max() for each in facts[0]])

        def rows(matrix: Any) -> Array:
            return matrix.astype(float) @ self.lift / self.sizes[: len(matrix), None]

        self.vertices = [
            Vertex(
                drift=rows(vertex.drift) / self.speed,
                noises=[rows(each) / self.speed**0.5 for each in vertex.noises],
                link=rows(vertex.link),
                facts=[each / size for each, size in zip(own, self.fact_sizes, strict=True)],
                command=vertex.command,
            )
            for vertex, own in zip(loop.vertices, facts, strict=True)
        ]

    def prove(self, j: int, rate: float, solver: str | None) -> dict[str, Any] | None:
        """The evidence for the least bound on state j at this rate, if it passes the exact check."""
        import cvxpy as cp

        size, width = self.state.shape
        a, n = rate / self.speed, len(self.vertices[0].link)
        P, theta = cp.Variable((size, size), symmetric=True), cp.Variable(nonneg=True)
        # The last number of each vector is c.
        numbers = [cp.Variable(len(self.fact_sizes) + 1, nonneg=True) for _ in range(2)]
        multipliers = [Multipliers(cp.Variable((width, n)), each, each[-1]) for each in numbers]
        matrices = [m for v in self.vertices for m in forms(v, self.state, self.one, j, a, P, theta, multipliers)]
        bound = numbers[1][-1] + numbers[0][-1] / (2 * a)
        # Without a price the link's multipliers, and the weights of states that do not matter, would grow without end.
        tidy = cp.trace(P) + sum(cp.sum(cp.abs(each.link)) + cp.sum(each.facts) for each in multipliers) * 1e-2
        objective = cp.Minimize(bound + 1e-4 * tidy if self.loop.is_forced else bound + tidy)
        for margin in _MARGINS if self.loop.is_forced else _MARGINS[1:]:
            constraints = [each << -margin * np.eye(width) for each in matrices]
            if not solve(
                cp.Problem(objective, [*constraints, P >> margin * np.eye(size), 4.01 * a * theta <= 1]), solver
            ):
                return None
            proof = self._unscaled(j, P.value, theta.value, multipliers)
            try:
                check_state(self.loop, j, rational(rate), proof)
            except NotProved:
                continue
            return proof
        return None

    def _unscaled(self, j: int, P: Array, theta: Any, multipliers: list[Multipliers]) -> dict[str, Any]:
        """Form (ii) was divided by the square of x_j's size, and form (i) by that times the speed."""
        square = self.sizes[j] ** 2

        def restore(each: Multipliers, weight: float) -> dict[str, Any]:
            numbers = weight * np.maximum(each.facts.value, 0)
            link = weight * np.linalg.solve(self.lift.T, each.link.value) / self.sizes[: each.link.shape[1]]
            facts = numbers[:-1] / self.fact_sizes
            return {"link": link.tolist(), "facts": facts.tolist(), "constant": float(numbers[-1])}

        return {
            "P": (square * (P + P.T) / 2 / np.outer(self.sizes, self.sizes)).tolist(),
            "theta": max(float(theta), 0.0) / self.speed,
            "multipliers": [restore(multipliers[0], square * self.speed), restore(multipliers[1], square)],
        }
