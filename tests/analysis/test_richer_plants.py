"""Stages, equations beside flows, series, delays and passing events, through each analysis."""

import math

import numpy as np
import pytest
import sympy as sp
from pytest import approx
from scipy.special import lambertw

import epictrl as ec
from epictrl.errors import InputError
from epictrl.model import symbol

SIR = ["S -> I: beta*S*I", "I -> R: gamma*I"]
SIS = ["S -> I: beta*S*I", "I -> S: gamma*I"]
PARAMS = {"beta": 0.5, "gamma": 0.25}
START = {"S": 0.99, "I": 0.01}


def plant(flows, params=PARAMS, x0=START, **arguments):
    return ec.Plant(flows, params=params, infected=["I"], x0=x0, **arguments)


def test_stages_change_the_growth_but_not_r0():
    staged = plant(SIR, x0=START | {"R": 0}, stages={"I": 3})
    assert ec.r0(staged) == approx(2)
    assert ec.r0_formula(staged) == symbol("beta") / symbol("gamma")
    assert ec.growth_rates(staged).almost_sure == approx(0.334734, abs=1e-6)
    assert dict(ec.analyse(staged).rows)["Conserved"] == "S + I + R"


def test_the_total_of_stages_has_its_name():
    staged = plant(SIS, stages={"I": 3})
    free, endemic = ec.equilibria(staged)
    assert (free.state["I"], endemic.state["I"], endemic.state["I_2"]) == approx((0, 0.5, 0.5 / 3))
    assert ec.linearize(staged, endemic).drift == approx(np.zeros(4), abs=1e-12)
    ax = ec.phase_portrait(staged)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("S", "I")
    assert ax.get_ylim()[1] > 0.5


def test_a_latent_state_with_stages_counts_though_it_is_not_listed():
    flows = ["S -> E: beta*S*I", "E -> I: E/4", "I -> S: gamma*I"]
    staged = plant(flows, x0=START | {"E": 0}, stages={"E": 2})
    growth = ec.growth_rates(staged).mean
    assert ec.r0(staged) == approx(2)
    assert (growth + 0.25) * (1 + 2 * growth) ** 2 == approx(0.5)


def test_an_equation_beside_flows_may_rest_below_zero():
    flows = ["S -> I: beta*exp(b)*S*I/(S + I)", "I -> S: gamma*I"]
    mixed = plant(flows, x0={"S": 1e7, "I": 0, "b": 1}, equations={"b": "-0.2 - b"})
    free, endemic = ec.equilibria(mixed)
    assert free.state == approx({"S": 1e7, "I": 0, "b": -0.2})
    assert endemic.state["S"] == approx(0.5e7 * math.exp(0.2))
    assert ec.r0(mixed) == approx(2 * math.exp(-0.2))
    assert ec.r0_sensitivities(mixed).elasticity.tolist() == approx([1, -1])
    assert ec.phase_portrait(mixed, ["b", "I"]).get_xlim()[0] < -0.2


def test_a_series_is_frozen_at_a_time_or_a_date():
    series = {"m": {"times": [0, 1, 2, 3], "values": [1, 0.8, 1, 0.8]}}
    measured = plant(["S -> I: beta*m*S*I", SIS[1]], series=series, start_date="2020-10-05")
    assert ec.r0(measured, time=1.5) == ec.r0(measured, time="2020-10-06") == approx(1.6)
    assert ec.equilibria(measured, time=1)[1].state["S"] == approx(1 / 1.6)
    assert ec.analyse(measured, time=1).formula == 4 * symbol("beta") / (5 * symbol("gamma"))
    for call, cause in [
        (ec.r0, "depend on t"),
        (ec.floquet, "not shown to repeat"),
        (lambda p: ec.r0(p, time=9), "ends at"),
    ]:
        with pytest.raises(InputError, match=cause):
            call(measured)


