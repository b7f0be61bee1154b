"""Runs that start from today. Their truth is one run through both the past and the future, or a closed form."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import epictrl as ec
from epictrl.simulation.outset import Outset
from epictrl.simulation.randomness import from_today
from epictrl.studies.spec.fingerprints import Fingerprints

SEIR = ["S -> E: (1 - u)*beta*S*I/N", "E -> I: E/3", "I -> R: 0.2*I"]
START = {"S": 99_700, "E": 100, "I": 200, "R": 0}


def seir(flows=SEIR, **more):
    arguments = {"params": {"beta": 0.4, "N": 1e5}, "inputs": {"u": (0, 0.8)}, "infected": ["E", "I"], "x0": START}
    return ec.Plant(flows, **arguments | more)


def outset_of(plant, time, controller=None, *, paths=1, spacing=1.0, date=None, **options):
    times = np.arange(0, time + spacing / 2, spacing)
    run = ec.simulate(plant, controller, times=times, paths=paths, keep=paths, **options)
    names = [*plant.readable, *plant.inputs]
    courses = {name: (run.states | run.inputs)[name] for name in names}
    return Outset(plant, times, courses, dict(run.draws), time if date is None else date), run


def both_ways(plant, time, length, *, spacing=1.0, **options):
    """The run from today, and the same days of a run from the beginning."""
    days = np.arange(length + 1.0)
    today, _ = outset_of(plant, time, spacing=spacing)
    return ec.simulate(plant, times=days, uncertain=today, **options), ec.simulate(plant, times=time + days, **options)


def test_seasons_switches_series_and_events_go_on():
    plant = ec.Plant(
        ["S -> I: b*m*S*I*(1 - 0.5*(t > 25))*(1 + 0.5*(t >= '2020-11-06'))", "I -> R: 0.1*I"],
        definitions={"b": "0.3*(1 + 0.4*sin(t/5))"},
        series={"m": {0: 1, 10: 0.8, 30: 1.2, 60: 1}},
        params={"early": 12, "late": 27, "gap": 4},
        events=[
            {"at": [5, 20, "2020-10-29"], "do": "S -> V: 0.05*S"},
            {"at": ["early", "late"], "do": "-> X: 1"},
            {"at": 3, "do": "-> X: 10"},
            {"every": 10, "do": "-> X: 100"},
            {"every": "gap", "start": 1, "until": 30, "do": "-> X: 1000"},
            {"every": "gap", "until": "early", "do": "-> X: 10000"},
            {"when": "t > 20", "do": "-> Y: 1"},
            {"when": "I > 0.02", "do": "-> Y: 10"},
        ],
        start_date="2020-10-05",
        infected=["I"],
        x0={"S": 0.99, "I": 0.01, "R": 0, "V": 0, "X": 0, "Y": 0},
    )
    resumed, whole = both_ways(plant, 20, 25)
    for name in plant.states:
        np.testing.assert_allclose(resumed.states[name], whole.states[name], rtol=1e-6, err_msg=name)
    assert str(resumed.plant.start_date.date()) == "2020-10-25"
    assert ec.Plant(**json.loads(json.dumps(resumed.plant.to_dict()))) == resumed.plant


def test_a_later_plant_reads_a_rule_in_the_runs_time_and_forgets_spent_events():
    plant = seir(events=[{"at": 5, "do": "S -> R: 0.1*S"}], start_date="2021-01-01")
    later = plant.later("2021-01-11")
    assert later == plant.later(4).later(6)
    assert later.parse("t > 2021-01-13") == later.parse("t > 2") == plant.parse("t > 2")
    assert not later.features and "t = 10 (2021-01-11)" in str(later)
    with pytest.raises(ec.InputError, match="later time"):
        later.later("2021-01-02")


STREAMS = {
    "weekly": ec.Stream("new(E -> I)", period=7, delay=7, fraction=0.4),
    "odd": ec.Stream("new()", period=7, delay=3),
    "prompt": ec.Stream("new(I)", weekdays=[1, 2, 3, 4, 5, 6, 7]),
    "total": ec.Stream("cumulative(I -> R)", delay=2),
    "ill": ec.Stream("I + E", delay=5),
    "ancient": ec.Stream("new(I)", period=7, delay=28),
}


def test_streams_read_the_past():
    resumed, whole = both_ways(seir(), 21, 16, observation=ec.Observation(streams=STREAMS))
    for name in STREAMS:
        np.testing.assert_allclose(resumed.signals[name], whole.signals[name], rtol=1e-6, atol=1e-6, err_msg=name)


def test_weekdays_go_on_without_a_calendar_and_rates_are_integrated():
    streams = {"prompt": STREAMS["prompt"], "rate": ec.Stream("new(0.01*I)", period=2, delay=3)}
    resumed, whole = both_ways(seir(), 18, 8, observation=ec.Observation(streams=streams))
    np.testing.assert_allclose(resumed.signals["prompt"], whole.signals["prompt"], rtol=1e-6)
    np.testing.assert_allclose(resumed.signals["rate"], whole.signals["rate"], rtol=2e-3)


def test_counts_in_a_cycle_and_by_events():
    flows = [*SEIR, "R -> S: 0.05*R"]
    plant = seir(flows, events=[{"at": 15.5, "do": "S -> V: 0.1*S"}], x0=START | {"V": 0})
    streams = {"cases": ec.Stream("new()", 7, 7), "doses": ec.Stream("new(S -> V)", 7, 7)}
    resumed, whole = both_ways(plant, 21, 15, observation=ec.Observation(streams=streams))
    np.testing.assert_allclose(resumed.signals["cases"], whole.signals["cases"], rtol=2e-3)
    np.testing.assert_allclose(resumed.signals["doses"], whole.signals["doses"], rtol=1e-6, atol=1e-4)
    assert whole.signals["doses"].max() > 9000


def test_each_path_takes_one_draw_of_whole_people_with_its_past():
    plant = seir(params={"beta": 0.5, "N": 300}, x0={"S": 290, "E": 0, "I": 10, "R": 0}, demographic_noise=True)
    today, past = outset_of(plant, 14, paths=40, uncertain={"beta": (0.4, 0.6)}, method="exact")
    reports = ec.Observation(streams={"cases": ec.Stream("new()", period=7, delay=7)})
    run = ec.simulate(plant, times=[0, 7], paths=400, keep=400, uncertain=today, observation=reports, seed=3)
    draw = np.abs(run.draws["beta"][:, None] - today.params["beta"]).argmin(axis=1)
    assert run.method == "exact" and len(set(draw)) == 40
    assert (run.states["I"][:, 0] == past.states["I"][draw, -1]).all()
    assert (run.signals["cases"] == np.diff(past.integrals["cases"][draw][:, ::7])).all()

    lever = ec.Plant(**plant.to_dict() | {"params": {"extra": 1, **plant.params}})
    fewer = ec.simulate(lever, times=[0, 7], paths=9, uncertain=today, observation=reports, seed=3)
    assert (fewer.draws["beta"] == run.draws["beta"][:9]).all()


def test_the_regime_is_drawn_too():
    regimes = {"rates": [[0, 0.3], [0.1, 0]], "params": {"g": [0.0, 1.0]}}
    plant = ec.Plant(equations={"x": "g"}, regimes=regimes, x0=[0])
    today, _ = outset_of(plant, 10, paths=50)
    run = ec.simulate(plant, times=[0, 1], paths=100, uncertain=today)
    pairs = set(zip(today.present["x"], today.present["regime"], strict=True))
    assert set(zip(run.states["x"][:, 0], run.states["regime"][:, 0], strict=True)) <= pairs
    assert len(set(run.states["regime"][:, 0])) == 2 and today.plant_from_today.regimes.start == 1


@pytest.mark.parametrize(("period", "method"), [(2, "adaptive"), (None, "adaptive"), (None, "heun")])
@pytest.mark.parametrize("t_final", [4, 10])
def test_a_late_report_shows_the_past(period, method, t_final):
    plant = ec.Plant(equations={"x": "1"}, inputs=["u"], x0=[0])
    today, _ = outset_of(plant, 20)
    rule, times = ec.Feedback({"u": "x"}, period=period), np.arange(0, t_final, 2)
    late = ec.Observation(delay=5)
    run = ec.simulate(plant, rule, None, t_final, times=times, uncertain=today, observation=late, method=method)
    np.testing.assert_allclose(run.inputs["u"][0], 15 + times, rtol=1e-9)


@pytest.mark.parametrize("method", ["adaptive", "heun"])
def test_the_plant_reads_its_past_states_and_inputs(method):
    plant = ec.Plant(equations={"x": "-past(x, 1)", "y": "past(u, 1)"}, inputs=["u"], x0=[1, 0])
    today, _ = outset_of(plant, 1.5, ec.Schedule({"u": [(0, 0), (1, 2)]}), spacing=0.05)
    run = ec.simulate(plant, t_final=2, times=[0.5, 1.5], uncertain=today, method=method, dt=0.005)
    np.testing.assert_allclose(run.states["x"][0], [-1 / 2, -1 / 6], atol=2e-4)
    np.testing.assert_allclose(run.states["y"][0], [0, 1], atol=1e-6)


@pytest.fixture(scope="module")
def today():
    return outset_of(seir(), 28, paths=60, uncertain={"beta": (0.38, 0.42)}, date=pd.Timestamp("2021-03-01"))[0]


def final(plant, today, **options):
    return ec.simulate(plant, t_final="2021-03-11", paths=8, uncertain=today, **options)


def test_no_plant_is_shifted_twice(today):
    shifted = today.plant_from_today
    assert shifted.x0["I"] == pytest.approx(today.paths["I"][:, -1].mean())
    assert shifted.params["beta"] == pytest.approx(today.params["beta"].mean())
    usual = final(today.plant, today)
    assert usual.time[-1] == 10
    for plant in (shifted, ec.Plant(**shifted.to_dict()), today.plant.later(5), shifted.with_start(shifted.x0)):
        run = final(plant, today, x0=shifted.x0)
        assert run.plant == shifted and run.metrics.equals(usual.metrics)


def test_what_is_stated_wins_and_leaves_the_past_alone(today):
    reports = ec.Observation(streams={"cases": ec.Stream("new(beta*S*I/N)", period=7, delay=7)})
    usual = final(today.plant, today, observation=reports)
    stopped = final(today.plant.with_params(beta=0), today, observation=reports)
    assert not stopped.metrics["cases"].any() and (stopped.draws["I"] == usual.draws["I"]).all()
    assert (stopped.signals["cases"][:, 0] == usual.signals["cases"][:, 0]).all()

    for run in (final(today.plant, today, x0=START), final(today.plant_from_today.with_start(START), today)):
        assert list(run.draws) == ["beta"] and (run.states["I"][:, 0] == 200).all()
    with pytest.warns(ec.EpictrlWarning, match="taken for today's"):
        assert list(final(today.plant.with_start(I=5), today).draws) == ["beta"]


def test_a_lever_may_be_added_but_another_model_is_refused(today):
    plant = seir([*SEIR, "S -> V: v"], inputs={"u": (0, 1), "v": (0, 100)}, x0=START | {"V": 0})
    reports = ec.Observation(streams={"doses": ec.Stream("cumulative(S -> V)", delay=2)})
    run = final(plant, today, controller=ec.Schedule({"v": 50}), observation=reports)
    assert run.metrics["final_V"].to_numpy() == pytest.approx(500)
    assert run.signals["doses"][:, -1] == pytest.approx(400)

    wrong = {
        "no state E": ec.Plant(["S -> I: beta*S*I", "I -> R: I"], params={"beta": 1}),
        "no parameter beta": seir([each.replace("beta", "0.4") for each in SEIR], params={"N": 1e5}),
        "how many are in A": seir([*SEIR, "E -> A: E"], infected=["E", "I", "A"], x0=None),
        "begins 3 after today": today.plant_from_today.later(3),
    }
    for message, other in wrong.items():
        with pytest.raises(ec.InputError, match=message):
            final(other, today)


def test_the_filter_starts_as_the_conditional_law_of_the_draws():
    """x = a t and the reports of its integral are linear in the one random slope, so this is a regression."""
    plant = ec.Plant(equations={"x": "a", "a": "0"}, inputs=["u"], x0=[0, 0])
    slopes = np.random.default_rng(0).normal(2, 0.5, 200)
    times = np.arange(11.0)
    paths = {"x": np.outer(slopes, times), "a": np.outer(slopes, times**0), "u": np.zeros((200, 11))}
    today = Outset(plant, times, paths, {}, 10)
    reports = ec.Observation(streams={"y": ec.Stream("new(1*x)", period=2, delay=3, error=5)})
    law = ec.Estimated(ec.Feedback({"u": "x"}, period=1))
    run = ec.simulate(plant, law, times=[0, 2, 4, 6], t_final=7, paths=5, uncertain=today, observation=reports)

    gains = 2 * (10 + run.time - 3 - 1)  # each report's integral of t
    precision = 1 / slopes.var() + np.cumsum(gains**2) / 25
    mean = (slopes.mean() / slopes.var() + np.cumsum(gains * run.signals["y"], axis=1) / 25) / precision
    np.testing.assert_allclose(run.signals["a_estimate"], mean, rtol=1e-6)
    np.testing.assert_allclose(run.signals["x_sd"][0], (10 + run.time) / np.sqrt(precision), rtol=1e-5)


def test_the_filter_tracks_a_drawn_parameter_with_a_model_of_its_own(today):
    reports = ec.Observation(streams={"cases": ec.Stream("new(E -> I)", 7, 7, dispersion=1e-4)})
    law = ec.Estimated(ec.Feedback({"u": "0.5*(I > 9000)"}, period=7), model=seir(), track=["beta"])
    run = final(today.plant, today, controller=law, observation=reports)
    assert run.signals["I_estimate"][:, 0] == pytest.approx(today.present["I"].mean(), rel=0.01)
    assert run.signals["I_sd"][:, 0] == pytest.approx(today.present["I"].std(), rel=0.01)
    assert run.signals["beta_sd"][:, 0] == pytest.approx(today.params["beta"].std(), rel=0.01)


LATE = ec.Observation(streams={"cases": ec.Stream("new(E -> I)", period=7, delay=7)})
RULE = ec.Tiers("cases", [300], [0, 0.8], period=7)


def test_an_assurance_from_today_is_saved_and_verified(today, tmp_path):
    limit = 1.3 * today.present["I"].max()
    options = {"capacity": {"I": limit}, "observation": LATE, "risk": 0.2}
    found = ec.assure(today.plant, RULE, "2021-03-22", uncertain=today, **options)
    assert found.status == "passed" and "nowcast" in found.claim and "2021-03-22" in found.claim
    assert ec.assure(today.plant_from_today, RULE, 21, **options).status == "failed"  # it reads 0 for two weeks

    path = found.save(tmp_path / "today.json")
    assert ec.load_assurance(path).verify()
    data = json.loads(path.read_text())
    assert data["today"]["times"] == list(range(14, 29))
    data["today"]["params"]["beta"] = data["today"]["params"]["beta"][:32]
    path.write_text(json.dumps(data))
    with pytest.raises(ec.InputError, match="damaged"):
        ec.load_assurance(path)


def test_no_proof_covers_the_draws(today):
    rule = ec.Tiers("I", [300], [0, 0.8], period=7)
    with pytest.raises(ec.InputError, match="No proof covers"):
        ec.certify(today.plant, rule, uncertain=today, capacity=1e5)
    with pytest.raises(ec.InputError, match="No proof covers"):
        ec.Tiers.design(today.plant, "I", [0, 0.8], 7, 1e5, t_final=20, uncertain=today, guarantee="proved")


def test_studies_start_from_today(today):
    options = {"t_final": "2021-03-22", "uncertain": today, "observation": LATE, "paths": 100, "risk": 0.2}
    capacity = {"I": 1.3 * today.present["I"].max()}
    results = ec.compare(today.plant, {"rule": RULE}, capacity=capacity, **options)
    alone = ec.simulate(today.plant, RULE, None, 21, 100, uncertain=today, observation=LATE)
    row = results.table.iloc[0]
    assert row["cases"] == pytest.approx(alone.metrics["cases"].mean())
    assert (row["certificate"], row["guarantee"]) == ("inconclusive", "assured")
    assert "nowcast" in row["certificate_note"]

    swept = ec.sweep(today.plant, {"rule": RULE}, {"plant.beta": [0, 0.4]}, certify=False, **options).table
    assert swept["cases"].iloc[0] == 0 < swept["cases"].iloc[1]


def test_stored_results_are_keyed_by_the_draws(today):
    def key(outset):
        return Fingerprints()(from_today(outset.plant, None, outset)[1])

    shuffled = dataclasses.replace(today, paths={name: values[::-1] for name, values in today.paths.items()})
    assert key(today) == key(dataclasses.replace(today)) != key(shuffled)


def test_tiers_are_designed_from_today(today):
    options = {"t_final": 21, "observation": LATE, "uncertain": today, "method": "heun", "dt": 0.5}
    capacity = {"I": 1.3 * today.present["I"].max()}
    rule = ec.Tiers.design(today.plant, "cases", [0, 0.8], 7, capacity, risk=0.1, **options)
    run = ec.simulate(today.plant, rule, paths=500, keep=500, **options)
    assert rule.guarantee.question.method == "heun" and rule.thresholds[0] > 0
    assert (run.states["I"].max(axis=1) > capacity["I"]).mean() <= 0.1


def test_a_tuning_starts_from_today(today):
    """Only a threshold below the report that is due today makes the first week a lockdown."""
    options = {"t_final": 7, "paths": 50, "uncertain": today, "observation": LATE, "evaluations": 20}
    best = ec.tune(today.plant, RULE, {"thresholds.0": (10, 5000)}, "cases", **options)
    assert best.score["effort"] == pytest.approx(7 * 0.8)
