"""Plans on plants with series, stages, equations beside flows and a calendar."""

import datetime

import numpy as np
import pytest

import epictrl as ec
from epictrl.controllers.base import controller_from_dict
from epictrl.controllers.optimal.direct import refinement
from epictrl.model import TIME
from epictrl.native import compile_expressions, replay

METHODS = [ec.PontryaginSweep, ec.DirectOptimal]
DATA = np.random.default_rng(1).uniform(0.5, 1.5, 201)


def driven(linear=False, values=DATA, **more):
    """For the cost u^2/2 - x(T), the best input is the series itself."""
    series = {"m": {"values": values, "linear": linear}}
    return ec.Plant(equations={"x": "m*u"}, inputs={"u": (0, 2)}, series=series, x0=[0], **more)


def staged():
    flows = ["S -> I: 0.5*(1 - u)*S*I", "I -> R: 0.25*I"]
    return ec.Plant(flows, inputs={"u": (0, 0.6)}, infected=["I"], stages={"I": 2}, x0={"S": 0.99, "I": 0.01, "R": 0})


def written_out():
    flows = ["S -> A: 0.5*(1 - u)*S*(A + B)", "A -> B: 0.5*A", "B -> R: 0.5*B"]
    return ec.Plant(flows, inputs={"u": (0, 0.6)}, x0=[0.99, 0.01, 0, 0])


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("most_unrolled", [0, replay.MOST_UNROLLED])
def test_compiled_code_reads_a_series_as_numpy_does(linear, most_unrolled, monkeypatch):
    monkeypatch.setattr(replay, "MOST_UNROLLED", most_unrolled)
    values = DATA[: 5 if most_unrolled else 8]
    function = compile_expressions([driven(linear, values).parse("m")], [TIME])
    times = np.arange(-1, 10, 0.25)
    expected = np.interp(times if linear else np.floor(times), range(len(values)), values)
    assert [function([time])[0] for time in times] == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_a_plan_follows_a_held_series(method):
    plan = method.design(driven(), "u^2/2", terminal_cost="-x", t_final=201)
    assert plan.converged and plan.cost == pytest.approx(-np.sum(DATA**2) / 2, rel=1e-6)
    assert plan.inputs_at(np.arange(201) + 0.3)["u"] == pytest.approx(DATA, abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_a_plan_follows_an_interpolated_series(method):
    plan = method.design(driven(True), "u^2/2", terminal_cost="-x", t_final=200)
    a, b = DATA[:-1], DATA[1:]
    assert plan.converged and plan.cost == pytest.approx(-np.sum(a * a + a * b + b * b) / 6, rel=1e-6)


def test_shooting_reads_series_too(monkeypatch):
    monkeypatch.setattr(refinement, "MOST_STATES_TO_COLLOCATE", 0)
    monkeypatch.setattr(refinement, "Program", None)
    plan = ec.DirectOptimal.design(driven(), "u^2/2", terminal_cost="-x - m", t_final=20)
    assert plan.converged and plan.cost == pytest.approx(-np.sum(DATA[:20] ** 2) / 2 - DATA[20], rel=1e-5)


def test_a_certificate_is_for_its_own_data():
    plan = ec.PontryaginSweep.design(driven(), "u^2/2", terminal_cost="-x", t_final=30)
    assert plan.certify(driven()).verify()
    assert plan.certify(driven(values=DATA[::-1])).status == "inconclusive"
    assert "m" in str(plan.conditions.controls["u"])


@pytest.mark.parametrize("method", METHODS)
def test_the_horizon_can_be_a_date_but_cannot_outlast_the_data(method):
    plant = driven(start_date="2020-10-05")
    for date in ("2020-10-15", datetime.date(2020, 10, 15)):
        assert method.design(plant, "u^2/2", terminal_cost="-x", t_final=date).t_final == 10
    with pytest.raises(ec.InputError, match="The series m ends at t = 201"):
        method.design(plant, "u^2", t_final="2021-10-05")
    with pytest.raises(ec.InputError, match="no calendar"):
        method.design(driven(), "u^2", t_final="2020-10-15")


def test_the_sweep_takes_stages_by_the_name_of_their_total():
    plan = ec.PontryaginSweep.design(staged(), "I + u^2", {"S": 0.99, "I": 0.01, "R": 0}, 40)
    same = ec.PontryaginSweep.design(written_out(), "A + B + u^2", t_final=40)
    assert plan.cost == pytest.approx(same.cost, rel=1e-6)
    total = np.interp(plan.time, same.time, same.states["A"] + same.states["B"])
    assert plan.states["I"] == pytest.approx(total, abs=1e-3)
    assert plan.adjoints["I"][0] == pytest.approx(same.adjoints["A"][0], rel=1e-4)
    assert plan.certify(staged()).verify() and plan.certify(staged()).covers_start
    assert controller_from_dict(plan.to_dict()) == plan
    assert [line.get_label() for line in plan.plot()[2].lines] == ["S", "I", "R"]


def test_a_constraint_can_name_the_total_of_stages():
    settings = {"t_final": 21, "period": 7, "tolerance": 1e-3, "guess": {"u": 0.3}}
    plan = ec.DirectOptimal.design(staged(), "u", constraints=["I <= 0.1"], **settings)
    same = ec.DirectOptimal.design(written_out(), "u", constraints=["A + B <= 0.1"], **settings)
    assert plan.cost == pytest.approx(same.cost, rel=1e-5) and plan.states["I"].max() == pytest.approx(0.1, rel=2e-3)


def test_beside_flows_only_compartments_are_kept_from_going_negative():
    plant = ec.Plant(["A -> B: v"], equations={"b": "u"}, inputs={"u": (-5, 5), "v": (0, 5)}, x0=[1, 0, 0])
    plan = ec.PontryaginSweep.design(plant, "u^2/2 + v^2", terminal_cost="3*b - B", t_final=1)
    assert plan.states["b"][-1] == pytest.approx(-3)
    with pytest.raises(ec.DesignError, match="drives A below 0"):
        ec.PontryaginSweep.design(plant, "u^2/2 + v^2", terminal_cost="3*b - 4*B", t_final=1)
    plan = ec.DirectOptimal.design(plant, "u^2/2 + v^2", terminal_cost="3*b - 4*B", t_final=1)
    assert plan.converged and plan.cost == pytest.approx(-4.5 + 1 - 4, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_plan_on_stages_and_a_series_costs_what_it_does_in_a_simulation(method):
    plant = ec.Plant(**staged().to_dict() | {"series": {"m": DATA}, "flows": ["S -> I: m*(1 - u)*S*I", "I -> R: I/4"]})
    plan = method.design(plant, "I + u^2", t_final=12, tolerance=1e-4)
    run = ec.simulate(plant, plan, t_final=12, integrals={"cost": "I + u^2"})
    assert run.metrics["cost"][0] == pytest.approx(plan.cost, rel=1e-5)


def test_mpc_holds_the_last_value_of_a_series_and_can_end_on_a_date():
    plant = driven(values=DATA[:6], start_date="2020-10-05")
    for end, days in ((None, 6), ("2020-10-09", 4)):
        mpc = ec.MPC("u^2/2", horizon=8, period=2, terminal_cost="-x", t_final=end)
        means = DATA[:days].reshape(-1, 2).mean(axis=1)
        run = ec.simulate(plant, controller_from_dict(mpc.to_dict()), t_final=6)
        assert run.metrics["final_x"][0] == pytest.approx(2 * means @ means, rel=1e-5)


def test_mpc_sees_the_sign_of_a_state_that_is_no_compartment():
    plant = ec.Plant(["A -> B: A"], equations={"b": "u"}, inputs={"u": (-5, 5)}, x0=[1, 0, -1])
    run = ec.simulate(plant, ec.MPC("u^2", horizon=1, period=1, terminal_cost="b^2"), t_final=1)
    assert run.metrics["final_b"][0] == pytest.approx(-0.5, rel=1e-5)
