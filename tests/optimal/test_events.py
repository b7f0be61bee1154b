"""Plans on plants with timed events, against closed forms and a pulse vaccination that SciPy optimises."""

import dataclasses
import functools

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import epictrl as ec

METHODS = [ec.PontryaginSweep, ec.DirectOptimal]
DAYS, END = [0, 10, 20, 30], 40
COST = "I + 0.5*u^2"


def pulsed(size="u*S", most=0.6, people=1.0, events=None):
    return ec.Plant(
        ["S -> I: 0.4*S*I/N", "I -> R: 0.2*I", "V -> S: 0.05*V"],
        params={"N": people},
        inputs={"u": (0, most)},
        infected=["I"],
        events=events or [{"every": 10, "start": 0, "until": 30, "do": f"S -> V: {size}"}],
        x0={"S": 0.98 * people, "I": 0.02 * people, "R": 0, "V": 0},
    )


def by_scipy(shares):
    """The integral of I, and the doses of each campaign."""

    def rates(t, x):
        S, I, V, _ = x
        return [0.05 * V - 0.4 * S * I, 0.4 * S * I - 0.2 * I, -0.05 * V, I]

    x, doses = np.array([0.98, 0.02, 0, 0]), []
    for day, share in zip(DAYS, shares, strict=True):
        doses.append(share * x[0])
        x = solve_ivp(rates, (day, day + 10), x + doses[-1] * np.array([-1, 0, 1, 0]), "DOP853", rtol=1e-10, atol=1e-12)
        x = x.y[:, -1]
    return x[3], np.array(doses)


@functools.cache
def best(price=0.5, total=np.inf, each=np.inf):
    run = functools.cache(by_scipy)
    limits = [lambda u: total - run(tuple(u))[1].sum()] * (total < np.inf)
    limits += [lambda u: each - run(tuple(u))[1]] * (each < np.inf)
    found = minimize(
        lambda u: run(tuple(u))[0] + price * u @ u,
        [0.1] * 4,
        method="SLSQP",
        bounds=[(0, 0.6)] * 4,
        constraints=[{"type": "ineq", "fun": limit} for limit in limits],
        options={"ftol": 1e-12, "eps": 1e-7},
    )
    assert found.success
    return found


def sizes(plan):
    return list(plan.pulses["u"].values())


@pytest.fixture(scope="module")
def campaigns():
    return ec.PontryaginSweep.design(pulsed(), COST, t_final=END)


