"""Proofs over the cycle of a periodic loop, against closed forms, SciPy and simulation."""

import copy
import dataclasses
import json
import math
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import epictrl as ec
from epictrl.exact.box import Box
from epictrl.exact.periodicity import NotPeriodic, common_period, periods_in
from epictrl.model import symbol

WINTER = "0.3*(1 + 0.8*cos(2*pi*t/365))"


def sis(infection, recovery="0.1*I", bounds=(0, 0.8), cases=0.01, **more):
    flows = [f"S -> I: {infection}*S*I", f"I -> S: {recovery}"]
    return ec.Plant(flows, inputs={"u": bounds}, infected=["I"], x0={"S": 1 - cases, "I": cases}, **more)


def open_days(days, period=None):
    return ec.Feedback({"u": f"0.8*(t % 7 >= {days})"}, period=period)


def envelope(certificate, times):
    return certificate.values["overshoot"] * np.exp(-certificate.values["decay_rate"] * np.asarray(times))


def daily_growth(gain):
    """The factors by which a tiny outbreak has grown on each day of a year, under a removal that is sampled daily."""

    def rate(t, x):
        return (0.2 + 0.24 * math.cos(2 * math.pi * t / 365)) * x - gain

    return np.cumprod([solve_ivp(rate, (day, day + 1), [1.0], rtol=1e-9).y[0, -1] for day in range(365)])


@pytest.fixture(scope="module")
def contacts():
    return sis("(1 - u)*0.3")


@pytest.fixture(scope="module")
def weekly(contacts):
    return ec.certify(contacts, open_days(1))


@pytest.mark.parametrize("period", [None, 1])
def test_one_open_day_a_week_is_certified_at_its_exponent(contacts, period):
    certificate = ec.certify(contacts, open_days(1, period))
    assert certificate.covers_start
    assert 0.005714 <= certificate.values["decay_rate"] <= 0.04 / 7
    assert math.exp(0.2 + 0.005714) <= certificate.values["overshoot"] <= 1.24
    run = ec.simulate(contacts, open_days(1, period), times=np.arange(0, 70, 0.5))
    assert (run.states["I"][0] <= 0.01 * envelope(certificate, run.time)).all()


@pytest.mark.parametrize(("days", "period", "open_for"), [(1.3, None, 1.3), (1.17, None, 1.17), (1.1, 1, 2)])
def test_too_many_open_days_are_refuted(contacts, days, period, open_for):
    certificate = ec.certify(contacts, open_days(days, period))
    truth = math.exp(0.2 * open_for - 0.04 * (7 - open_for))
    if truth < 1.001:  # a factor is stated to four digits
        assert certificate.status != "certified"
    else:
        assert certificate.status == "refuted"
        assert truth - 0.001 <= certificate.facts.statement.factor <= truth


def test_a_sampled_law_reads_the_time_of_its_last_update(contacts):
    assert ec.certify(contacts, ec.Feedback({"u": "0.8*(t % 7 > 1)"})).status == "certified"
    assert ec.certify(contacts, ec.Feedback({"u": "0.8*(t % 7 > 1)"}, period=1)).status == "refuted"
    assert ec.certify(contacts, open_days(1, period=7)).status == "refuted"


def test_a_season_under_daily_removal():
    plant = sis(WINTER, "0.1*I + u", (0, None))
    certificate, growth = ec.certify(plant, ec.Feedback({"u": "0.22*I"}, period=1)), daily_growth(0.22)
    assert certificate.covers_start
    exponent = math.log(growth[-1]) / 365
    assert -0.85 * exponent <= certificate.values["decay_rate"] <= -exponent
    assert 0.4 < (growth / envelope(certificate, np.arange(1, 366))).max() <= 1
    assert "tau_star" not in certificate.values
    run = ec.simulate(plant, certificate.controller, times=np.arange(1500.0))
    assert (run.states["I"][0] <= 0.01 * envelope(certificate, run.time)).all()

    weak = ec.certify(plant, ec.Feedback({"u": "0.17*I"}, period=1))
    assert weak.status == "refuted"
    assert 1 < weak.facts.statement.factor <= daily_growth(0.17)[-1]


def test_several_infected_states_and_an_uncertain_parameter():
    plant = ec.Plant(
        ["S -> E: (1 - u)*beta*S*I", "E -> I: E/3", "I -> R: 0.2*I"],
        params={"beta": 0.5},
        inputs={"u": (0, 0.8)},
        infected=["E", "I"],
        x0={"S": 0.99, "E": 0, "I": 0.01, "R": 0},
    )

    def week(beta):
        opened, closed = (np.array([[-1 / 3, share * beta], [1 / 3, -0.2]]) for share in (1, 0.2))
        return np.abs(np.linalg.eigvals(expm(6 * closed) @ expm(opened))).max()

    certificate = ec.certify(plant, open_days(1), uncertain={"beta": (0.4, 0.55)})
    assert certificate.values["decay_rate"] == approx(-math.log(week(0.55)) / 7, rel=1e-4)
    assert certificate.stress_test(70).passed
    wider = ec.certify(plant, open_days(1), uncertain={"beta": (0.4, 0.8)})
    assert wider.status == "refuted"
    assert week(0.8) - 0.001 <= wider.facts.statement.factor <= week(0.8)


