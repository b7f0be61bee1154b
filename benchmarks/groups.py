"""An SEIR plant with groups and noise: the time to compile, and the cost of a step beside hand-vectorised NumPy.

Both take Euler-Maruyama steps of the same length on the same number of paths. Run: python benchmarks/groups.py
"""

import functools
import os
import tempfile

import numpy as np
from timing import interleaved, seconds

import epictrl as ec

BETA, SIGMA, ONSET, GAMMA = 0.04, 0.01, 0.3, 0.2
PATHS, T_FINAL, STEP = 2000, 50, 0.1

SEIR = ec.Plant(
    ["S -> E: (beta + sigma*dW)*S*I/N", "E -> I: onset*E", "I -> R: gamma*I"],
    params={"beta": BETA, "sigma": SIGMA, "onset": ONSET, "gamma": GAMMA, "N": 1},
    infected=["E", "I"],
    x0=[0.99, 0, 0.01, 0],
)


def population(groups):
    generator = np.random.default_rng(0)
    sizes, meetings = generator.uniform(1e5, 2e5, groups), generator.uniform(0, 1, (groups, groups))
    contacts = (meetings + meetings.T) * sizes
    return sizes, contacts * 12 / contacts.sum(axis=1).mean()


def with_numpy(sizes, contacts):
    generator, mixing = np.random.default_rng(1), contacts / sizes
    S, E, I, R = (np.repeat(share * sizes[:, None], PATHS, axis=1) for share in (0.99, 0.0, 0.01, 0.0))
    for _ in range(round(T_FINAL / STEP)):
        infections = generator.standard_normal(S.shape)
        infections *= SIGMA * STEP**0.5
        infections += BETA * STEP
        infections *= S
        infections *= mixing @ I
        onsets, recoveries = ONSET * STEP * E, GAMMA * STEP * I
        S -= infections
        E += infections - onsets
        I += onsets - recoveries
        R += recoveries
    return R.sum(axis=0)


def with_epictrl(plant):
    run = ec.simulate(plant, None, t_final=T_FINAL, paths=PATHS, dt=STEP, method="euler", times=[0, T_FINAL], keep=1)
    return run.metrics.filter(like="final_R").sum(axis=1).to_numpy()


def main():
    with_epictrl(SEIR)  # what every plant shares is compiled once, and is not the groups' cost
    print("groups  states  compile s  epictrl s  NumPy s  speed-up  ns per path, step and contact")
    for groups in (4, 8, 16, 32):
        sizes, contacts = population(groups)
        build = functools.partial(
            ec.stratify, SEIR, groups, contacts, rows="participants", sizes=sizes, params={"N": sizes}
        )
        cold = seconds(lambda build=build: with_epictrl(build()))
        calls = {
            "epictrl": functools.partial(with_epictrl, build()),
            "numpy": functools.partial(with_numpy, sizes, contacts),
        }
        ours, theirs = (call() for call in calls.values())
        if abs(ours.mean() - theirs.mean()) > 5 * np.sqrt((ours.var() + theirs.var()) / PATHS):
            raise SystemExit(f"The two disagree: {ours.mean()} and {theirs.mean()} recovered.")
        warm, numpy = interleaved(calls, rounds=3).values()
        each = warm / (PATHS * T_FINAL / STEP * groups**2) * 1e9
        times = f"{cold - warm:>11.1f}{warm:>11.3f}{numpy:>9.3f}"
        print(f"{groups:>6}{4 * groups:>8}{times}{numpy / warm:>10.1f}{each:>10.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:
        os.environ["EPICTRL_CACHE_DIR"] = cache
        main()
