"""Figures 1(a) and 2(a) of Zhu, Liu, Dong and Wu (2025): with no control the disease stays, with noise or without."""

import matplotlib.pyplot as plt

import epictrl as ec

plant = ec.plants.IsolationSIR()
print(plant.thresholds())

fig, axes = plt.subplots(1, 2, figsize=(9.2, 3.4), layout="constrained")
for ax, figure, sigma in zip(axes, ("1(a)", "2(a)"), (0, 0.15), strict=True):
    run = ec.simulate(plant.with_params(sigma=sigma), t_final=40, seed=1)
    for name in plant.states:
        ax.plot(run.time, run.states[name][0], label=name)
    ax.set(title=f"Figure {figure}: σ = {sigma}", xlabel="time", ylabel="population")
axes[0].legend()
fig.savefig("paper_isolation.png", dpi=150)
