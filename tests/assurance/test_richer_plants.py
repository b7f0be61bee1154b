"""Assurances of whole people, regimes and pulses, against chances that are known exactly."""

import functools
import math

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import epictrl as ec

PEOPLE, BETA = 20, 2
HOME = ec.Plant(
    [f"S -> I: (1 - u)*{BETA}*S*I/{PEOPLE}", "I -> R: I"],
    inputs={"u": (0, 0.9)},
    infected=["I"],
    demographic_noise=True,
    x0={"S": PEOPLE - 1, "I": 1, "R": 0},
)
# x grows at the rate 1 in the first regime, which ends at the rate 1/2, and falls for ever in the second.
SWITCHING = ec.Plant(
    equations={"x": "a*x"}, regimes={"rates": [[0, 0.5], [0, 0]], "params": {"a": [1, -1]}}, x0={"x": 1}
)


def chance_of(is_broken):
    """That the jump chain of HOME, without control, ever reaches a state (S, I) that is broken."""

    @functools.cache
    def onward(s, i):
        if is_broken(s, i) or i == 0:
            return float(is_broken(s, i))
        infection = BETA * s / (BETA * s + PEOPLE)
        return (infection * onward(s - 1, i + 1) if s else 0) + (1 - infection) * onward(s, i - 1)

    return onward(PEOPLE - 1, 1)


def assert_finds(truth, plant, controller=None, **question):
    """Asked about the true chance it must not decide, and must bracket it; a fifth to either side, it must."""
    at = ec.assure(plant, controller, risk=truth, paths=4000, **question)
    assert at.risk_low < truth < at.risk_high < truth + 0.05
    assert ec.assure(plant, controller, risk=0.8 * truth, **question).status == "failed"
    found = ec.assure(plant, controller, risk=1.2 * truth, **question)
    assert found.status == "passed"
    return found


@pytest.mark.parametrize(
    ("question", "is_broken"),
    [
        ({"capacity": 5}, lambda s, i: i > 5),
        ({"capacity": {"R": 12}}, lambda s, i: PEOPLE - s - i > 12),
        ({"require": "cases <= 10"}, lambda s, i: PEOPLE - 1 - s > 10),
    ],
)
def test_whole_people_break_a_limit_as_often_as_their_jump_chain(question, is_broken):
    assert assert_finds(chance_of(is_broken), HOME, t_final=60, **question).question.method == "exact"


@pytest.mark.parametrize("method", ["adaptive", "exact"])
def test_an_excess_counts_though_an_event_undoes_it_at_once(method):
    """The third arrival, of a Poisson process of rate 1, empties the ward."""
    events = [{"rate": 1, "do": "-> H: 1"}, {"when": "H > 2", "do": "H ->: H"}]
    plant = ec.Plant(["H ->: 0*H"], events=events, demographic_noise=method == "exact", x0={"H": 0})
    found = assert_finds(stats.poisson.sf(2, 2), plant, t_final=2, capacity={"H": 2}, dt=1)
    assert found.question.method == method


def test_a_peak_at_a_switch_of_regime_is_neither_missed_nor_invented():
    """x passes e^2 if the first regime outlasts t = 2. The long step overshoots most switches."""
    assert_finds(math.exp(-1), SWITCHING, t_final=4, capacity={"x": math.exp(2)}, dt=1)


@pytest.mark.parametrize(("method", "dt"), [("adaptive", None), ("heun", 0.5)])
@pytest.mark.parametrize("t_final", [4, 10])
def test_the_peak_just_before_a_pulse_is_seen(method, dt, t_final):
    """S rises by 1 a day to 4, where all are vaccinated."""
    events = [{"every": 4, "do": "S -> V: u*S"}]
    plant = ec.Plant(["-> S: 1"], events=events, inputs={"u": (0, 1)}, x0={"S": 0, "V": 0})
    for limit, status in ((3.999, "failed"), (4.001, "passed")):
        found = ec.assure(plant, ec.Schedule({"u": 1}), t_final, capacity={"S": limit}, method=method, dt=dt)
        assert found.status == status


