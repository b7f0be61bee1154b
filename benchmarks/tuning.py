"""How near `tune` comes to the optimum with tens of arguments, and in how many runs.

python benchmarks/tuning.py
"""

import time

import epictrl as ec

PLANT = ec.Plant(
    ["S -> I: (1 - u)*(0.4 + sigma*dW)*S*I", "I -> R: 0.2*I"],
    params={"sigma": 0},
    inputs={"u": (0, 0.6)},
    infected=["I"],
    x0=[0.999, 0.001, 0],
)
WEEKLY = ec.Schedule({"u": [(7 * week, 0.3) for week in range(26)]})


def measure(name, plant, objective, least=None, **options):
    start = time.process_time()
    tuned = ec.tune(plant, WEEKLY, {"inputs.u.*.1": (0, 0.6)}, objective, t_final=182, **options)
    beside = f"collocation reaches {least.cost:.5g}" if least else dict(tuned.chances)
    seconds = time.process_time() - start
    print(f"{name}: {tuned.objective:.5g} in {len(tuned.history):,} runs and {seconds:.0f} s of CPU time; {beside}")


def collocation(cost, **options):
    return ec.DirectOptimal.design(PLANT, cost, t_final=182, period=7, tolerance=1e-3, **options)


if __name__ == "__main__":
    smooth = "100*I^2 + u^2"
    measure("a smooth cost", PLANT, "cost", collocation(smooth), integrals={"cost": smooth})
    measure(
        "a limit on the peak", PLANT, "energy", collocation("u^2", constraints="I <= 0.05"), constraints="peak <= 0.05"
    )
    noisy = PLANT.with_params(sigma=0.02)
    measure("a chance", noisy, "energy", constraints="exceedance <= 0.1", capacity=0.05, dt=1, evaluations=800)
