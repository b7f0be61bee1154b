"""The exact method on SIR among 10,000 people, beside a hand-written numba loop and rebop.

All run each outbreak to its end. The peers keep only the final state; epictrl also records the mean and variance on its
default times, and each path's metrics. rebop uses one core, and is given fewer paths.
"""

import numba
import numpy as np
import rebop
from timing import interleaved

import epictrl as ec

PEOPLE, FIRST_CASES, BETA, GAMMA, T_FINAL = 10_000, 10, 0.3, 0.1, 250.0
PATHS, REBOP_PATHS = 4096, 256

PLANT = ec.Plant(
    ["S -> I: beta*S*I/N", "I -> R: gamma*I"],
    params={"beta": BETA, "gamma": GAMMA, "N": PEOPLE},
    infected=["I"],
    x0={"S": PEOPLE - FIRST_CASES, "I": FIRST_CASES, "R": 0},
    demographic_noise=True,
)


def with_epictrl():
    metrics = ec.simulate(PLANT, t_final=T_FINAL, paths=PATHS, method="exact").metrics
    return (metrics.cases + metrics.final_R).to_numpy()


@numba.njit(parallel=True, fastmath=True)
def with_numba():
    """Gillespie's direct method."""
    events = np.zeros(PATHS)
    for path in numba.prange(PATHS):
        s, i, t, count = PEOPLE - FIRST_CASES, FIRST_CASES, 0.0, 0
        while i > 0:
            infection = BETA / PEOPLE * s * i
            total = infection + GAMMA * i
            t += np.random.exponential(1.0) / total
            if t > T_FINAL:
                break
            infects = np.random.random() * total < infection
            s, i, count = s - infects, i + 2 * infects - 1, count + 1
        events[path] = count
    return events


def with_rebop():
    system = rebop.Gillespie()
    system.add_reaction(BETA / PEOPLE, ["S", "I"], ["I", "I"])
    system.add_reaction(GAMMA, ["I"], ["R"])
    start = {name: int(count) for name, count in PLANT.x0.items()}
    ends = [system.run(start, tmax=T_FINAL, nb_steps=1, rng=seed) for seed in range(REBOP_PATHS)]
    return np.array([start["S"] - end["S"].values[-1] + end["R"].values[-1] for end in ends])


if __name__ == "__main__":
    calls = {"epictrl": with_epictrl, "numba prange": with_numba, "rebop": with_rebop}
    events = {name: call() for name, call in calls.items()}
    speeds = {name: events[name].sum() / time for name, time in interleaved(calls).items()}
    for name, speed in speeds.items():
        print(
            f"{name:<14}{speed / 1e6:>7.1f} million events a second; epictrl is {speeds['epictrl'] / speed:>5.2f} "
            f"times that; {events[name].mean():,.0f} events a path"
        )