@pytest.mark.parametrize("method", METHODS)
def test_the_adjoint_jumps_with_the_state(method):
    # A unit of x counts 3 times after t = 1, and 6 times before. The order of the two events at t = 1 matters.
    events = [{"at": 1, "do": "x = x + 5"}, {"at": [1], "do": "x = 2*x"}, {"at": 2, "do": "x = 3*x"}]
    plant = ec.Plant(equations={"x": "u"}, inputs=["u"], events=events, x0=[1])
    plan = method.design(plant, "u^2/2", terminal_cost="x", t_final=2)
    assert plan.converged
    assert plan.inputs_at(np.array([0.3, 1.7]))["u"] == pytest.approx([-6, -3], rel=1e-5)
    assert plan.cost == pytest.approx(36 - 18 - 4.5, rel=1e-6)
    adjoint = np.where(plan.time < 1, 6, np.where(plan.time < 2, 3, 1))
    assert plan.adjoints["x"] == pytest.approx(adjoint, rel=1e-5)
    assert plan.states["x"][-1] == pytest.approx(-9, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_pulse_vaccination_is_the_one_that_scipy_finds(method):
    plan = method.design(pulsed(), COST, t_final=END)
    assert plan.converged and list(plan.pulses["u"]) == DAYS
    assert plan.cost == pytest.approx(best().fun, rel=1e-6)
    assert sizes(plan) == pytest.approx(best().x, abs=1e-3)
    assert plan.cost_without_control == pytest.approx(by_scipy([0] * 4)[0], rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("people", [1, 1e6])
def test_a_budget_counts_the_doses_of_each_firing(method, people):
    plan = method.design(pulsed(people=people), "I/N", t_final=END, budgets={"u*S": 0.7 * people})
    assert plan.converged
    assert plan.cost == pytest.approx(best(0, 0.7).fun, rel=1e-5)
    assert plan.used["u*S"] / people == pytest.approx(by_scipy(sizes(plan))[1].sum(), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_an_input_can_be_the_number_of_doses_itself(method):
    plan = method.design(pulsed("u", None, 1e6), "I/N", t_final=END, budgets={"u": 4e5})
    assert plan.converged and plan.cost == pytest.approx(best(0, 0.4).fun, rel=1e-5)


def test_a_limit_on_a_pulse_holds_at_each_firing():
    plan = ec.DirectOptimal.design(pulsed(), COST, t_final=END, constraints=["u*S <= 0.2"])
    assert plan.converged and plan.cost == pytest.approx(best(each=0.2).fun, rel=1e-6)

    def cost_from(S):
        start = pulsed().x0 | {"S": S}
        return ec.DirectOptimal.design(pulsed(), COST, start, END, constraints=["u*S <= 0.2"]).cost

    assert plan.adjoints["S"][0] == pytest.approx((cost_from(0.981) - cost_from(0.979)) / 0.002, rel=1e-3)


def test_a_limit_on_a_state_holds_on_both_sides_of_an_event():
    events = [{"at": 0, "do": "x = 0"}, {"at": 1, "do": "x = x + 2"}, {"at": 2, "do": "x = x - 10"}]
    plant = ec.Plant(equations={"x": "1 + u"}, inputs={"u": (-5, 0)}, events=events, x0=[9])
    plan = ec.DirectOptimal.design(plant, "u^2", t_final=3, constraints=["x <= 1"])
    assert plan.inputs_at(np.array([0.5, 1.5, 2.5]))["u"] == pytest.approx([-2, -1, 0], abs=1e-3)
    assert ec.DirectOptimal.design(plant, "u^2", peak="4.5*x", t_final=3).peak < 4.5 * 4


@pytest.mark.parametrize("method", METHODS)
def test_a_move_takes_no_more_than_its_source_holds(method):
    # Only what is left of A can be moved at t = 1, so B(2) = 1 - u, and u = 1/2.
    plant = ec.Plant(["A -> C: u"], inputs={"u": (0, 0.8)}, events=[{"at": 1, "do": "A -> B: 5"}], x0=[1, 0, 0])
    plan = method.design(plant, "u^2", terminal_cost="B", t_final=1)
    assert plan.cost == pytest.approx(0.75, rel=1e-6)
    assert plan.states["A"][-1] == pytest.approx(0, abs=1e-8)


def test_a_constraint_takes_the_place_of_the_limit_that_a_plan_rests_on():
    plant = ec.Plant(["A -> C: A"], inputs={"u": (0, 3)}, events=[{"at": 1, "do": "A -> B: u"}], x0=[1, 0, 0])
    with pytest.warns(ec.EpictrlWarning, match="takes all that its source holds"):
        ec.PontryaginSweep.design(plant, "u/10", terminal_cost="-B", t_final=2)
    plan = ec.DirectOptimal.design(plant, "u/10", terminal_cost="-B", t_final=2, constraints=["u <= A"])
    assert plan.converged and plan.cost == pytest.approx(-0.9 / np.e, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_pulses_and_a_steady_input_are_planned_together(method):
    plant = ec.Plant(equations={"x": "v"}, inputs=["u", "v"], events=[{"every": 1, "do": "x = x + t*u"}], x0=[0])
    plan = method.design(plant, "c*(u^2 + v^2)", terminal_cost="x", t_final=3, params={"c": 0.5})
    assert plan.pulses == {"u": pytest.approx({1: -1, 2: -2, 3: -3}, rel=1e-4)}
    assert plan.cost == pytest.approx(-(1 + 4 + 9 + 3) / 2, rel=1e-6)
    with pytest.raises(ec.InputError, match="joins u and v, which never act at the same event"):
        method.design(plant, "(u + v)^2", t_final=3)


def test_an_input_in_a_rate_and_in_an_event_needs_a_period_and_counts_for_both():
    plant = ec.Plant(equations={"x": "u"}, inputs=["u"], events=[{"at": 1, "do": "x = x + 3*u"}], x0=[0])
    for method in METHODS:
        with pytest.raises(ec.InputError, match=r"both in a rate and in the size of an event.*with a period"):
            method.design(plant, "u^2/2", terminal_cost="x", t_final=2)
    plan = ec.DirectOptimal.design(plant, "u^2/2", terminal_cost="x", t_final=2, period=1)
    assert plan.inputs_at(np.array([0.5, 1, 1.5]))["u"] == pytest.approx([-1, -2, -2], rel=1e-6)
    assert plan.cost == pytest.approx(-0.5 - 4, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_incidence_counts_the_people_whom_an_event_infects(method):
    events = [{"at": 1, "do": "S -> I: (1 - u)*0.5*S"}]
    plant = ec.Plant(["S -> I: S"], inputs={"u": (0, 1)}, infected=["I"], events=events, x0=[1, 0])
    plan = method.design(plant, "incidence + u^2", t_final=1)
    assert plan.cost == pytest.approx(1 - np.exp(-1) / 2 - (np.exp(-1) / 4) ** 2, rel=1e-6)


def test_an_input_within_incidence_is_not_charged_at_a_firing():
    events = [{"at": 1, "do": "S -> V: u*S"}]
    plant = ec.Plant(["S -> I: (1 - u)*S"], inputs={"u": (0, 0.5)}, infected=["I"], events=events, x0=[1, 0, 0])
    plan = ec.DirectOptimal.design(plant, "incidence", t_final=2, period=1)
    assert plan.cost == pytest.approx((1 - np.exp(-0.5)) * (1 + np.exp(-0.5) / 2), rel=1e-6)


def test_the_certificate_checks_the_jumps(campaigns, tmp_path):
    campaigns.certify(pulsed()).save(tmp_path / "plan.json")
    certificate = ec.load_certificate(tmp_path / "plan.json")
    assert certificate.status == "certified" and certificate.verify()
    assert "charged at each firing" in str(certificate)

    def refusal(plan=campaigns, plant=None):
        certificate = plan.certify(plant or pulsed())
        assert certificate.status == "inconclusive"
        return str(certificate)

    assert "no node" in refusal(plant=pulsed(events=[{"at": [0, 10, 20, 30.1], "do": "S -> V: u*S"}]))
    assert "residual" in refusal(plant=pulsed("0.9*u*S"))
    uneven = np.where((campaigns.time > 10) & (campaigns.time < 11), 0, campaigns.inputs["u"])
    assert "does not hold each pulse" in refusal(dataclasses.replace(campaigns, inputs={"u": uneven}))

    # This plan's states, adjoints and cost are right for its pulses. Only the pulses are not the best.
    capped = ec.PontryaginSweep.design(pulsed(), COST, t_final=END, bounds={"u": (0, 0.1)})
    assert "pulses residual" in refusal(dataclasses.replace(capped, statement={"cost": COST}))


def test_the_conditions_give_the_jump():
    conditions = ec.PontryaginSweep.derive(pulsed(), COST, budgets={"u*S": 1})
    S, u, to_S, to_V, nu = map(ec.model.symbol, ("S", "u", "lambda_S", "lambda_V", "nu_1"))
    jump = conditions.jumps["event 1"]
    assert jump.adjoints.keys() == {"S"} and sp.expand(jump.adjoints["S"] - (1 - u) * to_S - u * (to_V + nu)) == 0
    assert sp.expand(jump.slopes["u"] - u - S * (to_V - to_S + nu)) == 0
    assert not conditions.hamiltonian.has(u)
    assert "the sum of u*S over event 1" in str(conditions) and r"\lambda_{S}(t^-)" in conditions.latex()


def test_a_plan_shows_its_pulses(campaigns):
    assert f"pulses of u: {best().x[0]:.2}" in campaigns.summary()
    [line] = campaigns.plot()[1].lines
    assert list(line.get_xdata()) == DAYS


@pytest.mark.parametrize(
    "arguments, named",
    [
        ({"events": [{"rate": 0.1, "do": "x = 0"}]}, "events at random times"),
        ({"events": [{"when": "x > 2", "do": "x = 0"}]}, "events on a condition"),
        ({"regimes": {"rates": [[0, 1], [1, 0]], "params": {"a": [1, 2]}}}, "regimes"),
        ({"equations": {"x": "u - past(x, 1)"}}, "delays"),
    ],
)
def test_other_features_are_refused_by_name(arguments, named):
    plant = ec.Plant(**{"equations": {"x": "u"}, "inputs": ["u"], "x0": [1]} | arguments)
    attempts = [functools.partial(method.design, plant, "u^2", t_final=1) for method in METHODS]
    attempts += [lambda: ec.PontryaginSweep.derive(plant, "u^2"), lambda: ec.MPC("u^2", 2, 1).law(plant)]
    for attempt in attempts:
        with pytest.raises(ec.InputError, match=f"cannot handle a plant with {named}"):
            attempt()


def test_too_many_firings_are_refused():
    with pytest.raises(ec.InputError, match="past the limit of 2,000"):
        ec.PontryaginSweep.design(pulsed(events=[{"every": 0.01, "do": "S -> V: u*S"}]), COST, t_final=END)


def simulated_cost(plant, controller, t_final=END):
    metrics = ec.simulate(plant, controller, t_final=t_final, integrals={"ill": "I"}).metrics.iloc[0]
    return metrics["ill"] + 0.5 * metrics["energy"]


@pytest.mark.parametrize("period", [None, 10, 15])
@pytest.mark.parametrize("days", [DAYS, [3.3, 10, 10, 37, 40]])
def test_a_plan_costs_what_it_does_in_a_simulation(days, period):
    # The reward for V makes a pulse at the very end worth its while.
    plant = pulsed(events=[{"at": days, "do": "S -> V: u*S"}])
    plans = [ec.DirectOptimal.design(plant, COST, t_final=END, terminal_cost="-V", period=period)]
    plans += [ec.PontryaginSweep.design(plant, COST, t_final=END, terminal_cost="-V")] if period is None else []
    for plan in plans:
        vaccinated = ec.simulate(plant, plan, t_final=END).metrics["final_V"][0]
        assert simulated_cost(plant, plan) - vaccinated == pytest.approx(plan.cost, rel=1e-6)


def test_mpc_that_sees_the_whole_run_finds_the_best_pulses():
    mpc = ec.MPC(COST, horizon=END, period=5, t_final=END)
    assert simulated_cost(pulsed(), mpc) == pytest.approx(best().fun, rel=1e-6)


def test_mpc_keeps_a_budget_of_doses_when_events_fall_between_its_samples():
    mpc = ec.MPC("I", horizon=42, period=7, t_final=END, budgets={"u": 0.8})
    run = ec.simulate(pulsed(), mpc, t_final=END)
    assert run.metrics["effort"][0] == pytest.approx(0.8, rel=1e-5) and not run.warnings


@pytest.mark.parametrize("t_final", [3, 2.5])
def test_mpc_plans_for_an_event_at_the_end_of_the_run(t_final):
    events = [{"at": [1, t_final], "do": "x = x + t*u"}]
    plant = ec.Plant(equations={"x": 0}, inputs={"u": (-9, 9)}, events=events, x0=[0])
    mpc = ec.MPC("u^2/2", horizon=2, period=1, terminal_cost="x", t_final=t_final)
    assert ec.simulate(plant, mpc, t_final=t_final).metrics["final_x"][0] == pytest.approx(-1 - t_final**2, rel=1e-5)
