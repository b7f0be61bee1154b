import pytest

import epictrl as ec

STUDY = """
title = "Deciding from weekly counts"

[plant]
flows = ["S -> E: (1 - u)*(0.4 + 0.02*dW)*S*I/100000", "E -> I: E/3", "I -> R: I/5"]
inputs = { u = [0, 0.8] }
infected = ["E", "I"]

[simulation]
x0 = { S = 99970, E = 10, I = 20, R = 0 }
t_final = 70
paths = 100

[simulation.observation.streams]
cases = { counts = "new(E -> I)", period = 7, delay = 7, fraction = 0.4, dispersion = inf }

[controllers.counts]
type = "Feedback"
inputs = { u = "0.8*(cases > 200)" }
period = 7

[controllers.filter]
type = "Estimated"
controller = { type = "Feedback", inputs = { u = "0.8*(I > 300)" }, period = 7 }

[compare]
capacity = { I = 1000 }

[sweep]
"simulation.observation.streams.cases.delay" = [0, 14]
"""


def test_a_study_takes_streams_and_filters(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(STUDY, encoding="utf-8")
    ec.load_study(path).run(out=tmp_path / "out")
    results = ec.load_results(tmp_path / "out")
    peaks = results.table.pivot(index="simulation.observation.streams.cases.delay", columns="controller", values="peak")
    assert results.failures.empty
    assert peaks.counts[14] > 3 * peaks.counts[0]
    assert peaks["filter"][14] == pytest.approx(peaks["filter"][0], rel=0.2)
    assert any("filter" in name for name in results.guarantees)
    assert next(iter(results.guarantees.values())).verify()


def test_a_rule_that_reads_a_state_is_refused_before_any_work(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(STUDY.replace("cases > 200", "I > 200"), encoding="utf-8")
    with pytest.raises(ec.InputError, match=r"controllers.counts.*sees only the streams cases"):
        ec.load_study(path)


def test_tiers_are_designed_on_a_stream():
    plant = ec.Plant(
        ["S -> I: (1 - u)*0.3*S*I/1e6", "I -> R: 0.1*I"], inputs={"u": (0, 1)}, infected=["I"], x0=[1e6, 100, 0]
    )
    reports = ec.Observation(streams={"cases": ec.Stream("new()", period=7, delay=7, fraction=0.01)})
    rule = ec.Tiers.design(plant, "cases", [0, 0.8], 7, {"I": 20_000}, t_final=150, observation=reports)
    assert 5000 < ec.simulate(plant, rule, t_final=150, observation=reports).metrics.peak[0] <= 20_000
