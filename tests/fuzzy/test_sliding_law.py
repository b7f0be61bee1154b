import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epictrl import Feedback, InputError, Plant, plants, simulate
from epictrl.controllers.fuzzy import FuzzySlidingMode, takagi_sugeno
from epictrl.model import evaluate, symbol


@pytest.fixture(scope="module")
def runs(alert, printed, aimed):
    return {
        name: simulate(alert, law, t_final=30, paths=512, seed=1, dt=0.001, method="euler", keep=512)
        for name, law in {"printed": printed, "aimed": aimed}.items()
    }


def late_rms(run, name):
    return ((run.states[name][:, run.time >= 20] - run.controller.set_point[name]) ** 2).mean() ** 0.5


def test_the_aimed_design_halves_the_printed_spread_at_no_more_effort(runs):
    assert late_rms(runs["printed"], "I") == pytest.approx(30, rel=0.2)
    assert late_rms(runs["aimed"], "I") == pytest.approx(8.1, rel=0.05)
    assert runs["aimed"].metrics["effort"].mean() < runs["printed"].metrics["effort"].mean()


def test_the_simulated_mean_square_is_under_the_certified_bound(runs, aimed_certificate):
    spread = aimed_certificate.values["spread"]
    assert spread["I"] <= 14
    for name, bound in spread.items():
        assert bound / 2.5 < late_rms(runs["aimed"], name) < bound


def test_the_logged_shares_agree_with_the_paths(runs):
    run = runs["printed"]
    states = np.array(list(run.states.values()))
    assert run.metrics["adds_cases"].mean() == pytest.approx((run.inputs["u"] > 0).mean(), abs=0.01)
    assert run.metrics["adds_cases"].mean() == pytest.approx(0.5, abs=0.03)
    in_band = run.signals["s"] ** 2 <= 0.4**2 / 2 * (states**2).sum(axis=0)
    assert run.metrics["in_band"].mean() == pytest.approx(in_band.mean(), abs=1e-3)
    # s is an Ornstein-Uhlenbeck process of rate 1, driven by the noise on I.
    assert runs["aimed"].signals["s"][:, run.time > 5].std() == pytest.approx(0.4 * 219.47 / 2**0.5, rel=0.05)


def test_time_outside_a_narrow_sector_and_outside_the_band_is_counted():
    plant = Plant(equations={"x": "x^2/10 + u + dW"}, inputs=["u"])
    controller = FuzzySlidingMode(takagi_sugeno(plant, {"x": 0.5}, set_point={"x": 0}), [-2, -2], [1, 1], rho=0)
    run = simulate(plant, controller, [0], 20, paths=256, keep=256, dt=0.005, method="euler")
    assert run.metrics["outside_sector"].mean() == pytest.approx((np.abs(run.states["x"]) > 0.5).mean(), abs=0.01)
    assert run.metrics["outside_sector"].mean() > 0.1
    # The band |s|² <= 1/2 is one standard deviation wide.
    assert run.metrics["in_band"].mean() == pytest.approx(0.683, abs=0.03)


def test_the_loop_without_noise_is_the_papers_equations(printed):
    plant = plants.AlertSEIR(sigma1=0, sigma2=0, sigma3=0, sigma4=0, k2=0.52)
    centre, (A1, A2), K, Y = printed.model.centre, printed.A, printed.K, printed.Y

    def rates(_, state):
        x, integral = state[:4] - centre, state[4]
        high = (1 + x[0] / 400) / 2
        A, K_, Y_ = (high * first + (1 - high) * second for first, second in ((A1, A2), K, Y))
        equivalent, s = (K_ @ np.linalg.solve(Y_, x)).item(), x[2] - 50 - integral
        values = dict(
            zip(
                map(symbol, (*plant.states, "u")),
                (*state[:4], equivalent - s - 0.1 * s / (abs(s) + 0.005)),
                strict=True,
            )
        )
        return [*evaluate(plant.drift, plant.param_values | values), A[2] @ x + equivalent]

    start, times = centre + np.array([300, -100, 50, 400]), np.linspace(0, 2, 9)
    exact = solve_ivp(rates, (0, 2), [*start, 0], "LSODA", times, rtol=1e-10, atol=1e-10).y
    run = simulate(plant, printed, start, times=times)
    np.testing.assert_allclose([run.states[name][0] for name in plant.states], exact[:4], rtol=1e-6)
    np.testing.assert_allclose(run.signals["s"][0], exact[2] - centre[2] - 50 - exact[4], atol=1e-4)


