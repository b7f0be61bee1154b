"""The longest certified period for an isolation rule, and the trade-off between burden, energy and updates."""

import matplotlib.pyplot as plt

import epictrl as ec

plant = ec.plants.IsolationSIR(sigma=0)
rule = ec.SampledFeedback(gain=5 / 3, period=0.1)

best = ec.tune(plant, rule, {"period": (0.05, 2)}, "-period", t_final=20, constraints=["certified"], evaluations=40)
print(best.controller)
print(best.certificate.claim)

over = {"rule.gain": [1.5, 2, 3], "rule.period": [0.05, 0.1, 0.2, 0.3]}
swept = ec.sweep(plant, {"rule": rule}, over, t_final=20, certify=False)
print(swept.pareto(["burden", "energy", "updates"])[[*over, "burden", "energy", "updates"]])

result = ec.compare(plant, {"none": None, "as given": rule, "tuned": best.controller}, t_final=20)
print(result)
result.plot(log=True)
plt.savefig("tune_isolation.png", dpi=150)
