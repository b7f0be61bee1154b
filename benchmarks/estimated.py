"""A year of an SEIR loop on 10,000 paths, with the true state and with a Kalman filter on late, partial counts."""

from timing import interleaved, print_ratios

import epictrl as ec

PLANT = ec.Plant(
    ["S -> E: (1 - u)*(beta + 0.03*dW)*S*I/N", "E -> I: E/3", "I -> R: I/5"],
    params={"beta": 0.4, "N": 1e6},
    inputs={"u": (0, 0.8)},
    infected=["E", "I"],
    x0={"S": 999_700, "E": 100, "I": 200, "R": 0},
)
LAW = ec.SampledFeedback(gain=5e-5, period=7)


def run(law, period=None):
    cases = ec.Stream("new(E -> I)", period=period or 1, delay=7, fraction=0.4, dispersion=20)
    reports = ec.Observation(streams={"cases": cases}) if period else None
    return lambda: ec.simulate(PLANT, law, t_final=365, paths=10_000, observation=reports)


if __name__ == "__main__":
    calls = {
        "true state": run(LAW),
        "weekly counts": run(ec.Estimated(LAW), 7),
        "daily counts": run(ec.Estimated(LAW), 1),
        "daily counts, beta tracked": run(ec.Estimated(LAW, track=["beta"]), 1),
    }
    print_ratios("10,000 paths of a year", interleaved(calls, rounds=2), ours="true state")
