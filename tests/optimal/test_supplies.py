"""The sweep under a supply that inputs share at every time."""

import dataclasses
import functools

import numpy as np
import pytest

import epictrl as ec

SIZES, FATALITY = np.array([400.0, 600.0]), np.array([0.004, 0.02])
CONTACTS = np.array([[9.0, 3.0], [2.0, 3.0]])
DEATHS, SUPPLY = "sum(f*I)/5", "sum(v*S) <= 12"


def grouped(flow="v*S", most=0.05, sizes=SIZES, fatality=FATALITY, contacts=CONTACTS, r0=2.0, **more):
    one = ec.Plant(
        ["S -> I: (beta + sigma*dW)*S*I/N", "I ->: I/5", f"S ->: {flow}"],
        params={"beta": r0 / 5 / np.abs(np.linalg.eigvals(contacts)).max(), "sigma": 0, "N": 1, "f": 0},
        inputs={"v": (0, most)},
        infected=["I"],
        x0={"S": 0.998, "I": 0.002},
        **more,
    )
    params = {"N": list(sizes), "f": list(fatality)}
    return ec.stratify(one, len(sizes), contacts, rows="participants", sizes=sizes, params=params)


PLANT = grouped()
design = functools.partial(ec.PontryaginSweep.design, cost=DEATHS, t_final=60)


@pytest.fixture(scope="module")
def plan():
    return design(PLANT, constraints=[SUPPLY])


def simulated(plant, controller, excess="sum(v*S) - 12", t_final=60, **options):
    integrals = {"deaths": DEATHS, "over": f"max({excess}, 0)"}
    return ec.simulate(plant, controller, t_final=t_final, integrals=integrals, **options).metrics


def by_casadi(doses_are_inputs, daily=12, steps=120):
    """Multiple shooting with each step's doses held to the supply. Returns the cost, and the price by step."""
    ca = pytest.importorskip("casadi")
    beta, step = 0.4 / np.abs(np.linalg.eigvals(CONTACTS)).max(), 60 / steps
    x, v = ca.SX.sym("x", 4), ca.SX.sym("v", 2)
    new, doses = beta * x[:2] * (CONTACTS @ (x[2:] / SIZES)), v if doses_are_inputs else v * x[:2]
    outputs = [ca.vertcat(-new - doses, new - x[2:] / 5), ca.vertcat(ca.dot(FATALITY, x[2:]) / 5, ca.sum1(doses))]
    dynamics = {"x": x, "p": v, "ode": outputs[0], "quad": outputs[1]}
    advance = ca.integrator("advance", "rk", dynamics, 0, step, {"simplify": True, "number_of_finite_elements": 1})
    program, start = ca.Opti(), np.append(0.998 * SIZES, 0.002 * SIZES)
    states, inputs = program.variable(4, steps + 1), program.variable(2, steps)
    ends = advance.map(steps)(x0=states[:, :-1], p=inputs)
    supply = ends["qf"][1, :] <= daily * step
    program.minimize(ca.sum2(ends["qf"][0, :]))
    program.subject_to([states[:, 0] == start, states[:, 1:] == ends["xf"], supply, ca.vec(states) >= 0])
    program.subject_to(program.bounded(0, ca.vec(inputs), daily if doses_are_inputs else 0.05))
    program.set_initial(states, np.tile(start[:, None], steps + 1))
    program.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    solution = program.solve()
    return solution.value(program.f), solution.value(program.dual(supply))


def test_rates_agree_with_casadi_in_cost_and_price(plan):
    cost, prices = by_casadi(doses_are_inputs=False)
    assert plan.converged
    assert plan.cost == pytest.approx(cost, rel=5e-4)
    ours = np.interp(np.arange(0.25, 60, 0.5), plan.time, plan.prices[SUPPLY])
    assert np.abs(ours - prices).sum() < 0.02 * prices.sum()


def test_doses_agree_with_casadi_where_they_empty_a_group():
    plant = grouped("v", None)
    plan = design(plant, constraints=["v[0] + v[1] <= 25"])
    assert plan.converged
    assert plan.cost == pytest.approx(by_casadi(doses_are_inputs=True, daily=25)[0], rel=5e-4)
    assert plan.states["S[0]"].min() == pytest.approx(0, abs=0.05)
    assert simulated(plant, plan, "sum(v) - 25").deaths[0] == pytest.approx(plan.cost, rel=5e-4)
    assert plan.certify(plant).verify()
    assert "what leaves S[0]" in plan.summary()


