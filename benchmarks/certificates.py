"""The time to certify one period, to find tau_star, and to verify, after imports."""

import functools

from timing import interleaved

import epictrl as ec
from epictrl.certificates.search import memo

LINEAR = ec.Plant(equations={"x1": "x2", "x2": "-0.1*x2 + 0.1*u"}, inputs=["u"])
TABUADA = ec.Plant(equations={"x1": "x2", "x2": "-2*x1 + 3*x2 + u"}, inputs=["u"])
SEIR = ec.Plant(
    ["S -> E: (0.4 + 0.1*dW)*S*I", "E -> I: 0.3*E", "I -> R: 0.2*I + u"],
    inputs={"u": (0, None)},
    infected=["E", "I"],
    x0={"S": 0.99, "E": 0, "I": 0.01, "R": 0},
)
CASES = {
    "SIR, no noise": (ec.plants.IsolationSIR(sigma=0), ec.SampledFeedback(5 / 3, 0.25)),
    "SIR, sigma = 0.15": (ec.plants.IsolationSIR(), ec.SampledFeedback(5 / 3, 0.25)),
    "SIR in millions": (ec.plants.IsolationSIR(Lambda=1e6, beta=3e-7, sigma=1.5e-7), ec.SampledFeedback(5 / 3, 0.25)),
    "linear benchmark": (LINEAR, ec.SampledFeedback([[-3.75, -11.5]], 1)),
    "SEIR with noise": (SEIR, ec.SampledFeedback([[0, 0, 0.5, 0]], 1)),
    "Tabuada's trigger": (TABUADA, ec.RelativeTrigger([[1, -4]], 0.05)),
}


def afresh(controller, plant):
    memo.forget()
    return controller.certify(plant)


def main():
    print(f"{'':<20}{'one period':>12}{'with limit':>12}{'verify':>10}   limit (tau_star or threshold_star)")
    for name, (plant, controller) in CASES.items():
        certificate = afresh(controller, plant)
        calls = {"all": functools.partial(afresh, controller, plant), "verify": certificate.verify}
        if isinstance(controller, ec.SampledFeedback):
            calls["one"] = functools.partial(controller.certify, plant, tau_star=False)
        times = interleaved(calls, rounds=2)
        one = f"{times['one']:.2f} s" if "one" in times else ""
        limit = certificate.values.get("tau_star") or certificate.values["threshold_star"]
        print(f"{name:<20}{one:>12}{times['all']:>10.2f} s{times['verify']:>8.2f} s   {limit:.6g}")


if __name__ == "__main__":
    main()
