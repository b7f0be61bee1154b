"""Delays: the slopes by the states of each earlier time, and the roots λ of det(λ - Σ A_τ exp(-λ τ)) = 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from epictrl.analysis.dual import Array
from epictrl.errors import InputError
from epictrl.model.evaluation import subexpressions
from epictrl.model.functions import Past

Lags = Mapping[float, Array]
"""The matrix A_τ of each delay τ, and of 0."""

_LARGEST_DISCRETISATION = 1200


def without_past(
    expression: sp.Expr,
    states: Sequence[sp.Symbol] = (),
    earlier: Callable[[sp.Symbol, sp.Expr], sp.Expr] = lambda state, _: state,
    delay: sp.Expr = sp.S.Zero,
) -> sp.Expr:
    """The expression with each of the `states` replaced by `earlier(state, its delay)`. By default, as at rest."""
    pasts = [node for node in subexpressions([expression]) if isinstance(node, Past)]
    meanings = {node: without_past(node.args[0], states, earlier, delay + node.delay) for node in pasts}
    return expression.xreplace(meanings | {state: earlier(state, delay) for state in states})


def is_positive(lags: Lags) -> NDArray[np.bool_]:
    """For each state, whether no other state lowers it, and no state's past does."""
    present = lags[0.0] - np.diag(np.diag(lags[0.0]))
    return np.all([(present if delay == 0 else matrix) >= 0 for delay, matrix in lags.items()], axis=(0, 2))


def positive_root(lags: Lags) -> float:
    """The rightmost root of a positive system. It is real, and the one λ that is the growth rate of Σ A_τ exp(-λ τ)."""
    from scipy.optimize import brentq

    def excess(rate: float) -> float:
        matrix = sum(each * math.exp(min(-rate * delay, 200.0)) for delay, each in lags.items())
        return float(np.linalg.eigvals(matrix).real.max()) - rate

    # A delay slows growth and decay alike.
    undelayed = excess(0.0)
    return float(brentq(excess, 0.0, 1.001 * undelayed, xtol=1e-15)) if abs(undelayed) > 1e-14 else undelayed


def rightmost_roots(lags: Lags) -> NDArray[np.complex128]:
    """Some of the roots, which include all that do not decay.

    The history is held at Chebyshev points, which turns the system into an ordinary one (Breda, Maset and Vermiglio,
    2005). Of its eigenvalues, those are kept that solve the equation.
    """
    from scipy.interpolate import BarycentricInterpolator

    size, longest = len(lags[0.0]), max(delay for delay, matrix in lags.items() if matrix.any() or not delay)
    if longest == 0:
        return np.linalg.eigvals(lags[0.0]).astype(complex)
    # No root that does not decay is larger than this.
    bound = float(np.abs(np.linalg.eigvals(sum(np.abs(each) for each in lags.values()))).max())
    count = 20 + math.ceil(bound * longest)
    if size * count > _LARGEST_DISCRETISATION:
        raise InputError(
            "The delays are too long beside the plant's rates to judge its stability. Simulate it instead."
        )
    times = longest * (np.cos(np.linspace(0, np.pi, count)) - 1) / 2
    weights = (-1.0) ** np.arange(count) * np.where(np.isin(np.arange(count), (0, count - 1)), 0.5, 1.0)
    basis = BarycentricInterpolator(times, np.eye(count), wi=weights)
    ordinary = np.kron(basis.derivative(times), np.eye(size))
    ordinary[:size] = sum(np.kron(basis(-delay), matrix) for delay, matrix in lags.items() if delay <= longest)

    def solves(root: complex) -> bool:
        if root.real >= 0 and abs(root) <= bound:  # the points resolve these, though a multiple one only roughly
            return True
        if root.real * longest < -30:
            return False
        terms = sum(matrix * np.exp(-root * delay) for delay, matrix in lags.items() if delay <= longest)
        return bool(np.abs(np.linalg.eigvals(terms) - root).min() <= 1e-6 * (abs(root) + bound))

    return np.array(list(filter(solves, np.linalg.eigvals(ordinary))), complex)
