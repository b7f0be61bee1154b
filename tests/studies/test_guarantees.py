"""Each row's proof of the capacity, or its assurance."""

import math

import pytest
from scipy import stats

import epictrl as ec
from epictrl.studies.execution.guarantees import request_for
from epictrl.studies.spec.scenario import Scenario
from epictrl.studies.spec.scoring import Scoring
from epictrl.studies.summary.finding import Finding

SIR = ec.Plant(
    ["S -> I: (1 - u)*(beta + 0.05*dW)*S*I", "I -> R: 0.1*I"],
    params={"beta": 0.3},
    inputs={"u": (0, 0.8)},
    infected=["I"],
    x0={"S": 0.9995, "I": 0.0005, "R": 0},
)
WEEKLY = ec.Tiers("I", [0.002], [0, 0.8], period=7)
OPTIONS = {"t_final": 56, "dt": 0.5, "paths": 200, "observation": ec.Observation(delay=3), "capacity": {"I": 0.03}}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    out = tmp_path_factory.mktemp("guarantees")
    coded = ec.PythonFeedback(lambda t, x: 0.8 * (x["I"] > 0.002), period=7)
    lax = ec.Feedback({"u": "55*I"}, period=7)
    strategies = {"none": None, "weekly": WEEKLY, "lax": lax, "coded": coded}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("epictrl.studies.report.figures.plots", lambda *_: [])  # drawing takes most of the time
        return ec.compare(SIR, strategies, out=out, **OPTIONS), out


def test_a_proof_where_there_is_one_and_otherwise_an_assurance(study):
    table = study[0].table
    assert list(table["guarantee"]) == ["failed", "proved", "assured", "assured"]
    assert list(table["guarantee_risk"] <= 0.05) == [False, True, True, True]
    assert table["guarantee_paths"].max() <= 200
    assert math.isnan(table.loc["weekly", "guarantee_paths"])
    assert table.loc["none", "certificate"] == "none"
    assert "certified" not in set(table["certificate"])


def test_they_are_saved_and_read_back(study, command):
    results, out = study
    files = ["assurances/none.json", "certificates/weekly-capacity.json", "assurances/lax.json", ""]
    assert list(results.table["guarantee_file"]) == files
    assert command("verify", *(out / file for file in files[:3])).status == 0
    found = ec.load_results(out).guarantees
    assert (found["none"].status, found["weekly"].kind, found["lax"].status) == ("failed", "capacity", "passed")
    assert found["lax"].question.observation == found["weekly"].observation == OPTIONS["observation"]


def test_an_assurance_is_not_worded_as_a_proof(study):
    results, out = study
    headline = " ".join(Finding(results).headline())
    assert "Proved to keep the capacity but for a risk of 5%: “weekly”." in headline
    assert "which is no proof, to keep the capacity but for a risk of 5%: “lax” and “coded”." in headline
    for text in (repr(results), (out / "report.html").read_text(encoding="utf-8")):
        assert text.count("capacity assured by simulation") == 2 * text.count("capacity proved") > 0


def test_unbounded_draws_get_an_assurance_and_too_few_paths_decide_nothing():
    over = {"simulation.paths": [20, 200]}
    results = ec.sweep(SIR, {"weekly": WEEKLY}, over, uncertain={"beta": stats.norm(0.3, 0.001)}, **OPTIONS)
    assert list(results.table["guarantee"]) == ["undecided", "assured"]
    assert "has its capacity assured by simulation at 1" in Finding(results).over_the_sweep()[0]


def test_no_control_can_be_proved_and_the_risk_is_the_studys():
    results = ec.compare(SIR.with_params(beta=0.05), {"none": None}, risk=0.001, **OPTIONS)
    assert results.table["guarantee"].item() == "proved"
    assert results.guarantees["none"].evidence["setting"]["risk"] == 0.001


def test_certify_false_turns_it_off():
    assert "guarantee" not in ec.compare(SIR, {"weekly": WEEKLY}, certify=False, **OPTIONS).table


def test_without_a_capacity_an_end_that_no_certificate_covers_is_assured(decay):
    rules = {"strong": ec.Feedback({"u": "2*I"}), "weak": ec.Feedback({"u": "0.3*I"}), "none": None}
    options = {"t_final": 12, "dt": 0.05, "paths": 100}
    table = ec.compare(decay, rules, uncertain={"a": stats.norm(0.2, 0.01)}, **options).table
    assert list(table["guarantee"]) == ["assured", "", ""]
    assert list(table.loc["strong", ["guarantee_of", "certificate"]]) == ["extinction", "inconclusive"]
    assert "guarantee" not in ec.compare(decay, {"strong": rules["strong"]}, **options).table


@pytest.mark.parametrize("paths", [2, 10_000])
def test_mpc_is_assured_on_the_studys_paths(paths):
    scenario = Scenario.checked(SIR, {}, {"t_final": 56, "paths": paths})
    request = request_for(scenario, Scoring(capacity=0.03), ec.MPC("u", 14, 7), {"paths": paths, "exceedance_low": 0})
    assert request.assurance["paths"] == paths