def test_watching_a_pulses_input_adds_no_effort():
    plant = ec.Plant(["-> S: 1"], events=[{"every": 4, "do": "S ->: u*S"}], inputs=["u"], x0={"S": 0})
    question = {"t_final": 10, "capacity": {"u": 0.6, "S": 9}, "require": "abs(effort - 1) < 1e-9"}
    assert ec.assure(plant, ec.Schedule({"u": 0.5}), **question).status == "passed"


def test_stages_and_dates_stand_in_a_requirement_and_its_file_verifies(tmp_path):
    """One person's stay, in three stages, is over by day 4 with the chance of Erlang's law."""
    plant = ec.Plant(
        ["I -> R: m*I/3"],
        infected=["I"],
        stages={"I": 3},
        series={"m": {"2021-02-27": 1, "2021-03-20": 1}},
        start_date="2021-03-01",
        labels={"I": "ill"},
        demographic_noise=True,
        x0={"I": 1, "R": 0},
    )
    require = ["extinction_time <= 2021-03-05", "final_I < 1"]
    found = assert_finds(stats.gamma.sf(4, 3), plant, t_final="2021-03-11", capacity=1, require=require)
    assert "I <= 1 throughout" in found.claim
    assert "(2021-03-11)" in found.claim
    loaded = ec.load_assurance(found.save(tmp_path / "stay.json"))
    assert loaded.question.plant == plant
    assert loaded.verify()


def test_a_saved_assurance_of_regimes_verifies(tmp_path):
    found = ec.assure(SWITCHING, t_final=4, capacity={"x": math.exp(2)}, risk=0.5, dt=1)
    assert ec.load_assurance(found.save(tmp_path / "regimes.json")).verify()


def test_designed_tiers_keep_whole_people_within_the_true_risk():
    """Under a rule that looks every half day, the chain's law follows from its generator's exponentials."""
    rule = ec.Tiers.design(HOME, "I", levels=[0, 0.9], period=0.5, capacity={"I": 5}, risk=0.1, t_final=10)
    assert rule.guarantee.status == "passed"
    states = [(s, i) for s in range(PEOPLE) for i in range(7) if s + i <= PEOPLE]
    place = {state: k for k, state in enumerate(states)}

    def over_a_period(u):
        rates = np.zeros((len(states), len(states)))
        for (s, i), k in place.items():
            for target, rate in (((s - 1, i + 1), (1 - u) * BETA * s * i / PEOPLE), ((s, i - 1), i)):
                if rate and i <= 5:
                    rates[k, [place[target], k]] += rate, -rate
        return expm(0.5 * rates)

    infected = np.array([i for _, i in states])
    step = np.where((infected > rule.thresholds[0])[:, None], over_a_period(0.9), over_a_period(0))
    truth = np.linalg.matrix_power(step, 20)[place[PEOPLE - 1, 1], infected > 5].sum()
    assert 0.01 < truth < 0.1 < chance_of(lambda s, i: i > 5)
    assert rule.guarantee.risk_low < truth < rule.guarantee.risk_high


def test_tiers_are_designed_for_pulses_up_to_a_date():
    """S rises by 4 between pulses. It stays under 9 only if a report of 8 calls for one, and one of 4 need not."""
    events = [{"every": 4, "do": "S ->: u*S"}]
    plant = ec.Plant(["-> S: 1"], events=events, inputs={"u": (0, 1)}, start_date="2021-03-01", x0={"S": 0})
    rule = ec.Tiers.design(plant, "S", levels=[0, 1], period=4, capacity={"S": 9}, t_final="2021-03-30")
    assert 4 <= rule.thresholds[0] < 8
    assert rule.guarantee.verify()
