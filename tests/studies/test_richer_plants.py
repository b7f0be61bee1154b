"""Events, regimes, stages, series, whole people, dates and labels, from the study file to the report."""

import datetime as dt
import html
import math
import pickle
from concurrent.futures import Executor, Future
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates
from scipy import stats

import epictrl as ec
from epictrl.model.features import UnhandledFeatureError
from epictrl.studies.summary.finding import Finding

DESIGNS = Path(__file__).parents[2] / "designs"
LABEL = "=ill <b>$x^$"
# Nobody is infected anew, so I(t) = 100 exp(-∫m) times 1 - u for each pulse.
STUDY = f"""\
[plant]
flows = ["I -> R: m*I"]
equations = {{ b = "-b" }}
events = [{{ every = 4, do = "I -> R: u*I" }}]
series.m = {{ file = "rates.csv", column = "recovery rate", where = {{ region = "North" }} }}
start_date = 2021-03-01
inputs = {{ u = [0, 1] }}
infected = ["I"]
labels = {{ I = '{LABEL}', u = "share found" }}

[simulation]
x0 = {{ I = 100, R = 0, b = -1 }}
t_final = 2021-03-11

[controllers.none]
type = "none"

[controllers.late]
type = "Schedule"
inputs = {{ u = [[2021-03-06, 0.5]] }}

[compare]
capacity = {{ I = 200 }}
certify = false

[report]
metrics = ["final_I", "peak_time", "effort"]
"""
RATES = """\
date;region;recovery_rate;remark
01.03.2021;North;0,1;a
01.03.2021;South;9;b
07.03.2021;North;0,2;
13.03.2021;North;0,3;c
"""
LEFT = 100 * math.exp(-6 * 0.1 - 4 * 0.2)
STAY = {"flows": ["I -> R: I/3"], "infected": ["I"], "stages": {"I": 3}, "x0": {"I": 1, "R": 0}}
SWITCHING = ec.Plant(
    equations={"x": "a"}, regimes={"rates": [[0, 1], [0, 0]], "params": {"a": [1, 0]}}, inputs=["u"], x0={"x": 0}
)


@pytest.fixture
def study(tmp_path):
    def write(old="", new="", rates=RATES):
        assert old in STUDY
        (tmp_path / "rates.csv").write_text(rates)
        (tmp_path / "study.toml").write_text(STUDY.replace(old, new))
        return ec.load_study(tmp_path / "study.toml")

    return write


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_a_study_with_a_table_and_dates_is_reported_in_its_own_words(study, tmp_path):
    table = study().run(tmp_path / "out").table
    assert table["final_I"].tolist() == pytest.approx([LEFT, LEFT / 2], rel=1e-7)
    assert table["effort"].tolist() == [0, 0.5]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert "could not be drawn" not in page
    assert f"capacity of 200 for {LABEL}" in html.unescape(page)
    assert LABEL not in (tmp_path / "out" / "results.csv").read_text()

    (tmp_path / "rates.csv").unlink()
    results = ec.load_results(tmp_path / "out")
    assert f"{LABEL} at the end" in repr(results)
    assert "2021-03-01" in repr(results)
    infected, pulses = results.plot()
    assert infected.get_ylabel() == LABEL.replace("$", r"\$")
    assert infected.get_xlim() == tuple(dates.date2num([dt.date(2021, 3, 1), dt.date(2021, 3, 11)]))
    assert pulses.get_ylabel() == "share found, at a pulse"
    assert pulses.lines[1].get_xydata().tolist() == [
        [dates.date2num(dt.date(2021, 3, d)), u] for d, u in ((5, 0), (9, 0.5))
    ]


def test_data_and_events_are_computed_anew_and_labels_are_not(study, tmp_path, no_report):
    out = tmp_path / "out"
    study().run(out)
    relabelled = study(LABEL, "sick").run(out)
    assert relabelled.computed == 0
    assert relabelled.plot()[0].get_ylabel() == "sick"
    assert study("every = 4", "every = 3").run(out).table.loc["late", "final_I"] == pytest.approx(LEFT / 4)
    slower = study(rates=RATES.replace("0,1", "0")).run(out)
    assert slower.table.loc["none", "final_I"] == pytest.approx(100 * math.exp(-0.8))