def test_a_quadratic_cost_has_its_closed_form():
    """The wishes 2 and 1 are each lowered by half the price, until they add up to the supply t."""
    plant = ec.Plant(equations={"x": "a + b"}, inputs={"a": (0, None), "b": (0, None)}, x0=[0])
    plan = design(plant, cost="(a - 2)^2 + (b - 1)^2", t_final=4, constraints=["a + b <= t"], tolerance=1e-6)
    t = plan.time
    assert plan.converged
    assert plan.cost == pytest.approx(10 / 3 + 4 / 3, rel=1e-6)
    assert plan.prices["a + b <= t"] == pytest.approx(np.where(t < 1, 4 - 2 * t, (3 - t).clip(0)), abs=0.01)
    assert plan.inputs["b"] == pytest.approx(((t - 1) / 2).clip(0, 1), abs=0.01)


def test_the_price_is_what_more_supply_saves(plan):
    less, more = (design(PLANT, constraints=["sum(v*S) <= s"], params={"s": s}).cost for s in (11.8, 12.2))
    assert (less - more) / 0.4 == pytest.approx(np.trapezoid(plan.prices[SUPPLY], plan.time), rel=0.01)


@pytest.mark.parametrize("text", ["sum(v[i]*S[i]) <= 12", "v[0]*S[0] + v[1]*S[1] <= 12", "12 >= sum(S*v)"])
def test_each_way_of_writing_it_gives_the_same_plan(plan, text):
    assert design(PLANT, constraints=[text]).cost == plan.cost


def test_a_double_sum_is_not_taken_for_a_single_one():
    with pytest.raises(ec.InputError):
        PLANT.parse("sum(v[i]*S[j])")


def test_the_supply_is_kept_at_the_nodes_and_on_every_noisy_path(plan):
    used = sum(plan.inputs[f"v[{k}]"] * plan.states[f"S[{k}]"] for k in range(2))
    assert used.max() == pytest.approx(12, rel=1e-9)
    assert simulated(PLANT, plan).deaths[0] == pytest.approx(plan.cost, rel=2e-4)
    noisy, options = PLANT.with_params(sigma=0.02), {"paths": 50, "seed": 1}
    assert simulated(noisy, plan, **options).over.max() < 1e-9
    as_tables = plan.replace(statement={"cost": DEATHS}, prices=None)
    assert simulated(noisy, as_tables, **options).over.max() > 1


def test_a_series_of_deliveries_with_a_pause_and_a_budget():
    plant = grouped(series={"m": {0: 0, 5: 8, 20: 0, 25: 15, 60: 15}})
    plan = design(plant, constraints=["sum(v*S) <= m"], budgets={"sum(v*S)": 300})
    assert plan.converged
    assert plan.used["sum(v*S)"] == pytest.approx(300, rel=1e-4)
    assert np.array([*plan.inputs_at([2, 22]).values()]).max() < 1e-12
    run = simulated(plant, plan, "sum(v*S) - m")
    assert (run.over[0], run.deaths[0]) == pytest.approx((0, plan.cost), rel=2e-4, abs=1e-9)
    assert plan.certify(plant).verify()


def test_two_supplies_and_an_input_outside_both():
    plant = ec.Plant(equations={"x": "a + b + c + d"}, inputs=dict.fromkeys("abcd", (0, 1)), x0=[0])
    plan = design(plant, cost="-2*a - b - 3*c + (d - 0.5)^2", t_final=1, constraints=["a + b <= 1.5 and 2*c <= 1"])
    assert [values[1] for values in plan.inputs.values()] == pytest.approx([1, 0.5, 0.5, 0.5], abs=1e-3)
    assert [price[1] for price in plan.prices.values()] == pytest.approx([1, 1.5])


