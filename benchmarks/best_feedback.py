"""The best feedback: how near its cost comes to known answers, how long a design takes, and how fast it simulates.

python benchmarks/best_feedback.py           the three problems with noise, and the speed of the first one's policy
python benchmarks/best_feedback.py --seir    also an SEIR plant under a hard capacity, which takes a minute or two
"""

import math
import sys
import time

from timing import interleaved, print_ratios

import epictrl as ec

SIR = ec.Plant(
    ["S -> I: (1 - u)*(0.5 + 0.06*dW)*S*I", "I -> R: 0.25*I"],
    inputs={"u": (0, 0.6)},
    infected=["I"],
    x0={"S": 0.99, "I": 0.01, "R": 0},
)
SIS = ec.Plant(
    ["S -> I: (0.5 + 0.5*dW)*S*I", "I -> S: (0.2 + u)*I"], inputs={"u": (0, 1)}, infected=["I"], x0=[0.8, 0.2]
)
LINEAR = ec.Plant(equations={"x": "0.5*x + u + x*dW"}, inputs=["u"], x0=[1])
SEIR = ec.Plant(
    ["S -> E: (1 - u)*2.4/3.3*S*I", "E -> I: E/5.1", "I -> R: I/3.3"],
    inputs={"u": (0, 0.8)},
    infected=["E", "I"],
    x0={"S": 1 - 1e-5, "E": 1e-5, "I": 0, "R": 0},
)
CAPACITY = {"plant": SIR, "cost": "u + 200*max(I - 0.1, 0)", "t_final": 60, "period": 3}
# Each with its reference: a plain grid of 161 × 201 nodes, a dynamic programme, Riccati's equation, multiple shooting.
PROBLEMS = {
    "SIR, set every 3 days": (CAPACITY, 3.113),
    "SIS, strong noise": ({"plant": SIS, "cost": "I + u^2", "t_final": 20}, 2.877),
    "linear, noise x dW": ({"plant": LINEAR, "cost": "x^2 + u^2", "t_final": 10}, 1 + math.sqrt(2)),
}
HARD = {"SEIR, I <= 0.02, no noise": ({"plant": SEIR, "cost": "u", "t_final": 200, "capacity": {"I": 0.02}}, 27.669)}


def timed(problem):
    wall, cpu = time.perf_counter(), time.process_time()
    best = ec.OptimalFeedback.design(**problem)
    return best, f"{time.perf_counter() - wall:6.1f} s, {time.process_time() - cpu:6.1f} s of CPU"


if __name__ == "__main__":
    best, first = timed(CAPACITY)
    print(f"The first design, with its imports and any compiling: {first}")
    for name, (problem, reference) in (PROBLEMS | HARD if "--seir" in sys.argv else PROBLEMS).items():
        policy, seconds = timed(problem)
        verdict = "converged" if policy.converged else "NOT CONVERGED"
        figures = f"{policy.cost:8.4f} ± {policy.cost_error:.4f}, {policy.cost / reference - 1:+.2%} of {reference:.4f}"
        print(f"{name:<28}{figures}; {seconds}; {verdict}")

    def run(law):
        return lambda: ec.simulate(SIR, law, t_final=60, paths=100_000, dt=0.1)

    calls = {"SampledFeedback": run(ec.SampledFeedback(gain=3, period=3)), "OptimalFeedback": run(best)}
    print_ratios("100,000 paths of the first problem", interleaved(calls), ours="SampledFeedback")
