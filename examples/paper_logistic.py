"""Figures 1 and 2 of Cai, Wang, Wang, Tang and Zhou (2023): either side of the threshold R_* = 0.6087."""

import matplotlib.pyplot as plt

import epictrl as ec

fig, axes = plt.subplots(1, 2, figsize=(9.6, 3.4), layout="constrained")
# At beta = 0.6 the exponent of I is only -0.0052, so the disease takes long to fade.
for number, (ax, beta, t_final) in enumerate(zip(axes, (0.6, 1), (1500, 100), strict=True), start=1):
    plant = ec.plants.LogisticSI(beta=beta)
    closed = plant.thresholds()
    print(f"beta = {beta}: exponent {closed['exponent']:.4f}, extinction {closed['extinction']}")
    centre = closed["disease_free"] if closed["extinction"] else closed["Q"]
    run = ec.simulate(plant, t_final=t_final, seed=1)
    for name in plant.states:
        ax.plot(run.time, run.states[name][0], label=name, linewidth=1)
        ax.axhline(centre[name], color="grey", linewidth=0.8)
    ax.set(title=f"Figure {number}: β = {beta}", xlabel="time", ylabel="population")
axes[0].legend(loc="center right")
fig.savefig("paper_logistic.png", dpi=150)
