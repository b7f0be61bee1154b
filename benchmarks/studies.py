"""What a study costs beyond its simulations, and how that grows with the points.

Run it with `python benchmarks/studies.py`; add `--quick` for a tenth of the points.
"""

import subprocess
import sys
import tempfile

import numpy as np
from timing import interleaved, print_ratios, seconds

import epictrl as ec

PLANT = ec.plants.IsolationSIR()
DAILY = ec.SampledFeedback(gain=5 / 3, period=0.024)
SETTINGS = {"t_final": 40, "paths": 1000, "seed": 1}


def gains(points):
    return np.linspace(0.3, 3, points)


def sweep(points, others=None, **options):
    controllers = {"daily": DAILY, **(others or {})}
    return ec.sweep(PLANT, controllers, {"daily.gain": gains(points)}, certify=False, **SETTINGS, **options)


def stored_sweep(points, **options):
    """With each point written to the store, and without the report, whose cost does not grow with the points."""
    from unittest import mock

    with tempfile.TemporaryDirectory() as out, mock.patch("epictrl.studies.report.publish._write_report"):
        sweep(points, out=out, **options)


def bare(points, others):
    """Each at its own step, and the others once, since the sweep does not touch them."""
    for controller in [*(DAILY.replace(gain=gain) for gain in gains(points)), *others.values()]:
        ec.simulate(PLANT, controller, keep=0, **SETTINGS)


def overhead(points, others):
    calls = {
        "simulate alone": lambda: bare(points, others),
        "sweep with its store": lambda: stored_sweep(points, others=others),
    }
    title = f"{points} points by 1,000 paths, with {len(others)} other strategies"
    print_ratios(title, interleaved(calls, rounds=2), "simulate alone")


def measure_growth(points):
    """In a process of its own, so that the peak memory is this sweep's."""
    import resource

    stored_sweep(2)
    elapsed = seconds(lambda: stored_sweep(points))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(f"  {points:>6} points{elapsed:>10.2f} s{1000 * elapsed / points:>8.1f} ms a point{peak:>8.0f} MiB at most")


if __name__ == "__main__":
    if "--growth" in sys.argv:
        measure_growth(int(sys.argv[-1]))
    else:
        size = 20 if "--quick" in sys.argv else 200
        overhead(size, {})
        overhead(size, {"none": None, "weak": DAILY.replace(gain=0.3)})
        print("Growth with the points", flush=True)
        for count in (size, 10 * size):
            subprocess.run([sys.executable, __file__, "--growth", str(count)], check=True)
