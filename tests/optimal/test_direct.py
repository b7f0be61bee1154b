import json
import sys

import casadi as ca
import numpy as np
import pytest

import epictrl as ec
from epictrl.controllers.base import controller_from_dict
from epictrl.controllers.optimal.direct.casadi_model import PLACES, CasadiOps
from epictrl.errors import DesignError, EpictrlWarning, InputError
from epictrl.model import evaluate, symbol
from epictrl.model.algebra import FUNCTIONS

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")
design = ec.DirectOptimal.design


def sir_rates(t, x, u):
    new = 0.5 * (1 - u) * x[0] * x[1]
    return [-new, new - 0.25 * x[1]]


def integrator(bounds=(-1, 1)):
    return ec.Plant(equations={"x": "u"}, inputs={"u": bounds}, x0=[0])


def test_the_papers_problem_and_its_adjoints(treatment, vaccination):
    plan = design(treatment, "S + I + u^2/2", t_final=10, bounds={"u": (0, 0.9)})
    assert plan.cost == pytest.approx(13.83370, rel=1e-5)
    assert plan.cost_without_control == pytest.approx(16.04840, rel=1e-5)
    for name, values in plan.adjoints.items():
        np.testing.assert_allclose(
            values, np.interp(plan.time, vaccination.time, vaccination.adjoints[name]), atol=3e-3
        )
    assert controller_from_dict(json.loads(json.dumps(plan.to_dict(), allow_nan=False))) == plan


def test_lockdown_on_a_budget(sir, lockdown):
    plan = design(sir(), "incidence", t_final=100, budgets={"u": 10})
    on = plan.time[plan.inputs["u"] > 0.25]
    assert plan.cost == pytest.approx(0.594903, abs=2e-6)
    assert (on[0], on[-1]) == pytest.approx((14.18, 34.18), abs=0.2)
    assert plan.multipliers["u"] == pytest.approx(lockdown.multipliers["u"], rel=2e-3)


def test_flatten_the_curve_in_head_counts(sir, replay):
    plan = design(sir(3.3e8), "u", t_final=100, constraints=["I <= 0.1*N"])
    assert plan.cost == pytest.approx(2.3381, abs=1e-4)
    assert plan.time[plan.inputs["u"] > 0.1][0] == pytest.approx(11.0, abs=0.1)
    assert replay(plan, sir_rates, [0.99, 0.01])[1].max() == pytest.approx(0.1, abs=2e-6)


def test_the_smallest_peak_with_weekly_inputs(sir):
    plan = design(sir(), peak="I", t_final=70, budgets={"u": 4}, period=7)
    changes = plan.time[1:][np.diff(plan.inputs["u"]) != 0]
    np.testing.assert_allclose(changes / 7, np.round(changes / 7), atol=1e-9)
    metrics = ec.simulate(sir(), plan, t_final=70).metrics.iloc[0]
    assert (metrics["peak"], metrics["effort"], metrics["updates"]) == pytest.approx((plan.peak, 4, 10), rel=1e-4)
    # The least effort that keeps under this peak is the budget.
    dual = design(sir(), "u", t_final=70, constraints=[f"I <= {plan.peak}"], period=7)
    assert dual.cost == pytest.approx(4, rel=1e-3)


def test_terminal_and_mixed_constraints():
    # u = min(t, c), where c^2/2 + c (2 - c) = 1.5 gives c = 1.
    plan = design(
        integrator(None), "u^2", t_final=2, constraints="u <= t", terminal_constraints="x >= 1.5", tolerance=1e-2
    )
    assert plan.cost == pytest.approx(4 / 3, rel=1e-2)
    assert (plan.inputs["u"] <= plan.time + 1e-6).all()
    assert plan.states["x"][-1] == pytest.approx(1.5, rel=1e-6)


def test_a_compartment_is_emptied_but_not_overdrawn():
    plant = ec.Plant(["I ->: u"], inputs={"u": (0, 1)}, x0=[1])
    plan = design(plant, "I", t_final=3)
    assert plan.cost == pytest.approx(0.5, rel=1e-5) and plan.states["I"].min() >= 0


def test_failure_to_converge_is_loud(sir):
    with pytest.warns(EpictrlWarning, match="did NOT converge.*Maximum_Iterations"):
        assert not design(sir(), "I + 0.1*u^2", t_final=50, max_iterations=1).converged


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (
            {"constraints": ["I <= 0.05"], "bounds": {"u": (0, 0.1)}, "guess": {"u": 0}},
            DesignError,
            "'I <= 0.05' is broken",
        ),
        ({"constraints": ["I <= 0.005"]}, DesignError, "start already breaks"),
        ({"constraints": ["I - 0.1"]}, InputError, "must be an inequality"),
        ({"constraints": ["H <= 0.1"]}, InputError, "Unknown name 'H' in a constraint"),
        ({"period": 1e-300}, InputError, "limit"),
    ],
)
def test_errors_name_the_cause(sir, arguments, error, message):
    with pytest.raises(error, match=message):
        design(sir(), "u", t_final=100, **arguments)


