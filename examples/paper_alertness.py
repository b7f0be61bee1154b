"""Table 1 and Figures 1 and 2 of Zhang and Wu (2023): the amplitude's density, and the plant with no control."""

import matplotlib.pyplot as plt

import epictrl as ec

fig, (left, right) = plt.subplots(1, 2, figsize=(9.6, 3.5), layout="constrained")

print("mu3   r*      P(r*)/c1")
for mu3 in (0.1, 0.2, 0.3, 0.4):
    equation = ec.AmplitudeEquation(mu1=-0.6, mu2=-0.2, mu3=mu3, mu4=2, printed=True)
    peak = equation.most_likely
    print(f"{mu3}   {peak:.4f}  {equation.density(peak, normalised=False):.4f}")
    equation.plot(left, label=f"μ3 = {mu3}")
left.set_title("Figure 1, normalised")

plant = ec.plants.AlertSEIR()
run = ec.simulate(plant, t_final=30, seed=1)
for name, endemic in plant.thresholds()["endemic"].items():
    right.plot(run.time, run.states[name][0] - endemic, label=f"{name} − {name}*")
right.set(title="Figure 2", xlabel="time", ylabel="offset from the endemic state")
right.legend(ncols=2)
fig.savefig("paper_alertness.png", dpi=150)