def test_a_stored_plan_is_reused_under_new_labels_and_drawn_with_them(tmp_path, no_report):
    def run(label):
        options = {"inputs": ["u"], "x0": [1], "start_date": "2021-03-01", "labels": {"x": label}}
        plan = {"plan": ec.Design(ec.PontryaginSweep, cost="x^2 + u^2")}
        plant, over = ec.Plant(equations={"x": "u"}, **options), {"simulation.seed": [0]}
        return ec.sweep(plant, plan, over, t_final="2021-03-05", certify=False, out=tmp_path)

    assert run("old").table["final_x"].tolist() == pytest.approx([1 / math.cosh(4)], abs=1e-3)
    again = run("new")
    states, _, adjoints = again.controllers["plan"].plot()
    assert (again.computed, states.lines[0].get_label()) == (0, "new")
    assert adjoints.get_xlabel() == "date, from 2021-03-01"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"recovery rate"', '"recovery"', "series.m.*recovery_rate"),
        ("where =", "were =", "series.m.*where"),
        ('"rates.csv"', '"absent.csv"', "series.m.*absent.csv"),
        ("start_date = 2021-03-01", "", "start_date"),
        ("2021-03-11", "2021-04-11", "series m ends at .*2021-03-19"),
        ("certify = false", 'require = ["I < 3"]', r"\[compare\].*metrics"),
    ],
)
def test_a_mistake_is_named(study, old, new, message):
    with pytest.raises(ec.InputError, match=message):
        study(old, new).check()


class Distant(Executor):
    """Tasks and results travel by pickle, as they do to a worker."""

    def submit(self, call, *arguments):
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(call(*pickle.loads(pickle.dumps(arguments))))))
        return future


def test_events_and_dates_are_swept_on_workers(study):
    written = study()
    over = {"plant.events.0.every": [3, 4], "simulation.t_final": pd.date_range("2021-03-07", periods=2, freq="4D")}
    table = ec.sweep(written.plant, {"late": written.controller("late")}, over, certify=False, executor=Distant()).table
    assert table["simulation.t_final"].tolist() == ["2021-03-07", "2021-03-11"] * 2
    sixth = 100 * math.exp(-0.6)
    assert table["final_I"].tolist() == pytest.approx([sixth / 2, LEFT / 4, sixth, LEFT / 2])


def test_tuning_and_designs_take_dates(study):
    written = study()
    limits = {"constraints": ["final_I <= 10", "peak_time <= 2021-03-02"], "evaluations": 60}
    rule = ec.Feedback({"u": "k"}, params={"k": 0.5})
    best = ec.tune(written.plant, rule, {"k": (0, 1)}, "effort", t_final=np.datetime64("2021-03-11"), **limits)
    assert best.values["k"] == pytest.approx(1 - math.sqrt(10 / LEFT), abs=0.01)

    class Ending:
        @staticmethod
        def design(plant, t_final):
            return t_final

    assert ec.Design(Ending).build(written.plant, written.scenario.simulation) == 10


def test_the_number_of_stages_and_their_total_are_swept():
    over = {"simulation.x0.R": [5], "plant.stages.I": [1, 2], "simulation.x0.I": [1, 10]}
    table = ec.sweep(ec.Plant(**STAY), {"none": None}, over, t_final=4).table
    stays = [start * stats.gamma.sf(4, count, scale=3 / count) for count in (1, 2) for start in (1, 10)]
    assert table["final_I"].tolist() == pytest.approx(stays, rel=1e-6)


def test_regimes_are_swept_on_common_switches_with_no_common_step():
    """x is the time to the switch, times a[0]."""
    over = {"plant.a[0]": [1, 2]}
    results = ec.sweep(SWITCHING, {"none": None}, over, t_final=3, paths=400, check_step=True, certify=False)
    first, second = (row for _, row in results.table.iterrows())
    assert first["final_x_low"] < 1 - math.exp(-3) < first["final_x_high"]
    assert second["final_x"] == pytest.approx(2 * first["final_x"])
    assert (first["method"], first["dt"], first["step_dependent"]) == ("adaptive", 3 / 400, "")
    trace = results.traces()["none"]
    assert trace.regimes[0] == pytest.approx(np.exp(-trace.time), abs=0.07)
    with pytest.raises(ec.InputError, match=r"plant.beta\[1\]"):
        ec.sweep(SWITCHING, {"none": None}, {"plant.regimes.params.a.0": [1]}, t_final=3)


def test_a_requirement_on_whole_people_is_counted_and_assured():
    plant = ec.Plant(**STAY, demographic_noise=True)
    options = {"t_final": 4, "paths": 2000, "require": "final_I < 1", "risk": 0.3, "check_step": True}
    results = ec.compare(plant, {"none": None}, **options)
    row = results.table.loc["none"]
    assert row["unmet_low"] < stats.gamma.sf(4, 3) < row["unmet_high"]
    assert row[["method", "guarantee", "guarantee_of", "step_dependent"]].tolist() == [
        "exact",
        "assured",
        "requirement",
        "",
    ]
    assert "“none” meets final_I < 1 on at least 70% of the paths." in Finding(results).headline()


