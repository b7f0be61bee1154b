"""The closed loop at the vertices of a region, and the quadratic forms of its certificate (docs/sliding-mode.md).

With ξ = (x, s) and ζ = (x, s, y, w, q, 1), where y = Y(λ)⁻¹x, w is the switching term and q what the bounds cut off,

    dξ = D ζ dt + Σ_k N_k ζ dW_k,        R ζ = x - Y(λ) y = 0,        ζᵀ Q ζ >= 0 for each of the `facts` Q.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.controllers.fuzzy.sector import Deviations
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, identity, rational, rationals, zeros
from epictrl.exact.vertices import embed

if TYPE_CHECKING:
    from epictrl.controllers.fuzzy.controller import FuzzySlidingMode

MAX_VERTICES = 256


@dataclass(frozen=True)
class Vertex:
    """D, the N_k, R and the Q at one vertex; and the command u - u* before the bounds, as a matrix on ζ."""

    drift: Exact
    noises: Sequence[Exact]
    link: Exact
    facts: Sequence[Exact]
    command: Exact


@dataclass(frozen=True)
class Loop:
    """`parts` holds the rows of the identity that pick x, s, y, w, q and "one" out of ζ. Some may have no rows."""

    parts: Mapping[str, Exact]
    vertices: Sequence[Vertex]

    @property
    def state(self) -> Exact:
        """ξ."""
        return np.vstack([self.parts["x"], self.parts["s"]])

    @property
    def is_forced(self) -> bool:
        """Whether anything drives the loop at the set point, so that ζ has its last entry."""
        return len(self.parts["one"]) > 0


@dataclass(frozen=True)
class Signs:
    """x_i >= 0 for each compartment i that is `empty` at the set point; and q_j has the sign `excess[j]`."""

    empty: Sequence[int]
    excess: Mapping[int, int]


@dataclass(frozen=True)
class Multipliers:
    """M(ζ) - c, as numbers or as a solver's variables."""

    link: Any
    facts: Any
    constant: Any


@dataclass(frozen=True)
class Witness:
    """V = ξᵀPξ falls at twice the decay rate. W = ξᵀQξ, which is at least x_j², follows it with the time constant θ."""

    P: Any
    Q: Any
    theta: Any
    multipliers: Sequence[Multipliers]


def forms(vertex: Vertex, state: Any, one: Any, rate: Any, witness: Witness) -> Iterator[Any]:
    """The matrices of L V + 2aV - c + M(ζ) and θ L W + W - V - c′ + M′(ζ), which must be negative definite."""

    def growth(matrix: Any) -> Any:
        cross = state.T @ (matrix @ vertex.drift)
        return sum((noise.T @ matrix @ noise for noise in vertex.noises), cross + cross.T)

    V, W = (state.T @ each @ state for each in (witness.P, witness.Q))
    bare = (growth(witness.P) + 2 * rate * V, witness.theta * growth(witness.Q) + W - V)
    for form, each in zip(bare, witness.multipliers, strict=True):
        tie = each.link @ vertex.link
        form = sum((each.facts[k] * fact for k, fact in enumerate(vertex.facts)), form + tie + tie.T)
        yield form - each.constant * (one.T @ one) if len(one) else form


