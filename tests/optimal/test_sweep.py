import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epictrl as ec
from epictrl.controllers.optimal.sweep import iteration
from epictrl.errors import DesignError, EpictrlWarning, InputError
from epictrl.model.groups import stratify

pytestmark = pytest.mark.filterwarnings("error::epictrl.errors.EpictrlWarning")
design = ec.PontryaginSweep.design


def system(x0, bounds=None, **equations):
    return ec.Plant(equations=equations, inputs={"u": bounds}, x0=x0)


def test_the_papers_problem(treatment, vaccination):
    assert vaccination.converged
    assert vaccination.cost == pytest.approx(13.83370, abs=1e-5)
    assert vaccination.cost_without_control == pytest.approx(16.04840, abs=1e-5)
    assert vaccination.history["cost"][-1] == pytest.approx(vaccination.cost, rel=1e-6)
    assert design(treatment, "S + I + u^2/2", t_final=10, bounds={"u": (0, 10)}).cost == pytest.approx(
        11.5954, abs=5e-5
    )


def test_states_and_adjoints_solve_the_papers_equations(vaccination, replay):
    def rates(t, x, u):
        S, I, R = x
        return [0.001 - (0.04 + u) * S - 0.9 * S * I, 0.9 * S * I - 0.55 * I, 0.51 * I + u * S - 0.04 * R]

    def both(t, y):
        (S, I, _), (l1, l2, l3), u = y[:3], y[3:], vaccination.inputs_at(t)["u"]
        first = -1 + l1 * (0.04 + u + 0.9 * I) - l2 * 0.9 * I - l3 * u
        return [*rates(t, y[:3], u), first, -1 + 0.9 * S * (l1 - l2) + 0.55 * l2 - 0.51 * l3, 0.04 * l3]

    np.testing.assert_allclose(replay(vaccination, rates, [6, 2, 2]), list(vaccination.states.values()), atol=1e-5)
    time, stored = vaccination.time, np.array([*vaccination.states.values(), *vaccination.adjoints.values()])
    for node in range(1, len(time), 7):
        back = solve_ivp(both, (time[node], time[node - 1]), stored[:, node], rtol=1e-10, atol=1e-12).y[:, -1]
        np.testing.assert_allclose(back, stored[:, node - 1], atol=1e-6)
    np.testing.assert_allclose(vaccination.inputs["u"], ((stored[3] - stored[5]) * stored[0]).clip(0, 0.9), atol=5e-3)


def test_tuberculosis():
    plant = ec.Plant(
        [
            "-> S: 429",
            *(f"{name} -> L1: 13*{name}*I1/N" for name in ("S", "T")),
            *(f"{name} -> L2: 0.029*{name}*I2/N" for name in ("S", "T", "L1")),
            "L1 -> T: 2*u1*L1",
            "L1 -> I1: 0.5*L1",
            "I1 -> T: (1 - 0.5*(1 - u2))*I1",
            "I1 -> L1: 0.4*(1 - u2)*I1",
            "I1 -> L2: 0.1*(1 - u2)*I1",
            "L2 -> I2: L2",
            *(f"{name} ->: 0.0143*{name}" for name in ("S", "T", "L1", "I1", "L2", "I2")),
        ],
        params={"N": 30000},
        inputs={"u1": (0.05, 0.95), "u2": (0.05, 0.95)},
    )
    x0 = {"S": 19000, "T": 250, "L1": 9000, "I1": 1000, "L2": 500, "I2": 250}
    assert design(plant, "L2 + I2 + 25*u1^2 + 250*u2^2", x0, 5).cost == pytest.approx(5152.0731, rel=1e-6)


def test_lockdown_on_a_budget_is_one_block(lockdown):
    assert lockdown.cost == pytest.approx(0.594903, abs=1e-6)
    assert lockdown.cost_without_control == pytest.approx(0.790203, abs=1e-6)
    assert lockdown.used["u"] == pytest.approx(10, rel=1e-5)
    time = np.linspace(0, 100, 1001)
    clear = (np.abs(time - 14.18) > 0.15) & (np.abs(time - 34.18) > 0.15)
    block = 0.5 * ((time > 14.18) & (time < 34.18))
    np.testing.assert_allclose(lockdown.inputs_at(time)["u"][clear], block[clear], atol=1e-9)


