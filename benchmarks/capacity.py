"""How near the proved levels come to simulated peaks, and the processor time to prove them, after imports."""

import time

import numpy as np

import epictrl as ec

DAYS, PATHS = 364, 20_000
LATE = ec.Observation(delay=3)
BETAS = {"beta": (0.4, 0.5)}


def sir(noise, cases=0.0005):
    flows = [f"S -> I: (1 - u)*(0.3 + {noise}*dW)*S*I", "I -> R: 0.1*I"]
    return ec.Plant(flows, inputs={"u": (0, 1)}, infected=["I"], x0={"S": 1 - cases, "I": cases, "R": 0})


def seih(noise):
    infection = f"S -> E: (1 - u)*(beta + {noise}*dW)*S*I"
    return ec.Plant(
        [infection, "E -> I: E/3", "I -> H: 0.01*I", "I -> R: 0.19*I", "H -> R: 0.1*H"],
        params={"beta": 0.45},
        inputs={"u": (0, 1)},
        infected=["E", "I"],
        x0={"S": 0.9999, "E": 0, "I": 0.0001, "H": 0, "R": 0},
    )


def weekly(law):
    return ec.Feedback({"u": law}, period=7)


RULE, EARLY = weekly("0.8*(I > 0.002)"), weekly("0.8*(I > 0.001)")
TIERS = ec.Tiers("I", [0.001, 0.003], [0, 0.4, 0.8], period=7)
CASES = {
    "SIR, noise, risk 0.05": (sir(0.05), RULE, 0.05, None),
    "SIR, noise, risk 0.001": (sir(0.05), RULE, 0.001, None),
    "SIR, noise, I(0) = 0.0008": (sir(0.05, 0.0008), RULE, 0.05, None),
    "SIR": (sir(0), RULE, 0.05, None),
    "SIR, I(0) = 0.000898": (sir(0, 0.000898), RULE, 0.05, None),
    "SIR, noise, tiers": (sir(0.05), TIERS, 0.05, None),
    "SIR, noise, tiers that hold": (sir(0.05), TIERS.replace(release=0.8, hold=14), 0.05, None),
    "SIR, noise, u = 200 I": (sir(0.05), weekly("200*I"), 0.05, None),
    "SIR, u = 200 I": (sir(0), weekly("200*I"), 0.05, None),
    "SEIH": (seih(0), EARLY, 0.05, None),
    "SEIH, range of beta": (seih(0), EARLY, 0.05, BETAS),
    "SEIH, noise, range of beta": (seih(0.05), EARLY, 0.05, BETAS),
}


def simulated(plant, rule, risk, uncertain, names):
    """Each state's peak: its 1 - risk quantile with noise, and its largest over the range of beta."""
    options = {"t_final": DAYS, "observation": LATE}
    if plant.is_noisy and not uncertain:
        return {"I": ec.simulate(plant, rule, paths=PATHS, dt=0.05, **options).metrics["peak"].quantile(1 - risk)}
    options["times"] = np.arange(0, DAYS, 0.25)
    if plant.is_noisy:
        options |= {"paths": 500, "keep": 500, "dt": 0.05}
    betas = np.linspace(*uncertain["beta"], 11 if plant.is_noisy else 101) if uncertain else []
    peaks = []
    for each in [plant.with_params(beta=beta) for beta in betas] or [plant]:
        run = ec.simulate(each, rule, **options)
        peaks.append([np.quantile(run.states[name].max(axis=1), 1 - risk) for name in names])
    return dict(zip(names, np.max(peaks, axis=0), strict=True))


def main():
    ec.certify(sir(0), RULE, capacity=0.03)
    print(f"{'':<32}{'proved':>11}{'simulated':>11}{'ratio':>7}{'seconds':>9}")
    for title, (plant, rule, risk, uncertain) in CASES.items():
        limits = {"I": 0.01, "H": 0.001} if "H" in plant.states else {"I": 0.03}
        began = time.process_time()
        proof = ec.certify(plant, rule, uncertain=uncertain, observation=LATE, capacity=limits, risk=risk, t_final=DAYS)
        seconds = time.process_time() - began
        for name, peak in simulated(plant, rule, risk, uncertain, list(limits)).items():
            level = proof.values["least_capacity"][name]
            print(f"{title:<29}{name:<3}{level:>11.5g}{peak:>11.3g}{level / peak:>7.2f}{seconds:>9.2f}")


if __name__ == "__main__":
    main()
