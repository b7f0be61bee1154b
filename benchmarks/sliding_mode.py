"""The sliding-mode design of Zhang and Wu (2023), and its loop beside hand-written ones.

All loops take the same Euler steps and integrate the effort; only epictrl also limits the flows and keeps the other
metrics. The hand-written loops solve with Y(λ) by elimination, written out. Each is timed again with Cramer's rule as
polynomials in λ, the shortcut that epictrl takes for two rules.
"""

import cvxpy  # noqa: F401  (the design is timed after imports)
import numba
import numpy as np
import peers
from timing import interleaved, print_ratios, seconds

import epictrl as ec

PATHS, STEPS, DT = 4096, 10_000, 0.001
HALF_WIDTH, RHO, SMOOTHING = 400.0, 0.1, 0.005

PLANT = ec.plants.AlertSEIR()
BIRTHS, BETA, EPSILON, Q, MU, GAMMA, M1, M2, K1, K2, SIGMA1, SIGMA2, SIGMA3, SIGMA4 = PLANT.params.values()
START = tuple(PLANT.start().tolist())
CENTRE = tuple((PLANT.start() - (3, 2, 5, 4)).tolist())


def by_elimination(p, x0, x1, x2, x3, numbers):
    """K(λ) Y(λ)⁻¹ x, where K(λ) = K + p dK and Y(λ) = Y + p dY."""
    K, dK, Y, dY = numbers
    a0, a1, a2, a3 = Y[0] + p * dY[0], Y[1] + p * dY[1], Y[2] + p * dY[2], Y[3] + p * dY[3]
    b0, b1, b2, b3 = Y[4] + p * dY[4], Y[5] + p * dY[5], Y[6] + p * dY[6], Y[7] + p * dY[7]
    c0, c1, c2, c3 = Y[8] + p * dY[8], Y[9] + p * dY[9], Y[10] + p * dY[10], Y[11] + p * dY[11]
    d0, d1, d2, d3 = Y[12] + p * dY[12], Y[13] + p * dY[13], Y[14] + p * dY[14], Y[15] + p * dY[15]
    ia = 1 / a0
    b0, c0, d0 = b0 * ia, c0 * ia, d0 * ia
    b1, b2, b3, y1 = b1 - b0 * a1, b2 - b0 * a2, b3 - b0 * a3, x1 - b0 * x0
    c1, c2, c3, y2 = c1 - c0 * a1, c2 - c0 * a2, c3 - c0 * a3, x2 - c0 * x0
    d1, d2, d3, y3 = d1 - d0 * a1, d2 - d0 * a2, d3 - d0 * a3, x3 - d0 * x0
    ib = 1 / b1
    c1, d1 = c1 * ib, d1 * ib
    c2, c3, y2 = c2 - c1 * b2, c3 - c1 * b3, y2 - c1 * y1
    d2, d3, y3 = d2 - d1 * b2, d3 - d1 * b3, y3 - d1 * y1
    ic = 1 / c2
    d2 = d2 * ic
    y3 = (y3 - d2 * y2) / (d3 - d2 * c3)
    y2 = (y2 - c3 * y3) * ic
    y1 = (y1 - b2 * y2 - b3 * y3) * ib
    y0 = (x0 - a1 * y1 - a2 * y2 - a3 * y3) * ia
    return (K[0] + p * dK[0]) * y0 + (K[1] + p * dK[1]) * y1 + (K[2] + p * dK[2]) * y2 + (K[3] + p * dK[3]) * y3


def by_cramer(p, x0, x1, x2, x3, numbers):
    a, b, c, d, e = numbers
    total = ((((a[0] * p + a[1]) * p + a[2]) * p + a[3]) * p + a[4]) * x0
    total += ((((b[0] * p + b[1]) * p + b[2]) * p + b[3]) * p + b[4]) * x1
    total += ((((c[0] * p + c[1]) * p + c[2]) * p + c[3]) * p + c[4]) * x2
    total += ((((d[0] * p + d[1]) * p + d[2]) * p + d[3]) * p + d[4]) * x3
    return total / ((((e[0] * p + e[1]) * p + e[2]) * p + e[3]) * p + e[4])


def step(S, E, I, R, z, dW, equivalent):
    """One step, for numbers or for arrays of paths."""
    x1, x2 = E - CENTRE[1], I - CENTRE[2]
    s = x2 - z
    u = equivalent - s - RHO * s / (abs(s) + SMOOTHING)
    infections = S * (BETA * EPSILON * E + BETA * (1 - Q) * I)
    return (
        S + (BIRTHS - infections - (MU + M1) * S) * DT + SIGMA1 * S * dW,
        E + (infections - (MU + K1 + M2) * E) * DT + SIGMA2 * E * dW,
        I + (K1 * E - (MU + GAMMA + K2) * I + u) * DT + SIGMA3 * I * dW,
        R + (M1 * S + M2 * E + K2 * I - MU * R) * DT + SIGMA4 * R * dW,
        z + (K1 * x1 - (MU + GAMMA + K2) * x2 + equivalent) * DT,
        u,
    )


