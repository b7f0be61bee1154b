"""The closed loop at the vertices of a region.

With ξ = (x, s) and ζ = (x, s, y, w, q, 1), where y = Y(λ)⁻¹x, w is the switching term and q what the bounds cut off,

    dξ = D ζ dt + Σ_k N_k ζ dW_k,        R ζ = x - Y(λ) y = 0,        ζᵀ Q ζ >= 0 for each of the `facts` Q.

An affine law is the case with one rule, Y = I, and no s or w.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import sympy as sp

from epictrl.certificates.check.theorems.set_point.deviations import Deviations
from epictrl.certificates.check.theorems.set_point.regulation import Regulation
from epictrl.exact.intervals import Interval
from epictrl.exact.obstacles import NotProved
from epictrl.exact.rationals import Exact, identity, rational, rationals, zeros
from epictrl.exact.vertices import embed
from epictrl.loop.sliding.memberships import Memberships

MAX_VERTICES = 256

Corner = tuple[Sequence[Exact], Exact]
"""The plant's matrices and the law's memberships."""


@dataclass(frozen=True)
class Vertex:
    """D, the N_k, R and the Q at one vertex; and the command u - u* before the bounds, as a matrix on ζ."""

    drift: Exact
    noises: Sequence[Exact]
    link: Exact
    facts: Sequence[Exact]
    command: Exact


@dataclass(frozen=True)
class Polytope:
    """Attributes:
    parts: The rows of the identity that pick x, s, y, w, q and "one" out of ζ. Some may have no rows.
    state: The rows that pick what moves by the vertices' drift and noises: ξ, or (ξ, 1).
    """

    parts: Mapping[str, Exact]
    state: Exact
    vertices: Sequence[Vertex]

    @property
    def has_constant(self) -> bool:
        """Whether ζ has its last entry. Unless that is asked for, only if the loop is driven at the set point."""
        return len(self.parts["one"]) > 0

    @property
    def is_noisy(self) -> bool:
        return any(noise.any() for vertex in self.vertices for noise in vertex.noises)

    @property
    def noise_persists(self) -> bool:
        """Whether there is noise at the set point itself."""
        return self.has_constant and any(noise[:, -1].any() for vertex in self.vertices for noise in vertex.noises)

    def knowing(self, fact: Exact) -> "Polytope":
        return replace(self, vertices=[replace(each, facts=[*each.facts, fact]) for each in self.vertices])


def polytope_of(regulation: Regulation, passed: Sequence[Fraction], *, off_centre: bool = False) -> Polytope:
    """The loop while the bounds pass at least the share `passed` of each command. `off_centre` adds 1 to its state."""
    mode, corners = regulation.mode, _corners(regulation)
    n, m = len(regulation.states), len(regulation.bounds)
    rho, smoothing = (rational(mode.rho), rational(mode.smoothing)) if mode else (0, 0)
    cut = [j for j in range(m) if passed[j] < 1]
    forced = any(r.any() or noise[:, n].any() for (_, _, r, noise), _ in corners) or bool(rho and not smoothing)
    sizes = {
        "x": n,
        "s": m if mode else 0,
        "y": n,
        "w": m if rho else 0,
        "q": len(cut),
        "one": int(forced or off_centre),
    }
    rows = np.split(identity(sum(sizes.values())), np.cumsum(list(sizes.values()))[:-1])
    x, s, y, w, q, one = rows
    nothing = zeros(1, x.shape[1])
    constant, still = one if len(one) else nothing, [nothing] * off_centre

    excess = identity(m)[:, cut] @ q if cut else 0
    switching = [rho * product(s, w) - smoothing * w.T @ w] if rho else []
    switching += [rho**2 * one.T @ one - w.T @ w] if rho and len(one) else []
    signs = regulation.signs_of_excess()
    signed = [signs[j] * product(q[[k]], x[[i]]) for k, j in enumerate(cut) if j in signs for i in regulation.empty]
    gains, links = map(rationals, (mode.K, mode.Y) if mode else ([regulation.gain], [identity(n)]))

    def vertex(matrices: Sequence[Exact], weights: Exact) -> Vertex:
        A, B, r, noise = matrices
        K, Y = (np.tensordot(weights, each, axes=1) for each in (gains, links))
        command = K @ y - (rational(mode.reaching_gain) * s if mode else 0) - (w if rho else 0)
        drift = A @ x + B @ (command - excess) + r @ constant
        noises = [each @ np.vstack([x, constant]) for each in noise.reshape(-1, n, n + 1)]
        if mode:
            G, GA = rationals(mode.G), np.tensordot(weights, rationals(mode.GA), axes=1)
            drift = np.vstack([drift, G @ drift - (GA @ x + K @ y - excess)])
            noises = [np.vstack([each, G @ each]) for each in noises]
        bounds = [product(q[[k]], (1 - passed[j]) * command[[j]] - q[[k]]) for k, j in enumerate(cut)]
        return Vertex(
            drift=np.vstack([drift, *still]),
            noises=[np.vstack([each, *still]) for each in noises],
            link=x - Y @ y,
            facts=switching + signed + bounds,
            command=command,
        )

    state = np.vstack([x, s, one] if off_centre else [x, s])
    return Polytope(dict(zip(sizes, rows, strict=True)), state, [vertex(*corner) for corner in corners])


def product(left: Exact, right: Exact) -> Exact:
    """The symmetric matrix of (left ζ)·(right ζ)."""
    return (left.T @ right + right.T @ left) / 2


def _corners(regulation: Regulation) -> list[Corner]:
    schedule = regulation.mode.memberships if regulation.mode else Memberships((), {}, (), ())
    blended = _with_memberships if schedule.given else _with_premises
    corners = list(itertools.islice(blended(schedule, regulation.form), MAX_VERTICES + 1))
    if len(corners) > MAX_VERTICES:
        raise NotProved(f"The loop has more than {MAX_VERTICES} vertices, which is too large. Fix some parameters.")
    return corners


def _with_memberships(schedule: Memberships, form: Deviations) -> Iterator[Corner]:
    for name, ends in schedule.sector.items():
        reach = form.box.enclose(schedule.parse(name))
        if reach & Interval.of(ends) != reach:
            raise NotProved(f"Given memberships hold only in the sector. Keep the region of {name} within {ends}.")
    # The law takes the last membership as what the others leave of 1.
    others = [schedule.parse(text) for text in schedule.given[:-1]]
    for *matrices, weights in embed([*form.matrices, sp.Matrix([*others, 1 - sp.Add(*others)])], form.box).vertices:
        yield matrices, weights[:, 0]


def _with_premises(schedule: Memberships, form: Deviations) -> Iterator[Corner]:
    """A premise that the plant shares moves with the plant's. Any other ranges freely, which is safe but less sharp."""
    embedding = embed(form.matrices, form.box)
    unshared = {form.formula(premise): k for k, premise in enumerate(embedding.premises)}
    sources = []
    for text, low, high in schedule.premises:
        premise, own = schedule.parse(text), Interval.of((low, high))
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
