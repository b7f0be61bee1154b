"""Hold an endemic level by sliding mode, prove how closely, and draw paths as Zhang and Wu's Figures 2 and 3 do."""

import matplotlib.pyplot as plt

import epictrl as ec

plant = ec.plants.AlertSEIR()
controller = ec.FuzzySlidingMode.design(plant, sector={"S": 400}, spread=["I"], max_gain=60)
certificate = controller.certify(plant, t_final=30)
print(certificate)

level = controller.set_point["I"]
for name, law in {"no_control": None, "sliding_mode": controller}.items():
    run = ec.simulate(plant, law, t_final=30, paths=128, seed=1, dt=0.001)
    rms = ((run.states["I"][:, run.time >= 20] - level) ** 2).mean() ** 0.5
    print(f"{name}: RMS of I - I* {rms:.1f}, effort {run.metrics['effort'].mean():.0f}")
    curves = {f"{state} − {state}*": run.states[state] - value for state, value in controller.set_point.items()}
    curves |= {**run.inputs, **run.signals} if law else {}
    fig, axes = plt.subplots(len(curves), sharex=True, figsize=(7, 1.5 * len(curves)), layout="constrained")
    for ax, (label, paths) in zip(axes, curves.items(), strict=True):
        ax.plot(run.time, paths[0], linewidth=0.8)
        ax.set_ylabel(label)
    axes[-1].set_xlabel("time")
    fig.savefig(f"{name}.png", dpi=120)
print(f"certified with sliding mode: at most {certificate.values['spread']['I']:.1f}")