@pytest.mark.parametrize(("sector", "spread"), [({"S": 400}, 0.05), ({"S": 400}, 30), ({"E": 200, "I": 200}, 1)])
def test_the_command_inverts_y_at_the_state(alert, sector, spread):
    model, random = takagi_sugeno(alert, sector), np.random.default_rng(2)
    skew = random.normal(size=(model.rules, 4, 4))
    Y = np.eye(4) * (1 + spread * random.random((model.rules, 1, 4))) + spread * (skew - skew.swapaxes(1, 2))
    controller = FuzzySlidingMode(model, random.normal(size=(model.rules, 1, 4)), Y)
    law = controller.law(alert)
    for x in random.uniform(-500, 500, (10, 4)):
        state = dict(zip(alert.states, model.centre + x, strict=True))
        values = {
            **law.params,
            **{symbol(name): value for name, value in state.items()},
            **dict.fromkeys(law.integrators, x[2]),
        }
        for name, formula in law.definitions.items():
            values[name] = evaluate([formula], values)[0]
        assert evaluate(law.output.values(), values) == pytest.approx(controller.gain(state) @ x, rel=1e-9)


def test_a_constant_matched_disturbance_is_rejected_only_with_the_surface(sirs, sirs_controller):
    disturbed = sirs.with_params(sigma=0, leak=-3)
    gain = sirs_controller.gain()[0]
    equivalent = Feedback({"u": "a*(S - 400) + c*(I - 120)"}, params={"a": gain[0], "c": gain[1]})
    assert abs(simulate(disturbed, equivalent, t_final=200).states["I"][0, -1] - 120) > 3
    run = simulate(disturbed, sirs_controller, t_final=200)
    assert run.states["I"][0, -1] == pytest.approx(120, abs=1e-3)
    assert run.inputs["u"][0, -1] == pytest.approx(3, abs=1e-3)


def test_the_integral_does_not_wind_up_at_a_bound(sirs, sirs_controller):
    plant = sirs.with_params(sigma=0).with_bounds(u=(0, 1))
    run = simulate(plant, sirs_controller, {"S": 480, "I": 60, "R": 460}, 300)
    assert run.metrics["saturated"].item() > 0.1
    assert run.metrics["adds_cases"].item() == 0
    assert not run.warnings
    assert run.inputs["u"].max() == 1
    # With no disturbance, s can move only by winding up.
    assert np.abs(run.signals["s"]).max() < 1e-4
    assert run.states["I"][0, -1] == pytest.approx(120, abs=0.01)


@pytest.mark.filterwarnings("ignore:The step dt")  # a sign that is not smoothed has no finite rate
@pytest.mark.parametrize("smoothing", [0.005, 0])
def test_two_inputs_reject_two_disturbances(smoothing):
    equations = {"x": "x*y + u + a", "y": "y + u - v - a", "z": "x - z"}
    plant = Plant(equations=equations, params={"a": 0}, inputs=["u", "v"])
    controller = FuzzySlidingMode.design(plant, {"x": 1}, smoothing=smoothing)
    run = simulate(plant.with_params(a=0.5), controller, [0.5, -0.5, 1], 30, dt=0.002, method="euler")
    assert set(run.signals) == {"s_u", "s_v"}
    assert max(abs(run.states[name][0, -1]) for name in "xyz") < 1e-6
    assert controller.certify(plant).verify()


def test_a_bounded_removal_ends_an_outbreak():
    plant = plants.IsolationSIR().with_bounds(u=(0, 1))
    controller = FuzzySlidingMode.design(plant, {"S": (0, 5)}, set_point="disease_free")
    run = simulate(plant, controller, t_final=20, paths=128, method="euler", dt=0.005)
    assert run.metrics["final_I"].max() < 1e-3
    assert run.metrics["saturated"].min() > 0


def test_a_controller_for_another_plant_is_refused(printed, sirs):
    with pytest.raises(InputError, match="Unknown state 'E'"):
        simulate(sirs, printed, t_final=1)


def test_the_plot_draws_the_gains(printed):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    line = printed.plot()[1].lines[2]
    assert line.get_ydata()[60] == pytest.approx(printed.gain()[0, 2])
    pyplot.close("all")
