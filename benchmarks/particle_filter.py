"""The particle filter against `particles` and pypomp: python benchmarks/particle_filter.py --help

All filter 100 daily negative-binomial counts of one SEIR plant with a noisy transmission rate, by Euler's steps of a
quarter day, with as many particles. Each lives in a process of its own, since the peers need different versions of
NumPy; they take turns, may use every core, and are judged by their best round after one that compiles.

The peers keep their defaults: `particles` resamples when half the particles are spent, as epictrl does, and
pypomp resamples always, in single precision. epictrl gives each filter one thread, so one filter alone has one core.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time

import numpy as np

PARAMS = {"beta": 0.4, "sigma": 0.05, "alpha": 0.3, "gamma": 0.2, "N": 1e6}
START = {"S": 999_000.0, "E": 500.0, "I": 500.0, "R": 0.0}
FRACTION, K = 0.4, 50.0
DAYS, STEPS_A_DAY = 100, 4
DT = 1 / STEPS_A_DAY
CORES = os.cpu_count()


def euler_step(x, p, normals):
    """For the peers. C counts the day's new cases."""
    infected = (p["beta"] * DT + p["sigma"] * DT**0.5 * normals) * x["S"] * x["I"] / p["N"]
    ill, recovered = p["alpha"] * DT * x["E"], p["gamma"] * DT * x["I"]
    return {"S": x["S"] - infected, "E": x["E"] + infected - ill, "I": x["I"] + ill - recovered, "C": x["C"] + ill}


def log_density(count, cases, log, gammaln):
    mean = FRACTION * cases
    ways = gammaln(count + K) - gammaln(K) - gammaln(count + 1)
    return ways + K * log(K) + count * log(mean) - (count + K) * log(mean + K)


def simulated_counts():
    random, x, counts = np.random.default_rng(1), START, []
    for _ in range(DAYS):
        x = x | {"C": 0.0}
        for normal in random.standard_normal(STEPS_A_DAY):
            x = euler_step(x, PARAMS, normal)
        counts.append(float(random.negative_binomial(K, K / (K + FRACTION * x["C"]))))
    return counts


# Each contender gives a function from a number of filters to their log-likelihoods.


def with_epictrl(counts, size):
    import pandas as pd

    import epictrl as ec
    from epictrl.data.fitting.posterior import Stepping, filter_for, trials_at
    from epictrl.data.fitting.problem import TableChoice, read_problem
    from epictrl.estimation.likelihoods import NegativeBinomial

    flows = ["S -> E: (beta + sigma*dW)*S*I/N", "E -> I: alpha*E", "I -> R: gamma*I"]
    plant = ec.Plant(flows, params=PARAMS, infected=["E", "I"], x0=START)
    table = pd.DataFrame({"cases": counts}, range(1, DAYS + 1))
    choice = TableChoice({f"{FRACTION}*new(E -> I)": "cases"}, NegativeBinomial(K), 0, None, None, "day", None)
    # As in a fit, each filter has parameters of its own.
    problem = read_problem(plant, table, choice, ["beta", "sigma"], None, None, None)
    running, random = filter_for(problem, Stepping("euler", DT, CORES), np.empty(0)), np.random.default_rng(0)

    def run(filters):
        values, seeds = np.tile(problem.unknowns.guess, (filters, 1)), random.integers(2**62, size=filters)
        return running.log_likelihoods(trials_at(problem, values, np.full((filters, 1), K), seeds), size)

    return run


def with_particles(counts, size):
    """A Feynman-Kac model on whole arrays, and `multiSMC` for many runs."""
    import particles
    from scipy.special import gammaln

    class Seir(particles.FeynmanKac):
        def M0(self, N):
            self.random = np.random.Generator(np.random.SFC64(np.random.randint(2**31)))
            return self.M(0, np.tile([START["S"], START["E"], START["I"], 0.0], (N, 1)))

        def M(self, t, xp):
            x = {"S": xp[:, 0], "E": xp[:, 1], "I": xp[:, 2], "C": 0.0}
            for normals in self.random.standard_normal((STEPS_A_DAY, len(xp))):
                x = euler_step(x, PARAMS, normals)
            return np.array(list(x.values())).T

        def logG(self, t, xp, x):
            return log_density(counts[t], x[:, 3], np.log, gammaln)

    def run(filters):
        options = {"nruns": filters, "nprocs": min(filters, CORES), "collect": "off"}
        runs = particles.multiSMC(fk=Seir(DAYS), N=size, out_func=lambda done: done.logLt, **options)
        return [each["output"] for each in runs]

    return run


