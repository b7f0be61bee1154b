"""The matrix inequalities (5.7) and (5.8) of Zhang and Wu (2023), for any number of rules, inputs and noises.

With M = A_i Y_j + B K_j and He(M) = M + Mᵀ,

           | He(M) + 2a P_i - Σ_k Φ_k (P_k + X)   *            *    |
    Θ_ij = | P_i - Y_i + η Mᵀ                     -η He(Y_i)   *    |        P_i + X >= 0.
           | C_jk P_i                             0            -P_i |

The last row and column come once for each noise k, and a is a decay rate, 0 in the paper. Σ λ_i λ_j Θ_ij is negative
definite if each Θ_ii is, and each Θ_ii/(r - 1) + (Θ_ij + Θ_ji)/2 (Tuan, Apkarian, Narikiyo and Yamamoto's relaxation,
which for r = 2 rules is (5.8)). The same code builds the matrices from fractions and from a solver's variables.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epictrl.controllers.fuzzy.model import TakagiSugeno
from epictrl.exact.definiteness import is_positive_definite, is_positive_semidefinite
from epictrl.exact.rationals import rational, rationals
from epictrl.loop.law import Array

Blocks = dict[tuple[Any, Any], Any]
"""The lower triangle of a symmetric matrix, by the names of its rows and columns. What is left out is zero."""


@dataclass(frozen=True)
class Unknowns:
    """K_i, Y_i, P_i and X. With `phi` None the P_i are equal and X = -P, so that Φ drops out."""

    K: Any
    Y: Any
    P: Any
    X: Any
    eta: Any
    phi: Sequence[Any] | None


def theta(A: Any, B: Any, C: Any, unknowns: Unknowns, i: int, j: int, rate: Any = 0) -> Blocks:
    K, Y, P, eta = unknowns.K, unknowns.Y, unknowns.P, unknowns.eta
    M = A[i] @ Y[j] + B @ K[j]
    first = M + M.T + 2 * rate * P[i] if rate else M + M.T
    for k, phi in enumerate(unknowns.phi or ()):
        first = first - phi * (P[k] + unknowns.X)
    blocks: Blocks = {("x", "x"): first, ("slack", "x"): P[i] - Y[i] + eta * M.T}
    blocks["slack", "slack"] = -eta * (Y[i] + Y[i].T)
    for k, noise in enumerate(C[j]):
        blocks |= {(k, "x"): noise @ P[i], (k, k): -P[i]}
    return blocks


def assemble(blocks: Blocks, stack: Callable[..., Any], scales: Mapping[Any, float] | None = None) -> Any:
    """The whole matrix, with the named rows and columns multiplied by their `scales`."""
    sizes = {row: block.shape[0] for (row, column), block in blocks.items() if row == column}

    def entry(row: Any, column: Any) -> Any:
        if (row, column) not in blocks and (column, row) not in blocks:
            return np.zeros((sizes[row], sizes[column]), dtype=int)
        block = blocks[row, column] if (row, column) in blocks else blocks[column, row].T
        factor = scales.get(row, 1) * scales.get(column, 1) if scales else 1
        return block if factor == 1 else factor * block

    return stack([[entry(row, column) for column in sizes] for row in sizes])


def relaxed(matrix: Callable[[int, int], Any], rules: int, *, shared: bool) -> Iterator[Any]:
    """The matrices that must be negative definite. If P and Y are `shared` by all rules, the Θ_ii imply the rest."""
    diagonal = [matrix(i, i) for i in range(rules)]
    yield from diagonal
    for i, j in () if shared else itertools.combinations(range(rules), 2):
        mixed = (rules - 1) * (matrix(i, j) + matrix(j, i))
        yield (2 * diagonal[i] + mixed) / (2 * (rules - 1))
        yield (2 * diagonal[j] + mixed) / (2 * (rules - 1))


def holds_exactly(model: TakagiSugeno, found: Unknowns, rate: float = 0.0) -> bool:
    """Whether these floats satisfy the theorem's inequalities, in rational arithmetic."""
    arrays: list[Array] = [found.K, found.Y, found.P, found.X]
    if not all(np.isfinite(each).all() for each in arrays):
        return False
    A, B, C = map(rationals, (model.A, model.B, model.C))
    K, Y, P, X = map(rationals, arrays)
    exact = Unknowns(K, Y, P, X, rational(found.eta), found.phi and list(map(rational, found.phi)))
    common = all(np.array_equal(each, P[0]) for each in P)
    if not (all(is_positive_semidefinite(each + X) for each in P) if found.phi else common):
        return False

    def matrix(i: int, j: int) -> Any:
        return rationals(assemble(theta(A, B, C, exact, i, j, rational(rate)), np.block))

    inequalities = relaxed(matrix, model.rules, shared=common and all(np.array_equal(each, Y[0]) for each in Y))
    return all(map(is_positive_definite, P)) and all(is_positive_definite(-each) for each in inequalities)