@pytest.mark.parametrize("period", [None, 0.5])
def test_an_unbounded_problem_is_named(period):
    with pytest.raises(DesignError, match="unbounded: u has no lower bound"):
        design(integrator(None), "x", t_final=1, period=period)


def test_an_options_file_in_the_working_folder_is_not_read(tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\n")
    monkeypatch.chdir(tmp_path)
    assert design(integrator(), "u^2", terminal_cost="(x - 1)^2", t_final=1).cost == pytest.approx(0.5, rel=1e-5)


def test_a_plant_of_many_states_gets_the_sweeps_cost(sir):
    contacts = np.full((5, 5), 0.1) + np.diag(np.linspace(0.2, 0.8, 5))
    plant = ec.stratify(sir(), 5, contacts, rows="participants", shared=["u"], x0={"S": 0.99, "I": 0.01, "R": 0})
    problem = {"cost": "infected + u^2", "t_final": 10, "guess": {"u": 0.2}}
    assert design(plant, **problem).cost == pytest.approx(ec.PontryaginSweep.design(plant, **problem).cost, rel=1e-5)


def test_a_missing_extra_is_named(sir, monkeypatch):
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"epictrl\[direct\]"):
        design(sir(), "u", t_final=10)


def test_casadi_computes_every_function_as_numpy_does():
    calls = [f"{name}({', '.join(['x', 'u', '1.5'][: count or 2])})" for name, (count, _) in FUNCTIONS.items()]
    texts = [
        *calls,
        "x > u",
        "x >= 0.7",
        "x == 0.7",
        "x^0.3/u",
        "if(x > 1, log(x - 1), u)",
        "x > 0 and not u > 1",
        "pi",
    ]
    expressions, (x, u) = [integrator().parse(text) for text in texts], ca.vertsplit(ca.SX.sym("w", 2))
    values = ca.vertcat(*evaluate(expressions, {symbol("x"): x, symbol("u"): u}, CasadiOps()))
    result, slopes = ca.Function("f", [x, u], [values, ca.jacobian(values, x)])(0.7, 0.4)
    np.testing.assert_allclose(result.full().ravel(), evaluate(expressions, {symbol("x"): 0.7, symbol("u"): 0.4}))
    assert np.isfinite(slopes.full()).all()
    np.testing.assert_allclose(PLACES[1:], ca.collocation_points(3, "radau"), atol=2e-8)


def test_a_long_horizon_from_a_tiny_start_converges_under_a_capacity(replay):
    seir = ec.Plant(
        ["S -> E: (1 - u)*2.4/3.3*S*I", "E -> I: E/5.1", "I ->: I/3.3"],
        inputs={"u": (0, 0.8)},
        infected=["E", "I"],
        x0={"S": 1 - 1e-5, "E": 1e-5, "I": 0},
    )
    plan = ec.DirectOptimal.design(seir, cost="u", t_final=200, constraints=["I <= 0.02"])
    assert plan.converged
    assert plan.cost == pytest.approx(27.669, rel=2e-3)  # by multiple shooting

    def rates(t, x, u):
        new = (1 - u) * 2.4 / 3.3 * x[0] * x[2]
        return [-new, new - x[1] / 5.1, x[1] / 5.1 - x[2] / 3.3]

    assert replay(plan, rates, [1 - 1e-5, 1e-5, 0])[2].max() == pytest.approx(0.02, rel=1e-4)


def test_weekly_measures_keep_hospitals_within_their_beds_for_a_year():
    seihr = ec.Plant(
        ["S -> E: (1 - u)*0.6*S*I/6e7", "E -> I: E/4", "I ->: 0.97*I/5", "I -> H: 0.03*I/5", "H ->: H/12"],
        inputs={"u": (0, 0.8)},
        infected=["E", "I"],
        x0={"S": 6e7, "E": 100, "I": 0, "H": 0},
    )
    plan = ec.DirectOptimal.design(seihr, "u^2", t_final=364, constraints=["H <= 60000"], period=7, guess={"u": 0})
    run = ec.simulate(seihr, plan, t_final=364, times=np.linspace(0, 364, 3641))
    assert plan.converged
    assert run.states["H"].max() == pytest.approx(60000, rel=2e-5)