def test_a_multiplier_is_what_its_budget_saves(sir, lockdown):
    less, more = (design(sir(), "incidence", t_final=100, budgets={"u": cap}).cost for cap in (9.9, 10.1))
    assert lockdown.multipliers["u"] == pytest.approx((less - more) / 0.2, rel=2e-3)


def test_a_linear_quadratic_problem_equals_its_riccati_solution():
    A, B, x0 = np.array([[0, 1], [2, -0.5]]), np.array([[0], [1]]), np.array([1, -0.5])

    def riccati(t, entries):
        P = entries.reshape(2, 2)
        return -(A.T @ P + P @ A - P @ B @ B.T @ P / 0.5 + np.eye(2)).ravel()

    solution = solve_ivp(riccati, (4, 0), [3, 0, 0, 0], rtol=1e-11, atol=1e-12, dense_output=True).sol
    plan = design(system(x0, x="y", y="2*x - 0.5*y + u"), "x^2 + y^2 + 0.5*u^2", t_final=4, terminal_cost="3*x^2")
    assert plan.cost == pytest.approx(x0 @ solution(0).reshape(2, 2) @ x0, rel=1e-7)
    Px = np.einsum("ijt,jt->it", solution(plan.time).reshape(2, 2, -1), list(plan.states.values()))
    np.testing.assert_allclose(plan.inputs["u"], -Px[1] / 0.5, atol=5e-4)
    np.testing.assert_allclose(list(plan.adjoints.values()), 2 * Px, atol=5e-5)


@pytest.mark.parametrize(("cost", "budgets"), [("I + 0.1*N*u^2", None), ("incidence", {"u": 10})])
def test_head_counts_give_the_control_that_fractions_give(sir, cost, budgets):
    shares, heads = (design(sir(people), cost, t_final=100, budgets=budgets) for people in (1, 3.3e8))
    assert heads.cost / 3.3e8 == pytest.approx(shares.cost, rel=2e-6)
    time = np.linspace(0, 100, 2001)
    assert np.abs(heads.inputs_at(time)["u"] - shares.inputs_at(time)["u"]).mean() < 5e-4


def textbook_changes(time, weight, most):
    """How far the characterisation is from the control, in each sweep of the fixed average with Heun's scheme."""
    step, u, changes = time[1], np.zeros(len(time)), []

    def heun(rates, start, rows, step):
        path = [np.array(start)]
        for here, there in itertools.pairwise(rows):
            slope = rates(path[-1], *here)
            path.append(path[-1] + step / 2 * (slope + rates(path[-1] + step * slope, *there)))
        return np.array(path).T

    def state(x, u):
        new = 0.5 * (1 - u) * x[0] * x[1]
        return np.array([-new, new - 0.25 * x[1]])

    def adjoint(y, u, S, I):
        gain = 0.5 * (1 - u) * (y[0] - y[1])
        return np.array([gain * I, gain * S + 0.25 * y[1] - 1])

    for _ in range(60):
        S, I = heun(state, [0.99, 0.01], u[:, None], step)
        l1, l2 = heun(adjoint, [0.0, 0.0], np.column_stack([u, S, I])[::-1], -step)[:, ::-1]
        best = (0.5 * S * I * (l2 - l1) / (2 * weight)).clip(0, most)
        changes.append(np.abs(best - u).max())
        u = (u + best) / 2
    return changes


def test_cheap_control_on_a_long_horizon_converges_where_plain_averaging_does_not(sir):
    time = np.linspace(0, 365, 366)
    assert textbook_changes(time, 10, 0.9)[-1] < 1e-6
    assert min(textbook_changes(time, 0.001, 0.9)[30:]) > 0.1
    plan = design(sir(most=0.9), "I + 0.001*u^2", t_final=365)
    S, I, l1, l2 = plan.states["S"], plan.states["I"], plan.adjoints["S"], plan.adjoints["I"]
    np.testing.assert_allclose(plan.inputs["u"], (0.5 * S * I * (l2 - l1) / 0.002).clip(0, 0.9), atol=5e-3)
    assert plan.converged and plan.cost < plan.cost_without_control / 20


