"""A plan with feedback, against closed forms and a dynamic programme of this file's own."""

import functools

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import epictrl as ec
from epictrl.controllers.optimal.feedback import law
from epictrl.controllers.optimal.feedback.course import Course
from epictrl.controllers.optimal.feedback.dynamics import Dynamics
from epictrl.controllers.optimal.feedback.paths import Paths
from epictrl.controllers.optimal.feedback.rule import Coordinates, Rule
from epictrl.controllers.optimal.feedback.stages import make_stages

SIR = ec.Plant(
    ["S -> I: (1 - u)*(beta + 0.06*dW)*S*I", "I -> R: 0.25*I"],
    params={"beta": 0.5},
    inputs={"u": (0, 0.6)},
    infected=["I"],
    x0=[0.99, 0.01, 0],
)


@functools.cache
def lockdown():
    """Bang-bang, within a budget."""
    return ec.PontryaginSweep.design(SIR, "incidence", t_final=60, budgets={"u": 6}).with_feedback(period=3, paths=256)


def best_for_the_logistic_plant():
    """u/I by day, S and I; and the least cost over I² at the start. LogisticSI is written out here."""
    axes = np.linspace(0.1, 1, 10), np.linspace(0.05, 1, 11) ** 2
    ratios, steps = np.linspace(0.3, 1.1, 17), 25
    s, first, ratio = (each[..., None] for each in np.meshgrid(*axes, ratios, indexing="ij"))
    noise = np.random.default_rng(0).standard_normal((steps, 60))
    noise = np.hstack([noise, -noise]) * np.sqrt(1 / steps) / noise.sum(axis=0).std() * np.sqrt(steps)
    i, u, spent = first, ratio * first, 0
    for dw in noise:
        infections = s * i * (1 / steps + 0.8 * dw)
        after = np.maximum(i + infections - (0.25 * i + i**2 + u) / steps, 0)
        s, i, spent = s + (0.6 * s - s**2) / steps - infections, after, spent + ((i**2 + after**2) / 2 + u**2) / steps
    value, policy = np.zeros([len(axis) for axis in axes]), []
    for _ in range(20):
        ahead = RegularGridInterpolator(axes, value)((s.clip(0.1, 1), i.clip(axes[1][0], 1))) * i**2
        choices = ((spent + ahead) / first**2).mean(axis=-1)
        value = choices.min(axis=-1)
        policy.insert(0, RegularGridInterpolator(axes, ratios[choices.argmin(axis=-1)]))

    def act(t, x):
        return x["I"] * policy[round(t)]((x["S"].clip(0.1, 1), x["I"].clip(axes[1][0], 1)))

    return ec.PythonFeedback(act, period=1), RegularGridInterpolator(axes, value)((0.4, 0.3))


def test_it_is_within_a_percent_of_the_best_where_the_plan_costs_twice_as_much():
    plant = ec.plants.LogisticSI()
    plan = ec.PontryaginSweep.design(plant, "I^2 + u^2", t_final=20)
    feedback, (best, value) = plan.with_feedback(period=1), best_for_the_logistic_plant()
    options = {"t_final": 20, "paths": 4000, "dt": 0.02, "seed": 3, "integrals": {"cost": "I^2 + u^2"}}
    least, found, plain = (ec.simulate(plant, x, **options).metrics.cost.mean() for x in (best, feedback, plan))
    assert least == pytest.approx(value * 0.3**2, rel=0.03)
    assert found < 1.01 * least
    assert plain > 1.8 * least
    assert feedback.cost == pytest.approx(found, abs=4 * feedback.cost_error)
    assert feedback.plan_cost == pytest.approx(plain, abs=4 * feedback.saving_error)
    assert not feedback.flags


def test_noise_that_grows_with_the_state_gives_the_stochastic_riccati_gain():
    # The plan alone has u = -1.618 x. Holding the input for this period lowers the best gain by 1%.
    plant = ec.Plant(equations={"x": "0.5*x + u + x*dW"}, inputs=["u"], x0=[1])
    feedback = ec.PlanFeedback.design(plant, "x^2 + c*u^2", t_final=4, params={"c": 1}, period=0.02, paths=128)
    for time, x in [(0, 1), (0.5, -2), (1, 3)]:
        assert feedback.command(time, [x])["u"] == pytest.approx(-(1 + 2**0.5) * x, rel=0.015)
    assert feedback.command(5, [1]) == {"u": 0}


