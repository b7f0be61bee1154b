import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import epictrl as ec
from epictrl.model import Feature, symbol
from epictrl.model.rewriting import in_regime, without_events, without_noise

DAYS = pd.date_range("2020-10-05", periods=3)
REGIMES = {"rates": [[0, 0.1], [0.3, 0]], "params": {"beta": [0.1, 0.5]}}


def everything():
    return ec.Plant(
        ["S -> I: exp(b)*beta*m*S*past(I, 2)", "I -> R: gamma*I"],
        equations={"b": "-0.5*b + 0.2*dW"},
        events=[
            {"at": [10, datetime.date(2020, 11, 1)], "do": "S -> V: 0.6*S"},
            {"every": 30, "start": "2020-10-06", "do": ["S -> V: u*S", "b = 0"]},
            {"rate": 0.1, "do": "-> I: 5"},
            {"when": "I > 0.1", "at_start": False, "do": "b = 0"},
        ],
        regimes=REGIMES,
        stages={"I": 2},
        series={"m": pd.Series([1, 0.8, 0.5], index=DAYS)},
        start_date=np.datetime64("2020-10-05"),
        labels={"I": "infectious people"},
        params={"gamma": 0.2},
        inputs=["u"],
        infected=["I"],
        x0={"S": 1, "I": 0.1, "R": 0, "V": 0, "b": -1},
    )


def sir(**changes):
    return ec.Plant(**{"flows": ["S -> I: beta*S*I", "I -> R: 0.1*I"], "params": {"beta": 0.3}} | changes)


def test_a_plant_with_every_feature_survives_json_and_pickle():
    plant = everything().with_params({"beta[1]": 0.7}).with_start(I=0.3)
    assert plant.features == set(Feature)
    for copy in (ec.Plant(**json.loads(json.dumps(plant.to_dict()))), pickle.loads(pickle.dumps(plant))):
        assert copy == plant and copy.drift == plant.drift and copy.events == plant.events
    assert plant.to_dict()["regimes"]["params"] == {"beta": [0.1, 0.7]}
    assert plant.x0 == {"S": 1, "I_1": 0.3, "I_2": 0, "R": 0, "V": 0, "b": -1}
    assert plant.compartments == ("S", "I_1", "I_2", "R", "V")


def test_printing_shows_every_feature():
    text = str(everything())
    for part in (
        "past(I, 2)",
        "at 10, 2020-11-01, do S -> V: 0.6*S",
        "beta[regime]",
        "I has 2 stages",
        "3 held values",
    ):
        assert part in text
    assert "print the plant to see each event" in everything()._repr_latex_()


def test_parts_can_be_taken_out():
    plain = in_regime(without_events(without_noise(everything())), 1)
    assert plain.features == {Feature.SIGNED_STATES, Feature.STAGES, Feature.DELAYS, Feature.SERIES}
    assert plain.states == everything().states and not plain.is_noisy
    assert plain.parse("beta") == symbol("beta[1]")


def test_other_data_make_another_plant():
    first, second = (sir(flows=["S -> I: m"], series={"m": [1, last]}) for last in (2, 3))
    assert first != second and first.drift != second.drift


def test_the_new_words_stay_free_as_names():
    plant = ec.Plant(["past -> sum: regime*past*sum"], params={"regime": 2})
    assert not plant.features
    assert plant.drift[1] == symbol("regime") * symbol("past") * symbol("sum")
    assert plant.parse("2020-10-05") == 2005


def test_sums_run_over_the_groups():
    definitions = {"all": "sum(N)", "N[0]": "S[0] + I[0]", "N[1]": "S[1] + I[1]"}
    plant = ec.Plant(["S[0] -> I[0]: k", "S[1] -> I[1]: k"], params={"k": 1}, definitions=definitions)
    assert plant.parse("all") == plant.parse("N[0] + N[1]")
    assert sp.expand(plant.parse("sum(k*I/sum(S))") - plant.parse("k*(I[0] + I[1])/(S[0] + S[1])")) == 0
    with pytest.raises(ec.InputError, match=r"write sum\(I\) for all"):
        plant.parse("2*I")


def test_a_generator_is_taken_for_a_matrix_of_rates():
    assert sir(regimes=REGIMES | {"rates": np.array([[-0.1, 0.1], [0.3, -0.3]])}) == sir(regimes=REGIMES)


