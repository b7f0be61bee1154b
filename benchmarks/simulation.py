"""`simulate`, with every metric and its default records, beside the same loops in other tools.

All use Euler-Maruyama in float64 on one step. Run with --quick to leave out the slow peers.
"""

import functools
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import peers
from timing import interleaved, print_ratios

import epictrl as ec

PATHS, STEPS = 10_000, 4000
SAMPLED = ec.plants.IsolationSIR(), ec.SampledFeedback(gain=peers.GAIN, period=peers.PERIOD)
NOISE_ALONE = ec.Plant(equations={"x": "dW"}, x0=[0]), None
TRIGGERED = ec.plants.LogisticSI(), ec.RelativeTrigger(gain=peers.TRIGGER_GAIN, threshold=peers.THRESHOLD)


def ours(loop, dt, **options):
    return ec.simulate(*loop, t_final=STEPS * dt, paths=PATHS, dt=dt, method="euler", **options)


def race(title, loop, dt, contenders):
    """A contender is (call, paths). One that runs its paths one by one is timed once on a few, and scaled."""
    metrics, scaled = ours(loop, dt).metrics[["final_I", "effort"]], {}
    for name, (call, paths) in contenders.items():
        if paths < PATHS:
            call.func(1, 10, dt)  # so that its imports are not timed
        start, answer = time.perf_counter(), list(call())
        if paths < PATHS:
            scaled[name] = (time.perf_counter() - start) * PATHS / paths
        if any(abs(metrics.mean() - answer) > 5 * metrics.std() * (1 / paths + 1 / PATHS) ** 0.5):
            raise SystemExit(f"{name} disagrees: {answer} against {metrics.mean().tolist()}")
    calls = {"epictrl": lambda: ours(loop, dt), "epictrl on dx = dW alone": lambda: ours(NOISE_ALONE, dt)}
    times = interleaved(calls | {name: call for name, (call, _) in contenders.items() if name not in scaled}, 9)
    print_ratios(f"{title}: {PATHS * STEPS / times['epictrl'] / 1e6:.0f} million path-steps/s", times | scaled)


def plain(function, dt, paths=PATHS):
    return functools.partial(function, paths, STEPS, dt), paths


def main():
    quick, dt = "--quick" in sys.argv, 0.004
    contenders = {"NumPy": plain(peers.sampled_numpy, dt), "numba prange": plain(peers.sampled_numba, dt)}
    if not quick:
        contenders["JAX scan"] = peers.sampled_jax(PATHS, STEPS, dt), PATHS
        contenders["diffrax"] = peers.sampled_diffrax(PATHS, STEPS, dt), PATHS
        contenders["sdeint (20 paths, scaled)"] = plain(peers.sampled_sdeint, dt, 20)
        contenders["python-control (10 paths, scaled)"] = plain(peers.sampled_python_control, dt, 10)
    race("Sampled feedback", SAMPLED, dt, contenders)

    contenders = {"NumPy": plain(peers.trigger_numpy, 0.001), "numba prange": plain(peers.trigger_numba, 0.001)}
    if not quick:
        contenders["JAX scan"] = peers.trigger_jax(PATHS, STEPS, 0.001), PATHS
    race("Relative trigger", TRIGGERED, 0.001, contenders)

    threads = {f"{n} thread(s)": functools.partial(ours, SAMPLED, dt, threads=n) for n in (1, 2)}
    with ThreadPoolExecutor(2) as pool:
        # Two whole runs that share nothing show what the machine's second core is worth.
        threads["2 runs at once"] = lambda: list(pool.map(lambda _: ours(SAMPLED, dt, threads=1), range(2)))
        times = interleaved(threads, 40)
    ceiling = 2 * times["1 thread(s)"] / times.pop("2 runs at once")
    print_ratios(f"Threads (two separate runs at once gain {ceiling:.2f} x)", times, ours="2 thread(s)")


if __name__ == "__main__":
    main()