def in_numpy(solve, numbers):
    def loop():
        random = np.random.default_rng(0)
        S, E, I, R = (np.full(PATHS, value) for value in START)
        z, effort = I - CENTRE[2], np.zeros(PATHS)
        for _ in range(STEPS):
            dW, p = random.standard_normal(PATHS) * DT**0.5, np.clip((S - CENTRE[0]) * (1 / HALF_WIDTH), -1, 1)
            equivalent = solve(p, S - CENTRE[0], E - CENTRE[1], I - CENTRE[2], R - CENTRE[3], numbers)
            S, E, I, R, z, u = step(S, E, I, R, z, dW, equivalent)
            effort += np.abs(u) * DT
        return effort.mean()

    return loop


def in_numba(solve, numbers):
    inlined = numba.njit(inline="always", fastmath=True, error_model="numpy")
    compiled_step, compiled_solve = inlined(step), inlined(solve)

    @numba.njit(parallel=True, fastmath=True, error_model="numpy")
    def loop():
        efforts = np.empty(PATHS)
        for path in numba.prange(PATHS):
            S, E, I, R = START
            z, effort = I - CENTRE[2], 0.0
            for _ in range(STEPS):
                dW, p = np.random.standard_normal() * DT**0.5, min(max((S - CENTRE[0]) / HALF_WIDTH, -1.0), 1.0)
                equivalent = compiled_solve(p, S - CENTRE[0], E - CENTRE[1], I - CENTRE[2], R - CENTRE[3], numbers)
                S, E, I, R, z, u = compiled_step(S, E, I, R, z, dW, equivalent)
                effort += abs(u) * DT
            efforts[path] = effort
        return efforts.mean()

    return loop


def in_jax(solve, numbers):
    jnp = peers.load_jax()[1]

    def advance(carry, _, normal):
        I, effort, S, E, R, z = carry
        p = jnp.clip((S - CENTRE[0]) * (1 / HALF_WIDTH), -1, 1)
        equivalent = solve(p, S - CENTRE[0], E - CENTRE[1], I - CENTRE[2], R - CENTRE[3], numbers)
        S, E, I, R, z, u = step(S, E, I, R, z, normal * DT**0.5, equivalent)
        return I, effort + abs(u) * DT, S, E, R, z

    S, E, I, R = START
    loop = peers.scanned(advance, (I, 0.0, S, E, R, I - CENTRE[2]), PATHS, STEPS)
    return lambda: loop()[1]


def ours(controller):
    return ec.simulate(PLANT, controller, t_final=STEPS * DT, paths=PATHS, dt=DT, method="euler").metrics["effort"]


def loops(controller):
    K, dK, Y, dY = ((each[0] + sign * each[1]) / 2 for each in (controller.K, controller.Y) for sign in (1, -1))
    places = np.linspace(-1, 1, 5)
    samples = [np.append((K + p * dK) @ np.linalg.inv(Y + p * dY), 1) * np.linalg.det(Y + p * dY) for p in places]
    matrices = tuple(tuple(each.ravel().tolist()) for each in (K, dK, Y, dY))
    polynomials = tuple(map(tuple, np.polyfit(places, samples, 4).T.tolist()))

    return {
        "epictrl": lambda: ours(controller).mean(),
        "NumPy, vectorised": in_numpy(by_elimination, matrices),
        "numba prange": in_numba(by_elimination, matrices),
        "JAX scan": in_jax(by_elimination, matrices),
        "NumPy, Cramer's rule": in_numpy(by_cramer, polynomials),
        "numba prange, Cramer's rule": in_numba(by_cramer, polynomials),
        "JAX scan, Cramer's rule": in_jax(by_cramer, polynomials),
    }


def main():
    def design(**aims):
        return ec.FuzzySlidingMode.design(PLANT, sector={"S": HALF_WIDTH}, **aims)

    print("Design and proof, after imports")
    print(f"  {'at the printed η and Φ':<34}{seconds(lambda: design(eta=0.01, phi=-5000)):>10.4f} s")
    print(f"  {'default':<34}{seconds(design):>10.4f} s")
    print(f"  {'aimed at I, gains up to 60':<34}{seconds(lambda: design(spread='I', max_gain=60)):>10.4f} s")
    controller = design(spread="I", max_gain=60)
    print(f"  {'its certificate':<34}{seconds(lambda: controller.certify(PLANT)):>10.4f} s")

    efforts = {}
    calls = {
        name: lambda name=name, loop=loop: efforts.update({name: loop()}) for name, loop in loops(controller).items()
    }
    print_ratios(f"{PATHS:,} paths of {STEPS:,} Euler steps", interleaved(calls, rounds=5))
    error = ours(controller).sem() * 2**0.5
    if any(abs(effort - efforts["epictrl"]) > 5 * error for effort in efforts.values()):
        raise SystemExit(f"The mean efforts disagree: {efforts}")


if __name__ == "__main__":
    main()
