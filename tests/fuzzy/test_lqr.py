import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import minimize_scalar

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


def noisy(drift=0.5, on_state=1, on_input=0):
    return Plant(equations={"x": f"{drift}*x + u + ({on_state}*x + {on_input}*u)*dW"}, inputs=["u"])


def mean_square_cost(gain, a, c, d, period):
    """For dx = (a x + u) dt + (c x + d u) dW from x = 1, by the equations of E[x²], E[xu], E[u²] and the cost."""
    if period is None:
        decay = -2 * (a + gain) - (c + d * gain) ** 2
        return (1 + gain**2) / decay if decay > 0 else 1e9 - decay
    moments = np.array([[2 * a + c**2, 2 + 2 * c * d, d**2, 0], [0, a, 1, 0], [0, 0, 0, 0], [1, 0, 1, 0]])
    square, _, _, cost = expm(moments * period) @ [1, gain, gain**2, 0]
    return cost / (1 - square) if square < 1 else 1e9 + square


def test_noise_that_grows_with_the_state_raises_the_gain_only_when_asked():
    np.testing.assert_allclose(LQR.design(noisy(), set_point={"x": 0}, noise=True).K, -(1 + 2**0.5), rtol=1e-7)
    np.testing.assert_allclose(LQR.design(noisy(), set_point={"x": 0}).K, -(1 + 5**0.5) / 2)


@pytest.mark.parametrize("period", [None, 0.4])
@pytest.mark.parametrize("noises", [(1, 0), (0, 0.6), (0.7, 0.4)])
def test_the_gain_minimises_the_mean_cost_under_noise(noises, period):
    best = minimize_scalar(mean_square_cost, (-1, -2), args=(0.5, *noises, period)).x
    gain = LQR.design(noisy(0.5, *noises), set_point={"x": 0}, period=period, noise=True).K
    np.testing.assert_allclose(gain, best, rtol=1e-6)


def test_the_stochastic_riccati_equation_holds_with_two_states_and_two_noises():
    plant = Plant(equations={"x": "v + 0.5*v*dW1", "v": "x + u + (0.4*x + 0.2*u)*dW2"}, inputs=["u"])
    K = LQR.design(plant, set_point={"x": 0, "v": 0}, noise=True).K
    A, B = np.array([[0, 1], [1, 0]]), np.array([[0], [1]])
    closed, spreads = A + B @ K, [np.array([[0, 0.5], [0, 0]]), B @ ([[0.4, 0]] + 0.2 * K)]
    operator = np.kron(closed.T, np.eye(2)) + np.kron(np.eye(2), closed.T) + sum(np.kron(G.T, G.T) for G in spreads)
    assert np.linalg.eigvals(operator).real.max() < 0
    P = np.linalg.solve(-operator, (np.eye(2) + K.T @ K).ravel()).reshape(2, 2)
    np.testing.assert_allclose(K + B.T @ P + 0.2 * B.T @ P @ spreads[1], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("plant", "arguments"),
    [
        (noisy(0.5, 0, 1.1), {}),  # 2(a + k) + d²k² is never negative if 2ad² > 1
        (noisy(), {"period": 2}),
        (Plant(equations={"x": "x + u", "y": "-y + 2*y*dW"}, inputs=["u"]), {"Q": {"x": 1}, "states": ["x", "y"]}),
    ],
)
def test_where_no_gain_is_stable_in_mean_square_it_says_so(plant, arguments):
    arguments = {**arguments, "set_point": dict.fromkeys(plant.states, 0)}
    LQR.design(plant, **arguments)
    with pytest.raises(DesignError, match="stable in mean square"):
        LQR.design(plant, **arguments, noise=True)
    with pytest.raises(InputError, match="true or false"):
        LQR.design(plant, **arguments, noise=0.3)
