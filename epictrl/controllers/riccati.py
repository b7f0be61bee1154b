"""The gain that minimises the mean integral of xᵀQx + uᵀRu for dx = (A x + B u) dt + Σ_w G_w z dW_w, with z = (x, u).

If the cost to go is xᵀPx, the noise adds Σ_w zᵀ G_wᵀ P G_w z to the running cost. So the stochastic Riccati equation is
the ordinary one with weights that depend on P, and it is solved by solving that again and again. The iterates converge
if some gain makes the loop stable in mean square, and grow without end if none does.
"""

from collections.abc import Sequence

import numpy as np

from epictrl.errors import DesignError
from epictrl.loop.law import Array

_MOST_ITERATIONS, _TOLERANCE, _HOPELESS = 1000, 1e-9, 1e10


def optimal_gain(A: Array, B: Array, Q: Array, R: Array, period: float | None, noises: Sequence[Array]) -> Array:
    """K, for u = K x. With a `period`, u is held. `noises` are the G_w."""
    from scipy.linalg import block_diag

    flow = np.vstack([np.hstack([A, B]), np.zeros((len(R), len(A) + len(R)))])
    running = block_diag(symmetric(Q), R)
    step, weights = (flow, running) if period is None else _held(flow, running, period)
    solution = _solve(step[: len(A)], weights, period)
    if solution is None:
        raise DesignError(
            "No optimal gain stabilises the linearisation at this set point: a mode that does not decay is out of the "
            "inputs' reach, or has no weight in Q. Weight every state, regulate fewer with states=, move the set point"
            f"{'' if period is None else ', or shorten the period'}."
        )
    gain, to_go = solution
    if not any(each.any() for each in noises):
        return gain

    # Every mode gets some cost to start with, so that one without weight cannot be unstable unseen.
    seed = 1e-3 * (to_go.diagonal().max() or 1.0)
    to_go = to_go + seed * np.eye(len(A))
    for _ in range(_MOST_ITERATIONS):
        added = _noise_rate(noises, to_go) if period is None else _noise_held(flow, running, noises, to_go, period)
        solution = _solve(step[: len(A)], weights + added, period)
        if solution is None or solution[1].max() > _HOPELESS * seed:
            break
        change, (gain, to_go) = solution[1] - to_go, solution
        sizes = np.sqrt(np.abs(to_go.diagonal()) + seed)
        if (np.abs(change) <= _TOLERANCE * np.outer(sizes, sizes)).all():
            return gain
    raise DesignError(
        "No gain makes the linearisation at this set point stable in mean square, or one only just does: the noise "
        "spreads the paths faster than the inputs can gather them. Regulate fewer states with states=, move the set "
        f"point{'' if period is None else ', shorten the period'}, or design with noise=False, since single paths may "
        "still converge."
    )


def _solve(system: Array, weights: Array, period: float | None) -> tuple[Array, Array] | None:
    """The ordinary equation's K and P, for the system [A B] and weights on z; None if its gain does not stabilise."""
    import control

    n, weights = len(system), symmetric(weights)
    arguments = system[:, :n], system[:, n:], weights[:n, :n], weights[n:, n:]
    mixed = [weights[:n, n:]] if weights[:n, n:].any() else []
    try:
        gain, to_go, poles = (control.lqr if period is None else control.dlqr)(*arguments, *mixed, method="scipy")
    except (np.linalg.LinAlgError, ValueError, control.ControlArgument):
        return None
    stable = poles.real.max() < 0 if period is None else np.abs(poles).max() < 1
    return (-np.asarray(gain), np.asarray(to_go)) if stable else None  # python-control's gain is for u = -K x


def _held(flow: Array, running: Array, period: float) -> tuple[Array, Array]:
    """The step of z' = flow z over one period, and the exact weights of that period (Van Loan, 1978)."""
    from scipy.linalg import expm

    size = len(flow)
    # The block exponential holds exp(-A h), so take a short step and double it.
    doublings = int(np.log2(max(np.abs(np.linalg.eigvals(flow)).max() * period, 1.0)))
    block = expm(np.block([[-flow.T, running], [np.zeros_like(flow), flow]]) * (period / 2**doublings))
    step = block[size:, size:]
    cost = step.T @ block[:size, size:]
    with np.errstate(all="ignore"):
        for _ in range(doublings):
            cost, step = cost + step.T @ cost @ step, step @ step
    return step, cost


def _noise_rate(noises: Sequence[Array], to_go: Array) -> Array:
    """Σ_w G_wᵀ P G_w, where P is the block of x in `to_go`."""
    n = len(noises[0])
    return np.sum([each.T @ to_go[:n, :n] @ each for each in noises], axis=0)


def _noise_held(flow: Array, running: Array, noises: Sequence[Array], to_go: Array, period: float) -> Array:
    """What the noise adds to a period's weights: the cost to go back through the period, less that without noise."""
    from scipy.integrate import solve_ivp

    def rates(_: float, flat: Array) -> Array:
        quiet, added = both = flat.reshape(2, *flow.shape)
        sources = np.array([running, _noise_rate(noises, quiet + added)])
        return (sources + flow.T @ both + both @ flow).ravel()

    end = np.pad(to_go, (0, len(flow) - len(to_go)))
    sizes = np.sqrt(np.abs(end + period * running).diagonal() + 1e-9 * end.max())
    errors = np.tile(1e-12 * np.outer(sizes, sizes).ravel(), 2)
    with np.errstate(all="ignore"):
        found = solve_ivp(rates, (0, period), np.append(end, 0 * end), "DOP853", [period], rtol=1e-10, atol=errors)
    return found.y.reshape(2, *flow.shape)[1] if found.success else np.full_like(flow, np.inf)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
