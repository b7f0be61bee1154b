"""How soon Ctrl-C stops real processes, and whether it leaves a traceback, a process or a damaged result behind.

Run it with `python benchmarks/interrupt.py`, on Linux or macOS, with the extras; add words to run only the cases whose
names have one, `--quick` for one moment of each, or `--each` to see every delay.

The signal goes in turn to the whole process group, as from a terminal, and to the first process alone. The delay ends
when the command has exited, or when a call from Python has raised `KeyboardInterrupt`.
"""

import contextlib
import itertools
import logging
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

from epictrl.studies.execution.store import STORE, Store

PATIENCE = 20
SIR = """
[plant]
model = "IsolationSIR"
params = {{ sigma = {sigma} }}
[simulation]
t_final = {t_final}
paths = {paths}
[controllers.none]
type = "none"
[controllers.daily]
type = "SampledFeedback"
gain = 1.5
period = 0.024
[compare]
certify = false
"""
SMALL = SIR.format(sigma=0.15, t_final=4, paths=100)
NOISY = SIR.format(sigma=0.15, t_final=4000, paths=100_000)
NOISE_FREE = SIR.format(sigma=0, t_final=400, paths=100_000) + "[simulation.uncertain]\nbeta = [0.2, 0.4]\n"
SWEEP = SIR.format(sigma=0.15, t_final=40, paths=2000).replace("[simulation]", "[simulation]\ndt = 0.008")
SWEEP += '[sweep]\n"daily.gain" = {start = 1, stop = 3, count = 3000}\n'
TUNING = SMALL.replace("paths = 100", "paths = 200_000") + (
    '[controllers.daily.tune]\nover = {gain = [1, 3]}\nobjective = "burden + effort"\nevaluations = 2000\n'
)
GROUPS = """
[plant]
flows = ["S -> E: (0.03 + 0.005*dW)*S*I", "E -> I: 0.25*E", "I -> R: 0.2*I", "I -> R: u"]
inputs = {{ u = [0, inf] }}
infected = ["E", "I"]
[plant.groups]
groups = {names}
contacts = {contacts}
rows = "participants"
x0 = {{ S = 0.99, E = 0, I = 0.01, R = 0 }}
[simulation]
t_final = 100
paths = 10
"""


def in_groups(count):
    contacts = [[1 + 3 * (row == column) + row / count for column in range(count)] for row in range(count)]
    return GROUPS.format(names=[f"g{k}" for k in range(count)], contacts=contacts)


def isolating(count):
    gain = [[0.3 * (column == 2 * count + row) for column in range(4 * count)] for row in range(count)]
    return f'[controllers.daily]\ntype = "SampledFeedback"\ngain = {gain}\nperiod = 1\n'


PLAN = '[controllers.plan]\ntype = "DirectOptimal"\ncost = "infected + u[0]^2"\nperiod = 1\n'
MPC = SMALL.replace("t_final = 4", "t_final = 400") + (
    '[controllers.mpc]\ntype = "MPC"\ncost = "I^2 + u^2"\nhorizon = 10\nperiod = 0.5\n'
)
SCRIPT = """
import sys, pathlib, numpy as np, pandas as pd, epictrl as ec
plant, daily = ec.plants.IsolationSIR(), ec.SampledFeedback(gain=1.5, period=0.024)
counts = pd.DataFrame({{"I": np.round(600 + 300 * np.sin(np.arange(400) / 9))}})
ec.simulate, ec.fit, ec.tune, ec.sweep
try:
    pathlib.Path("ready").touch()
    {}
except KeyboardInterrupt:
    pathlib.Path("stopped").touch()
    sys.exit(130)
"""
LOCKED, FIRST_ROW = f"out/{STORE}/lock", f"out/{STORE}/rows/*.json"


@dataclass(frozen=True)
class Case:
    """The signal is sent at each of `moments`, in seconds after a file like `after` appears."""

    name: str
    words: Sequence[str]
    study: str = ""
    after: str = "study.toml"
    moments: Sequence[float] = (1, 2, 4)
    empty_cache: bool = False


def run(*flags):
    return ["-m", "epictrl", "run", "study.toml", "--out", "out", *flags]


def call(name, source, **options):
    return Case(name, ["-c", SCRIPT.format(source)], after="ready", **options)


