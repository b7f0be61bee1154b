"""Beside the best feedback, each strategy's excess cost."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import epictrl as ec

PLANT = ec.Plant(
    ["S -> I: (beta + 0.3*dW)*S*I", "I -> S: (0.2 + u)*I"],
    params={"beta": 0.5},
    inputs={"u": (0, 1)},
    infected=["I"],
    x0={"S": 0.8, "I": 0.2},
)
PROBLEM = {"cost": "I + c*u^2", "params": {"c": 2}, "terminal_cost": "3*I", "discount": 0.05, "period": 2}
PROBLEM |= {"levels": [0, 0.25, 0.5], "tolerance": 0.01, "paths": 100}
RUN = {"t_final": 8, "paths": 400, "seed": 3, "dt": 0.02}
RULES = {
    "none": None,
    "same clock": ec.Feedback({"u": "0.25*(I > 0.2)"}, period=4),
    "daily": ec.Feedback({"u": "0.25*(I > 0.2)"}, period=1),
    "always": ec.Feedback({"u": "I"}),
}


@pytest.fixture(scope="module")
def best():
    return ec.OptimalFeedback.design(PLANT, t_final=8, **PROBLEM)


@pytest.fixture(scope="module")
def results(best):
    return ec.compare(PLANT, {**RULES, "best": best}, certify=False, **RUN)


def own_costs(controller):
    metrics = ec.simulate(PLANT, controller, integrals={"cost": "exp(-0.05*t)*(I + 2*u^2)"}, **RUN).metrics
    return metrics.cost + 3 * np.exp(-0.4) * metrics.final_I


@pytest.mark.parametrize("name", ["none", "same clock"])
def test_the_excess_is_of_the_policys_own_cost_with_a_paired_interval(best, results, name):
    row, costs = results.table.loc[name], own_costs(RULES[name])
    paired = stats.ttest_rel(costs, own_costs(best)).confidence_interval()
    assert row.policy_cost == pytest.approx(costs.mean())
    assert (row.excess_cost_low, row.excess_cost_high) == pytest.approx(paired)
    assert row.excess_cost_low > 0
    assert row.excess_over == "best"


def test_a_strategy_with_more_freedom_is_marked(results):
    assert results.table.excess_note.to_dict() == {
        "none": "",
        "same clock": "",
        "daily": "it acts every 1, and the best every 2",
        "always": "it can act at any time, and the best only every 2; "
        "its inputs are not held to the levels of the best",
        "best": "",
    }
    assert "the best" in str(results)
    assert "† “daily” has more freedom than the best" in str(results)


def test_strategies_with_the_same_note_share_a_sentence(best):
    strategies = {"a": RULES["daily"], "b": RULES["daily"], "best": best}
    text = str(ec.compare(PLANT, strategies, certify=False, **RUN))
    assert "† Each of “a” and “b” has more freedom than the best" in text


def test_a_policy_that_solved_another_problem_is_marked(best):
    options = {**RUN, "t_final": 6, "observation": ec.Observation(delay=1)}
    note = ec.compare(PLANT.with_params(beta=0.6), {"best": best}, certify=False, **options).table.excess_note["best"]
    assert [words in note for words in ("another plant", "another horizon", "reports", "start")] == [1, 1, 1, 0]


def test_the_best_is_the_policy_for_this_horizon_and_not_one_that_is_cheaper_on_paper(best):
    short = ec.OptimalFeedback.design(PLANT, t_final=2, **PROBLEM)
    short = short.replace(cost=best.cost / 2)
    table = ec.compare(PLANT, {"short": short, "best": best}, certify=False, **RUN).table
    assert set(table.excess_over) == {"best"}


def test_a_best_that_leaves_its_grid_is_marked(best):
    table = ec.compare(PLANT, {"best": best}, x0=[8, 2], certify=False, **RUN | {"paths": 10}).table
    assert "it leaves its grid on 100% of the paths" in table.excess_note["best"]


def test_a_strategy_that_breaks_the_capacity_is_marked():
    calm = ec.Plant(["S -> I: 0.5*S*I", "I -> S: (0.2 + u)*I"], inputs={"u": (0, 1)}, infected=["I"], x0=[0.8, 0.2])
    capped = ec.Design(ec.OptimalFeedback, cost="u^2", period=2, capacity=0.3, tolerance=0.02)
    row = ec.compare(calm, {"none": None, "best": capped}, t_final=8, certify=False).table.loc["none"]
    assert row.excess_cost_low == row.excess_cost == row.excess_cost_high < 0
    assert "passes the capacity" in row.excess_note


def test_without_a_policy_there_are_no_such_columns():
    table = ec.compare(PLANT, {"none": None}, certify=False, **RUN).table
    assert not [name for name in table if "excess" in name or "policy" in name]


def test_a_sweep_designs_the_best_at_each_point_and_reports_it(tmp_path, monkeypatch):
    monkeypatch.setattr("epictrl.studies.report.figures.plots", lambda *_: iter(()))  # they take most of the time
    strategies = {"daily": RULES["daily"], "best": ec.Design(ec.OptimalFeedback, **PROBLEM)}
    options = {"over": {"plant.beta": [0.4, 0.6]}, "certify": False, "out": tmp_path, **RUN}
    with ThreadPoolExecutor(2) as executor:
        table = ec.sweep(PLANT, strategies, executor=executor, **options).table
    rule, least = (table[table.controller == name] for name in strategies)
    assert rule.excess_cost.to_numpy() == pytest.approx(rule.policy_cost.to_numpy() - least.policy_cost.to_numpy())
    assert set(least.excess_note) == {""}
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The excess cost over the best feedback" in page
    assert "has more freedom than the best" in page
    assert "† “daily”" in str(ec.load_results(tmp_path))


def test_an_integral_cannot_take_the_columns_name(best):
    with pytest.raises(ec.InputError, match="policy_cost"):
        ec.compare(PLANT, {"best": best}, integrals={"policy_cost": "I"}, **RUN)
