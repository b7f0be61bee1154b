"""Figures 1 and 2 of Cai, Wang, Wang, Tang and Zhou (2023): either side of the threshold R_* = 0.6087."""

import epictrl as ec
from epictrl.reporting import style

axes = style.panels(2, columns=2, size=(4.8, 3.4), share_x=False)
# At beta = 0.6 the exponent of I is only -0.0052, so the disease takes long to fade.
for number, (ax, beta, t_final) in enumerate(zip(axes, (0.6, 1), (1500, 100), strict=True), start=1):
    plant = ec.plants.LogisticSI(beta=beta)
    closed = plant.thresholds()
    print(f"beta = {beta}: exponent {closed['exponent']:.4f}, extinction {closed['extinction']}")
    centre = closed["disease_free"] if closed["extinction"] else closed["Q"]
    run = ec.simulate(plant, t_final=t_final, seed=1)
    for k, name in enumerate(plant.states):
        ax.plot(run.time, run.states[name][0], label=name, color=style.colour(k), linewidth=1)
        ax.axhline(centre[name], color=style.GREY, linewidth=0.8)
    ax.set(title=f"Figure {number}: β = {beta}", xlabel="time", ylabel="population")
style.legend(axes[0], loc="center right")
axes[0].figure.savefig("paper_logistic.png", dpi=150)
