"""Figures 1(a) and 2(a) of Zhu, Liu, Dong and Wu (2025): with no control the disease stays, with noise or without."""

import epictrl as ec
from epictrl.reporting import style

plant = ec.plants.IsolationSIR()
print(plant.thresholds())

axes = style.panels(2, columns=2, size=(4.6, 3.4))
for ax, figure, sigma in zip(axes, ("1(a)", "2(a)"), (0, 0.15), strict=True):
    run = ec.simulate(plant.with_params(sigma=sigma), t_final=40, seed=1)
    for k, name in enumerate(plant.states):
        ax.plot(run.time, run.states[name][0], label=name, **style.line_style(k))
    ax.set(title=f"Figure {figure}: σ = {sigma}", xlabel="time", ylabel="population")
style.legend(axes[0])
axes[0].figure.savefig("paper_isolation.png", dpi=150)