def test_events_that_pass_count_through_what_they_leave():
    events = [{"at": [10, 40], "do": "S -> V: p*S"}, {"at": 20, "do": "S -> I: 0.1"}]
    flows = [*SIR, "V -> S: 0.05*V*(1 - b)"]
    start = START | {"R": 0, "V": 0, "b": 0}
    campaign = plant(flows, PARAMS | {"p": 0.6}, start, equations={"b": 0}, events=[*events, {"at": 30, "do": "b = 1"}])
    left = 1 - 0.6 * math.exp(-1)
    assert ec.disease_free_state(campaign)["S"] == approx(0.4 * left)
    assert ec.r0(campaign) == approx(0.8 * left)
    assert ec.r0_sensitivities(campaign).derivative["p"] == approx(-2 * left - 0.8 * math.exp(-1), rel=1e-5)
    assert "after the last" in ec.growth_rates(campaign).notes[0]


def test_pulses_that_end_leave_the_equilibria_of_an_open_population():
    flows = ["-> S: 0.02", *SIR, "S ->: 0.02*S", "I ->: 0.02*I"]
    campaign = plant(flows, x0=START | {"R": 0}, events=[{"every": 10, "until": 50, "do": "S -> R: S/2"}])
    assert [each.state["S"] for each in ec.equilibria(campaign)] == approx([1, 0.54])


def test_the_equilibria_are_those_after_an_event_has_set_a_rate():
    events = [{"at": 30, "do": "b = 0.4"}]
    eased = plant(["S -> I: b*S*I", SIS[1]], x0=START | {"b": 0.1}, equations={"b": 0}, events=events)
    assert [each.state["S"] for each in ec.equilibria(eased)] == approx([1, 0.25 / 0.4])


def test_what_chance_leaves_of_a_closed_population_is_refused():
    regimes = {"rates": [[0, 0.1], [0, 0]], "params": {"nu": [0.1, 0]}}
    with pytest.raises(InputError, match="matter of chance"):
        ec.r0(plant([*SIR, "S -> R: nu*S"], x0=START | {"R": 0}, regimes=regimes))


def test_events_and_regimes_can_break_a_total():
    whole = [{"S": 1, "I": 1}]
    assert ec.conserved_totals(plant(SIS, events=[{"rate": 1, "do": "S -> I: 5"}])) == whole
    leaving = plant(SIS, events=[{"at": 3, "do": "S ->: S/2"}])
    assert ec.conserved_totals(leaving) == []
    with pytest.raises(InputError, match="change a total"):
        ec.equilibria(leaving)
    regimes = {"rates": [[0, 1], [1, 0]], "params": {"mu": [0, 0.1]}}
    assert ec.conserved_totals(plant([*SIS, "I ->: mu*I"], regimes=regimes)) == []
    assert ec.conserved_totals(plant(SIS, x0=None, equations={"b": "dW"})) == whole


def test_the_generator_holds_jumps_and_switches():
    regimes = {"rates": [[0, 0.1], [0.3, 0]], "params": {"a": [-0.1, 0.3]}}
    jumping = ec.Plant(["-> I: a*I"], regimes=regimes, events=[{"rate": 0.2, "do": "-> I: I/2"}])
    result = ec.generator(jumping, "(1 + regime)*I^2", numeric=True)
    values = [result.subs({symbol("regime"): regime, symbol("I"): 1}) for regime in (0, 1)]
    assert list(map(float, values)) == approx([-0.2 + 0.25 + 0.1, 2 * (0.6 + 0.25) - 0.3])
    limited = ec.Plant(["I ->: 0"], events=[{"rate": 2, "do": "I ->: 5"}])
    assert ec.generator(limited, "I").subs(symbol("I"), 3) == sp.Integer(-6)


@pytest.mark.parametrize("beta", [0.5, 0.1])
def test_a_delay_slows_growth_and_decay_but_leaves_r0(beta):
    delayed = plant(["S -> I: beta*past(S*I, 5)", SIS[1]]).with_params(beta=beta)
    root = lambertw(5 * beta * math.exp(1.25)).real / 5 - 0.25
    assert ec.r0(delayed) == approx(4 * beta)
    assert ec.growth_rates(delayed).almost_sure == approx(root)
    assert ec.equilibria(delayed)[0].eigenvalues[0] == approx(root)


@pytest.mark.parametrize(("delay", "stability"), [(1.5, "stable"), (1.6, "unstable"), (40, "unstable")])
def test_a_delay_past_a_quarter_turn_makes_a_feedback_unstable(delay, stability):
    (rest,) = ec.equilibria(ec.Plant(equations={"x": f"-past(x, {delay})"}))
    assert rest.stability == stability
    assert rest.eigenvalues[0] == approx(lambertw(-delay) / delay)


