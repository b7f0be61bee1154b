"""Both directions of the bridge, against python-control's own answers."""

import pickle

import control as ct
import numpy as np
import pytest
from matplotlib import pyplot

import epictrl as ec
from epictrl.controllers.base import controller_from_dict
from epictrl.controllers.linear_system import LinearSystem
from epictrl.errors import InputError

A, B = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1]])
SPRING = ec.Plant(equations={"x": "v", "v": "-2*x - 0.5*v + u"}, inputs=["u"], x0=[0, 0])
POSITION = ct.ss(A, B, [[1, 0]], 0)
SIR = ec.Plant(
    ["S -> I: (beta + sigma*dW)*(1 - u)*S*I", "I -> R: gamma*I"],
    params={"beta": 0.5, "gamma": 0.25, "sigma": 0},
    inputs={"u": (0, 1)},
    infected=["I"],
    x0=[0.99, 0.01, 0],
)
TIMES = np.linspace(0, 10, 41)


def simulate(plant, controller, **options):
    return ec.simulate(plant, controller, t_final=10, times=TIMES, **options)


def test_the_exported_plant_has_the_names_and_the_motion():
    system = SIR.to_control()
    assert (system.state_labels, system.output_labels, system.input_labels) == (["S", "I", "R"], ["S", "I", "R"], ["u"])
    response = ct.input_output_response(
        system.copy(), TIMES, 0, SIR.start(), params={"beta": 0.9}, solve_ivp_kwargs={"rtol": 1e-10, "atol": 1e-12}
    )
    np.testing.assert_allclose(response.outputs["I"], simulate(SIR.with_params(beta=0.9), None).states["I"][0], 1e-6)


def test_jacobians_are_exact_where_a_fixed_step_is_not():
    plant = ec.Plant(equations={"x": "-a*x^2*u"}, params={"a": 1e9}, inputs=["u"])
    system = plant.to_control()
    exact = ct.linearize(system, [1e-9], [3], params={"a": 2e9})
    np.testing.assert_allclose([exact.A[0, 0], exact.B[0, 0]], [-12, -2e-9], rtol=1e-14)
    assert (exact.state_labels, exact.input_labels, exact.dt) == (["x"], ["u"], 0)
    assert abs(ct.NonlinearIOSystem.linearize(system, [1e-9], [3], params={"a": 2e9}).A[0, 0]) > 1000


def test_operating_points_and_interconnections():
    system = SPRING.to_control()
    point = ct.find_operating_point(system, [0, 0], [4])
    np.testing.assert_allclose(point.states, [2, 0], atol=1e-9)
    np.testing.assert_array_equal(system.linearize(point).A, A)
    np.testing.assert_array_equal(system.linearize({"v": 0, "x": 2}, {"u": 4}).B, B)
    damper = ct.ss([], [], [], [[-1.5]], inputs="v", outputs="u")
    loop = ct.interconnect([system, damper], inplist=[], outlist=["x"])
    np.testing.assert_allclose(loop.dynamics(0, [1, 1], []), [1, -4])


def test_a_plant_without_inputs_and_one_with_groups():
    decay = ec.Plant(equations={"x": "-2*x", "y": "x"}).to_control()
    assert decay.linearize([1, 0]).A.tolist() == [[-2, 0], [1, 0]]
    assert ct.input_output_response(decay, [0, 1], 0, [1, 0]).states[0, -1] == pytest.approx(np.exp(-2), rel=1e-2)
    grouped = ec.stratify(SIR, 2, [[2, 1], [4, 3]], rows="participants").to_control()
    linear = grouped.linearize([1, 1, 0, 0, 0, 0], 0)
    np.testing.assert_allclose(linear.A[2:4, 2:4], [[0.75, 0.5], [2, 1.25]])
    assert linear.input_labels == ["u[0]", "u[1]"]


@pytest.mark.parametrize("paths", [1, 3])
def test_a_run_is_signal_by_trace_by_time(paths):
    run = simulate(SIR, None, paths=paths)
    response = run.to_control()
    assert (response.outputs.shape, response.inputs.shape) == ((3, paths, 41), (1, paths, 41))
    np.testing.assert_array_equal(response.states["I"], run.states["I"])
    assert response.plot().axes.size
    pyplot.close("all")


def test_a_pi_law_gives_python_controls_step_response():
    law = ct.tf([1.5, 0.4], [1, 0])
    run = simulate(SPRING, LinearSystem(law, measure="x", reference=1))
    np.testing.assert_allclose(
        run.states["x"][0], ct.step_response(ct.feedback(POSITION * law), TIMES).outputs, atol=1e-6
    )
    np.testing.assert_allclose(
        run.inputs["u"][0], ct.step_response(ct.feedback(law, POSITION), TIMES).outputs, atol=1e-6
    )


