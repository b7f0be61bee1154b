"""Figures 1 to 9 of Pitchaimani and Rajasekar (2018). The paper gives no horizons; these let each run settle."""

import matplotlib.pyplot as plt
import numpy as np

import epictrl as ec

PATHS, STEP = 10_000, 0.01
# Figure: Pi, alpha, beta, mu, r, and the horizon. The first two have no noise.
FIGURES = {
    1: (13, 52, 0.03, 0.013, 0.04, 500),
    2: (13, 13, 0.3, 0.1, 0.2, 80),
    3: (10, 0.25, 0.1, 0.8, 0.2, 20),
    4: (10, 0.15, 0.09, 0.75, 0.3, 20),
    5: (0.3, 0.2, 0.5, 0.2, 0.2, 50),
    6: (2, 0.2, 0.6, 0.3, 0.1, 20),
    7: (5, 0.2, 0.2, 0.8, 0.25, 20),
    8: (0.5, 0.05, 0.4, 0.4, 0.05, 40),
    9: (0.5, 0.05, 0.15, 0.15, 0.05, 60),
}

fig, axes = plt.subplots(4, 4, figsize=(13.6, 10), layout="constrained")
panels = iter(axes.flat)
for number, (Pi, alpha, beta, mu, r, t_final) in FIGURES.items():
    rates = {"Pi": Pi, "alpha": alpha, "beta": beta, "mu": mu, "r": r}
    times = np.linspace(0, t_final, 401 if number <= 2 else 101)
    if number <= 2:
        plant = ec.plants.TreatmentSIR(**rates, F1="0", F2="0")
        curves = {"population": ec.simulate(plant, times=times).mean}
    else:
        plant = ec.plants.TreatmentSIR(**rates)
        run = ec.simulate(plant, times=times, paths=PATHS, dt=STEP, method="euler", keep=0, seed=1)
        curves = {"mean": run.mean, "variance": run.var}
    for kind, values in curves.items():
        ax = next(panels)
        for name in plant.states:
            ax.plot(times, values[name], label=name)
        ax.set(title=f"Figure {number}: $R_0$ = {plant.thresholds()['R0']:.4g}", xlabel="time", ylabel=kind)
axes[0, 0].legend()
fig.savefig("paper_treatment.png", dpi=110)
