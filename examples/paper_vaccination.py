"""Figures 1 to 4 of Shi and Huang (2022): R_S against coverage and noise, and the SEIAR model either side of 1."""

import matplotlib.pyplot as plt
import numpy as np

import epictrl as ec

fig = plt.figure(figsize=(12.6, 6.4), layout="constrained")
axes = [fig.add_subplot(2, 3, place) for place in range(1, 6)]
coverage, noise = np.linspace(0, 1, 15), np.linspace(0, 0.03, 15)
scans = {
    "Figure 1: σ = 0.02": {"p": coverage},
    "Figure 2: p = 0.5": {"sigma": noise},
    "Figure 3": {"p": coverage, "sigma": noise},
}
for ax, (title, over) in zip(axes[:3], scans.items(), strict=True):
    ec.scan_threshold(ec.plants.VaccinationSIR(), over, "R_S").plot(ax).set_title(title)

for ax, part, p in zip(axes[3:], "ab", (0.7, 0.1), strict=True):
    plant = ec.plants.VaccinationSEIAR(p=p)
    run = ec.simulate(plant, t_final=200, paths=100, method="milstein", dt=0.01, seed=1)
    for name in plant.infected:
        ax.plot(run.time, run.mean[name], label=name)
    title = f"Figure 4({part}): p = {p}, $R_S$ = {plant.thresholds()['R_S']:.4f}"
    ax.set(title=title, xlabel="time", ylabel="mean of 100 paths")
    ax.legend()
fig.savefig("paper_vaccination.png", dpi=150)