def test_a_plan_that_rests_on_a_kink_comes_close_to_the_best():
    # Dynamic programming on a grid of 161 by 201 points reaches 3.113.
    plan = ec.DirectOptimal.design(SIR, "u + 200*max(I - 0.1, 0)", t_final=60, period=3, tolerance=1e-3)
    feedback = plan.with_feedback()
    assert feedback.period == 3
    assert feedback.cost == pytest.approx(3.113, rel=0.015)
    assert feedback.plan_cost == pytest.approx(11.5, rel=0.05)


def test_a_bang_bang_plan_moves_its_switches_and_keeps_its_budget_on_every_path():
    feedback = lockdown()
    assert feedback.plan_cost - feedback.cost > 10 * feedback.saving_error
    with pytest.warns(ec.EpictrlWarning, match="past the plan's horizon of 60"):
        run = ec.simulate(SIR, feedback, t_final=66, paths=300, seed=5, uncertain={"beta": (0.4, 0.7)})
    assert run.metrics.effort.max() == pytest.approx(6, rel=1e-9)
    assert len(set((run.inputs["u"] > 0.3).argmax(axis=1))) > 2
    assert not run.inputs["u"][:, run.time > 60.1].any()


def test_the_slopes_of_the_paths_are_those_of_their_costs():
    dynamics = Dynamics(Course(lockdown().plan), {"beta": (0.45, 0.55)})
    paths, rng = Paths(dynamics, make_stages(dynamics, 3), 4, np.random.default_rng(0)), np.random.default_rng(1)
    coordinates, gains = Coordinates("root", np.array([1e-6, 1e-6, 0])), rng.uniform(-0.1, 0.1, (20, 1, 3))
    offsets, move = rng.uniform(0, 0.7, (20, 1)), rng.standard_normal((20, 1))
    slopes = (paths.trace(Rule(coordinates, offsets, gains), 0).by_command * move[:, None]).sum(axis=(0, 2))
    above, below = (paths.run(Rule(coordinates, offsets + h * move, gains)).costs for h in (1e-6, -1e-6))
    np.testing.assert_allclose(slopes, (above - below) / 2e-6, rtol=1e-5)


def test_a_capacity_is_kept_with_its_risk():
    feedback = ec.PlanFeedback.design(
        SIR, "u", t_final=42, constraints=["I <= 0.1"], plan="DirectOptimal", period=3, risk=0.1, paths=256
    )
    peaks = ec.simulate(SIR, feedback, t_final=42, paths=2000, seed=7).metrics.peak
    assert 0.01 < (peaks > 0.1).mean() < 0.1
    assert feedback.exceedance == pytest.approx((peaks > 0.1).mean(), abs=0.02)
    assert feedback.plan_exceedance > 0.5


def test_a_shared_supply_holds_on_every_path_with_tables_or_without(monkeypatch):
    flows = [f"S{k} -> I{k}: (0.4 + 0.2*dW{k})*S{k}*(I{k} + 0.2*I{1 - k})" for k in (0, 1)]
    flows += [flow for k in (0, 1) for flow in (f"I{k} ->: 0.2*I{k}", f"S{k} ->: v{k}*S{k}")]
    start = {"S0": 1, "I0": 0.02, "S1": 1, "I1": 0.03}
    plant = ec.Plant(flows, inputs={"v0": (0, 0.2), "v1": (0, 0.2)}, infected=["I0", "I1"], x0=start)
    arguments = {
        "constraints": ["v0*S0 + v1*S1 <= 0.04"],
        "plan": "DirectOptimal",
        "period": 2,
        "tolerance": 1e-3,
        "paths": 256,
    }
    feedback = ec.PlanFeedback.design(plant, "infected + v0^2 + v1^2", t_final=20, **arguments)
    assert feedback.exceedance is None
    assert feedback.cost < feedback.plan_cost
    options = {"times": np.arange(0, 20, 2), "t_final": 20, "paths": 50, "dt": 0.1}
    run = ec.simulate(plant, feedback, **options)
    assert sum(run.inputs[f"v{k}"] * run.states[f"S{k}"] for k in (0, 1)).max() == pytest.approx(0.04, rel=1e-9)

    monkeypatch.setattr(law, "_MOST_TABLES", 0)
    assert feedback.replace().law(plant).callback
    np.testing.assert_allclose(ec.simulate(plant, feedback.replace(), **options).inputs["v0"], run.inputs["v0"], 1e-7)


