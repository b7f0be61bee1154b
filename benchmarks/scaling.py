"""Start-up times, and how time and memory grow. Each figure that needs it comes from a fresh process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import interleaved, print_ratios, seconds

import epictrl as ec

LOOP = "ec.plants.IsolationSIR(), ec.SampledFeedback(gain=0.3, period=0.024)"
NEW_MODEL = (
    "ec.simulate(ec.Plant(['S -> I: ({}+{}*dW)*S*I', 'I -> R: I/4'], infected=['I']), x0=[1, .01, 0], t_final=99)"
)
STUDY = Path(__file__).parents[1] / "designs" / "isolation.toml"


def python(*arguments, cache=None):
    environment = os.environ | ({"EPICTRL_CACHE_DIR": cache} if cache else {})
    return subprocess.run(
        [sys.executable, *arguments], env=environment, check=True, capture_output=True, text=True
    ).stdout


def start_up():
    def timed(label, *arguments, cache=None):
        print(f"  {label:<52}{seconds(lambda: python(*arguments, cache=cache)):>7.2f} s")

    print("Whole processes")
    timed("import epictrl", "-c", "import epictrl")
    timed("import epictrl, and build a plant", "-c", "import epictrl; epictrl.plants.IsolationSIR()")
    timed("epictrl --help", "-m", "epictrl", "--help")
    with tempfile.TemporaryDirectory() as cache:
        for label, beta, sigma in [
            ("first noisy model, empty cache", 0.5, 0.1),
            ("first noise-free model", 0.5, 0),
            ("a new model", 0.6, 0.1),
            ("the same model again", 0.6, 0.1),
        ]:
            timed(label, "-c", "import epictrl as ec; " + NEW_MODEL.format(beta, sigma), cache=cache)
        for label in ("first", "warm"):
            with tempfile.TemporaryDirectory() as out:
                timed(
                    f"epictrl run designs/isolation.toml, {label}",
                    "-m",
                    "epictrl",
                    "run",
                    STUDY,
                    "--out",
                    out,
                    cache=cache,
                )


def growth():
    def run(paths, t_final):
        loop = ec.plants.IsolationSIR(), ec.SampledFeedback(gain=0.3, period=0.024)
        return lambda: ec.simulate(*loop, t_final=t_final, paths=paths, dt=0.004, method="euler")

    calls = {
        "epictrl": run(10_000, 16),
        "ten times the paths": run(100_000, 16),
        "ten times the steps": run(10_000, 160),
    }
    print_ratios("Time", interleaved(calls))
    print("Peak memory of the process")
    for paths, steps in [(10_000, 4000), (10_000, 400_000), (1_000_000, 4000)]:
        script = (
            f"import epictrl as ec; ec.simulate({LOOP}, t_final={steps}*.004, paths={paths}, dt=.004, method='euler')"
        )
        status = python("-c", script + "; print(open('/proc/self/status').read())")
        print(f"  {paths:>9,} paths, {steps:>7,} steps{int(status.split('VmHWM:')[1].split()[0]) / 1024:>8.0f} MiB")


if __name__ == "__main__":
    start_up()
    growth()
