import pytest

import epictrl as ec


@pytest.fixture(scope="session")
def linear():
    return ec.Plant(equations={"x1": "x2", "x2": "-0.1*x2 + 0.1*u"}, inputs=["u"])


@pytest.fixture(scope="session")
def tabuada():
    return ec.Plant(equations={"x1": "x2", "x2": "-2*x1 + 3*x2 + u"}, inputs=["u"])


@pytest.fixture(scope="session")
def seir():
    return ec.Plant(
        ["S -> E: (beta + sigma*dW)*S*I", "E -> I: onset*E", "I -> R: gamma*I + u"],
        params={"beta": 0.4, "sigma": 0, "onset": 0.3, "gamma": 0.2},
        inputs={"u": (0, None)},
        infected=["E", "I"],
        x0={"S": 0.99, "E": 0, "I": 0.01, "R": 0},
    )


@pytest.fixture(scope="session")
def noisy_certificate():
    return ec.SampledFeedback(5 / 3, 0.25).certify(ec.plants.IsolationSIR())


@pytest.fixture(scope="session")
def quiet_certificate():
    return ec.SampledFeedback(5 / 3, 0.25).certify(ec.plants.IsolationSIR(sigma=0))
