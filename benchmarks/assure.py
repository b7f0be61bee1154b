"""The time to assure a risk of 1e-4 for a weekly rule on late reports, after imports and with its kernel compiled."""

import time

import epictrl as ec

PLANT = ec.Plant(
    ["S -> I: (1 - u)*(0.3 + 0.05*dW)*S*I", "I -> R: 0.1*I"],
    inputs={"u": (0, 0.8)},
    infected=["I"],
    x0={"S": 0.9995, "I": 0.0005, "R": 0},
)
RULE = ec.Tiers("I", [0.002], [0, 0.8], period=7)
ASKED = {"t_final": 364, "observation": ec.Observation(delay=3)}


def main():
    ec.assure(PLANT, RULE, capacity={"I": 0.03}, paths=1, **ASKED)
    for limit in (0.03, 0.018):
        wall, cpu = time.perf_counter(), time.process_time()
        found = ec.assure(PLANT, RULE, capacity={"I": limit}, risk=1e-4, **ASKED)
        print(f"{time.perf_counter() - wall:.1f} s, with {time.process_time() - cpu:.1f} s of CPU: {found}")


if __name__ == "__main__":
    main()