def test_without_noise_it_is_designed_for_a_start_that_is_off(lockdown_sir):
    plan = ec.PontryaginSweep.design(lockdown_sir, "30*I^2 + u^2", t_final=40)
    feedback = plan.with_feedback(period=0.5, paths=64)
    assert feedback.settings["uncertain"]["I"] == pytest.approx((0.008, 0.012))
    assert "with I from 0.008 to 0.012" in feedback.summary()
    start = {"S": 0.99, "I": 0.012, "R": 0}
    run = ec.simulate(lockdown_sir, feedback, start, 40, integrals={"cost": "30*I^2 + u^2"})
    least = ec.PontryaginSweep.design(lockdown_sir, "30*I^2 + u^2", start, 40).cost
    assert run.metrics.cost[0] == pytest.approx(least, rel=2e-4)


def test_a_feedback_that_does_not_beat_its_plan_is_flagged():
    with pytest.warns(ec.EpictrlWarning, match="does NOT beat its plan"):
        feedback = lockdown().plan.with_feedback(period=30, paths=32)
    assert feedback.cost > feedback.plan_cost
    assert "does NOT beat" in feedback.summary()
    table = ec.compare(SIR, {"poor": feedback, "sound": lockdown()}, t_final=60, paths=4, certify=False).table
    assert "does NOT beat" in table.warnings["poor"]
    assert not table.warnings["sound"]


def test_a_run_that_begins_later_than_the_plan_is_flagged():
    with pytest.warns(ec.EpictrlWarning, match="begins 10 later.*plant_from_today"):
        ec.simulate(SIR.later(10), lockdown(), t_final=30)


def test_it_acts_on_an_estimate():
    reports = ec.Observation(streams={"ill": ec.Stream("I", delay=2, noise=0.05)})
    options = {"t_final": 60, "paths": 400, "seed": 2, "dt": 0.1, "observation": reports}
    estimated, plain = (ec.simulate(SIR, x, **options).metrics for x in (ec.Estimated(lockdown()), lockdown().plan))
    assert estimated.cases.mean() < plain.cases.mean()
    assert estimated.effort.max() <= 6 * (1 + 1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"period": 0}, "period must be positive"),
        ({"period": 1e-300}, "limit of 5,000 samples"),
        ({"risk": 1}, "risk"),
        ({"uncertain": {"bta": (0, 1)}}, "Did you mean 'beta'"),
        ({"plan": "Direct"}, "DirectOptimal"),
        ({"plan": ec.Schedule({"u": 0})}, "plan must be"),
        ({"budgets": {"I": 1}}, "cannot keep the budget on 'I'"),
        ({"terminal_constraints": ["I <= 0.1"]}, "Give plan='DirectOptimal'"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ec.InputError, match=message):
        ec.PlanFeedback.design(SIR, "I + u^2", t_final=10, **changes)


def test_what_it_cannot_handle_is_refused_by_name():
    pulsed = ec.Plant(["S -> I: S*I"], inputs={"u": (0, 1)}, events=[{"at": [1], "do": "S ->: u*S"}], x0=[1, 0.1])
    with pytest.raises(ec.InputError, match="cannot correct pulses, and u"):
        ec.PlanFeedback.design(pulsed, "I + u^2", t_final=2)
    with pytest.raises(ec.InputError, match="cannot minimise a peak"):
        lockdown().plan.replace(statement={"peak": "I"}).with_feedback()
    with pytest.raises(ec.InputError, match="Make it anew"):
        lockdown().replace(period=1)
    with pytest.raises(ec.InputError, match="brings its own cost"):
        ec.PlanFeedback.design(SIR, "I", plan=lockdown().plan)