@pytest.mark.parametrize(
    ("cost", "optimum"),
    [
        # Full speed to 0, then a singular arc.
        ("x^2", 1 / 3),
        # Full speed until x = s, where 2 s (T - t) = 1/4 pays for no more; then rest.
        ("x^2 + abs(u)/4", min((1 - s**3) / 3 + s**2 * (1 + s) + (1 - s) / 4 for s in np.linspace(0, 1, 20001))),
    ],
)
def test_closed_forms_of_an_integrator(cost, optimum):
    assert design(system([1], (-1, 0 if "abs" in cost else 1), x="u"), cost, t_final=2).cost == pytest.approx(
        optimum, rel=2e-6
    )


def test_a_fishery_settles_on_its_singular_arc():
    plan = design(system([0.2], (0, 1), x="x*(1 - x) - u*x"), "-u*(x - 0.1)", t_final=20)
    # The rent (1 - x)(x - 0.1) is largest at x = 0.55.
    np.testing.assert_allclose(plan.states["x"][(plan.time > 4) & (plan.time < 15)], 0.55, atol=1e-4)
    assert plan.inputs_at(10)["u"] == pytest.approx(0.45, abs=5e-3)


def test_a_singular_input_does_not_chatter():
    plant = ec.Plant(["S -> I: 0.5*S*I", "I -> S: (0.1 + u)*I"], inputs={"u": (0, 1)}, x0=[0.7, 0.3])
    plan = design(plant, "I^2 + 0.2*u", t_final=60)
    # Holding I takes u = 0.4 - I/2, so the running cost is least at I = 0.05.
    np.testing.assert_allclose(plan.inputs["u"][(plan.time > 5) & (plan.time < 50)], 0.375, atol=1e-3)


def test_a_concave_cost_ends_at_the_bounds(sir):
    # At u = 0 and u = 0.5 the two costs agree, and the linear one is bang-bang.
    concave, linear = (design(sir(), f"incidence + {c}", t_final=100).cost for c in ("0.02*u*(1 - u)", "0.01*u"))
    assert concave == pytest.approx(linear, rel=2e-6)


def test_a_short_pulse_and_a_discount_are_integrated_exactly(sir, replay):
    plan = design(sir(beta="(0.2 + 3*(50 <= t < 50.2))"), "exp(-t/50)*(I + 0.1*u^4)", t_final=100)

    def rates(t, x, u):
        new = (0.2 + 3 * (50 <= t < 50.2)) * (1 - u) * x[0] * x[1]
        return [-new, new - 0.25 * x[1], np.exp(-t / 50) * (x[1] + 0.1 * u**4)]

    assert plan.cost == pytest.approx(replay(plan, rates, [0.99, 0.01, 0])[2, -1], rel=1e-6)
    assert plan.inputs_at(50.1)["u"] > 1.5 * plan.inputs_at(49.9)["u"]


def test_several_budgets_of_which_one_is_slack():
    plant = ec.Plant(equations={"x": "u + v"}, inputs={"u": (0, None), "v": (0, 1)}, x0=[0])
    plan = design(plant, t_final=2, terminal_cost="-x", budgets={"u^2": 8, "t*v": 0.5, "v": 5})
    # u = 2 throughout, and v = 1 until t = 1.
    assert plan.cost == pytest.approx(-5, rel=2e-6)
    assert list(plan.multipliers.values()) == pytest.approx([0.25, 1, 0], abs=2e-3)


