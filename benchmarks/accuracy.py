"""Time to a given accuracy: `simulate` at its default settings, beside peers at the longest step that is as accurate.

The quantity is the mean of I at t = 16 in the sampled loop.
"""

import functools

import numpy as np
import peers
from scipy.integrate import solve_ivp
from timing import interleaved, print_ratios

import epictrl as ec

T_FINAL, PATHS, TARGET = 16.008, 10_000, 1e-4
LAW = ec.SampledFeedback(gain=peers.GAIN, period=peers.PERIOD)


def bias(plant, dt, method):
    """Against the default method on steps 16 times shorter, cut from the same Brownian path."""
    fine = np.linspace(0, T_FINAL, round(T_FINAL / dt) * 16 + 1)
    coarse, exact = (
        ec.simulate(plant, LAW, t_final=T_FINAL, paths=40_000, dt=dt, keep=0, **options).metrics.final_I
        for options in ({"method": method}, {"times": fine})
    )
    return abs((coarse - exact).mean()) / exact.mean(), (coarse - exact).sem() / exact.mean()


def with_noise():
    plant = ec.plants.IsolationSIR()
    default = functools.partial(ec.simulate, plant, LAW, t_final=T_FINAL, paths=PATHS)
    dt = default().dt
    print("Default step {:g}: relative bias {:.1e} ± {:.0e}".format(dt, *bias(plant, dt, None)))
    euler, error = bias(plant, peers.PERIOD, "euler")
    print(f"Euler at {peers.PERIOD}: relative bias {euler:.1e} ± {error:.0e}, in proportion to the step")
    step = peers.PERIOD / np.ceil(euler / TARGET)
    steps = round(T_FINAL / step)
    calls = {
        "epictrl": default,
        "NumPy": functools.partial(peers.sampled_numpy, PATHS, steps, step),
        "numba prange": functools.partial(peers.sampled_numba, PATHS, steps, step),
        "JAX scan": peers.sampled_jax(PATHS, steps, step),
        "diffrax": peers.sampled_diffrax(PATHS, steps, step),
    }
    print_ratios(f"Peers at step {step:g}, for a relative bias of {TARGET:g}", interleaved(calls, 2))


def without_noise():
    def scipy_loop(tolerance=1e-6):
        def rates(_, y, u):
            return peers.drift(y, u, list)

        y = peers.START
        for _ in range(round(T_FINAL / peers.PERIOD)):
            options = {"rtol": tolerance, "atol": tolerance / 100, "first_step": peers.PERIOD}
            y = solve_ivp(rates, (0, peers.PERIOD), y, args=(peers.GAIN * y[1],), **options).y[:, -1]
        return y[1]

    calls = {
        "epictrl": lambda: ec.simulate(ec.plants.IsolationSIR(sigma=0), LAW, t_final=T_FINAL).metrics.final_I[0],
        "SciPy solve_ivp": scipy_loop,
    }
    errors = ", ".join(f"{name} {abs(call() / scipy_loop(1e-13) - 1):.0e}" for name, call in calls.items())
    print_ratios(f"Without noise (relative errors: {errors})", interleaved(calls))


if __name__ == "__main__":
    with_noise()
    without_noise()