LONG_RUN = "ec.simulate(plant, daily, t_final=4000, paths=100_000)"
CASES = [
    Case("importing", run(), NOISY, moments=(0.2, 0.4, 0.7, 1.0)),
    Case("compiling", run(), NOISE_FREE, LOCKED, (1, 2.5, 4, 5.5), empty_cache=True),
    Case("designing by collocation", run(), in_groups(8) + PLAN, LOCKED, (2, 5, 9)),
    Case("designing by tuning", run(), TUNING, LOCKED),
    Case("certifying", run(), in_groups(8) + isolating(8), FIRST_ROW),
    Case("simulating with noise", run(), NOISY, LOCKED),
    Case("simulating without noise", run(), NOISE_FREE, LOCKED),
    Case("simulating MPC", run(), MPC, FIRST_ROW),
    Case("sweeping", run(), SWEEP, FIRST_ROW, (0.3, 1)),
    Case("writing the report", run(), SMALL, "out/results.csv", (0.1, 0.4, 0.8)),
    Case("--workers, starting", run("--workers", "2"), SWEEP, moments=(1.5, 2, 2.5, 3, 4)),
    Case("--workers, sweeping", run("--workers", "2"), SWEEP, FIRST_ROW, (0.3, 1)),
    Case("--workers, a long run", run("--workers", "2"), NOISY, f"out/{STORE}/steps/*.json", (1, 3)),
    Case("--scheduler, sweeping", run("--scheduler", "{scheduler}"), SWEEP, FIRST_ROW, (0.3, 1)),
    call("ec.simulate", LONG_RUN),
    call("ec.simulate, compiling", LONG_RUN.replace("plant", "plant.with_params(sigma=0)"), empty_cache=True),
    call("ec.simulate with MPC", 'ec.simulate(plant, ec.MPC("I^2 + u^2", 10, 0.5), t_final=400, paths=100)'),
    call("ec.fit", 'ec.fit(plant, counts, {"1000*I": "I"}, ["beta", "gamma", "mu"], starts=100)'),
    call("ec.tune", 'ec.tune(plant, daily, {"gain": (1, 3)}, "burden + effort", t_final=40, paths=100_000)'),
    call(
        "ec.sweep on dask_executor",
        'with ec.dask_executor(2) as pool: ec.sweep(plant, {"d": daily}, {"d.gain": range(900)}, t_final=4000, '
        "paths=100_000, dt=0.008, certify=False, executor=pool)",
        moments=(1, 2, 4, 10),
    ),
]


def interrupt(case, moment, whole_group, scheduler):
    """The delay, the number of finished rows that were kept, and what went wrong."""
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryFile("w+") as errors:
        folder = Path(name)
        (folder / "study.toml").write_text(case.study)
        process = subprocess.Popen(
            [sys.executable, *(scheduler if word == "{scheduler}" else word for word in case.words)],
            cwd=folder,
            env=os.environ | ({"EPICTRL_CACHE_DIR": str(folder / "cache")} if case.empty_cache else {}),
            stdout=subprocess.DEVNULL,
            stderr=errors,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job would ignore it
        )
        try:
            latest = time.monotonic() + 5 * PATIENCE
            while process.poll() is None and not any(folder.glob(case.after)):
                if time.monotonic() > latest:
                    return 0.0, 0, [f"never wrote {case.after}"]
                time.sleep(0.01)
            time.sleep(moment)
            finished = [path.stem for path in folder.glob(FIRST_ROW)]
            if process.poll() is not None:
                errors.seek(0)
                return 0.0, 0, [f"ended before the signal {errors.read()[-300:]}".strip()]
            start = time.perf_counter()
            (os.killpg if whole_group else os.kill)(process.pid, signal.SIGINT)
            while (
                process.poll() is None and not (folder / "stopped").exists() and time.perf_counter() < start + PATIENCE
            ):
                time.sleep(0.005)
            delay = time.perf_counter() - start
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(PATIENCE - delay)
            orphans = psutil.wait_procs(living_in_group(process.pid), timeout=1)[1]
            orphans = set(orphans) & set(living_in_group(process.pid))
        finally:
            for each in living_in_group(process.pid):
                each.kill()
            process.wait()
        errors.seek(0)
        noise = [line for line in errors if not line.startswith("Interrupted") and "% " not in line[:5]]
        kept = sum(Store(folder / "out").get("rows", key) is not None for key in finished)
        faults = {
            f"status {process.returncode}": process.returncode != 130,
            f"printed {''.join(noise[-1:]).strip()[:100]!r}": noise,
            "left a process": orphans,
            "left a draft": any(folder.glob("out/**/.*.tmp")),
            "LOST A ROW": kept < len(finished),
        }
        return delay, kept, [fault for fault, found in faults.items() if found]


def living_in_group(leader):
    found = []
    for each in psutil.process_iter():
        with contextlib.suppress(psutil.Error, ProcessLookupError):
            if os.getpgid(each.pid) == leader and each.status() != psutil.STATUS_ZOMBIE:
                found.append(each)
    return found


def measure(case, moments):
    with contextlib.ExitStack() as stack:
        scheduler = ""
        if "--scheduler" in case.words:
            from epictrl import dask_executor

            logging.disable()  # the scheduler would report each client that leaves
            scheduler = stack.enter_context(dask_executor(2))._client.scheduler.address
        trials = [interrupt(case, *each, scheduler) for each in zip(moments, itertools.cycle((True, False)))]
    delays, kept, faults = zip(*trials, strict=True)
    if "--each" in sys.argv:
        print(f"  {'':<28}{', '.join(f'{delay:.2f}' for delay in delays)}")
    verdict = "; ".join(dict.fromkeys(itertools.chain(*faults))) or "clean"
    print(f"  {case.name:<28}{max(delays):>7.2f} s{sum(kept):>11}  {verdict}", flush=True)


if __name__ == "__main__":
    wanted = [word for word in sys.argv[1:] if word not in ("--quick", "--each")] or [""]
    print(f"  {'Ctrl-C while':<28}{'worst':>9}{'rows kept':>11}")
    for case in (case for case in CASES if any(word in case.name for word in wanted)):
        measure(case, case.moments[-1:] if "--quick" in sys.argv else case.moments)
