import numpy as np
import pytest

from epictrl.model import Plant


@pytest.fixture
def closed_sir():
    return Plant(
        ["S -> I: beta*(1 - u)*S*I", "I -> R: gamma*I"],
        params={"beta": 0.5, "gamma": 0.25},
        inputs={"u": (0, 0.5)},
        infected=["I"],
    )


@pytest.fixture
def noisy_sis():
    flows = ["S -> I: (0.5 + sigma*dW)*S*I", "I -> S: 45*I"]
    return Plant(flows, params={"sigma": 0.01}, infected=["I"], x0={"S": 90, "I": 10})


@pytest.fixture
def tuberculosis():
    return Plant(
        [
            "-> S: A",
            "S -> E: b1*S*I/N",
            "T -> E: b2*T*I/N",
            "E -> I: v*E",
            "E -> T: r1*E",
            "I -> E: p*r2*I",
            "I -> T: (1 - p)*r2*I",
            *(f"{state} ->: d*{state}" for state in "SEIT"),
        ],
        definitions={"N": "S + E + I + T"},
        params={"A": 10, "b1": 3, "b2": 1, "v": 0.3, "r1": 0.2, "r2": 0.7, "p": 0.2, "d": 0.02},
        infected=["E", "I"],
    )


@pytest.fixture
def ross_macdonald():
    return Plant(
        ["Sh -> Ih: a*b*Sh*Iv/H", "Ih -> Sh: gamma*Ih", "Sv -> Iv: a*c*Sv*Ih/H", "Iv -> Sv: mu*Iv"],
        definitions={"H": "Sh + Ih"},
        params={"a": 0.3, "b": 0.5, "c": 0.4, "gamma": 0.05, "mu": 0.1},
        infected=["Ih", "Iv"],
        x0={"Sh": 990, "Ih": 10, "Sv": 9000, "Iv": 1000},
    )


@pytest.fixture
def grouped_seir():
    """Builds an SEIR plant with a group for each row of a contact matrix."""

    def build(contacts, sizes, noise=""):
        groups = range(len(sizes))
        flows = []
        for i in groups:
            force = " + ".join(f"{contacts[i][j]}*I{j}/(S{j} + E{j} + I{j} + R{j})" for j in groups)
            flows += [f"S{i} -> E{i}: beta*S{i}*({force})", f"E{i} -> I{i}: (0.2{noise})*E{i}", f"I{i} -> R{i}: I{i}/4"]
        start = np.outer(sizes, [0.999, 0, 0.001, 0]).ravel()
        return Plant(flows, params={"beta": 0.1}, infected=[f"{kind}{i}" for i in groups for kind in "EI"], x0=start)

    return build