def closed_loop(controller: "FuzzySlidingMode", form: Deviations, passed: Sequence[Fraction], signs: Signs) -> Loop:
    """The loop while the bounds pass at least the share `passed` of each input's command."""
    model = controller.model
    corners = _corners(model, form)
    n, m = model.B.shape
    rho, smoothing = rational(controller.rho), rational(controller.smoothing)
    cut = [j for j in range(m) if passed[j] < 1]
    forced = any(r.any() or noise[:, n].any() for (_, _, r, noise), _ in corners) or bool(rho and not smoothing)
    sizes = {"x": n, "s": m, "y": n, "w": m if rho else 0, "q": len(cut), "one": int(forced)}
    rows = np.split(identity(sum(sizes.values())), np.cumsum(list(sizes.values()))[:-1])
    x, s, y, w, q, one = rows

    reaching = -rational(controller.reaching_gain) * s - (w if rho else 0)
    excess = identity(m)[:, cut] @ q if cut else 0
    switching = [rho * _product(s, w) - smoothing * w.T @ w] if rho else []
    switching += [rho**2 * one.T @ one - w.T @ w] if rho and forced else []
    signed = [
        signs.excess[j] * _product(q[[k]], x[[i]]) for k, j in enumerate(cut) if j in signs.excess for i in signs.empty
    ]
    G, gains, links, modelled = map(rationals, (model.G, controller.K, controller.Y, model.G @ model.A))

    def vertex(matrices: Sequence[Exact], weights: Exact) -> Vertex:
        A, B, r, noise = matrices
        K, Y, GA = (np.tensordot(weights, each, axes=1) for each in (gains, links, modelled))
        command = K @ y + reaching
        constant = one if forced else zeros(1, x.shape[1])
        drift = A @ x + B @ (command - excess) + r @ constant
        noises = [each @ np.vstack([x, constant]) for each in noise.reshape(-1, n, n + 1)]
        bounds = [_product(q[[k]], (1 - passed[j]) * command[[j]] - q[[k]]) for k, j in enumerate(cut)]
        return Vertex(
            drift=np.vstack([drift, G @ drift - (GA @ x + K @ y - excess)]),
            noises=[np.vstack([each, G @ each]) for each in noises],
            link=x - Y @ y,
            facts=switching + signed + bounds,
            command=command,
        )

    return Loop(dict(zip(sizes, rows, strict=True)), [vertex(*corner) for corner in corners])


def _product(left: Exact, right: Exact) -> Exact:
    """The symmetric matrix of (left ζ)·(right ζ)."""
    return (left.T @ right + right.T @ left) / 2


def _corners(model: TakagiSugeno, form: Deviations) -> list[tuple[Sequence[Exact], Exact]]:
    """The plant's matrices and the controller's memberships at each vertex."""
    corners = _with_memberships(model, form) if model.memberships else _with_premises(model, form)
    corners = list(itertools.islice(corners, MAX_VERTICES + 1))
    if len(corners) > MAX_VERTICES:
        raise NotProved(f"The loop has more than {MAX_VERTICES} vertices, which is too large. Fix some parameters.")
    return corners


def _with_memberships(model: TakagiSugeno, form: Deviations) -> Any:
    for name, ends in model.sector.items():
        reach = form.box.enclose(model.parse(name))
        if reach & Interval.of(ends) != reach:
            raise NotProved(f"Given memberships hold only in the sector. Keep the region of {name} within {ends}.")
    # The law takes the last membership as what the others leave of 1.
    others = [model.parse(text) for text in model.memberships[:-1]]
    for *matrices, weights in embed([*form.matrices, sp.Matrix([*others, 1 - sp.Add(*others)])], form.box).vertices:
        yield matrices, weights[:, 0]


def _with_premises(model: TakagiSugeno, form: Deviations) -> Any:
    """A premise that the plant shares moves with the plant's. Any other ranges freely, which is safe but less sharp."""
    embedding = embed(form.matrices, form.box)
    unshared = {form.formula(premise): k for k, premise in enumerate(embedding.premises)}
    sources = []
    for text, low, high in model.premises:
        premise, own = model.parse(text), Interval.of((low, high))
        k = unshared.pop(premise, None)
        shared = k is not None and embedding.bounds[k] & own == embedding.bounds[k]
        reach = form.box.enclose(premise)
        free = sorted({min(max(end, own.low), own.high) for end in (reach.low, reach.high)})
        sources.append((k if shared else None, free, own))
    places = itertools.product(*((bounds.low, bounds.high) for bounds in embedding.bounds))
    for place, matrices in zip(places, embedding.vertices, strict=True):
        for values in itertools.product(*(free if k is None else [place[k]] for k, free, _ in sources)):
            weights = rationals([1])
            for value, (_, _, own) in zip(values, sources, strict=True):
                share = (value - own.low) / (own.high - own.low)
                weights = np.kron(weights, rationals([share, 1 - share]))
            yield matrices, weights