def test_noise_costs_rate_in_mean_square_and_then_helps_almost_surely():
    certificate = ec.certify(sis("(1 - u)*(0.3 + 0.1*dW)"), open_days(1))
    assert certificate.facts.statement.sense == "in mean square"
    assert certificate.values["decay_rate"] == approx((0.04 - 0.1**2 / 2 * (1 + 6 * 0.04)) / 7, rel=1e-5)
    assert certificate.stress_test(28, paths=400).passed

    loud = ec.certify(sis("(1 - u)*(0.3 + 0.4*dW)"), open_days(1.3))
    assert loud.facts.statement.sense == "almost surely"
    assert loud.values == {"decay_rate": approx((0.4**2 / 2 * (1.3 + 5.7 * 0.04) - 0.032) / 7, rel=1e-5)}


def test_a_bounded_removal_covers_only_a_start_that_the_season_keeps_within_it():
    law, fast = ec.Feedback({"u": "0.3*I"}, period=1), "0.3*(1 + 0.8*cos(2*pi*t/20))"
    small = ec.certify(sis(fast, "0.1*I + u", (0, 0.003), cases=0.004), law)
    assert (small.covers_start, small.values["exit_risk"]) == (True, 0)
    assert ec.simulate(small.plant, law, t_final=60).inputs["u"].max() < 0.003
    large = sis(fast, "0.1*I + u", (0, 0.003), cases=0.009)  # within the bound at first, and then carried past it
    assert ec.simulate(large, law, t_final=60).inputs["u"].max() == 0.003
    assert not ec.certify(large, law, region={"I": (0, 0.01), "S": (0, 1)}).covers_start


def test_the_chance_of_leaving_a_region_bounds_the_simulated_one():
    plant = sis("(1 - u)*(0.3 + 0.1*dW)", cases=0.001)
    certificate = ec.certify(plant, open_days(1), region={"S": (0, 1), "I": (0, 0.002)}, risk=0.2)
    run = ec.simulate(plant, open_days(1), times=np.linspace(0, 140, 561), paths=1000, keep=1000, seed=1)
    assert certificate.covers_start
    assert 0 < (run.states["I"].max(axis=1) > 0.002).mean() <= certificate.values["exit_risk"]


def test_a_start_that_enters_later_gets_an_overshoot_for_any_phase():
    flows = ["-> S: 0.1", "S ->: 0.1*S", "I ->: 0.3*I", "S -> I: 0.2*(1 - cos(2*pi*t/40))*S*I"]
    plant = ec.Plant(flows, infected=["I"], x0={"S": 3, "I": 0.01})
    certificate = ec.certify(plant)
    assert certificate.covers_start
    run = ec.simulate(plant, times=np.arange(300.0))
    assert (run.states["I"][0] <= 0.01 * envelope(certificate, run.time)).all()

    # From t = 0 the cases only fall at first. From t = 10 they outgrow the envelope's rate by exp(0.2 * 40/π).
    evidence = copy.deepcopy(certificate.evidence)
    inside = dataclasses.replace(certificate, plant=ec.Plant(flows, infected=["I"], x0={"S": 0.9, "I": 0.01}))
    proved = dataclasses.replace(inside, evidence=evidence).checked()
    assert proved.facts.coverage.attracting
    assert proved.values["overshoot"] >= math.exp(0.2 * 40 / math.pi)


def test_a_late_report_from_outside_the_set_is_allowed_for():
    flows = ["-> S: 0.1", "S ->: 0.1*S", "I ->: 0.1*I", "S -> I: (1 - u)*0.3*S*I"]
    plant = ec.Plant(flows, inputs={"u": (0, 0.8)}, infected=["I"], x0={"S": 3, "I": 0.01})
    law = ec.Feedback({"u": "0.8*(t % 7 >= 1)*(S < 2)"}, period=1)
    assert ec.certify(plant, ec.Feedback(law.inputs)).covers_start
    assert not ec.certify(plant, law, observation=ec.Observation(delay=300, states=["S"])).covers_start


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("cos(2*pi*(t - x)/365)", 365),
        ("x*(t % 7 >= 1) + sin(pi*t/5)^2", 70),
        ("floor(t/7) % 2", 14),
        ("exp(-(mod(t, 365.25) - 180)^2)", 365.25),
        ("cos(2*pi*t/p) + tan(pi*t/4)", 12),
        ("cos(6.2832*t/365)", 730 * math.pi / 6.2832),
        ("cos(2*pi*floor(t)/7)", 7),
        ("t > 30", None),
        ("floor(t/7)", None),
        ("t*cos(2*pi*t)", None),
        ("cos(2*pi*t^2)", None),
        ("cos(2*pi*t/x)", None),
        ("cos(t) + cos(pi*t)", None),
        ("cos((1 + pi)*t)", None),
        ("t - 7*floor(t/7.001)", None),
    ],
)
def test_periods_are_read_from_the_expression(text, period):
    expression = ec.Plant(equations={"x": "-p*x"}, params={"p": 6}).parse(text)

    def read():
        return float(common_period(periods_in([expression], Box({symbol("p"): 6}))))

    if period is None:
        with pytest.raises(NotPeriodic):
            read()
    else:
        assert read() == approx(period, rel=1e-12)


