"""How rarely may cases be counted? The certified gains and periods of an SIR plant, and a stress test of one pair."""

import matplotlib.pyplot as plt
import numpy as np

import epictrl as ec

plant = ec.plants.IsolationSIR(sigma=0)
controller = ec.SampledFeedback.design(plant, period=0.5, decay_rate=0.3)
certificate = controller.certify(plant)
print(controller, certificate.summary(published=False), sep="\n")
print("The published bound is", certificate.published["tau_star"])

plane = ec.SampledFeedback.plane(plant, gains=np.linspace(0.25, 4, 16), periods=np.linspace(0.1, 2.5, 25))
test = certificate.stress_test()
print(test)

figure, (left, right) = plt.subplots(1, 2, figsize=(11.5, 4.4), layout="constrained")
plane.plot(left)
test.plot(right)
figure.savefig("sampling_limits.png", dpi=150)
