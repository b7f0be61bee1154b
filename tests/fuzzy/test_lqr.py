import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_discrete_are

from epictrl import DesignError, InputError, Plant, plants, simulate
from epictrl.controllers.base import controller_from_dict
from epictrl.controllers.lqr import LQR

CART = Plant(equations={"x": "v", "v": "u"}, inputs=["u"])


def test_the_double_integrator_has_its_known_gain():
    np.testing.assert_allclose(LQR.design(CART, set_point={"x": 0, "v": 0}).K, [[-1, -(3**0.5)]])
    for Q in ({"x": 4}, [4, 0], [[4, 0], [0, 0]]):
        np.testing.assert_allclose(LQR.design(CART, Q, set_point={"x": 0, "v": 0}).K, [[-2, -2]])


@pytest.mark.parametrize("period", [0.01, 0.5, 3])
def test_the_sampled_gain_minimises_the_cost_between_samples_too(period):
    plant = Plant(equations={"x": "v", "v": "x - 2*v + u"}, inputs=["u"])
    flow = np.array([[0, 1, 0], [1, -2, 1], [0, 0, 0]])
    cost = quad_vec(lambda t: expm(flow.T * t) @ expm(flow * t), 0, period)[0]
    A, B = np.split(expm(flow * period)[:2], [2], axis=1)
    P = solve_discrete_are(A, B, cost[:2, :2], cost[2:, 2:], s=cost[:2, 2:])
    gain = -np.linalg.solve(cost[2:, 2:] + B.T @ P @ B, B.T @ P @ A + cost[2:, :2])
    controller = LQR.design(plant, period=period)
    np.testing.assert_allclose(controller.K, gain, rtol=1e-6)
    run = simulate(plant, controller, [1, 0], times=[0, period, 2 * period])
    np.testing.assert_allclose(run.states["x"][0, -1], np.linalg.matrix_power(A + B @ gain, 2)[0, 0], rtol=1e-5)


def test_it_holds_a_level_of_cases_with_a_steady_removal():
    plant = plants.IsolationSIR(sigma=0)
    controller = LQR.design(plant, {"I": 1}, set_point={"I": 0.1})
    run = simulate(plant, controller, t_final=80)
    assert run.states["I"][0, -1] == pytest.approx(0.1, rel=1e-4)
    assert run.inputs["u"][0, -1] == pytest.approx(0.1 * (0.3 / 0.23 - 0.3), rel=1e-4)
    assert controller_from_dict(controller.to_dict()) == controller


def test_a_conserved_total_and_an_input_that_multiplies_a_state_are_no_obstacle():
    flows = ["S -> I: 0.5*(1 - u)*S*I", "I -> R: 0.2*I", "R -> S: 0.05*R"]
    plant = Plant(flows, inputs={"u": (0, 1)}, infected=["I"], x0=[0.9, 0.1, 0])
    run = simulate(plant, LQR.design(plant, R=0.01, set_point={"I": 0.02}), t_final=400)
    assert run.states["I"][0, -1] == pytest.approx(0.02, rel=1e-3)
    assert run.inputs["u"][0, -1] == pytest.approx(1 - 0.4 / 0.9, rel=1e-3)


def test_an_unstable_mode_out_of_reach_is_reported():
    with pytest.raises(DesignError, match="out of the inputs' reach"):
        LQR.design(Plant(equations={"x": "x", "y": "u - y"}, inputs=["u"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"R": 0}, "R must be positive definite"),
        ({"Q": -1}, "Q must be positive semidefinite"),
        ({"Q": [1, 2, 3]}, "Q must be a number"),
        ({"Q": {"X": 1}}, "Did you mean 'x'"),
        ({"period": 0}, "period must be positive"),
    ],
)
def test_bad_weights_are_named(options, message):
    with pytest.raises(InputError, match=message):
        LQR.design(CART, **options)
