"""What a plan with feedback costs on fresh paths, beside the plain plan, and how long it takes to design.

python benchmarks/plan_feedback.py
"""

import time

import numpy as np

import epictrl as ec

CAPACITY = ec.Plant(
    ["S -> I: (1 - u)*(0.5 + 0.06*dW)*S*I", "I -> R: 0.25*I"],
    inputs={"u": (0, 0.6)},
    infected=["I"],
    x0=[0.99, 0.01, 0],
)
SIS = ec.Plant(
    ["S -> I: (0.5 + 0.5*dW)*S*I", "I -> S: (0.2 + u)*I"], inputs={"u": (0, 1)}, infected=["I"], x0=[0.8, 0.2]
)
LINEAR = ec.Plant(equations={"x": "0.5*x + u + x*dW"}, inputs=["u"], x0=[1])
GROUPS = range(16)


def sixteen_groups():
    """S, I and R, an input and a noise for each."""
    contacts = np.random.default_rng(0).uniform(0.2, 1, (16, 16)) + 3 * np.eye(16)
    contacts /= np.abs(np.linalg.eigvals(contacts)).max()
    flows, start = [], {}
    for k in GROUPS:
        force = " + ".join(f"{contacts[k, j]:.3f}*I{j}" for j in GROUPS)
        flows += [f"S{k} -> I{k}: (1 - u{k})*(0.5 + 0.15*dW{k})*S{k}*({force})", f"I{k} -> R{k}: 0.25*I{k}"]
        flows += [f"R{k} -> S{k}: 0.01*R{k}"]
        start |= {f"S{k}": 0.99, f"I{k}": 0.01, f"R{k}": 0}
    return ec.Plant(flows, inputs={f"u{k}": (0, 0.6) for k in GROUPS}, infected=[f"I{k}" for k in GROUPS], x0=start)


def measure(name, plant, cost, t_final, period, solver=ec.PontryaginSweep, paths=100_000, dt=0.02, **options):
    plan = solver.design(plant, cost, t_final=t_final, **options)
    start = time.process_time()
    feedback = plan.with_feedback(period)
    designed = time.process_time()
    run = ec.simulate(plant, feedback, t_final=t_final, paths=paths, seed=1, dt=dt, integrals={"cost": cost}, keep=0)
    costs = run.metrics["cost"]
    print(
        f"{name}, period {period}: {costs.mean():.5g} ± {costs.sem():.1g}; the plan {feedback.plan_cost:.4g}; "
        f"designed in {designed - start:.1f} s, {paths:,} paths in {time.process_time() - designed:.1f} s of CPU time"
    )


if __name__ == "__main__":
    measure("logistic", ec.plants.LogisticSI(), "I^2 + u^2", 20, 1)
    measure("capacity", CAPACITY, "u + 200*max(I - 0.1, 0)", 60, 3, ec.DirectOptimal, tolerance=1e-3)
    measure("SIS", SIS, "I + u^2", 20, 1)
    measure("SIS", SIS, "I + u^2", 20, 0.1)
    measure("linear", LINEAR, "x^2 + u^2", 6, 0.02, paths=400_000)
    crowding = " + ".join(f"3000*max(I{k} - 0.06, 0)^2 + u{k} + 0.1*u{k}^2" for k in GROUPS)
    measure("48 states", sixteen_groups(), crowding, 60, 3, paths=4000, dt=0.1, tolerance=1e-4)
