"""Figures 1 to 4 of Shi and Huang (2022): R_S against coverage and noise, and the SEIAR model either side of 1."""

import numpy as np

import epictrl as ec
from epictrl.reporting import style

axes = style.panels(5, columns=3, size=(4.2, 3.2), share_x=False)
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
    for k, name in enumerate(plant.infected):
        ax.plot(run.time, run.mean[name], label=name, **style.line_style(k))
    title = f"Figure 4({part}): p = {p}, $R_S$ = {plant.thresholds()['R_S']:.4f}"
    ax.set(title=title, xlabel="time", ylabel="mean of 100 paths")
    style.legend(ax)
axes[0].figure.savefig("paper_vaccination.png", dpi=150)