@pytest.mark.parametrize(
    "given",
    [
        [5, 6, 7],
        {2: 7, 0: 5, 1: 6},
        [("2020-10-05", 5), (1, 6), (datetime.datetime(2020, 10, 7), 7)],
        pd.Series([5, 6, 7, None], index=pd.period_range("2020-10-05", periods=4), dtype="Float64"),
        pd.Series([5, 6, 7], index=DAYS.tz_localize("UTC")),
        {"times": DAYS, "values": np.array([5, 6, 7])},
        ec.Table([0, 1, 2], [5, 6, 7]),
    ],
)
def test_a_series_reads_alike_in_every_form(given):
    plant = sir(series={"m": given}, start_date="2020-10-05")
    assert plant.to_dict()["series"] == {"m": {"times": [0, 1, 2], "values": [5, 6, 7], "linear": False}}


def test_a_blank_in_a_series_is_bridged_with_a_warning():
    with pytest.warns(ec.EpictrlWarning, match="1 blank.*t = 1; each is filled"):
        assert sir(series={"m": [1, np.nan, 3]}).series["m"].table.at(1.5) == 1


def event(**keys):
    return {"events": [{"do": "S -> R: 1"} | keys]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (event(), "exactly one of at, every"),
        (event(at=1, every=2), "exactly one of at, every"),
        (event(evry=2), "Did you mean 'every'"),
        (event(at=1, until=2), "until goes only with every"),
        (event(at=1, do=""), "Say what event 1 does"),
        (event(at=-1), "A time of event 1 is -1"),
        (event(at=[]), "from 1 to 1,000 times"),
        (event(at="2020-10-05"), "no calendar"),
        (event(at="2020-02-30") | {"start_date": "2020-01-01"}, "no date"),
        (event(at="I"), "may use only parameters"),
        (event(every=0), "period of event 1 is 0"),
        (event(rate=-0.1), "rate of event 1 is -0.1"),
        (event(rate="-beta"), "rate of event 1 is -0.3"),
        (event(at=1, do="beta = 0"), "is a parameter"),
        (event(at=1, do="s = 0"), "Did you mean 'S'"),
        (event(at=1, do="S -> R: dW"), "A noise stands in event 1"),
        ({"events": "S -> R: 1"}, "must be a list"),
        ({"events": [{"at": 1, "do": "S = 0"}] * 201}, "limit of 200"),
        ({"regimes": {"rates": [[0, 1, 2], [1, 0, 2]]}}, "square matrix"),
        ({"regimes": {"rates": [[0, -1], [1, 0]]}}, "from regime 0 to regime 1 must not be negative"),
        ({"regimes": {"rates": [[0.9, 0.1], [0.2, 0.8]]}}, "not chances"),
        ({"regimes": REGIMES | {"start": 2}}, "numbered 0 to 1"),
        ({"regimes": REGIMES | {"params": {"beta": [1]}}}, "each of the 2 regimes"),
        ({"regimes": REGIMES, "params": {"regime": 1}}, "declared twice"),
        ({"stages": {"I": 0}}, "stages of I must be a whole number"),
        ({"stages": {"i": 2}}, "Did you mean 'I'"),
        ({"stages": {"R": 2}}, "no flow ends a stay"),
        ({"stages": {"I": 2}, "x0": {"S": 1, "I": 1, "I_1": 1, "R": 0}}, "both I and some of its stages"),
        ({"stages": {"I": 2}, "flows": ["I -> I_1: I"]}, "also the name of a stage"),
        ({"flows": ["S -> I: past(I, -1)"]}, "cannot read its future"),
        ({"flows": ["S -> I: past(I, S)"]}, "numbers and parameters alone"),
        ({"flows": ["S -> I: past(past(I, 1), 1)"]}, "inside another"),
        ({"flows": ["S -> I: past(dW, 1)"]}, "a noise has no past"),
        ({"series": {"m": pd.Series([1, 2, 3], index=DAYS)}}, "start_date='2020-10-05'"),
        ({"series": {"m": {1: 1, 2: 2}}}, "begins at t = 1"),
        ({"series": {"m": [(0, 1), (0, 2)]}}, "two values for t = 0"),
        ({"series": {"m": [1]}}, "fewer than two"),
        ({"series": {"m": [1, "high"]}}, "must be a number"),
        ({"series": {"m": pd.DataFrame({"a": [1, 2]})}}, "Pick one column"),
        ({"series": {"m": np.zeros(100_001)}}, "past the limit"),
        ({"series": {"beta": [1, 2]}}, "declared twice"),
        ({"start_date": "5/10/2020"}, "a date such as"),
        ({"labels": {"i": "ill"}}, "Did you mean 'I'"),
        ({"labels": {"I": 3}}, "must be text"),
    ],
)
def test_refusal(changes, message):
    with pytest.raises(ec.InputError, match=message):
        sir(**changes)


def test_changed_parameters_are_checked_too():
    with pytest.raises(ec.InputError, match="period of event 1 is -1"):
        sir(**event(every="beta")).with_params(beta=-1)
