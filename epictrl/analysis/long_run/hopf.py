"""Centre-manifold reduction and stochastic averaging: Section 4 of Zhang and Wu (2023), derived for any plant.

Let the Jacobian A have the slow pair δ ± iω, with A q = λ q, p A = λ p, p·q = 1 and |q|² = 2. Near the equilibrium
x = x* + Re(z q) + O(|z|²), and r = |z| is the root-mean-square distance from x* over a turn. With B and C the second
and third derivatives of the drift, the invariant manifold gives dr/dt = δ r + a r³ (Kuznetsov's projection formula):

    a = Re p·[C(q, q, q̄) - 2 B(q, A⁻¹ B(q, q̄)) + B(q̄, (2iω - A)⁻¹ B(q, q))] / 8.

Noise k adds (b + m z + n z̄) dW to dz, with b = 2 p·g, m = p·G q and n = p·G q̄ for its value g and Jacobian G.
Itô's rule for r, averaged over a turn, gives the `AmplitudeEquation` with

    μ1 = 8 a,   μ2 = 8 δ + Σ (4 (Im m)² + 2 |n|²),   μ3 = Σ |b|²/2,   μ4 = Σ (8 (Re m)² + 4 |n|²).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epictrl.analysis.dual import Array, multilinear
from epictrl.analysis.equilibria.equilibrium import Equilibrium, equilibria
from epictrl.analysis.equilibria.newton import SteadyProblem
from epictrl.analysis.equilibria.totals import totals_of
from epictrl.analysis.linearization import Linearization, linearize, read_state
from epictrl.analysis.long_run.amplitude import AmplitudeEquation
from epictrl.analysis.system import IN_THE_RATES, Inputs, Mask, System, reachable
from epictrl.errors import InputError, warn
from epictrl.model import Plant
from epictrl.model.plant import Start, check_plant

Complex = NDArray[np.complex128]

_SLOW = 0.25


@dataclass(frozen=True, eq=False)
class HopfReduction:
    """A plant near an equilibrium with a complex pair, reduced to one equation for the amplitude.

    Attributes:
        state: The equilibrium x*.
        eigenvalue: δ + iω.
        mode: q, so that x = x* + r Re(exp(iθ) q) to first order; state j swings by r |q[j]|.
        amplitude: The averaged equation, with its boundaries, density and most likely amplitude.
        doubts: Why the reduction means little here; empty when it applies.
    """

    state: dict[str, float]
    eigenvalue: complex
    mode: dict[str, complex]
    amplitude: AmplitudeEquation
    doubts: tuple[str, ...]

    @property
    def valid(self) -> bool:
        return not self.doubts

    @property
    def most_likely(self) -> float | None:
        return self.amplitude.most_likely


def stochastic_hopf(
    plant: Plant,
    x0: Start | None = None,
    *,
    at: Start | Equilibrium | None = None,
    inputs: Inputs | None = None,
    time: float | None = None,
) -> HopfReduction:
    """Reduce the plant at the equilibrium `at`; by default, at the one whose complex pair is the least damped.

    Averaging needs the amplitude to change slowly beside the rotation and beside the other modes. Where it does not,
    the result lists its `doubts`, and a warning is given.
    """
    check_plant(plant).check_features("stochastic_hopf", *IN_THE_RATES)
    system = System(plant, inputs, time)
    if at is None:
        turning = [each for each in equilibria(plant, x0, inputs=inputs, time=time) if _turning(each.eigenvalues).any()]
        if not turning:
            raise InputError("No equilibrium of the plant has a complex pair of eigenvalues, so nothing oscillates.")
        at = min(turning, key=lambda each: _damping(each.eigenvalues).min())
    x = read_state(system, at)
    totals = totals_of(system, system.live)
    problem = SteadyProblem(system, totals, totals @ x)
    nearby = [root for root in problem.roots(x[None]) if np.allclose(root, x, 1e-3, 1e-6 * (np.abs(x).max() or 1))]
    if not nearby:
        raise InputError("The state `at` is not an equilibrium. Give one that equilibria(plant) returns.")
    reduction = _reduce(problem, nearby[0], linearize(plant, nearby[0], inputs, time=time))
    if reduction.doubts:
        warn(f"The Hopf reduction means little at this equilibrium. {' '.join(reduction.doubts)}")
    return reduction


def _turning(spectrum: Complex) -> Mask:
    # Rounding splits a double real eigenvalue into a pair with an imaginary part of about 1e-8.
    return spectrum.imag > 1e-6 * np.abs(spectrum)


def _damping(spectrum: Complex) -> Array:
    turning = _turning(spectrum)
    return np.where(turning, np.abs(spectrum.real) / np.where(turning, spectrum.imag, 1), np.inf)


def _reduce(problem: SteadyProblem, x: Array, linear: Linearization) -> HopfReduction:
    from scipy.linalg import eig

    system, kept = problem.system, problem.kept
    matrix, basis = problem.tangent(x)
    spectrum, left, right = eig(matrix, left=True)
    if not _turning(spectrum).any():
        raise InputError("The eigenvalues at this equilibrium are all real, so nothing oscillates about it.")
    pair = int(np.argmin(_damping(spectrum)))
    value = complex(spectrum[pair])
    q = basis @ right[:, pair]
    q *= np.sqrt(2) / np.linalg.norm(q) * np.exp(-1j * np.angle(q[np.argmax(np.abs(q))]))
    p = np.zeros(len(x), dtype=complex)
    p[kept] = left[:, pair].conj() / (left[:, pair].conj() @ q[kept])

    def derivative(*directions: Complex) -> NDArray[Any]:
        return multilinear(system.drift, system.fixed, system.symbols, x, *directions)

    def response(frequency: float, forcing: Complex) -> Complex:
        return basis @ np.linalg.lstsq(1j * frequency * np.eye(len(matrix)) - matrix, forcing[kept])[0]

    cubic = derivative(q, q, q.conj()) + 2 * derivative(q, response(0, derivative(q, q.conj())))
    cubic = cubic + derivative(q.conj(), response(2 * value.imag, derivative(q, q)))
    b, m, n = 2 * p @ linear.noise, linear.noise_A @ q @ p, linear.noise_A @ q.conj() @ p
    mu1 = float((p @ cubic).real)
    amplitude = AmplitudeEquation(
        mu1=mu1 if abs(mu1) > 1e-12 * (np.abs(p) @ np.abs(cubic)) else 0.0,
        mu2=8 * value.real + float((4 * m.imag**2 + 2 * np.abs(n) ** 2).sum()),
        mu3=float((np.abs(b) ** 2).sum() / 2),
        mu4=float((8 * m.real**2 + 4 * np.abs(n) ** 2).sum()),
    )
    doubts = _doubts(amplitude, value, _gap(problem, matrix, p, value))
    if amplitude.most_likely and (amplitude.most_likely * np.abs(q) > 0.5 * x)[system.non_negative & (x > 0)].any():
        doubts.append("The likeliest swing empties more than half of a compartment, so it is not small.")
    mode = dict(zip(system.names, q.tolist(), strict=True))
    return HopfReduction(system.state(x), value, mode, amplitude, tuple(doubts))


def _gap(problem: SteadyProblem, matrix: Array, p: Complex, value: complex) -> float:
    """The slowest decay among the other modes of the states that can act on the pair."""
    reads = problem.system.reads | (problem.totals.T @ problem.totals != 0) & ~problem.kept[:, None]
    acting = reachable(reads)[np.abs(p) > 1e-10 * np.abs(p).max()].any(axis=0)[problem.kept]
    others = list(np.linalg.eigvals(matrix[np.ix_(acting, acting)]))
    for own in (value, value.conjugate()):
        others.remove(min(others, key=lambda each: abs(each - own)))
    return float(min((-each.real for each in others), default=np.inf))


def _doubts(amplitude: AmplitudeEquation, value: complex, gap: float) -> list[str]:
    doubts = []
    if abs(value.real) > _SLOW * value.imag:
        doubts.append(
            f"It is too far from a Hopf point: the pair is {value.real:.4g} ± {value.imag:.4g}i, and averaging needs a "
            f"real part under {_SLOW:g} of the imaginary part."
        )
    square = (amplitude.most_likely or 0.0) ** 2
    pace = max(abs(value.real), abs(amplitude.mu1) * square / 8, amplitude.mu4 / 8)
    if not doubts and pace > _SLOW * value.imag:
        doubts.append("The noise is so strong that the amplitude changes much within one turn.")
    if gap <= 0:
        doubts.append("Another mode does not decay, so paths do not settle on the pair's plane.")
    elif pace > 2 * _SLOW * gap:
        doubts.append(f"Another mode decays at the rate {gap:.4g}, not fast beside the amplitude's {pace:.4g}.")
    return doubts
