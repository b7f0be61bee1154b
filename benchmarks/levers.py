"""The CPU time to prove loops with real levers: contacts, vaccines, seasons, late reports and capacities.

Each case runs once, after imports, with nothing remembered from another. The script fails if one is not settled as
expected, or takes more than ten seconds.
"""

import sys
import time

import epictrl as ec
from epictrl.certificates.search import memo

LIMIT = 10.0
LATE = ec.Observation(delay=3)


def sis(infection, recovery="0.1*I", most=None):
    flows = [f"S -> I: {infection}*S*I", f"I -> S: {recovery}"]
    return ec.Plant(flows, inputs={"u": (0, most)}, infected=["I"], x0=[0.99, 0.01])


def sir(infection):
    flows = [f"S -> I: (1 - u)*{infection}*S*I", "I -> R: 0.1*I"]
    return ec.Plant(flows, inputs={"u": (0, 1)}, infected=["I"], x0=[0.9995, 0.0005, 0])


def weekly(threshold):
    return ec.Feedback({"u": f"0.8*(I > {threshold})"}, period=7)


def designed(plant):
    return ec.SampledFeedback.design(plant, period=1, decay_rate=0).certify(plant)


CONTACTS = sis("(1 - u)*(0.3 + 0.03*dW)", most=0.8)
ISOLATION = sis("(0.3 + 0.03*dW)", "(0.1 + u)*I")
QUIET = sis("(1 - u)*0.3", most=0.8)
SEASON = sis("0.3*(1 + 0.8*cos(2*pi*t/365))", "0.1*I + u")
VACCINES = ec.Plant(
    ["S -> I: 0.3*S*I", "I -> R: 0.1*I", "S -> R: u*S", "-> S: 0.02", *(f"{x} ->: 0.02*{x}" for x in "SIR")],
    inputs={"u": (0, 1)},
    infected=["I"],
    x0=[0.99, 0.01, 0],
)
HOSPITAL = ec.Plant(
    ["S -> E: (1 - u)*beta*S*I", "E -> I: E/3", "I -> H: 0.01*I", "I -> R: 0.19*I", "H -> R: 0.1*H"],
    params={"beta": 0.5},
    inputs={"u": (0, 1)},
    infected=["E", "I"],
    x0={"S": 0.9999, "E": 0, "I": 1e-4, "H": 0, "R": 0},
)

CERTIFIED = {
    "contacts held at 0.8": lambda: ec.certify(CONTACTS, ec.Schedule({"u": 0.8})),
    "the least cut in contacts": lambda: designed(CONTACTS),
    "the least rate of isolation": lambda: designed(ISOLATION),
    "enough vaccination": lambda: ec.certify(VACCINES, ec.Schedule({"u": 0.032})),
    "one open day a week": lambda: ec.certify(QUIET, ec.Feedback({"u": "0.8*(t % 7 >= 1)"})),
    "a season, sampled daily": lambda: ec.certify(SEASON, ec.SampledFeedback(0.22, 1)),
    "daily reports, 2.5 days late": lambda: ec.certify(
        sis("(0.3 + 0.04*dW)", "0.15*I + u"), ec.SampledFeedback(0.2, 1), observation=ec.Observation(delay=2.5)
    ),
    "weekly reports, 5 days late": lambda: ec.certify(
        sis("(0.15 + 0.02*dW)", "0.1*I + u"), ec.SampledFeedback(0.07, 7), observation=ec.Observation(delay=5)
    ),
    "a capacity": lambda: ec.certify(sir("0.3"), weekly(0.002), capacity=0.03, observation=LATE),
    "a capacity with noise": lambda: ec.certify(
        sir("(0.3 + 0.05*dW)"), weekly(0.002), capacity=0.03, t_final=364, observation=LATE
    ),
    "the same at a risk of 0.001": lambda: ec.certify(
        sir("(0.3 + 0.05*dW)"), weekly(0.002), capacity=0.0306, risk=0.001, t_final=364, observation=LATE
    ),
    "hospital beds, beta unsure": lambda: ec.certify(
        HOSPITAL, weekly(0.001), capacity={"I": 0.005, "H": 0.0005}, uncertain={"beta": (0.4, 0.5)}, observation=LATE
    ),
}
REFUTED = {
    "too little vaccination": lambda: ec.certify(VACCINES, ec.Schedule({"u": 0.028})),
    "1.3 open days a week": lambda: ec.certify(QUIET, ec.Feedback({"u": "0.8*(t % 7 >= 1.3)"})),
}


def main():
    ec.certify(ec.plants.IsolationSIR(), ec.SampledFeedback(5 / 3, 0.25), tau_star=False)  # imports the solvers
    failed = False
    for expected, cases in (("certified", CERTIFIED), ("refuted", REFUTED)):
        for name, prove in cases.items():
            memo.forget()
            began = time.process_time()
            certificate = prove()
            seconds = time.process_time() - began
            failed |= certificate.status != expected or seconds > LIMIT
            print(f"{name:<32}{seconds:>6.2f} s  {certificate.status}  {certificate.values}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