def test_a_sweep_from_few_people_to_many_says_that_its_methods_differ():
    plant = ec.Plant(**STAY, demographic_noise=True)
    results = ec.sweep(plant, {"none": None}, {"simulation.x0.I": [10, 10**5]}, t_final=1, paths=4, certify=False)
    assert "differs from point to point (exact and heun)" in Finding(results).footnote()


def test_an_uncertain_total_of_stages_is_a_start_that_no_certificate_covers():
    plant = ec.Plant(**STAY | {"flows": ["I -> R: (1 + u)*I"]}, inputs={"u": (0, 1)})
    options = {"t_final": 1, "paths": 4, "uncertain": {"I": (1, 2)}}
    row = ec.compare(plant, {"on": ec.Feedback({"u": "1"})}, **options).table.loc["on"]
    assert row["certificate"] == "inconclusive"
    assert "uncertain start of I" in row["certificate_note"]


def test_a_refused_proof_gives_way_to_an_assurance():
    class Unproved(ec.Feedback):
        def certify(self, plant, *_, **__):
            raise UnhandledFeatureError("This proof cannot handle a plant with stages. Give it a plant without them.")

    plant = ec.Plant(**STAY, inputs=["u"])
    row = ec.compare(plant, {"own": Unproved({"u": "0"})}, t_final=40).table.loc["own"]
    assert row["certificate_note"] == "This proof cannot handle a plant with stages."
    assert row[["error", "guarantee", "guarantee_of"]].tolist() == ["", "assured", "extinction"]


def test_whole_people_are_drawn_in_steps_and_stages_as_their_total():
    plant = ec.Plant(**STAY, demographic_noise=True, labels={"I": "_ill"})
    run = ec.simulate(plant, x0={"I": 3, "R": 0}, t_final=4)
    (ax,) = run.plot()
    assert [(line.get_label(), line.get_drawstyle()) for line in ax.lines] == [
        (" _ill", "steps-post"),
        ("R", "steps-post"),
    ]
    assert all(tick == round(tick) for tick in ax.get_yticks())
    assert run.plot(states=["I_2"])[0].lines[0].get_ydata().tolist() == run.states["I_2"][0].tolist()
    many = ec.simulate(plant, x0={"I": 3, "R": 0}, t_final=4, paths=50)
    assert many.plot()[0].lines[0].get_drawstyle() == "default"


def test_a_pulse_is_drawn_at_the_input_that_sized_it():
    """The pulse empties x, and with it the input."""
    plant = ec.Plant(["-> x: 1"], events=[{"every": 2, "do": "x ->: u"}], inputs=["u"], x0={"x": 0})
    _, ax = ec.simulate(plant, ec.Feedback({"u": "x"}), t_final=5).plot()
    assert ax.get_ylabel() == "input at a pulse"
    assert ax.lines[0].get_xydata() == pytest.approx(np.array([[2, 2], [4, 2]]), abs=0.02)


def test_a_run_past_the_calendars_end_is_drawn_against_time():
    plant = ec.Plant(equations={"x": "0"}, start_date="2021-03-01", x0={"x": 1})
    assert ec.simulate(plant, t_final=1e7).plot()[-1].get_xlabel() == "time"


def test_the_pulse_design_meets_its_requirement_just_where_its_threshold_says():
    study = ec.load_study(DESIGNS / "pulse_vaccination.toml")
    options = {"t_final": 29.9, "integrals": study.scenario.simulation["integrals"], "require": study.scoring.require}
    results = ec.sweep(study.plant, {"campaigns": study.controller("campaigns")}, study.sweep, certify=False, **options)
    assert (results.table["R_pulsed"] > 1).tolist() == (results.table["unmet"] == 1).tolist()
    cheapest = results.table.query("unmet == 0").sort_values("effort").iloc[0]
    assert cheapest[["plant.period", "campaigns.share", "effort"]].tolist() == pytest.approx([5, 0.9, 6 * 0.9])


def test_in_the_care_home_only_a_rule_that_also_responds_is_both_safe_and_sparing():
    study = ec.load_study(DESIGNS / "care_home.toml")
    settings = {**study.scenario.simulation, "paths": 1500, "require": study.scoring.require, "certify": False}
    table = ec.compare(study.plant, study.scenario.strategies, **settings).table
    safe = table[table["unmet_high"] < study.scoring.risk]
    assert safe.sort_values("tests").index.tolist() == ["weekly, more after a case", "daily"]
