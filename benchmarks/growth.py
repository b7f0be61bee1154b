"""Jobs at the limit of 100 groups: CPU time on one thread and peak memory, against what each may take.

Each job runs in a new process with an empty kernel cache, and is measured whole: imports, building the plant, compiling
and the job itself. Run: python benchmarks/growth.py [job ...]; a job may name its groups, as in simulate:50.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import epictrl as ec

T_FINAL = 100


def grouped(groups, rate, **arguments):
    """S, I and R in each group, all of which meet."""
    generator = np.random.default_rng(0)
    sizes, meetings = generator.uniform(1e5, 2e5, groups), generator.uniform(0, 1, (groups, groups))
    contacts = (meetings + meetings.T) * sizes
    contacts *= 12 / contacts.sum(axis=1).mean()
    flows = [f"S -> I: {rate}*S*I/N", "I -> R: gamma*I"]
    one = ec.Plant(flows, params={"beta": 0.04, "gamma": 0.2, "N": 1}, infected=["I"], x0=[0.99, 0.01, 0], **arguments)
    return ec.stratify(one, groups, contacts, rows="participants", sizes=sizes, params={"N": sizes})


def simulate(groups):
    """The default method and step, with a noise for each group."""
    plant = grouped(groups, "(beta + 0.01*dW)")
    run = ec.simulate(plant, t_final=T_FINAL, paths=100)
    return f"attack rate {run.metrics.cases.mean() / plant.start().sum():.4f}"


def sensitivities(groups):
    table = ec.r0_sensitivities(grouped(groups, "beta"))
    # R0 is in proportion to the contacts.
    return f"the contacts' elasticities add up to {table.elasticity.filter(like='C[').sum():.9f}"


def report(groups):
    """A study of one strategy without noise, with its figures and its report."""
    with tempfile.TemporaryDirectory() as out:
        ec.compare(grouped(groups, "beta"), {"none": None}, t_final=T_FINAL, out=out)
        return f"R0's elasticities shown: {'Elasticities of R0' in Path(out, 'report.html').read_text('utf-8')}"


def direct(groups):
    """A lockdown for each group, against the infected and its own square."""
    plant = grouped(groups, "beta*(1 - u)", inputs={"u": (0, 0.6)})
    cost = " + ".join(f"I[{i}]/{plant.start().sum()} + {0.2 / groups}*u[{i}]^2" for i in range(groups))
    plan = ec.DirectOptimal.design(plant, cost, t_final=T_FINAL)
    return f"cost {plan.cost:.6f}, converged: {plan.converged}"


JOBS = {
    # Groups, and the most seconds and MiB.
    simulate: (100, 30, 1024),
    sensitivities: (100, None, 500),
    report: (100, None, 500),
    direct: (50, 20, 1024),
}


def measure(name):
    """In this process. Returns whether the job kept its limits, which hold for its own number of groups."""
    name, _, asked = name.partition(":")
    job = next(each for each in JOBS if each.__name__ == name)
    groups, *limits = JOBS[job]
    finding = job(int(asked or groups))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)
    used = time.process_time(), peak
    kept = bool(asked) or all(limit is None or each <= limit for each, limit in zip(used, limits, strict=True))
    verdict = "" if kept else "  PAST ITS LIMIT"
    print(f"{name:<14}{asked or groups:>4} groups{used[0]:>7.1f} s{peak:>6.0f} MiB  {finding}{verdict}")
    return kept


def main(names):
    failures = 0
    for name in names or [job.__name__ for job in JOBS]:
        with tempfile.TemporaryDirectory() as cache:
            settings = {"EPICTRL_CACHE_DIR": cache, "EPICTRL_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            failures += subprocess.run([sys.executable, __file__, "--here", name], env=os.environ | settings).returncode
    return failures


if __name__ == "__main__":
    sys.exit(not measure(sys.argv[2]) if sys.argv[1:2] == ["--here"] else main(sys.argv[1:]))