def with_pypomp(counts, size, devices):
    """A `vectorized` step, as its manual advises on a CPU. It shares parameter sets out among the devices; on one
    device, its functional form saves some overhead, and XLA's own threads have the cores."""
    os.environ |= {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": f"--xla_force_host_platform_device_count={devices}"}
    import jax
    import pandas as pd
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"S": START["S"], "E": START["E"], "I": START["I"], "C": 0.0}

    @pypomp.vectorized
    def rproc(X_, theta_, key, covars, t, dt):
        return euler_step(X_, theta_, jax.random.normal(key, X_["S"].shape))

    def dmeas(Y_, X_, theta_, covars, t):
        return log_density(Y_["cases"], X_["C"], jax.numpy.log, jax.scipy.special.gammaln)

    table, theta = pd.DataFrame({"cases": counts}, np.arange(1.0, DAYS + 1)), pypomp.PompParameters(PARAMS)
    model = pypomp.Pomp(table, theta, list("SEIC"), 0.0, rinit, rproc, dmeas=dmeas, nstep=STEPS_A_DAY, accumvars=["C"])
    struct, thetas = model.to_struct(), theta.to_jax_array(model.canonical_param_names)
    keys = (jax.random.key(seed) for seed in range(10**6))

    def on_one_device(filters):
        return pypomp.functional.pfilter(struct, thetas, size, jax.random.split(next(keys), (1, filters)))["logLik"]

    def on_all_devices(filters):
        model.pfilter(size, key=next(keys), theta=pypomp.PompParameters([PARAMS] * filters))
        return model.theta.logLik

    return on_one_device if devices == 1 else on_all_devices


CONTENDERS = {
    "epictrl": with_epictrl,
    "particles": with_particles,
    "pypomp, one device": lambda counts, size: with_pypomp(counts, size, 1),
    "pypomp, a device a core": lambda counts, size: with_pypomp(counts, size, CORES),
}


def serve(name, size):
    """The first line of input holds the counts, and each further one a number of filters to run."""
    run = CONTENDERS[name](json.loads(input()), size)
    for line in sys.stdin:
        start = time.perf_counter()
        found = np.ravel(run(int(line))).tolist()
        print(json.dumps([time.perf_counter() - start, found]), flush=True)


def ask(worker, filters):
    print(filters, file=worker.stdin, flush=True)
    answer = worker.stdout.readline()
    if not answer:
        sys.exit(f"{worker.args[0]} could not run its contender. Is that installed there?")
    return json.loads(answer)


def race(workers, filters, rounds):
    for worker in workers.values():
        ask(worker, filters)
    turns = [{name: ask(worker, filters) for name, worker in workers.items()} for _ in range(rounds)]
    best = {name: min(turn[name][0] for turn in turns) for name in workers}
    for name, seconds in best.items():
        found = np.concatenate([turn[name][1] for turn in turns])
        agreement = f"log-likelihood {found.mean():.2f} ± {found.std(ddof=1) / len(found) ** 0.5:.2f}"
        print(f"  {name:<26}{1000 * seconds:>9.1f} ms{seconds / best['epictrl']:>7.1f} x    {agreement}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for peer in ("particles", "pypomp"):
        parser.add_argument(f"--{peer}", default=sys.executable, metavar="PYTHON", help=f"one that has {peer}")
    parser.add_argument("--size", type=int, default=4096, help="particles in a filter, a multiple of 128")
    parser.add_argument("--batch", type=int, default=16, help="filters in a batch")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.serve, options.size)
        return

    with contextlib.ExitStack() as stack:
        workers = {}
        for name in CONTENDERS:
            python = getattr(options, name.partition(",")[0], sys.executable)
            command = [python, __file__, "--serve", name, "--size", str(options.size)]
            worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            workers[name] = stack.enter_context(worker)
            print(json.dumps(simulated_counts()), file=worker.stdin, flush=True)
        for title, filters in (("One filter alone", 1), (f"A batch of {options.batch} filters", options.batch)):
            print(f"{title}, {options.size:,} particles, {DAYS * STEPS_A_DAY} steps, {CORES} cores")
            race(workers, filters, options.rounds)


if __name__ == "__main__":
    main()
