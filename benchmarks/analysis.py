"""R0 and equilibria on the published plants (aim: under 1 s each), and R0 with 64 states (aim: under 5 s)."""

import functools

import numpy as np
from timing import seconds

from epictrl import plants
from epictrl.analysis import equilibria, r0
from epictrl.model import Plant


def grouped_seir(count: int) -> Plant:
    """A closed SEIRS plant in which every group meets every other."""
    contacts = np.random.default_rng(0).uniform(0.1, 1, (count, count)).round(3)
    flows = []
    for i, row in enumerate(contacts):
        force = " + ".join(f"{rate}*I{j}/(S{j} + E{j} + I{j} + R{j})" for j, rate in enumerate(row))
        flows += [f"S{i} -> E{i}: 0.1*S{i}*({force})", f"E{i} -> I{i}: E{i}/5", f"I{i} -> R{i}: I{i}/4"]
        flows.append(f"R{i} -> S{i}: R{i}/100")
    infected = [f"{kind}{i}" for i in range(count) for kind in "EI"]
    return Plant(flows, infected=infected, x0=np.tile([1e5, 0, 10, 0], count))


def main() -> None:
    cases = {name: build() for name, build in plants.PUBLISHED.items()} | {"SEIRS, 64 states": grouped_seir(16)}
    print(f"{'First call, in seconds':<24}{'r0':>10}{'equilibria':>12}")
    for name, plant in cases.items():
        first, second = (seconds(functools.partial(find, plant)) for find in (r0, equilibria))
        print(f"{name:<24}{first:>10.3f}{second:>12.3f}")


if __name__ == "__main__":
    main()