def test_what_does_not_repeat_is_priced_at_its_worst(contacts):
    until = ec.certify(contacts, ec.Feedback({"u": "0.8*(t % 7 >= 1)*(t < 700)"}))
    assert until.status == "inconclusive"
    assert "not shown to repeat" in until.reason
    weeks = [(7 * week + day, 0.8 * day) for week in range(4) for day in (0, 1)]
    assert ec.certify(contacts, ec.Schedule({"u": [*weeks, (28, 0)]})).status == "inconclusive"

    rounded = sis("0.3*(1 + 0.8*cos(6.2832*t/20))", "0.1*I + u", (0, None))
    assert "2*pi" in ec.certify(rounded, ec.Feedback({"u": "0.3*I"}, period=1)).reason
    assert 0.09 < ec.certify(rounded, ec.Feedback({"u": "0.3*I"})).values["decay_rate"] <= 0.1


def test_the_worst_day_stands_unless_the_cycle_is_clearly_better():
    mild = ec.certify(sis("0.05*(1 + 0.1*cos(2*pi*t/365))"))
    assert mild.values == {"decay_rate": approx(0.045), "overshoot": 1}
    assert ec.certify(sis("0.05*(1 + 0.9*cos(2*pi*t/365))")).values["decay_rate"] > 0.045
    # Over the cycle the rate is 0.4, but only after a swing by a factor of many millions.
    strong = ec.certify(sis("0.3*(1 + 0.8*cos(2*pi*t/365))", "0.1*I + u"), ec.Feedback({"u": "0.6*I"}))
    assert strong.values == {"decay_rate": approx(0.16), "overshoot": 1}


@pytest.mark.parametrize(
    ("law", "period", "closed"),
    [
        ("(t/7) % 1 >= 1/7", 1, range(1, 7)),
        ("t % 4.9 > 0.7", 0.7, range(2, 7)),
        ("t % 4.9 < 0.7", 0.7, [0]),
        ("t % 0.7 == 0.3", 0.1, [3]),
        ("sign(sin(2*pi*t/7)) == 0", 1, [0]),
    ],
)
def test_a_switch_on_an_update_is_simulated_as_it_is_proved(contacts, law, period, closed):
    rule = ec.Feedback({"u": f"0.8*({law})"}, period=period)
    run = ec.simulate(contacts, rule, times=period * (np.arange(700) + 0.5))
    assert (run.inputs["u"][0] > 0).tolist() == [day % 7 in closed for day in range(700)]


def scaled(times, factor):
    return [str(Fraction(time) * factor) for time in times]


EDITS = {
    "a higher rate": lambda file, proof: proof.update(rate=0.00572),
    "a vast rate": lambda file, proof: proof.update(rate=1e308),
    "a shorter cycle": lambda file, proof: proof["cuts"].update(times=scaled(proof["cuts"]["times"], Fraction(6, 7))),
    "no open day": lambda file, proof: proof["cuts"].update(times=["7"]),
    "time running back": lambda file, proof: proof["cuts"].update(times=["1", "700", "7"]),
    "another unit": lambda file, proof: proof["cuts"].update(in_pi=True),
    "a vast cycle": lambda file, proof: proof["cuts"].update(times=["7" + "0" * 290]),
    "more weights": lambda file, proof: proof.update(weights=[1, 1]),
    "a lower overshoot": lambda file, proof: file["values"].update(overshoot=1.0),
    "a law that ends": lambda file, proof: file["controller"].update(inputs={"u": "0.8*(t % 7 >= 1)*(t < 8)"}),
    "a longer opening": lambda file, proof: file["controller"].update(inputs={"u": "0.8*(t % 7 >= 1.001)"}),
    "late updates": lambda file, proof: file["controller"].update(period=0.9),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_file_fails(weekly, edit, tmp_path):
    path = weekly.save(tmp_path / "weekly.json")
    assert ec.load_certificate(path).verify()
    file = json.loads(path.read_text(encoding="utf-8"))
    EDITS[edit](file, file["evidence"]["proof"])
    path.write_text(json.dumps(file), encoding="utf-8")
    assert not ec.load_certificate(path).verify()


def test_evidence_serves_no_other_period_and_no_working_law(contacts):
    daily = ec.certify(contacts, open_days(1, period=1))
    reach = {**daily.evidence, "reach": {"up_to": 1.0, "proof": daily.evidence["proof"]}}
    assert "own period alone" in dataclasses.replace(daily, evidence=reach).faults()[0]
    refuted = ec.certify(contacts, open_days(1.3))
    assert refuted.verify()
    assert "not shown to grow" in dataclasses.replace(refuted, controller=open_days(1.16)).faults()[0]