def test_sixteen_age_groups_beat_oldest_first():
    ages = np.arange(16)
    sizes, activity = np.linspace(4.5e6, 3e6, 16), 1 + 2 * np.exp(-(((ages - 4) / 4) ** 2))
    meetings = np.outer(activity, activity) * (0.3 + np.exp(-np.abs(ages - ages[:, None])))
    plant = grouped(sizes=sizes, fatality=1e-5 * 1.8**ages, contacts=meetings * sizes / 4e6, r0=1.5)
    supply, options = "sum(v*S) <= 300000", {"excess": "sum(v*S) - 300000", "t_final": 200}
    plan = design(plant, t_final=200, constraints=[supply])
    best, oldest = (simulated(plant, each, **options) for each in (plan, ec.Priority(supply, "descending")))
    assert plan.converged
    assert max(best.over[0], oldest.over[0]) < 1e-3
    assert best.deaths[0] < oldest.deaths[0]


def test_the_conditions_and_the_figure_show_the_price(plan):
    assert "mu_1*S[0]" in str(plan.conditions)
    assert "mu_1*v[0]" in str(ec.PontryaginSweep.derive(PLANT, DEATHS, constraints=[SUPPLY]))
    assert r"\mu_{1}(t) &\geq 0" in plan.conditions.latex()
    assert f"{SUPPLY}: used up" in plan.summary()
    assert plan.plot()[-1].lines[0].get_ydata() == pytest.approx(plan.prices[SUPPLY])


def test_the_certificate_names_the_supply_and_survives_a_file(plan, tmp_path):
    plan.certify(PLANT).save(tmp_path / "plan.json")
    certificate = ec.load_certificate(tmp_path / "plan.json")
    assert certificate.status == "certified"
    assert certificate.verify()
    assert certificate.controller == plan
    assert any(SUPPLY in line for line in certificate.assumptions)


def under(plan, text, prices):
    return plan.replace(statement={"cost": DEATHS, "constraints": [text]}, prices=prices and {text: prices[0]})


def test_no_certificate_passes_over_the_supply(plan):
    price, free = plan.prices[SUPPLY], design(PLANT)
    forgeries = {
        "price for each": [
            under(plan, SUPPLY, None),
            under(free, SUPPLY, None),
            plan.replace(statement=free.statement),
        ],
        "supply residual": [under(free, SUPPLY, [0 * free.time])],
        "residual": [under(plan, SUPPLY, [1.1 * price]), *(under(plan, f"sum(v*S) <= {s}", [price]) for s in (11, 13))],
        "negative": [under(plan, SUPPLY, [-price])],
    }
    for reason, plans in forgeries.items():
        for forged in plans:
            assert reason in forged.certify(PLANT).reason
            assert not dataclasses.replace(plan.certify(PLANT), controller=forged).verify()
    assert not dataclasses.replace(plan.certify(PLANT), controller=under(plan, "I[0] <= 1", [price])).verify()


@pytest.mark.parametrize(
    ("constraints", "cause"),
    [
        (["sum(I) <= 50"], "holds no input"),
        (["sum(v^2) <= 0.001"], "not linear"),
        (["v[0]*v[1] <= 0.001"], "not linear"),
        (["max(v[0], v[1]) <= 0.01"], "not linear"),
        (["sum(v*S) >= 1"], "eases"),
        ([SUPPLY, "v[0] <= v[1]"], "limited both"),
    ],
)
def test_other_constraints_are_sent_to_the_direct_method(constraints, cause):
    with pytest.raises(ec.InputError, match=f"{cause}.*DirectOptimal"):
        design(PLANT, constraints=constraints)


def test_a_supply_below_the_least_inputs_cannot_be_met():
    with pytest.raises(ec.DesignError, match="even the least inputs break"):
        design(PLANT, constraints=[SUPPLY], bounds={"v[0]": (0.04, 0.05)})


def test_a_rate_needs_a_bound_only_if_it_empties_its_group():
    plant = grouped(most=None)
    with pytest.raises(ec.DesignError, match=r"raise the rate v\[\d\] ever further"):
        design(plant, constraints=["sum(v*S) <= 25"])
    assert design(plant, constraints=["sum(v*S) <= 1"]).converged


def test_too_few_sweeps_are_flagged_and_still_keep_the_supply():
    with pytest.warns(ec.EpictrlWarning, match="did NOT converge"):
        plan = design(PLANT, constraints=[SUPPLY], max_iterations=2)
    assert plan.certify(PLANT).status == "inconclusive"
    assert simulated(PLANT, plan).over[0] < 1e-9