def test_delays_that_would_mislead_are_refused():
    immune = plant([*SIR, "R -> S: past(gamma*I, 30)"], x0=START | {"R": 0})
    assert ec.conserved_totals(immune) == [{"S": 1, "I": 1, "R": 1}]
    with pytest.raises(InputError, match="plant's past"):
        ec.equilibria(immune)
    with pytest.raises(InputError, match="also loses them"):
        ec.r0(plant([SIS[0], "I -> S: past(beta*S*I, 4)"]))
    with pytest.raises(InputError, match="oscillating"):
        ec.r0(plant(["-> S: S*(1 - past(S, 2))", "S -> I: beta*S*I", "I ->: gamma*I"]))
    noisy = ec.growth_rates(plant(["S -> I: (beta + 0.1*dW)*S*past(I, 5)", SIS[1]]))
    assert math.isnan(noisy.almost_sure) and "delays and noise" in noisy.notes[0]


STEERED = ["S -> I: beta*S*I", "I -> S: gamma*I + u"]


def test_a_regulator_holds_the_total_of_stages():
    staged = plant(STEERED, stages={"I": 2}, inputs={"u": (0, 1)})
    regulator = ec.LQR.design(staged, Q={"I": 3}, set_point={"I": 0.2})
    assert regulator.set_point["I_1"] + regulator.set_point["I_2"] == approx(0.2)
    linear = ec.linearize(staged, regulator.set_point, regulator.steady_input)
    assert linear.drift == approx(np.zeros(3), abs=1e-10)
    by_matrix = ec.LQR.design(staged, Q=[[0, 0, 0], [0, 3, 3], [0, 3, 3]], set_point={"I": 0.2})
    assert approx(by_matrix.K) == regulator.K


def test_a_set_point_may_be_negative_beside_flows():
    mixed = plant(
        ["S -> I: (beta + b)*S*I", SIS[1]], x0=START | {"b": 0}, equations={"b": "u - b"}, inputs={"u": (-1, 1)}
    )
    regulator = ec.LQR.design(mixed, set_point={"I": 0.2})
    assert (regulator.set_point["b"], regulator.steady_input["u"]) == approx((-0.1875, -0.1875))
    model = ec.takagi_sugeno(mixed, {"I": 0.1, "b": 0.1}, set_point={"I": 0.2})
    state = {"I": 0.25, "b": -0.15}
    offsets = np.array([state[name] for name in model.states]) - model.centre
    rates = dict(zip(model.states, model.blend(state) @ offsets, strict=True))
    assert rates == approx({"I": 0.35 * 0.75 * 0.25 - 0.25 * 0.25, "b": -0.0375})


def test_a_sliding_mode_is_designed_on_stages():
    flows = ["S -> I: beta*S*I", "I -> S: gamma*I", "S -> I: u"]
    staged = plant(flows, stages={"I": 2}, inputs=["u"])
    controller = ec.FuzzySlidingMode.design(staged, {"I_1": 0.05, "I_2": 0.05}, spread=["I"])
    assert controller.model.states == ("I_1", "I_2")
    assert np.linalg.eigvals(controller.model.blend({}) + controller.B @ controller.gain()).real.max() < 0


FEATURES = {
    "events at given times": {"events": [{"every": 7, "do": "I -> S: I/2"}]},
    "events at random times": {"events": [{"rate": 0.1, "do": "I -> S: I/2"}]},
    "events on a condition": {"events": [{"when": "I > 0.1", "do": "I -> S: I/2"}]},
    "regimes": {"regimes": {"rates": [[0, 1], [1, 0]], "params": {"beta": [0.4, 0.6]}}},
    "delays": {"flows": ["S -> I: beta*S*past(I, 2)", STEERED[1]]},
}


@pytest.mark.parametrize("feature", FEATURES)
def test_the_tools_of_one_point_refuse_the_other_features(feature):
    rich = plant(**{"flows": STEERED, "inputs": ["u"]} | FEATURES[feature])
    tools = [ec.linearize, ec.phase_portrait, ec.stochastic_hopf, ec.LQR.design, ec.takagi_sugeno]
    for tool in [*tools, ec.FuzzySlidingMode.design]:
        with pytest.raises(InputError, match=feature):
            tool(rich)