def test_doses_go_to_the_group_at_risk_among_sixteen():
    base = ec.Plant(
        ["S -> E: 0.03*S*I/1e6", "E -> I: 0.25*E", "I -> R: 0.2*I", "S -> R: u*S"],
        inputs={"u": (0, 0.05)},
        infected=["E", "I"],
    )
    x0 = {"S": 1e6, "E": 0, "I": 100, "R": 0}
    plant = stratify(base, 16, np.ones((16, 16)).tolist(), rows="participants", mixing="I", x0=x0)
    doses = " + ".join(f"u[{k}]*S[{k}]" for k in range(16))
    plan = design(plant, "I[3]", t_final=150, budgets={doses: 5e5})
    given = {k: np.trapezoid(plan.inputs[f"u[{k}]"] * plan.states[f"S[{k}]"], plan.time) for k in range(16)}
    assert len(plan.states) == 64 and plan.converged
    assert given.pop(3) == pytest.approx(5e5, rel=1e-3)
    assert sum(given.values()) < 100


def test_failure_to_converge_is_loud(sir):
    with pytest.warns(EpictrlWarning, match="did NOT converge"):
        plan = design(sir(), "incidence", t_final=100, budgets={"u": 10}, max_iterations=3)
    assert not plan.converged and "NOT CONVERGED" in plan.summary()
    assert plan.certify(sir()).status == "inconclusive"


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"cost": "J + u^2"}, InputError, "Unknown name 'J' in the cost"),
        ({"cost": None}, InputError, "nothing to minimise"),
        ({"t_final": None}, InputError, "horizon is missing"),
        ({"t_final": -1}, InputError, "t_final must be positive"),
        ({"bounds": {"v": (0, 1)}}, InputError, "Unknown input 'v'"),
        ({"bounds": {"u": (0, 2)}}, InputError, "outside the plant's own"),
        ({"terminal_cost": "u"}, InputError, "cannot use the input u"),
        ({"params": {"N": 2}}, InputError, "the plant has already"),
        ({"budgets": {"u": float("nan")}}, InputError, "NaN"),
        ({"tolerance": 0.5}, InputError, "tolerance must lie"),
        ({"budgets": {"I": 0.01}}, DesignError, "cannot be met.*'I'.*budget of 0.01"),
        ({"cost": "log(R) + u^2"}, DesignError, "the cost is infinite or undefined from t = 0"),
        ({"cost": "(I > 0.02) + 100*u^2"}, DesignError, "jumps with the state"),
    ],
)
def test_errors_name_the_cause(sir, arguments, error, message):
    with pytest.raises(error, match=message):
        design(sir(), **{"cost": "I + u^2", "t_final": 100} | arguments)


@pytest.mark.parametrize(("cost", "terminal"), [("x", None), ("x - u^2", None), ("u^2 - x^2", "x")])
def test_an_unbounded_problem_is_named(cost, terminal):
    with pytest.raises(DesignError, match=r"unbounded: u has no (lower|upper) bound"):
        design(system([0], x="u"), cost, t_final=5, terminal_cost=terminal)


def test_a_plan_that_would_empty_a_compartment_is_refused():
    with pytest.raises(DesignError, match=r"drives I below 0.*DirectOptimal"):
        design(ec.plants.IsolationSIR(), "I + u^2", [1.2, 0.6, 0.2], 10, bounds={"u": (0, 2)})


def test_the_total_work_is_bounded_however_fine_the_grid(sir, monkeypatch):
    def entries(plan):
        return plan.history["nodes"].sum() * 25  # the columns of this problem's table

    arguments = {"cost": "10*I^2 + 0.01*u", "t_final": 100, "guess": {"u": 0.2}}
    whole = design(sir(), **arguments)
    allowed = int(entries(whole) / 4 / iteration.DEFAULT_SWEEPS)
    monkeypatch.setattr(iteration, "_ENTRIES_PER_SWEEP", allowed)
    with pytest.warns(EpictrlWarning, match="did NOT converge"):
        cut = design(sir(), **arguments)
    assert whole.converged and not cut.converged
    assert 0 < entries(cut) <= allowed * iteration.DEFAULT_SWEEPS + 25 * len(cut.time)
    assert design(sir(), **arguments, max_iterations=10 * iteration.DEFAULT_SWEEPS).cost == whole.cost