def test_a_discrete_law_gives_python_controls_sampled_response():
    law = ct.tf([1.5, 0.4], [1, 0])
    loop = ct.feedback(ct.c2d(POSITION, 0.25) * ct.c2d(law, 0.25))
    expected = ct.step_response(loop, TIMES).outputs
    discrete = ct.c2d(law, 0.25)
    for controller in (
        LinearSystem(discrete, "x", reference=1),
        LinearSystem(law, "x", reference=1, period=0.25),
        LinearSystem(ct.tf(discrete.num, discrete.den, True), "x", reference=1, period=0.25),
    ):
        run = simulate(SPRING, controller)
        np.testing.assert_allclose(run.states["x"][0], expected, atol=1e-6)
    np.testing.assert_allclose(np.diff(run.trigger_times[0]), 0.25)


def test_an_observer_based_design_wired_by_its_labels():
    K, L = ct.lqr(A, B, np.eye(2), 1)[0], ct.lqe(A, np.eye(2), POSITION.C, np.eye(2), 1)[0]
    regulator = ct.ss(A - B @ K - L @ POSITION.C, L, -K, 0, inputs="x", outputs="u")
    expected = ct.initial_response(ct.feedback(POSITION, regulator, sign=1), TIMES, [1, 0, 0, 0]).outputs
    np.testing.assert_allclose(simulate(SPRING, LinearSystem(regulator), x0=[1, 0]).states["x"][0], expected, atol=1e-6)


def test_a_discrete_observer_is_driven_by_the_input_within_its_bounds():
    sampled = ct.c2d(POSITION, 0.25)
    copy = ct.ss(sampled.A, sampled.B, [[-3, -3]], 0, 0.25)
    run = simulate(SPRING.with_bounds(u=(-0.5, 0.5)), LinearSystem(copy, "u", start=[1, 0]), x0=[1, 0])
    law = -3 * (run.states["x"][0] + run.states["v"][0])
    assert np.abs(law).max() > 1
    np.testing.assert_allclose(run.inputs["u"][0, :-1], law[:-1].clip(-0.5, 0.5), atol=1e-6)


def test_a_matrix_of_transfer_functions_keeps_its_frequency_response():
    matrix = ct.tf([[[1, 2], [3]], [[0], [2, 1, 5]]], [[[1, 0], [2]], [[1], [4, 2, 1]]])
    realised = ct.ss(*(LinearSystem(matrix).system[name] for name in "ABCD"))
    for s in (1j, 0.3 + 2j):
        np.testing.assert_allclose(realised(s), matrix(s), atol=1e-12)


def test_a_static_gain_reads_the_total_infected_by_default():
    run = simulate(SIR, LinearSystem(ct.tf(20, 1), offset=0.1))
    np.testing.assert_allclose(run.inputs["u"], 0.1 + 20 * run.states["I"], rtol=1e-9)


def test_it_is_a_value_that_a_study_file_can_hold():
    controller = LinearSystem(ct.tf([2, 1], [1, 0]), "I", reference=0.1)
    assert controller == LinearSystem({"num": [2, 1], "den": [1, 0]}, ["I"], reference=0.1)
    assert controller == controller_from_dict(controller.to_dict()) == pickle.loads(pickle.dumps(controller))


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (ct.tf([1, 1, 1], [1, 0]), {}, "not proper"),
        (ct.tf(1, [1, 1], True), {}, "period="),
        (ct.tf(1, [1, 1], 0.5), {"period": 1}, "made for the step 0.5"),
        (ct.tf(1, [1, 1]), {}, "measure="),
        (ct.tf(1, [1, 1]), {"measure": ["x", "v"]}, "2 entries"),
        (ct.tf(1, [1, 1]), {"measure": "x", "drive": "w"}, "Unknown input 'w'"),
        (ct.tf([1, 0], [1, 1]), {"measure": "u"}, "back to itself"),
        (SPRING.to_control(), {}, "StateSpace or TransferFunction"),
        ({"A": [[0]], "B": [[1], [2]], "C": [[1]], "D": 0}, {}, "do not fit"),
        ({"num": [np.nan], "den": [1]}, {}, "NaN"),
    ],
)
def test_bad_systems(system, options, message):
    with pytest.raises(InputError, match=message):
        LinearSystem(system, **options).law(SPRING)


def test_a_system_with_states_must_say_whether_it_is_discrete():
    with pytest.raises(ec.InputError, match="dt=None"):
        ec.LinearSystem(ct.ss(0.5, 1, 1, 0, dt=None))
    with pytest.raises(ec.InputError, match="dt=None"):
        ec.LinearSystem(ct.tf([1], [1, 0.5], dt=None), period=1)
    assert ec.LinearSystem(ct.tf(2, 1)) == ec.LinearSystem(ct.tf(2, 1, dt=0))  # a gain is the same either way
