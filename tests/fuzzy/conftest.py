import pytest

from epictrl import Plant, plants
from epictrl.controllers.fuzzy import FuzzySlidingMode

PRINTED_K = [[2.3524, -3.9257, -73.6791, 0.0295], [-4.5078, 2.9692, -73.6642, 0.0087]]
PRINTED_Y = [
    [
        [1.8488, -0.3187, -0.0056, -0.6358],
        [-0.3187, 2.2261, -0.0208, -0.3819],
        [-0.0056, -0.0208, 1.2390, -0.0253],
        [-0.6358, -0.3819, -0.0253, 3.0068],
    ],
    [
        [1.8475, -0.3246, -0.0106, -0.6497],
        [-0.3246, 2.2324, -0.0227, -0.3719],
        [-0.0106, -0.0227, 1.2419, -0.0346],
        [-0.6497, -0.3719, -0.0346, 3.0123],
    ],
]


@pytest.fixture(scope="session")
def alert():
    return plants.AlertSEIR()


@pytest.fixture(scope="session")
def printed(alert):
    return FuzzySlidingMode.design(alert, sector={"S": 400}, K=PRINTED_K, Y=PRINTED_Y)


@pytest.fixture(scope="session")
def aimed(alert):
    return FuzzySlidingMode.design(alert, sector={"S": 400}, spread=["I"], max_gain=60)


@pytest.fixture(scope="session")
def aimed_certificate(alert, aimed):
    return aimed.certify(alert, t_final=30)


@pytest.fixture(scope="session")
def sirs():
    """Closed, so that one state follows from the total. `leak` is a disturbance that enters as u does."""
    return Plant(
        flows=["S -> I: (b + sigma*dW)*S*I/N", "I -> R: g*I", "R -> S: w*R", "I -> R: u + leak"],
        definitions={"N": "S + I + R"},
        params={"b": 0.5, "g": 0.2, "w": 0.05, "sigma": 0.05, "leak": 0},
        inputs=["u"],
        infected=["I"],
        x0={"S": 420, "I": 130, "R": 450},
    )


@pytest.fixture(scope="session")
def sirs_controller(sirs):
    return FuzzySlidingMode.design(sirs, sector={"S": 200})
